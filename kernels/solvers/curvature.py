"""Steps that measure an agent's own curvature, through differences of its gradient.

They ask for nothing but gradients, and so serve for every loss and every layout of the rows.
"""

import math

from ..algebra.vectors import EPSILON, add_scaled, copy, dot, fill, squared_distance
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Matrix, Record, Vector
from ..prox.proximal import Proximal
from ..runtime.machine import Step, Workspace
from ..runtime.rounds import CAPPED, GRADIENTS, INNER

# A forward difference over this share of x is good to about the same share.
_PROBE = math.sqrt(EPSILON)
# Conjugate gradients end when the residual has fallen to this share, just above that noise.
_RESIDUAL_SHARE = 1e-7
# A move below this share of x and of the gradient step shows rounding, and not curvature.
_LEAST_MOVE = 1e-10


class Probe(Record):
    """`gradient` maps `point` to `slope`."""

    gradient: Step
    point: Matrix
    slope: Matrix


@helper
def _find_slope(
    probe: Probe, agent: int, x: Vector, length: float, d: Vector, sums: Vector, work: Workspace
) -> None:
    """Set the probe's slope to ∇f(x + length·d), and count that gradient."""
    point = probe.point[agent]
    for j in range(x.size):
        point[j] = x[j] + length * d[j]
    invoke(probe.gradient, agent, agent + 1, sums, work)
    sums[GRADIENTS] += 1


class HessianSystem(Record):
    """out_i = (∇²f_i(x_i) + shifts_i·I)⁻¹ v_i, where `at_x` is ∇f(x)."""

    probe: Probe
    x: Matrix
    at_x: Matrix
    v: Matrix
    shifts: Vector
    out: Matrix
    residual: Matrix
    direction: Matrix
    is_quadratic: bool
    limit: int


@helper
def _solve_system(op: HessianSystem, agent: int, sums: Vector, work: Workspace) -> None:
    """Conjugate gradients, with H·d = (∇f(x + h·d) − ∇f(x))/h."""
    x = op.x[agent]
    at_x = op.at_x[agent]
    out = op.out[agent]
    residual = op.residual[agent]
    d = op.direction[agent]
    image = op.probe.slope[agent]
    shift = op.shifts[agent]
    copy(residual, op.v[agent])
    copy(d, residual)
    fill(out, 0.0)
    squares = dot(residual, residual)
    enough = _RESIDUAL_SHARE**2 * squares
    # The gradient of a quadratic is linear, so a long probe is exact and loses no digits.
    reach = math.sqrt(dot(x, x)) + math.sqrt(dot(at_x, at_x) + squares) / shift
    reach *= 1.0 if op.is_quadratic else _PROBE
    count = 0
    while squares > enough and count < op.limit:
        length = reach / math.sqrt(dot(d, d))
        _find_slope(op.probe, agent, x, length, d, sums, work)
        for j in range(x.size):
            image[j] = (image[j] - at_x[j]) / length + shift * d[j]
        step = squares / max(dot(d, image), shift * dot(d, d))
        add_scaled(out, step, d)
        add_scaled(residual, -step, image)
        earlier = squares
        squares = dot(residual, residual)
        for j in range(x.size):
            d[j] = residual[j] + squares / earlier * d[j]
        count += 1
    sums[INNER] += count
    sums[CAPPED] += squares > enough


@kernel
def hessian_solve_step(
    op: HessianSystem, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    for agent in range(first, last):
        _solve_system(op, agent, sums, work)


class LineSearch(Record):
    """Each agent halves t, from entry 0 of `start`, until p = base + t·direction has

        f(p) − f(x) − ∇f(x)·(p − x) ≤ share·‖p − x‖²/(2t).

    `found` gets the agents' steps, and `least` the least of all.
    """

    probe: Probe
    x: Matrix
    at_x: Matrix
    base: Matrix
    direction: Matrix
    start: Matrix
    move: Matrix
    share: float
    lipschitz: Vector
    is_quadratic: bool
    found: Vector
    least: Vector
    out: Matrix
    n: int


@helper
def _rise(op: LineSearch, agent: int, part: float, sums: Vector, work: Workspace) -> float:
    """Return φ(part) = (∇f(x + part·move) − ∇f(x))·move."""
    move = op.move[agent]
    at_x = op.at_x[agent]
    slope = op.probe.slope[agent]
    _find_slope(op.probe, agent, op.x[agent], part, move, sums, work)
    sums[INNER] += 1
    add_scaled(slope, -1.0, at_x)
    return dot(slope, move)


@helper
def _is_short(op: LineSearch, agent: int, t: float, sums: Vector, work: Workspace) -> bool:
    """The left side is the integral of φ from 0 to 1, which unlike f(p) − f(x) keeps its digits.

    It is φ(1)/2 for a quadratic. Otherwise it is at most φ(1), and Simpson's rule gives its value.
    """
    if t * op.lipschitz[agent] <= op.share:
        return True
    x = op.x[agent]
    move = op.move[agent]
    copy(move, op.base[agent])
    add_scaled(move, t, op.direction[agent])
    squares = squared_distance(move, x)
    add_scaled(move, -1.0, x)
    if not squares > _LEAST_MOVE**2 * (dot(x, x) + t * t * dot(op.at_x[agent], op.at_x[agent])):
        return True
    allowed = op.share * squares / (2 * t)
    at_end = _rise(op, agent, 1.0, sums, work)
    if op.is_quadratic or at_end <= allowed:
        return at_end <= 2 * allowed
    return 4 * _rise(op, agent, 0.5, sums, work) + at_end <= 6 * allowed


@kernel
def line_search_step(op: LineSearch, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        t = op.start[agent, 0]
        while not _is_short(op, agent, t, sums, work):
            t /= 2
        op.found[agent] = t


@kernel
def find_least_step(op: LineSearch, count: int) -> int:
    least = math.inf
    for agent in range(op.found.size):
        least = min(least, op.found[agent])
    op.least[0] = least
    return 0


@kernel
def spread_least_step(op: LineSearch, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        fill(op.out[agent][: op.n], op.least[0])


class GivenSteps(Record):
    """Makes entry 0 of each row of `steps`, or of its only one, that agent's step in the prox."""

    prox: Proximal
    steps: Matrix


@kernel
def take_steps(op: GivenSteps, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        op.prox.steps[agent] = op.steps[min(agent, op.steps.shape[0] - 1), 0]
