"""The penalties of this process's agents, as the rows of one matrix and a ridge."""

import numpy as np
import scipy.sparse as sp

from .._base.checks import Array
from .._certificate.multipliers import Multipliers, Split
from .._forms.assignment import Assignment
from .._forms.form import Form, Separable
from .._forms.linear import RowsForm
from .._forms.ordered import MaxNormForm
from .._forms.pieces import Block, pieces_of, stacked
from .._forms.terms import LinearRows, absolute_rows, inequality_rows


def _segments(penalties: Assignment) -> list[Form]:
    """Return the penalties' parts that are not given as rows, each on its own features."""
    parts = [part for form in penalties.forms for part, _ in form.parts()]
    others = [part for part in parts if not isinstance(part, RowsForm) and part.separable() is None]
    return [segment for part in others if part.rows() is None for segment, _ in part.segments()]


def is_piecewise_linear(penalties: Assignment) -> bool:
    """Whether every penalty is made of rows and max norms, but for a ridge."""
    return all(isinstance(segment, MaxNormForm) for segment in _segments(penalties))


def has_max_norm(penalties: Assignment) -> bool:
    return any(isinstance(segment, MaxNormForm) for segment in _segments(penalties))


def _separable(block: Block) -> Separable:
    own = block.form.separable() or Separable()
    return Separable(*(np.full(block.form.n, part) for part in own))


def _max_norm_rows(form: MaxNormForm, width: int) -> LinearRows:
    """weight·‖x‖∞ is weight·|t| under ±x_j − t ≤ 0. All agents share t, the last variable."""
    picking = sp.eye_array(form.n, width)
    ceiling = sp.eye_array(1, width, k=width - 1, format="csr")
    ceilings = ceiling[np.zeros(form.n, int)]
    bounds = inequality_rows(
        sp.vstack((picking - ceilings, -picking - ceilings), format="csr"), np.zeros(2 * form.n)
    )
    return stacked([bounds, absolute_rows(ceiling, np.array([form.weight]))], [1.0, 1.0])


def _rows_of(block: Block, width: int) -> LinearRows:
    """Return a row for each weight and each bound. Two equal bounds are one equality."""
    if isinstance(block.form, MaxNormForm):
        return _max_norm_rows(block.form, width)
    l1, _, lower, upper = _separable(block)
    n = block.form.n
    is_fixed = lower == upper
    is_kept = np.concatenate((l1 > 0, upper < np.inf, (lower > -np.inf) & ~is_fixed))
    features = np.flatnonzero(is_kept) % n
    m = len(features)
    return LinearRows(
        sp.csr_array((np.ones(m), features, np.arange(m + 1)), shape=(m, width)),
        np.concatenate((np.zeros(n), upper, lower))[is_kept],
        np.concatenate((-l1, np.where(is_fixed, -np.inf, 0.0), np.full(n, -np.inf)))[is_kept],
        np.concatenate((l1, np.full(n, np.inf), np.zeros(n)))[is_kept],
    )


class HeldRows:
    """Σ_r max u·(a_r·x − offset_r) over u in [lower_r, upper_r], plus ½ Σ_j ridge_j·x_j².

    Agents that hold the same penalty would all do the same. So their rows are here once, with
    limits that are so many times as wide, and `copies` tells how many.
    """

    def __init__(self, penalties: Assignment, shift: Array, n: int) -> None:
        """Stack the rows of all pieces.

        Args:
            penalties: Those of this process's agents.
            shift: For each entry of x, what is taken off its column in rows that see the intercept.
            n: The number of variables, which is one more than that if any agent has a max norm.
        """
        self.shift = shift
        self._penalties = penalties
        self._blocks, coupling, coupling_holders = pieces_of(penalties.forms, penalties.counts)
        parts = [_rows_of(block, n) for block in self._blocks]
        factors = [block.factor for block in self._blocks]
        heights = [len(part.offset) for part in parts]
        holders = np.repeat([block.holder for block in self._blocks], heights).astype(np.intp)
        self._starts = np.cumsum([0, *heights])
        self._has_coupling = coupling is not None
        if coupling is not None and coupling_holders is not None:
            parts.append(coupling)
            factors.append(1.0)
            holders = np.concatenate((holders, coupling_holders))
        matrix, offset, lower, upper = stacked(parts, factors)
        matrix.resize(len(offset), n)
        self._all_rows = matrix
        self._holders = holders

        self._matters = (np.diff(matrix.indptr) > 0) & (lower < upper)
        self._idle_multipliers = np.where(offset > 0, lower, upper)
        # A row on its kink admits any multiplier within its limits, and 0 is the least.
        self._idle_multipliers[np.isinf(self._idle_multipliers) | (offset == 0)] = 0
        self.matrix = matrix if self._matters.all() else matrix[self._matters]
        if shift.any():
            row = sp.csr_array(np.pad(shift, (0, n - len(shift)))[None])
            self.matrix = self.matrix - self.matrix[:, [len(shift) - 1]] @ row
        self.matrix.sort_indices()
        self.offset = offset[self._matters]
        self.limits = np.array([lower[self._matters], upper[self._matters]])
        self.copies = np.array(penalties.counts, float)[holders[self._matters]]
        self._ridges = [_separable(block).l2 for block in self._blocks]
        self.ridge = np.zeros(n)
        for block, l2 in zip(self._blocks, self._ridges, strict=True):
            self.ridge[block.features] += block.factor * l2

    def _of_all_rows(self, u: Array) -> Array:
        """Add those of the rows that no x can change, whose margin is minus their offset."""
        whole = self._idle_multipliers.copy()
        whole[self._matters] = u
        return whole

    def multipliers(self, u: Array, x: Array) -> Multipliers:
        """Return the rows' multipliers as the certificate takes them."""
        rows = self._all_rows
        whole = self._of_all_rows(u)
        pushes = rows.data * whole.repeat(np.diff(rows.indptr))
        ends = rows.indptr[self._starts]
        subgradients = []
        for k, block in enumerate(self._blocks):
            own = slice(ends[k], ends[k + 1])
            force = np.bincount(rows.indices[own], pushes[own], len(x))[block.features]
            subgradients.append(force / block.factor + self._ridges[k] * x[block.features])
        of_coupling = whole[self._starts[-1] :] if self._has_coupling else None
        return Multipliers(Split.PIECES, subgradients, of_coupling)

    def force(self, u: Array, x: Array) -> Array:
        """Return the sum of the agents' subgradients."""
        return (self._of_all_rows(u) @ self._all_rows + self.ridge * x)[: len(self.shift)]

    def agent_subgradients(self, u: Array, x: Array) -> Array:
        """Return a row for each agent."""
        penalties = self._penalties
        whole = self._of_all_rows(u)
        places = self._holders, np.arange(len(whole))
        by_holder = sp.csr_array((whole, places), (len(penalties.forms), len(whole)))
        forces = (by_holder @ self._all_rows).toarray()
        for block, l2 in zip(self._blocks, self._ridges, strict=True):
            forces[block.holder, block.features] += block.factor * l2 * x[block.features]
        return (forces / np.array(penalties.counts)[:, None])[penalties.which, : len(self.shift)]
