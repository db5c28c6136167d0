"""The agents' side of the augmented Lagrangian: their penalties' multipliers and envelopes.

Piecewise linear parts are handled row by row. Any other part is a *block*, known only by its prox.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.prox import envelopes
from dipgm_kernels.smooth.passes import DRIFTED, VALUE

from ..._base.checks import Array
from ..._binding import shards
from ..._binding.passes import Passes
from ..._binding.penalties.form import Form
from ..._binding.penalties.separable import BoxForm, LassoForm
from ..._binding.penalties.terms import LinearRows, Mode, Term
from ..._machine.chunks import split_evenly
from ..._machine.threads import Task

_MOST_SUMS = 8
# Rows, blocks whose prox takes a step for each feature, and blocks whose prox takes one for all.
ROWS, SCALED, UNIFORM = KINDS = range(3)


class Piece(NamedTuple):
    """A part of the penalty of `holder`, times `factor`."""

    holder: int
    factor: float
    part: LinearRows | Term


class RowEnvelopes:
    kind = ROWS

    def __init__(self, pieces: Sequence[Piece], counts: Array, n: int, n_threads: int) -> None:
        blocks = [piece.part for piece in pieces if isinstance(piece.part, LinearRows)]
        heights = [len(block.offset) for block in blocks]
        lengths = np.concatenate(
            [block.matrix.indptr[1:] - block.matrix.indptr[:-1] for block in blocks]
        )
        data, indices = (
            np.concatenate([getattr(b.matrix, name) for b in blocks])
            for name in ("data", "indices")
        )
        self._matrix = sp.csr_array(
            (data, indices, np.append(0, np.cumsum(lengths))), shape=(len(lengths), n)
        )
        self._holder, self._counts = np.repeat([piece.holder for piece in pieces], heights), counts
        offset, lower, upper = (
            np.concatenate(column) for column in list(zip(*blocks, strict=True))[1:]
        )
        factor = np.repeat([piece.factor for piece in pieces], heights)
        weight = counts[self._holder] * (lengths > 0)
        # The layout sorts the rows, and their numbers ride along as targets.
        stored = shards.store(
            [(self._matrix, np.arange(1.0 * len(lengths)))], [weight], False, False, 0.0
        )
        self._order, self._weight = stored.target.astype(np.intp), stored.weight
        self._passes, self._offset = Passes(stored.rows, n, n_threads), offset[self._order]
        self.multipliers, self._updated, shifted, length = np.zeros((4, len(self._order)))
        lower, upper = ((factor * side)[self._order] for side in (lower, upper))
        self._record = envelopes.Hinges(
            offset=shifted,
            lower=lower,
            upper=upper,
            length=length,
            multiplier=self.multipliers,
            updated=self._updated,
        )
        self._sweep = self._passes.new_sweep(
            envelopes.hinge_envelope, self._record, self._weight, True
        )
        self._unit = np.zeros(n)

    def begin(self, x: Array, unit: Array) -> None:
        """Rows then see only the step from x, which keeps its rounding out of the multipliers."""
        self._record.offset[:] = self._offset - self._passes.margins(x)
        if (unit != self._unit).any():
            self._unit, lengths = unit, self._passes.margins(unit * unit, np.square)
            self._record.length[:] = np.where(self._weight * lengths > 0, lengths, 1.0)

    def evaluate(self, step: Array, softness: float) -> tuple[Array, float, float]:
        """The slope, the squared distance from agreement, and whether the curvature has changed."""
        self._record.softness = softness
        slope, facts = self._passes.sweep(self._sweep, step)
        return slope, facts[VALUE], facts[DRIFTED]

    def curvature(self) -> Array:
        self._sweep.held[:] = self._sweep.curvature
        return self._passes.hessian(self._sweep.curvature, np.arange(self._passes.n))

    def commit(self) -> None:
        self.multipliers[:] = self._updated

    def by_feature(self) -> Array:
        """How many proxes hold each feature at 0, and how far they are from the step's end."""
        return np.zeros((2, self._passes.n))

    def subgradients(self) -> Array:
        """One row for each holder."""
        rows = self._order[self._weight > 0]
        spread = self.multipliers[self._weight > 0], (self._holder[rows], rows)
        return (
            sp.csr_array(spread, shape=(len(self._counts), len(self._holder))) @ self._matrix
        ).toarray()

    def state(self) -> list[Array]:
        return [self.multipliers]


