"""Exact proxes that rest on the order of the features' sizes: l∞ and OSCAR."""

import math

from ..algebra.sorting import sort_pairs
from ..algebra.vectors import clip
from ..compiler.jit import helper, kernel
from ..compiler.records import Record, Vector
from ..runtime.machine import Workspace
from .envelopes import Curvature, note_diagonal, note_normal


class Weight(Record):
    weight: float


@helper
def _clipping_level(term: Weight, v: Vector, step: float, work: Workspace) -> float:
    """Michelot's projection on the l1 ball: raise the level until the same entries
    stay above it.
    """
    level = 0.0
    n_above = v.size + 1
    while True:
        count = 0
        mass = 0.0
        weight = 0.0
        for j in range(v.size):
            if abs(v[j]) >= level:
                count += 1
                mass += abs(v[j]) / work.metric[j]
                weight += 1.0 / work.metric[j]
        if count == 0 or count >= n_above:
            return level
        level = max((mass - step * term.weight) / weight, level)
        n_above = count


@kernel
def max_norm_prox(
    term: Weight, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    level = _clipping_level(term, v, step, work)
    for j in range(v.size):
        out[j] = clip(v[j], -level, level) + 0.0
    return 0.0


@kernel
def max_norm_envelope(
    term: Weight,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """Above a positive level, the slopes' sizes add up to the weight, so their sum
    cannot change.
    """
    normal = work.scratch[: v.size]
    largest = 0.0
    for j in range(v.size):
        largest = max(largest, abs(v[j]))
    level = min(_clipping_level(term, v, step, work), largest)
    total = compliance = 0.0
    for j in range(v.size):
        point[j] = clip(v[j], -level, level) + 0.0
        slope[j] = (v[j] - point[j]) / (step * work.metric[j])
        is_clipped = abs(v[j]) >= level and term.weight > 0
        normal[j] = math.copysign(1.0 / (step * work.metric[j]), v[j]) if is_clipped else 0.0
        note_diagonal(out, j, abs(normal[j]))
        total += abs(slope[j])
        compliance += abs(normal[j])
    if level > 0 and compliance > 0:
        for j in range(v.size):
            slope[j] += normal[j] * (term.weight - total) / compliance
            note_normal(out, j, normal[j], -1.0 / compliance, 0)


@kernel
def max_norm_value(term: Weight, x: Vector, slack: float, work: Workspace) -> float:
    largest = 0.0
    for j in range(x.size):
        largest = max(largest, abs(x[j]))
    return term.weight * largest


class RankWeights(Record):
    """Σ weights_k · (the k-th smallest |x_j|), with weights that do not decrease, for a uniform
    metric.
    """

    weights: Vector


def sorting_size(n: int) -> int:
    """Return the scratch that the kernels of a sorted l1 norm need."""
    return 4 * n


@helper
def _sort_sizes(x: Vector, floor: float, scratch: Vector) -> None:
    """Sort |x| upwards. The sizes up to the floor come first, but in any order.

    The scratch gets the sizes and then their places, and needs as much room again.
    """
    keys = scratch[: x.size]
    places = scratch[x.size : 2 * x.size]
    n_low = 0
    n_high = 0
    for j in range(x.size):
        is_low = abs(x[j]) <= floor
        k = n_low if is_low else x.size - 1 - n_high
        keys[k] = abs(x[j])
        places[k] = j
        n_low += is_low
        n_high += not is_low
    sort_pairs(keys[n_low:], places[n_low:], scratch[2 * x.size :])


@helper
def _pool(term: RankWeights, v: Vector, step: float, scratch: Vector) -> int:
    """Shrink the sorted sizes, then pool adjacent ones that fell out of order.

    Returns the number of pools. The scratch then holds three vectors: each pool's total, the
    features by rising size, and each pool's length.
    """
    n = v.size
    mass = scratch[:n]
    count = scratch[2 * n : 3 * n]
    # What the least weight shrinks to 0 ends in a pool that is 0, whatever its rank.
    least_shrinkage = step * term.weights[0] if n else 0.0
    _sort_sizes(v, least_shrinkage, scratch)
    top = -1
    for k in range(n):
        top += 1
        mass[top] = mass[k] - step * term.weights[k]
        count[top] = 1.0
        while top > 0 and mass[top - 1] * count[top] >= mass[top] * count[top - 1]:
            top -= 1
            mass[top] = mass[top] + mass[top + 1]
            count[top] = count[top] + count[top + 1]
    return top + 1


@helper
def _unpool(v: Vector, n_pools: int, scratch: Vector, out: Vector) -> None:
    n = v.size
    mass = scratch[:n]
    places = scratch[n : 2 * n]
    count = scratch[2 * n : 3 * n]
    k = 0
    for pool in range(n_pools):
        size = 0.0 if mass[pool] <= 0.0 else mass[pool] / count[pool]
        for _ in range(int(count[pool])):
            j = int(places[k])
            out[j] = size if v[j] >= 0.0 else 0.0 - size
            k += 1


@kernel
def sorted_l1_prox(
    term: RankWeights, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    _unpool(v, _pool(term, v, step, work.scratch), work.scratch, out)
    return 0.0


@helper
def _pool_slopes(weights: Vector, places: Vector, v: Vector, step: float, slope: Vector) -> None:
    """Within a pool that is not 0, the slopes' sizes add up to its weights."""
    base = abs(v[int(places[0])])
    mean = 0.0
    for k in range(places.size):
        mean += (weights[k] - (abs(v[int(places[k])]) - base) / step) / places.size
    for place in places:
        j = int(place)
        slope[j] = math.copysign(1.0, v[j]) * (mean + (abs(v[j]) - base) / step)


@kernel
def sorted_l1_envelope(
    term: RankWeights,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    n = v.size
    n_pools = _pool(term, v, step, work.scratch)
    _unpool(v, n_pools, work.scratch, point)
    first = 0
    for pool in range(n_pools):
        count = int(work.scratch[2 * n + pool])
        places = work.scratch[n + first : n + first + count]
        if work.scratch[pool] <= 0.0:
            for place in places:
                slope[int(place)] = v[int(place)] / step
                note_diagonal(out, int(place), 1.0 / step)
        else:
            _pool_slopes(term.weights[first:], places, v, step, slope)
            if count > 1:
                for place in places:
                    sign = math.copysign(1.0, v[int(place)])
                    note_diagonal(out, int(place), 1.0 / step)
                    note_normal(out, int(place), sign, -1.0 / (step * count), int(places[0]))
        first += count


@kernel
def sorted_l1_value(term: RankWeights, x: Vector, slack: float, work: Workspace) -> float:
    _sort_sizes(x, 0.0, work.scratch)
    result = 0.0
    for k in range(x.size):
        result += term.weights[k] * work.scratch[k]
    return result
