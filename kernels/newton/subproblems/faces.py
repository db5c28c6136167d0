"""A penalty of l1 weights, bounds and disjoint groups, as Newton's subproblem sees it.

A variable is *pinned* at a bound or a kink, and else *free*. The points with the same pinned
variables and signs form a *face*, on which the penalty is smooth.
"""

import math

from ...algebra.vectors import clip, copy, fill, square
from ...compiler.jit import helper
from ...compiler.records import ZEROS, Bytes, Integers, Matrix, SizedRecord, Vector
from ...prox.groups import Groups, members_of, secular_root


class Penalty(SizedRecord):
    """Σ_j l1_j |y_j| + Σ_g weight_g ‖(unit·y)_g‖ over [lower, upper]. Groups have no bounds."""

    l1: Vector = ZEROS
    lower: Vector = ZEROS
    upper: Vector = ZEROS
    unit: Vector
    groups: Groups
    is_grouped: Bytes
    numbers: Integers
    """On a model's variables, each group's number in the whole penalty."""
    scratch: Matrix
    """Two rows, as long as the largest group."""
    is_on_path: bool = False
    """Whether it is one of a series, so that no checkpoint will have to reproduce its bits."""


@helper
def put_in_units(whole: Penalty, variables: Integers, p: Penalty) -> None:
    """Fill in the weights and bounds on these variables, for the units that p has."""
    for k in range(variables.size):
        p.l1[k] = whole.l1[variables[k]] * p.unit[k]
        p.lower[k] = whole.lower[variables[k]] / p.unit[k]
        p.upper[k] = whole.upper[variables[k]] / p.unit[k]
    for g in range(p.numbers.size):
        p.groups.weights[g] = whole.groups.weights[p.numbers[g]]


@helper
def is_free(p: Penalty, j: int, y: float) -> bool:
    """For one variable, without its group."""
    return (p.lower[j] < y) & (y < p.upper[j]) & ((y != 0) | (p.l1[j] == 0))


@helper
def residual_of(p: Penalty, j: int, y: float, slope: float) -> float:
    """One variable's slope, plus the subgradient of its weight and bounds that cancels most."""
    rightwards = slope + (p.l1[j] if y >= 0 else -p.l1[j])
    leftwards = slope + (p.l1[j] if y > 0 else -p.l1[j])
    up = min(rightwards, 0.0) if y < p.upper[j] else 0.0
    down = max(leftwards, 0.0) if y > p.lower[j] else 0.0
    return up + down


@helper
def first_edge(p: Penalty, j: int, y: float, direction: float) -> float:
    """The length along the direction at which a free variable reaches its kink or a bound."""
    if direction == 0:
        return math.inf
    edge = p.upper[j] if direction > 0 else p.lower[j]
    if p.l1[j] > 0 and (y > 0) != (direction > 0):
        edge = min(edge, 0.0) if direction > 0 else max(edge, 0.0)
    return (edge - y) / direction


@helper
def group_length(p: Penalty, g: int, y: Vector) -> float:
    squares = 0.0
    for j in members_of(p.groups, g):
        squares += square(p.unit[j] * y[j])
    return math.sqrt(squares)


@helper
def shrunk(p: Penalty, j: int, point: float, metric: float) -> float:
    """One variable's prox, without its group."""
    reach = p.l1[j] / metric
    return clip(point - clip(point, -reach, reach), p.lower[j], p.upper[j])


@helper
def shrink_group(p: Penalty, g: int, metric: Vector, y: Vector) -> None:
    """Completes the prox of variables that are `shrunk`. The root is the group's new length."""
    members = members_of(p.groups, g)
    numerators = p.scratch[0, : members.size]
    offsets = p.scratch[1, : members.size]
    for k, j in enumerate(members):
        numerators[k] = p.unit[j] * y[j]
        offsets[k] = p.groups.weights[g] * square(p.unit[j]) / metric[j]
    root = secular_root(numerators, offsets, 1.0)
    for k, j in enumerate(members):
        y[j] = y[j] * root / (root + offsets[k]) if root else 0.0


@helper
def prox(p: Penalty, metric: Vector, y: Vector) -> None:
    """Replace y by the minimum of ½ Σ_j metric_j (z_j − y_j)² plus the penalty at z."""
    for j in range(y.size):
        y[j] = shrunk(p, j, y[j], metric[j])
    for g in range(p.groups.weights.size):
        shrink_group(p, g, metric, y)