class BlockEnvelopes:
    """With `is_uniform`, the proxes take one step for all features."""

    def __init__(
        self, pieces: Sequence[Piece], counts: Array, n: int, n_threads: int, is_uniform: bool
    ) -> None:
        terms = [piece.part for piece in pieces if isinstance(piece.part, Term)]
        self._holder, self._n_holders = np.array([piece.holder for piece in pieces]), len(counts)
        self.kind = UNIFORM if is_uniform else SCALED
        self._is_uniform, self._metric = is_uniform, np.full(n, 1.0 if is_uniform else 0.5)
        costs = np.array([term.cost + 8 * n + 50 for term in terms])
        first, state_at = (
            split_evenly(costs, _MOST_SUMS),
            np.cumsum([0, *(term.state_size for term in terms)]),
        )
        multipliers, updated, points = np.zeros((3, len(terms), n))
        self._record = envelopes.Blocks(
            proxes=[term.prox for term in terms],
            factors=np.array([piece.factor for piece in pieces]),
            counts=counts[self._holder],
            states=np.zeros(state_at[-1]),
            state_at=state_at,
            x=np.zeros(n),
            typical=np.zeros(n),
            multipliers=multipliers,
            updated=updated,
            points=points,
            capped=np.zeros(len(terms)),
            first=first,
            curvatures=np.empty((len(first) - 1, n * n)),
        )
        scratch_size = max(term.scratch_size for term in terms) + 2 * n
        self._slopes = Task(costs, scratch_size, n_threads, self._metric)
        self._curvatures = Task(
            n * np.add.reduceat(costs, first[:-1]), scratch_size, n_threads, self._metric
        )

    def begin(self, x: Array, unit: Array) -> None:
        self._x, self._unit, self._longest = (
            x,
            unit,
            uniform_step(unit) if self._is_uniform else unit.max() ** 2,
        )
        self._record.typical[:] = unit * (np.abs(x / unit).max() or 1.0)
        if not self._is_uniform:
            self._metric[:] = unit * unit / self._longest

    def evaluate(self, step: Array, softness: float) -> tuple[Array, float, float]:
        op = self._record
        op.x[:], op.step = self._x + step, softness * self._longest
        self._slopes.run(envelopes.envelope_step, op)
        rounding = 4 * EPSILON * (np.abs(op.x) + op.step * self._metric * np.abs(op.multipliers))
        self._apart = apart = np.maximum(np.abs(op.x - op.points) - rounding, 0) / self._unit
        distance = float(np.einsum("b,bj,bj", op.counts, apart, apart))
        return (
            np.einsum("b,bj", op.counts, op.updated),
            np.inf if op.capped.any() else distance,
            1.0,
        )

    def curvature(self) -> Array:
        self._curvatures.run(envelopes.envelope_curvature_step, self._record)
        total = self._record.curvatures.sum(axis=0).reshape(len(self._x), -1)
        return 0.5 * (total + total.T)

    def commit(self) -> None:
        self._record.multipliers[:] = self._record.updated

    def by_feature(self) -> Array:
        return np.array([(self._record.points == 0).sum(axis=0), self._apart.sum(axis=0)])

    def subgradients(self) -> Array:
        out = np.zeros((self._n_holders, len(self._metric)))
        np.add.at(out, self._holder, self._record.multipliers)
        return out

    def state(self) -> list[Array]:
        return [self._record.multipliers.reshape(-1), self._record.states]


def uniform_step(unit: Array) -> float:
    return float(np.sort(unit)[len(unit) // 2] ** 2)


def ridge_of(form: Form) -> Any:
    """The l2 weights among its parts: one number, or one per feature."""
    return sum(
        factor * own.l2 for part, factor in form.parts() if (own := part.separable()) is not None
    )


def envelopes_of(
    forms: Sequence[Form], scale: float, counts: Array, n_threads: int
) -> list[RowEnvelopes | BlockEnvelopes]:
    """For each form times `scale`, without its l2 weights."""
    n, rows, scaled, uniform = forms[0].n, list[Piece](), list[Piece](), list[Piece]()
    for holder, form in enumerate(forms):
        for part, factor in form.parts():
            blocks = part.rows()
            if blocks is None and (own := part.separable()) is not None:
                l1, _, lower, upper = (np.full(n, side, float) for side in own)
                blocks = LassoForm(l1).rows() + BoxForm(lower, upper).rows()
            if blocks is not None:
                rows += [
                    Piece(holder, scale * factor, block)
                    for block in blocks
                    if (block.lower < block.upper).any()
                ]
            elif part.term().most_spread == 1:
                uniform.append(Piece(holder, scale * factor, part.term()))
            else:
                scaled.append(Piece(holder, scale * factor, part.term(Mode(uniform=False))))
    groups: list[RowEnvelopes | BlockEnvelopes] = (
        [RowEnvelopes(rows, counts, n, n_threads)] if rows else []
    )
    groups += [
        BlockEnvelopes(pieces, counts, n, n_threads, pieces is uniform)
        for pieces in (scaled, uniform)
        if pieces
    ]
    return groups
