"""The latent group lasso, whose x is the cheapest sum of parts that each lie within one group.

    g(x) = min Σ_g weight_g ‖p_g‖ over parts p_g that add up to x

Its prox is found from one multiplier for each group. With n features and G groups, the scratch is

    | Λ: n | u: n | spare: n | the value's multipliers: G | Newton's step: 3G | its factor |
"""

import math

from ..algebra.vectors import EPSILON, add_scaled, copy, dot, fill, square
from ..compiler.jit import helper, kernel
from ..compiler.records import Indices, Integers, Record, Vector
from ..runtime.machine import Workspace
from .envelopes import Curvature
from .groups import Groups, group_norm, members_of, secular_root
from .proximal import finish

# With more groups in use, a dense factor costs more than the sweeps that it saves.
MOST_NEWTON_GROUPS = 300
# From a warm start a few sweeps usually do, and they show which multipliers are positive.
_SWEEPS_BEFORE_NEWTON = 3
# This share of its diagonal keeps Newton's matrix definite when groups are dependent.
_RIDGE = 1e-14
# A Newton step that raises the cost is cut by this factor, at most so many times.
_CUT = 0.3
_MOST_CUTS = 12
# The penalty's value is found to this relative gap. The limit only ends a loop that cannot get
# there.
_VALUE_GAP = 1e-13
_MOST_VALUE_SWEEPS = 100_000
# A group's normal depends on the others' if less than this share of it is left, which is rounding.
_DEPENDENT = 1e-12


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
        for j in members_of(groups, g):
            cover[j] += multipliers[g]


