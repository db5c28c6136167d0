"""The pieces of the agents' penalties, each smoothed around its multipliers.

A piece with the multiplier u and the stiffness σ has the envelope min_p g(p) + u·(x − p) +
σ/2 ‖x − p‖², in the model's units. Its slope at x is the next multiplier, and ‖x − p‖ is its
*violation*. Each piece raises its own stiffness when its violation falls too slowly.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.prox.envelopes import Curvature
from dipgm_kernels.runtime.machine import Workspace
from dipgm_kernels.solvers import lagrangian

from ..._base.checks import Array
from ..._forms.pieces import Block
from ..._forms.polyhedral.row_matrix import RowMatrix
from ..._forms.terms import LinearRows
from ..._machine import nanoseconds
from ..._machine.threads import Task
from .base import Merit, row_merit

# Beside the model's diagonal of 1. A softer envelope is easier to minimise, but the violations fall
# only by about 1/σ for each update. Past the most, the model would be lost in the rounding.
FIRST_STIFFNESS = 10.0
_MOST_STIFFNESS = 1e14
# A violation that keeps more than this share over an update gets so many times the stiffness.
_SLOW = 0.02
_HARDENING = 10.0
# A new model may change which pieces are active, and that is found sooner with softer envelopes.
_SOFTENING = 0.1
_ROUNDING = 4 * EPSILON
# The least exact value is that of latent groups, which is found by iteration to about this share.
_VALUE_ROUNDING = 2e-13
# A run of blocks pays for a matrix of its own if it has so many, and as many as that has rows.
_LEAST_SHARE = 64
_MOST_SHARES = 32


class Sums(NamedTuple):
    """The envelopes at a point, summed over pieces. Vectors are in the units of x."""

    slope: Array
    n_pinned: Array
    """How many pieces hold each feature at exactly 0."""
    squared_violation: float
    pressure: float
    """Σ σ·violation², which is what an update of the multipliers would change."""
    gap: float
    """About how far the true penalties exceed what the multipliers account for."""
    squared_force: float
    """Σ ‖slope‖² in the model's units, before any cancellation between pieces."""


class Diagonals(NamedTuple):
    """The diagonal of the envelopes' curvature, in two parts."""

    uncoupled: Array
    """That of the pieces in which a feature has no curvature with any other."""
    coupled: Array


class _Coupling(NamedTuple):
    """The entries of `Curvature` that belong to some term. The terms are numbered from 0."""

    features: Array
    diagonal: Array
    normals: Array
    factors: Array
    terms: Array


class _Stiffness:
    """The stiffness of each piece, and its violation at the last evaluation and the last update."""

    def __init__(self, count: int) -> None:
        self.values = np.full(count, FIRST_STIFFNESS)
        self.violations = np.zeros(count)
        self._before = np.zeros(count)

    def soften(self, least: float) -> None:
        np.maximum(_SOFTENING * self.values, np.minimum(self.values, least), out=self.values)
        self._before = np.zeros(len(self.values))

    def harden(self) -> None:
        self.values[self.violations > _SLOW * self._before] *= _HARDENING
        np.minimum(self.values, _MOST_STIFFNESS, out=self.values)
        self._before = self.violations


class RowEnvelopes:
    """Rows see only the step from the start, which keeps the rounding of x out of
    the multipliers.
    """

    def __init__(self, rows: LinearRows) -> None:
        self._rows = rows
        rows.matrix.sum_duplicates()
        self._matrix = RowMatrix(rows.matrix)
        self._pattern = rows.matrix.indptr.astype(np.int64), rows.matrix.indices.astype(np.int64)
        is_single = (np.diff(rows.matrix.indptr) == 1) & (rows.offset == 0)
        self._pinning = np.flatnonzero(is_single)
        self._pinned = self._pattern[1][self._pattern[0][self._pinning]]
        self.multipliers = np.zeros(len(rows.offset))
        self.stiffness = _Stiffness(len(rows.offset))

    def begin(self, x: Array, unit: Array) -> None:
        self._start = self._matrix.times(x) - self._rows.offset
        self._start_terms = self._matrix.sizes_times(np.abs(x)) + np.abs(self._rows.offset)
        squared_lengths = self._matrix.sizes_times(unit**2, is_squared=True)
        self._is_empty = squared_lengths == 0
        self._lengths = np.sqrt(np.where(self._is_empty, 1.0, squared_lengths))

    def _rates(self) -> Array:
        """How fast each multiplier grows with its row's margin."""
        return self.stiffness.values / self._lengths**2

    def evaluate(self, step: Array, curvature: Array) -> Sums:
        rows = self._rows
        rates = self._rates()
        z = self._start + self._matrix.times(step)
        aims = self.multipliers + rates * z
        self._next = u = np.minimum(np.maximum(aims, rows.lower), rows.upper)
        is_active = (rows.lower < aims) & (aims < rows.upper)
        lagrangian.add_row_curvature(*self._pattern, rows.matrix.data, rates * is_active, curvature)

        rounding = _ROUNDING * (self._start_terms + self._matrix.sizes_times(np.abs(step)))
        misses = np.where(is_active, np.abs(z), np.abs(u - self.multipliers) / rates)
        self.stiffness.violations = violations = np.maximum(misses - rounding, 0) / self._lengths
        room = np.where(z > 0, rows.upper - u, u - rows.lower)
        room = np.where(np.isinf(room), np.abs(u), room)
        return Sums(
            slope=self._matrix.transposed_times(u),
            n_pinned=np.bincount(self._pinned, is_active[self._pinning], len(step)),
            squared_violation=float(np.square(violations).sum()),
            pressure=float((self.stiffness.values * np.square(violations)).sum()),
            gap=float((room * np.maximum(np.abs(z) - rounding, 0)).sum()),
            squared_force=float(np.square(u * self._lengths).sum()),
        )

    def add_slopes(self, step: Array, direction: Array, lengths: Array, slopes: Array) -> None:
        rows = self._rows
        rates = self._rates()
        aims = self.multipliers + rates * (self._start + self._matrix.times(step))
        moves = self._matrix.times(direction)
        lagrangian.row_slopes(aims, rates * moves, rows.lower, rows.upper, moves, lengths, slopes)

    def update(self) -> None:
        self.multipliers[:] = self._next

    def merit(self, x: Array) -> Merit:
        return row_merit(self._rows, self._matrix.sizes_times(np.abs(x)), self.multipliers, x)

    def state(self) -> dict[str, Array]:
        return {"row_multipliers": self.multipliers, "row_stiffness": self.stiffness.values}


