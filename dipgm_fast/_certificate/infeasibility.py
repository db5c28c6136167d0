"""Proves that constraints have no common point, by multipliers that show it.

At any x, let n_c = x − (the projection of x on constraint c). Every z that meets c has
n_c·(z − x) ≤ −‖n_c‖². So if the n_c add up to 0 and are not all 0, no z meets them all. They do at
the x that minimises Σ‖n_c‖², which is sought by gradient steps of Barzilai and Borwein's length.

The search starts from 0, so that it owes nothing to a solver or to the size of the fit.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra.vectors import EPSILON

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.messages import Largest
from .._forms.assignment import Assignment
from .._forms.form import Form
from .._scaling.vectors import inner, length
from .constraints import Constraints, Rows, forgiven_distance

# Closer than this share of their own terms, linear constraints are taken to meet. A curved one's
# normal has the rounding of x, so it needs a wider gap to tell a clash from a narrow wedge.
_LEAST_GAP = 1e-12
_LEAST_CURVED_GAP = 1e-9
# A constraint through 0 is missed by its whole terms however near x comes. So the search also ends
# once the distance has fallen to this share of the first.
_LEAST_SHARE_OF_FIRST = 1e-40
# The normals must cancel in each column to this share of their terms, or to their rounding.
_CANCELLATION = 1e-11
# Constraints that are this much nearer than the farthest take no part in the contradiction.
_BYSTANDER = 1e-6
# For one agent's own constraints, where a step costs no message.
_OWN_STEPS = 2000
# HiGHS drops entries below 1e-9 in silence. Ruiz's scaling has settled after so many sweeps.
_LEAST_ENTRY = 1e-8
_SCALING_SWEEPS = 8


class Feasibility(enum.IntEnum):
    UNKNOWN = 0
    FEASIBLE = 1
    INFEASIBLE = 2


class Move(NamedTuple):
    """Move x, and sum the normals of the constraints that are further from it than `least`."""

    move: Array
    least: float


class Normals(NamedTuple):
    total: Array
    noise: Array
    """How much of `total` may be left when the normals cancel."""
    n_missed: float
    longest: Largest
    """These two leave out the constraints that are as good as met."""
    largest_bound: Largest


class Searched(NamedTuple):
    feasibility: int


class _Walk:
    """Follows the search for some penalties' constraints.

    The rows' margins are updated by each move, and not computed from x. So their normals keep all
    their digits, however narrow the gap is.
    """

    def __init__(self, forms: Sequence[Form]) -> None:
        self.constraints = constraints = Constraints(forms)
        linear = constraints.boxes + constraints.linear
        self.rows = Rows(linear) if linear else None
        self._x = np.zeros(forms[0].n)
        self._margins = np.zeros(0) if self.rows is None else self.rows.margins(self._x)

    def normals(self, request: Move) -> Normals:
        self._x = x = self._x + request.move
        total, noise = np.zeros((2, len(x)))
        distances = []
        if (rows := self.rows) is not None:
            self._margins += rows.matrix @ request.move
            misses = rows.misses(x, self._margins)
            z = misses.distances * (np.abs(misses.distances) > request.least)
            total += z @ rows.matrix
            noise += _CANCELLATION * (np.abs(z) @ rows.sizes)
            distances += np.abs(misses.distances[misses.shares > _LEAST_GAP]).tolist()
        for features, normal, terms in self.constraints.normals(x):
            if (distance := length(normal)) > request.least:
                total[features] += normal
                noise[features] += _CANCELLATION * distance + 16 * EPSILON * terms
            if distance > _LEAST_CURVED_GAP * terms:
                distances.append(distance)
        longest = Largest(max(distances, default=0.0))
        return Normals(
            total, noise, len(distances), longest, Largest(self.constraints.largest_bound)
        )


def _search(normals_after: Callable[[Move], Normals], answer: Array, n_steps: int) -> Feasibility:
    """The solver's answer only tells which bounds are too far out to have any part."""
    here = normals_after(Move(np.zeros(len(answer)), 0.0))
    forgiven = forgiven_distance(here.largest_bound.value, answer)
    negligible = max(_LEAST_SHARE_OF_FIRST * here.longest.value, forgiven)
    step = 1 / max(here.n_missed, 1)
    least = 0.0
    for _ in range(n_steps):
        distance = here.longest.value
        if distance <= negligible:
            return Feasibility.FEASIBLE
        if distance > least and (np.abs(here.total) <= here.noise).all():
            return Feasibility.INFEASIBLE
        move = -step * here.total
        least = _BYSTANDER * distance
        there = normals_after(Move(move, least))
        change = there.total - here.total
        bend = inner(move, change)
        step = bend / inner(change, change) if bend > 0 else 1 / max(there.n_missed, 1)
        here = there
    return Feasibility.UNKNOWN


def feasibility(
    penalties: Assignment, communicator: Communicator, x: Array, n_steps: int
) -> Feasibility:
    """Look for a common point or for the proof that there is none, with at most so many sums."""
    communicator.serve({Move: _Walk(penalties.forms).normals})

    def job() -> Searched:
        return Searched(_search(communicator.ask, x[: penalties.n_features], n_steps))

    with np.errstate(all="ignore"):
        return Feasibility(communicator.lead(job, Searched).feasibility)


def has_empty_domain(penalties: Assignment) -> bool:
    """Whether some agent's own constraints have no common point, so that its prox cannot end."""
    return penalties.constrains and any(_is_empty(one) for one in penalties.forms if one.constrains)


def _is_empty(form: Form) -> bool:
    if not form.term().state_size or form.value(np.zeros(form.n), 0.0) < math.inf:
        return False
    walk = _Walk([form])
    if walk.rows is not None and _has_no_solution(walk.rows):
        return True
    if not walk.constraints.curved:
        return False
    with np.errstate(all="ignore"):
        return (
            _search(walk.normals, np.full(form.n, math.inf), _OWN_STEPS) is Feasibility.INFEASIBLE
        )


def _has_no_solution(rows: Rows) -> bool:
    """Decide by a linear program, whose rows and columns are first brought to one scale."""
    from scipy.optimize import linprog

    matrix = sp.vstack((rows.matrix[rows.has_upper], -rows.matrix[rows.has_lower]), format="csr")
    bound = np.concatenate((rows.offset[rows.has_upper], -rows.offset[rows.has_lower]))
    if not (bound < 0).any():
        return False
    for _ in range(_SCALING_SWEEPS):
        heights, widths = (np.sqrt(abs(matrix).max(axis=axis).toarray().ravel()) for axis in (1, 0))
        heights[heights == 0] = 1
        widths[widths == 0] = 1
        matrix = sp.csr_array(matrix / heights[:, None] / widths)
        bound = bound / heights
    if np.abs(matrix.data).min(initial=1) < _LEAST_ENTRY:
        return False
    # HiGHS's tolerance is absolute, and the rounding of large bounds would exceed it.
    bound /= max(-bound.min(), 1)
    found = linprog(np.zeros(matrix.shape[1]), matrix, bound, bounds=(None, None))
    is_infeasible: bool = found.status == 2
    return is_infeasible