@helper
def _latent_sweep(
    groups: Groups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> None:
    """Minimise over each multiplier in turn. Leaves Λ and u at the start of the scratch."""
    n = v.size
    cover = work.scratch[:n]
    dual = work.scratch[n : 2 * n]
    offsets = work.scratch[2 * n :]
    _cover(groups, multipliers, cover)
    for g in range(multipliers.size):
        members = members_of(groups, g)
        for k in range(members.size):
            j = members[k]
            cover[j] = max(cover[j] - multipliers[g], 0.0)
            dual[k] = v[j]
            offsets[k] = step * work.metric[j] + cover[j]
        multipliers[g] = secular_root(dual[: members.size], offsets, groups.weights[g])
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
        excess = max(excess, group_norm(members_of(groups, g), dual) / groups.weights[g])
    gap = cost = 0.0
    for g in range(multipliers.size):
        members = members_of(groups, g)
        norm = group_norm(members, dual)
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
    groups = term.groups
    cover = work.scratch[: v.size]
    cost = 0.0
    _cover(groups, multipliers, cover)
    for j in range(v.size):
        if v[j] and term.outside[j] == 0:
            cost += v[j] * v[j] / (step * work.metric[j] + cover[j])
    for g in range(multipliers.size):
        cost += multipliers[g] * square(groups.weights[g])
    return cost


@helper
def _newton_direction(
    groups: Groups,
    n: int,
    step: float,
    active: Vector,
    direction: Vector,
    factor: Vector,
    work: Workspace,
) -> None:
    """Solve H·direction = ½(‖u_g‖² − weight_g²) on the active groups, by Cholesky's method.

    H[g, h] is the sum of u_j² / (step_j + Λ_j) over the features that groups g and h share.
    """
    count = active.size
    cover = work.scratch[:n]
    dual = work.scratch[n : 2 * n]
    bend = work.scratch[2 * n : 3 * n]
    fill(bend, 0.0)
    for a in range(count):
        members = members_of(groups, int(active[a]))
        line = factor[a * count :]
        for j in members:
            bend[j] = square(dual[j]) / (step * work.metric[j] + cover[j])
        for b in range(a + 1):
            entry = 0.0
            for j in members_of(groups, int(active[b])):
                entry += bend[j]
            left = entry - dot(line[:b], factor[b * count :])
            if b < a:
                line[b] = left / factor[b * count + b]
            else:
                line[b] = math.sqrt(max(left, 0.0) + _RIDGE * entry)
        for j in members:
            bend[j] = 0.0
        pull = 0.5 * (square(group_norm(members, dual)) - square(groups.weights[int(active[a])]))
        direction[a] = (pull - dot(line[:a], direction)) / line[a]
    for a in range(count - 1, -1, -1):
        direction[a] /= factor[a * count + a]
        add_scaled(direction[:a], -direction[a], factor[a * count :])


@helper
def _latent_newton(
    term: LatentGroups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> None:
    """Take a projected Newton step on the positive multipliers, after a sweep.

    Sweeps alone crawl when steps are short.
    """
    n_groups = multipliers.size
    room = work.scratch[3 * v.size + n_groups :]
    trial = room[:n_groups]
    active = room[n_groups:]
    direction = room[2 * n_groups :]
    factor = room[3 * n_groups :]
    count = 0
    for g in range(n_groups):
        active[count] = g
        count += multipliers[g] > 0
    if count > MOST_NEWTON_GROUPS:
        return
    _newton_direction(term.groups, v.size, step, active[:count], direction, factor, work)

    unblocked = 1.0
    for a in range(count):
        if direction[a] < 0:
            unblocked = min(unblocked, -multipliers[int(active[a])] / direction[a])
    before = _latent_cost(term, v, step, multipliers, work)
    length = 1.0
    for _ in range(_MOST_CUTS):
        copy(trial, multipliers)
        for a in range(count):
            trial[int(active[a])] = max(trial[int(active[a])] + length * direction[a], 0.0)
        if _latent_cost(term, v, step, trial, work) <= before * (1 + 8 * EPSILON):
            copy(multipliers, trial)
            return
        length = unblocked if length > unblocked else _CUT * length


def latent_scratch_size(n: int, n_groups: int) -> int:
    return 3 * n + 4 * n_groups + min(n_groups, MOST_NEWTON_GROUPS) ** 2


@helper
def _latent_solve(
    term: LatentGroups, v: Vector, step: float, multipliers: Vector, work: Workspace
) -> float:
    """Returns the bound on the prox's error. Leaves Λ and u at the start of the scratch."""
    dual = work.scratch[v.size : 2 * v.size]
    sweeps = 0
    while True:
        _latent_sweep(term.groups, v, step, multipliers, work)
        sweeps += 1
        gap, cost = _latent_gap(term.groups, step, multipliers, dual, work)
        error = math.sqrt(2 * step * (gap + 4 * EPSILON * cost))
        rounding = 16 * EPSILON * cost + EPSILON**2 * dot(v, v) / step
        if finish(work, sweeps, error, not gap > rounding):
            return error
        if sweeps >= _SWEEPS_BEFORE_NEWTON:
            _latent_newton(term, v, step, multipliers, work)


@kernel
def latent_prox(
    term: LatentGroups, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    n = v.size
    cover = work.scratch[:n]
    dual = work.scratch[n : 2 * n]
    error = _latent_solve(term, v, step, state[: term.groups.weights.size], work)
    for j in range(n):
        out[j] = v[j] if term.outside[j] > 0 else cover[j] * dual[j] + 0.0
    return error


@helper
def _hold_norm(
    members: Indices, slope: Vector, matrix: Vector, image: Vector, least: float
) -> None:
    """C −= Cn(Cn)ᵀ / nᵀCn for the group's normal n, after which its slope's length
    cannot change.
    """
    n = slope.size
    fill(image, 0.0)
    for j in members:
        add_scaled(image, slope[j], matrix[j * n :])
    bend = 0.0
    for j in members:
        bend += slope[j] * image[j]
    for j in range(n if bend > least else 0):
        add_scaled(matrix[j * n : (j + 1) * n], -image[j] / bend, image)


@kernel
def latent_envelope(
    term: LatentGroups,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """The scratch needs room for n + 2 vectors."""
    n = v.size
    groups = term.groups
    multipliers = state[: groups.weights.size]
    cover = work.scratch[:n]
    dual = work.scratch[n : 2 * n]
    _latent_solve(term, v, step, multipliers, work)
    # A gap at rounding vouches for half of the digits, and one more Newton step gives the rest.
    _latent_newton(term, v, step, multipliers, work)
    _latent_sweep(groups, v, step, multipliers, work)
    for j in range(n):
        point[j] = v[j] if term.outside[j] > 0 else cover[j] * dual[j] + 0.0
        slope[j] = 0.0 if term.outside[j] > 0 else dual[j]
    if not out.weight:
        return
    stiffness = cover
    image = dual
    matrix = work.scratch[2 * n : (n + 2) * n]
    fill(matrix, 0.0)
    for j in range(n):
        stiffness[j] = 0.0 if term.outside[j] > 0 else 1.0 / (step * work.metric[j] + cover[j])
        matrix[j * n + j] = stiffness[j]
    for g in range(multipliers.size):
        if multipliers[g] > 0:
            alone = 0.0
            for j in members_of(groups, g):
                alone += stiffness[j] * square(slope[j])
            _hold_norm(members_of(groups, g), slope, matrix, image, _DEPENDENT * alone)
    for j in range(n):
        add_scaled(
            out.matrix[out.start + j, out.start : out.start + n], out.weight, matrix[j * n :]
        )


@kernel
def latent_value(term: LatentGroups, x: Vector, slack: float, work: Workspace) -> float:
    n = x.size
    cost = 0.0
    for j in range(n):
        if term.outside[j] < 0 and abs(x[j]) > slack:
            return math.inf
    multipliers = work.scratch[3 * n : 3 * n + term.groups.weights.size]
    fill(multipliers, 0.0)
    for sweeps in range(_MOST_VALUE_SWEEPS):
        _latent_sweep(term.groups, x, 0.0, multipliers, work)
        gap, cost = _latent_gap(term.groups, 0.0, multipliers, work.scratch[n : 2 * n], work)
        if not gap > _VALUE_GAP * cost:
            break
        if sweeps >= _SWEEPS_BEFORE_NEWTON:
            _latent_newton(term, x, 0.0, multipliers, work)
    return cost
