"""The one way for agents to talk: exchanges with neighbours, and sums and requests along a tree.

Within a process the agents' parts are added in place, and booked as the tree's messages. Between
processes they are sent, along a tree of the processes.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from dipgm_kernels.network.faults import NEVER
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .._binding.graph import BoundGraph
from .._model.conditions import Conditions, faults_in
from . import messages
from .faults import usable_arcs
from .ledger import BITS_PER_NUMBER, Account, Ledger, Purpose
from .messages import ByColumn, Message, Symmetric
from .passes import Direction, FaultyPasses, PerfectPasses
from .processes import Processes
from .supports import Supports
from .tree import Tree, central_tree, tree_of

Values = TypeVar("Values", float, Array)
# The code that ends a job. Requests are numbered from 1.
_OUTCOME = 0
_THERE_AND_BACK = (Direction.UP, Direction.DOWN)
# Sums of this many bits each stay exact in a double for up to 2**27 agents, and three hold a
# double.
_LIMB_BITS = 26
_N_LIMBS = 3


class Done(NamedTuple):
    """The outcome of a job that has nothing to tell."""


class _Booking:
    """Puts a purpose in force. A small solve does so ten times, which a generator would slow."""

    def __init__(self, purposes: list[Purpose], purpose: Purpose) -> None:
        self._purposes = purposes
        self._purpose = purpose

    def __enter__(self) -> None:
        self._purposes.append(self._purpose)

    def __exit__(self, *error: object) -> None:
        self._purposes.pop()


class Communicator:
    """Sends and books messages. All processes make the same calls in turn, except within `lead`."""

    def __init__(self, graph: BoundGraph, conditions: Conditions, processes: Processes) -> None:
        self.graph = graph
        self.conditions = conditions
        self.processes = processes
        self.supports: Supports | None = None
        self._has_faults = bool(faults_in(conditions) - {"noise"})
        self._tree = self._find_tree()
        processes.follow(self._tree)
        self._begin()

    def _find_tree(self) -> Tree:
        if self.conditions.graphs is None:
            return tree_of(self.graph)
        return central_tree(usable_arcs(self.conditions, self.graph), self.graph.is_directed)

    def _begin(self) -> None:
        self.ledger = Ledger()
        self._purposes = [Purpose.SET_UP]
        """Those of the blocks that have been entered. The last is in force."""
        self._handlers: dict[type[Any], Callable[[Any], Any]] = {}
        # The stopping test runs alongside the method, which never waits for it.
        steering = self._new_passes()
        self._passes = {
            Purpose.METHOD: steering,
            Purpose.SET_UP: steering,
            Purpose.STOPPING: self._new_passes(),
            Purpose.OBSERVING: PerfectPasses(self._tree),
        }

    def _new_passes(self) -> PerfectPasses:
        if self._has_faults:
            return FaultyPasses(self._tree, self.conditions, self.graph)
        return PerfectPasses(self._tree)

    def fork(self) -> Self:
        """Return a communicator on the same tree, with an empty ledger of its own."""
        other = copy.copy(self)
        other._begin()  # noqa: SLF001
        return other

    # The ledger

    def purpose(self, purpose: Purpose) -> "_Booking":
        """Book what is sent within a `with` block under this purpose."""
        return _Booking(self._purposes, purpose)

    def wait_until(self, purpose: Purpose, time: int) -> None:
        """Let the next pass for this purpose begin no sooner than this round."""
        self._passes[purpose].wait_until(time)

    def _book(self, direction: Direction, numbers: int, is_request: bool) -> None:
        purpose = self._purposes[-1]
        cost = self._passes[purpose].cost(direction, numbers)
        cost.request_numbers = cost.numbers if is_request else 0
        if cost.hops < NEVER // 2:
            self.ledger.accounts[purpose].add(cost)

    def cost_of_sum(self, size: int) -> Account:
        """Return the cost of a sum of so many numbers over perfect links."""
        numbers = 2 * size * (self.graph.n_agents - 1)
        hops = self._tree.round_trip
        return Account(numbers, BITS_PER_NUMBER * numbers, hops, BITS_PER_NUMBER * size * hops)

    def cost_of_exchange(self, size: int) -> Account:
        """Return the cost of one exchange of so many numbers over perfect links."""
        numbers = size * self.graph.n_arcs
        serial_bits = BITS_PER_NUMBER * size * (numbers > 0)
        return Account(numbers, BITS_PER_NUMBER * numbers, 1, serial_bits, exchanges=1)

    def rounds_for_sums(self, count: int) -> int | None:
        """How many rounds so many sums in a row take, or None if they never get through."""
        passes = self._passes[Purpose.METHOD]
        if not isinstance(passes, FaultyPasses):
            return count * self._tree.round_trip
        rounds = passes.round_trips(count)
        return rounds if rounds < NEVER else None

    @functools.cached_property
    def is_cut(self) -> bool:
        """Whether the faults let no sum through, so that nothing can be decided."""
        return self.rounds_for_sums(1) is None

    @property
    def clock(self) -> int:
        """Under faults, the round in which the method's last pass ended."""
        return self._passes[Purpose.METHOD].latest.clock

    def state(self) -> dict[str, Any]:
        """Return the ledger and the conversations under way, as plain numbers for a checkpoint."""
        passes = {str(purpose): own.state() for purpose, own in self._passes.items()}
        return {"ledger": self.ledger.state(), "passes": passes}

    def restore(self, state: dict[str, Any]) -> None:
        self.ledger.restore(state["ledger"])
        for name, own in state["passes"].items():
            self._passes[name].restore(own)

    # Sums that all agents learn

    def sum(self, values: Values) -> Values:
        """Return the sum over all agents, given that over this process's."""
        return self._reduce(values, np.add)

    def maximum(self, values: Values) -> Values:
        """Return the maximum over all agents, entry by entry, given that over this process's."""
        return self._reduce(values, np.maximum)

    def _reduce(self, values: Any, operation: np.ufunc) -> Any:
        processes = self.processes
        size = values.size if isinstance(values, np.ndarray) else 1
        if self._purposes[-1] is not Purpose.OBSERVING:
            self.ledger.n_global_sums += size
        for direction in _THERE_AND_BACK:
            self._book(direction, size * (self.graph.n_agents - 1), is_request=False)
        if processes.size == 1:
            return values
        total = np.array(values, np.float64).ravel()
        for child in processes.up_children:
            total = operation(total, processes.receive(child, Direction.UP))
        if not self.is_root:
            processes.send(processes.up_parent, total, Direction.UP)
            total = processes.receive(processes.down_parent, Direction.DOWN)
        self._pass_down(total)
        return total.reshape(values.shape) if np.ndim(values) else float(total[0])

    def exact_mean(self, values: Array) -> float:
        """Return the mean of the agents' numbers, with bits that do not depend on their placement.

        The numbers must not be negative. They are cut into whole limbs, whose sums are exact.
        """
        exponent = np.frexp(self.maximum(float(values.max())))[1]
        rest = np.ldexp(values, -exponent)
        limbs = np.empty(_N_LIMBS)
        for k in range(_N_LIMBS):
            rest, whole = np.modf(np.ldexp(rest, _LIMB_BITS))
            limbs[k] = whole.sum()
        total = np.ldexp(self.sum(limbs), exponent - _LIMB_BITS * np.arange(1, _N_LIMBS + 1)).sum()
        return float(total) / self.graph.n_agents

    def of_neighbours(self, values: Array) -> Array:
        """One number for each agent: its own for this process's and their neighbours, and else 0.

        It is not booked, as it stands for a number that is counted with each later exchange.
        """
        # The compiled exchange moves whole quads.
        rows = np.zeros((len(values) + self.processes.n_halo, 4))
        rows[: len(values), 0] = values
        for lead in self.processes.fetch_halo([rows]):
            function, record = vars(lead)["source"]
            function(record, 1)
        known = np.zeros(self.graph.n_agents)
        known[self.processes.agents] = rows[:, 0]
        return known

    # Requests, whose replies only the root learns

    @property
    def is_root(self) -> bool:
        """Whether this process holds the agent at the root of the tree."""
        return self.processes.up_parent < 0

    def serve(self, kind: type[Message], handler: Callable[[Message], Any]) -> None:
        """Answer requests of this kind with the sum over this process's agents, or with None."""
        self._handlers[kind] = handler

    def stop_serving(self) -> None:
        """Drop the handlers, whose owners refer back to this and would else await the collector."""
        self._handlers.clear()

    def learn_supports(self, rows: Rows, n: int) -> None:
        """Let each agent tell its parent which columns are used below it."""
        self.supports = Supports(rows, n, self._tree, self.processes)
        self._book(Direction.UP, self.supports.n_announced, is_request=True)

    def lead(self, job: Callable[[], Message], kind: type[Message]) -> Message:
        """The root does the job while the others answer its requests. All get what it returns."""
        return self.broadcast(job()) if self.is_root else self._answer_requests(kind)

    def broadcast(self, message: Message) -> Message:
        """Send the root's message down the tree, which ends the job that the others serve."""
        self._tell([_OUTCOME], [message])
        return message

    def _answer_requests(self, outcome: type[Message]) -> Message:
        kinds = [outcome, *self._handlers]
        while True:
            wire = self.processes.receive(self.processes.down_parent, Direction.DOWN)
            is_outcome = wire[0] == _OUTCOME
            requests = []
            while len(wire):
                request, wire = messages.decoded(kinds[int(wire[0])], wire[1:])
                requests.append(request)
            if is_outcome:
                return self.broadcast(requests[0])
            self.ask_all(*requests)

    def ask(self, request: tuple[Any, ...]) -> Any:
        """Return the sum of all agents' replies to a request. It is called within `lead`."""
        return self.ask_all(request)[0]

    def ask_all(self, *requests: tuple[Any, ...]) -> list[Any]:
        """Ask several requests, which travel together, as do their replies."""
        kinds = list(self._handlers)
        self._tell([1 + kinds.index(type(request)) for request in requests], requests)
        return self.sum_at_root([self._handlers[type(request)](request) for request in requests])

    def sum_at_root(self, reply: Any) -> Any:
        """Send up a reply that needs no request. Only the root gets the whole sum."""
        parts = list(messages.parts_of_reply(reply))
        if not parts:
            return reply
        self._book(Direction.UP, sum(map(self._numbers_in, parts)), is_request=True)
        processes = self.processes
        supports = self.supports
        for child in processes.up_children:
            is_used = None if supports is None else supports.of_children[child]
            reply, _ = messages.combined(reply, processes.receive(child, Direction.UP), is_used)
        if not self.is_root:
            wire = messages.packed(reply, None if supports is None else supports.of_process)
            processes.send(processes.up_parent, wire, Direction.UP)
        return reply

    def _numbers_in(self, part: Any) -> int:
        """How many numbers a part of a reply takes on all links together."""
        n_links = self.graph.n_agents - 1
        if isinstance(part, ByColumn):
            if self.supports is None:
                return n_links * len(part.values)
            return self.supports.vector_numbers
        if isinstance(part, Symmetric):
            if self.supports is None or part.columns is None:
                order = len(part.matrix)
                n_known = part.n_known
                return n_links * (order * (order + 1) - n_known * (n_known + 1)) // 2
            known = self.supports.triangle_numbers(part.columns[: part.n_known])
            return self.supports.triangle_numbers(part.columns) - known
        return n_links * (part.size if isinstance(part, np.ndarray) else 1)

    def _tell(self, codes: list[int], requests: Any) -> None:
        size = len(codes) + sum(map(messages.request_size, requests))
        self._book(Direction.DOWN, size * (self.graph.n_agents - 1), is_request=True)
        if self.processes.down_children:
            wires = map(messages.encoded, requests)
            self._pass_down(np.concatenate(list(map(np.append, codes, wires))))

    def _pass_down(self, wire: Array) -> None:
        for child in self.processes.down_children:
            self.processes.send(child, wire, Direction.DOWN)
