"""A second opinion on a first-order method, from the optimality conditions. Only vectors are
summed.
"""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..._base.checks import Array
from ..setting import Setting
from .columns import Columns
from .conjugate import Preconditioner, conjugate_gradients
from .escape import Escape
from .local import BY_CURVATURE
from .smooth import SummedSmooth
from .tree import NOTHING, Tree

# In centred columns of unit spread, no direction is taken to have less than this share of the mean
# curvature.
_LEAST_CURVATURE = 1e-8
_DAMPING, _NO_CAPS = 1e-6, 1e60


class Audit:
    """Every process calls each method with the same arguments."""

    def __init__(self, setting: Setting) -> None:
        # Its passes are the stopping test's, and so are not counted as the method's.
        self._tally, setting = (
            setting.tally,
            dataclasses.replace(setting, tally=collections.Counter()),
        )
        self._setting, self._tree = setting, Tree(setting)
        self._smooth = SummedSmooth(setting, self._tree)
        self._escape = Escape(setting, self._tree, self._smooth)
        self._lead(self._survey)

    def _lead(self, job: Callable[[], Array]) -> Array:
        with np.errstate(all="ignore"):
            outcome = self._tree.lead(job)
        self._tally["sums"] += self._setting.tally.pop("numbers", 0) // max(
            self._setting.network.n_agents - 1, 1
        )
        return outcome

    def _survey(self) -> Array:
        self._columns: Columns = self._smooth.survey()
        return NOTHING

    def has_no_optimum(self, x: Array) -> bool:
        """Judging by the direction of x."""

        def job() -> Array:
            here = self._columns.working(x)
            return np.array([self._escape.lies_near(here, here, self._columns)])

        return bool(self._lead(job)[0])

    def error(
        self, x: Array, scatter: Array, subgradient: Array | None, is_free: Array, enough: float
    ) -> float:
        """The relative error of x, and of agents that are `scatter` away from it. `subgradient` is
        the penalties'.
        """
        return float(
            self._lead(lambda: np.array([self._error(x, scatter, subgradient, is_free, enough)]))[0]
        )

    def _error(
        self, x: Array, scatter: Array, subgradient: Array | None, is_free: Array, enough: float
    ) -> float:
        """Newton's step on the smooth part bounds it, as a convex penalty can only
        add curvature.
        """
        columns, n_agents, x = (
            self._columns,
            self._setting.network.n_agents,
            self._columns.working(x),
        )
        ridge = n_agents * self._setting.smooth.ridge[: len(x)]
        here = self._smooth.expand(x, _DAMPING, _NO_CAPS)

        def relative(error: Array) -> float:
            return columns.relative_error(error, x, here.residual_size(n_agents))

        scatter = scatter.copy()
        scatter[columns.n_features :] += np.einsum("i,i", columns.shift, scatter)
        if subgradient is None:
            return relative(scatter)
        residual = here.gradient + ridge * x + subgradient
        if not np.isfinite(residual).all():
            return math.inf
        plain = Preconditioner(columns, here.curvature, ridge, np.ones(len(x), bool))
        slopes = max(np.abs(here.gradient).max(), np.abs(subgradient).max())
        if (np.abs(residual[plain.diagonal == 0]) > enough * slopes).any():
            return math.inf
        if relative(plain(residual)) > enough * _LEAST_CURVATURE:
            free = Preconditioner(columns, here.curvature, ridge, is_free)

            def product(v: Array) -> Array:
                return (
                    self._smooth.product(v, BY_CURVATURE)[0]
                    + ridge * v
                    + _LEAST_CURVATURE * free.inverse(v)
                )

            step = conjugate_gradients(product, residual, free, 1e-3 * math.sqrt(_LEAST_CURVATURE))
            return max(relative(scatter), relative(np.where(is_free, step, plain(residual))))
        return relative(scatter)
