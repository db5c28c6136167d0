"""The agents' smooth terms in the kernels' layout, and what is derived from them."""

import copy
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import expansions, gradients, layout
from dipgm_kernels.smooth.losses import Offset, RowFunction, Targets, after_offset
from dipgm_kernels.smooth.summed import passes

from .._base.checks import Array
from .._machine.aligned import aligned_zeros, padded
from .._machine.storage import MEMORY, Storage
from . import grams, shards
from .gradients.binary import most_scratch
from .gradients.ways import Ways, suits_gram
from .intake import labels
from .intake.batches import Source
from .intake.storing import store
from .losses import RowLoss
from .passes import row_costs
from .penalties.assignment import Assignment
from .shards import StoredShards

NO_CAPS = np.zeros(0)
# With a corner this share of the targets' spread, Newton's method takes its usual few rounds.
_FIRST_CORNER = 0.03
# Huber's curvature is at most 1, so this cap has no effect, and no row is counted as being at it.
_IDLE_CAP = 2.0
Derived = TypeVar("Derived")
# Estimated nanoseconds of a gradient: for each entry of a Gram matrix, each column and each call.
_GRAM_ENTRY_COST = 0.15
_COLUMN_COST = 2
_CALL_COST = 20
# Below this share of its terms, a value from the Gram matrices has lost too many digits.
_LEAST_SHARE_FROM_GRAMS = 1e-3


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

    @property
    def has_column_of_ones(self) -> bool:
        return self.intercept is True


