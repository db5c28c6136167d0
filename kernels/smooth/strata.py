"""Losses that couple the rows of an agent, and ignore a common shift of their margins z.

There are two. One is any loss of rows at the agent's best intercept, min_b Σ w·ℓ(z + b). The other
is Cox's partial likelihood, with Efron's ties. Each agent's rows are visited in an *order* that is
cut into *groups*. For Cox the order is by falling time, and a group has equal times, so the risk
set is all rows up to the end of the group. With an intercept, the whole shard is one group.

Both Hessians in z have one form. Let P_g be the rows' `shares` up to the end of group g, and Q_g
those of the events within it. Then, with three numbers b0, b1 and b2 for each group,

    M = diag(curvatures) − Σ_g [ b0·P Pᵀ − b1·(P Qᵀ + Q Pᵀ) + b2·Q Qᵀ ].

Cox's risks exp(z) may span any range, so each group measures them beside the largest of its own
risk set. A row's share is in the unit of its own group, and a running sum is multiplied by a
group's *decay* as it passes between that group and the next.
"""

import math

from ..algebra.exponential import exp
from ..algebra.vectors import EPSILON, fill
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Bytes, Int32s, Matrix, Record, Vector
from ..compiler.simd import LANES, add_at, at, put
from ..runtime.machine import Workspace
from .expansions import Expansion
from .layout import Rows
from .tiles import TILE_ROWS, clear_sums, gather_point, scatter_sums, tile_margins, tile_transpose

# An intercept is found once the slopes cancel to this share. The last Newton step squares that.
_SLOPE_SHARE = 1e-8
# Bisection alone would pin a double down in fewer steps than this.
_MOST_STEPS = 300
# An event is certain if the others at risk have less than this share of the risk. Its terms would
# then cancel to rounding, which a huge covariate magnifies. So its slope is found from that share
# alone, and its part of the Hessian is taken to be diagonal.
_CERTAIN = 1e-12
# The columns of `Strata.groups`. With an intercept there is only the first. The last has the
# others' share for a certain event, and is else negative.
B0, B1, B2, DECAY, HAZARD, TIED_HAZARD, DOUBT = range(7)
N_COX_COLUMNS = 7


class Strata(Record):
    """The state at one point. Vectors have an entry for each stored row, and are weighted.

    `order`, `ends` and `groups` go by position, at which agent i's k-th row is its first plus k.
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
    groups: Matrix
    """Each group's numbers, at the position where it ends."""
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


@helper
def of_group(strata: Strata, position: int, column: int) -> float:
    """One of the numbers of a group under Cox's loss."""
    return at(strata.groups, N_COX_COLUMNS * position + column)


@helper
def _set_of_group(strata: Strata, position: int, column: int, value: float) -> None:
    put(strata.groups, N_COX_COLUMNS * position + column, value)


class Profiled(Record):
    """`starts` has where each agent's search begins. If that is not finite, it is the answer."""

    strata: Strata
    expansion: Expansion
    starts: Vector


@helper
def _evaluate(
    op: Profiled, agent: int, b: float, damping: float, scratch: Vector
) -> tuple[float, float, float, float]:
    """Expand the rows at z + b.

    Returns the sums of the slopes, their sizes, the curvatures, and the curvatures times |z|.
    """
    strata = op.strata
    first, last = rows_of(strata, agent)
    slope = size = curvature = margins = value = magnitude = 0.0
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
            margins += curvatures[r] * abs(at(strata.margins, top + r)) if weight else 0.0
            value += own
            magnitude += abs(own)
    strata.values[agent] = value
    strata.magnitudes[agent] = magnitude
    return slope, size, curvature, margins


@helper
def _largest_margin(strata: Strata, agent: int) -> float:
    first, last = rows_of(strata, agent)
    largest = 0.0
    for row in range(first, last):
        if at(strata.weight, row):
            largest = max(largest, abs(at(strata.margins, row)))
    return largest


@helper
def _best_intercept(op: Profiled, agent: int, scratch: Vector) -> float:
    """Find the root of the rising sum of slopes by Newton's method, kept within a bracket.

    A short step is no sign of a root, as it is also short beside a pole. So the search ends only
    when the slopes cancel, or when the bracket is as narrow as the margins' rounding allows.
    """
    b = op.starts[agent]
    low = -math.inf
    high = last_step = math.inf
    reach = max(_largest_margin(op.strata, agent), 1.0)
    for _ in range(_MOST_STEPS):
        slope, size, curvature, margins = _evaluate(op, agent, b, 0.0, scratch)
        step = -slope / curvature
        if abs(slope) <= _SLOPE_SHARE * size and size < math.inf:
            return b + step if abs(step) <= _SLOPE_SHARE * reach else b
        if slope < 0:
            low = b
        else:
            high = b
        typical_margin = margins / curvature if 0 < margins < math.inf else 0.0
        rounding = 2 * EPSILON * (abs(b) + typical_margin)
        if high - low <= 2 * rounding:
            break
        is_fast = abs(step) <= 0.5 * abs(last_step)
        if abs(step) < rounding:
            step = math.copysign(rounding, -slope)
        if high - low < math.inf:
            if not (is_fast and low < b + step < high):
                step = 0.5 * (low + high) - b
        elif not (is_fast and abs(step) <= reach):
            # Newton's step is too long where the loss is flat, and too short where it is steep.
            step = reach if slope < 0 else -reach
            reach *= 4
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
    slope, _, curvature, _ = _evaluate(op, agent, b, strata.damping, scratch)
    first, last = rows_of(strata, agent)
    inverse = strata.groups[last - 1, B0] = 1.0 / curvature if curvature > 0 else 0.0
    # The step that b's rounding has lost is taken in the slopes. What they had left over would else
    # push x along directions in which the Hessian has no curvature.
    for row in range(first, last):
        add_at(strata.slopes, row, -at(strata.curvatures, row) * inverse * slope)


