"""The one policy for the route of "auto": which to take first, and which next.

Newton's method goes first wherever the problem's shape suits it, and the accelerated method takes
over if it stalls. Under faults TriPD goes first, as with steps from each agent's own data it needs
no sum and waits for nobody. If it is still running after as many rounds as a few hundred sums along
a tree would take, Newton's method takes over, with every message repeated until it is through.
"""

from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from ..._communication.agreement import penalties_are_equal
from ..._engine.context import SolveContext
from ..._engine.inner import AUTOMATIC
from ..._engine.relayed import RelayedRun
from ..._engine.run import Run
from ..._newton.costs import MOST_VARIABLES
from ..._newton.run import NewtonRun
from ..._newton.shape import Kind, Shape, shape_of
from . import accelerated, imperfect

# Where the subproblem needs many factorisations, or a matrix from each agent for each, Newton's
# route ends sooner.
_MOST_COUPLED_FEATURES = 600
_MOST_ENVELOPE_ENTRIES = 50_000_000

# A whole Newton solve takes about so many sums, so waiting as long at most doubles the time.
_SUMS_BEFORE_NEWTON = 400
# TriPD finishes most easy problems within so many rounds.
_LEAST_ROUNDS = 2000
# The rounds that a sum takes are estimated from so many.
_SAMPLED_SUMS = 8
# No message can be checked under these, or no sum be exact.
BEYOND_NEWTON = {"noise", "batch_size"}


def _newton_run(context: SolveContext, shape: Shape | None = None) -> Run:
    """Under faults, even agreeing on the shape takes rounds, so it is done anew within them."""
    if context.disturbances:
        return RelayedRun(context, lambda own: NewtonRun(own, shape_of(own)))
    return NewtonRun(context, shape or shape_of(context))


def _hand_over_round(context: SolveContext) -> int:
    rounds = context.communicator.rounds_for_sums(_SAMPLED_SUMS)
    if rounds is None:
        return 0
    return max(_SUMS_BEFORE_NEWTON * rounds // _SAMPLED_SUMS, _LEAST_ROUNDS)


def newton(context: SolveContext) -> Run:
    shape = shape_of(context)
    if shape.least_width > MOST_VARIABLES:
        raise ValueError(
            f"newton would need a Hessian of {shape.least_width:,} features, and holds at most"
            f" {MOST_VARIABLES:,}; use auto or accelerated"
        )
    return _newton_run(context, shape)


def _suits_newton(context: SolveContext, shape: Shape) -> bool:
    if shape.kind is not Kind.MULTIPLIERS:
        return True
    width = shape.least_width or FIRST_SIZE
    n_holders = 1 if shape.is_shared else context.network.n_agents
    return width <= _MOST_COUPLED_FEATURES and n_holders * width * width <= _MOST_ENVELOPE_ENTRIES


def build(context: SolveContext, route: str) -> Run:
    """A choice of `inner` asks for the inner loop, which only the accelerated route has."""
    if route == "newton":
        return _newton_run(context)
    is_imperfect = context.disturbances or context.graph.is_directed
    if route and not is_imperfect:
        return accelerated.build(context)
    shape = None
    if context.inner == AUTOMATIC and not context.disturbances & BEYOND_NEWTON:
        shape = shape_of(context)
    suits = shape is not None and _suits_newton(context, shape)
    if suits and not route and (context.graph.is_directed or not is_imperfect):
        return _newton_run(context, shape)
    if not is_imperfect:
        return accelerated.build(context)
    run = imperfect.first_order(context)
    run.hand_over_round = _hand_over_round(context) if suits else 0
    return run


def successor(context: SolveContext, route: str) -> str:
    """Return the route that takes over from this one, if any."""
    if route != "newton":
        return "newton"
    # No first-order method here takes unequal penalties over directed links.
    if context.graph.is_directed and not penalties_are_equal(context.problem, context.communicator):
        return ""
    return "accelerated"
