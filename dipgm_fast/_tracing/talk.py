"""The part of `Ops` that sends messages."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._communication.faults import seed_of
from .._communication.faulty_exchanges import broadcasts
from .._model.conditions import first_with_other_weights
from .symbols import Symbol, as_symbol
from .timed import shared_draw
from .trace import Trace
from .weights import EdgeWeights, Message, reach, read_weights

# The faults under which some of an agent's neighbours miss its message.
_GAPS = {"activation", "loss", "delay", "edge_failure", "graphs", "mixing"}
_PLAIN = Message()


class Talk:
    """The operations that cross edges."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._recording = trace.recording
        self._context = trace.context

    def laplacian(
        self, v: Symbol, weights: Any = None, *, memory: float = 0.5, chance: float = 1.0
    ) -> Symbol:
        """Return Σ_j w_ij (v_i − v_j), which is (I − W)v and takes one exchange.

        Under faults, the sum is over the neighbours that were just heard. With
        `Conditions(mixing=)`, W is that of the round.

        Args:
            v: One vector for each agent.
            weights: In place of W, "unit" for 1 on every edge, or a symmetric N×N matrix, which
                costs an exchange for each hop that it spans.
            memory: Under compression q = Q(v − h) is sent, h + q stands for v, and h += memory·q.
            chance: The chance that the exchange is made, or else gives 0. The round's first coin
                decides for all such exchanges. `when` does the same for any steps.
        """
        if weights is None:
            self._note_use_of_w()
        if weights is not None or self._context.conditions.mixing is None:
            self._require_edges("laplacian")
        graph = self._context.graph
        links = None
        hops = 1
        if isinstance(weights, str):
            checks.choice("weights", weights, ["unit"])
            links = EdgeWeights(graph.arcs)
        elif weights is not None:
            links = EdgeWeights(read_weights(weights, graph.n_agents))
            if links.matrix.nnz == 0:
                return 0.0 * as_symbol("the argument of laplacian", v)
            hops = reach(links.matrix, graph.links)
        if hops > 1 and (self._context.processes.size > 1 or self._context.disturbances):
            raise ValueError(
                "weights between agents that are not neighbours do not run over MPI or under"
                " conditions"
            )
        is_skippable = checks.share("chance", chance) < 1
        message = Message(links, hops, checks.share("memory", memory), is_skippable)
        if not is_skippable:
            return self._exchange("laplacian", self._decoded(v, message), message)
        self._trace.count_each_message("skip an exchange")
        draw = shared_draw(self._recording, seed_of(self._context.conditions), 0)
        gate = self._recording.gate_for(draw < chance)
        decoded = self._decoded(v, message, gate=gate)
        return self._exchange("laplacian", decoded, message, chance, gate=gate)

    def _note_use_of_w(self) -> None:
        place = first_with_other_weights(self._context.conditions, self._context.graph.links)
        if place is not None and self._recording.is_in_round:
            message = (
                f"graphs[{place}] is a Network with weights of its own, but graphs= only switches"
                " edges off, and keeps the weights of the whole network; use mixing= for them"
            )
            self._trace.warnings.append((message, UserWarning))

    def mix(self, v: Symbol) -> Symbol:
        """Return Wv, which takes one exchange.

        Args:
            v: One vector for each agent.
        """
        return -self.laplacian(v) + v

    def signs(self, v: Symbol) -> Symbol:
        """Return Σ_j sign(v_i − v_j) over the neighbours, which takes one exchange.

        Args:
            v: One vector for each agent.
        """
        self._require_edges("signs")
        return self._exchange("signs", self._decoded(v), _PLAIN)

    def pull(self, v: Symbol) -> Symbol:
        """Return Rv, each agent's plain mean of its own vector and those that it hears, in one
        exchange.

        Args:
            v: One vector for each agent.
        """
        weights = self._context.graph.row_stochastic
        links = sp.csr_array(weights - sp.diags_array(weights.diagonal()))
        return v - self._exchange("pull", self._decoded(v), Message(EdgeWeights(links)))

    def push(self, v: Symbol, name: str, *, is_number: bool = False) -> Symbol:
        """Return Cv, in one exchange. Each agent splits its vector evenly among itself and its
        hearers.

        Args:
            v: One vector for each agent.
            name: Where messages can go missing, the sum of all that was ever pushed under this name
                travels in place of v, so that a later message makes up for a lost one.
            is_number: Whether all entries of v are equal, so that only one is sent.
        """
        self._trace.count_each_message("push")
        arcs = self._context.graph.arcs
        shares = 1 / (1 + arcs.sum(axis=1))
        if self._context.disturbances & _GAPS:
            return self._push_totals(shares * v, name, is_number)
        links = sp.csr_array(arcs.T * shares)
        sent = v if is_number else self._decoded(v)
        passed = self._exchange("push", sent, Message(EdgeWeights(links), is_number=is_number))
        return v + (shares + links.sum(axis=1) - 1) * sent - passed

    def trade(
        self, v: Symbol, weight: Any, *, sent: float, heard: float, uptake: float = 1.0
    ) -> Symbol:
        """Make the exchange of a method that keeps a vector at each end of each edge.

        It must come first in the round. Agent i sends m_ij = sent·m_ij + heard·z_ij + weight·v_i,
        and on receipt z_ji += uptake·(m_ij − z_ji). It returns Σ_j sent·m_ij + heard·z_ij.

        Args:
            v: A state, which is sent by those who were awake in the round before.
            weight: A number, or one for each agent. An edge then takes the smaller of its ends',
                which travel with the messages.
            sent, heard, uptake: The factors above.
        """
        self._require_edges("trade")
        self._trace.count_each_message("trade")
        factor = self._recording.factor("weight", weight)
        rule = (float(sent), float(heard), checks.share("uptake", uptake))
        arcs = self._context.graph.arcs
        if isinstance(factor, float):
            on_arcs = np.full(arcs.nnz, factor)
        else:
            known = self._context.communicator.of_neighbours(factor)
            on_arcs = np.minimum(np.repeat(known, np.diff(arcs.indptr)), known[arcs.indices])
        shakes_hands = not isinstance(factor, float)
        return self._recording.apply("trade", [v], [on_arcs, *rule], (rule, shakes_hands))

    def _require_edges(self, name: str) -> None:
        if self._context.graph.is_directed:
            raise ValueError(
                f"{self._trace.name} needs links both ways, for ops.{name}, and this network is"
                " directed; use auto, push-sonata or push-pull"
            )

    def _push_totals(self, share: Symbol, name: str, is_number: bool) -> Symbol:
        recording = self._recording
        known = {state.name: state for state in recording.states}
        total, received = (
            known[one] if one in known else recording.state(one, None)
            for one in (f"{name} pushed", f"{name} received")
        )
        total += share
        links = EdgeWeights(sp.csr_array(self._context.graph.arcs.T))
        message = Message(links, is_number=is_number, sends_totals=True)
        arrived = recording.apply("push", [total], (), message)
        result = Symbol(recording, {recording.value_of(share + arrived - received): 1.0})
        received[:] = arrived
        return result

    def _decoded(self, v: Symbol, message: Message = _PLAIN, **gate: int) -> Symbol:
        """Return v as all neighbours decode it, if they do so alike."""
        if not (self._recording.is_in_round and broadcasts(self._context.conditions)):
            return v
        return self._recording.apply("encode", [v], [message.memory], message, **gate)

    def _exchange(
        self, kind: str, v: Symbol, message: Message, *chance: float, **gate: int
    ) -> Symbol:
        numbers = [] if message.links is None else [message.links.matrix.data]
        return self._recording.apply(kind, [v], [*numbers, *chance], message, **gate)
