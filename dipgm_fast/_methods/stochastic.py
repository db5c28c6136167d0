"""Gradient tracking for minibatches and nonconvex terms. Each tracker is an estimate less the dual.

Without `batch_size` every gradient is taken on all rows.
"""

import math

import numpy as np

from .._base import checks
from .._model.conditions import Quantize
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .steps import whole_number, worst
from .unified import combined_tracking_step, tracking_step

_GAMMAS = (0.03, 0.1, 0.3, 0.6, 0.9)
_MOMENTA = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# With one or two bits, a message keeps about this share of what it stands for.
_COARSE_BITS = 2
_COARSE_SHARE = 0.25


def _default_gamma(ops: Ops) -> float:
    """A half keeps all eigenvalues of I − γL positive, and compression shrinks it in proportion."""
    compression = ops.conditions.compression
    if isinstance(compression, Quantize):
        return 0.5 * (_COARSE_SHARE if compression.bits <= _COARSE_BITS else 1.0)
    return 0.5 * (1.0 if compression is None else compression.share)


def _compressed_tracking(ops: Ops, gamma: float | None, momentum: float) -> None:
    gamma = _default_gamma(ops) if gamma is None else checks.share("gamma", gamma)
    tau = ops.tau(gamma * math.sqrt(momentum) / (2 * worst(ops)), common=True)
    x = ops.x
    dual = ops.dual(unit=tau)
    estimate = ops.state("estimate")
    estimate[:] = ops.gradient(x)
    # These are LH and LG, for the compressed copies H of x and G of the tracker.
    x_gap = ops.state("x gap")
    tracker_gap = ops.state("tracker gap")
    for _ in ops.rounds():
        x -= gamma * x_gap + tau * (estimate - dual)
        estimate[:] = (1 - momentum) * estimate + momentum * ops.gradient(x)
        dual += gamma * tracker_gap
        tracker = ops.computed(estimate - dual)
        x_gap[:] = ops.laplacian(x, memory=1.0)
        tracker_gap[:] = ops.laplacian(tracker, memory=1.0)


@method(penalties="none", tolerates=("compression", "batch_size"), tunes={"gamma": _GAMMAS})
def beer(ops: Ops, gamma: float | None = None) -> None:
    """BEER (Zhao, Li, Li, Richtárik and Chi)."""
    _compressed_tracking(ops, gamma, 1.0)


@method(
    penalties="none",
    tolerates=("compression", "batch_size"),
    tunes={"gamma": _GAMMAS, "momentum": _MOMENTA},
)
def motef(ops: Ops, gamma: float | None = None, momentum: float = 0.1) -> None:
    """MoTEF (Islamov, Gao and Stich). It is BEER on a moving average, whose new share is given."""
    _compressed_tracking(ops, gamma, checks.share("momentum", momentum))


@method(penalties="none", tolerates=("batch_size",), tunes={"inner_steps": (3, 10, 30, 100, 300)})
def gt_sarah(ops: Ops, inner_steps: int | None = None) -> None:
    """GT-SARAH (Xin, Khan and Kar). A round on all rows is followed by so many on batches."""
    count = math.ceil(1 / ops.batch_share) - 1
    if inner_steps is not None:
        count = whole_number("inner_steps", inner_steps, least=0)
    tau = tracking_step(ops)
    x = ops.x
    dual = ops.dual(unit=tau)
    estimate = ops.state("estimate")
    before = ops.state("before")
    if ops.starts_with_dual:
        estimate[:] = ops.gradient(x)
    for k in ops.rounds():
        dual += ops.laplacian(estimate - dual)
        mixed = ops.computed(ops.mix(x))
        if count:
            is_inner = (k - 1) % (count + 1) > 0
            with ops.when(is_inner):
                rows = ops.batch()
                estimate += ops.gradient(x, batch=rows) - ops.gradient(before, batch=rows)
            with ops.when(~is_inner):
                estimate[:] = ops.gradient(x, batch="all")
        else:
            estimate[:] = ops.gradient(x, batch="all")
        before[:] = x
        x[:] = mixed - tau * (estimate - dual)


@method(penalties="equal", tolerates=("batch_size",), tunes={"momentum": _MOMENTA})
def deepstorm(ops: Ops, momentum: float = 0.1, offset: float | None = None) -> None:
    """DEEPSTORM v2 (Mancino-Ball, Miao, Xu and Chen). With an offset, its steps diminish."""
    tau = combined_tracking_step(ops)
    step = tau
    share = checks.real("momentum", momentum, positive=True)
    if offset is None:
        checks.share("momentum", momentum)
    else:
        position = ops.round - 1 + checks.real("offset", offset, positive=True)
        step = tau / np.cbrt(position)
        next_step = tau / np.cbrt(position + 1)
        share = 1 - next_step / step + momentum * next_step**2
    x = ops.x
    dual = ops.dual(unit=tau)
    estimate = ops.state("estimate")
    estimate[:] = ops.gradient(x)
    dual += ops.laplacian(estimate - dual)
    for _ in ops.rounds():
        new = ops.prox(ops.mix(x) - step * (estimate - dual), step)
        rows = ops.batch()
        carried = estimate - ops.gradient(x, batch=rows)
        estimate[:] = ops.gradient(new, batch=rows) + (1 - share) * carried
        x[:] = new
        dual += ops.laplacian(estimate - dual)
