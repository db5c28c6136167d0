"""The prox of any sum of penalties, from the parts' own proxes and values.

Part t has a dual u_t, and x = v − step·metric·Σ u_t. With T parts and n features, the scratch from
`scratch_at` on is

    | x: n | one part's argument: n | the parts' points: Tn | two copies of the duals: 2Tn |
"""

import math

from ..algebra.vectors import EPSILON, copy, square, squared_length
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Record, Vector
from ..runtime.machine import Workspace
from .proximal import Prox, Value, finish

# An inexact part runs to rounding, which takes far fewer iterations than this from its warm start.
_PART_LIMIT = 10_000
# Momentum has done harm when the parts' squared disagreement is this many times its least.
_SETBACK = 4


class Summands(Record):
    """Σ factors_t · g_t. The state holds each part's dual point, then part t's own state at
    state_at[t].
    """

    proxes: list[Prox]
    values: list[Value]
    factors: Vector
    state_at: Integers
    scratch_at: int
    """Where the scratch that the parts do not use begins."""


def scratch_size(n_parts: int, n_features: int) -> int:
    return (3 * n_parts + 2) * n_features


@helper
def _gap(
    term: Summands, x: Vector, points: Vector, duals: Vector, slack: float, work: Workspace
) -> tuple[float, float]:
    """Σ_t g_t(x) − g_t(p_t) − u_t·(x − p_t), where u_t is a subgradient at p_t, and the rounding in
    that.
    """
    n = x.size
    gap = 0.0
    noise = 0.0
    for t in range(term.factors.size):
        point = points[t * n : (t + 1) * n]
        here = term.factors[t] * invoke(term.values[t], x, slack, work)
        there = term.factors[t] * invoke(term.values[t], point, math.inf, work)
        excess = here - there
        for j in range(n):
            excess -= duals[t * n + j] * (x[j] - point[j])
        gap += abs(excess)
        noise += 4 * EPSILON * (abs(here) + abs(there))
    return (gap, noise) if gap < math.inf else (math.inf, 0.0)


@helper
def _extrapolate(duals: Vector, before: Vector, start: Vector, run: int) -> int:
    """Nesterov's momentum on the duals, dropped when a sweep turned against it. Returns the sweeps
    since then.
    """
    against = 0.0
    for p in range(duals.size):
        against += (start[p] - duals[p]) * (duals[p] - before[p])
    run = 0 if run == 0 or against > 0 else run
    momentum = run / (run + 3.0)
    for p in range(duals.size):
        start[p] = duals[p] + momentum * (duals[p] - before[p]) if run else duals[p]
        before[p] = duals[p]
        duals[p] = start[p]
    return run + 1


@helper
def _sweep(
    term: Summands, v: Vector, step: float, state: Vector, limit: int, work: Workspace
) -> tuple[float, bool]:
    """Update each part's dual in turn, by that part's prox.

    Return the arguments' squared size, and whether an inexact part stopped at its limit.
    """
    n = v.size
    metric = work.metric
    own = work.scratch[term.scratch_at :]
    x = own[:n]
    shifted = own[n : 2 * n]
    points = own[2 * n :]
    copy(x, v)
    for t in range(term.factors.size):
        for j in range(n):
            x[j] -= step * metric[j] * state[t * n + j]

    tolerance = work.tolerance
    was_capped = work.capped
    # The gap holds only for true subgradients, so inexact parts run to rounding.
    work.tolerance = 0.0
    work.limit = max(limit, _PART_LIMIT)
    work.capped = False
    size = 0.0
    for t in range(term.factors.size):
        dual = state[t * n : (t + 1) * n]
        point = points[t * n : (t + 1) * n]
        for j in range(n):
            shifted[j] = x[j] + step * metric[j] * dual[j]
        size += squared_length(shifted, metric)
        part_state = state[term.state_at[t] : term.state_at[t + 1]]
        invoke(term.proxes[t], shifted, step * term.factors[t], point, part_state, work)
        for j in range(n):
            dual[j] = (shifted[j] - point[j]) / (step * metric[j])
            x[j] = point[j]
    is_unproven = work.capped
    work.tolerance = tolerance
    work.limit = limit
    work.capped = was_capped
    return size, is_unproven


@helper
def _snap(
    x: Vector, points: Vector, n_parts: int, metric: Vector, out: Vector
) -> tuple[float, float]:
    """Set `out` to x, with an exact 0 wherever a part's point has one.

    Return the squared distances from x of the parts' points, and of `out`.
    """
    n = x.size
    spread = snapped = 0.0
    for j in range(n):
        out[j] = x[j]
        for t in range(n_parts):
            spread += square(points[t * n + j] - x[j]) / metric[j]
            if points[t * n + j] == 0.0:
                out[j] = 0.0
        snapped += square(out[j] - x[j]) / metric[j]
    return spread, snapped


@kernel
def sum_prox(
    term: Summands, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """Run Dykstra's method, which is block ascent on the dual, until the duality gap is small."""
    n = v.size
    n_parts = term.factors.size
    own = work.scratch[term.scratch_at :]
    points = own[2 * n :]
    before = points[n_parts * n :]
    start = points[2 * n_parts * n :]
    tolerance = work.tolerance
    limit = work.limit
    sweeps = 0
    run = 0
    spread = math.inf
    least_spread = math.inf
    longest_run = limit
    while True:
        # With more than two parts momentum is unproven, so each time that it does harm it is
        # allowed less.
        if spread > _SETBACK * least_spread and n_parts > 2:
            longest_run = run // 2
            least_spread = spread
        least_spread = min(least_spread, spread)
        if sweeps > 1:
            # The first part's dual is found anew from the others.
            run = run if run <= longest_run else 0
            run = _extrapolate(state[n : n_parts * n], before, start, run)
        size, is_unproven = _sweep(term, v, step, state, limit, work)
        sweeps += 1
        spread, snapped = _snap(own[:n], points, n_parts, work.metric, out)
        rounding = 8 * EPSILON * math.sqrt(size)
        at_rest = not math.sqrt(spread) > rounding
        if is_unproven:
            finish(work, max(sweeps, limit), math.inf, False)
            return math.inf
        if at_rest or math.sqrt(spread) <= tolerance or sweeps >= limit:
            gap, noise = _gap(term, out, points, state, 4 * rounding, work)
            error = math.sqrt(2 * step * (gap + noise) + snapped)
            # Where a group is about to vanish the duals creep for ever, long after the gap is all
            # rounding.
            only_creeps = gap <= noise and spread + snapped <= tolerance**2
            if finish(work, sweeps, error, at_rest or only_creeps):
                return error


@kernel
def chain_prox(
    term: Summands, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """One prox after the other, which is the prox of the sum when the first is l1 and the second
    keeps signs.
    """
    middle = work.scratch[term.scratch_at : term.scratch_at + v.size]
    invoke(term.proxes[0], v, step * term.factors[0], middle, state, work)
    return invoke(term.proxes[1], middle, step * term.factors[1], out, state, work)


@kernel
def multiple_prox(
    term: Summands, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """The prox of a sum that has only one part."""
    return invoke(term.proxes[0], v, step * term.factors[0], out, state, work)


@kernel
def sum_value(term: Summands, x: Vector, slack: float, work: Workspace) -> float:
    result = 0.0
    for t in range(term.factors.size):
        result += term.factors[t] * invoke(term.values[t], x, slack, work)
    return result
