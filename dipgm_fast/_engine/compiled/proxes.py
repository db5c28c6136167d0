"""The agents' proxes as steps of a schedule, and the state of their inner solvers."""

import functools
from typing import cast

import numpy as np
from dipgm_kernels.prox import proximal, separable

from ..._base.checks import Array
from ..._forms.assignment import Assignment
from ..._forms.terms import Term
from ..._machine.aligned import aligned_zeros
from ..._machine.buffers import Buffers
from ..._machine.schedule import Schedule
from ..._machine.watchers import Watchers
from ..context import Start
from ..inner import Inner, is_warm, scales_by_move, tolerances

# The paper's inner loop stops on its own move, which rounding keeps above about this size.
_LEAST_MOVE = 1e-14
_NO_FACTORS = np.zeros(0)


def _inner_schedule(inner: Inner, watchers: Watchers) -> proximal.ToleranceSchedule:
    return watchers.make(
        proximal.ToleranceSchedule,
        factors=_NO_FACTORS,
        by_move=scales_by_move(inner),
        floor=_LEAST_MOVE if inner.solver == "cv" else 0.0,
        warm=is_warm(inner),
        limit=inner.max_iter,
    )


class Proxes:
    """Adds steps that apply each agent's prox. `terms` are those of the assignment's forms."""

    def __init__(
        self,
        assignment: Assignment,
        terms: list[Term],
        inner: Inner,
        metric: Array,
        buffers: Buffers,
        schedule: Schedule,
        watchers: Watchers,
    ) -> None:
        self._terms = terms
        self._metric = metric
        self._buffers = buffers
        self._schedule = schedule
        self._assignment = assignment
        self._inner = inner
        self._inner_schedule = _inner_schedule(inner, watchers)
        sizes = np.array([term.state_size for term in terms])[assignment.which]
        self._state_at = np.append(0, np.cumsum(sizes))
        self._states = np.zeros(self._state_at[-1])
        self.is_inexact = bool(len(self._states))
        self.last: proximal.Proximal | None = None
        """Its output has the penalty's exact zeros, and with its argument gives a subgradient."""
        self.last_inner: proximal.Proximal | None = None
        """The same for the last prox within a local problem."""

    @functools.cached_property
    def penalties(self) -> proximal.Penalties:
        self._buffers.keep("inner", self._states)
        return proximal.Penalties(
            proxes=[term.prox for term in self._terms],
            which=self._assignment.which,
            states=self._states,
            state_at=self._state_at,
            n_features=self._assignment.n_features,
            schedule=self._inner_schedule,
        )

    @functools.cached_property
    def _mark(self) -> float:
        """A checksum that tells whether another run's inner state means the same here."""
        return float(sum((k + 1) * term.mark for k, term in enumerate(self._terms)) % 2**52)

    def inner_state(self) -> tuple[Array, float]:
        return self._states.copy(), self._mark if self.is_inexact else 0.0

    def begin(self, start: Start) -> None:
        """Take the inner solvers' warm start, if it suits them."""
        given = start.inner_state
        is_alike = given is not None and given.shape == self._states.shape
        if self.is_inexact and is_alike and start.hints.get("terms") == self._mark:
            self._states[:] = given
        if self._inner.schedule != "auto":
            self.plan_tolerances(0, 0)

    def migrated(self, saved: dict[str, Array]) -> dict[str, Array]:
        """Start the inner solvers cold if a checkpoint has some that these proxes do without."""
        is_alike = saved.get("inner", self._states).shape == self._states.shape
        return saved if is_alike else saved | {"inner": np.zeros_like(self._states)}

    def plan_tolerances(self, first_round: int, count: int) -> None:
        """Work out a user's schedule for so many rounds."""
        self._inner_schedule.factors = tolerances(self._inner, first_round, count)
        self._inner_schedule.first_round = first_round

    def op(self, v: Array, steps: Array, out: Array, x: Array) -> proximal.Proximal:
        """Describe out = prox(v), whose inner solvers start from the iterate x."""
        penalties = self.penalties
        previous = self._buffers.matrix("previous") if self.is_inexact else self._buffers.local
        return proximal.Proximal(
            penalties=penalties, steps=steps, v=v, x=x, previous=previous, out=out
        )

    def add(self, op: proximal.Proximal) -> None:
        self.last = op
        if self.l1_weights is not None:
            thresholding = separable.Thresholding(prox=op, weights=self.l1_weights)
            self._schedule.add_in_strips(separable.threshold, thresholding, [op.out])
        elif self.is_inexact:
            self._schedule.add(proximal.inexact_prox_step, op, [op.out])
        else:
            self._schedule.add(proximal.exact_prox_step, op, [op.out])

    @functools.cached_property
    def l1_weights(self) -> Array | None:
        """Each penalty's weights times the metric, if all the penalties are l1 norms."""
        if any(term.prox_kernel is not separable.l1_prox for term in self._terms):
            return None
        weights = aligned_zeros(len(self._terms), len(self._metric))
        own = [cast(separable.Shrinkage, term.record).l1 for term in self._terms]
        weights[:, : self._assignment.n_features] = own
        weights *= self._metric
        return weights
