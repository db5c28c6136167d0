"""Each agent's test that the multipliers are subgradients of its own penalty at x.

v is a subgradient at x exactly if x = prox(x + t·v), for any step t. Here t is a typical length of
x over a typical force in the gradient. So the prox's move, over that length, shows an error in x
and an error in v alike, each relative to its own size. The move over t is the *correction* that
makes v a true subgradient, at the point where the prox lands.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.certificate import balance

from ..._base.checks import Array
from ..._communication.messages import Largest
from ..._forms.form import Separable
from ..._forms.pieces import Block, Pieces
from ..._forms.terms import LinearRows
from ..._scaling.vectors import inner, length
from ..multipliers import Multipliers

# A prox that takes one step for all features is called once for each such range of their own steps.
_STEP_RANGE = 100.0
# An inexact prox is taken to this share of the length, which is well below any tolerance.
_PROX_ACCURACY = 1e-8
_PROX_LIMIT = 20_000


class Forces(NamedTuple):
    """What the multipliers exert."""

    total: Array
    terms: Array
    """Its sizes are the sums of the sizes of the terms in each entry of `total`."""
    work: float
    """The same for the derivative along x itself."""
    level: float = 0.0
    """The size of the terms that cancel in the values of rows near their kinks."""


class Units(NamedTuple):
    """Each feature's typical length and force, all of which are positive.

    A feature's length is that over which its force does as much work as all forces do along x. But
    it is never longer than x, so that a small column cannot hide a plain error.
    """

    lengths: Array
    forces: Array


class Errors(NamedTuple):
    """What is wrong with some multipliers."""

    move: Largest
    """The longest move of a prox, as a share of its feature's length."""
    gap: float
    """By how much the penalties at x exceed what the multipliers account for."""
    correction_work: float
    """The corrections' product with x."""


class Landing(NamedTuple):
    """What a block's prox shows. The last two are with the block's factor."""

    move: float
    gap: float
    """g(x) − g(p) − v·(x − p) for the landing point p, which is a bound on Fenchel's gap."""
    corrections: Array


def _distinct_blocks(pieces: Pieces, multipliers: Multipliers) -> list[tuple[Block, Array]]:
    """Join the blocks that have the very same penalty and subgradient, by adding their factors."""
    joined: dict[tuple[int, int, int], tuple[Block, Array]] = {}
    for block, subgradient in zip(pieces.blocks, multipliers.subgradients, strict=True):
        key = id(block.form), block.start, id(subgradient)
        if key in joined:
            block = block._replace(factor=block.factor + joined[key][0].factor)
        joined[key] = block, subgradient
    return list(joined.values())


def _sizes_of(matrix: sp.csr_array) -> sp.csr_array:
    """As `abs`, which would check the indices and copy them."""
    return sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def summed_forces(pieces: Pieces, multipliers: Multipliers, x: Array) -> Forces:
    total, terms = np.zeros((2, len(x)))
    work = level = 0.0
    for block, subgradient in _distinct_blocks(pieces, multipliers):
        force = block.factor * subgradient
        total[block.features] += force
        terms[block.features] += np.abs(force)
        work += abs(inner(force, x[block.features]))
    if (rows := pieces.rows) is not None:
        assert multipliers.of_rows is not None
        u = np.clip(multipliers.of_rows, rows.lower, rows.upper)
        total += u @ rows.matrix
        terms += np.abs(u) @ _sizes_of(rows.matrix)
        images = rows.matrix @ x
        work += float(np.abs(u * images).sum())
        jumps = np.nan_to_num(rows.upper - rows.lower, posinf=0.0)
        level = inner(jumps, np.minimum(np.abs(images), np.abs(rows.offset)))
    return Forces(total, terms, work, level)


