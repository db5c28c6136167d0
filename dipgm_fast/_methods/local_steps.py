"""Methods that take several gradient steps between two exchanges. They take no penalty."""

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .steps import whole_number, worst


def _descend(ops: Ops, dual: Symbol, tau: float, count: int) -> Symbol:
    """Return where so many corrected gradient steps lead from x."""
    point: Symbol = ops.x
    for _ in range(count):
        point = ops.computed(point - tau * (ops.gradient(point) - dual))
    return point


@method(penalties="none")
def led(ops: Ops, local_steps: int = 4) -> None:
    """Local exact diffusion (Alghunaim). Its y is −kτ times the dual, for k local steps."""
    count = whole_number("local_steps", local_steps)
    tau = ops.tau(1 / (count * worst(ops)), 2 / worst(ops), "tau < 2/L_F", common=True)
    x = ops.x
    dual = ops.dual(unit=count * tau)
    for _ in ops.rounds():
        point = _descend(ops, dual, tau, count)
        change = ops.laplacian(point) / 2
        dual -= change / (count * tau)
        x[:] = point - change


@method(penalties="none")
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