@helper
def rise_of(p: Penalty, y: Vector, new: Vector) -> float:
    """The penalty at `new` less that at y, without the cancellation of the two values."""
    rise = 0.0
    for j in range(y.size):
        rise += p.l1[j] * (abs(new[j]) - abs(y[j]))
    for g in range(p.groups.weights.size):
        difference = 0.0
        for j in members_of(p.groups, g):
            difference += square(p.unit[j]) * (new[j] - y[j]) * (new[j] + y[j])
        if difference:
            both = group_length(p, g, y) + group_length(p, g, new)
            rise += p.groups.weights[g] * difference / both
    return rise


@helper
def residual_into(p: Penalty, y: Vector, slope: Vector, out: Vector) -> None:
    """The slope plus the subgradient that cancels most of it. It is 0 only at the minimum."""
    copy(out, slope)
    for g in range(p.groups.weights.size):
        length = group_length(p, g, y)
        if length:
            for j in members_of(p.groups, g):
                out[j] += p.groups.weights[g] * square(p.unit[j]) * y[j] / length
    for j in range(y.size):
        out[j] = residual_of(p, j, y[j], out[j])
    for g in range(p.groups.weights.size):
        if group_length(p, g, y) == 0:
            squares = 0.0
            for j in members_of(p.groups, g):
                squares += square(out[j] / p.unit[j])
            left = max(1 - p.groups.weights[g] / math.sqrt(squares), 0.0)
            for j in members_of(p.groups, g):
                out[j] *= left


@helper
def freedom_into(p: Penalty, y: Vector, out: Vector) -> None:
    """Write 1 for each free variable, and 0 for each pinned one."""
    for j in range(y.size):
        out[j] = is_free(p, j, y[j])
    for g in range(p.groups.weights.size):
        if group_length(p, g, y) == 0:
            for j in members_of(p.groups, g):
                out[j] = 0.0


@helper
def stop_at_edges(p: Penalty, y: Vector, new: Vector) -> bool:
    """Pin what has left y's face: signs and groups that turned round. Returns whether any had."""
    has_left = False
    for j in range(y.size):
        has_turned = ((new[j] < 0) != (y[j] < 0)) & (y[j] != 0) & (p.l1[j] > 0)
        kept = clip(0.0 if has_turned else new[j], p.lower[j], p.upper[j])
        has_left |= kept != new[j]
        new[j] = kept
    for g in range(p.groups.weights.size):
        along = 0.0
        for j in members_of(p.groups, g):
            along += square(p.unit[j]) * y[j] * new[j]
        if along < 0:
            has_left = True
            for j in members_of(p.groups, g):
                new[j] = 0.0
    return has_left


@helper
def add_curvature(p: Penalty, y: Vector, v: Vector, image: Vector) -> None:
    """Add the groups' Hessian on y's face, times v, to `image`.

    In x = unit·y, a group's is (weight/‖x‖)(I − xxᵀ/‖x‖²).
    """
    for g in range(p.groups.weights.size):
        length = group_length(p, g, y)
        if length == 0:
            continue
        stiffness = p.groups.weights[g] / length
        along = 0.0
        for j in members_of(p.groups, g):
            along += square(p.unit[j] / length) * y[j] * v[j]
        for j in members_of(p.groups, g):
            own = stiffness * square(p.unit[j])
            image[j] += own * (v[j] - along * y[j])


@helper
def add_stiffness(p: Penalty, y: Vector, diagonal: Vector) -> None:
    """Add the first term of that Hessian, which is the curvature across each group's radius."""
    for g in range(p.groups.weights.size):
        length = group_length(p, g, y)
        for j in members_of(p.groups, g):
            diagonal[j] += p.groups.weights[g] / length * square(p.unit[j]) if length else 0.0


@helper
def find_radial_part(
    p: Penalty, y: Vector, metric: Vector, inverse: Vector, force: Vector, out: Vector
) -> None:
    """Write what a group's radius adds to inverse·force in (metric + the groups' Hessian)⁻¹ force.

    `inverse` is that of the metric with the stiffness, and Sherman and Morrison's formula gives the
    rest. Without it a short group, which is very stiff across its radius, would seem so along it.
    """
    fill(out, 0.0)
    for g in range(p.groups.weights.size):
        length = group_length(p, g, y)
        if length == 0:
            continue
        along = 0.0
        slack = 0.0
        for j in members_of(p.groups, g):
            share = p.unit[j] * y[j] / length
            out[j] = inverse[j] * p.unit[j] * share
            along += out[j] * force[j]
            slack += square(share) * metric[j] * inverse[j]
        for j in members_of(p.groups, g):
            out[j] *= p.groups.weights[g] / length * along / slack
