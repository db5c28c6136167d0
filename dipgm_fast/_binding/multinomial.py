"""The multinomial loss, which has one block of x for each class."""

import copy
from typing import Any, Self

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.smooth import softmax
from scipy.special import logsumexp

from .._base.checks import Array
from .._base.limits import require_features
from .._machine.aligned import aligned_zeros, padded
from . import labels
from .losses import RowLoss
from .penalties.assignment import Assignment
from .penalties.classes import per_class
from .smooth import SmoothTerms


class MultinomialTerms(SmoothTerms):
    """To the solvers every entry of x is a feature, and the intercepts are features without a
    penalty or ridge.
    """

    has_own_columns = False

    def _store(
        self, pairs: list[Any], intercept: bool, sample_weight: Any, has_labels: bool
    ) -> None:
        classes, numbers = (
            labels.numbered([y for _, y in pairs]) if has_labels else (None, [y for _, y in pairs])
        )
        super()._store(
            [(X, y) for (X, _), y in zip(pairs, numbers, strict=True)],
            intercept,
            sample_weight,
            False,
        )
        self.block, self._costs_of_one = self.n, self.costs
        if classes is not None:
            self.spread_over(classes)

    def spread_over(self, classes: Array) -> None:
        self.classes, self.n_classes = classes, len(classes)
        self.n = self.n_features = self.n_classes * self.block
        require_features(self.n, f"{self.n_classes:,} classes")
        self.width, self.costs = padded(self.n), self.n_classes * self._costs_of_one
        self.ridge = aligned_zeros(self.width)
        self.blocks(self.ridge)[:, : self.n_inputs] = self.l2
        self.scratch_size = softmax.scratch_size(
            self.n_classes, int(self.rows.plans["n_columns"].max())
        )

    def blocks(self, x: Array) -> Array:
        """A view with one row for each class."""
        return x[: self.n].reshape(self.n_classes, self.block)

    def restore(self, contents: dict[str, Any], loss: RowLoss) -> None:
        super().restore(contents, loss)
        self.spread_over(contents["classes"])

    def as_part_of(self, classes: Array | None, mean_weight: float) -> Self:
        assert classes is not None and self.classes is not None
        block = super().as_part_of(None, mean_weight)
        block.target = np.searchsorted(classes, self.classes)[self.target.astype(np.intp)].astype(
            np.float64
        )
        block.spread_over(classes)
        return block

    def with_penalties(self, penalties: Assignment) -> Assignment:
        return Assignment(
            [per_class(form, self.n_classes, self.block) for form in penalties.forms],
            penalties.which,
        )

    def one_class(self, metric: Array) -> tuple[SmoothTerms, Array]:
        single = object.__new__(SmoothTerms)
        width = padded(self.block)
        vars(single).update(
            vars(copy.copy(self)), n=self.block, n_features=self.n_inputs, width=width
        )
        single.ridge = np.where(np.arange(width) < self.n_inputs, self.l2, 0.0)
        single.costs = self._costs_of_one
        return single, np.append(self.blocks(metric).max(axis=0), np.ones(width - self.block))

    @property
    def anchor(self) -> Array:
        """Each agent's factor on (Σ intercepts)²/2, which picks the optimum where that sum is 0."""
        return self.per_agent(self.weight) * self.has_intercept / (2 * self.n_classes)

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        sizes = {"n_classes": self.n_classes, "block": self.block}
        record = softmax.Softmax(
            rows=self.rows,
            target=self.target,
            weight=self.weight,
            ridge=self.ridge,
            anchor=self.anchor,
            **sizes,
        )
        return softmax.softmax_gradient_step, softmax.SoftmaxGradient, record

    def class_margins(self, x: Array) -> Array:
        return np.array([self.margins(np.array(own, ndmin=2)) for own in self.blocks(x)])

    def _loss_on_rows(self, x: Array) -> float:
        z = self.class_margins(x)
        return float(
            (
                self.weight
                * (logsumexp(z, axis=0) - z[self.target.astype(np.intp), np.arange(z.shape[1])])
            ).sum()
        )

    def column_curvature(self, caps: Array, n_threads: int) -> Array:
        own = self.one_class(np.ones(self.width))[0].column_curvature(caps, n_threads)[: self.block]
        return np.append(np.tile(own, self.n_classes), np.zeros(self.width - self.n))


def smooth_type(loss: RowLoss) -> type[SmoothTerms]:
    return MultinomialTerms if loss.has_classes else SmoothTerms
