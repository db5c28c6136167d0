"""Σ_r c_r a_r a_rᵀ over the rows, on a chosen set of columns.

Chosen columns have places. The *heavy* ones, which most rows use, come first: rows are packed in
them, and multiplied as dense blocks. The *light* ones are multiplied entry by entry.
"""

import math
from typing import Any, NamedTuple

import numba

from ...algebra.blocks import Lines, add_strip
from ...algebra.vectors import copy, fill
from ...compiler.jit import helper, kernel
from ...compiler.records import Int32s, Integers, Matrix, Record, Vector
from ...compiler.shuffles import transposed
from ...compiler.simd import (
    LANES,
    add_at,
    as_integers,
    at,
    fma,
    load,
    prefetch_far,
    put,
    splat,
    store,
)
from ...runtime.machine import Workspace
from ...runtime.services import Service, serve
from ..layout import Rows, dense_offset, dense_quad, is_full
from ..tiles import TILE_ROWS
from .passes import RowRanges

# Rows are packed a run at a time, and multiplied once there is a batch.
_RUN_ROWS = 64
_BATCH_ROWS = 48
# So few entries in a row are not worth sifting.
_FEW_SLOTS = 2
# The side of a square of the matrix that stays in the first-level cache with its mirror image.
_SQUARE = 32


class Hessian(Record):
    """Sum k takes parts first[k]:first[k + 1]. A column that is not chosen has the place -1."""

    parts: RowRanges
    curvature: Vector
    place: Int32s
    n_heavy: int
    """A multiple of LANES."""
    n_known: int
    """The products among so many heavy places are not wanted. A multiple of LANES."""
    order: int
    """Includes LANES spare places at the end, for padding."""
    first: Integers
    sums: Matrix


def scratch_size(n_columns: int, n_heavy: int, order: int) -> int:
    return (
        2 * TILE_ROWS
        + 2 * LANES * (order + 2)
        + (_BATCH_ROWS + _RUN_ROWS + 1) * n_heavy
        + 2 * (n_columns + 1)
        + n_heavy
    )


@kernel
def count_dense_panels(rows: Rows, out: Integers) -> None:
    """Add up, for each column, the panels in which it is stored densely."""
    in_full_shards = 0
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        if is_full(plan, out.size):
            in_full_shards += plan.n_panels
            continue
        for column in rows.columns[plan.column_at :][: plan.n_dense]:
            out[column] += plan.n_panels
    for column in range(out.size):
        out[column] += in_full_shards


@kernel
def assign_places(
    dense_panels: Integers,
    least: float,
    columns: Integers,
    n_known: int,
    places: Integers,
    place: Int32s,
) -> tuple[int, int, int]:
    """Note the place of each chosen column, by its turn in `places` and by its number in `place`.

    It is heavy if it has at least so many dense panels. Returns `n_heavy`, `n_known` and `order`.
    """
    n_heavy = 0
    n_known_heavy = 0
    for k in range(columns.size):
        n_heavy += dense_panels[columns[k]] >= least
        n_known_heavy += dense_panels[columns[k]] >= least and k < n_known
    width = (n_heavy + LANES - 1) & -LANES
    next_heavy = 0
    next_light = width
    for k in range(columns.size):
        is_heavy = dense_panels[columns[k]] >= least
        places[k] = place[columns[k]] = next_heavy if is_heavy else next_light
        next_heavy += is_heavy
        next_light += not is_heavy
    return width, n_known_heavy & -LANES, ((next_light + LANES - 1) & -LANES) + LANES


@helper
def _add_packed(op: Hessian, packed: Vector, n_rows: int, out: Vector) -> None:
    """The lower triangle of PᵀP."""
    width = op.n_heavy
    order = op.order
    for i in range(op.n_known, width, LANES):
        left = Lines(packed, i, width)
        right = Lines(packed, 0, width)
        add_strip(left, 1, right, n_rows, i + LANES, Lines(out, i * order, order), 1.0)


