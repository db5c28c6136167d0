"""The sums of the multinomial loss. Arrays over the rows have one row for each class."""

import itertools
import math

import numpy as np
from dipgm_kernels.smooth.summed import class_passes
from dipgm_kernels.smooth.summed.passes import N_FACTS

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..multinomial import MultinomialTerms
from ..passes import Passes
from .base import LossSums, Moments, Totals

# The solver keeps two numbers for every row and class, and the certificate three.
_ARRAYS_OF_CHANCES = 5


def _product(a: Array, b: Array, c: Array) -> Array:
    return a * b * c


class ClassSums(LossSums):
    """With the chances p of a row's classes, its Hessian in the margins is diag(p) − ppᵀ."""

    def __init__(self, smooth: MultinomialTerms, passes: Passes) -> None:
        self._smooth = smooth
        self._passes = passes
        shape = smooth.n_classes, passes.n_rows
        smooth.storage.require_room(
            8 * _ARRAYS_OF_CHANCES * math.prod(shape),
            f"a fit of {smooth.n_classes:,} classes to {smooth.n_rows:,} rows",
        )
        self._sweep = class_passes.ClassSweep(
            parts=passes.parts,
            target=smooth.target,
            weight=smooth.weight,
            x=np.zeros((smooth.n_classes, smooth.block)),
            chances=smooth.storage.zeros(*shape),
            held=smooth.storage.zeros(*shape),
            pulls=np.zeros((smooth.n_classes, len(passes.new_pulls()))),
            facts=np.zeros((len(passes.parts.agent), N_FACTS)),
        )
        self._product = self._sweep.with_fields(pulls=self._sweep.pulls.copy(), is_product=True)
        self._kept_pulls = np.zeros(self._sweep.pulls.shape)
        self._task = passes.task_for_classes(smooth.n_classes)

    def _run(self, op: class_passes.ClassSweep, x: Array) -> Array:
        op.x[:] = self._smooth.blocks(x)
        self._task.run(class_passes.class_sweep_step, op)
        return self._total(op.pulls)

    def _total(self, pulls: Array) -> Array:
        return np.concatenate([self._passes.total(own) for own in pulls])

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        gradient = self._run(self._sweep, x)
        return gradient, Totals._make([*self._sweep.facts.sum(axis=0).tolist(), 0])

    def hessian(self, columns: Array, n_known: int = 0) -> Array:
        """It is Σ p_k p_m (e_k − e_m)(e_k − e_m)ᵀ over pairs of classes, which has
        no cancellation.
        """
        chances = self._sweep.chances
        self._sweep.held[:] = chances
        owners, within = np.divmod(columns, self._smooth.block)
        used, places = np.unique(within, return_inverse=True)
        out = np.zeros((len(columns), len(columns)))
        for k, m in itertools.combinations(range(self._smooth.n_classes), 2):
            pair = np.flatnonzero((owners == k) | (owners == m))
            if len(pair):
                gram = self._passes.hessian(
                    self._smooth.storage.computed(
                        _product, self._smooth.weight, chances[k], chances[m]
                    ),
                    used,
                )
                signs = np.where(owners[pair] == k, 1.0, -1.0)
                block = gram[np.ix_(places[pair], places[pair])]
                out[np.ix_(pair, pair)] += block * np.outer(signs, signs)
        return out

    def moments(self) -> Moments:
        chances = self._sweep.chances
        self._sweep.held[:] = chances
        n_classes = len(chances)
        curvature = np.einsum("kr,kr->r", chances, 1 - chances) / n_classes
        firsts, seconds = self._passes.moments(self._smooth.weight * curvature)
        return Moments(np.tile(firsts, n_classes), np.tile(seconds, n_classes))

    def product(self, v: Array) -> Array:
        return self._run(self._product, v)

    def keep_gradients(self) -> None:
        self._kept_pulls = self._sweep.pulls.copy()

    def agent_gradients(self) -> tuple[Deferred, Array]:
        by_class = [self._passes.by_agent(pulls) for pulls in self._kept_pulls]
        return lambda: np.hstack([make() for make in by_class]), self._total(self._kept_pulls)
