"""Tries whether a user's loss is convex, for the targets that a problem has."""

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.smooth.losses import Targets

from .._base.checks import Array
from .terms import NO_CAPS, SmoothTerms

# The margins lie at these distances on both sides of 0 and of the target, 4% apart.
_DISTANCES = np.logspace(-8, 8, 1025)
_OFFSETS = np.concatenate((-_DISTANCES, [0.0], _DISTANCES))
# So many targets are tried, evenly by rank.
_N_TARGETS = 9
# A slope may fall by rounding: by the first share of itself, and the second of a typical slope.
_OWN_ROUNDING = 1e-7
_TYPICAL_ROUNDING = 1e-11


def _at(function: kernel, z: Array, target: float) -> Array:
    found = z.copy()
    rows = Targets(
        target=np.full(len(z), target), weight=np.ones(len(z)), cap=NO_CAPS, parameter=0.0
    )
    function(rows, found, 0)
    return found


def _has_rising_slopes(smooth: SmoothTerms, target: float) -> bool:
    z = np.unique(np.append(_OFFSETS, target + _OFFSETS))
    slopes = _at(smooth.loss.slopes, z, target)
    slopes = slopes[np.isfinite(slopes) & np.isfinite(_at(smooth.loss.values, z, target))]
    if not len(slopes):
        return True
    highest = np.maximum.accumulate(slopes)
    rounding = _OWN_ROUNDING * np.abs(highest) + _TYPICAL_ROUNDING * np.median(np.abs(slopes))
    with np.errstate(over="ignore"):
        return bool((highest - slopes <= rounding).all())


def has_convex_loss(smooth: SmoothTerms) -> bool:
    """Say whether the loss's slope rises with the margin wherever it was tried."""

    def try_targets() -> bool:
        targets = np.unique(smooth.target[smooth.weight > 0])
        ranks = np.unique(np.linspace(0, len(targets) - 1, _N_TARGETS).round().astype(np.intp))
        return not len(targets) or all(_has_rising_slopes(smooth, b) for b in targets[ranks])

    return smooth.derived("is convex", try_targets)
