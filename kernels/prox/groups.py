"""Penalties made of Euclidean norms: disjoint groups and the ball."""

import math

from ..algebra.vectors import EPSILON, copy, dot, fill, square
from ..compiler.jit import helper, kernel, view
from ..compiler.records import Indices, Integers, Record, Vector
from ..compiler.simd import LANES, at, fma, load, pack, put, splat, store
from ..runtime.machine import Workspace
from .envelopes import Curvature, note_diagonal, note_normal

# Newton's method needs under ten steps. The limit only ends a loop that has met a NaN.
_MOST_ROOT_STEPS = 100


@helper
def secular_root(numerators: Vector, offsets: Vector, radius: float) -> float:
    """The least t ≥ 0 with ‖numerators / (offsets + t)‖ ≤ radius.

    The norm's reciprocal is concave in t, so Newton's method climbs to the root from below.
    """
    t = 0.0
    for j in range(numerators.size):
        t = max(t, abs(numerators[j]) / radius - offsets[j])
    for _ in range(_MOST_ROOT_STEPS):
        squares = cubes = 0.0
        for j in range(numerators.size):
            if numerators[j] != 0.0:
                share = square(numerators[j] / (offsets[j] + t))
                squares += share
                cubes += share / (offsets[j] + t)
        advance = (math.sqrt(squares) / radius - 1.0) * squares / cubes
        if not advance > EPSILON * t:
            break
        t += advance
    return t


class Groups(Record):
    """Group g holds members[starts[g]:starts[g + 1]] and has a positive weight."""

    starts: Integers
    members: Indices
    weights: Vector
    owners: Indices
    """Each feature's group, or the number of groups if it has none. Empty if groups overlap."""
    common_size: int = 0
    """The size of every group, or 0 if they differ."""


@view
def members_of(groups: Groups, g: int) -> Indices:
    return groups.members[groups.starts[g] : groups.starts[g + 1]]


@helper
def group_norm(members: Indices, x: Vector) -> float:
    squares = 0.0
    for j in members:
        squares += x[j] * x[j]
    return math.sqrt(squares)


@helper
def _square_norms(term: Groups, v: Vector, out: Vector) -> None:
    """Write each group's squared norm.

    Groups of one size go four at a time, as a loop for each would take longer than its sum.
    """
    starts = term.starts
    members = term.members
    size = term.common_size
    in_fours = term.weights.size & -LANES if size else 0
    for g in range(0, in_fours, LANES):
        squares_of_four = splat(0.0)
        for k in range(g * size, (g + 1) * size):
            a = at(v, at(members, k))
            b = at(v, at(members, k + size))
            c = at(v, at(members, k + 2 * size))
            d = at(v, at(members, k + 3 * size))
            entries = pack(a, b, c, d)
            squares_of_four = fma(entries, entries, squares_of_four)
        store(out, g, squares_of_four)
    k = at(starts, in_fours)
    for g in range(in_fours, term.weights.size):
        squares = 0.0
        end = at(starts, g + 1)
        while k < end:
            squares += square(at(v, at(members, k)))
            k += 1
        put(out, g, squares)


@helper
def _shrink_groups(term: Groups, v: Vector, step: float, out: Vector, kept: Vector) -> None:
    """out = max(1 − step·weight/‖v_g‖, 0)·v for each of some disjoint groups g.

    The roots and quotients have a loop of their own, which vectorises.
    """
    weights = term.weights
    owners = term.owners
    _square_norms(term, v, kept)
    for g in range(weights.size):
        norm = math.sqrt(kept[g])
        threshold = step * weights[g]
        kept[g] = 0.0 if norm <= threshold else 1.0 - threshold / norm
    kept[weights.size] = 1.0
    # Adding 0 turns −0 into 0.
    in_quads = v.size & -LANES
    for j in range(0, in_quads, LANES):
        a = at(kept, at(owners, j))
        b = at(kept, at(owners, j + 1))
        c = at(kept, at(owners, j + 2))
        d = at(kept, at(owners, j + 3))
        store(out, j, fma(pack(a, b, c, d), load(v, j), splat(0.0)))
    for j in range(in_quads, v.size):
        put(out, j, at(kept, at(owners, j)) * at(v, j) + 0.0)


