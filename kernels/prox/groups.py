"""Penalties made of Euclidean norms: disjoint groups, latent groups and the ball."""

import math

from ..algebra.vectors import EPSILON, add_scaled, copy, dot, fill, square
from ..compiler.jit import helper, kernel, view
from ..compiler.records import Indices, Integers, Record, Vector
from ..runtime.machine import Workspace
from .proximal import finish

MOST_NEWTON_GROUPS, _SWEEPS_BEFORE_NEWTON = 300, 3


@helper
def _secular_root(numerators: Vector, offsets: Vector, radius: float) -> float:
    """The least t ≥ 0 with ‖numerators / (offsets + t)‖ ≤ radius.

    The norm's reciprocal is concave in t, so Newton's method climbs to the root from below.
    """
    t = 0.0
    for j in range(numerators.size):
        t = max(t, abs(numerators[j]) / radius - offsets[j])
    for _ in range(100):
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


@view
def _members(groups: Groups, g: int) -> Indices:
    return groups.members[groups.starts[g] : groups.starts[g + 1]]


@helper
def _group_norm(members: Indices, x: Vector) -> float:
    squares = 0.0
    for j in members:
        squares += x[j] * x[j]
    return math.sqrt(squares)


@kernel
def disjoint_prox(
    term: Groups, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """For a uniform metric the groups may also be nested, if the smaller come first."""
    copy(out, v)
    for g in range(term.weights.size):
        members, threshold = _members(term, g), step * term.weights[g]
        if work.uniform:
            norm = _group_norm(members, out)
            kept = 0.0 if norm <= threshold else 1.0 - threshold / norm
            for j in members:
                out[j] = kept * out[j] + 0.0
            continue
        entries, offsets = work.scratch[: members.size], work.scratch[members.size :]
        for k in range(members.size):
            entries[k], offsets[k] = v[members[k]], threshold * work.metric[members[k]]
        norm = _secular_root(entries, offsets, 1.0)
        for k in range(members.size):
            out[members[k]] = entries[k] * norm / (norm + offsets[k]) if norm else 0.0
    return 0.0


@kernel
def groups_value(term: Groups, x: Vector, slack: float, work: Workspace) -> float:
    result = 0.0
    for g in range(term.weights.size):
        result += term.weights[g] * _group_norm(_members(term, g), x)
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
    entries, offsets = work.scratch[: v.size], work.scratch[v.size :]
    for j in range(v.size):
        entries[j], offsets[j] = v[j] / work.metric[j], 1.0 / work.metric[j]
    multiplier = _secular_root(entries, offsets, term.radius)
    for j in range(v.size):
        out[j] = v[j] / (1.0 + multiplier * work.metric[j])
    return 0.0


@kernel
def ball_value(term: Radius, x: Vector, slack: float, work: Workspace) -> float:
    return math.inf if math.sqrt(dot(x, x)) > term.radius + slack else 0.0


class LatentGroups(Record):
    """`outside` is 1 for a feature that costs nothing, -1 for one that no group can supply, and
    else 0.

    With multipliers μ ≥ 0 and Λ_j their sum over the groups of j, the dual point is u = v / (steps
    + Λ), the prox is Λu and group g's latent part is μ_g u_g.
    """

    groups: Groups
    outside: Integers


@helper
def _cover(groups: Groups, multipliers: Vector, cover: Vector) -> None:
    fill(cover, 0.0)
    for g in range(multipliers.size):
        for j in _members(groups, g):
            cover[j] += multipliers[g]


@helper
def _latent_sweep(
    groups: Groups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> None:
    """Minimise over each multiplier in turn. Leaves Λ and u at the start of the scratch."""
    n = v.size
    cover, dual, offsets = work.scratch[:n], work.scratch[n : 2 * n], work.scratch[2 * n :]
    _cover(groups, multipliers, cover)
    for g in range(multipliers.size):
        members = _members(groups, g)
        for k in range(members.size):
            j = members[k]
            cover[j] = max(cover[j] - multipliers[g], 0.0)
            dual[k], offsets[k] = v[j], step * work.metric[j] + cover[j]
        multipliers[g] = _secular_root(dual[: members.size], offsets, groups.weights[g])
        for j in members:
            cover[j] += multipliers[g]
    _cover(groups, multipliers, cover)
    for j in range(n):
        dual[j] = v[j] / (step * work.metric[j] + cover[j]) if cover[j] or step else 0.0


@helper
def _latent_gap(
    groups: Groups, step: float, multipliers: Vector, dual: Vector, work: Workspace
) -> tuple[float, float]:
    """The duality gap, with u shrunk until it is feasible, and the cost of the latent parts."""
    excess = 1.0
    for g in range(multipliers.size):
        excess = max(excess, _group_norm(_members(groups, g), dual) / groups.weights[g])
    gap = cost = 0.0
    for g in range(multipliers.size):
        members = _members(groups, g)
        norm = _group_norm(members, dual)
        cost += multipliers[g] * norm * groups.weights[g]
        gap += multipliers[g] * norm * max(groups.weights[g] - norm / excess, 0.0)
        for j in members:
            gap += 0.5 * step * work.metric[j] * square(dual[j] * (1.0 - 1.0 / excess))
    return gap, cost


@helper
def _latent_cost(
    term: LatentGroups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> float:
    """What the multipliers minimise. Leaves Λ at the start of the scratch."""
    groups, cover, cost = term.groups, work.scratch[: v.size], 0.0
    _cover(groups, multipliers, cover)
    for j in range(v.size):
        cost += (
            v[j] * v[j] / (step * work.metric[j] + cover[j])
            if v[j] and term.outside[j] == 0
            else 0.0
        )
    for g in range(multipliers.size):
        cost += multipliers[g] * square(groups.weights[g])
    return cost


@helper
def _latent_newton(
    term: LatentGroups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> None:
    """A projected Newton step on the positive multipliers, after a sweep. Sweeps alone crawl when
    steps are short.
    """
    groups, n, n_groups, count = term.groups, v.size, multipliers.size, 0
    cover, dual, bend = work.scratch[:n], work.scratch[n : 2 * n], work.scratch[2 * n : 3 * n]
    room = work.scratch[3 * n + n_groups :]
    trial, active, direction, factor = (
        room[:n_groups],
        room[n_groups:],
        room[2 * n_groups :],
        room[3 * n_groups :],
    )
    for g in range(n_groups):
        active[count] = g
        count += multipliers[g] > 0
    if count > MOST_NEWTON_GROUPS:
        return
    fill(bend, 0.0)
    for a in range(count):
        members, line = _members(groups, int(active[a])), factor[a * count :]
        for j in members:
            bend[j] = square(dual[j]) / (step * work.metric[j] + cover[j])
        for b in range(a + 1):
            entry = 0.0
            for j in _members(groups, int(active[b])):
                entry += bend[j]
            left = entry - dot(line[:b], factor[b * count :])
            line[b] = (
                left / factor[b * count + b] if b < a else math.sqrt(max(left, 0.0) + 1e-14 * entry)
            )
        for j in members:
            bend[j] = 0.0
        pull = 0.5 * (square(_group_norm(members, dual)) - square(groups.weights[int(active[a])]))
        direction[a] = (pull - dot(line[:a], direction)) / line[a]
    unblocked = 1.0
    for a in range(count - 1, -1, -1):
        direction[a] /= factor[a * count + a]
        add_scaled(direction[:a], -direction[a], factor[a * count :])
        if direction[a] < 0:
            unblocked = min(unblocked, -multipliers[int(active[a])] / direction[a])
    before, length = _latent_cost(term, v, step, multipliers, work), 1.0
    for _ in range(12):
        copy(trial, multipliers)
        for a in range(count):
            trial[int(active[a])] = max(trial[int(active[a])] + length * direction[a], 0.0)
        if _latent_cost(term, v, step, trial, work) <= before * (1 + 8 * EPSILON):
            copy(multipliers, trial)
            return
        length = unblocked if length > unblocked else 0.3 * length


def latent_scratch_size(n: int, n_groups: int) -> int:
    return 3 * n + 4 * n_groups + min(n_groups, MOST_NEWTON_GROUPS) ** 2


@kernel
def latent_prox(
    term: LatentGroups, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    n, sweeps, multipliers = v.size, 0, state[: term.groups.weights.size]
    cover, dual = work.scratch[:n], work.scratch[n : 2 * n]
    while True:
        _latent_sweep(term.groups, v, step, multipliers, work)
        sweeps += 1
        gap, cost = _latent_gap(term.groups, step, multipliers, dual, work)
        error = math.sqrt(2 * step * (gap + 4 * EPSILON * cost))
        if finish(
            work, sweeps, error, not gap > 16 * EPSILON * cost + EPSILON**2 * dot(v, v) / step
        ):
            break
        if sweeps >= _SWEEPS_BEFORE_NEWTON:
            _latent_newton(term, v, step, multipliers, work)
    for j in range(n):
        out[j] = v[j] if term.outside[j] > 0 else cover[j] * dual[j] + 0.0
    return error


@kernel
def latent_value(term: LatentGroups, x: Vector, slack: float, work: Workspace) -> float:
    n, cost = x.size, 0.0
    for j in range(n):
        if term.outside[j] < 0 and abs(x[j]) > slack:
            return math.inf
    multipliers = work.scratch[3 * n : 3 * n + term.groups.weights.size]
    fill(multipliers, 0.0)
    for sweeps in range(100_000):
        _latent_sweep(term.groups, x, 0.0, multipliers, work)
        gap, cost = _latent_gap(term.groups, 0.0, multipliers, work.scratch[n : 2 * n], work)
        if not gap > 1e-13 * cost:
            break
        if sweeps >= _SWEEPS_BEFORE_NEWTON:
            _latent_newton(term, x, 0.0, multipliers, work)
    return cost
