"""method="auto" and method="newton": which route to take, from the problem's shape alone."""

from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from ..._engine.context import SolveContext
from ..._engine.inner import AUTOMATIC
from ..._engine.run import Run
from ..._newton.costs import MOST_VARIABLES
from ..._newton.shape import Kind, Shape, shape_of
from . import accelerated, imperfect

# Where the subproblem needs many factorisations, or a matrix from each agent for each, Newton's
# route ends sooner.
_MOST_COUPLED_FEATURES = 600
_MOST_ENVELOPE_ENTRIES = 50_000_000


def newton(context: SolveContext) -> Run:
    shape = shape_of(context)
    if shape.least_width > MOST_VARIABLES:
        raise ValueError(
            f"newton would need a Hessian of {shape.least_width:,} features, and holds at most"
            f" {MOST_VARIABLES:,}; use auto or accelerated"
        )
    return imperfect.newton(context, shape)


def _suits_newton(context: SolveContext, shape: Shape) -> bool:
    if shape.kind is not Kind.MULTIPLIERS:
        return True
    width = shape.least_width or FIRST_SIZE
    n_holders = 1 if shape.is_shared else context.network.n_agents
    return width <= _MOST_COUPLED_FEATURES and n_holders * width * width <= _MOST_ENVELOPE_ENTRIES


def build(context: SolveContext, route: str) -> Run:
    """A choice of `inner` asks for the inner loop, which only the accelerated route has."""
    if route == "newton":
        return imperfect.newton(context)
    is_imperfect = context.disturbances or context.graph.is_directed
    if route and not is_imperfect:
        return accelerated.build(context)
    shape = None
    if context.inner == AUTOMATIC and not context.disturbances & imperfect.BEYOND_NEWTON:
        shape = shape_of(context)
    suits = shape is not None and _suits_newton(context, shape)
    if suits and not route and (context.graph.is_directed or not is_imperfect):
        return imperfect.newton(context, shape)
    return imperfect.first_order(context, suits) if is_imperfect else accelerated.build(context)
