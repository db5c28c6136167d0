"""A round's exchanges as steps that suffer the conditions, and that count what they send."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network import faults, links
from dipgm_kernels.runtime.machine import Lead, Step
from dipgm_kernels.runtime.rounds import Control
from scipy.special import ndtri

from .._base.checks import Array
from .._base.limits import require_memory
from .._graph.bound import graph_record
from .._machine.aligned import aligned_zeros
from .._machine.buffers import Buffers
from .._machine.schedule import Schedule
from .._machine.watchers import Watchers
from .._model.conditions import Conditions, faults_in
from .communicator import Communicator
from .exchanges import add_along_edges
from .faults import HEADER_BITS, compressor, faults_record
from .ledger import BITS_PER_NUMBER, Account, Purpose
from .mixing import MixingSteps

# Each message takes its random numbers from a random place in a table of this length.
_TABLE = 2**14


class Spent(NamedTuple):
    """What each of some rounds has cost."""

    numbers: Array
    bits: Array
    exchanges: Array
    rows: Array
    n_gradients: Array


def broadcasts(conditions: Conditions) -> bool:
    """Whether a message is compressed once for all neighbours."""
    return faults_in(conditions) - {"noise"} == {"compression"}


class FaultyExchanges:
    """Adds exchanges to a schedule, with the state that their messages need."""

    def __init__(
        self, communicator: Communicator, buffers: Buffers, schedule: Schedule, watchers: Watchers
    ) -> None:
        self.communicator = communicator
        self._buffers = buffers
        self._schedule = schedule
        self._watchers = watchers
        self._conditions = communicator.conditions
        self._kinds = faults_in(self._conditions)
        self._n_streams = 0
        self.faults = faults_record(self._conditions, communicator.graph)
        self._log = faults.CostLog(costs=np.zeros(len(watchers.monitor.log) * faults.N_COSTS))
        self.control = Control.bind(faults.log_costs, self._log)
        self.has_woken = np.zeros(buffers.n_agents, np.int64)
        buffers.keep("has_woken", self.has_woken)
        self._mixing = None if communicator.mixing is None else MixingSteps(communicator, watchers)
        if "activation" in self._kinds:
            schedule.wrap = self._while_awake

    def _while_awake(self, step: Step) -> Step:
        op = self._watchers.make(
            faults.Sleepers,
            faults=self.faults,
            first_agent=self.communicator.processes.block.start,
            step=step,
        )
        return Step.bind(faults.awake_step, op)

    @property
    def openings(self) -> list[Lead]:
        return [] if self._mixing is None else [self._mixing.opening]

    def plan(self, first_round: int, count: int) -> int:
        """Get the mixing matrices of some rounds ahead, and return of how many."""
        if self._mixing is None:
            return count
        return self._mixing.plan(self.communicator, first_round, count)

    def take_attendance(self, flag: Array, n_gradients: int, rows: Array) -> None:
        """Add a step that counts the agents who are awake, with their gradients and rows."""
        op = faults.Attendance(
            flag=flag, n_gradients=n_gradients, rows=rows, has_woken=self.has_woken
        )
        self._schedule.add(faults.attendance_step, op)

    def book(self, count: int) -> Spent:
        """Enter the last call's rounds in the ledger."""
        spent = Spent(*self._log.costs.reshape(-1, faults.N_COSTS)[:count].T)
        numbers, bits, exchanges = (int(column.sum()) for column in spent[:3])
        serial_bits = bits / max(self.communicator.graph.n_arcs, 1)
        traffic = Account(numbers, bits, exchanges, serial_bits, exchanges)
        self.communicator.ledger.add(Purpose.METHOD, traffic)
        return spent

    @functools.cached_property
    def _table(self) -> Array:
        """Evenly spaced numbers between 0 and 1, in a random order."""
        size = _TABLE + self._buffers.n
        return np.random.RandomState(self.faults.seed % 2**32).permutation(
            (np.arange(size) + 0.5) / size
        )

    def _kept(self, name: str, n_rows: int) -> Array:
        require_memory(8 * n_rows * self._buffers.width, "the messages on the network's edges")
        matrix = aligned_zeros(max(n_rows, 1), self._buffers.width)
        self._buffers.keep(name, matrix)
        return matrix

    def _links(
        self, weights: sp.csr_array | None, *, is_number: bool = False, extra: int = 0
    ) -> links.Links:
        processes = self.communicator.processes
        network = self.communicator.graph
        n = self._buffers.n
        kind = None if is_number else self._conditions.compression
        numbers = 1 if is_number else n
        bits = BITS_PER_NUMBER * numbers
        # A late message has a number. A compressed one that may go astray also names its base, and
        # is acknowledged.
        n_headers = 1 if self._conditions.delay else 0
        if kind is not None:
            numbers, bits = kind.message_size(n)
            n_headers += 2 if self._kinds & {"loss", "delay"} else 0
        self._n_streams += 1
        return self._watchers.make(
            links.Links,
            faults=self.faults,
            graph=graph_record(processes.own_links(network.links if weights is None else weights)),
            agents=processes.agents,
            stream=self._n_streams,
            numbers=numbers + extra + n_headers,
            bits=bits + BITS_PER_NUMBER * extra + HEADER_BITS * n_headers,
            counts_as=1.0 - is_number,
        )

    def _coder(self, n_rows: int, memory: float) -> links.Coder:
        assert self._conditions.compression is not None
        n = self._buffers.n
        compress = compressor(self._conditions.compression, n)
        return links.Coder(
            compress=compress,
            n=n,
            memory=memory,
            dither=self._table,
            base=self._kept("base", n_rows),
        )

    def _channels(
        self,
        own: links.Links,
        compresses: bool,
        memory: float,
        uptake: float = 1.0,
        is_exact: bool = False,
    ) -> dict[str, Any]:
        count = 2 * len(own.graph.weights)
        delay = self._conditions.delay
        noise = self._conditions.noise
        # A compressed message is remembered until its acknowledgement can have come back too.
        longest_wait = 2 * delay if compresses else delay
        depth = longest_wait + 1 if delay else 0
        flying = self._kept("flying", count * depth)
        due = np.zeros(2 * count * depth, np.int64)
        newest = np.zeros(2 * count, np.int64)
        self._buffers.keep("due", due)
        self._buffers.keep("newest", newest)
        channels = links.Channels(
            links=own,
            coders=[self._coder(count, memory)] if compresses else [],
            noise=noise * ndtri(self._table) if noise and not is_exact else np.zeros(0),
            n=self._buffers.n,
            uptake=uptake,
            depth=depth,
            heard=self._kept("heard", count),
            flying=flying,
            due=due,
            newest=newest,
        )
        return {"channels": channels, "carry": links.Carry.bind(links.carry, channels)}

    def encode(self, x: Array, out: Array, memory: float) -> None:
        """Add a step that compresses each agent's x once, and decodes it as all
        neighbours would.
        """
        coder = self._coder(self._buffers.n_agents, memory)
        self._schedule.add(
            links.broadcast_step,
            links.Broadcast(links=self._links(None), coder=coder, x=x, out=out),
            [out],
        )

    def exchange(
        self,
        takes_signs: bool,
        x: Array,
        out: Array,
        weights: sp.csr_array | None,
        memory: float,
        is_number: bool,
    ) -> None:
        """out_i = Σ_j w_ij (x_i − x_j), or the sum of the signs, over the neighbours just heard."""
        own = self._links(weights, is_number=is_number)
        schedule = self._schedule
        compresses = "compression" in self._kinds and not broadcasts(self._conditions)
        has_channels = compresses or bool(self._kinds & {"delay", "noise"} and not is_number)
        follows_own = compresses and not self.communicator.graph.is_directed
        if weights is None and not takes_signs and self._mixing is not None:
            self._mixing.take_over(own, has_channels, follows_own)
        else:
            self._refuse_unknown_edges()
        if has_channels:
            parts = self._channels(own, compresses, memory)
            op = links.Mixing(
                **parts,
                follows_own=follows_own,
                takes_signs=takes_signs,
                x=x,
                out=out,
            )
            schedule.add(links.mixing_step, op, [out], x, is_for_all=True)
            return
        live = own.graph.with_fields(weights=np.zeros(len(own.graph.weights)))
        gate = links.Gate(links=own, live=live)
        if self._mixing is not None and own.graph is self._mixing.present:
            self._mixing.gates.append(gate)
        schedule.add(links.gate_step, gate, is_for_all=True)
        add_along_edges(schedule, live, x, out, takes_signs)

    def _refuse_unknown_edges(self) -> None:
        if callable(self._conditions.mixing):
            raise ValueError(
                "a function for mixing gives only W, and this method sends along the edges in"
                " another way; give a list of matrices, or graphs="
            )

    def trade(
        self,
        x: Array,
        out: Array,
        rule: tuple[float, float, float],
        shakes_hands: bool,
    ) -> Callable[[Array], None]:
        """Add the exchange of `Ops.trade`. Returns what takes the weights of all the arcs."""
        self._refuse_unknown_edges()
        arcs = self.communicator.graph.arcs
        own = self._links(arcs.copy(), extra=shakes_hands)
        block = self.communicator.processes.block
        own_arcs = slice(arcs.indptr[block.start], arcs.indptr[block.stop])
        of_sent, of_heard, uptake = rule
        op = links.Trade(
            **self._channels(own, "compression" in self._kinds, 1.0, uptake),
            of_sent=of_sent,
            of_heard=of_heard,
            gain=of_heard,
            lag=1,
            is_mutual=True,
            shakes_hands=shakes_hands,
            sent=self._kept("sent", 2 * len(own.graph.weights)),
            x=x,
            out=out,
        )
        self._schedule.add(links.trade_step, op, [out], x, is_for_all=True)
        return lambda weights: np.copyto(own.graph.weights, weights[own_arcs])

    def collect(self, x: Array, out: Array, weights: sp.csr_array, is_number: bool) -> None:
        """Add out_i = the sum of the newest messages from each neighbour.

        All such exchanges of one round share one fate.
        """
        self._refuse_unknown_edges()
        own = self._links(weights, is_number=is_number)
        own.stream = 0
        op = links.Trade(
            **self._channels(
                own, "compression" in self._kinds and not is_number, 1.0, is_exact=is_number
            ),
            of_sent=0.0,
            of_heard=0.0,
            gain=1.0,
            lag=0,
            is_mutual=False,
            shakes_hands=False,
            sent=self._kept("sent", 2 * len(own.graph.weights)),
            x=x,
            out=out,
        )
        self._schedule.add(links.trade_step, op, [out], x, is_for_all=True)
