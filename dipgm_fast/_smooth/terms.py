"""The loss on the agents' rows: its value, its gradient and its expansion."""

import copy
from typing import Any, Self

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.smooth import expansions, gradients, layout, separable, sparse_quadratics
from dipgm_kernels.smooth.losses import Offset, RowFunction, Targets, after_offset

from .._base.checks import Array
from .._forms.assignment import Assignment
from .._forms.polyhedral.row_matrix import RowMatrix
from .._machine import nanoseconds
from .._machine.aligned import aligned_zeros, padded
from .._machine.chunks import runs_of
from .._machine.threads import Task
from .._rows.agent_rows import AgentRows
from .._rows.gradients.ways import Ways
from .._rows.gram_forms import (
    gram_diagonal,
    loss_from_grams,
    quadratics_for,
    reach_of,
)
from .._rows.intake import labels
from .._rows.parts import row_costs
from .._rows.quadratics import SparseQuadratics

NO_CAPS = np.zeros(0)
# The losses are summed over at most so many runs of agents, which threads share.
_MOST_SUMS = 32


class SmoothTerms(AgentRows):
    """Σ_j weight_j · loss(a_j·x, b_j) + (l2/2)‖x‖² for each agent."""

    @property
    def is_quadratic(self) -> bool:
        return (self.loss.is_quadratic or not self.loss.has_rows) and self.model.term is None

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

        return self.on_rows(entries, *self.of_rows("on used entries", renumbered))

    def on_rows(self, entries: Array, rows: layout.Rows, of_rows: dict[Any, Any]) -> Self:
        """Return the terms for these entries of x, given rows that have only their columns.

        The entries must include any intercept. `of_rows` keeps what is derived from those rows.
        """
        other = copy.copy(self)
        vars(other).update(rows=rows, _of_rows=of_rows)
        other.n = len(entries)
        other.n_features = other.n - (self.n - self.n_features)
        other.n_inputs = other.n - (self.n - self.n_inputs)
        other.width = padded(other.n)
        other.ridge = aligned_zeros(other.width)
        other.ridge[: other.n] = self.ridge[entries]
        return other

    # The smooth penalty

    @property
    def is_coefficient(self) -> Array:
        """Which entries of a padded x are neither intercepts nor padding."""
        entries = np.arange(self.width)
        return (entries < self.n) & (entries % (self.n // self.n_classes) < self.n_inputs)

    @property
    def term_curvature(self) -> Array | float:
        """A bound for each entry, at one agent."""
        return 0.0 if self.model.term is None else self.model.term.curvature * self.is_coefficient

    def term_on(self, x: Array, out: Array) -> separable.SeparableTerm:
        assert self.model.term is not None
        weights = self.model.term.weight * self.is_coefficient
        return separable.SeparableTerm(weights=weights, x=x, out=out)

    def term_at(self, function: kernel, x: Array) -> Array:
        """Return its values or its slopes at one agent, entry by entry."""
        point, out = np.zeros((2, 1, self.width))
        point[0, : self.n] = x
        Task(np.zeros(1), 0, 1).run(function, self.term_on(point, out))
        return out[0, : self.n]

    # The loss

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

    def bound_slopes(self, caps: Array) -> RowFunction:
        return self._row_function(self.loss.slopes, caps)

    def slopes_of_rows(self, stored: Array, caps: Array) -> RowFunction:
        """Bind the slopes to these stored rows in turn. A number of −1 is a row of weight 0."""
        rows = np.maximum(stored, 0)
        picked = copy.copy(self)
        picked.target = self.target[rows]
        picked.weight = self.weight[rows] * (stored >= 0)
        picked.offset = None if self.offset is None else self.offset[rows]
        return picked.bound_slopes(caps[rows] if caps.size else caps)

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

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        """Return the gradient's step, the type of its operands, and the `smooth` among them."""
        if isinstance(given := self.given_quadratics, SparseQuadratics):
            terms = sparse_quadratics.SparseTerms(
                matrices=self.of_rows(
                    "split", lambda: [RowMatrix(H).record for H in given.distinct]
                ),
                which=given.which,
                linear=given.linear,
                ridge=self.ridge,
                n=self.n,
            )
            return sparse_quadratics.gradient_step, sparse_quadratics.Gradient, terms
        packed, linear = quadratics_for(self, n_threads)
        slopes = self.bound_slopes(caps)
        ways = self.of_rows("ways", lambda: Ways(self.rows, self.width, self.storage, n_threads))
        record = gradients.Smooth(
            rows=self.rows,
            slopes=slopes,
            ways=ways.bound_to(slopes),
            way=ways.way,
            row_major=ways.row_major_bound_to(slopes),
            grams=packed,
            reach=reach_of(self),
            linear=linear,
            ridge=self.ridge,
        )
        return gradients.gradient_step, gradients.Gradient, record

    def value(self, x: Array, may_use_grams: bool = False, n_threads: int = 1) -> float:
        """Return the sum over the agents at one point.

        A caller that works with the Gram matrices anyway may have it from them, where they give
        nearly all the digits that the rows do.
        """
        point = np.zeros(self.width)
        point[: self.n] = x
        rest = 0.5 * self.n_agents * float((self.ridge * point * point).sum())
        if self.model.term is not None:
            rest += self.n_agents * float(self.term_at(self.model.term.values, x).sum())
        if self.given_quadratics:
            return self.given_quadratics.value(x) + rest
        if may_use_grams and self.has_gram.all():
            loss = loss_from_grams(self, point)
            if loss is not None:
                return loss + rest
        return self.losses_on_rows(point[None], n_threads).item() + rest

    def losses_on_rows(self, points: Array, n_threads: int = 1) -> Array:
        """Return the weighted sum of the rows' losses at each point, without the ridge."""

        def prepare() -> tuple[RowFunction, Array, Array]:
            costs = row_costs(self.rows.plans) + nanoseconds.CALL
            most_runs = min(costs.sum() / nanoseconds.LEAST_PART, _MOST_SUMS)
            return self._row_function(self.loss.values, NO_CAPS), *runs_of(costs, most_runs)

        values, first, costs = self.derived("losses", prepare)
        op = gradients.LossTotal(
            rows=self.rows,
            values=values,
            weight=self.weight,
            first=first,
            points=np.array(points),
            out=np.zeros((len(costs), len(points))),
        )
        scratch_size = min(len(points), gradients.POINTS_AT_ONCE) * self.scratch_size
        Task(len(points) * costs, scratch_size, n_threads).run(gradients.losses_step, op)
        return np.add.reduce(op.out)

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
            total += gram_diagonal(self, n_threads)
        else:
            layout.add_column_squares(self.rows, weight, total, np.empty(self.scratch_size))
        return factor * total + self.n_agents * (self.ridge + self.term_curvature)
