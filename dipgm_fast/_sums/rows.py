"""The sums of a loss that has one margin for each row."""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed import evaluation
from dipgm_kernels.smooth.summed.passes import N_FACTS

from .._base.checks import Array
from .._machine.host import Host
from .._rows.compacting import compacted, is_worth_compacting
from .._rows.merged import MergedPasses, passes_over
from .._rows.parts import cut_into_parts
from .._rows.passes import Passes
from .._smooth.caps import newton_caps
from .._smooth.terms import SmoothTerms
from .base import LossSums, Moments, Restriction, new_evaluation


class RowSums(LossSums):
    """`plain` are the moments under the rows' weights alone."""

    def __init__(self, smooth: SmoothTerms, passes: Passes, plain: Moments, host: Host) -> None:
        self.host = host
        self.passes = passes
        first_caps = newton_caps(smooth)
        caps = smooth.storage.copy(first_caps) if len(first_caps) else first_caps
        is_constant = smooth.loss.is_quadratic
        sweep = passes.new_sweep(*smooth.expansion(caps), smooth.weight, not is_constant)
        self.constant_moments = plain if is_constant else None
        self._held = sweep.held
        self.curvature = smooth.weight if is_constant else sweep.curvature
        self.own = new_evaluation(sweep.x[:-1], sweep.pulls)
        self.can_narrow = isinstance(passes, MergedPasses)
        """The pulls of merged passes are the rows' slopes, whatever the columns."""
        self._op = evaluation.RowExpansion(
            own=self.own,
            sweep=sweep,
            sweeping=passes.sweeping(sweep),
            merged_sums=passes.merged_sums,
            first_caps=first_caps,
            caps=caps,
        )
        self.expansion = Service.bind(evaluation.expand_rows, self._op)

    def narrowed_to(self, columns: Array) -> Service:
        whole = self.passes
        passes = MergedPasses(
            compacted(whole, columns), len(columns), whole.n_threads, whole.storage
        )
        facts = np.zeros((len(passes.parts.agent), N_FACTS))
        x = np.zeros(len(columns) + 1)
        sweep = self._op.sweep.with_fields(parts=passes.parts, x=x, facts=facts)
        own = self.own.with_fields(x=x[:-1], gradient=np.zeros(len(columns)))
        narrow = self._op.with_fields(
            own=own,
            sweep=sweep,
            sweeping=passes.sweeping(sweep),
            merged_sums=passes.merged_sums,
        )
        expansion = Service.bind(evaluation.expand_rows, narrow)
        op = evaluation.Narrowing(whole=self.own, columns=columns, narrow=own, expansion=expansion)
        return Service.bind(evaluation.expand_narrowly, op)

    def restricted_to(self, columns: Array) -> Restriction:
        return _RowRestriction(self, columns)

    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        return self.passes.hessian(self.curvature, self._held, columns, n_known, out)

    def moments(self) -> Moments:
        return self.constant_moments or self.moments_over(self.passes)

    def moments_over(self, passes: Passes) -> Moments:
        """Return the moments of these rows, which may be a copy with fewer columns."""
        self._held[:] = self.curvature
        return Moments(*passes.moments(self.curvature))

    def product(self, v: Array) -> Array:
        return self.passes.product(self.curvature, v)

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        return self.passes.gradients_by_agent()


class _RowRestriction(Restriction):
    """Its products are compiled."""

    def __init__(self, sums: RowSums, columns: Array) -> None:
        super().__init__(sums, columns)
        passes = sums.passes
        places = columns
        if is_worth_compacting(passes.workload, len(columns) / passes.n):
            rows = compacted(passes, columns)
            places = np.arange(len(columns))
            passes = passes_over(
                rows, len(columns), passes.n_threads, passes.storage, cut_into_parts(rows)
            )
        self._rows = sums, passes, places
        sweep = passes.new_product(sums.curvature)
        has_all = len(columns) == passes.n
        if has_all:
            self.step = sweep.x[:-1]
        op = evaluation.RowProduct(
            step=self.step,
            product=self.product,
            places=places[:0] if has_all else places,
            sweep=sweep,
            sweeping=passes.sweeping(sweep),
            merged_sums=passes.merged_sums,
            whole=self.product if has_all else np.empty(passes.n),
        )
        self.multiplying = Service.bind(evaluation.multiply_rows, op)

    def moments(self) -> Moments:
        sums, passes, places = self._rows
        if sums.constant_moments is not None:
            return super().moments()
        firsts, seconds = sums.moments_over(passes)
        return Moments(firsts[places], seconds[places])
