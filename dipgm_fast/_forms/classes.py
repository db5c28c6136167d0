"""A penalty on each class's coefficients."""

from typing import cast

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.prox import blocks as kernels
from dipgm_kernels.prox.envelopes import Envelope

from .._base.checks import Array
from .form import Form, Runs
from .groups import GroupForm
from .linear import RowsForm
from .separable import BoxForm, ElasticForm, LassoForm
from .sums import SumForm
from .terms import LinearRows, Mode, Smoothing, Term


def _rows_per_class(rows: LinearRows, n_classes: int, stride: int) -> LinearRows:
    matrix, *vectors = rows
    wide = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], stride))
    return LinearRows(
        sp.csr_array(sp.block_diag([wide] * n_classes)), *(np.tile(v, n_classes) for v in vectors)
    )


class _BlocksForm(Form):
    """Penalties of one kind on runs of features, each with its first feature."""

    def __init__(self, n: int, segments: list[tuple[Form, int]]) -> None:
        super().__init__(n)
        self._segments = segments
        self.constrains = any(form.constrains for form, _ in segments)

    def segments(self) -> list[tuple[Form, int]]:
        return self._segments

    def build(self, mode: Mode) -> Term:
        terms = [form.term(mode._replace(uniform=True)) for form, _ in self._segments]
        starts = np.array([start for _, start in self._segments], np.int64)
        sizes = np.array([form.n for form, _ in self._segments], np.int64)
        state_size = max((term.state_size for term in terms), default=0)
        record = kernels.Blocks(
            proxes=[term.prox for term in terms],
            values=[term.value for term in terms],
            starts=starts,
            stops=starts + sizes,
            state_size=state_size,
        )
        return Term(
            record,
            kernels.blocks_prox,
            kernels.blocks_value,
            state_size=len(terms) * state_size,
            scratch_size=max((term.scratch_size for term in terms), default=0),
            cost=sum(term.cost for term in terms),
            most_spread=1.0,
        )

    def smoothing(self) -> Smoothing:
        """Return the envelope of blocks whose proxes are exact."""
        parts = [form.smoothing() for form, _ in self._segments]
        envelopes = [part.envelope for part in parts]
        blocks = cast(kernels.Blocks, self.term().record)
        op = kernels.BlockEnvelopes(blocks=blocks, envelopes=envelopes)
        scratch_size = max((part.scratch_size for part in parts), default=0)
        return Smoothing(Envelope.bind(kernels.blocks_envelope, op), scratch_size, is_uniform=True)


class _PerClassForm(_BlocksForm):
    """The same penalty stands on each class's coefficients, and none on its intercept."""

    def __init__(self, form: Form, n_classes: int, stride: int) -> None:
        super().__init__(n_classes * stride, [(form, k * stride) for k in range(n_classes)])
        self._form = form
        self._n_classes = n_classes
        self._stride = stride
        self.is_restrictable = form.keeps_signs or form.is_restrictable

    def restricted(self, features: Array) -> Form:
        segments = []
        for form, start in self._segments:
            first, last = features.searchsorted([start, start + form.n]).tolist()
            if first < last:
                segments.append((form.restricted(features[first:last] - start), first))
        return _BlocksForm(len(features), segments)

    def runs(self, x: Array) -> Runs | None:
        """Each intercept is a run of its own."""
        numbers = []
        end_weights = []
        n_intercepts = self._stride - self._form.n
        n_runs = 0
        for form, start in self._segments:
            if (own := form.runs(x[start : start + form.n])) is None:
                return None
            numbers.append(n_runs + own.numbers)
            end_weights.append(own.end_weights)
            n_runs += len(own.end_weights)

            numbers.append(n_runs + np.arange(n_intercepts))
            end_weights.append(np.zeros(n_intercepts))
            n_runs += n_intercepts
        return Runs(np.concatenate(numbers), np.concatenate(end_weights))

    def confined(self) -> Array:
        return np.tile(
            np.pad(self._form.confined(), (0, self._stride - self._form.n)), self._n_classes
        )

    def rows(self) -> list[LinearRows] | None:
        if (blocks := self._form.rows()) is None:
            return None
        return [_rows_per_class(block, self._n_classes, self._stride) for block in blocks]


def _part_per_class(form: Form, n_classes: int, stride: int) -> Form:
    def tiled(values: Array, for_intercept: float) -> Array:
        return np.tile(
            np.append(np.full(form.n, values), [for_intercept] * (stride - form.n)), n_classes
        )

    if (own := form.separable()) is not None:
        if form.constrains:
            return BoxForm(tiled(own.lower, -np.inf), tiled(own.upper, np.inf))
        return (
            ElasticForm(tiled(own.l1, 0), tiled(own.l2, 0))
            if np.any(own.l2)
            else LassoForm(tiled(own.l1, 0))
        )
    if isinstance(form, GroupForm):
        groups = [group + k * stride for k in range(n_classes) for group in form.groups]
        return GroupForm(n_classes * stride, groups, np.tile(form.weights, n_classes))
    if isinstance(form, RowsForm):
        (rows,) = form.rows()
        return RowsForm(_rows_per_class(rows, n_classes, stride), form.constrains)
    return _PerClassForm(form, n_classes, stride)


def per_class(form: Form, n_classes: int, stride: int) -> Form:
    """Class k's coefficients start at k·stride, and its intercept, if it has one, follows them."""
    parts, factors = zip(*form.parts(), strict=True)
    tiled = [_part_per_class(part, n_classes, stride) for part in parts]
    return tiled[0] if factors == (1.0,) else SumForm(tiled, factors)
