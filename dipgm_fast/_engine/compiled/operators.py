"""The problem's gradient, prox and graph, as steps of a schedule."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.prox import proximal, separable
from dipgm_kernels.smooth import batches, gradients

from ..._base.checks import Array
from ..._binding.passes import cut_shards
from ..._binding.penalties.terms import Term
from ..._machine.aligned import aligned_zeros
from ..._machine.buffers import Buffers
from ..._machine.schedule import Schedule
from ..inner import is_warm, scales_by_move, tolerances
from ..setting import Setting
from .workload import Workload


class Operators:
    def __init__(
        self,
        setting: Setting,
        terms: Sequence[Term],
        metric: Array,
        workload: Workload,
        buffers: Buffers,
        schedule: Schedule,
    ) -> None:
        self._setting, self._terms, self._workload = setting, terms, workload
        self._buffers, self._schedule, self._metric = buffers, schedule, metric
        self.is_inexact = any(term.state_size for term in terms)
        self.last_prox: proximal.Proximal | None = None
        """Its output has the penalty's exact zeros, and its argument is kept too, as the two give a
        subgradient.
        """
        self.inner_prox: proximal.Proximal | None = None
        """The same for the last prox within a local problem."""

    @functools.cached_property
    def _gradient(self) -> tuple[kernel, type[Record], Record]:
        return self._setting.smooth.gradient(self._setting.caps, self._setting.n_threads)

    @property
    def gradient_step(self) -> kernel:
        return self._gradient[0]

    def gradient_op(self, x: Array, out: Array) -> Any:
        self._schedule.count("gradients")
        return self._gradient[1](smooth=self._gradient[2], x=x, out=out)

    def add_batch_gradient(self, x: Array, out: Array, seed: int, is_saga: bool) -> None:
        setting = self._setting
        slopes = np.zeros(len(setting.smooth.target) * is_saga)
        self._buffers.keep("saga_slopes", slopes)
        op = batches.Batches(
            whole=self.gradient_op(x, out),
            monitor=setting.monitor,
            seed=seed + self._schedule.n_gradients,
            first_agent=setting.processes.block.start,
            size=setting.batch_size or 1,
            slopes=slopes,
            known=self._buffers.matrix("saga_gradient") if is_saga else np.zeros((0, 0)),
        )
        self._schedule.add(batches.batch_gradient_step, op, [out])

    def add_gradient(self, x: Array, out: Array) -> None:
        op, schedule, n_parts = self.gradient_op(x, out), self._schedule, self._workload.n_parts
        if n_parts is None:
            schedule.add(self.gradient_step, op, [out])
            return
        first, (agent, top, bottom) = (
            np.append(0, np.cumsum(n_parts)),
            cut_shards(self._setting.smooth.rows.plans, n_parts),
        )
        partial = aligned_zeros(len(agent), self._buffers.width)
        split = gradients.SplitGradient(
            whole=op, first=first, agent=agent, top=top, bottom=bottom, partial=partial
        )
        schedule.barrier()
        schedule.add(gradients.part_gradient_step, split)
        schedule.barrier(self._workload.part_chunks)
        schedule.add(gradients.join_gradient_step, split, [out])

    @functools.cached_property
    def penalties(self) -> proximal.Penalties:
        setting = self._setting
        inner, which, start = setting.inner, setting.penalties.which, setting.start
        state_at = np.append(
            0, np.cumsum(np.array([term.state_size for term in self._terms])[which])
        )
        states, given = np.zeros(state_at[-1]), start.inner_state
        if (
            given is not None
            and given.shape == states.shape
            and start.hints.get("terms") == self.terms_mark
        ):
            states[:] = given
        self._buffers.keep("inner", states)
        schedule = proximal.Schedule(
            monitor=setting.monitor,
            factors=tolerances(inner, 0, 0),
            by_move=scales_by_move(inner),
            floor=1e-14 if inner.solver == "cv" else 0.0,
            warm=is_warm(inner),
            limit=inner.max_iter,
        )
        return proximal.Penalties(
            proxes=[term.prox for term in self._terms],
            which=which,
            states=states,
            state_at=state_at,
            n_features=setting.smooth.n_features,
            schedule=schedule,
        )

    @functools.cached_property
    def terms_mark(self) -> float:
        """Tells whether another run's inner state means the same to these penalties' solvers."""
        return float(sum((k + 1) * term.mark for k, term in enumerate(self._terms)) % 2**52)

    def prox_op(self, v: Array, steps: Array, out: Array, x: Array) -> proximal.Proximal:
        previous = (
            self._buffers.matrix("previous")
            if self.is_inexact
            else np.zeros((0, self._buffers.width))
        )
        return proximal.Proximal(
            penalties=self.penalties, steps=steps, v=v, x=x, previous=previous, out=out
        )

    def add_prox(self, op: proximal.Proximal) -> None:
        self.last_prox, step = (
            op,
            proximal.inexact_prox_step if self.is_inexact else proximal.exact_prox_step,
        )
        if self._l1_weights is None:
            self._schedule.add(step, op, [op.out])
        else:
            self._schedule.add(
                separable.threshold_step,
                separable.Thresholding(prox=op, weights=self._l1_weights),
                [op.out],
            )

    @functools.cached_property
    def _l1_weights(self) -> Array | None:
        """If all the penalties are l1 norms."""
        if any(term.prox_kernel is not separable.l1_prox for term in self._terms):
            return None
        weights, n = (
            aligned_zeros(len(self._terms), self._buffers.width),
            self._setting.smooth.n_features,
        )
        weights[:, :n] = [cast(separable.Shrinkage, term.record).l1 for term in self._terms]
        weights *= self._metric
        return weights
