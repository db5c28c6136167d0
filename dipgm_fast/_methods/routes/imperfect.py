"""The first-order routes for a network with faults or directed links."""

import numpy as np

from ..._communication.agreement import penalties_are_equal
from ..._engine.context import SolveContext
from ..._engine.run import Run
from ..._tracing.building import build_run
from ..._tracing.ops import Ops
from .. import directed, edges, unified


def _tripd_with_own_steps(ops: Ops) -> None:
    """With κ_i = L_i/(2 d_i) the bound on the step is 1/L_i, and this takes two thirds of it."""
    own = np.where(ops.lipschitz > 0, ops.lipschitz, 1.0)
    edges.tripd_rounds(ops, 1 / (1.5 * own), own / (2 * np.maximum(ops.degrees, 1)))


def _push_sonata(ops: Ops) -> None:
    """This route sends more before its trace than the named method, so it keeps its own round."""
    directed.push_sonata(ops)


def _sonata(ops: Ops) -> None:
    unified.sonata(ops)


def first_order(context: SolveContext) -> Run:
    route = "tripd"
    function = _tripd_with_own_steps
    if callable(context.conditions.mixing):
        route = "sonata"
        function = _sonata
    elif context.graph.is_directed:
        route = "push-sonata"
        function = _push_sonata
    if route != "tripd" and not penalties_are_equal(context.problem, context.communicator):
        where = "under a function for mixing" if route == "sonata" else "on a directed network"
        raise ValueError(
            f"{where}, unequal penalties need Newton's method, which cannot take this problem"
        )
    run = build_run("auto", function, context.with_dual(), is_own=False)
    run.route = route
    return run
