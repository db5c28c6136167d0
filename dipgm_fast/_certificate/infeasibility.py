"""Proves that constraints have no common point, by multipliers that show it.

At any x, let n_c = x − (the projection of x on constraint c). Every z that meets c has
n_c·(z − x) ≤ −‖n_c‖². So if the n_c add up to 0 and are not all 0, no z meets them all. They do at
the x that minimises Σ‖n_c‖², which is sought by gradient steps of Barzilai and Borwein's length.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra.vectors import EPSILON

from .._base.checks import Array
from .._binding.penalties.assignment import Assignment
from .._binding.penalties.form import Form
from .._binding.penalties.pieces import stacked
from .._binding.penalties.terms import LinearRows
from .._communication.communicator import Communicator
from .._communication.messages import Largest
from .._scaling.vectors import inner, length

# A prox with a step this short is the projection on the penalty's domain.
_NO_STEP = 1e-30
# Closer than this share of their size, constraints are taken to meet.
_LEAST_GAP = 1e-7
# The normals must cancel in each column to this share of their terms, or to their rounding.
_CANCELLATION = 1e-11
# Constraints that are this much nearer than the farthest take no part in the clash.
_BYSTANDER = 1e-6
# For one agent's own constraints, where a step costs no message.
_OWN_STEPS = 2000
# HiGHS drops entries below 1e-9 in silence. Ruiz's scaling has settled after so many sweeps.
_LEAST_ENTRY = 1e-8
_SCALING_SWEEPS = 8


class Project(NamedTuple):
    """Sum the normals at x, of the constraints that are further from it than `least`."""

    x: Array
    least: float


class Normals(NamedTuple):
    total: Array
    terms: Array
    n_violated: float
    longest: Largest


class Clash(NamedTuple):
    is_proven: bool


class _Constraints:
    """The constraints among some penalties: rows of unit length, and others with a projection."""

    def __init__(self, forms: Sequence[Form]) -> None:
        parts = [part for form in forms for part, _ in form.parts() if part.constrains]
        self.others = [part for part in parts if part.rows() is None]
        blocks = [block for part in parts for block in part.rows() or ()]
        self.rows: LinearRows | None = None
        if blocks:
            matrix, offset, lower, upper = stacked(blocks, [1.0] * len(blocks))
            lengths = np.sqrt((matrix * matrix).sum(axis=1))
            lengths[lengths == 0] = 1
            self.rows = LinearRows(
                sp.csr_array(matrix / lengths[:, None]), offset / lengths, lower, upper
            )

    def normals(self, request: Project) -> Normals:
        x, least = request
        total, terms = np.zeros((2, len(x)))
        distances = []
        if self.rows is not None:
            matrix, offset, lower, upper = self.rows
            z = matrix @ x - offset
            z *= np.isinf(np.where(z > 0, upper, lower)) & (np.abs(z) > least)
            total += z @ matrix
            terms += np.abs(z) @ abs(matrix)
            distances += np.abs(z[z != 0]).tolist()
        for form in self.others:
            normal = x - form.prox(x, _NO_STEP).x
            if (distance := length(normal)) > least:
                total += normal
                terms += distance
                distances.append(distance)
        return Normals(total, terms, len(distances), Largest(max(distances, default=0.0)))


def _finds_clash(normals_at: Callable[[Project], Normals], x: Array, n_steps: int) -> bool:
    here = normals_at(Project(x, 0.0))
    first_distance = here.longest.value
    step = 1 / max(here.n_violated, 1)
    for _ in range(n_steps):
        distance = here.longest.value
        size = length(x)
        if not distance > _LEAST_GAP * max(size, _LEAST_GAP * first_distance):
            return False
        if (
            np.abs(here.total) <= (_CANCELLATION + 16 * EPSILON * size / distance) * here.terms
        ).all():
            return True
        move = -step * here.total
        x = x + move
        there = normals_at(Project(x, _BYSTANDER * distance))
        change = there.total - here.total
        bend = inner(move, change)
        step = bend / inner(change, change) if bend > 0 else 1 / max(there.n_violated, 1)
        here = there
    return False


def agents_clash(penalties: Assignment, communicator: Communicator, x: Array, n_steps: int) -> bool:
    """Look for the proof from x on, with at most so many sums along the tree."""
    communicator.serve(Project, _Constraints(penalties.forms).normals)
    start = x[: penalties.n_features]
    found = communicator.lead(lambda: Clash(_finds_clash(communicator.ask, start, n_steps)), Clash)
    return found.is_proven


def has_empty_domain(penalties: Assignment) -> bool:
    """Whether some agent's own constraints already clash, in which case its prox would not end."""
    return any(_is_empty(form) for form in penalties.forms if form.constrains)


def _is_empty(form: Form) -> bool:
    origin = np.zeros(form.n)
    if not form.term().state_size or form.value(origin, 0.0) < math.inf:
        return False
    constraints = _Constraints([form])
    if constraints.rows is not None and _has_no_solution(constraints.rows):
        return True
    return bool(constraints.others) and _finds_clash(constraints.normals, origin, _OWN_STEPS)


def _has_no_solution(rows: LinearRows) -> bool:
    """By a linear program, whose rows and columns are first brought to one scale."""
    from scipy.optimize import linprog

    has_upper = np.isinf(rows.upper)
    has_lower = np.isinf(rows.lower)
    matrix = sp.vstack((rows.matrix[has_upper], -rows.matrix[has_lower]), format="csr")
    bound = np.concatenate((rows.offset[has_upper], -rows.offset[has_lower]))
    if not len(bound):
        return False
    for _ in range(_SCALING_SWEEPS):
        heights, widths = (np.sqrt(abs(matrix).max(axis=axis).toarray().ravel()) for axis in (1, 0))
        heights[heights == 0] = 1
        widths[widths == 0] = 1
        matrix = sp.csr_array(matrix / heights[:, None] / widths)
        bound = bound / heights
    if np.abs(matrix.data).min(initial=1) < _LEAST_ENTRY:
        return False
    found = linprog(np.zeros(matrix.shape[1]), A_ub=matrix, b_ub=bound, bounds=(None, None))
    is_infeasible: bool = found.status == 2
    return is_infeasible
