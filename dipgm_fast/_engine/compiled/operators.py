"""The agents' own work as steps of a schedule: gradients, and linear combinations."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime.machine import Step
from dipgm_kernels.smooth import batches, gradients, separable
from dipgm_kernels.solvers import linear

from ..._base.checks import Array
from ..._machine.aligned import aligned_zeros
from ..._machine.buffers import Buffers
from ..._machine.schedule import Schedule
from ..._machine.watchers import Watchers
from ..._rows.parts import cut_shards
from ..._smooth.terms import SmoothTerms
from .workload import Workload


def new_combination(out: Array, terms: Sequence[Array], factors: Array) -> linear.Combination:
    unused = [terms[0]] * (linear.MAX_TERMS - len(terms))
    a, b, c, d = [*terms, *unused]
    return linear.Combination(out=out, a=a, b=b, c=c, d=d, n_terms=len(terms), factors=factors)


def add_combination(
    schedule: Schedule, out: Array, terms: Sequence[Array], n_rows: int = 1
) -> linear.Combination:
    """Add out = Σ factors·terms, whose `n_rows` rows of factors the caller then fills in."""
    op = new_combination(out, terms, np.zeros((n_rows, linear.UNIT + 1)))
    schedule.add_in_strips(linear.combine, op, [out])
    return op


class Gradients:
    """Adds steps that find the agents' gradients."""

    def __init__(
        self,
        smooth: SmoothTerms,
        caps: Array,
        workload: Workload,
        buffers: Buffers,
        schedule: Schedule,
    ) -> None:
        self._smooth = smooth
        self._caps = caps
        self._workload = workload
        self._buffers = buffers
        self._schedule = schedule
        self._ops: list[Any] = []
        self.is_probed = False
        """Whether some step takes a gradient in each of its inner iterations."""

    @functools.cached_property
    def _kernel(self) -> tuple[kernel, type[Record], Record]:
        return self._smooth.gradient(self._caps, self._workload.n_threads)

    def rebind(self, smooth: SmoothTerms, caps: Array) -> None:
        """Let the steps use other targets, weights or caps for the same rows."""
        if smooth is self._smooth and caps is self._caps:
            return
        self._smooth = smooth
        self._caps = caps
        vars(self).pop("_kernel", None)
        for op in self._ops:
            op.smooth = self._kernel[2]

    def _op(self, x: Array, out: Array) -> Any:
        _, kind, smooth = self._kernel
        self._ops.append(kind(smooth=smooth, x=x, out=out))
        return self._ops[-1]

    def as_step(self, x: Array, out: Array) -> Step:
        """Return a gradient that another step calls, and counts, for itself."""
        step = Step.bind(self._kernel[0], self._op(x, out))
        if (term := self._smooth.model.term) is None:
            return step
        of_term = Step.bind(term.slopes, self._smooth.term_on(x, out))
        return Step.bind(separable.with_term_step, separable.WithTerm(gradient=step, term=of_term))

    def _add_term(self, x: Array, out: Array) -> None:
        if (term := self._smooth.model.term) is not None:
            self._schedule.add(term.slopes, self._smooth.term_on(x, out), [out])

    def add(self, x: Array, out: Array) -> None:
        self._schedule.count("gradients")
        self._add_of_loss(x, out)
        self._add_term(x, out)

    def _add_of_loss(self, x: Array, out: Array) -> None:
        schedule = self._schedule
        op = self._op(x, out)
        n_parts = self._workload.n_parts
        if n_parts is None:
            schedule.add(self._kernel[0], op, [out])
            return
        agent, top, bottom = cut_shards(self._smooth.rows.plans, n_parts)
        split = gradients.SplitGradient(
            whole=op,
            first=np.append(0, np.cumsum(n_parts)),
            agent=agent,
            top=top,
            bottom=bottom,
            partial=aligned_zeros(len(agent), self._buffers.width),
        )
        schedule.barrier()
        schedule.add(gradients.part_gradient_step, split)
        schedule.barrier(self._workload.part_chunks)
        schedule.add(gradients.join_gradient_step, split, [out])

    def add_from_batches(
        self, x: Array, out: Array, is_saga: bool, watchers: Watchers, **sampling: int
    ) -> None:
        """Add an estimate from a few rows. `sampling` has the seed, size and first agent."""
        slopes = np.zeros(len(self._smooth.target) * is_saga)
        self._buffers.keep("saga_slopes", slopes)
        self._schedule.count("batches")
        whole = self._op(x, out)
        op = watchers.make(
            batches.Batches,
            whole=whole,
            slopes=slopes,
            known=self._buffers.matrix("saga_gradient") if is_saga else np.zeros((0, 0)),
            **sampling,
        )
        self._schedule.add(batches.batch_gradient_step, op, [out])
        self._add_term(x, out)
