"""The agents' losses, without the ridge, summed along the tree."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._binding.multinomial import MultinomialTerms
from ..._binding.smooth import SmoothTerms
from ..setting import Setting
from .classes import LocalClasses
from .columns import Columns
from .local import Local, LocalQuadratics, LocalRows
from .tree import NOTHING, Answer, Tree, compact, expanded

# Past this ratio of squared mean to variance, centring after the sums would cost too many digits.
_OFF_CENTRE = 1e3
_MOST_SHIFTS = 3


class Expanded(NamedTuple):
    """The losses at a point. `kernels/smooth/passes.py` describes the sums."""

    gradient: Array
    value: float
    magnitude: float
    slopes: float
    curvature: float
    n_drifted: float
    n_capped: float

    def residual_size(self, n_agents: int) -> float:
        """A typical slope, as a change of margin."""
        return math.sqrt(self.slopes * n_agents) / self.curvature if self.curvature else 0.0


def local_terms(smooth: SmoothTerms, n_threads: int) -> Local | LocalClasses:
    if isinstance(smooth, MultinomialTerms):
        return LocalClasses(smooth, n_threads)
    return LocalRows(smooth, n_threads) if smooth.loss.has_rows else LocalQuadratics(smooth)


class SummedSmooth:
    """Only the leader calls the public methods, from within `tree.lead`."""

    def __init__(self, setting: Setting, tree: Tree) -> None:
        self._setting, self._tree, self._n = setting, tree, setting.smooth.n
        self._unshifted = self.local = local_terms(setting.smooth, setting.n_threads)
        self.shift, self._diagonal = np.zeros(self._n), tree.service(self._own_diagonal)
        self._moments, self._shift, self._expand, self._hessian, self._product, self._block = map(
            tree.service,
            (
                self._own_moments,
                self._own_shift,
                self._own_expansion,
                self._own_hessian,
                self._own_product,
                self._own_block,
            ),
        )

    def _own_moments(self, question: Array) -> Answer:
        columns, targets = self.local.moments()
        return Answer(targets, columns)

    def _own_shift(self, question: Array) -> Answer:
        self.shift, self.local = expanded(question[1:], self._n), self._unshifted
        if question.any():
            self.local = local_terms(
                self._setting.smooth.shifted(self.shift, question[0]), self._setting.n_threads
            )
            self._tree.use_everywhere(np.flatnonzero(self.shift))
        return Answer()

    def _own_expansion(self, question: Array) -> Answer:
        self._tree.tally["gradients"] += 1
        gradient, facts = self.local.expand(
            expanded(question[2:], self._n), question[0], question[1]
        )
        return Answer(facts, gradient[None])

    def _own_hessian(self, question: Array) -> Answer:
        return Answer(matrix=self.local.hessian(question.astype(np.intp)))

    def _own_diagonal(self, question: Array) -> Answer:
        return Answer(vectors=self.local.diagonal()[None])

    def _own_product(self, question: Array) -> Answer:
        self._tree.tally["gradients"] += 1
        image, curvature = self.local.product(expanded(question[1:], self._n), int(question[0]))
        return Answer(np.array([curvature]), image[None])

    def _own_block(self, question: Array) -> Answer:
        return Answer(self.local.block(expanded(question[1:], self._n), bool(question[0])))

    def survey(self) -> Columns:
        """Find the columns' means and spreads, and shift those far off centre. A constant becomes
        exactly 0.
        """
        smooth, n = self._setting.smooth, self._setting.smooth.n_features
        has_intercept, shifts = smooth.n > n, np.zeros(smooth.n + 1)
        for attempt in range(_MOST_SHIFTS + 1):
            targets, columns, *_ = self._moments(NOTHING)
            assert columns is not None
            if not np.isfinite(columns).all() or not np.isfinite(targets).all():
                raise ValueError("the data are too large to square; rescale them")
            means, squares = (
                np.concatenate((columns, targets[:, None]), axis=1) / self._setting.network.n_agents
            )
            variances = np.maximum(squares - means * means, 0)
            is_off = (means * means > _OFF_CENTRE * variances) & smooth.has_own_columns
            is_off[n:] &= np.arange(n, smooth.n + 1) == (
                smooth.n if has_intercept and smooth.loss.of_residual else -1
            )
            if attempt == _MOST_SHIFTS or not is_off.any():
                break
            shifts[is_off] += means[is_off]
            self._shift(np.append(shifts[-1], compact(shifts[:-1])))
        spread, mean = np.sqrt(variances[:-1]), means[:-1]
        spread[n:] = 0
        if not has_intercept and shifts.any():
            # Without an intercept to absorb it, the shift only served to find the spreads.
            mean, shifts = mean + shifts[:-1], np.zeros_like(shifts)
            self._shift(np.zeros(1))
        return Columns(
            n, shifts[:-1], float(shifts[-1]), mean, spread, np.sqrt(spread * spread + mean * mean)
        )

    def expand(self, x: Array, damping: float, cap_level: float) -> Expanded:
        facts, gradient, *_ = self._expand(np.concatenate(([damping, cap_level], compact(x))))
        assert gradient is not None
        return Expanded(gradient[0], *facts.tolist())

    def hessian(self, columns: Array) -> Array:
        """At the point of the last expansion."""
        matrix = self._hessian(columns).matrix
        assert matrix is not None
        return matrix

    def diagonal(self) -> Array:
        """That of the Hessian."""
        vectors = self._diagonal(NOTHING).vectors
        assert vectors is not None
        return vectors[0]

    def product(self, v: Array, by: int) -> tuple[Array, float]:
        """Hv and vᵀHv, with the row weights that `by` names."""
        numbers, image, *_ = self._product(np.append(by, compact(v)))
        assert image is not None
        return image[0], float(numbers[0])

    def block(self, d: Array, afresh: bool) -> Array:
        return self._block(np.append(afresh, compact(d))).numbers
