"""The multinomial loss, which has one block of x for each class."""

import copy
from typing import Self

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.smooth import class_tiles, softmax
from scipy.special import logsumexp

from .._base.checks import Array
from .._base.limits import require_features
from .._forms.assignment import Assignment
from .._forms.classes import per_class
from .._machine.aligned import aligned_zeros, padded
from .._machine.storage import blocks
from .._rows.agent_rows import ModelOptions
from .._rows.shards import StoredShards
from .terms import SmoothTerms


class MultinomialTerms(SmoothTerms):
    """To the solvers every entry of x is a feature. The intercepts have no penalty or ridge."""

    has_own_columns = False

    def __init__(self, model: ModelOptions, stored: StoredShards) -> None:
        super().__init__(model, stored)
        self.block = self.n
        """The length of one class's part of x."""
        assert stored.classes is not None
        self.spread_over(stored.classes)

    def spread_over(self, classes: Array) -> None:
        self.classes = classes
        self.n_classes = len(classes)
        self.n = self.n_features = self.n_classes * self.block
        require_features(self.n, f"{self.n_classes:,} classes")
        self.width = padded(self.n)
        self.ridge = aligned_zeros(self.width)
        self.blocks(self.ridge)[:, : self.n_inputs] = self.l2
        widest = int(self.rows.plans["n_columns"].max())
        self.scratch_size = class_tiles.scratch_size(self.n_classes, widest)

    def blocks(self, x: Array) -> Array:
        """Return a view with one row for each class."""
        return x[: self.n].reshape(self.n_classes, self.block)

    def as_part_of(self, classes: Array | None, mean_weight: float) -> Self:
        assert classes is not None
        block = super().as_part_of(classes, mean_weight)
        block.spread_over(classes)
        return block

    def with_penalties(self, penalties: Assignment) -> Assignment:
        forms = [per_class(form, self.n_classes, self.block) for form in penalties.forms]
        return Assignment(forms, penalties.which)

    def one_class(self, metric: Array) -> tuple[SmoothTerms, Array]:
        single = object.__new__(SmoothTerms)
        vars(single).update(vars(copy.copy(self)))
        single.n = self.block
        single.n_features = self.n_inputs
        single.width = padded(self.block)
        single.ridge = np.where(np.arange(single.width) < self.n_inputs, self.l2, 0.0)
        single.n_classes = 1
        padding = np.ones(single.width - self.block)
        return single, np.append(self.blocks(metric).max(axis=0), padding)

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        # Each agent's factor on (Σ intercepts)²/2, which picks the optimum where that sum is 0.
        anchor = self.per_agent(self.weight) * self.has_intercept / (2 * self.n_classes)
        record = softmax.Softmax(
            rows=self.rows,
            target=self.target,
            weight=self.weight,
            ridge=self.ridge,
            anchor=anchor,
            n_classes=self.n_classes,
            block=self.block,
        )
        return softmax.softmax_gradient_step, softmax.SoftmaxGradient, record

    def class_margins(self, x: Array) -> Array:
        out = self.storage.zeros(self.n_classes, len(self.target))
        for margins, own in zip(out, self.blocks(x), strict=True):
            margins[:] = self.margins(np.array(own, ndmin=2))
        return out

    def losses_on_rows(self, points: Array, n_threads: int = 1) -> Array:
        return np.array(list(map(self._loss_on_rows, points)))

    def _loss_on_rows(self, x: Array) -> float:
        margins = self.class_margins(x)
        total = 0.0
        for block in blocks(len(self.target)):
            z = margins[:, block]
            of_own_class = z[self.target[block].astype(np.intp), np.arange(z.shape[1])]
            total += float((self.weight[block] * (logsumexp(z, axis=0) - of_own_class)).sum())
        return total

    def column_curvature(self, caps: Array, n_threads: int) -> Array:
        single, _ = self.one_class(np.ones(self.width))
        own = single.column_curvature(caps, n_threads)[: self.block]
        return np.append(np.tile(own, self.n_classes), np.zeros(self.width - self.n))