def errors_of(pieces: Pieces, multipliers: Multipliers, x: Array, units: Units) -> Errors:
    moves = [0.0]
    gap = correction_work = 0.0
    if pieces.rows is not None:
        assert multipliers.of_rows is not None
        moves[0], gap = _row_errors(pieces.rows, multipliers.of_rows, x, units)
    for block, subgradient in _distinct_blocks(pieces, multipliers):
        own = block.features
        own_units = Units(units.lengths[own], units.forces[own])
        landing = landing_of(block, x[own], block.factor * subgradient, own_units)
        moves.append(landing.move)
        gap += landing.gap
        correction_work += inner(landing.corrections, x[own])
    return Errors(Largest(float(np.max(moves))), gap, correction_work)


def landing_of(block: Block, x: Array, force: Array, units: Units) -> Landing:
    """Test the subgradient that, times the block's factor, is this force."""
    if (separable := block.form.separable()) is None:
        return _coupled_landing(block, x, force / block.factor, units)
    op = separable_landing(separable, block.factor, x, force, units)
    balance.land(op)
    return Landing(op.move, op.gap, op.corrections)


_as_matrix = functools.partial(np.array, dtype=float, copy=None, order="C", ndmin=2)


def separable_landing(
    separable: Separable, factor: float, x: Array, force: Array, units: Units
) -> balance.Landing:
    l1, l2, lower, upper = map(_as_matrix, separable)
    return balance.Landing(
        l1=l1,
        l2=l2,
        lower=lower,
        upper=upper,
        factor=factor,
        x=x,
        force=force,
        lengths=units.lengths,
        forces=units.forces,
        corrections=np.empty(len(x)),
    )


def _coupled_landing(block: Block, x: Array, subgradient: Array, units: Units) -> Landing:
    """Go from the shortest steps to the longest, which would magnify the others' errors in v."""
    # Through the coupling, each entry of v is known only as well as a typical one.
    typical = length(subgradient) / math.sqrt(len(x))
    steps = units.lengths / (units.forces / block.factor + typical)
    ranges = np.floor(np.log(steps / steps.min()) / math.log(_STEP_RANGE))
    if not np.isfinite(ranges).all():
        return Landing(math.inf, math.inf, np.zeros(len(x)))
    form = block.form
    point, corrections, moves = np.zeros((3, len(x)))
    for level in np.unique(ranges):
        members = ranges == level
        step = math.sqrt(steps[members].min()) * math.sqrt(steps[members].max())
        accuracy = _PROX_ACCURACY * units.lengths[members].min()
        found = form.prox(x + step * (subgradient + corrections), step, accuracy, _PROX_LIMIT)
        point[members] = found.x[members]
        corrections[members] = (x - found.x)[members] / step
        moves[members] = np.abs(x - found.x)[members] + (found.bound if found.capped else 0.0)
    rise = form.value(x.copy(), math.inf) - form.value(point, math.inf)
    gap = max(rise - inner(subgradient, x - point), 0.0)
    move = float((moves / units.lengths).max())
    return Landing(move, block.factor * gap, block.factor * corrections)


def _row_errors(
    rows: LinearRows, multipliers: Array, x: Array, units: Units
) -> tuple[float, float]:
    """Make the same test for each row's margin z and multiplier u. Returns the move and the gap."""
    sizes = _sizes_of(rows.matrix)
    u = np.clip(multipliers, rows.lower, rows.upper)
    z = rows.matrix @ x - rows.offset
    rounding = 4 * EPSILON * (sizes @ np.abs(x) + np.abs(rows.offset))
    distance = np.maximum(np.abs(z) - rounding, 0)
    # How far u is from the limit that the sign of z asks for.
    room = np.where(z > 0, rows.upper - u, u - rows.lower)
    reach = sizes @ units.lengths
    # A change in u, as a share of the forces in the row's columns.
    leverage = sizes @ (1 / units.forces)
    is_used = (reach > 0) & (distance > 0)
    moves = np.minimum(distance[is_used] / reach[is_used], room[is_used] * leverage[is_used])
    gaps = np.where(np.isinf(room), np.abs(u), room) * distance
    return float(moves.max(initial=0)), float(gaps[is_used].sum())