def _shares(
    n_blocks: int, order: int, scratch_size: int, noted: Curvature
) -> list[lagrangian.Share]:
    """Cut the blocks into runs, whose number does not depend on the threads.

    The first adds its curvature to the caller's matrix, and each of the others to one of its own.
    """
    count = min(n_blocks // max(_LEAST_SHARE, order), _MOST_SHARES) or 1
    cuts = (np.arange(count + 1) * n_blocks // count).tolist()
    return [
        lagrangian.Share(
            first=first,
            last=last,
            curvature=noted.with_fields(matrix=np.zeros((order, order))) if first else noted,
            work=Workspace(scratch=np.zeros(scratch_size), metric=np.ones(order)),
        )
        for first, last in itertools.pairwise(cuts)
    ]


class BlockEnvelopes:
    """Flat vectors hold one block after another.

    `features` gives each of their entries' feature.
    """

    def __init__(self, blocks: Sequence[Block], order: int, n_threads: int) -> None:
        self.blocks = blocks
        smoothings = [block.form.smoothing() for block in blocks]
        terms = [block.form.term() for block in blocks]
        sizes = [block.form.n for block in blocks]
        self.at = np.cumsum([0, *sizes])
        self._owners = np.repeat(np.arange(len(blocks)), sizes)
        starts = np.array([block.start for block in blocks])
        self.features = np.arange(self.at[-1]) + (starts - self.at[:-1])[self._owners]
        self._uniform = [k for k, smoothing in enumerate(smoothings) if smoothing.is_uniform]
        self._constrains = any(block.form.constrains for block in blocks)
        state_at = np.cumsum([0, *(smoothing.state_size for smoothing in smoothings)])
        metric, self.multipliers, arguments, self.points, slopes = np.zeros((5, self.at[-1]))
        self._record = lagrangian.Blocks(
            envelopes=[smoothing.envelope for smoothing in smoothings],
            values=[term.value for term in terms],
            factors=np.array([block.factor for block in blocks], np.float64),
            starts=starts,
            at=self.at,
            states=np.zeros(state_at[-1]),
            state_at=state_at,
            steps=np.zeros(len(blocks)),
            metric=metric,
            multipliers=self.multipliers,
            arguments=arguments,
            points=self.points,
            slopes=slopes,
        )
        scratch_size = max(
            [one.scratch_size for one in smoothings] + [term.scratch_size for term in terms]
        )
        diagonal, normals, factors = np.zeros((3, self.at[-1]))
        self._curvature = Curvature(
            diagonal=diagonal,
            normals=normals,
            factors=factors,
            leaders=np.zeros(self.at[-1], np.int64),
            matrix=np.zeros((0, 0)),
        )
        self._shares = _shares(len(blocks), order, scratch_size, self._curvature)
        self._job = lagrangian.Job(
            blocks=self._record,
            shares=self._shares,
            x=np.zeros(order),
            direction=np.zeros(order),
            lengths=np.zeros(0),
            slopes=np.zeros((0, 0)),
        )
        costs = nanoseconds.ENVELOPE + nanoseconds.ENVELOPE_ENTRY * np.array(sizes)
        self._task = Task(np.add.reduceat(costs, [one.first for one in self._shares]), 0, n_threads)
        self.stiffness = _Stiffness(len(blocks))

    def _by_block(self, values: Array) -> Array:
        return np.add.reduceat(values, self.at[:-1])

    def begin(self, x: Array, unit: Array) -> None:
        self._start = x
        self._units = unit[self.features]
        squares = self._units**2
        for block in self._uniform:
            own = squares[self.at[block] : self.at[block + 1]]
            own[:] = own.max()
        self._longest = np.maximum.reduceat(squares, self.at[:-1])
        self._record.metric[:] = squares / self._longest[self._owners]

    def _set_steps(self) -> None:
        self._record.steps[:] = self._record.factors * self._longest / self.stiffness.values

    def evaluate(self, step: Array, curvature: Array) -> Sums:
        self._curvature.matrix = curvature
        sums = self._evaluate(step, fills_matrices=True)
        for share in self._shares[1:]:
            curvature += share.curvature.matrix
            share.curvature.matrix[:] = 0
        return sums

    def evaluate_diagonals(self, step: Array) -> tuple[Sums, Diagonals]:
        """Do without a matrix, and keep what `bend` needs."""
        assert not any(block.form.needs_matrix for block in self.blocks)
        sums = self._evaluate(step, fills_matrices=False)
        noted = self._curvature
        entries = np.flatnonzero(noted.normals)
        own = _Coupling(
            features=self.features[entries],
            diagonal=noted.diagonal[entries],
            normals=noted.normals[entries],
            factors=noted.factors[entries],
            terms=np.unique(noted.leaders[entries], return_inverse=True)[1],
        )
        self._coupling = own
        uncoupled = np.where(noted.normals, 0.0, noted.diagonal)
        coupled = np.maximum(own.diagonal + own.factors * own.normals**2, 0)
        return sums, Diagonals(
            np.bincount(self.features, uncoupled, len(step)),
            np.bincount(own.features, coupled, len(step)),
        )

    def bend(self, direction: Array) -> Array:
        """Return the coupled part of that curvature times the direction."""
        own = self._coupling
        moves = direction[own.features]
        along = np.bincount(own.terms, own.normals * moves)
        forces = own.diagonal * moves + own.factors * own.normals * along[own.terms]
        return np.bincount(own.features, forces, len(direction))

    def _evaluate(self, step: Array, fills_matrices: bool) -> Sums:
        op = self._record
        self._set_steps()
        x = self._start + step
        self._job.x = x
        self._job.fills_matrices = fills_matrices
        self._task.run(lagrangian.evaluate_step, self._job)
        forces = op.factors[self._owners] * op.slopes
        rounding = _ROUNDING * (np.abs(op.arguments) + np.abs(x[self.features]))
        misses = np.maximum(np.abs(x[self.features] - op.points) - rounding, 0)
        squared_violations = self._by_block(np.square(misses / self._units))
        self.stiffness.violations = np.sqrt(squared_violations)
        steps = op.steps[self._owners] * op.metric
        return Sums(
            slope=np.bincount(self.features, forces, len(x)),
            n_pinned=np.bincount(self.features, op.points == 0, len(x)),
            squared_violation=float(squared_violations.sum()),
            pressure=float((op.factors[self._owners] * misses**2 / steps).sum()),
            gap=self._gap(x[self.features], forces, misses),
            squared_force=float(np.square(forces * self._units).sum()),
        )

    def _gap(self, flat: Array, forces: Array, misses: Array) -> float:
        """Σ g(x) − g(p) − u·(x − p), where a missed constraint costs its multiplier
        times the miss.
        """
        points = self._record.points
        at_x = self._values(flat)
        at_points = self._values(points)
        gaps = at_x - at_points - self._by_block(forces * (flat - points))
        gaps -= _VALUE_ROUNDING * (np.abs(at_x) + np.abs(at_points))
        of_misses = self._by_block(np.abs(forces) * misses)
        return float(np.where(np.isfinite(gaps), np.maximum(gaps, of_misses), of_misses).sum())

    def add_slopes(self, step: Array, direction: Array, lengths: Array, slopes: Array) -> None:
        job = self._job
        self._set_steps()
        job.x = self._start + step
        job.direction = direction
        job.lengths = lengths
        job.slopes = np.zeros((len(self._shares), len(lengths)))
        self._task.run(lagrangian.slopes_step, job)
        slopes += job.slopes.sum(axis=0)

    def update(self) -> None:
        self.multipliers[:] = self._record.slopes

    def _values(self, flat: Array) -> Array:
        values = np.empty(len(self._record.factors))
        lagrangian.block_values(self._record, flat, values, self._shares[0].work)
        return values

    def merit(self, x: Array) -> Merit:
        op = self._record
        flat = x[self.features]
        values = self._values(flat)
        if self._constrains:
            # Outside its domain, a penalty is continued by its tangent at the last prox.
            rise = op.factors * self._by_block(self.multipliers * (flat - op.points))
            tangents = self._values(op.points) + rise
            values = np.where(np.isinf(values), tangents, np.maximum(values, tangents))
        terms = op.factors * self._by_block(np.abs(self.multipliers * flat))
        return Merit(float(values.sum()), float((np.abs(values) + terms).sum()))

    def state(self) -> dict[str, Array]:
        return {
            "block_multipliers": self.multipliers,
            "block_stiffness": self.stiffness.values,
            "block_points": self._record.points,
            "block_states": self._record.states,
        }