class SmoothTerms:
    """Σ_j weight_j · loss(a_j·x, b_j) + (l2/2)‖x‖² for each agent.

    `n` counts the intercept, which is last. The weights are taken as they are stored.
    """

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
        self, model: ModelOptions, stored: StoredShards, quadratics: grams.Quadratics | None = None
    ) -> None:
        self.model = model
        self.loss = model.loss
        self.l2 = model.l2
        self.given_quadratics = quadratics
        self.has_intercept = model.has_column_of_ones
        self.n_features = self.n_inputs = stored.n_features
        self.n = self.n_features + self.has_intercept
        self.width = padded(self.n)
        self.ridge = aligned_zeros(self.width)
        self.ridge[: self.n_features] = self.l2
        self._take_rows(stored)

    def _take_rows(self, stored: StoredShards) -> None:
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

        can_take_gram = self.loss.is_quadratic and not self.has_strata
        self.has_gram = suits_gram(plans, self.width) & can_take_gram | (not self.loss.has_rows)
        gram_size = grams.packed_size(self.width)
        n_grams = np.count_nonzero(self.has_gram)
        plans["gram_at"][self.has_gram] = gram_size * np.arange(n_grams)
        from_rows = row_costs(plans) + _COLUMN_COST * plans["n_columns"]
        self.costs = np.where(self.has_gram, _GRAM_ENTRY_COST * gram_size, from_rows) + _CALL_COST
        self.scratch_size = gradients.scratch_size(int(plans["n_columns"].max()))
        if n_grams < len(plans):
            self.scratch_size = max(self.scratch_size, most_scratch(plans))

    @property
    def storage(self) -> Storage:
        return self.model.storage

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic or not self.loss.has_rows

    @property
    def by_rows(self) -> bool:
        return self.model.by_rows

    @property
    def stored(self) -> StoredShards:
        arrays = (self.target, self.weight, self.source, self.given_offset, self.times)
        return StoredShards(self.rows, self.n_inputs, *arrays, self.classes)

    # What is derived, and kept for later solves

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
        return cached(self.of_curvature, "mark", object)

    def of_rows(self, key: Any, compute: Callable[[], Derived]) -> Derived:
        """The same for what rests on the rows alone."""
        return cached(self._of_rows, key, compute)

    # The rows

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
            packed, linear = self.given_quadratics
            H = grams.unpack(packed[self.rows.plans[agent]["gram_at"] :], self.width)
            return H[:n, :n], linear[agent, :n], None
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

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether no row has two entries, as when a signal is observed sample by sample."""
        plans = self.rows.plans
        if (
            not (self.loss.has_rows and self.has_own_columns)
            or self.has_strata
            or self.has_intercept
        ):
            return False
        # A column is dense if half of the rows have it, so such rows have at most two of those.
        if self.rows.slot_count.max() > 1 or plans["n_dense"].max() > 2:
            return False
        with_dense = np.flatnonzero(plans["n_dense"]).tolist()
        return all((self.shard(agent)[0] != 0).sum(axis=1).max() <= 1 for agent in with_dense)

    @property
    def can_cut_shards(self) -> bool:
        """Whether threads can share the gradient of one agent."""
        return self.has_own_columns and not (self.has_strata or self.has_gram.any())

    # Variants of these terms

    def with_penalties(self, penalties: Assignment) -> Assignment:
        """Return penalties on the columns of X as they apply to x."""
        return penalties

    def one_class(self, metric: Array) -> tuple["SmoothTerms", Array]:
        """Return terms with one margin to a row, and a metric, with the same
        Lipschitz constants.
        """
        return self, metric

    def with_weights(self, weight: Array) -> Self:
        """Return the same rows with these weights, which are taken as they are."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def without_ridge(self) -> Self:
        other = copy.copy(self)
        other.model = self.model._replace(l2=0.0)
        other.l2 = 0.0
        other.ridge = aligned_zeros(self.width)
        return other

    def with_targets(self, target: Array) -> Self:
        """Return the same rows with these stored targets."""
        other = copy.copy(self)
        other.target = target
        other.of_curvature = self.of_curvature
        return other

    def as_part_of(self, classes: Array | None, mean_weight: float) -> Self:
        """Return these terms as one block of a problem with those labels and that mean weight."""
        block = copy.copy(self)
        if classes is not None and self.classes is not None:
            own = self.classes
            block.target = self.storage.computed(
                lambda target: labels.relabelled(target, own, classes, self.loss.has_classes),
                self.target,
            )
        if self.by_rows:
            factor = self.mean_weight / mean_weight
            block.weight = self.storage.computed(lambda weight: factor * weight, self.weight)
            block.mean_weight = mean_weight
        block.classes = classes
        return block

    def on_entries(self, entries: Array) -> Self:
        """Return the same terms for only these entries of x, which include all that are used."""

        def renumbered() -> tuple[layout.Rows, dict[Any, Any]]:
            place = np.zeros(self.n, np.uint32)
            place[entries] = np.arange(len(entries))
            columns = self.storage.computed(place.take, self.rows.columns, dtype=np.uint32)
            return self.rows.with_fields(columns=columns), {}

        other = copy.copy(self)
        rows, of_rows = self.of_rows("on used entries", renumbered)
        vars(other).update(rows=rows, _of_rows=of_rows)
        other.n = len(entries)
        other.n_features = other.n_inputs = other.n - self.has_intercept
        other.width = padded(other.n)
        other.ridge = aligned_zeros(other.width)
        other.ridge[: other.n] = self.ridge[entries]
        return other

    def shifted(self, shift: Array, target_shift: float) -> Self:
        """Return a copy with these amounts taken off the columns and off the targets.

        Callers that ask for the same amounts share it, for as long as one of them holds it.
        """
        copies: MutableMapping[Any, Self] = self.derived("shifted", weakref.WeakValueDictionary)
        key = shift.tobytes(), target_shift
        copies[key] = other = copies.get(key) or self._shifted(shift, target_shift)
        return other

    def _shifted(self, shift: Array, target_shift: float) -> Self:
        other = copy.copy(self)
        if shift.any():
            rows = self.rows.with_fields(dense=self.storage.copy(self.rows.dense))
            vars(other).update(rows=rows, _of_rows={})
            if passes.shift_dense_columns(rows, shift) < self.n_agents * np.count_nonzero(shift):
                # Some agent stores a shifted column as sparse, or not at all.
                other = type(self)(self.model, self._stored_anew(shift[: self.n_inputs]))
        other.target = self.storage.computed(lambda target: target - target_shift, other.target)
        return other

    def _stored_anew(self, shift: Array) -> StoredShards:
        row = sp.csr_array(shift[None])
        own_rows = list(map(self.own_rows, range(self.n_agents)))

        def pairs() -> Iterator[tuple[Any, Array]]:
            for X, y, _ in map(self.shard, range(self.n_agents)):
                yield X - row[np.zeros(len(y), int)], y

        source = Source(pairs(), [self.weight[own] for own in own_rows], self.offsets())
        stored = store(source, self.has_intercept, self.loss, False, self.storage)
        return stored._replace(classes=self.classes)

    # The loss

    def _agent_means(self, values: Array) -> Array:
        """Return each agent's plain mean over those of its rows that have any weight."""
        used = self.storage.computed(lambda own, weight: own * (weight > 0), values, self.weight)
        counts = self.per_agent(self.storage.computed(np.sign, self.weight))
        return self.per_agent(used) / np.maximum(counts, 1)

    def first_caps(self) -> Array:
        """Return each row's cap on its curvature, for a loss that needs them."""
        caps = self.loss.caps
        if caps is None:
            return NO_CAPS

        def compute() -> Array:
            means = self._agent_means(self.target)
            return self.storage.computed(caps.first, self.target, self.per_row(means))

        return self.derived("first caps", compute)

    def newton_caps(self) -> Array:
        """Return the caps that Newton's method starts with, if it needs any.

        Rows jam in a corner that is much narrower than the residuals, and each round then frees
        only one. So the corner starts as wide as a share of the spread of its agent's targets.
        """
        if self.loss.has_domain:
            return self.first_caps()
        if not self.loss.has_corner:
            return NO_CAPS
        return self.derived("corner caps", self._corner_caps)

    def _corner_caps(self) -> Array:
        means = self.per_row(self._agent_means(self.target))
        deviations = self.storage.computed(lambda y, mean: np.abs(y - mean), self.target, means)
        widths = _FIRST_CORNER * self._agent_means(deviations)
        if (widths <= self.loss.parameter).all():
            return NO_CAPS
        is_narrow = widths > self.loss.parameter
        caps = np.full(len(widths), _IDLE_CAP)
        caps[is_narrow] = self.loss.parameter / widths[is_narrow]
        return self.per_row(caps)

    def row_curvatures(self, points: Array) -> Array:
        """For a loss with caps, return each row's curvature at its agent's row of `points`."""
        assert self.loss.caps is not None
        return self.storage.computed(self.loss.caps.curvature_at, self.margins(points), self.target)

    def _targets(self, caps: Array) -> Targets:
        parameter = self.loss.parameter
        return Targets(target=self.target, weight=self.weight, cap=caps, parameter=parameter)

    def _row_function(self, function: kernel, caps: Array) -> RowFunction:
        """Bind the loss's slopes or values to the targets, and to any offsets."""
        plain = RowFunction.bind(function, self._targets(caps))
        if self.offset is None:
            return plain
        return RowFunction.bind(after_offset, Offset(offset=self.offset, function=plain))

    def plain_expansion(self, caps: Array) -> tuple[kernel, Record]:
        """Return the loss to second order, without offsets, and the record that it takes."""
        targets = self._targets(caps)
        if self.loss.expansion is not None:
            return self.loss.expansion, targets
        targets.weight = self.storage.computed(np.sign, self.weight)
        differenced = expansions.Differenced(
            slopes=RowFunction.bind(self.loss.slopes, targets),
            values=RowFunction.bind(self.loss.values, targets),
            bound=self.loss.curvature,
        )
        return expansions.differenced, differenced

    def expansion(self, caps: Array) -> tuple[kernel, Record]:
        """The same with the offsets."""
        plain = self.plain_expansion(caps)
        if self.offset is None:
            return plain
        inner = expansions.Expansion.bind(*plain)
        return expansions.after_offset, expansions.OffsetExpansion(
            offset=self.offset, expansion=inner
        )

    def quadratics(self, n_threads: int = 1) -> grams.Quadratics:
        """Return the packed Gram matrices, and the linear terms that go with them."""
        return self.given_quadratics or self.derived("quadratics", lambda: self._grams(n_threads))

    def _grams(self, n_threads: int) -> grams.Quadratics:
        known = self.of_curvature.get("grams")
        found = grams.quadratics_of(self.stored, self.width, self.storage, n_threads, known)
        self.of_curvature["grams"] = found.packed
        return found

    def _reach(self) -> Array:
        def find() -> Array:
            n_block_rows = self.n_agents * self.width // LANES
            reach = np.zeros(n_block_rows * self.has_gram.any(), np.uint32)
            gradients.find_reaches(self.rows, self.quadratics().packed, reach)
            return reach

        return cached(self.of_curvature, "reach", find)

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        """Return the gradient's step, the type of its operands, and the `smooth` among them."""
        packed, linear = self.quadratics(n_threads)
        slopes = self._row_function(self.loss.slopes, caps)
        ways = self.of_rows("ways", lambda: Ways(self.rows, self.width, self.storage, n_threads))
        record = gradients.Smooth(
            rows=self.rows,
            slopes=slopes,
            ways=ways.bound_to(slopes),
            way=ways.way,
            row_major=ways.row_major_bound_to(slopes),
            grams=packed,
            reach=self._reach(),
            linear=linear,
            ridge=self.ridge,
        )
        return gradients.gradient_step, gradients.Gradient, record

    def margins(self, points: Array, with_offset: bool = True) -> Array:
        """Return each row's margin at its agent's row of `points`, or at the only one."""
        out = self.storage.zeros(len(self.target))
        gradients.margins(self.rows, points, out, np.empty(self.scratch_size))
        if with_offset and self.offset is not None:
            out += self.offset
        return out

    def value(self, x: Array, may_use_grams: bool = False) -> float:
        """Return the sum over the agents at one point.

        A caller that works with the Gram matrices anyway may have it from them, where they give
        nearly all the digits that the rows do.
        """
        point = np.zeros(self.width)
        point[: self.n] = x
        ridge = 0.5 * self.n_agents * float((self.ridge * point * point).sum())
        if self.given_quadratics:
            return self._value_of_grams(point) + ridge
        if may_use_grams and self.has_gram.all():
            at_zero = self.derived("loss at 0", self._squares_at_zero)
            loss = self._value_of_grams(point) + at_zero
            # By Cauchy and Schwarz, the terms that cancel in the loss are at most this large.
            lengths = self.derived("column lengths", lambda: np.sqrt(self._gram_diagonal(1)))
            terms = at_zero + float((lengths * np.abs(point)).sum()) ** 2
            if loss > _LEAST_SHARE_FROM_GRAMS * terms:
                return loss + ridge
        return self.loss_on_rows(point) + ridge

    def _value_of_grams(self, point: Array) -> float:
        packed, linear = self.quadratics()
        scratch = np.empty(2 * self.width)
        return gradients.gram_values(self.rows, packed, self._reach(), linear, point, scratch)

    def _gram_diagonal(self, n_threads: int) -> Array:
        packed = self.quadratics(n_threads).packed.reshape(self.n_agents, -1)
        return packed[:, grams.diagonal_positions(self.width)].sum(axis=0)

    def _squares_at_zero(self) -> float:
        return 0.5 * float(np.einsum("r,r,r", self.weight, self.target, self.target))

    def loss_on_rows(self, x: Array) -> float:
        """Return the weighted sum of the rows' losses, without the ridge."""

        def bind() -> gradients.LossTotal:
            values = self._row_function(self.loss.values, NO_CAPS)
            return gradients.LossTotal(rows=self.rows, values=values, weight=self.weight)

        total = self.derived("loss total", bind)
        return gradients.total_loss(total, np.array(x), np.empty(self.scratch_size))

    def curvature_weights(self, caps: Array) -> tuple[Array, float]:
        """Return w and c such that each agent's Hessian, without l2, is at most c·Aᵀdiag(w)A."""
        if caps.size:
            return self.storage.computed(np.multiply, self.weight, caps), 1.0
        return self.weight, self.loss.curvature

    def column_curvature(self, caps: Array, n_threads: int) -> Array:
        """Return the diagonal of the sum of those bounds, with l2."""
        weight, factor = self.curvature_weights(caps)
        total = np.zeros(self.width)
        if self.has_gram.all():
            total += self._gram_diagonal(n_threads)
        else:
            layout.add_column_squares(self.rows, weight, total, np.empty(self.scratch_size))
        return factor * total + self.n_agents * self.ridge


def cached(store: dict[Any, Any], key: Any, compute: Callable[[], Derived]) -> Derived:
    if key not in store:
        store[key] = compute()
    return store[key]
