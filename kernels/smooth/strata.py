"""Losses that couple the rows of an agent, and ignore a common shift of their margins z.

There are two. One is any loss of rows at the agent's best intercept, min_b Σ w·ℓ(z + b). The other
is Cox's partial likelihood, with Efron's ties. Each agent's rows are visited in an *order* that is
cut into *groups*. For Cox the order is by falling time, and a group has equal times, so the risk
set is all rows up to the end of the group. With an intercept, the whole shard is one group.

Both Hessians in z have one form. Let P_g be the rows' `shares` up to the end of group g, and Q_g
those of the events within it. Then, with three numbers b0, b1 and b2 for each group,

    M = diag(curvatures) − Σ_g [ b0·P Pᵀ − b1·(P Qᵀ + Q Pᵀ) + b2·Q Qᵀ ].
"""

import math

from ..algebra.exponential import exp
from ..algebra.vectors import EPSILON, fill
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Bytes, Int32s, Matrix, Record, Vector
from ..compiler.simd import LANES, at, put
from ..runtime.machine import Workspace
from .expansions import Expansion
from .layout import Rows
from .tiles import TILE_ROWS, clear_sums, gather_point, scatter_sums, tile_margins, tile_transpose

# An intercept is found once the slopes cancel to this share. The last Newton step squares that.
_SLOPE_SHARE = 1e-8
# Bisection alone would pin a double down in fewer steps than this.
_MOST_STEPS = 300


class Strata(Record):
    """The state at one point. Vectors have an entry for each stored row, and are weighted.

    `order`, `ends` and `b` go by position: agent i's k-th row is at its first stored row plus k.
    """

    rows: Rows
    weight: Vector
    order: Int32s
    """The row, counted within its agent, that is at each position."""
    ends: Bytes
    """Whether a group ends at each position."""
    events: Vector
    """1 for a row that is an event, and else 0. It is empty if there are none."""
    margins: Vector
    slopes: Vector
    curvatures: Vector
    shares: Vector
    b: Matrix
    """Where each group ends: b0 and, if there are events, b1 and b2."""
    values: Vector
    magnitudes: Vector
    intercepts: Vector
    """These three have an entry for each agent. A magnitude adds up the sizes of the terms."""
    damping: float = 0.0


class Expand(Callback):
    """Fills in an agent's part of the state, from its margins."""

    @staticmethod
    def takes(agent: int, scratch: Vector) -> None: ...


@helper
def rows_of(strata: Strata, agent: int) -> tuple[int, int]:
    """The agent's first stored row, and the end of its rows without the padding."""
    plan = strata.rows.plans[agent]
    return LANES * plan.panel_at, LANES * plan.panel_at + plan.n_rows


@helper
def is_event(strata: Strata, row: int) -> bool:
    return strata.events.size > 0 and at(strata.events, row) > 0 and at(strata.weight, row) > 0


class Profiled(Record):
    """`starts` has where each agent's search begins. If that is not finite, it is the answer."""

    strata: Strata
    expansion: Expansion
    starts: Vector


@helper
def _evaluate(
    op: Profiled, agent: int, b: float, damping: float, scratch: Vector
) -> tuple[float, float, float]:
    """Expand the rows at z + b. Returns the sums of the slopes, their sizes and the curvatures."""
    strata = op.strata
    first, last = rows_of(strata, agent)
    slope = size = curvature = value = magnitude = 0.0
    for top in range(first, last, TILE_ROWS):
        count = min(TILE_ROWS, last - top)
        slopes = strata.slopes[top : top + count]
        curvatures = strata.curvatures[top : top + count]
        values = scratch[:count]
        for r in range(count):
            slopes[r] = at(strata.margins, top + r) + b
        invoke(op.expansion, slopes, values, curvatures, top, damping)
        for r in range(count):
            # A row of weight 0 counts for nothing, even where it overflows.
            weight = at(strata.weight, top + r)
            slopes[r] = weight * slopes[r] if weight else 0.0
            curvatures[r] = weight * curvatures[r] if weight else 0.0
            own = weight * values[r] if weight else 0.0
            slope += slopes[r]
            size += abs(slopes[r])
            curvature += curvatures[r]
            value += own
            magnitude += abs(own)
    strata.values[agent] = value
    strata.magnitudes[agent] = magnitude
    return slope, size, curvature


@helper
def _best_intercept(op: Profiled, agent: int, scratch: Vector) -> float:
    """Find the root of the rising sum of slopes by Newton's method, kept within a bracket."""
    first, last = rows_of(op.strata, agent)
    largest = 0.0
    for row in range(first, last):
        largest = max(largest, abs(at(op.strata.margins, row)))
    b = op.starts[agent]
    low = -math.inf
    high = last_step = math.inf
    reach = max(largest, 1.0)
    for _ in range(_MOST_STEPS):
        slope, size, curvature = _evaluate(op, agent, b, 0.0, scratch)
        step = -slope / curvature
        is_rounding = abs(step) <= 4 * EPSILON * (abs(b) + largest)
        if (abs(slope) <= _SLOPE_SHARE * size and size < math.inf) or is_rounding:
            return b + step if abs(step) <= _SLOPE_SHARE * reach else b
        if slope < 0:
            low = b
        else:
            high = b
        is_fast = abs(step) <= 0.5 * abs(last_step)
        if high - low < math.inf:
            if not (is_fast and low < b + step < high):
                step = 0.5 * (low + high) - b
        elif not (is_fast and abs(step) <= reach):
            # Newton's step is too long where the loss is flat, and too short where it is steep.
            step = reach if slope < 0 else -reach
            reach *= 4
        if b + step == b:
            break
        b += step
        last_step = step
    return b


