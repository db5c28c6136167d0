"""Which features the subproblem covers. The others are checked against the optimality conditions in
every round.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.solvers.pricing import Pricing, price

from ..._base.checks import Array
from ..._engine.setting import Setting
from ..._engine.summed.columns import Columns, inner
from ..._engine.summed.smooth import Expanded
from .holders import Holders
from .separable import SeparableSolver

# The leader holds a few matrices of this order, which bounds its memory.
MOST_FEATURES = 3072
FIRST_SIZE = 128
SLOPE_NOISE = 16 * EPSILON
# A feature at rest comes along if its slope is within this share of releasing it.
_MARGIN, _IN_USE = 0.15, 1e300


class Choice(NamedTuple):
    features: Array
    is_complete: bool
    """Whether every other feature is optimal as it is."""


class Everything:
    def __init__(self, n: int) -> None:
        self._n = n

    def choose(self, x: Array, here: Expanded, held: Array) -> Choice:
        return Choice(held if len(held) == self._n else np.arange(self._n), True)


def _are_among(needed: Array, held: Array) -> bool:
    marks = np.zeros(max(needed.max(initial=0), held.max(initial=0)) + 1, bool)
    marks[held] = True
    return bool(marks[needed].all())


def _select(listed: Array, scores: Array, held: Array, keeps_spares: bool) -> Choice:
    """All features in use, and half as many more by their scores, which are positive for those that
    must move.
    """
    needed = listed[scores > 0]
    n_in_use, is_held = int(np.count_nonzero(scores >= _IN_USE)), _are_among(needed, held)
    size = min(n_in_use + max(n_in_use // 2, FIRST_SIZE), max(MOST_FEATURES, n_in_use + 1))
    if is_held and len(held) <= (2 if keeps_spares else 1.25) * min(len(listed), size) + FIRST_SIZE:
        return Choice(held, True)
    if len(listed) <= size:
        return Choice(listed, True)
    # A group's members have one score, and must come together.
    least = np.partition(scores, -size)[-size]
    is_chosen = scores >= least - 1e-9 * abs(least)
    return Choice(listed[is_chosen], not (scores[~is_chosen] > 0).any())


class SeparablePrices:
    """For a separable penalty that the leader holds itself."""

    def __init__(
        self, setting: Setting, solver: SeparableSolver, columns: Columns, ridge: Array
    ) -> None:
        self._loss, self._n_agents, n = (
            setting.smooth.loss,
            setting.network.n_agents,
            len(solver.l1),
        )
        self._columns, self._units = columns, np.where(columns.size > 0, columns.size, 1.0)
        self._record = Pricing(
            x=ridge,
            gradient=ridge,
            ridge=ridge,
            mean=columns.mean,
            size=columns.size,
            l1=solver.l1,
            lower=solver.lower,
            upper=solver.upper,
            margin=2 * _MARGIN if self._loss.is_quadratic else _MARGIN,
            listed=np.empty(n + 1, np.int64),
            pressure=np.empty(n + 1),
        )

    def _safe_radius(self, x: Array, here: Expanded, used: Array) -> float:
        """At the optimum, no slope differs from today's by more than this times its column's size.

        With r a subgradient of the objective F, the rows' slopes are within √(c·r·(x − x*)) of the
        optimum's, where c bounds the loss's curvature. If l1 weighs every feature, that is at most
        √(c·share·2F).
        """
        op, loss = self._record, self._loss
        is_centred = loss.is_quadratic or abs(op.intercept_slope) <= op.noise
        if (
            loss.caps is not None
            or loss.expansion is None
            or not loss.has_rows
            or not is_centred
            or op.worst_share > 1
        ):
            return math.inf
        objective = (
            here.value
            + inner(op.l1[used], np.abs(x[used]))
            + 0.5 * inner(op.ridge[used], x[used] ** 2)
        )
        return math.sqrt(2 * loss.curvature * op.worst_share * objective * self._n_agents)

    def choose(self, x: Array, here: Expanded, held: Array) -> Choice:
        op = self._record
        op.x, op.gradient, op.noise = (
            x,
            here.gradient,
            SLOPE_NOISE * math.sqrt(here.slopes * self._n_agents),
        )
        op.intercept_slope = here.gradient[-1] if self._columns.has_intercept else 0.0
        count = price(op)
        listed, pressure = op.listed[:count], op.pressure[:count]
        radius = self._safe_radius(
            x, here, np.union1d(held, listed[pressure >= _IN_USE]) if op.worst_share <= 1 else held
        )
        is_open = pressure >= -radius * self._units[listed]
        scores = np.where(pressure >= _IN_USE, _IN_USE, pressure / self._units[listed])
        return _select(listed[is_open], scores[is_open], held, self._loss.is_quadratic)


class AskedPrices:
    """For any penalties that keep signs, such as groups, or weights that differ
    between the agents.
    """

    def __init__(self, setting: Setting, holders: Holders, columns: Columns) -> None:
        self._holders, self._columns, self._n_agents = holders, columns, setting.network.n_agents

    def choose(self, x: Array, here: Expanded, held: Array) -> Choice:
        columns, n = self._columns, self._columns.n_features
        slopes = here.gradient[:n] - columns.has_intercept * here.gradient[-1] * columns.mean[:n]
        noise = (
            100
            * SLOPE_NOISE
            * (math.sqrt(here.slopes * self._n_agents) * columns.size[:n] + np.abs(slopes))
        )
        push = np.where((x[:n] == 0) & (np.abs(slopes) > noise), -slopes, 0.0)
        capacity = self._holders.capacity(x[:n], push)
        listed = np.flatnonzero((np.abs(push) > capacity + noise) | (x[:n] != 0))
        scores = np.where(
            x[listed] != 0,
            _IN_USE,
            np.minimum(np.abs(push[listed]) / capacity[listed].clip(1e-200), 1e200),
        )
        choice = _select(listed, scores, held, keeps_spares=True)
        if choice.features is not held and len(held) <= len(choice.features):
            # Features at 0 within the set would else leave, and might be asked back in for ever.
            return choice._replace(features=np.union1d(held, choice.features))
        return choice
