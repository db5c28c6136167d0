"""The one policy for the route of "auto": which to take first, and which next.

    newton        where the root can hold the penalty, and for small or curved ones
    interior      for larger piecewise linear penalties and constraints, and for losses with a kink
    dual          for losses with a kink on many features, under a ridge
    columns       the interior route on a working set, where l1 weights or bounds hold features at 0
    accelerated   where none of those suits, and under a smooth penalty

A route that stalls hands over to the next that suits. Under faults TriPD goes first, as with steps
from each agent's own data it needs no sum and waits for nobody. If it is still running after as
many rounds as a few hundred sums along a tree would take, one of the first four takes over, with
every message repeated until it is through.
"""

import functools
from collections.abc import Iterator

import numpy as np
from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from ..._base.checks import Array
from ..._communication.agreement import penalties_are_equal
from ..._dual.run import DualRun
from ..._dual.terms import ElasticNet, shared_net
from ..._engine.context import SolveContext
from ..._engine.inner import AUTOMATIC
from ..._engine.relayed import RelayedRun
from ..._engine.run import Run
from ..._forms.assignment import Assignment
from ..._forms.linear import RowsForm
from ..._interior import columns
from ..._interior.held import has_max_norm
from ..._interior.matrices import DenseMatrix
from ..._interior.plan import Plan, has_wide_rows, plan_for, takes_terms
from ..._interior.pricing import Pricing, can_hold_most, pricing_for
from ..._interior.run import InteriorRun
from ..._machine import nanoseconds
from ..._newton.costs import MOST_VARIABLES
from ..._newton.run import NewtonRun
from ..._newton.shape import MOST_COUPLED_FEATURES, Kind, Shape, shape_of
from ..._results.result import ALONG_TREE
from . import accelerated, imperfect

# The interior-point method is the quicker from so many features on. It has no warm start, so
# against a start that is given it takes the second number.
_LEAST_INTERIOR_FEATURES = 50
_LEAST_IF_WARM = 200
# Where the subproblem needs a matrix from each agent in each step, Newton's route ends sooner.
_MOST_ENVELOPE_ENTRIES = 50_000_000

# A whole Newton solve takes about so many sums, so waiting as long at most doubles the time.
_SUMS_BEFORE_NEWTON = 400
# TriPD finishes most easy problems within so many rounds.
_LEAST_ROUNDS = 2000
# The rounds that a sum takes are estimated from so many.
_SAMPLED_SUMS = 8
# No message can be checked under these, or no sum be exact.
BEYOND_NEWTON = {"noise", "batch_size"}

Known = Shape | Plan | ElasticNet | Pricing
"""What the agents have agreed on, when they found that a route suits."""


def _along_tree(context: SolveContext, route: str, known: Known | None = None) -> Run:
    """Under faults, even agreeing on the shape takes rounds, so it is done anew within them."""
    if context.disturbances:
        return RelayedRun(context, functools.partial(_unrelayed, route=route, known=None))
    return _unrelayed(context, route, known)


def _unrelayed(context: SolveContext, route: str, known: Known | None) -> Run:
    if route == "newton":
        return NewtonRun(context, known if isinstance(known, Shape) else shape_of(context))
    if route == "dual":
        net = known if isinstance(known, ElasticNet) else shared_net(context)
        assert net is not None
        return DualRun(context, net, _DualPatience(context, net))
    if route == "columns":
        pricing = known if isinstance(known, Pricing) else pricing_for(context)
        assert pricing is not None
        return columns.ColumnRun(context, pricing)
    plan = known if isinstance(known, Plan) else plan_for(context)
    assert plan is not None
    return InteriorRun(context, plan)


