"""Gradient tracking on directed graphs. C is column-stochastic and R row-stochastic."""

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .steps import worst


def _step(ops: Ops) -> float:
    """No usable bound is known. It must shrink with the graph's gap."""
    gap = ops.network.spectral_gap if ops.network.n_agents > 1 else 1.0
    return ops.tau(min(gap, 0.5) / 2 / worst(ops), common=True)


@method(penalties="equal", tolerates=("edge_failure", "graphs"))
def push_sonata(ops: Ops, alpha: float = 1.0) -> None:
    """SONATA with push-sum (Sun, Daneshmand and Scutari). The tracker φy is the last gradient less
    the dual.
    """
    tau, alpha = _step(ops), checks.share("alpha", alpha)
    x, dual, gradient, mass = (
        ops.x,
        ops.dual(unit=tau),
        ops.state("gradient"),
        ops.state("mass", start=1.0),
    )
    gradient[:] = ops.gradient(x)
    for _ in ops.rounds():
        trial = ops.prox(x - tau * ops.ratio(gradient - dual, mass), tau)
        pushed = ops.push(ops.product(mass, x + alpha * (trial - x)), "x")
        mass[:] = ops.push(mass, "mass", is_number=True)
        x[:] = ops.ratio(pushed, mass)
        gradient[:] = ops.gradient(x)
        dual[:] = gradient - ops.push(gradient - dual, "tracker")


@method(penalties="none")
def push_pull(ops: Ops) -> None:
    """Push-Pull (Pu, Shi, Xu and Nedić). The tracker y is the last gradient less the dual."""
    tau = _step(ops)
    x, dual, gradient = ops.x, ops.dual(unit=tau), ops.state("gradient")
    gradient[:] = ops.gradient(x)
    for _ in ops.rounds():
        tracker = ops.computed(gradient - dual)
        x[:] = ops.pull(x - tau * tracker)
        dual[:] = gradient - ops.push(tracker, "tracker")
        gradient[:] = ops.gradient(x)
