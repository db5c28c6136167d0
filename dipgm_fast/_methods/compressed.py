"""Methods that were made for compressed messages."""

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .steps import DAMPINGS, INEXACT_SHARE, worst


@method(
    penalties="equal",
    tolerates=("compression", "batch_size"),
    tunes={"alpha": DAMPINGS, "gamma": (0.1, 0.25, 0.5, 1.0, 1.5)},
)
def prox_lead(ops: Ops, alpha: float = 0.5, gamma: float = 1.0) -> None:
    """Prox-LEAD (Li, Liu, Tang, Yan and Yuan). The dual is −d."""
    tau = ops.tau(1 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True)
    gamma = checks.real("gamma", gamma, positive=True)
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        z = x - tau * (ops.gradient(x, saga=True) - dual)
        disagreement = gamma / 2 * ops.laplacian(z, memory=alpha)
        x[:] = ops.prox(z - disagreement, tau)
        dual -= 1 / tau * disagreement


@method(
    exact=False,
    tolerates=("compression", "batch_size"),
    tunes={"gamma": (0.03, 0.1, 0.25, 0.5, 1.0)},
)
def choco(ops: Ops, gamma: float = 0.5) -> None:
    """CHOCO-SGD (Koloskova, Stich and Jaggi), with a prox. Its distance from the optimum shrinks
    with tau.
    """
    tau = ops.tau(
        INEXACT_SHARE / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True, may_vary=True
    )
    gamma = checks.real("gamma", gamma, positive=True)
    x = ops.x
    for _ in ops.rounds():
        half = ops.prox(x - tau * ops.gradient(x), tau)
        x[:] = half - gamma * ops.laplacian(half, memory=1.0)
