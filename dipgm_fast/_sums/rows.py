"""The sums of a loss that has one margin for each row."""

from collections.abc import Callable

from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed import evaluation

from .._base.checks import Array
from .._machine.host import Host
from .._rows.passes import Passes
from .._smooth.caps import newton_caps
from .._smooth.terms import SmoothTerms
from .base import LossSums, Moments, new_evaluation


class RowSums(LossSums):
    def __init__(self, smooth: SmoothTerms, passes: Passes, host: Host) -> None:
        self.host = host
        self._passes = passes
        first_caps = newton_caps(smooth)
        caps = smooth.storage.copy(first_caps) if len(first_caps) else first_caps
        is_constant = smooth.loss.is_quadratic
        sweep = passes.new_sweep(*smooth.expansion(caps), smooth.weight, not is_constant)
        self._held = sweep.held
        self._curvature = smooth.weight if is_constant else sweep.curvature
        self.own = new_evaluation(sweep.x[:-1], sweep.pulls)
        op = evaluation.RowExpansion(
            own=self.own,
            sweep=sweep,
            sweeping=passes.sweeping(sweep, host),
            merged_sums=passes.merged_sums,
            first_caps=first_caps,
            caps=caps,
        )
        self.expansion = Service.bind(evaluation.expand_rows, op)

    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        return self._passes.hessian(self._curvature, self._held, columns, n_known, out, self.host)

    def moments(self) -> Moments:
        self._held[:] = self._curvature[: len(self._held)]
        return Moments(*self._passes.moments(self._curvature))

    def product(self, v: Array) -> Array:
        return self._passes.product(self._curvature, v)

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        return self._passes.gradients_by_agent()
