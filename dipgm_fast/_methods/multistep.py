"""Methods that gossip several times a round, with momentum. None takes unequal penalties."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .steps import COUNTS, whole_number, worst

# FastMix is tried at so many eigenvalues between the least of W and 0.
_N_TRIED_EIGENVALUES = 64
# On a well-connected graph every factor is tiny, and one of this size does no harm.
_HARMLESS_FACTOR = 0.1
# Without a ridge, the condition number is taken to be 1,000.
_GUESSED_CONVEXITY = 1e-3
# The chances that tuning tries for a gradient on all rows, and for a round with exchanges.
_REFRESHES = (0.003, 0.01, 0.03, 0.1, 0.3)
_CHANCES = (0.05, 0.1, 0.2, 0.5, 1.0)


class _FastMix(NamedTuple):
    """So many exchanges with momentum, by the matrix I − scale·L."""

    n_exchanges: int
    momentum: float
    scale: float

    def factors(self, eigenvalues: Array) -> Array:
        """Return what it multiplies the eigenvectors of L by."""
        now = before = np.ones(len(eigenvalues))
        for _ in range(self.n_exchanges):
            mixed = (1 - self.scale * eigenvalues) * now
            before, now = now, (1 + self.momentum) * mixed - self.momentum * before
        return now


def _tuned_mix(gap: float, mixes: float | None, per_root: float, scale: float) -> _FastMix:
    count = math.ceil(per_root / math.sqrt(gap)) if mixes is None else int(mixes)
    root = math.sqrt(gap * (2 - gap))
    return _FastMix(count, (1 - root) / (1 + root), scale)


def _choose_mix(ops: Ops, mixes: float | None, per_root: float) -> _FastMix:
    """FastMix is made for a W without negative eigenvalues, and can magnify those that there are.

    If it shrinks one of them less than the slowest positive one, the lazier I − L/λ_max(L) is used.
    """
    mixes = None if mixes is None else whole_number("mixes", mixes)
    gap = ops.network.spectral_gap if ops.network.n_agents > 1 else 1.0
    plain = _tuned_mix(gap, mixes, per_root, 1.0)
    largest = ops.largest_eigenvalue
    if largest <= 1:
        return plain
    slowest, *negative = plain.factors(
        np.append(gap, np.linspace(1, largest, _N_TRIED_EIGENVALUES))
    )
    if np.abs(negative).max() <= max(slowest, _HARMLESS_FACTOR):
        return plain
    return _tuned_mix(min(ops.smallest_eigenvalue / largest, 1.0), mixes, per_root, 1 / largest)


def _fast_mix(ops: Ops, mixes: float | None, per_root: float) -> Callable[[Symbol], Symbol]:
    """Return v ↦ FastMix(v) − v. By default it takes `per_root` exchanges for each 1/√gap."""
    count, momentum, scale = _choose_mix(ops, mixes, per_root)

    def move(v: Symbol) -> Symbol:
        v = ops.computed(v)
        now = before = 0.0 * v
        for _ in range(count):
            mixed = now - scale * ops.laplacian(v + now)
            before, now = now, ops.computed((1 + momentum) * mixed - momentum * before)
        return now

    return move


def _convexity(ops: Ops, given: float | None) -> float:
    """Return the strong convexity μ: the given one, or l2, or else a small share of L_F."""
    if given is None:
        return ops.l2 or _GUESSED_CONVEXITY * worst(ops)
    return checks.real("convexity", given, positive=True)


@method(penalties="equal", tolerates=("batch_size",), tunes={"mixes": COUNTS})
def pmgt_saga(ops: Ops, mixes: int | None = None) -> None:
    """PMGT-SAGA (Ye, Xiong and Zhang). The tracker is the last estimate less the dual."""
    tau = ops.tau(0.5 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True)
    move = _fast_mix(ops, mixes, 1.5)
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        estimate = ops.gradient(x, saga=True)
        dual -= move(estimate - dual)
        trial = ops.prox(x - tau * (estimate - dual), tau)
        x[:] = trial + move(trial)


@method(penalties="equal", tolerates=("batch_size",), tunes={"mixes": COUNTS, "chance": _REFRESHES})
def pmgt_lsvrg(ops: Ops, mixes: int | None = None, chance: float | None = None) -> None:
    """PMGT-LSVRG (Ye, Xiong and Zhang), which moves its anchor to x with this chance."""
    tau = ops.tau(0.5 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True)
    move = _fast_mix(ops, mixes, 1.5)
    chance = ops.batch_share if chance is None else checks.share("chance", chance)
    x = ops.x
    dual = ops.dual(unit=tau)
    has_batches = ops.batch_share < 1
    if has_batches:
        anchor = ops.state("anchor")
        at_anchor = ops.state("at anchor")
        anchor[:] = x
        at_anchor[:] = ops.gradient(x)
    for _ in ops.rounds():
        rows = ops.batch()
        estimate = ops.gradient(x, batch=rows)
        if has_batches:
            estimate = ops.computed(estimate - ops.gradient(anchor, batch=rows) + at_anchor)
            with ops.when(ops.coin(chance)):
                anchor[:] = x
                at_anchor[:] = ops.gradient(x, batch="all")
        dual -= move(estimate - dual)
        trial = ops.prox(x - tau * (estimate - dual), tau)
        x[:] = trial + move(trial)


@method(penalties="equal", tunes={"mixes": COUNTS})
def dapg(ops: Ops, mixes: int | None = None, convexity: float | None = None) -> None:
    """DAPG (Ye, Zhou, Luo and Zhang). Its momentum takes the strong convexity μ: l2 or, without
    one, L_F/1000.
    """
    tau = ops.tau(0.5 / worst(ops), 1 / worst(ops), "tau < 1/L_F", common=True)
    move = _fast_mix(ops, mixes, 3.0)
    root = math.sqrt(min(_convexity(ops, convexity) * tau, 1.0))
    x = ops.x
    dual = ops.dual(unit=tau)
    ahead = ops.state("ahead")
    ahead[:] = x
    for _ in ops.rounds():
        gradient = ops.gradient(ahead)
        dual -= move(gradient - dual)
        trial = ops.prox(ahead - tau * (gradient - dual), tau)
        new = ops.computed(trial + move(trial))
        beyond = new + (1 - root) / (1 + root) * (new - x)
        ahead[:] = beyond + move(beyond)
        x[:] = new


@method(penalties="equal", tunes={"mixes": COUNTS, "chance": _CHANCES})
def mg_skip(ops: Ops, chance: float = 0.2, mixes: int | None = None) -> None:
    """MG-Skip (Guo, Wang, Shi and Cao), which communicates in a round only with this chance. The
    dual is −y.
    """
    tau = ops.tau(1 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True)
    move = _fast_mix(ops, mixes, 1.0)
    chance = checks.share("chance", chance)
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        x -= tau * (ops.gradient(x) - dual)
        with ops.when(chance == 1 or ops.coin(chance)):
            half = 0.5 * move(x)
            x += half
            dual += chance / tau * half
        x[:] = ops.prox(x, tau)


def _chebyshev_gossip(ops: Ops, v: Symbol, count: int, lowest: float, highest: float) -> Symbol:
    """Return Pv, where I − P is Chebyshev's polynomial of L for that range, scaled to 1 at 0."""
    spread = (highest - lowest) / (highest + lowest)
    v = ops.computed(v)
    now = before = 0.0 * v
    weight = 1.0
    for k in range(count):
        mixed = now + 2 / (highest + lowest) * ops.laplacian(v - now)
        before, now = now, ops.computed(weight * mixed + (1 - weight) * before)
        weight = 1 / (1 - spread**2 * (weight if k else 2.0) / 4)
    return now