@kernel
def expand_profiled(op: Profiled, agent: int, scratch: Vector) -> None:
    strata = op.strata
    strata.intercepts[agent] = op.starts[agent]
    if not abs(op.starts[agent]) < math.inf:
        # Its loss is at its infimum, and so adds nothing. All its entries stay 0.
        return
    b = strata.intercepts[agent] = _best_intercept(op, agent, scratch)
    _, _, curvature = _evaluate(op, agent, b, strata.damping, scratch)
    strata.b[rows_of(strata, agent)[1] - 1, 0] = 1.0 / curvature if curvature > 0 else 0.0


@helper
def _set_risks(strata: Strata, first: int, last: int) -> float:
    """Set the shares to w·exp(z − max z), with w of mean 1. Returns that maximum."""
    weight = strata.weight
    margins = strata.margins
    shares = strata.shares
    largest = -math.inf
    total = 0.0
    count = 0
    for row in range(first, last):
        if at(weight, row) > 0:
            largest = max(largest, at(margins, row))
            total += at(weight, row)
            count += 1
    unit = count / total if count else 0.0
    for row in range(first, last):
        put(shares, row, unit * at(weight, row) * exp(min(at(margins, row) - largest, 0.0)))
    return largest


@kernel
def expand_cox(strata: Strata, agent: int, scratch: Vector) -> None:
    """A group with d events of mean weight w̄ adds w̄·Σ_k log(ΣP − (k/d)·ΣQ) − Σ_events w·z.

    A row's curvature is its expected number of events, which is its share times the cumulative
    hazard. The first pass leaves each group's increments of that in `slopes` and `curvatures`.
    """
    first, last = rows_of(strata, agent)
    largest = _set_risks(strata, first, last)
    value = magnitude = at_risk = of_events = event_weight = 0.0
    n_events = 0
    for position in range(first, last):
        row = first + at(strata.order, position)
        at_risk += at(strata.shares, row)
        if is_event(strata, row):
            n_events += 1
            of_events += at(strata.shares, row)
            event_weight += at(strata.weight, row)
            term = at(strata.weight, row) * (largest - at(strata.margins, row))
            value += term
            magnitude += term
        if not at(strata.ends, position):
            continue
        hazard = tied_hazard = b0 = b1 = b2 = 0.0
        for k in range(n_events):
            fraction = k / n_events
            risk = at_risk - fraction * of_events
            term = event_weight / n_events * math.log(risk)
            increment = event_weight / n_events / risk
            value += term
            magnitude += abs(term)
            hazard += increment
            tied_hazard += fraction * increment
            b0 += increment / risk
            b1 += fraction * increment / risk
            b2 += fraction * fraction * increment / risk
        put(strata.slopes, row, hazard)
        put(strata.curvatures, row, tied_hazard)
        put(strata.b, 3 * position, b0)
        put(strata.b, 3 * position + 1, b1)
        put(strata.b, 3 * position + 2, b2)
        of_events = event_weight = 0.0
        n_events = 0
    strata.values[agent] = value
    strata.magnitudes[agent] = magnitude

    cumulative = tied_hazard = 0.0
    for position in range(last - 1, first - 1, -1):
        row = first + at(strata.order, position)
        if at(strata.ends, position):
            cumulative += at(strata.slopes, row)
            tied_hazard = at(strata.curvatures, row)
        event = 1.0 * is_event(strata, row)
        expected = at(strata.shares, row) * (cumulative - event * tied_hazard)
        put(strata.curvatures, row, expected)
        put(strata.slopes, row, expected - event * at(strata.weight, row))


class StratumLoss(Record):
    """`offset` may be empty."""

    strata: Strata
    expand: Expand
    offset: Vector
    ridge: Vector


@kernel
def expand_step(op: StratumLoss, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Add any offsets to the agents' margins, and expand their losses there."""
    for agent in range(first, last):
        _expand(op, agent, work.scratch)


@helper
def _expand(op: StratumLoss, agent: int, scratch: Vector) -> None:
    if op.offset.size:
        first, last = rows_of(op.strata, agent)
        for row in range(first, last):
            op.strata.margins[row] += at(op.offset, row)
    invoke(op.expand, agent, scratch)


class StratumGradient(Record):
    smooth: StratumLoss
    x: Matrix
    out: Matrix


@kernel
def gradient_step(
    op: StratumGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """All of an agent's margins come first, as its slopes depend on them all."""
    strata = op.smooth.strata
    rows = strata.rows
    for agent in range(first, last):
        plan = rows.plans[agent]
        x = op.x[agent]
        out = op.out[agent]
        start = LANES * plan.panel_at
        end = start + LANES * plan.n_panels
        height = LANES * plan.tile
        gather_point(rows, plan, x, work.scratch)
        for row in range(start, end, height):
            z = strata.margins[row : min(row + height, end)]
            tile_margins(rows, plan, (row - start) // LANES, work.scratch, z)
        _expand(op.smooth, agent, work.scratch)
        clear_sums(plan, work.scratch)
        for row in range(start, end, height):
            slopes = strata.slopes[row : min(row + height, end)]
            tile_transpose(rows, plan, (row - start) // LANES, slopes, work.scratch)
        fill(out, 0.0)
        scatter_sums(rows, plan, work.scratch, plan.n_dense, out)
        for j in range(x.size):
            out[j] += op.smooth.ridge[j] * x[j]
