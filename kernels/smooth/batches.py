"""Gradients from a few of each agent's rows."""

from typing import Any

from ..algebra.draws import SAMPLING, draw
from ..algebra.vectors import add_scaled, fill
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.simd import LANES, add_at, at
from ..runtime.machine import Workspace
from ..runtime.rounds import Monitor
from .gradients import Gradient
from .layout import Rows, dense_offset, slot_value, slots_of_row
from .tiles import gather_point


class Batches(Record):
    """One row is drawn from each of `size` equal runs of a shard, so that a batch of all rows is
    exact.

    For SAGA, `slopes` has each row's last slope and `known` each agent's gradient from those. Else
    both are empty.
    """

    whole: Gradient
    monitor: Monitor
    seed: int
    first_agent: int
    size: int
    slopes: Vector
    known: Matrix


@helper
def _margin(rows: Rows, plan: Any, row: int, x: Vector) -> float:
    offset, stride = dense_offset(plan, row)
    first, last = slots_of_row(rows, plan, row)
    margin = 0.0
    for column in range(plan.n_dense):
        margin += at(rows.dense, offset + column * stride) * at(x, column)
    for slot in range(first, last, LANES):
        margin += slot_value(rows, plan, slot) * x[at(rows.indices, plan.index_at + slot)]
    return margin


@helper
def _add_row(rows: Rows, plan: Any, row: int, factor: float, out: Vector) -> None:
    offset, stride = dense_offset(plan, row)
    first, last = slots_of_row(rows, plan, row)
    for column in range(plan.n_dense):
        add_at(out, column, factor * at(rows.dense, offset + column * stride))
    for slot in range(first, last, LANES):
        add_at(out, at(rows.indices, plan.index_at + slot), factor * slot_value(rows, plan, slot))


@kernel
def batch_gradient_step(op: Batches, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.whole.smooth
    is_saga = op.slopes.size > 0
    z = work.scratch[:1]
    rows = smooth.rows
    for agent in range(first, last):
        plan = rows.plans[agent]
        x = op.whole.x[agent]
        out = op.whole.out[agent]
        room = plan.n_columns + 1
        size = min(op.size, plan.n_rows)
        point = work.scratch[1:][:room]
        estimate = work.scratch[1 + room :][:room]
        change = work.scratch[1 + 2 * room :][:room]
        gather_point(rows, plan, x, point)
        fill(estimate, 0.0)
        fill(change, 0.0)
        for k in range(size):
            low = k * plan.n_rows // size
            high = (k + 1) * plan.n_rows // size
            row = low + int(
                (high - low)
                * draw(op.seed, SAMPLING, op.monitor.round, ((op.first_agent + agent) << 32) + k)
            )
            z[0] = _margin(rows, plan, row, point)
            place = LANES * plan.panel_at + row
            invoke(smooth.slopes, z, place)
            slope = z[0]
            if is_saga:
                slope, op.slopes[place] = slope - op.slopes[place], slope
                _add_row(rows, plan, row, slope, change)
            _add_row(rows, plan, row, (high - low) * slope, estimate)
        for j in range(x.size):
            out[j] = smooth.ridge[j] * x[j]
        if is_saga:
            add_scaled(out, 1.0, op.known[agent])
        for column in range(plan.n_columns):
            feature = rows.columns[plan.column_at + column]
            out[feature] += estimate[column]
            if is_saga:
                op.known[agent, feature] += change[column]
