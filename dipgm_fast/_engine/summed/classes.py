"""What `LocalRows` answers, for the multinomial loss.

Arrays over rows have one row for each class.
"""

import itertools

import numpy as np
from dipgm_kernels.smooth.passes import (
    CURVATURE,
    DRIFTED,
    MAGNITUDE,
    MOST_DRIFT,
    N_FACTS,
    SLOPES,
    VALUE,
)

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..._binding.multinomial import MultinomialTerms
from ..._binding.passes import Passes
from .local import BY_BLOCKING, BY_CURVATURE, CLEAR, TIE


class LocalClasses:
    """A row's Hessian is a weighted sum, over pairs of classes, of the squared difference of their
    margins.
    """

    def __init__(self, smooth: MultinomialTerms, n_threads: int) -> None:
        self.smooth, self._passes = smooth, Passes(smooth.rows, smooth.block, n_threads)
        self._own = smooth.target.astype(np.intp), np.arange(len(smooth.target))
        self._is_own = np.arange(smooth.n_classes)[:, None] == self._own[0]
        self._chances = self._held = self._blocking = self._lent = np.zeros(self._is_own.shape)
        self._pulls = self._kept_pulls = [
            np.zeros_like(self._passes.new_pulls())
        ] * smooth.n_classes
        self._is_intercept = np.tile(np.arange(smooth.block) >= smooth.n_inputs, smooth.n_classes)
        self._anchor = float(smooth.anchor.sum())

    def moments(self) -> tuple[Array, Array]:
        return np.tile(self._passes.moments(self.smooth.weight), self.smooth.n_classes), np.zeros(2)

    def _summed(self, pulls: list[Array], x: Array) -> Array:
        anchored = self._anchor * x[self._is_intercept].sum() * self._is_intercept
        return np.concatenate(list(map(self._passes.total, pulls))) + anchored

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Array]:
        weight, z, facts = self.smooth.weight, self.smooth.class_margins(x), np.zeros(N_FACTS + 1)
        z -= z[self._own]
        top = z.max(axis=0)
        chances = np.exp(z - top)
        # Summing the other classes alone keeps the digits of a row that is fitted well.
        others = (chances * ~self._is_own).sum(axis=0)
        values = top + np.log1p(others + (chances[self._own] - 1))
        totals = others + chances[self._own]
        self._chances = chances = chances / totals
        self._lent = damping * chances * (z > 0) / (4 + np.abs(z))
        slopes = np.where(self._is_own, -others / totals, chances)
        self._pulls = list(map(self._passes.pulls, weight * slopes))
        facts[[VALUE, MAGNITUDE]] = (weight * values).sum() + 0.5 * self._anchor * x[
            self._is_intercept
        ].sum() ** 2
        facts[SLOPES] = (weight * slopes * slopes).sum() / len(z)
        facts[CURVATURE] = (weight * self._bends()).sum() / len(z)
        facts[DRIFTED] = np.count_nonzero(
            weight * (abs(chances - self._held) > 0.5 * MOST_DRIFT * chances).any(axis=0)
        )
        return self._summed(self._pulls, x), facts

    def _bends(self) -> Array:
        """Each class's own curvature."""
        chances = self._chances
        rest = np.where(self._is_own, (chances * ~self._is_own).sum(axis=0), 1 - chances)
        return chances * rest + np.where(self._is_own, self._lent.sum(axis=0), self._lent)

    def hessian(self, columns: Array) -> Array:
        (owner, column), self._held = np.divmod(columns, self.smooth.block), self._chances
        used, place = np.unique(column, return_inverse=True)
        out = self._anchor * np.outer(self._is_intercept[columns], self._is_intercept[columns])
        for k, m in itertools.combinations(range(self.smooth.n_classes), 2):
            if len(pair := np.flatnonzero((owner == k) | (owner == m))):
                lent = self._is_own[k] * self._lent[m] + self._is_own[m] * self._lent[k]
                gram = self._passes.hessian(
                    self.smooth.weight * (self._chances[k] * self._chances[m] + lent), used
                )
                signs = np.where(owner[pair] == k, 1.0, -1.0)
                out[np.ix_(pair, pair)] += gram[np.ix_(place[pair], place[pair])] * np.outer(
                    signs, signs
                )
        return out

    def diagonal(self) -> Array:
        self._held = self._chances
        squares = [self._passes.moments(bends)[1] for bends in self.smooth.weight * self._bends()]
        return np.concatenate(squares) + self._anchor * self._is_intercept

    def product(self, v: Array, by: int) -> tuple[Array, float]:
        z = self.smooth.class_margins(v)
        z -= z[self._own]
        against_own = (
            self._lent
            if by == BY_CURVATURE
            else self._blocking
            if by == BY_BLOCKING
            else 1 / len(z)
        )
        slopes = against_own * z
        curvature = slopes * z
        slopes[self._own] = -slopes.sum(axis=0)
        if by == BY_CURVATURE:
            z -= (self._chances * z).sum(axis=0)
            slopes, curvature = slopes + self._chances * z, curvature + self._chances * z * z
        total = float(
            (self.smooth.weight * curvature).sum() + self._anchor * v[self._is_intercept].sum() ** 2
        )
        return self._summed(list(map(self._passes.pulls, self.smooth.weight * slopes)), v), total

    def keep_gradients(self) -> None:
        self._kept_pulls = self._pulls

    def agent_gradients(self) -> tuple[Deferred, Array]:
        gradients = np.hstack([self._passes.by_agent(pulls)() for pulls in self._kept_pulls])
        return gradients, gradients.sum(axis=0)

    def block(self, d: Array, afresh: bool) -> Array:
        z = self.smooth.class_margins(d)
        terms = np.array(
            [self._passes.margins(np.abs(own), np.abs) for own in self.smooth.blocks(d)]
        )
        gain, terms = (z[self._own] - z) * (self.smooth.weight > 0), terms + terms[self._own]
        rises = gain < -TIE * terms
        self._blocking = 1.0 * (rises if afresh else rises | (self._blocking > 0))
        return np.array([rises.sum(), (gain > CLEAR * terms).sum(), 0.0, 0.0])
