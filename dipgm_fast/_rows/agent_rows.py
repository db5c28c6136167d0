"""The agents' stored rows, with their targets and weights, and what is kept of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import gradients, layout

from .._base.checks import Array
from .._base.origin import UNKNOWN, Origin
from .._machine import nanoseconds
from .._machine.aligned import aligned_zeros, padded
from .._machine.storage import MEMORY, Storage
from . import grams, shards
from .gradients.binary import most_scratch
from .gradients.ways import suits_gram
from .losses import RowLoss
from .parts import Parts, cut_into_parts, row_costs
from .quadratics import GivenQuadratics, SparseQuadratics
from .separable import SmoothTerm
from .shards import StoredShards

Derived = TypeVar("Derived")


class ModelOptions(NamedTuple):
    """What a problem asks for, besides its rows and its penalties."""

    loss: RowLoss
    l2: float
    intercept: bool | str
    """False, True, or "agent" for one at each agent."""
    by_rows: bool
    """Whether an agent counts by its share of the rows, and not as one."""
    storage: Storage = MEMORY
    min_rows: int = 0
    term: SmoothTerm | None = None
    origin: Origin = UNKNOWN
    unpenalized: tuple[str | int, ...] = ()

    @property
    def has_column_of_ones(self) -> bool:
        return self.intercept is True


class AgentRows:
    """`n` counts the intercept, which is last. The weights are taken as they are stored."""

    has_own_columns = True
    """Whether entry j of x belongs to column j of the rows."""
    has_strata = False
    """Whether an agent's loss couples its rows, and ignores a common shift of their margins."""
    n_classes = 1
    names: list[str] | None = None
    weight_totals: Array | None = None
    """The sum of each agent's sample weights as they were given, if that is known."""
    mean_weight = 1.0
    """The mean of those sums."""
    knows_row_order = True
    """False after a pickle of an earlier version, which lacks the order in which
    rows were given.
    """

    def __init__(
        self, model: ModelOptions, stored: StoredShards, quadratics: GivenQuadratics | None = None
    ) -> None:
        self.model = model
        self.loss = model.loss
        self.l2 = model.l2
        self.storage = model.storage
        self.by_rows = model.by_rows
        self.given_quadratics = quadratics
        self.has_intercept = model.has_column_of_ones
        self.n_features = self.n_inputs = stored.n_features
        self.n = self.n_features + self.has_intercept
        self.width = padded(self.n)
        self.ridge = aligned_zeros(self.width)
        self.ridge[: self.n_features] = self.l2
        self.rows, _, self.target, self.weight, self.source, *rest = stored
        self.given_offset, self.times, self.classes = rest
        self.offset = None if self.loss.of_residual else self.given_offset
        """A loss of the residual alone has none, as they have been taken off its targets."""
        plans = self.rows.plans
        self.n_agents = len(plans)
        self.n_rows = int(plans["n_rows"].sum())
        self._derived: dict[Any, Any] = {}
        self._of_rows: dict[Any, Any] = {}
        self.of_curvature: dict[Any, Any] = {}
        """What rests on the rows and weights alone, which terms with other targets share."""

    @functools.cached_property
    def has_gram(self) -> Array:
        """Which agents take their gradients from a Gram matrix."""
        if self.loss.is_quadratic and self.loss.has_rows and not self.has_strata:
            return suits_gram(self.rows.plans, self.width)
        return np.full(self.n_agents, not self.loss.has_rows)

    @property
    def costs(self) -> Array:
        """The estimated nanoseconds of each agent's gradient."""
        if isinstance(given := self.given_quadratics, SparseQuadratics):
            n_entries = np.array([matrix.nnz + self.n for matrix in given.distinct])
            return nanoseconds.SWEPT_SPARSE_ENTRY * n_entries[given.which] + nanoseconds.CALL
        plans = self.rows.plans
        from_gram = nanoseconds.GRAM_ENTRY * grams.packed_size(self.width)
        from_rows = row_costs(plans) + nanoseconds.COLUMN * plans["n_columns"]
        return self.n_classes * (np.where(self.has_gram, from_gram, from_rows) + nanoseconds.CALL)

    @functools.cached_property
    def scratch_size(self) -> int:
        """What a thread needs for a gradient."""
        plans = self.rows.plans
        size = gradients.scratch_size(int(plans["n_columns"].max()))
        return size if self.has_gram.all() else max(size, most_scratch(plans))

    @property
    def stored(self) -> StoredShards:
        arrays = (self.target, self.weight, self.source, self.given_offset, self.times)
        return StoredShards(self.rows, self.n_inputs, *arrays, self.classes)

    def __copy__(self) -> Self:
        """Share the rows, but not what was derived from the targets and weights."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _derived={}, of_curvature={})
        return other

    def derived(self, key: Any, compute: Callable[[], Derived]) -> Derived:
        return cached(self._derived, key, compute)

    @property
    def curvature_mark(self) -> object:
        """An object that terms share only if they have the same rows and weights."""
        return self.of_curvature.setdefault("mark", object())

    def of_rows(self, key: Any, compute: Callable[[], Derived]) -> Derived:
        """The same for what rests on the rows alone."""
        return cached(self._of_rows, key, compute)

    @property
    def parts(self) -> Parts:
        """The pieces into which threads divide a pass."""
        if "parts" not in self._of_rows:
            self._of_rows["parts"] = cut_into_parts(self.rows)
        return self._of_rows["parts"]

    def own_rows(self, agent: int) -> slice:
        plan = self.rows.plans[agent]
        return slice(LANES * plan["panel_at"], LANES * plan["panel_at"] + plan["n_rows"])

    def offsets(self) -> list[Array] | None:
        """Return each agent's, in the order of its `shard`."""
        if self.offset is None:
            return None
        return [self.offset[self.own_rows(agent)] for agent in range(self.n_agents)]

    def shard(self, agent: int) -> tuple[Any, Array, Array | None]:
        """Return X, the targets (±1 for labels) and the normalised weights; or H, q and None."""
        n = self.n_inputs
        if self.given_quadratics is not None:
            given = self.given_quadratics
            return given.matrix(agent), given.linear[agent, :n], None
        X = shards.export(self.rows, agent, self.n)[:, :n]
        X.sort_indices()
        own = self.own_rows(agent)
        y = self.target[own]
        return (
            X,
            y if self.times is None else np.column_stack((self.times[own], y)),
            self.weight[own],
        )

    def per_agent(self, row_values: Array) -> Array:
        """Sum over each agent's stored rows."""
        return np.add.reduceat(row_values, LANES * self.rows.plans["panel_at"])

    def per_row(self, agent_values: Array) -> Array:
        """Repeat each agent's number for its stored rows."""
        out = self.storage.zeros(len(self.target))
        layout.repeat_by_agent(self.rows, np.ascontiguousarray(agent_values, float), out)
        return out

    def margins(self, points: Array, with_offset: bool = True) -> Array:
        """Return each row's margin at its agent's row of `points`, or at the only one."""
        out = self.storage.zeros(len(self.target))
        gradients.margins(self.rows, points, out, np.empty(self.scratch_size))
        if with_offset and self.offset is not None:
            out += self.offset
        return out


def cached(store: dict[Any, Any], key: Any, compute: Callable[[], Derived]) -> Derived:
    if key not in store:
        store[key] = compute()
    return store[key]
