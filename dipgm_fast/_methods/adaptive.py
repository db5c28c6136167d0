"""Methods that measure the curvature as they go: by a line search, a Hessian or a local problem."""

from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .steps import COUNTS, whole_number, worst

# DATOS only ever shortens its step, so it starts at so many times the step that is always safe.
_FIRST_STEP = 10
# A quadratic's Newton step cannot overshoot, so ESOM's ε is then only L over this.
_QUADRATIC_REACH = 100


@method(tunes={"delta": (0.5, 0.7, 0.9, 1.0)})
def datos(ops: Ops, delta: float = 0.9) -> None:
    """DATOS (Chen, Kuruzov and Scutari). tau is only where its search begins. The dual is −d."""
    first = ops.tau(_FIRST_STEP / worst(ops), common=True)
    x = ops.x
    dual = ops.dual(unit=1 / worst(ops))
    subgradient = ops.state("subgradient", unit=1 / worst(ops))
    tau = ops.state("step", start=first)
    for _ in ops.rounds():
        gradient = ops.gradient(x)
        residual = ops.computed(gradient + subgradient - dual)
        gap = ops.laplacian(x) / 3
        correction = ops.laplacian(residual) / 3
        mixed = ops.computed(x - gap)
        descent = ops.computed(correction - residual)
        tau[:] = ops.backtrack(tau, x, gradient, mixed, descent, delta)
        dual += correction - gap / tau
        point = ops.computed(mixed + tau * (descent + subgradient))
        new = ops.prox(point, tau)
        subgradient[:] = (point - new) / tau
        x[:] = new


@method(penalties="equal", tunes={"mixes": COUNTS})
def network_dane(ops: Ops, mixes: int = 2) -> None:
    """Network-DANE (Li, Cen, Chen and Chi), with tau = 1/ρ. The tracker is ∇F(y) less the dual."""
    mixes = whole_number("mixes", mixes)
    # An odd power of W keeps its least eigenvalue w negative. Even equal quadratics then need
    # τ·L < (1 − w²)/(w² − w − 1), if that is positive. Half of 1 − w² is below that.
    least = min(1 - ops.largest_eigenvalue, 0.0) ** mixes
    share = 1.0 if least >= -0.5 else (1 - least**2) / 2
    tau = ops.tau(share / worst(ops), common=True)
    x = ops.x
    dual = ops.dual(unit=1 / worst(ops))
    gradient = ops.state("gradient")
    gradient[:] = ops.gradient(x)

    def disagreement(v: Symbol) -> Symbol:
        """Return v − Wᵏv."""
        total = ops.laplacian(v)
        for _ in range(mixes - 1):
            total = ops.computed(total + ops.laplacian(v - total))
        return total

    for _ in ops.rounds():
        y = ops.computed(x - disagreement(x))
        dual += disagreement(ops.computed(gradient - dual))
        gradient[:] = ops.gradient(y)
        x[:] = ops.local_minimum(y + tau * dual, tau)


@method(penalties="none", tunes={"terms": (0, 1, 2, 4)})
def esom(ops: Ops, terms: int = 1) -> None:
    """ESOM-k (Mokhtari, Shi, Ling and Ribeiro), with k = terms and tau = 1/ε. The dual is −p."""
    terms = whole_number("terms", terms, least=0)
    # Where the curvature can vanish, only ε ≥ L/2 keeps Newton's step from overshooting.
    reach = _QUADRATIC_REACH if ops.is_quadratic else 2
    tau = ops.tau(reach / worst(ops), common=True)
    beta = ops.beta(worst(ops) / 4)
    given_away = 2 * beta * (1 - ops.own_weights)
    x = ops.x
    dual = ops.dual(unit=1 / worst(ops))
    pull = ops.state("pull")
    pull[:] = 0.0 * x if ops.starts_at_zero else beta * ops.laplacian(x)
    for _ in ops.rounds():
        gradient = ops.gradient(x)
        descent = ops.computed(dual - gradient - pull)
        step = ops.hessian_solve(x, gradient, descent, 1 / tau + given_away)
        for _ in range(terms):
            coupled = given_away * step - beta * ops.laplacian(step)
            step = ops.hessian_solve(x, gradient, descent + coupled, 1 / tau + given_away)
        x += step
        pull[:] = beta * ops.laplacian(x)
        dual -= pull
