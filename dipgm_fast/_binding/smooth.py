"""The agents' smooth terms in the kernels' layout, and what is derived from them."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import curvature, expansions, gradients, layout
from dipgm_kernels.smooth.losses import Offset, RowFunction, Targets, after_offset
from dipgm_kernels.smooth.summed import passes

from .._base.checks import Array
from .._machine.aligned import aligned_zeros, padded
from .._machine.threads import Task
from . import grams, labels, shards
from .given import as_pairs
from .gradients.binary import most_scratch
from .gradients.ways import Ways
from .losses import RowLoss
from .passes import row_costs
from .penalties.assignment import Assignment

NO_CAPS = np.zeros(0)
# The time that a dense and a sparse entry take in a gradient, over that of one of a Gram matrix.
_DENSE_ENTRY_COST = 0.7
_SPARSE_ENTRY_COST = 1.2


def suits_gram(plans: Array, width: int) -> Array:
    """Which shards' least-squares gradients are faster from a Gram matrix than from their rows."""
    dense = _DENSE_ENTRY_COST * plans["n_rows"] * plans["n_dense"]
    return grams.packed_size(width) <= dense + _SPARSE_ENTRY_COST * LANES * plans["n_slots"]


class SmoothTerms:
    """Σ_j weight_j · loss(a_j·x, b_j) + (l2/2)‖x‖² for each agent. `n` counts the intercept, which
    is last.
    """

    has_own_columns = True
    """Whether entry j of x belongs to column j of the rows."""
    n_classes = 1
    offset: Array | None = None
    names: list[str] | None = None

    def __init__(
        self,
        data: Any,
        loss: RowLoss,
        l2: float,
        intercept: bool,
        sample_weight: Any,
        by_rows: bool,
    ) -> None:
        if not loss.has_rows and (intercept or by_rows or sample_weight is not None):
            raise ValueError(
                "a Quadratic loss has no rows, so it takes no intercept, sample_weight or"
                " agent_weights"
            )
        self.loss, self.l2, self.by_rows, self.mean_weight = loss, l2, by_rows, 1.0
        self._store(as_pairs(data), intercept, sample_weight, loss.classifies)
        if loss.has_rows:
            self._normalise_weights()

    def _store(
        self, pairs: list[Any], intercept: bool, sample_weight: Any, has_labels: bool
    ) -> None:
        self.n_agents = len(pairs)
        self.classes: Array | None = None
        self._derived: dict[Any, Any] = {}
        self._of_rows: dict[Any, Any] = {}
        self.curvature_mark = object()
        """Shared by terms that have the same rows and weights, and so the same curvature."""
        self.given_quadratics: tuple[Array, Array] | None = None
        if self.loss.has_rows:
            stored = shards.store(
                pairs, sample_weight, intercept, has_labels, self.loss.least_target
            )
            self.rows, self.n_features, self.target, self.weight, self.classes = stored
        else:
            self.n_features, packed, linear = grams.store_quadratics(pairs)
            self.rows, self.target, self.weight = (
                shards.no_rows(len(pairs)),
                np.zeros(0),
                np.zeros(0),
            )
            self.given_quadratics = packed, linear
        self.n, self.n_inputs, self.has_intercept = (
            self.n_features + intercept,
            self.n_features,
            intercept,
        )
        self.width = padded(self.n)
        self.ridge = aligned_zeros(self.width)
        self.ridge[: self.n_features] = self.l2
        self._choose_grams()

    def add_offsets(self, pairs: list[Any], offset: Any) -> None:
        if not self.loss.has_rows or self.loss.has_classes:
            raise ValueError(f"the {self.loss.name} loss takes no offset")
        stored = shards.stored_offsets(pairs, offset, self.has_intercept)
        if self.loss.of_residual:
            self.target -= stored
        else:
            self.offset = stored

    def own_rows(self, agent: int) -> slice:
        plan = self.rows.plans[agent]
        return slice(LANES * plan["panel_at"], LANES * plan["panel_at"] + plan["n_rows"])

    def offsets(self) -> list[Array] | None:
        """Each agent's, in the order of its `shard`."""
        return (
            None
            if self.offset is None
            else [self.offset[self.own_rows(agent)] for agent in range(self.n_agents)]
        )

    def with_penalties(self, penalties: Assignment) -> Assignment:
        """Penalties on the columns of X, as they apply to x."""
        return penalties

    def one_class(self, metric: Array) -> tuple["SmoothTerms", Array]:
        """Terms with one margin to a row, and a metric for them, that have the same Lipschitz
        constants.
        """
        return self, metric

    def shard(self, agent: int) -> tuple[Any, Array, Array | None]:
        """Out of the layout: X, the targets (±1 for labels) and the normalised weights; or H, q and
        None.
        """
        plan, n, own = self.rows.plans[agent], self.n_inputs, self.own_rows(agent)
        if self.given_quadratics is not None:
            packed, linear = self.given_quadratics
            return (
                grams.unpack(packed[plan["gram_at"] :], self.width)[:n, :n],
                linear[agent, :n],
                None,
            )
        X = shards.export(self.rows, agent, self.n)[:, :n]
        X.sort_indices()
        return X, self.target[own], self.weight[own]

    def contents(self) -> dict[str, Any]:
        """All but the loss, in a form that does not depend on the layout, for pickles."""
        facts = {
            name: getattr(self, name)
            for name in ("l2", "by_rows", "mean_weight", "classes", "names")
        }
        facts["offset"] = self.offsets()
        return facts | {
            "intercept": self.has_intercept,
            "shards": list(map(self.shard, range(self.n_agents))),
        }

    def restore(self, contents: dict[str, Any], loss: RowLoss) -> None:
        self.loss, self.l2, self.by_rows = loss, contents["l2"], contents["by_rows"]
        weights = [shard[2] for shard in contents["shards"]]
        self._store(
            [shard[:2] for shard in contents["shards"]],
            contents["intercept"],
            weights,
            has_labels=False,
        )
        self.classes, self.mean_weight = contents["classes"], contents["mean_weight"]
        self.names = contents.get("names")
        if contents.get("offset") is not None:
            self.add_offsets([shard[:2] for shard in contents["shards"]], contents["offset"])

    def per_agent(self, row_values: Array) -> Array:
        """Sums over each agent's stored rows."""
        return np.add.reduceat(row_values, LANES * self.rows.plans["panel_at"])

    def per_row(self, agent_values: Array) -> Array:
        return np.repeat(agent_values, LANES * self.rows.plans["n_panels"])

    def _normalise_weights(self) -> None:
        totals = self.per_agent(self.weight)
        self.mean_weight = float(totals.mean())
        if not (totals.any() if self.by_rows else totals.all()):
            raise ValueError(f"agent {totals.argmin()}'s sample_weight is all zero")
        self.weight /= self.mean_weight if self.by_rows else self.per_row(totals)

    def _choose_grams(self) -> None:
        """A Gram matrix replaces the rows in the gradient where it is smaller than they are, and so
        faster too.
        """
        plans, size = self.rows.plans, grams.packed_size(self.width)
        chosen = suits_gram(plans, self.width) & self.loss.is_quadratic | (not self.loss.has_rows)
        if n_grams := np.count_nonzero(chosen):
            plans["gram_at"][chosen] = size * np.arange(n_grams)
        self.has_gram = chosen
        self.n_rows = int(plans["n_rows"].sum())
        self.row_costs = row_costs(plans)
        self.costs = np.where(chosen, 0.15 * size, self.row_costs + 2 * plans["n_columns"]) + 20
        self.scratch_size = gradients.scratch_size(int(plans["n_columns"].max()))
        if n_grams < len(plans):
            self.scratch_size = max(self.scratch_size, most_scratch(plans))

    def as_part_of(self, classes: Array | None, mean_weight: float) -> Self:
        """These terms as one block of a larger problem, which has these labels and this mean weight
        per agent.
        """
        block = copy.copy(self)
        if classes is not None and self.classes is not None and len(self.classes) == 1:
            sign = 1.0 if self.classes[0] == labels.positive_label(classes) else -1.0
            block.target = np.full_like(self.target, sign)
        if self.by_rows:
            block.weight = self.weight * (self.mean_weight / mean_weight)
        block.classes = classes
        return block

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether no row has two entries, as when a signal is observed sample by sample."""
        plans, counts = self.rows.plans, self.rows.slot_count
        if (
            not (self.loss.has_rows and self.has_own_columns)
            or counts.max() > 1
            or plans["n_dense"].max() > 2
        ):
            return False
        some = np.flatnonzero(plans["n_dense"]).tolist()
        return self.n == self.n_features and all(
            (self.shard(agent)[0] != 0).sum(axis=1).max() <= 1 for agent in some
        )

    def shifted(self, shift: Array, target_shift: float) -> Self:
        """A copy with these amounts taken off the columns, 0 for the intercept's, and off the
        targets.
        """
        other = copy.copy(self)
        if shift.any():
            vars(other).update(
                rows=self.rows.with_fields(dense=self.rows.dense.copy()), _of_rows={}
            )
            if passes.shift_dense_columns(other.rows, shift) < self.n_agents * np.count_nonzero(
                shift
            ):
                contents, row = self.contents(), sp.csr_array(shift[None, : self.n_inputs])
                contents["shards"] = [
                    (X - row[np.zeros(len(y), int)], y, w) for X, y, w in contents["shards"]
                ]
                other.restore(contents, self.loss)
        other.target = other.target - target_shift
        return other

    def on_entries(self, entries: Array) -> Self:
        """Return the same terms for only these entries of x, which include all that are used."""
        place = np.zeros(self.n, np.uint32)
        place[entries] = np.arange(len(entries))

        def renumbered() -> tuple[layout.Rows, dict[Any, Any]]:
            return self.rows.with_fields(columns=place[self.rows.columns]), {}

        other = copy.copy(self)
        rows, of_rows = self.of_rows("on used entries", renumbered)
        vars(other).update(rows=rows, _of_rows=of_rows)
        other.n = len(entries)
        other.n_features = other.n_inputs = other.n - self.has_intercept
        other.width = padded(other.n)
        other.ridge = aligned_zeros(other.width)
        other.ridge[: other.n] = self.ridge[entries]
        return other

    @property
    def can_cut_shards(self) -> bool:
        """Whether threads can share the gradient of one agent."""
        return self.has_own_columns and not self.has_gram.any()

    def with_weights(self, weight: Array) -> Self:
        """The same rows with these weights, which are taken as they are."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def expansion(self, caps: Array) -> tuple[kernel, Record]:
        """The loss to second order, and the record that it takes."""
        plain = self._plain_expansion(caps)
        if self.offset is None:
            return plain
        shifted = expansions.OffsetExpansion(
            offset=self.offset, expansion=expansions.Expansion.bind(*plain)
        )
        return expansions.after_offset, shifted

    def _plain_expansion(self, caps: Array) -> tuple[kernel, Record]:
        targets = self._targets(caps)
        if self.loss.expansion is not None:
            return self.loss.expansion, targets
        targets.weight = (self.weight > 0).astype(np.float64)
        slopes, values = (
            RowFunction.bind(function, targets) for function in (self.loss.slopes, self.loss.values)
        )
        return expansions.differenced, expansions.Differenced(
            slopes=slopes, values=values, bound=self.loss.curvature
        )

    def __copy__(self) -> Self:
        """Shares the rows, but not what was derived from the targets and weights."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _derived={}, curvature_mark=object())
        return other

    def first_caps(self) -> Array:
        """Each row's cap on its curvature, for a loss that needs them."""
        if self.loss.caps is None:
            return NO_CAPS
        means = self.per_agent(self.target) / self.rows.plans["n_rows"]
        return self.loss.caps.first(self.target, self.per_row(means))

    def _targets(self, caps: Array) -> Targets:
        return Targets(
            target=self.target, weight=self.weight, cap=caps, parameter=self.loss.parameter
        )

    def quadratics(self, n_threads: int = 1) -> tuple[Array, Array]:
        """The packed Gram matrices, and the linear terms that go with them."""
        if self.given_quadratics is None and "quadratics" not in self._derived:
            self._derived["quadratics"] = self._build_quadratics(n_threads)
        return self.given_quadratics or self._derived["quadratics"]

    def _build_quadratics(self, n_threads: int) -> tuple[Array, Array]:
        if not self.has_gram.any():
            return np.zeros(0), np.zeros((0, self.width))
        packed = aligned_zeros(int(self.has_gram.sum()) * grams.packed_size(self.width))
        linear = aligned_zeros(self.n_agents, self.width)
        op = curvature.Grams(
            rows=self.rows, weight=self.weight, target=self.target, grams=packed, linear=linear
        )
        order = int(self.rows.plans["n_columns"][self.has_gram].max())
        costs = 10 * self.row_costs * self.has_gram + 1
        Task(costs, curvature.scratch_size(order), n_threads).run(curvature.pack_gram_step, op)
        return packed, linear

    def _row_function(self, function: kernel, caps: Array) -> RowFunction:
        """Bind the loss's slopes or values to the targets, and to any offsets."""
        plain = RowFunction.bind(function, self._targets(caps))
        if self.offset is None:
            return plain
        return RowFunction.bind(after_offset, Offset(offset=self.offset, function=plain))

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        """The step, the type of its operands, and the `smooth` among them."""
        packed, linear = self.quadratics(n_threads)
        slopes = self._row_function(self.loss.slopes, caps)
        ways = self.of_rows("ways", lambda: Ways(self.rows, self.width, n_threads))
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

    def _reach(self) -> Array:
        return self.derived("reach", self._find_reach)

    def _find_reach(self) -> Array:
        if not self.has_gram.any():
            return np.zeros(0, np.uint32)
        reach = np.zeros(self.n_agents * self.width // LANES, np.uint32)
        gradients.find_reaches(self.rows, self.quadratics()[0], reach)
        return reach

    def margins(self, points: Array) -> Array:
        """Every stored row's margin at its agent's row of `points`, or at the only row, with its
        offset.
        """
        out = np.empty_like(self.target)
        gradients.margins(self.rows, points, out, np.empty(self.scratch_size))
        return out if self.offset is None else out + self.offset

    def value(self, x: Array) -> float:
        """The sum over the agents at one point."""
        point = np.zeros(self.width)
        point[: self.n] = x
        ridge = 0.5 * self.n_agents * float((self.ridge * point * point).sum())
        if self.given_quadratics or ("quadratics" in self._derived and self.has_gram.all()):
            if "constant" not in self._derived:
                self._derived["constant"] = 0.5 * float((self.weight * self.target**2).sum())
            constant = self._derived["constant"]
            (packed, linear), scratch = self.quadratics(), np.empty(2 * self.width)
            loss = (
                gradients.gram_values(self.rows, packed, self._reach(), linear, point, scratch)
                + constant
            )
            # A close fit cancels the digits of this short cut, and the rows then give them back.
            if self.given_quadratics or loss > 1e-2 * constant:
                return loss + ridge
        return self._loss_on_rows(point) + ridge

    def _loss_on_rows(self, x: Array) -> float:
        total = self.derived("loss total", self._loss_total)
        return gradients.total_loss(total, np.array(x), np.empty(self.scratch_size))

    def _loss_total(self) -> gradients.LossTotal:
        values = self._row_function(self.loss.values, NO_CAPS)
        return gradients.LossTotal(rows=self.rows, values=values, weight=self.weight)

    def mean_loss(self, x: Array) -> float:
        """Weighted, and without the ridge."""
        return self._loss_on_rows(x) / float(self.weight.sum())

    def curvature_weights(self, caps: Array) -> tuple[Array, float]:
        """Row weights w and a factor c such that every agent's Hessian is at most c·Aᵀdiag(w)A,
        without l2.
        """
        return (self.weight * caps, 1.0) if caps.size else (self.weight, self.loss.curvature)

    def column_curvature(self, caps: Array, n_threads: int) -> Array:
        """The diagonal of the sum of those bounds, with l2."""
        weight, factor = self.curvature_weights(caps)
        total = np.zeros(self.width)
        if self.has_gram.all():
            packed = self.quadratics(n_threads)[0].reshape(self.n_agents, -1)
            total += packed[:, grams.diagonal_positions(self.width)].sum(axis=0)
        else:
            layout.add_column_squares(self.rows, weight, total, np.empty(self.scratch_size))
        return factor * total + self.n_agents * self.ridge

    def derived(self, key: Any, compute: Any) -> Any:
        """compute(), kept for later solves."""
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def of_rows(self, key: Any, compute: Any) -> Any:
        """The same for what rests on the rows alone, which terms with other targets share."""
        if key not in self._of_rows:
            self._of_rows[key] = compute()
        return self._of_rows[key]
