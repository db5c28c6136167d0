"""Second-order work on losses that couple an agent's rows. `smooth/strata.py` has the notation."""

import math
from typing import Any

import numba

from ...algebra.vectors import fill
from ...compiler.jit import helper, kernel
from ...compiler.records import Integers, Matrix, Record, Vector
from ...compiler.simd import (
    LANES,
    WIDE,
    add_at,
    add_to,
    as_integers,
    at,
    fma,
    load_wide,
    put,
    splat_wide,
)
from ...runtime.machine import Workspace
from ..layout import dense_offset, slot_value
from ..strata import (
    B0,
    B1,
    B2,
    DECAY,
    DOUBT,
    HAZARD,
    TIED_HAZARD,
    Strata,
    is_event,
    of_group,
    rows_of,
)
from .passes import CURVATURE, DRIFTED, MAGNITUDE, MARGINS, MOST_DRIFT, SLOPES, VALUE

# So many vectors are gathered before their outer products are added, and stay in the cache.
_HELD_VECTORS = 32


class Facts(Record):
    """Row i of `out` gets agent i's facts of a pass. `held` has the last Hessian's curvatures."""

    strata: Strata
    held: Vector
    out: Matrix


@kernel
def facts_step(op: Facts, first: int, last: int, sums: Vector, work: Workspace) -> None:
    strata = op.strata
    for agent in range(first, last):
        top, bottom = rows_of(strata, agent)
        squares = curvature = reach = 0.0
        n_drifted = 0
        for row in range(top, bottom):
            if at(strata.weight, row) > 0:
                own = at(strata.curvatures, row)
                squares += at(strata.slopes, row) * at(strata.slopes, row) / at(strata.weight, row)
                curvature += own
                reach += own * at(strata.margins, row) * at(strata.margins, row)
                n_drifted += abs(own - at(op.held, row)) > MOST_DRIFT * at(op.held, row)
        out = op.out[agent]
        out[VALUE] = strata.values[agent]
        out[MAGNITUDE] = strata.magnitudes[agent]
        out[SLOPES] = squares
        out[CURVATURE] = curvature
        out[MARGINS] = reach
        out[DRIFTED] = n_drifted


@helper
def _factors(strata: Strata, position: int) -> tuple[float, float, float]:
    if strata.groups.shape[1] == 1:
        return at(strata.groups, position), 0.0, 0.0
    return (
        of_group(strata, position, B0),
        of_group(strata, position, B1),
        of_group(strata, position, B2),
    )


@helper
def _decay(strata: Strata, position: int) -> float:
    return 1.0 if strata.groups.shape[1] == 1 else of_group(strata, position, DECAY)


class Product(Record):
    """v becomes Mv. `spare` has two rows as long as v."""

    strata: Strata
    v: Vector
    spare: Matrix


@kernel
def product_step(op: Product, first: int, last: int, sums: Vector, work: Workspace) -> None:
    strata = op.strata
    v = op.v
    of_all = op.spare[0]
    of_tied = op.spare[1]
    for agent in range(first, last):
        top, bottom = rows_of(strata, agent)
        p = q = 0.0
        for position in range(top, bottom):
            row = top + at(strata.order, position)
            term = at(strata.shares, row) * at(v, row)
            p += term
            q += term if is_event(strata, row) else 0.0
            if at(strata.ends, position):
                b0, b1, b2 = _factors(strata, position)
                put(of_all, position, b0 * p - b1 * q)
                put(of_tied, position, b1 * p - b2 * q)
                p *= _decay(strata, position)
                q = 0.0
        cumulative = tied = 0.0
        for position in range(bottom - 1, top - 1, -1):
            row = top + at(strata.order, position)
            if at(strata.ends, position):
                cumulative = _decay(strata, position) * cumulative + at(of_all, position)
                tied = at(of_tied, position)
            pull = cumulative - tied if is_event(strata, row) else cumulative
            put(v, row, at(strata.curvatures, row) * at(v, row) - at(strata.shares, row) * pull)
        for row in range(bottom, (bottom + LANES - 1) & -LANES):
            put(v, row, 0.0)


@kernel
def subtract_risk_set_means(strata: Strata, agent: int, v: Vector) -> None:
    """Under Cox's loss, replace v at each event by its excess over the mean of those at risk.

    These are Schoenfeld's residuals. The agent's other rows get 0.
    """
    top, bottom = rows_of(strata, agent)
    p = q = event_weight = 0.0
    start = top
    for position in range(top, bottom):
        row = top + at(strata.order, position)
        term = at(strata.shares, row) * at(v, row)
        p += term
        if is_event(strata, row):
            q += term
            event_weight += at(strata.weight, row)
        if not at(strata.ends, position):
            continue
        is_in_doubt = of_group(strata, position, DOUBT) < 0
        hazard = of_group(strata, position, HAZARD)
        mean = (hazard * p - of_group(strata, position, TIED_HAZARD) * q) / event_weight
        for member in range(start, position + 1):
            row = top + at(strata.order, member)
            put(v, row, at(v, row) - mean if is_in_doubt and is_event(strata, row) else 0.0)
        p *= of_group(strata, position, DECAY)
        q = event_weight = 0.0
        start = position + 1