@helper
def _find_levels(strata: Strata, first: int, last: int, levels: Vector) -> None:
    """Give each row the largest margin in its group's risk set, and each group its decay."""
    level = earlier_level = -math.inf
    start = first
    for position in range(first, last):
        row = first + at(strata.order, position)
        if at(strata.weight, row) > 0:
            level = max(level, at(strata.margins, row))
        if not at(strata.ends, position):
            continue
        _set_of_group(strata, position, DECAY, 1.0)
        if level > earlier_level and start > first:
            _set_of_group(strata, start - 1, DECAY, exp(earlier_level - level))
        for member in range(start, position + 1):
            put(levels, first + at(strata.order, member), level)
        earlier_level = level
        start = position + 1


@helper
def _set_shares(strata: Strata, first: int, last: int, levels: Vector) -> None:
    """Set the shares to w·exp(z − level), with w of mean 1."""
    total = 0.0
    count = 0
    for row in range(first, last):
        total += at(strata.weight, row)
        count += at(strata.weight, row) > 0
    unit = count / total if count else 0.0
    for row in range(first, last):
        weight = at(strata.weight, row)
        risk = exp(at(strata.margins, row) - at(levels, row))
        put(strata.shares, row, unit * weight * risk if weight else 0.0)


@helper
def _close_group(
    strata: Strata, position: int, at_risk: float, of_events: float, weight: float, n_events: int
) -> tuple[float, float]:
    """Write the numbers of a group whose events have this mean weight.

    Returns the sum of its logarithms, and the size that sets their rounding.
    """
    value = magnitude = hazard = tied_hazard = b0 = b1 = b2 = 0.0
    for k in range(n_events):
        fraction = k / n_events
        risk = at_risk - fraction * of_events
        term = weight * math.log(risk)
        increment = weight / risk
        value += term
        magnitude += weight + abs(term)
        hazard += increment
        tied_hazard += fraction * increment
        b0 += increment / risk
        b1 += fraction * increment / risk
        b2 += fraction * fraction * increment / risk
    _set_of_group(strata, position, HAZARD, hazard)
    _set_of_group(strata, position, TIED_HAZARD, tied_hazard)
    _set_of_group(strata, position, B0, b0)
    _set_of_group(strata, position, B1, b1)
    _set_of_group(strata, position, B2, b2)
    return value, magnitude


@helper
def _sum_risk_sets(strata: Strata, agent: int, levels: Vector) -> None:
    """A group with d events of mean weight w̄ adds w̄·Σ_k log(ΣP − (k/d)·ΣQ) − Σ_events w·z."""
    first, last = rows_of(strata, agent)
    value = magnitude = of_others = of_events = event_weight = 0.0
    n_events = 0
    for position in range(first, last):
        row = first + at(strata.order, position)
        if is_event(strata, row):
            n_events += 1
            of_events += at(strata.shares, row)
            event_weight += at(strata.weight, row)
            term = at(strata.weight, row) * (at(levels, row) - at(strata.margins, row))
            value += term
            magnitude += term
        else:
            of_others += at(strata.shares, row)
        if not at(strata.ends, position):
            continue
        at_risk = of_others + of_events
        mean_weight = event_weight / max(n_events, 1)
        logs, sizes = _close_group(strata, position, at_risk, of_events, mean_weight, n_events)
        is_certain = n_events == 1 and of_others <= _CERTAIN * at_risk
        _set_of_group(strata, position, DOUBT, of_others / at_risk if is_certain else -1.0)
        if is_certain:
            _set_of_group(strata, position, B0, 0.0)
        value += logs
        magnitude += sizes
        of_others = at_risk * of_group(strata, position, DECAY)
        of_events = event_weight = 0.0
        n_events = 0
    strata.values[agent] = value
    strata.magnitudes[agent] = magnitude


@helper
def _set_expected_events(strata: Strata, first: int, last: int) -> None:
    """A row's curvature is its expected number of events: its share times the cumulative hazard."""
    cumulative = earlier = tied_hazard = doubt = 0.0
    for position in range(last - 1, first - 1, -1):
        row = first + at(strata.order, position)
        if at(strata.ends, position):
            earlier = cumulative * of_group(strata, position, DECAY)
            cumulative = earlier + of_group(strata, position, HAZARD)
            tied_hazard = of_group(strata, position, TIED_HAZARD)
            doubt = of_group(strata, position, DOUBT)
        share = at(strata.shares, row)
        observed = at(strata.weight, row) if is_event(strata, row) else 0.0
        if observed and doubt >= 0:
            put(strata.curvatures, row, share * earlier + observed * doubt)
            put(strata.slopes, row, share * earlier - observed * doubt)
        else:
            expected = share * (cumulative - tied_hazard if observed else cumulative)
            put(strata.curvatures, row, expected)
            put(strata.slopes, row, expected - observed)


@kernel
def expand_cox(strata: Strata, agent: int, scratch: Vector) -> None:
    first, last = rows_of(strata, agent)
    # The slopes are written last, so until then their room holds the levels.
    levels = strata.slopes
    _find_levels(strata, first, last, levels)
    _set_shares(strata, first, last, levels)
    _sum_risk_sets(strata, agent, levels)
    _set_expected_events(strata, first, last)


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