@helper
def _is_heavy(place: int, n_heavy: int) -> bool:
    """Without its sign, the −1 of a column that is not chosen is the largest of all places."""
    return numba.uint64(place) < numba.uint64(n_heavy)


@helper
def _find_places(
    op: Hessian, plan: Any, place: Integers, source: Integers, light: Integers
) -> tuple[int, bool]:
    """Each heavy place's dense column or -1, and a list of the dense columns that are light.

    Returns the list's length, and whether heavy columns are all dense and light ones all sparse.
    """
    columns = op.parts.rows.columns[plan.column_at :]
    all_places = op.place
    width = op.n_heavy
    count = 0
    for p in range(width):
        put(source, p, -1)
    for column in range(plan.n_dense):
        p = numba.int64(at(all_places, at(columns, column)))
        put(place, column, p)
        if p >= width:
            put(light, count, column)
            count += 1
        elif p >= 0:
            put(source, p, column)
    n_heavy_sparse = 0
    for column in range(plan.n_dense, plan.n_columns):
        p = numba.int64(at(all_places, at(columns, column)))
        put(place, column, p)
        n_heavy_sparse += _is_heavy(p, width)
    place[plan.n_columns] = -1
    return count, count + n_heavy_sparse == 0


class _Run(NamedTuple):
    """Some rows of a tile. The last two fields are for `dense_quad`."""

    offset: int
    stride: int
    height: int
    to_next_tile: int
    pitch: int
    n_left: int


class _Room(NamedTuple):
    """Scratch. Row r of a run is packed from packed[line[r]] on. Light entries are interleaved as
    in a panel.
    """

    roots: Vector
    line: Integers
    light: Integers
    entries: Vector
    packed: Vector


@helper
def _split_panel(
    op: Hessian, plan: Any, panel: int, first: int, place: Integers, room: Any, n_listed: int
) -> int:
    """Pack the heavy ones of its sparse entries, and list the light ones. Returns the length of the
    padded lists.
    """
    rows = op.parts.rows
    width = op.n_heavy
    longest = n_listed
    indices = rows.indices[plan.index_at :]
    values = rows.values[plan.value_at :]
    is_binary = plan.binary
    start = LANES * numba.int64(at(rows.slot_start, panel))
    n_slots = numba.int64(at(rows.slot_count, panel))
    for lane in range(LANES):
        root = at(room.roots, first + lane)
        line = at(room.line, first + lane)
        k = LANES * n_listed + lane
        for slot in range(start + lane, start + LANES * n_slots if root else 0, LANES):
            p = at(place, at(indices, slot))
            value = root if is_binary else root * at(values, slot)
            if _is_heavy(p, width):
                put(room.packed, line + p, value)
            put(room.light, k, p)
            put(room.entries, k, value)
            k += LANES * (p >= width)
        # Each list's end is noted past the longest possible one.
        put(room.light, room.light.size - LANES + lane, k)
        longest = max(longest, k >> 2)
    for lane in range(LANES):
        for k in range(at(room.light, room.light.size - LANES + lane), LANES * longest, LANES):
            put(room.light, k, op.order - LANES + lane)
            put(room.entries, k, 0.0)
    return longest


@helper
def _add_light(room: Any, first: int, count: int, width: int, out: Vector, order: int) -> None:
    """For the four rows of a panel at once. Between light columns, a product goes to either side of
    the diagonal.
    """
    light = room.light
    entries = room.entries
    packed = room.packed
    line = room.line
    l0, l1, l2, l3 = at(line, first), at(line, first + 1), at(line, first + 2), at(line, first + 3)
    for a in range(0, LANES * count, LANES):
        p0, p1 = order * at(light, a), order * at(light, a + 1)
        p2, p3 = order * at(light, a + 2), order * at(light, a + 3)
        v0, v1, v2, v3 = at(entries, a), at(entries, a + 1), at(entries, a + 2), at(entries, a + 3)
        for b in range(0, a + 1, LANES):
            add_at(out, p0 + at(light, b), v0 * at(entries, b))
            add_at(out, p1 + at(light, b + 1), v1 * at(entries, b + 1))
            add_at(out, p2 + at(light, b + 2), v2 * at(entries, b + 2))
            add_at(out, p3 + at(light, b + 3), v3 * at(entries, b + 3))
        for j in range(0, width, LANES):
            store(out, p0 + j, fma(splat(v0), load(packed, l0 + j), load(out, p0 + j)))
            store(out, p1 + j, fma(splat(v1), load(packed, l1 + j), load(out, p1 + j)))
            store(out, p2 + j, fma(splat(v2), load(packed, l2 + j), load(out, p2 + j)))
            store(out, p3 + j, fma(splat(v3), load(packed, l3 + j), load(out, p3 + j)))


