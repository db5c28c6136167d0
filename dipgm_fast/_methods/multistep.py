"""Methods that gossip several times a round, with momentum. All need the same penalty at every
agent.
"""

import math
from collections.abc import Callable

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .steps import worst


def _fast_mix(
    ops: Ops, mixes: float | None, per_root: float, chance: float = 1.0
) -> Callable[[Symbol], Symbol]:
    """FastMix(v) − v. By default it takes `per_root` exchanges for each 1/√gap."""
    gap = ops.network.spectral_gap if ops.network.n_agents > 1 else 1.0
    if mixes is not None and not (checks.real("mixes", mixes) >= 1 and mixes % 1 == 0):
        raise ValueError(f"mixes must be a whole number from 1, not {mixes}")
    count, root = (
        math.ceil(per_root / math.sqrt(gap)) if mixes is None else int(mixes),
        math.sqrt(gap * (2 - gap)),
    )
    momentum = (1 - root) / (1 + root)

    def move(v: Symbol) -> Symbol:
        v = ops.computed(v)
        now = before = 0.0 * v
        for _ in range(count):
            step = (1 + momentum) * (
                now - ops.laplacian(v + now, chance=chance)
            ) - momentum * before
            before, now = now, ops.computed(step)
        return now

    return move


@method(penalties="equal", tolerates=("batch_size",))
def pmgt_saga(ops: Ops, mixes: int | None = None) -> None:
    """PMGT-SAGA (Ye, Xiong and Zhang). The tracker is the last estimate less the dual."""
    tau, move = (
        ops.tau(0.5 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True),
        _fast_mix(ops, mixes, 1.5),
    )
    x, dual = ops.x, ops.dual(unit=tau)
    for _ in ops.rounds():
        estimate = ops.gradient(x, saga=True)
        dual -= move(estimate - dual)
        trial = ops.prox(x - tau * (estimate - dual), tau)
        x[:] = trial + move(trial)


@method(penalties="equal")
def dapg(ops: Ops, mixes: int | None = None, convexity: float | None = None) -> None:
    """DAPG (Ye, Zhou, Luo and Zhang). Its momentum takes the strong convexity μ: l2 or, without
    one, L_F/1000.
    """
    tau, move = (
        ops.tau(0.5 / worst(ops), 1 / worst(ops), "tau < 1/L_F", common=True),
        _fast_mix(ops, mixes, 3.0),
    )
    convexity = (
        (ops.l2 or 1e-3 * worst(ops))
        if convexity is None
        else checks.real("convexity", convexity, positive=True)
    )
    root = math.sqrt(min(convexity * tau, 1.0))
    x, dual, ahead = ops.x, ops.dual(unit=tau), ops.state("ahead")
    ahead[:] = x
    for _ in ops.rounds():
        gradient = ops.gradient(ahead)
        dual -= move(gradient - dual)
        trial = ops.prox(ahead - tau * (gradient - dual), tau)
        new = ops.computed(trial + move(trial))
        beyond = new + (1 - root) / (1 + root) * (new - x)
        ahead[:] = beyond + move(beyond)
        x[:] = new


@method(penalties="equal")
def mg_skip(ops: Ops, chance: float = 0.2, mixes: int | None = None) -> None:
    """MG-Skip (Guo, Wang, Shi and Cao), which communicates in a round only with this chance. The
    dual is −y.
    """
    tau, move = (
        ops.tau(1 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True),
        _fast_mix(ops, mixes, 1.0, chance),
    )
    x, dual = ops.x, ops.dual(unit=tau)
    for _ in ops.rounds():
        z = ops.computed(x - tau * (ops.gradient(x) - dual))
        half = 0.5 * move(z)
        x[:] = ops.prox(z + half, tau)
        dual += chance / tau * half