class Deflation(Record):
    """Aᵀ(diag(curvatures) − M)A on some columns, in the lower triangles of a few sums.

    Sum k takes the groups that end at positions bounds[k]:bounds[k + 1], and those lie within the
    agents from agents[k] on. Column j has row place[j] of a sum, or none if that is −1.
    """

    strata: Strata
    place: Integers
    order: int
    """That of a sum, a multiple of 8."""
    bounds: Integers
    agents: Integers
    sums: Matrix


def deflation_scratch_size(order: int, n_columns: int) -> int:
    return (_HELD_VECTORS + 2) * order + 3 * n_columns + 1


@helper
def _add_outer_products(vectors: Vector, count: int, order: int, out: Vector) -> None:
    """Add them for so many vectors to the lower triangle, four rows and eight columns at a time."""
    for i in range(0, order, 4):
        for j in range(0, i + 4, WIDE):
            s0 = s1 = s2 = s3 = splat_wide(0.0)
            for p in range(0, count * order, order):
                across = load_wide(vectors, p + j)
                s0 = fma(splat_wide(at(vectors, p + i)), across, s0)
                s1 = fma(splat_wide(at(vectors, p + i + 1)), across, s1)
                s2 = fma(splat_wide(at(vectors, p + i + 2)), across, s2)
                s3 = fma(splat_wide(at(vectors, p + i + 3)), across, s3)
            add_to(out, i * order + j, s0)
            add_to(out, (i + 1) * order + j, s1)
            add_to(out, (i + 2) * order + j, s2)
            add_to(out, (i + 3) * order + j, s3)


@helper
def _find_places(op: Deflation, plan: Any, places: Integers, wanted: Integers) -> int:
    """Give each of the shard's columns its place, and list the dense ones that have one."""
    count = 0
    for column in range(plan.n_columns):
        places[column] = at(op.place, at(op.strata.rows.columns, plan.column_at + column))
        wanted[count] = column
        count += column < plan.n_dense and places[column] >= 0
    places[plan.n_columns] = -1
    return count


@helper
def _add_row(
    op: Deflation, plan: Any, row: int, factor: float, places: Any, dense: Any, out: Vector
) -> None:
    rows = op.strata.rows
    offset, stride = dense_offset(plan, row)
    for k in range(dense.size):
        entry = at(rows.dense, offset + at(dense, k) * stride)
        add_at(out, at(places, at(dense, k)), factor * entry)
    panel = plan.panel_at + (row >> 2)
    start = LANES * numba.int64(at(rows.slot_start, panel)) + (row & 3)
    for slot in range(start, start + LANES * at(rows.slot_count, panel), LANES):
        place = at(places, at(rows.indices, plan.index_at + slot))
        if place >= 0:
            add_at(out, place, factor * slot_value(rows, plan, slot))


@helper
def _hold_group(op: Deflation, position: int, earlier: Vector, events: Vector, held: Vector) -> int:
    """Write the group's term as the outer products of up to two vectors. Returns their number."""
    b0, b1, b2 = _factors(op.strata, position)
    if not b0 > 0:
        return 0
    root = math.sqrt(b0)
    for j in range(op.order):
        held[j] = root * (earlier[j] + (1.0 - b1 / b0) * events[j])
    rest = b2 - b1 * (b1 / b0)
    if not rest > 0:
        return 1
    for j in range(op.order):
        held[op.order + j] = math.sqrt(rest) * events[j]
    return 2


@kernel
def deflation_step(op: Deflation, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """AᵀP is kept in two parts: that of the group's events, and that of all other rows so far."""
    strata = op.strata
    order = op.order
    held = work.scratch
    earlier = held[_HELD_VECTORS * order :][:order]
    events = held[(_HELD_VECTORS + 1) * order :][:order]
    places = as_integers(held[(_HELD_VECTORS + 2) * order :])
    for k in range(first, last):
        fill(op.sums[k], 0.0)
        count = 0
        for agent in range(op.agents[k], strata.rows.plans.size):
            top, bottom = rows_of(strata, agent)
            if top >= op.bounds[k + 1]:
                break
            plan = strata.rows.plans[agent]
            wanted = places[plan.n_columns + 1 :]
            dense = wanted[: _find_places(op, plan, places, wanted)]
            fill(earlier, 0.0)
            fill(events, 0.0)
            has_events = False
            for position in range(top, min(bottom, op.bounds[k + 1])):
                row = numba.int64(at(strata.order, position))
                counts = is_event(strata, top + row)
                has_events |= counts
                share = at(strata.shares, top + row)
                _add_row(op, plan, row, share, places, dense, events if counts else earlier)
                if not at(strata.ends, position):
                    continue
                if position >= op.bounds[k]:
                    count += _hold_group(op, position, earlier, events, held[count * order :])
                if count + 2 > _HELD_VECTORS:
                    _add_outer_products(held, count, order, op.sums[k])
                    count = 0
                decay = _decay(strata, position)
                for j in range(order if has_events or decay < 1 else 0):
                    earlier[j] = decay * (earlier[j] + events[j])
                    events[j] = 0.0
                has_events = False
        _add_outer_products(held, count, order, op.sums[k])
