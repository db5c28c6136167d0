"""The sizes beside which the conditions at a point are judged, from that point's own sums.

A column's gradient Σ u·a is judged beside √(m·Σ (u·(a − c))²) for m rows, which bounds the sum of
its terms' sizes. With an intercept, c is the centre that makes this least, and else it is 0.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.certificate import balance

from ..._base.checks import Array
from ..._binding.sums.base import Totals
from ..._scaling.columns import Columns
from ..._scaling.vectors import inner, ratio
from ..endings import SHARP
from .slopes import LossAtPoint

# What is computed may be off by this share of its natural scale, from rounding alone.
ROUNDING = 1e-12
# An intercept that makes up for large shifts has few digits. That excuses an error in the margins,
# but never more than this share of them.
_MOST_EXCUSED = 1e-2


class LossScales(NamedTuple):
    """The sizes of the loss's terms."""

    totals: Totals
    n_rows: float
    centres: Array
    forces: Array
    """For each variable, the size of the terms of its force. The other forces' are added later."""
    slopes: float
    """That of the loss's terms for an intercept."""
    work: float
    """The same for the derivative along x itself."""
    margins: float
    margin_noise: float
    """A typical margin, and the error that rounding may have put into it."""


def _totals(loss: LossAtPoint, columns: Columns) -> Totals:
    squared_slopes = loss.n_rows * float(loss.squared_slopes.mean()) / columns.n_agents
    return Totals(
        loss.value, abs(loss.value), squared_slopes, loss.curvature, loss.squared_margins, 0, 0
    )


def _margin_noise(columns: Columns, true_x: Array, margins: float, totals: Totals) -> float:
    coordinates = columns.coordinates
    shifts = inner(np.abs(coordinates.shift), np.abs(true_x)) + abs(coordinates.target_shift)
    of_intercepts = _MOST_EXCUSED * (margins + columns.residual_size(totals))
    return ROUNDING * (margins + columns.margin_unit) + min(4 * EPSILON * shifts, of_intercepts)


def loss_scales(loss: LossAtPoint, columns: Columns, true_x: Array) -> tuple[Array, LossScales]:
    """Return the gradient in centred columns, and the sizes of the terms.

    The slopes of an exact fit are all rounding, so they never count as smaller than that explains.
    """
    totals = _totals(loss, columns)
    margins = math.sqrt(ratio(loss.squared_margins, loss.curvature))
    noise = _margin_noise(columns, true_x, margins, totals)
    # All rows may lie on a flat part of the loss, but within rounding of its edge.
    is_flat = not (loss.curvature or totals.squared_slopes)
    least_slopes = (columns.usual_curvature if is_flat else loss.curvature) * noise / SHARP
    op = balance.Centring(
        squared_slopes=loss.squared_slopes,
        gradient=loss.gradient.values,
        first_moments=loss.first_moments.values,
        second_moments=loss.second_moments.values,
        mean=columns.mean,
        scale=columns.scale,
        has_intercept=len(columns.coordinates.intercepts) > 0,
        n_rows=loss.n_rows,
        least_slopes=least_slopes,
        centres=np.empty(len(true_x)),
        centred=np.empty(len(true_x)),
        terms=np.empty(len(true_x)),
    )
    balance.centre_gradient(op)
    np.add(op.terms, columns.linear_terms, out=op.terms)
    work = math.sqrt(loss.n_rows * loss.squared_pulls) + least_slopes * margins
    work += float(np.einsum("j,j", columns.linear_terms, np.abs(true_x)))
    slopes = columns.slope_size(totals) + least_slopes
    scales = LossScales(totals, loss.n_rows, op.centres, op.terms, slopes, work, margins, noise)
    return op.centred, scales