@helper
def _list_panel(
    rows: Any, plan: Any, panel: int, first: int, place: Integers, room: Any, spare: int
) -> int:
    """As `_split_panel`, for a few entries of which none is heavy. Those not chosen go to the spare
    places.
    """
    start = LANES * numba.int64(at(rows.slot_start, panel))
    count = numba.int64(at(rows.slot_count, panel))
    indices = rows.indices
    roots = load(room.roots, first)
    for k in range(0, LANES * count, LANES):
        store(
            room.entries,
            k,
            roots if plan.binary else roots * load(rows.values, plan.value_at + start + k),
        )
        for lane in range(LANES):
            p = at(place, at(indices, plan.index_at + start + k + lane))
            put(room.light, k + lane, p if p >= 0 else spare + lane)
    return count


@helper
def _place_rows(curvature: Vector, n_packed: int, width: int, room: Any) -> int:
    """Rows without curvature share a spare line. Returns how many are packed after this run."""
    n_flat = 0
    for r in range(curvature.size):
        room.roots[r] = math.sqrt(curvature[r])
        room.line[r] = width * (n_packed + r)
        n_flat += curvature[r] == 0.0
    if n_flat == 0:
        return n_packed + curvature.size
    for r in range(curvature.size):
        room.line[r] = width * (n_packed if curvature[r] else _BATCH_ROWS + _RUN_ROWS)
        n_packed += curvature[r] != 0.0
    return n_packed


@helper
def _scaled_quad(dense: Vector, run: _Run, column: int, row: int, root: Any) -> Any:
    """Return four rows of a dense column times their roots, or zeros for the column −1.

    The bus meanwhile fetches the same entries of the next tile.
    """
    first = run.offset + column * run.stride + row
    prefetch_far(dense, first + run.to_next_tile)
    if column < 0:
        return splat(0.0)
    return root * dense_quad(dense, first, run.pitch, run.n_left)


@helper
def _pack_dense(dense: Vector, run: _Run, source: Integers, room: Any) -> None:
    """Pack every heavy place of these rows. One that has no dense column here gets 0."""
    roots = room.roots
    line = room.line
    packed = room.packed
    for p in range(0, source.size, LANES):
        a = at(source, p)
        b = at(source, p + 1)
        c = at(source, p + 2)
        d = at(source, p + 3)
        for r in range(0, run.height, LANES):
            root = load(roots, r)
            r0, r1, r2, r3 = transposed(
                _scaled_quad(dense, run, a, r, root),
                _scaled_quad(dense, run, b, r, root),
                _scaled_quad(dense, run, c, r, root),
                _scaled_quad(dense, run, d, r, root),
            )
            store(packed, at(line, r) + p, r0)
            store(packed, at(line, r + 1) + p, r1)
            store(packed, at(line, r + 2) + p, r2)
            store(packed, at(line, r + 3) + p, r3)


@helper
def _list_dense(
    dense: Vector, run: _Run, first: int, light: Integers, place: Integers, room: Any
) -> None:
    """Begin a panel's lists of light entries with those of the `light` dense columns."""
    for k in range(light.size):
        column = at(light, k)
        entries = dense_quad(dense, run.offset + column * run.stride + first, run.pitch, run.n_left)
        store(room.entries, LANES * k, load(room.roots, first) * entries)
        for lane in range(LANES):
            put(room.light, LANES * k + lane, at(place, column))