@kernel
def disjoint_prox(
    term: Groups, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """For a uniform metric the groups may also be nested, if the smaller come first."""
    if work.uniform and term.owners.size:
        _shrink_groups(term, v, step, out, work.scratch)
        return 0.0
    copy(out, v)
    for g in range(term.weights.size):
        members = members_of(term, g)
        threshold = step * term.weights[g]
        if work.uniform:
            norm = group_norm(members, out)
            kept = 0.0 if norm <= threshold else 1.0 - threshold / norm
            for j in members:
                out[j] = kept * out[j] + 0.0
            continue
        entries = work.scratch[: members.size]
        offsets = work.scratch[members.size :]
        for k in range(members.size):
            entries[k] = v[members[k]]
            offsets[k] = threshold * work.metric[members[k]]
        norm = secular_root(entries, offsets, 1.0)
        for k in range(members.size):
            out[members[k]] = entries[k] * norm / (norm + offsets[k]) if norm else 0.0
    return 0.0


@kernel
def disjoint_envelope(
    term: Groups,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """With ρ the norm of a group's prox and s_j = ρ + weight·T_j, its slope is weight·v_j / s_j."""
    n = v.size
    entries = work.scratch[:n]
    offsets = work.scratch[n:]
    copy(point, v)
    fill(slope, 0.0)
    for g in range(term.weights.size):
        members = members_of(term, g)
        weight = term.weights[g]
        for k in range(members.size):
            entries[k] = v[members[k]]
            offsets[k] = weight * step * work.metric[members[k]]
        norm = secular_root(entries[: members.size], offsets, 1.0)
        for k in range(members.size):
            point[members[k]] = entries[k] * norm / (norm + offsets[k]) if norm else 0.0
            slope[members[k]] = weight * entries[k] / (norm + offsets[k])
            note_diagonal(out, members[k], weight / (norm + offsets[k]))
        if norm and out.weight:
            # The slope's length is the weight, so it can only turn.
            normal = entries
            total = 0.0
            for k in range(members.size):
                normal[k] = slope[members[k]] / (norm + offsets[k])
                total += slope[members[k]] * normal[k]
            for k in range(members.size):
                note_normal(out, members[k], normal[k], -weight / total, members[0])


@kernel
def groups_value(term: Groups, x: Vector, slack: float, work: Workspace) -> float:
    result = 0.0
    for g in range(term.weights.size):
        result += term.weights[g] * group_norm(members_of(term, g), x)
    return result


class Radius(Record):
    radius: float


@kernel
def ball_prox(
    term: Radius, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    if term.radius == 0.0:
        fill(out, 0.0)
        return 0.0
    entries = work.scratch[: v.size]
    offsets = work.scratch[v.size :]
    for j in range(v.size):
        entries[j] = v[j] / work.metric[j]
        offsets[j] = 1.0 / work.metric[j]
    multiplier = secular_root(entries, offsets, term.radius)
    for j in range(v.size):
        out[j] = v[j] / (1.0 + multiplier * work.metric[j])
    return 0.0


@kernel
def ball_envelope(
    term: Radius,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """With the ball's multiplier m and s_j = 1 + m·T_j, the slope is m·v_j / s_j."""
    n = v.size
    entries = work.scratch[:n]
    stiffness = work.scratch[n:]
    normal = work.scratch[2 * n : 3 * n]
    for j in range(n):
        stiffness[j] = 1.0 / (step * work.metric[j])
        entries[j] = v[j] * stiffness[j]
    if term.radius == 0.0:
        fill(point, 0.0)
        copy(slope, entries)
        for j in range(n):
            note_diagonal(out, j, stiffness[j])
        return
    multiplier = secular_root(entries, stiffness, term.radius)
    total = 0.0
    for j in range(n):
        shrinkage = 1.0 / (1.0 + multiplier / stiffness[j])
        point[j] = v[j] * shrinkage
        slope[j] = multiplier * point[j]
        normal[j] = point[j] * shrinkage
        total += point[j] * normal[j] / stiffness[j]
        note_diagonal(out, j, multiplier * shrinkage)
    if multiplier:
        for j in range(n):
            note_normal(out, j, normal[j], 1.0 / total, 0)


@kernel
def ball_value(term: Radius, x: Vector, slack: float, work: Workspace) -> float:
    return math.inf if math.sqrt(dot(x, x)) > term.radius + slack else 0.0
