"""Smooth terms in which each agent is a stratum: it has its own intercept, or Cox's baseline.

That is eliminated where it is, so to every solver the agent's loss is just a function of the
coefficients. `kernels/smooth/strata.py` has the mathematics.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.smooth import layout, strata
from dipgm_kernels.smooth.expansions import Expansion

from .._base.checks import Array
from .._machine import nanoseconds
from .._machine.storage import blocks
from .._machine.threads import Task
from .caps import NO_CAP, first_caps
from .terms import NO_CAPS, SmoothTerms


class Centres(NamedTuple):
    """What has been taken off each agent's columns, and off its targets."""

    columns: sp.csr_array
    targets: Array

    def with_agent(self, agent: int, own: "Centres") -> "Centres":
        parts = (self.columns[:agent], own.columns, self.columns[agent + 1 :])
        targets = self.targets.copy()
        targets[agent] = own.targets[0]
        return Centres(sp.vstack(parts, format="csr"), targets)


class StratumTerms(SmoothTerms):
    """An agent's loss ignores a shift of its margins, so its dense columns are stored centred.

    That keeps the digits of columns that lie far from 0, and shortens no step for their sake.
    """

    has_strata = True
    centres: Centres

    def _dense_places(self) -> tuple[Array, Array]:
        """Return all agents' dense columns in turn, and where each agent's begin."""
        plans = self.rows.plans
        counts = plans["n_dense"]
        starts = np.append(0, counts.cumsum())
        listed = np.arange(starts[-1]) + (plans["column_at"] - starts[:-1]).repeat(counts)
        return self.rows.columns[listed].astype(np.int64), starts

    def centre(self) -> None:
        """Centre the rows, which must be new, in place. Means that outliers make are left on."""
        places, starts = self._dense_places()
        means = np.zeros(len(places))
        layout.centre_dense_columns(self.rows, self.weight, True, means)
        columns = sp.csr_array((means, places, starts), (self.n_agents, self.n_inputs))
        levels = np.zeros(self.n_agents)
        if self.loss.of_residual:
            levels = self._weighted_means(self.target)
            levels[self._are_due_to_outliers(levels)] = 0
            self.target -= self.per_row(levels)
        self.centres = Centres(columns, levels)

    def _are_due_to_outliers(self, levels: Array) -> Array:
        """Judge each agent's mean target as `layout` does the mean of a column."""
        computed = self.storage.computed
        sizes = computed(lambda y, weight: np.abs(y) * (weight > 0), self.target, self.weight)
        limits = self.per_row(np.abs(levels) / layout.DWARFING_RATIO)
        is_dwarfed = computed(lambda size, limit: (size > 0) & (size < limit), sizes, limits)
        n_entries = self.per_agent(computed(np.sign, sizes))
        return self.per_agent(is_dwarfed) > layout.MOST_DWARFED * n_entries

    def wholly_centred(self) -> Self:
        """Return a copy with outliers' means taken off too, as checkpoints of version 3 knew it."""
        other = copy.copy(self)
        other.rows = self.rows.with_fields(dense=self.storage.copy(self.rows.dense))
        places, starts = self._dense_places()
        agents = np.arange(self.n_agents).repeat(np.diff(starts))
        means = self.centres.columns[agents, places] if len(places) else np.zeros(0)
        layout.centre_dense_columns(other.rows, self.weight, False, means)
        if self.loss.of_residual:
            levels = np.where(self.centres.targets, 0.0, self._weighted_means(self.target))
            other.target = self.storage.computed(np.subtract, self.target, self.per_row(levels))
        return other

    def _weighted_means(self, values: Array) -> Array:
        totals = self.per_agent(self.weight)
        sums = self.per_agent(self.storage.computed(np.multiply, self.weight, values))
        return sums / np.where(totals > 0, totals, 1.0)

    @property
    def expansion_costs(self) -> Array:
        return nanoseconds.STRATUM_ROW * (1.0 + self.rows.plans["n_rows"])

    @property
    def costs(self) -> Array:
        return super().costs + self.expansion_costs

    @property
    def groups(self) -> tuple[Array, Array]:
        """The order of each agent's rows, and where their groups end."""
        return self.of_rows("groups", self._sort)

    def _sort(self) -> tuple[Array, Array]:
        order = self.storage.zeros(len(self.target), dtype=np.int32)
        ends = self.storage.zeros(len(self.target), dtype=np.uint8)
        for own in map(self.own_rows, range(self.n_agents)):
            ends[own.stop - 1] = True
            if self.times is None:
                order[own] = np.arange(own.stop - own.start)
                continue
            order[own] = np.argsort(-self.times[own], kind="stable")
            ends[own.start : own.stop - 1] = np.diff(self.times[own][order[own]]) != 0
        return order, ends

    @property
    def n_groups(self) -> int:
        """About how many groups add a term to the Hessian."""
        return self.n_agents if self.times is None else int(self.target.sum())

    @property
    def limits(self) -> Array:
        """For each agent: ±∞ if its best intercept is that, NaN if it has no rows, and else 0."""

        def find() -> Array:
            limits = np.where(self.per_agent(self.weight) > 0, 0.0, np.nan)
            escape = self.loss.escape
            if self.times is None and escape is not None:
                is_used = self.storage.computed(np.sign, self.weight)
                ways = self.storage.computed(lambda y, used: escape(y) * used, self.target, is_used)
                pull = self.per_agent(ways)
                escapes = (np.abs(pull) == self.per_agent(is_used)) & (pull != 0)
                limits[escapes] = np.copysign(np.inf, pull[escapes])
            return limits

        return self.derived("limits", find)

    def _starts(self, caps: Array) -> Array:
        """Return the best intercepts at x = 0, which with centred columns are near any others."""

        def find() -> Array:
            loss = self._new_loss(first_caps(self), self.limits)
            self.expand(loss)
            return loss.strata.intercepts

        return self.derived("first intercepts", find)

    def new_loss(self, caps: Array) -> strata.StratumLoss:
        """Return the loss with a state of its own. Only a loss with a domain reads the caps."""
        return self._new_loss(caps, NO_CAPS if self.times is not None else self._starts(caps))

    def _new_loss(self, caps: Array, starts: Array) -> strata.StratumLoss:
        n_stored = len(self.target)
        is_cox = self.times is not None
        order, ends = self.groups
        curvatures = self.storage.zeros(n_stored)
        state = strata.Strata(
            rows=self.rows,
            weight=self.weight,
            order=order,
            ends=ends,
            events=self.target if is_cox else NO_CAPS,
            margins=self.storage.zeros(n_stored),
            slopes=self.storage.zeros(n_stored),
            curvatures=curvatures,
            shares=self.storage.zeros(n_stored) if is_cox else curvatures,
            groups=self.storage.zeros(n_stored, strata.N_COX_COLUMNS if is_cox else 1),
            values=np.zeros(self.n_agents),
            magnitudes=np.zeros(self.n_agents),
            intercepts=np.zeros(self.n_agents),
        )
        if is_cox:
            expand = strata.Expand.bind(strata.expand_cox, state)
        else:
            expansion = Expansion.bind(*self.plain_expansion(caps))
            profiled = strata.Profiled(strata=state, expansion=expansion, starts=starts)
            expand = strata.Expand.bind(strata.expand_profiled, profiled)
        offset = NO_CAPS if self.offset is None else self.offset
        return strata.StratumLoss(strata=state, expand=expand, offset=offset, ridge=self.ridge)

    def expand(self, loss: strata.StratumLoss, n_threads: int = 1) -> None:
        """Expand it at the margins that its state holds."""
        Task(self.expansion_costs, self.scratch_size, n_threads).run(strata.expand_step, loss)

    def state_with(self, margins: Array, n_threads: int = 1) -> strata.Strata:
        """Return the state of the true loss at these margins, which are without the offsets."""
        caps = NO_CAPS
        if self.loss.has_domain:
            caps = self.storage.computed(lambda cap: NO_CAP * cap, first_caps(self))
        loss = self.new_loss(caps)
        loss.strata.margins[:] = margins
        self.expand(loss, n_threads)
        return loss.strata

    def state_at(self, points: Array, n_threads: int = 1) -> strata.Strata:
        """Return the same at each agent's row of `points`, or at the only one."""
        z = self.margins(np.array(points, ndmin=2), with_offset=False)
        return self.state_with(z, n_threads)

    def gradient(self, caps: Array, n_threads: int) -> tuple[kernel, type[Record], Record]:
        return strata.gradient_step, strata.StratumGradient, self.new_loss(caps)

    def row_curvatures(self, points: Array) -> Array:
        curvatures = self.state_at(points).curvatures
        for block in blocks(len(curvatures)):
            curvatures[block] /= np.where(self.weight[block] > 0, self.weight[block], 1.0)
        return curvatures

    def losses_on_rows(self, points: Array, n_threads: int = 1) -> Array:
        return np.array([self.state_at(x, n_threads).values.sum() for x in points])

    def _levels(self, x: Array) -> Array:
        """Return what turns the intercept for each agent's stored rows into that for its own."""
        return self.centres.targets - self.centres.columns @ x[: self.n_inputs]

    def intercepts(self, x: Array) -> Array | None:
        """Return each agent's best intercept at x, or None for Cox's loss."""
        return None if self.times is not None else self.state_at(x).intercepts + self._levels(x)

    def loss_with(self, x: Array, intercepts: Array) -> float:
        """Return the weighted sum of the rows' losses with these intercepts, not the best ones."""
        z = self.margins(np.array(x, ndmin=2))
        z += self.per_row(intercepts - self._levels(x))
        self.loss.values(self._targets(NO_CAPS), z, 0)
        terms = self.storage.computed(lambda w, own: w * np.where(w > 0, own, 0), self.weight, z)
        return float(terms.sum())

    def with_targets(self, target: Array) -> Self:
        if self.loss.of_residual:
            target -= self.per_row(self.centres.targets)
        return super().with_targets(target)
