"""The part of `Ops` that sends messages."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .symbols import Symbol, as_symbol
from .trace import Trace
from .weights import reach, read_weights

# The faults under which some of an agent's neighbours miss its message.
_GAPS = {"activation", "loss", "delay", "edge_failure", "graphs"}


class Talk:
    def __init__(self, trace: Trace) -> None:
        self._trace, self._recording, self._assembly = trace, trace.recording, trace.assembly
        self._setting = trace.assembly.setting

    def laplacian(
        self, v: Symbol, weights: Any = None, *, memory: float = 0.5, chance: float = 1.0
    ) -> Symbol:
        """Σ_j w_ij (v_i − v_j), which is (I − W)v: one exchange. Under faults, the sum is over
        those just heard.

        `weights` may be "unit" for 1 on every edge, or a symmetric N×N matrix, which costs an
        exchange for each hop. Under compression q = Q(v − h) is sent, h + q stands for v, and then
        h += memory·q. With a `chance`, one draw a round decides for all such exchanges, and one
        that is skipped gives 0.
        """
        self._require_edges("laplacian")
        own_links, links, hops = self._setting.graph.links, None, 1
        if isinstance(weights, str):
            checks.choice("weights", weights, ["unit"])
            links = self._setting.graph.arcs
        elif weights is not None:
            links = read_weights(weights, own_links.shape[0])
            if links.nnz == 0:
                return 0.0 * as_symbol("the argument of laplacian", v)
            if (hops := reach(links, own_links)) > 1 and (
                self._setting.processes.size > 1 or self._setting.is_disturbed
            ):
                raise ValueError(
                    "weights between agents that are not neighbours do not run over MPI or under"
                    " conditions"
                )
        memory, chance = checks.share("memory", memory), checks.share("chance", chance)
        return self._exchange(
            "laplacian",
            self._decoded(v, memory, chance),
            links,
            hops,
            memory,
            chance,
        )

    def mix(self, v: Symbol) -> Symbol:
        """Wv: one exchange."""
        return -self.laplacian(v) + v

    def signs(self, v: Symbol) -> Symbol:
        """Σ_j sign(v_i − v_j) over the neighbours: one exchange."""
        self._require_edges("signs")
        return self._exchange("signs", self._decoded(v), None)

    def pull(self, v: Symbol) -> Symbol:
        """Rv, each agent's plain mean of its own vector and those that it hears: one exchange."""
        weights = self._setting.graph.row_stochastic
        links = sp.csr_array(weights - sp.diags_array(weights.diagonal()))
        return v - self._exchange("pull", self._decoded(v), links)

    def push(self, v: Symbol, name: str, *, is_number: bool = False) -> Symbol:
        """Cv, when each agent splits its vector evenly among itself and those that hear it: one
        exchange.

        Where messages can go missing, the sum of all that was ever pushed under this `name` travels
        in place of v, so that a later message makes up for a lost one. If `is_number`, all entries
        of v are equal, and one is sent.
        """
        self._trace.faulty_exchanges("push")
        setting, arcs = self._setting, self._setting.graph.arcs
        shares = 1 / (1 + arcs.sum(axis=1))
        if setting.disturbances & _GAPS:
            return self._push_totals(shares * v, name, is_number)
        links, sent = sp.csr_array(arcs.T * shares), v if is_number else self._decoded(v)
        passed = self._exchange("push", sent, links, is_number=is_number)
        return v + (shares + links.sum(axis=1) - 1) * sent - passed

    def trade(
        self, v: Symbol, weight: Any, *, sent: float, heard: float, uptake: float = 1.0
    ) -> Symbol:
        """For methods that keep a vector at each end of each edge: one exchange, to come first in
        the round.

        Agent i sends m_ij = sent·m_ij + heard·z_ij + weight·v_i, and on receipt z_ji +=
        uptake·(m_ij − z_ji). Returns Σ_j sent·m_ij + heard·z_ij. `v` is a state, sent by those who
        were awake in the round before. With one `weight` for each agent, an edge takes the smaller
        of its ends', which travel with the messages.
        """
        self._require_edges("trade")
        faulty, setting, factor = (
            self._trace.faulty_exchanges("trade"),
            self._setting,
            self._recording.factor("weight", weight),
        )
        links, rule = (
            setting.graph.arcs.copy(),
            (float(sent), float(heard), checks.share("uptake", uptake)),
        )
        each = (
            np.full(links.shape[0], factor)
            if isinstance(factor, float)
            else setting.communicator.of_neighbours(factor)
        )
        links.data = np.minimum(np.repeat(each, np.diff(links.indptr)), each[links.indices])

        def emit(out: Array, source: Array) -> None:
            faulty.trade(source, out, links, rule, shakes_hands=not isinstance(factor, float))

        return self._sent("trade", emit, v, [links.data, *rule])

    def _require_edges(self, name: str) -> None:
        if self._setting.graph.is_directed:
            raise ValueError(
                f"{self._trace.name} needs links both ways, for ops.{name}, and this network is"
                " directed; use auto, push-sonata or push-pull"
            )

    def _push_totals(self, share: Symbol, name: str, is_number: bool) -> Symbol:
        faulty, setting = self._trace.faulty_exchanges("push"), self._setting
        links, known = (
            sp.csr_array(setting.graph.arcs.T),
            {state.name: state for state in self._recording.states},
        )
        names = f"{name} pushed", f"{name} received"
        total, received = (
            known[one] if one in known else self._recording.state(one, None) for one in names
        )
        total += share
        news = self._sent(
            "push", lambda out, source: faulty.collect(source, out, links, is_number), total, []
        )
        result = Symbol(self._recording, {self._recording.value_of(share + news - received): 1.0})
        received[:] = news
        return result

    def _decoded(self, v: Symbol, memory: float = 0.5, chance: float = 1.0) -> Symbol:
        """v as all neighbours decode it, if they do so alike."""
        faulty = self._assembly.faulty
        if faulty is None or not faulty.broadcasts:
            return v
        return self._recording.apply(
            "encode", lambda out, x: faulty.encode(x, out, memory, chance), [v], [memory]
        )[0]

    def _exchange(
        self,
        kind: str,
        v: Symbol,
        links: Any,
        hops: int = 1,
        memory: float = 0.5,
        chance: float = 1.0,
        is_number: bool = False,
    ) -> Symbol:
        assembly = self._assembly
        if chance < 1:
            self._trace.faulty_exchanges("skip an exchange")

        def emit(out: Array, source: Array) -> None:
            if assembly.faulty is not None:
                assembly.faulty.exchange(
                    kind == "signs", source, out, links, memory, chance, is_number
                )
                return
            assembly.exchanges.add(source, out, links, takes_signs=kind == "signs", hops=hops)

        return self._sent(
            kind, emit, v, ([] if links is None else [links.data]) + [chance] * (chance < 1)
        )

    def _sent(self, kind: str, emit: Any, v: Symbol, numbers: list[Any]) -> Symbol:
        result, _, (sent,) = self._recording.apply(kind, emit, [v], numbers)
        # Reusing a buffer that neighbours read would cost a barrier.
        sent.reusable = False
        return result
