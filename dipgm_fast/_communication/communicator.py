"""The one way for agents to talk: exchanges with neighbours, and sums and requests along a tree.

Within a process the agents' parts are added in place, and booked as the tree's messages. Between
processes they are sent, along a tree of the processes.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from dipgm_kernels.network import booking
from dipgm_kernels.network.booking import BITS_PER_NUMBER, DOWN, UP
from dipgm_kernels.network.faults import NEVER
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .._graph.bound import BoundGraph
from .._model.conditions import PERFECT, Conditions, faults_in
from .._model.mixing import RoundMatrices
from . import messages
from .faults import period_of, usable_arcs
from .ledger import PURPOSES, ROWS, Account, Ledger, Purpose
from .messages import ByColumn, LargestEach, Message, Symmetric
from .passes import Direction, FaultyPasses, Latest
from .processes import Processes
from .supports import Supports
from .tree import central_tree, tree_of

Values = TypeVar("Values", float, Array)
# The code that ends a job. Requests are numbered from 1.
_OUTCOME = 0
# Sums of this many bits each stay exact in a double for up to 2**27 agents, and three hold a
# double.
_LIMB_BITS = 26
_N_LIMBS = 3


class Done(NamedTuple):
    """The outcome of a job that has nothing to tell."""


class Communicator:
    """Sends and books messages. All processes make the same calls in turn, except within `lead`."""

    def __init__(self, graph: BoundGraph, conditions: Conditions, processes: Processes) -> None:
        self.graph = graph
        self.conditions = conditions
        self.processes = processes
        self.supports: Supports | None = None
        self.has_faults = conditions is not PERFECT and bool(faults_in(conditions) - {"noise"})
        self.mixing = None if conditions.mixing is None else RoundMatrices(conditions.mixing, graph)
        if conditions is PERFECT or not period_of(conditions):
            self._tree = tree_of(graph)
        else:
            self._tree = central_tree(usable_arcs(conditions, graph), graph.is_directed)
        processes.follow(self._tree)
        self.is_root = processes.up_parent < 0
        """Whether this process holds the agent at the root of the tree."""
        self._n_links = graph.n_agents - 1
        self._begin()

    def _begin(self) -> None:
        self.ledger = Ledger(self._tree)
        self._books = self.ledger.books
        self._outer_purposes: list[int] = []
        self._handlers: dict[type[Any], Callable[[Any], Any]] = {}
        self._faulty: dict[Purpose, FaultyPasses] = {}
        if self.has_faults:
            # The stopping test runs alongside the method, which never waits for it.
            steering = FaultyPasses(self._tree, self.conditions, self.graph)
            stopping = FaultyPasses(self._tree, self.conditions, self.graph)
            self._faulty = {
                Purpose.METHOD: steering,
                Purpose.SET_UP: steering,
                Purpose.STOPPING: stopping,
            }

    def fork(self) -> Self:
        """Return a communicator on the same tree, with an empty ledger of its own."""
        other = copy.copy(self)
        other._begin()  # noqa: SLF001
        return other

    # The ledger

    def purpose(self, purpose: Purpose) -> Self:
        """Book what is sent within a `with` block under this purpose."""
        self._outer_purposes.append(self._books.purpose)
        self._books.purpose = ROWS[purpose]
        return self

    def turn_to(self, purpose: Purpose) -> None:
        """Book what is sent from now on under this purpose."""
        self._books.purpose = ROWS[purpose]

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._books.purpose = self._outer_purposes.pop()

    def wait_until(self, purpose: Purpose, time: int) -> None:
        """Let the next pass for this purpose begin no sooner than this round."""
        if purpose in self._faulty:
            self._faulty[purpose].wait_until(time)

    def _book(self, direction: int, numbers: int, is_request: bool) -> None:
        if not (self._faulty and (purpose := PURPOSES[self._books.purpose]) in self._faulty):
            booking.book(self._books, direction, numbers, is_request)
            return
        cost = self._faulty[purpose].cost(Direction(direction), numbers)
        cost.request_numbers = cost.numbers if is_request else 0
        if cost.hops < NEVER // 2:
            self.ledger.add(purpose, cost)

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
        if not self._faulty:
            return count * self._tree.round_trip
        rounds = self._faulty[Purpose.METHOD].round_trips(count)
        return rounds if rounds < NEVER else None

    @functools.cached_property
    def is_cut(self) -> bool:
        """Whether the faults let no sum through, so that nothing can be decided."""
        return self.has_faults and self.rounds_for_sums(1) is None

    @property
    def clock(self) -> int:
        """Under faults, the round in which the method's last pass ended."""
        return self._faulty[Purpose.METHOD].latest.clock if self._faulty else 0

    def state(self) -> dict[str, Any]:
        """Return the ledger and the conversations under way, as plain numbers for a checkpoint."""
        latest = dict(zip(PURPOSES, map(Latest, self._books.directions.tolist()), strict=True))
        latest |= {purpose: own.latest for purpose, own in self._faulty.items()}
        passes = {str(purpose): dict(vars(own)) for purpose, own in latest.items()}
        return {"ledger": self.ledger.state(), "passes": passes}

    def restore(self, state: dict[str, Any]) -> None:
        self.ledger.restore(state["ledger"])
        for name, own in state["passes"].items():
            self._books.directions[ROWS[name]] = own["direction"]
            if name in self._faulty:
                self._faulty[name].latest = Latest(**own)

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
        if self._books.purpose != booking.OBSERVING:
            self.ledger.n_global_sums += size
        if self._faulty:
            self._book(UP, size * self._n_links, is_request=False)
            self._book(DOWN, size * self._n_links, is_request=False)
        else:
            booking.book_sum(self._books, size * self._n_links)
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

    def union(self, members: Array) -> Array:
        """Return all agents' whole numbers, sorted. Each link is booked as if it carried all."""
        processes = self.processes
        for child in processes.up_children:
            members = np.append(members, processes.receive(child, Direction.UP))
        members = np.sort(members.astype(np.float64))
        members = members[np.diff(members, prepend=-np.inf) > 0]
        if not self.is_root:
            processes.send(processes.up_parent, members, Direction.UP)
            members = processes.receive(processes.down_parent, Direction.DOWN)
        self._pass_down(members)
        self._book(UP, len(members) * self._n_links, is_request=True)
        self._book(DOWN, len(members) * self._n_links, is_request=True)
        return members.astype(np.int64)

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

    def serve(self, handlers: dict[type[Any], Callable[[Any], Any]]) -> None:
        """Answer requests of each kind with the sum over this process's agents, or with None."""
        self._handlers |= handlers

    def stop_serving(self) -> None:
        """Drop the handlers, whose owners refer back to this and would else await the collector."""
        self._handlers.clear()

    def learn_supports(self, rows: Rows, n: int) -> None:
        """Let each agent tell its parent which columns are used below it."""
        self.supports = Supports(rows, n, self._tree, self.processes)
        self._book(UP, self.supports.n_announced, is_request=True)

    def lead(self, job: Callable[[], Message], kind: type[Message]) -> Message:
        """The root does the job while the others answer its requests. All get what it returns."""
        return self.broadcast(job()) if self.is_root else self.listen(kind)

    def broadcast(self, message: Message) -> Message:
        """Send the root's message down the tree, which ends the job that the others serve."""
        self._tell([_OUTCOME], [message])
        return message

    def listen(self, outcome: type[Message]) -> Message:
        """Away from the root, answer its requests until it broadcasts an outcome of this kind."""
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
        self._tell([1 + list(self._handlers).index(type(request))], [request])
        return self.sum_at_root(self._handlers[type(request)](request))

    def ask_all(self, *requests: tuple[Any, ...]) -> list[Any]:
        """Ask several requests, which travel together, as do their replies."""
        kinds = list(self._handlers)
        self._tell([1 + kinds.index(type(request)) for request in requests], requests)
        return self.sum_at_root([self._handlers[type(request)](request) for request in requests])

    def sum_at_root(self, reply: Any) -> Any:
        """Send up a reply that needs no request. Only the root gets the whole sum."""
        parts = messages.parts_of_reply(reply)
        if not parts:
            return reply
        self._book(UP, self.numbers_in(parts), is_request=True)
        processes = self.processes
        supports = self.supports
        for child in processes.up_children:
            is_used = None if supports is None else supports.of_children[child]
            reply, _ = messages.combined(reply, processes.receive(child, Direction.UP), is_used)
        if not self.is_root:
            wire = messages.packed(reply, None if supports is None else supports.of_process)
            processes.send(processes.up_parent, wire, Direction.UP)
        return reply

    def numbers_in(self, parts: Iterable[Any]) -> int:
        """Return how many numbers these parts of a reply take on all links together."""
        supports = self.supports
        on_each_link = 0
        on_some_links = 0
        for part in parts:
            kind = type(part)
            if kind is ByColumn and supports is not None:
                n_vectors = math.prod(part.values.shape[:-1])
                on_some_links += n_vectors * supports.vector_numbers(part.columns)
            elif kind is ByColumn or kind is LargestEach:
                on_each_link += part.values.size
            elif kind is Symmetric and supports is not None and part.columns is not None:
                on_some_links += supports.triangle_numbers(part.columns)
                on_some_links -= supports.triangle_numbers(part.columns[: part.n_known])
            elif kind is Symmetric:
                order = len(part.matrix)
                on_each_link += (order * (order + 1) - part.n_known * (part.n_known + 1)) // 2
            else:
                on_each_link += part.size if kind is np.ndarray else 1
        return self._n_links * on_each_link + on_some_links

    def asking(self, request: tuple[Any, ...], reply: Service, reply_numbers: int) -> Service:
        """In one process without faults, return a service that asks as `ask` does.

        `reply` works out the agents' sum, which takes so many numbers on all links together.
        """
        op = booking.Asking(
            books=self._books,
            reply=reply,
            request_numbers=self._n_links * messages.size_of([request]),
            reply_numbers=reply_numbers,
        )
        return Service.bind(booking.ask, op)

    def _tell(self, codes: list[int], requests: Any) -> None:
        self._book(DOWN, self._n_links * messages.size_of(requests), is_request=True)
        if self.processes.down_children:
            wires = map(messages.encoded, requests)
            self._pass_down(np.concatenate(list(map(np.append, codes, wires))))

    def _pass_down(self, wire: Array) -> None:
        for child in self.processes.down_children:
            self.processes.send(child, wire, Direction.DOWN)