@kernel
def hessian_step(op: Hessian, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = op.parts.rows
    width = op.n_heavy
    order = op.order
    scratch = work.scratch
    lists = scratch[2 * TILE_ROWS :]
    size = LANES * (order + 2)
    dense = rows.dense
    room = _Room(
        scratch,
        as_integers(scratch[TILE_ROWS:]),
        as_integers(lists[:size]),
        lists[size:],
        lists[2 * size :],
    )
    n_light = 0
    is_plain = False
    was_full = False
    for k in range(first, last):
        out = op.sums[k]
        n_packed = 0
        fill(out, 0.0)
        for part in range(op.first[k], op.first[k + 1]):
            plan = rows.plans[parts.agent[part]]
            row = LANES * parts.top[part]
            place = as_integers(scratch[scratch.size - 2 * plan.n_columns - 2 - width :])
            light = place[plan.n_columns + 1 :]
            source = place[2 * plan.n_columns + 2 :]
            # Full shards number their columns alike, so the last one's places serve the next.
            if not (was_full and is_full(plan, op.place.size)):
                n_light, is_plain = _find_places(op, plan, place, source, light)
            was_full = is_full(plan, op.place.size)
            while row < LANES * parts.bottom[part]:
                offset, stride = dense_offset(plan, row)
                stored = LANES * plan.panel_at + row
                height = LANES if plan.pitch else min(_RUN_ROWS, stride - row % (LANES * plan.tile))
                to_next_tile = LANES * plan.pitch if plan.pitch else stride * plan.n_dense
                run = _Run(offset, stride, height, to_next_tile, plan.pitch, plan.n_rows - row)
                n_packed = _place_rows(
                    op.curvature[stored : stored + height], n_packed, width, room
                )
                _pack_dense(dense, run, source, room)
                for r in range(0, height if plan.n_slots or n_light else 0, LANES):
                    panel = (stored + r) >> 2
                    if is_plain and at(rows.slot_count, panel) <= _FEW_SLOTS:
                        count = _list_panel(rows, plan, panel, r, place, room, order - LANES)
                    else:
                        _list_dense(dense, run, r, light[:n_light], place, room)
                        count = _split_panel(op, plan, panel, r, place, room, n_light)
                    _add_light(room, r, count, width, out, order)
                if n_packed >= _BATCH_ROWS:
                    _add_packed(op, room.packed, n_packed, out)
                    n_packed = 0
                row += height
        _add_packed(op, room.packed, n_packed, out)


class Joining(Record):
    hessian: Hessian
    summing: Service
    """Runs `hessian_step`."""
    held: Vector
    """If it is not empty it gets the rows' curvatures, from which their drift is then measured."""
    places: Integers
    n_known: int
    out: Matrix


@kernel
def sum_hessian(joining: Joining) -> None:
    """Take the sums, add them in order, and give the matrix for the columns with these places.

    The entries among the first `n_known` of them are left as they are.
    """
    op = joining.hessian
    places = joining.places
    n_known = joining.n_known
    out = joining.out
    copy(joining.held, op.curvature)
    serve(joining.summing)
    joined = op.sums[0]
    order = op.order
    for k in range(1, op.sums.shape[0]):
        other = op.sums[k]
        for p in range(joined.size):
            joined[p] += other[p]
    # By squares that stay in the cache, as half of the reads and writes go down columns.
    for top in range(n_known, places.size, _SQUARE):
        for left in range(0, min(top + _SQUARE, places.size), _SQUARE):
            for a in range(top, min(top + _SQUARE, places.size)):
                for b in range(left, min(left + _SQUARE, a + 1)):
                    i = max(places[a], places[b])
                    j = min(places[a], places[b])
                    mirrored = at(joined, j * order + i) if op.n_heavy <= j < i else 0.0
                    out[a, b] = out[b, a] = at(joined, i * order + j) + mirrored
