"""The route of "auto" on a network with faults or directed links.

TriPD with steps from each agent's own data needs no sum and waits for nobody, so it goes first. If
it is still running after as many rounds as a few hundred sums along a tree would take, Newton's
method takes over, with every message repeated until it is through.
"""

import numpy as np

from ..._communication.agreement import penalties_are_equal
from ..._engine.context import SolveContext
from ..._engine.relayed import RelayedRun
from ..._engine.run import Run
from ..._newton.run import NewtonRun
from ..._newton.shape import Shape, shape_of
from ..._tracing.building import build_run
from ..._tracing.ops import Ops
from .. import directed, edges

# A whole Newton solve takes about so many sums, so waiting as long at most doubles the time.
_SUMS_BEFORE_NEWTON = 400
# TriPD finishes most easy problems within so many rounds.
_LEAST_ROUNDS = 2000
# The rounds that a sum takes are estimated from so many.
_SAMPLED_SUMS = 8
# No message can be checked under these, or no sum be exact.
BEYOND_NEWTON = {"noise", "batch_size"}


def newton(context: SolveContext, shape: Shape | None = None) -> Run:
    """Under faults, even agreeing on the shape takes rounds, so it is done anew within them."""
    if context.disturbances:
        return RelayedRun(context, lambda own: NewtonRun(own, shape_of(own)))
    return NewtonRun(context, shape or shape_of(context))


def _hand_over_round(context: SolveContext) -> int:
    rounds = context.communicator.rounds_for_sums(_SAMPLED_SUMS)
    if rounds is None:
        return 0
    return max(_SUMS_BEFORE_NEWTON * rounds // _SAMPLED_SUMS, _LEAST_ROUNDS)


def _tripd_with_own_steps(ops: Ops) -> None:
    """With κ_i = L_i/(2 d_i) the bound on the step is 1/L_i, and this takes two thirds of it."""
    own = np.where(ops.lipschitz > 0, ops.lipschitz, 1.0)
    edges.tripd_rounds(ops, 1 / (1.5 * own), own / (2 * np.maximum(ops.degrees, 1)))


def _push_sonata(ops: Ops) -> None:
    """This route sends more before its trace than the named method, so it keeps its own round."""
    directed.push_sonata(ops)


def first_order(context: SolveContext, may_hand_over: bool) -> Run:
    route = "push-sonata" if context.graph.is_directed else "tripd"
    if context.graph.is_directed and not penalties_are_equal(context.problem, context.communicator):
        raise ValueError(
            "on a directed network, unequal penalties need Newton's method, which cannot take this"
            " problem"
        )
    function = _push_sonata if context.graph.is_directed else _tripd_with_own_steps
    run = build_run("auto", function, context.with_dual(), is_own=False)
    run.route = route
    run.hand_over_round = _hand_over_round(context) if may_hand_over else 0
    return run
