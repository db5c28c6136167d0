"""A penalty on each class's coefficients."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.prox import blocks as kernels

from .._base.checks import Array
from .form import Form
from .groups import GroupForm
from .linear import RowsForm
from .separable import BoxForm, ElasticForm, LassoForm
from .sums import SumForm
from .terms import LinearRows, Mode, Term


def _rows_per_class(rows: LinearRows, n_classes: int, stride: int) -> LinearRows:
    matrix, *vectors = rows
    wide = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], stride))
    return LinearRows(
        sp.csr_array(sp.block_diag([wide] * n_classes)), *(np.tile(v, n_classes) for v in vectors)
    )


class _BlocksForm(Form):
    def __init__(self, form: Form, n_classes: int, stride: int) -> None:
        super().__init__(n_classes * stride)
        self._form = form
        self._n_classes = n_classes
        self._stride = stride
        self.constrains = form.constrains

    def confined(self) -> Array:
        return np.tile(
            np.pad(self._form.confined(), (0, self._stride - self._form.n)), self._n_classes
        )

    def rows(self) -> list[LinearRows] | None:
        if (blocks := self._form.rows()) is None:
            return None
        return [_rows_per_class(block, self._n_classes, self._stride) for block in blocks]

    def segments(self) -> list[tuple[Form, int]]:
        return [(self._form, k * self._stride) for k in range(self._n_classes)]

    def build(self, mode: Mode) -> Term:
        one = self._form.term(mode._replace(uniform=True))
        count = self._n_classes
        record = kernels.Blocks(
            prox=one.prox,
            value=one.value,
            size=self._form.n,
            stride=self._stride,
            state_size=one.state_size,
        )
        sizes = count * one.state_size, one.scratch_size
        return Term(
            record,
            kernels.blocks_prox,
            kernels.blocks_value,
            *sizes,
            count * one.cost,
            most_spread=1.0,
        )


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
    return _BlocksForm(form, n_classes, stride)


def per_class(form: Form, n_classes: int, stride: int) -> Form:
    """Class k's coefficients start at k·stride, and its intercept, if it has one, follows them."""
    parts, factors = zip(*form.parts(), strict=True)
    tiled = [_part_per_class(part, n_classes, stride) for part in parts]
    return tiled[0] if factors == (1.0,) else SumForm(tiled, factors)