def _hand_over_round(context: SolveContext) -> int:
    rounds = context.communicator.rounds_for_sums(_SAMPLED_SUMS)
    if rounds is None:
        return 0
    return max(_SUMS_BEFORE_NEWTON * rounds // _SAMPLED_SUMS, _LEAST_ROUNDS)


def _why_not_along_tree(context: SolveContext) -> str:
    if context.smooth.model.term is not None:
        return "takes no smooth_penalty, as its model must be convex"
    if callable(context.conditions.mixing):
        return "needs a tree of edges that are known ahead, which a function for mixing lacks"
    return ""


def _require_tree(name: str, context: SolveContext) -> None:
    if reason := _why_not_along_tree(context):
        raise ValueError(f"{name} {reason}; use auto")


def newton(context: SolveContext) -> Run:
    _require_tree("newton", context)
    shape = shape_of(context)
    if shape.least_width > MOST_VARIABLES:
        raise ValueError(
            f"newton would need a Hessian of {shape.least_width:,} features, and holds at most"
            f" {MOST_VARIABLES:,}; use auto or accelerated"
        )
    return _along_tree(context, "newton", shape)


def interior(context: SolveContext) -> Run:
    _require_tree("interior", context)
    if context.communicator.maximum(float(not takes_terms(context))):
        raise ValueError(
            "interior takes only piecewise linear penalties, linear constraints and ridges, under"
            " a loss other than Multinomial and NegativeLog; use auto"
        )
    if (plan := plan_for(context)) is None:
        raise ValueError(
            f"interior would need a matrix of {context.smooth.n:,} features that is too full to"
            " factorise; use auto or accelerated"
        )
    return _along_tree(context, "interior", plan)


def _suits_newton(context: SolveContext, shape: Shape) -> bool:
    if shape.kind is not Kind.MULTIPLIERS:
        return True
    width = shape.least_width or FIRST_SIZE
    n_holders = 1 if shape.is_shared else context.network.n_agents
    return width <= MOST_COUPLED_FEATURES and n_holders * width * width <= _MOST_ENVELOPE_ENTRIES


def _defeats_momentum(penalties: Assignment) -> bool:
    """Whether there are constraints, or rows or a max norm, on which first-order methods crawl."""
    parts = (part for form in penalties.forms for part, _ in form.parts())
    has_rows = any(isinstance(part, RowsForm) for part in parts)
    return has_rows or penalties.constrains or has_max_norm(penalties)


def _interior_plan(context: SolveContext) -> Plan | None:
    """Return the plan, unless the method cannot take the problem or momentum is known to win."""
    flags = np.array([not takes_terms(context), _defeats_momentum(context.penalties)], float)
    is_unfit, is_hard = context.communicator.maximum(flags).tolist()
    if is_unfit or (plan := plan_for(context)) is None:
        return None
    is_wide = context.smooth.n > MOST_COUPLED_FEATURES
    return None if is_wide and isinstance(plan.matrix, DenseMatrix) and not is_hard else plan


def _is_wide_and_near(context: SolveContext) -> bool:
    """Whether there are more features than rows, and hops cost nothing.

    The dual route crawls where rows are dependent. Both it and column generation take far more hops
    than one interior solve.
    """
    if context.latency or context.disturbances:
        return False
    return context.communicator.sum(float(context.smooth.n_rows)) < context.smooth.n


class _DualPatience:
    """Tells when the dual route has cost as much as one that can take over is expected to."""

    def __init__(self, context: SolveContext, net: ElasticNet) -> None:
        self._context = context
        self._has_lasso = can_hold_most(net.l1 == 0)
        own = np.array([context.smooth.parts.cost, context.smooth.n_rows])
        gradient_cost, self._n_rows = context.communicator.sum(own).tolist()
        self._round_cost = gradient_cost + nanoseconds.ROUND_IN_PYTHON

    def __call__(self, n_rounds: int, x: Array) -> bool:
        context = self._context
        if self._has_lasso:
            of_columns = columns.expected_cost(int(np.count_nonzero(x)), self._n_rows)
            if n_rounds * self._round_cost > of_columns:
                return True
        # On n dense features, an interior solve costs about as much as n rounds.
        is_due = n_rounds == min(context.smooth.n, MOST_VARIABLES)
        return is_due and _is_wide_and_near(context) and _interior_plan(context) is not None


def _is_banded(context: SolveContext) -> bool:
    """Whether the interior route takes the terms, and each row sees only nearby features."""
    is_unfit = not takes_terms(context) or has_wide_rows(context.smooth)
    return not context.communicator.maximum(float(is_unfit))


def _order_of_routes(context: SolveContext, shape: Shape) -> tuple[str, ...]:
    if shape.kind is not Kind.MULTIPLIERS:
        return ("newton",)
    if shape.least_width > MOST_COUPLED_FEATURES:
        if _is_wide_and_near(context):
            return "dual", "columns", "interior"
        return "interior", "dual", "columns"
    least = _LEAST_INTERIOR_FEATURES if context.start.x is None else _LEAST_IF_WARM
    # With a shared penalty, Newton's root solves its subproblems without a hop.
    saves_hops = shape.is_shared and (context.latency or context.disturbances)
    if context.smooth.loss.kink is not None or (shape.least_width >= least and not saves_hops):
        return "interior", "newton"
    is_fused = shape.prox_block is not None and not shape.prox_block.form.keeps_signs
    if is_fused and _is_banded(context):
        return "interior", "newton"
    return "newton", "interior"


def _tree_routes(context: SolveContext, after: str = "") -> Iterator[tuple[str, Known]]:
    """Yield the routes along a tree that suit the problem, in the order of trying them."""
    if context.inner != AUTOMATIC or context.disturbances & BEYOND_NEWTON:
        return
    if _why_not_along_tree(context):
        return
    shape = shape_of(context)
    order = _order_of_routes(context, shape)
    for route in order[order.index(after) + 1 if after in order else 0 :]:
        if route == "newton" and _suits_newton(context, shape):
            yield route, shape
        elif route == "interior" and (plan := _interior_plan(context)) is not None:
            yield route, plan
        elif route == "dual" and (net := shared_net(context)) is not None:
            yield route, net
        elif route == "columns" and (pricing := pricing_for(context)) is not None:
            yield route, pricing


def build(context: SolveContext, route: str) -> Run:
    """A choice of `inner` asks for the inner loop, which only the accelerated route has."""
    if route in ALONG_TREE:
        return _along_tree(context, route)
    is_imperfect = context.disturbances or context.graph.is_directed
    if route and not is_imperfect:
        return accelerated.build(context)
    first = next(_tree_routes(context), None)
    if first and not route and (context.graph.is_directed or not is_imperfect):
        return _along_tree(context, *first)
    if not is_imperfect:
        return accelerated.build(context)
    run = imperfect.first_order(context)
    run.hand_over_round = _hand_over_round(context) if first else 0
    return run


def successor(context: SolveContext, route: str) -> str:
    """Return the route that takes over from this one, if any."""
    if (following := next(_tree_routes(context, route), None)) is not None:
        return following[0]
    # No first-order method here takes unequal penalties over directed links.
    if context.graph.is_directed and not penalties_are_equal(context.problem, context.communicator):
        return ""
    return "accelerated"
