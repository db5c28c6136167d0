"""One process's share of the sums: what its own agents answer, from rows or from
given quadratics.
"""

import numpy as np
from dipgm_kernels.smooth.passes import CURVATURE, MAGNITUDE, N_FACTS, SLOPES, VALUE

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..._binding import grams
from ..._binding.passes import NONE, Passes
from ..._binding.smooth import SmoothTerms
from .columns import inner

# Row weights for a product: the loss's curvature, the sample's own, or those of the rows that block
# an escape.
BY_CURVATURE, BY_SAMPLE, BY_BLOCKING = range(3)
# A margin is 0 within the first share of the terms that add up to it, and surely not 0 beyond the
# second.
TIE, CLEAR = 1e-10, 1e-6


class LocalRows:
    def __init__(self, smooth: SmoothTerms, n_threads: int) -> None:
        self.smooth, self._passes = smooth, Passes(smooth.rows, smooth.n, n_threads)
        self._first_caps = smooth.first_caps() if smooth.loss.has_domain else NONE
        self._caps, self._blocking = self._first_caps.copy(), NONE
        self._sweep = self._passes.new_sweep(
            *smooth.expansion(self._caps), smooth.weight, not smooth.loss.is_quadratic
        )
        self._kept_pulls = np.zeros_like(self._sweep.pulls)

    def moments(self) -> tuple[Array, Array]:
        """Weighted sums and sums of squares: of the columns, and of the targets."""
        weighted = self.smooth.weight * self.smooth.target
        targets = np.array([weighted.sum(), inner(weighted, self.smooth.target)])
        return np.array(self._passes.moments(self.smooth.weight)), targets

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Array]:
        """The gradient, and the pass's facts followed by the number of rows at their caps."""
        self._sweep.damping, n_capped = damping, 0
        if self._caps.size:
            np.multiply(self._first_caps, cap_level, out=self._caps)
        gradient, facts = self._passes.sweep(self._sweep, x)
        if self._caps.size:
            n_capped = int(
                np.count_nonzero(self._sweep.curvature > 0.999 * self._caps * self.smooth.weight)
            )
        return gradient, np.concatenate((facts, [n_capped]))

    @property
    def _curvature(self) -> Array:
        return self.smooth.weight if self.smooth.loss.is_quadratic else self._sweep.curvature

    def hessian(self, columns: Array) -> Array:
        """At the point of the last expansion."""
        self._sweep.held[:] = self._sweep.curvature
        return self._passes.hessian(self._curvature, columns)

    def diagonal(self) -> Array:
        """That of the Hessian."""
        self._sweep.held[:] = self._sweep.curvature
        return self._passes.moments(self._curvature)[1]

    def product(self, v: Array, by: int) -> tuple[Array, float]:
        return self._passes.product((self._curvature, self.smooth.weight, self._blocking)[by], v)

    def keep_gradients(self) -> None:
        self._kept_pulls[:] = self._sweep.pulls

    def agent_gradients(self) -> tuple[Deferred, Array]:
        """Those that were last kept, and their sum."""
        return self._passes.by_agent(self._kept_pulls), self._passes.total(self._kept_pulls)

    def block(self, d: Array, afresh: bool) -> Array:
        """Counts the rows whose loss rises far out along d, which now block, and those whose loss
        falls.
        """
        smooth = self.smooth
        z, terms = self._passes.margins(d), self._passes.margins(np.abs(d), np.abs)
        way = np.zeros_like(z) if smooth.loss.escape is None else smooth.loss.escape(smooth.target)
        gain = np.where(way, way * z, -np.abs(z)) * (smooth.weight > 0)
        rises = gain < -TIE * terms
        self._blocking = smooth.weight * (rises if afresh else rises | (self._blocking > 0))
        return np.array([rises.sum(), (gain > CLEAR * terms).sum(), 0.0, 0.0])


class LocalQuadratics:
    """The same for ½ xᵀH_i x + q_i·x."""

    def __init__(self, smooth: SmoothTerms) -> None:
        assert smooth.given_quadratics is not None
        self.smooth, (packed, linear), n = smooth, smooth.given_quadratics, smooth.n
        self._matrix = grams.unpack(packed.reshape(smooth.n_agents, -1).sum(axis=0), smooth.width)[
            :n, :n
        ].copy()
        self._linear, self._linear_size = (
            linear[:, :n].sum(axis=0),
            np.abs(linear[:, :n]).sum(axis=0),
        )
        self._x = self._kept_x = np.zeros(n)

    def moments(self) -> tuple[Array, Array]:
        return np.array(
            [np.zeros(self.smooth.n), np.maximum(self._matrix.diagonal(), 0)]
        ), np.zeros(2)

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Array]:
        self._x, image, diagonal = (
            x.copy(),
            np.einsum("ij,j", self._matrix, x),
            self._matrix.diagonal(),
        )
        facts, terms = np.zeros(N_FACTS + 1), x * (0.5 * image + self._linear)
        facts[[VALUE, MAGNITUDE, CURVATURE]] = (
            terms.sum(),
            np.abs(terms).sum(),
            self.smooth.n_agents,
        )
        facts[SLOPES] = (self._linear_size[diagonal > 0] ** 2 / diagonal[diagonal > 0]).sum()
        return image + self._linear, facts

    def hessian(self, columns: Array) -> Array:
        return self._matrix[np.ix_(columns, columns)]

    def diagonal(self) -> Array:
        return self._matrix.diagonal().copy()

    def product(self, v: Array, by: int) -> tuple[Array, float]:
        """The given numbers are themselves rounded, so curvature within that counts as none."""
        image, size = (
            np.einsum("ij,j", self._matrix, v),
            np.einsum("i,ij,j", abs(v), abs(self._matrix), abs(v)),
        )
        return image, max(float(np.einsum("i,i", image, v) - 1e-15 * size), 0.0)

    def keep_gradients(self) -> None:
        self._kept_x = self._x

    def agent_gradients(self) -> tuple[Deferred, Array]:
        shards = map(self.smooth.shard, range(self.smooth.n_agents))
        gradients = np.array([np.einsum("ij,j", H, self._kept_x) + q for H, q, _ in shards])
        return gradients, gradients.sum(axis=0)

    def block(self, d: Array, afresh: bool) -> Array:
        """Also the slope along d, and the size of its terms."""
        return np.array(
            [
                self.product(d, 0)[1] > 0,
                0.0,
                (self._linear * d).sum(),
                (self._linear_size * abs(d)).sum(),
            ]
        )


Local = LocalRows | LocalQuadratics
