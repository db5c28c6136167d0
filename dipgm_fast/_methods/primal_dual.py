"""D-iPGM and the two methods that its paper measures it against. All take a different penalty at
each agent.
"""

from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Factor
from .steps import INSIDE_TIGHT_BOUND, reciprocal, worst

# Up to β·τ = 1/2 and its rounding, every graph is safe, so its spectrum need not be found.
_ALWAYS_SAFE = 0.5 * (1 + 1e-12)
# The bound on λ_max has a margin, which must not set off a warning at the edge of the range.
_PAST_ONE = 1 + 1e-5


def _network_independent_steps(ops: Ops) -> tuple[Factor, float]:
    tau = ops.tau(1 / ops.levelled, 2 * reciprocal(ops.lipschitz), "tau_i < 2/L_i")
    longest = ops.largest(tau)
    beta = ops.beta(0.5 / longest)
    if beta * longest > _ALWAYS_SAFE and beta * longest * ops.largest_eigenvalue >= _PAST_ONE:
        ops.warn("beta is outside the proven range beta·max tau_i·λ_max(I − W) < 1")
    return tau, beta


@method
def dipgm(ops: Ops) -> None:
    """Algorithm 1 of Guo, Shi, Cao and Wang."""
    tau, beta = _network_independent_steps(ops)
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        trial = ops.prox(x - tau * (ops.gradient(x, saga=True) - dual), tau)
        change = beta * ops.laplacian(trial)
        dual -= change
        x[:] = trial - tau * change


@method
def nids(ops: Ops) -> None:
    """NIDS (Li, Shi and Yan), in primal-dual form."""
    tau, beta = _network_independent_steps(ops)
    x = ops.x
    dual = ops.dual(unit=tau)
    descent = ops.state("descent")
    descent[:] = x - tau * ops.gradient(x)
    for _ in ops.rounds():
        x[:] = ops.prox(descent + tau * dual, tau)
        new_descent = x - tau * ops.gradient(x)
        change = beta * ops.laplacian(x + new_descent - descent)
        descent[:] = new_descent
        dual -= change


@method
def pg_extra(ops: Ops) -> None:
    """PG-EXTRA (Shi, Ling, Wu and Yin), in primal-dual form."""
    limit = (2 - ops.largest_eigenvalue) / worst(ops)
    tau = ops.tau(
        min(INSIDE_TIGHT_BOUND * limit, 1 / worst(ops)), limit, "tau < (1 + λ_min(W))/L_F"
    )
    longest = ops.largest(tau)
    beta = ops.beta(0.5 / longest)
    if (
        beta * longest > _ALWAYS_SAFE
        and longest * (beta * ops.largest_eigenvalue + worst(ops) / 2) >= 1
    ):
        ops.warn("beta is outside the proven range tau·(beta·λ_max(I − W) + L_F/2) < 1")
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        new = ops.prox(x - tau * (ops.gradient(x) - dual), tau)
        dual -= beta * ops.laplacian(2.0 * new - x)
        x[:] = new
