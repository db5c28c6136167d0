"""The fused lasso, by Johnson's dynamic programme, in O(n) and in any diagonal metric.

The least cost of x_0..x_k is a convex function of x_k. Its derivative is piecewise linear, and
jumps only at 0, where the l1 terms have their kinks. Passing to k + 1 clips it at ± the weight of
the edge, and the two places where that happens confine x_k, once x_{k+1} is known.
"""

import math

from ..algebra.vectors import clip
from ..compiler.jit import helper, kernel
from ..compiler.records import Record, Vector
from ..compiler.simd import add_at, at, put
from ..runtime.machine import Workspace
from .envelopes import Curvature, note_diagonal, note_normal

# A knot is three numbers: its place, and the jumps of the derivative's slope and offset there.
_PLACE, _SLOPE_JUMP, _OFFSET_JUMP = range(3)
_KNOT = 3
# Each end has room for so many knots besides the features' own. A kink that returns needs one.
_SPARE_KNOTS = 2


class Fusion(Record):
    """Σ l1_j |x_j| + Σ fusion_j |x_{j+1} − x_j|."""

    l1: Vector
    fusion: Vector


def scratch_size(n: int) -> int:
    """Each feature has a ceiling, and adds at most one knot at either end."""
    n_knots = 1 + 2 * (n + _SPARE_KNOTS)
    return n + _KNOT * n_knots


@helper
def _set_knot(knots: Vector, knot: int, place: float, slope: float, offset: float) -> None:
    put(knots, knot + _PLACE, place)
    put(knots, knot + _SLOPE_JUMP, slope)
    put(knots, knot + _OFFSET_JUMP, offset)


@helper
def _on_side(place: float, is_right: bool) -> float:
    """A limit that seems to lie on the wrong side of 0 lies within the jump there."""
    return clip(place, 0.0, math.inf) if is_right else clip(place, -math.inf, 0.0)


@helper
def _find_limits(
    term: Fusion, v: Vector, step: float, floors: Vector, ceilings: Vector, work: Workspace
) -> None:
    """The knots lie in order from `left` to `right`, and `kink` is the one at 0."""
    n = v.size
    knots = work.scratch[n:]
    metric = work.metric
    l1 = term.l1
    fusion = term.fusion
    # Nothing carries more than all the pulls together, and a larger weight would cost precision.
    most = 0.0
    for j in range(n):
        most += 2 * abs(v[j]) / metric[j]
    left = right = kink = _KNOT * (n + _SPARE_KNOTS)
    _set_knot(knots, kink, 0.0, 0.0, 0.0)
    bound = 0.0
    for k in range(n):
        mass = 1 / metric[k]
        threshold = min(step * l1[k], 2 * most)
        add_at(knots, kink + _OFFSET_JUMP, 2 * threshold)
        low_slope = high_slope = mass
        low_offset = -mass * v[k] - threshold - bound
        high_offset = -mass * v[k] + threshold + bound
        bound = min(step * fusion[k], most) if k < n - 1 else 0.0

        while left <= right and low_slope * at(knots, left + _PLACE) + low_offset < -bound:
            low_slope += at(knots, left + _SLOPE_JUMP)
            low_offset += at(knots, left + _OFFSET_JUMP)
            left += _KNOT
        if left == kink + _KNOT and low_offset >= bound:
            # The jump at 0 spans both limits.
            floors[k] = ceilings[k] = 0.0
            left = right = kink
            _set_knot(knots, kink, 0.0, 0.0, 2 * bound)
            continue
        while left <= right and high_slope * at(knots, right + _PLACE) + high_offset > bound:
            high_slope -= at(knots, right + _SLOPE_JUMP)
            high_offset -= at(knots, right + _OFFSET_JUMP)
            right -= _KNOT

        is_positive = left > kink
        is_negative = right < kink
        floor = _on_side((-bound - low_offset) / low_slope, is_positive)
        ceiling = _on_side((bound - high_offset) / high_slope, not is_negative)
        floors[k] = floor
        ceilings[k] = ceiling
        left -= _KNOT
        right += _KNOT
        _set_knot(knots, left, floor, low_slope, low_offset + bound)
        _set_knot(knots, right, ceiling, -high_slope, bound - high_offset)

        # If the kink was clipped away, it returns at that end, unless the new knot there is at 0.
        if is_positive:
            if floor > 0:
                left -= _KNOT
                _set_knot(knots, left, 0.0, 0.0, 0.0)
            kink = left
        elif is_negative:
            if ceiling < 0:
                right += _KNOT
                _set_knot(knots, right, 0.0, 0.0, 0.0)
            kink = right


@helper
def _prox(term: Fusion, v: Vector, step: float, out: Vector, work: Workspace) -> None:
    ceilings = work.scratch[: v.size]
    _find_limits(term, v, step, out, ceilings, work)
    for k in range(v.size - 2, -1, -1):
        out[k] = clip(out[k + 1], out[k], ceilings[k])
    # The limits would hide a NaN from the checks for divergence.
    for k in range(v.size):
        out[k] += v[k] - v[k]


@kernel
def fused_prox(
    term: Fusion, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    _prox(term, v, step, out, work)
    return 0.0


@kernel
def fused_value(term: Fusion, x: Vector, slack: float, work: Workspace) -> float:
    result = term.l1[0] * abs(x[0])
    for j in range(1, x.size):
        result += term.l1[j] * abs(x[j]) + term.fusion[j - 1] * abs(x[j] - x[j - 1])
    return result


@helper
def _end_of_run(term: Fusion, point: Vector, first: int) -> int:
    """A *run* is a stretch of features that are fused to one value."""
    last = first + 1
    while last < point.size and point[last] == point[first] and term.fusion[last - 1] > 0:
        last += 1
    return last


@helper
def _force_of_ends(term: Fusion, point: Vector, first: int, last: int) -> float:
    force = 0.0
    if first > 0:
        force += math.copysign(term.fusion[first - 1], point[first] - point[first - 1])
    if last < point.size:
        force += math.copysign(term.fusion[last - 1], point[first] - point[last])
    return force


@kernel
def fused_envelope(
    term: Fusion,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """Unless l1 holds a run at 0, its slopes add up to its weights and the forces at its ends."""
    _prox(term, v, step, point, work)
    last = 0
    while last < v.size:
        first = last
        last = _end_of_run(term, point, first)
        weight = 0.0
        stiffness = 0.0
        pull = 0.0
        for j in range(first, last):
            weight += term.l1[j]
            stiffness += 1 / (step * work.metric[j])
            pull += (v[j] - v[first]) / (step * work.metric[j])
        force = math.copysign(weight, point[first]) + _force_of_ends(term, point, first, last)
        for j in range(first, last):
            own = 1 / (step * work.metric[j])
            if point[first] == 0 and weight > 0:
                slope[j] = own * v[j]
                note_diagonal(out, j, own)
                continue
            slope[j] = own * (v[j] - v[first]) + own / stiffness * (force - pull)
            if last > first + 1:
                note_diagonal(out, j, own)
                note_normal(out, j, own, -1 / stiffness, first)
