"""Methods that take several gradient steps between two exchanges. They take no penalty."""

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .steps import COUNTS, whole_number, worst

_LED = ("lazy", "published")
# The bound on λ_max has a margin, which must not set off a warning at the edge of the range.
_LED_BOUND = 4.001


def _descend(ops: Ops, dual: Symbol, tau: float, count: int) -> Symbol:
    """Return where so many corrected gradient steps lead from x."""
    point: Symbol = ops.x
    for _ in range(count):
        point = ops.computed(point - tau * (ops.gradient(point) - dual))
    return point


@method(penalties="none", tolerates=("batch_size",), tunes={"local_steps": COUNTS, "variant": _LED})
def led(ops: Ops, local_steps: int = 4, variant: str = "lazy") -> None:
    """Local exact diffusion (Alghunaim). Its y is −τ/β times the dual.

    The published rule mixes with W, which its theory takes to be positive definite. The lazy
    variant mixes with (I + W)/2, which always is.
    """
    count = whole_number("local_steps", local_steps)
    share = 0.5 if checks.choice("variant", variant, _LED) == "lazy" else 1.0
    tau = ops.tau(1 / (count * worst(ops)), 2 / worst(ops), "tau < 2/L_F", common=True)
    beta = ops.beta(1 / count)
    # Where the loss is flat, an eigenvalue e of the mixing's Laplacian needs (2 + kβ)·e < 4.
    if (2 + count * beta) * share * ops.largest_eigenvalue > _LED_BOUND:
        ops.warn("W has eigenvalues too far below 0 for this beta; try variant='lazy'")
    x = ops.x
    dual = ops.dual(unit=count * tau)
    for _ in ops.rounds():
        point = _descend(ops, dual, tau, count)
        change = share * ops.laplacian(point)
        dual -= beta / tau * change
        x[:] = point - change


@method(
    penalties="none",
    tolerates=("batch_size",),
    tunes={"local_steps": COUNTS, "gamma": (0.5, 1.0, 2.0)},
)
def k_gt(ops: Ops, local_steps: int = 4, gamma: float = 1.0) -> None:
    """K-GT (Liu, Lin, Koloskova and Stich), whose global step is gamma. The dual is −c."""
    count = whole_number("local_steps", local_steps)
    gamma = checks.real("gamma", gamma, positive=True)
    # On equal quadratics, an eigenvalue w < 0 of W is stable while γkτ·L < (1 − w²)/|w|.
    least = min(1 - ops.largest_eigenvalue, 0.0)
    share = min(1.0, 1 - least**2) / (2 * max(gamma, 1.0))
    tau = ops.tau(share / (count * worst(ops)), 2 / worst(ops), "tau < 2/L_F", common=True)
    x = ops.x
    dual = ops.dual(unit=count * tau)
    for _ in ops.rounds():
        move = ops.computed(x - _descend(ops, dual, tau, count))
        moved = ops.computed(x - gamma * move)
        dual += ops.laplacian(move) / (count * tau)
        x[:] = ops.mix(moved)