@method(penalties="none")
def opapc(ops: Ops, convexity: float | None = None) -> None:
    """OPAPC (Kovalev, Salim and Richtárik), which needs the strong convexity μ. The dual is −y."""
    mu = _convexity(ops, convexity)
    lowest = ops.smallest_eigenvalue
    highest = max(ops.largest_eigenvalue, lowest)
    root = math.sqrt(highest / lowest)
    count = math.floor(root)
    left = ((root - 1) / (root + 1)) ** count
    pace = min(1.0, (1 + left) / (2 * (1 - left) * math.sqrt(worst(ops) / mu)))
    tau = ops.tau(1 / (4 * pace * worst(ops)), common=True)
    beta = ops.beta((1 + left**2) / (tau * (1 + left) ** 2))
    x = ops.x
    dual = ops.dual(unit=tau)
    average = ops.state("average", unit=1.0)
    average[:] = x
    for _ in ops.rounds():
        between = ops.computed(pace * x + (1 - pace) * average)
        v = ops.computed(x - tau * (ops.gradient(between) - mu * between))
        dual -= (
            beta / (1 + tau * mu) * _chebyshev_gossip(ops, v + tau * dual, count, lowest, highest)
        )
        new = ops.computed((v + tau * dual) / (1 + tau * mu))
        average[:] = between + 2 * pace / (2 - pace) * (new - x)
        x[:] = new
