"""Each agent's test that its claimed multipliers are subgradients of its own penalty at x.

v is a subgradient at x exactly if x = prox(x + t·v), for any step t. Here t is a typical length of
x over a typical force in the gradient. So the prox's move, over that length, shows an error in x
and an error in v alike, each relative to its own size.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON

from .._base.checks import Array
from .._binding.penalties.form import Form
from .._binding.penalties.terms import LinearRows
from .claims import Claims

# A prox that takes one step for all features is called once for each such range of their own steps.
_STEP_RANGE = 100.0
# An inexact prox is taken to this share of the length, which is well below any tolerance.
_PROX_ACCURACY = 1e-8
_PROX_LIMIT = 20_000
# A constraint whose terms are all near 0 is measured against this share of x's typical length.
_LEAST_TERMS = 1e-6


class Forces(NamedTuple):
    """The penalties' subgradients: their sum, and the sum of their sizes."""

    total: Array
    terms: Array


class Errors(NamedTuple):
    """What is wrong with some subgradients. All but `gap` are relative."""

    subgradient: float = 0.0
    infeasibility: float = 0.0
    gap: float = 0.0
    """By how much the rows' penalties at x exceed what their multipliers account for."""


def summed_forces(claims: Claims, n: int) -> Forces:
    total, terms = np.zeros((2, n))
    for block, subgradient in zip(claims.pieces.blocks, claims.subgradients, strict=True):
        if subgradient is not None:
            total[block.features] += block.factor * subgradient
            terms[block.features] += block.factor * np.abs(subgradient)
    if (rows := claims.pieces.rows) is not None:
        assert claims.row_multipliers is not None
        multipliers = np.clip(claims.row_multipliers, rows.lower, rows.upper)
        total += multipliers @ rows.matrix
        terms += np.abs(multipliers) @ abs(rows.matrix)
    return Forces(total, terms)


def largest_errors(
    claims: Claims, x: Array, lengths: Array, forces: Array, balance: Array
) -> Errors:
    """Test the claims. `balance` stands in for a subgradient that was left to the certificate."""
    errors = Errors()
    if claims.pieces.rows is not None:
        errors = _row_errors(claims.pieces.rows, claims.row_multipliers, x, lengths, forces)
    worst = errors.subgradient
    for block, subgradient in zip(claims.pieces.blocks, claims.subgradients, strict=True):
        own = block.features
        if subgradient is None:
            subgradient = balance[own] / block.factor
        steps = block.factor * lengths[own] / forces[own]
        moves = _prox_moves(block.form, x[own], subgradient, steps, lengths[own])
        worst = np.maximum(worst, (moves / lengths[own]).max())
    return errors._replace(subgradient=float(worst))


def _prox_moves(form: Form, x: Array, subgradient: Array, steps: Array, lengths: Array) -> Array:
    if (own := form.separable()) is not None:
        # In place, as these vectors set the peak of a wide problem's memory.
        v = steps * subgradient
        v += x
        point = np.abs(v)
        point -= steps * own.l1
        np.copysign(point.clip(min=0, out=point), v, out=point)
        if np.any(own.l2):
            point /= 1 + steps * own.l2
        point.clip(own.lower, own.upper, out=point)
        point -= x
        return np.abs(point, out=point)
    moves = np.full(len(x), math.inf)
    ranges = np.floor(np.log(steps / steps.min()) / math.log(_STEP_RANGE))
    for level in np.unique(ranges[np.isfinite(ranges)]):
        members = ranges == level
        step = math.sqrt(steps[members].min() * steps[members].max())
        accuracy = _PROX_ACCURACY * lengths[members].min()
        found = form.prox(x + step * subgradient, step, accuracy, _PROX_LIMIT)
        moves[members] = np.abs(found.x - x)[members] + found.capped * found.bound
    return moves


def _row_errors(
    rows: LinearRows, multipliers: Array | None, x: Array, lengths: Array, forces: Array
) -> Errors:
    """The same test for each row's margin z and multiplier u, and whether constraints hold."""
    assert multipliers is not None
    sizes = abs(rows.matrix)
    u = np.clip(multipliers, rows.lower, rows.upper)
    z = rows.matrix @ x - rows.offset
    terms = sizes @ np.abs(x) + np.abs(rows.offset)
    distance = np.maximum(np.abs(z) - 4 * EPSILON * terms, 0)
    # How far u is from the limit that the sign of z asks for.
    room = np.where(z > 0, rows.upper - u, u - rows.lower)
    is_violated = np.isinf(room) & (distance > 0)
    reach = sizes @ lengths
    # The change in u, as a share of the forces in the row's columns.
    leverage = sizes @ (1 / forces)
    is_used = (reach > 0) & (distance > 0)
    moves = np.minimum(distance[is_used] / reach[is_used], room[is_used] * leverage[is_used])
    terms += _LEAST_TERMS * reach
    return Errors(
        subgradient=float(moves.max(initial=0)),
        infeasibility=float((distance[is_violated] / terms[is_violated]).max(initial=0)),
        gap=float((np.where(np.isinf(room), np.abs(u), room) * distance).sum()),
    )
