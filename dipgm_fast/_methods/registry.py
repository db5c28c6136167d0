"""The methods by name, and what each needs."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .._base import checks
from .._base.warnings import StepSizeWarning, warn
from .._communication.agreement import penalties_are_equal
from .._engine.context import SolveContext
from .._engine.run import Run
from .._model.conditions import FAULTS
from .._tracing.building import build_run
from .._tracing.declaring import declaration_of
from . import (
    adaptive,
    admm,
    compressed,
    descent,
    directed,
    edges,
    generators,
    local_steps,
    multistep,
    primal_dual,
    stochastic,
    unified,
)
from .routes import accelerated, policy

_WITH_PENALTY = {
    "push-pull": "push-sonata or auto",
    "dlm": "ic-admm, which is dlm with one, or dipgm",
    "gt-sarah": "pmgt-lsvrg or deepstorm",
    "beer": "prox-lead",
    "motef": "prox-lead",
}


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver that builds its own run from the context."""

    name: str
    function: Callable[..., Any]
    exact: bool = True
    is_own: bool = False
    penalties: str = "any"
    tolerates: frozenset[str] = frozenset()
    tunes: Mapping[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)
    has_checkpoints = True
    is_named = False

    def successor(self, context: SolveContext, route: str) -> str:
        return ""

    def check(self, context: SolveContext) -> None:
        for step in ("tau", "beta"):
            if getattr(context, step) is not None:
                raise ValueError(f"{self.name} has no step {step}; dipgm takes it")
        if context.options:
            self._check_options(context)
        if context.disturbances or context.graph.is_directed:
            self._check_network(context)

    def _check_network(self, context: SolveContext) -> None:
        if beyond := context.disturbances - self.tolerates:
            raise ValueError(
                f"{self.name} cannot run with {', '.join(sorted(beyond))}; use auto, or a published"
                " method"
            )
        if context.graph.is_directed and not self.tolerates:
            raise ValueError(
                f"{self.name} needs links both ways, and this network is directed; use auto or"
                " push-sonata"
            )

    def _check_options(self, context: SolveContext) -> None:
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        allowed = [parameter.name for parameter in parameters]
        for option in context.options:
            if option not in allowed and all(one.kind is not one.VAR_KEYWORD for one in parameters):
                hint = (
                    f"its own options are {', '.join(allowed)}"
                    if allowed
                    else "it has no options of its own"
                )
                raise TypeError(f"unexpected keyword argument {option!r} for {self.name}: {hint}")

    def build(self, context: SolveContext, route: str = "") -> Run:
        return self.function(context)


class AutoMethod(Method):
    def successor(self, context: SolveContext, route: str) -> str:
        return policy.successor(context, route)

    def build(self, context: SolveContext, route: str = "") -> Run:
        return policy.build(context, route)


class TracedMethod(Method):
    """Equations under @method, built in or a user's."""

    is_named = True

    def check(self, context: SolveContext) -> None:
        if context.options:
            self._check_options(context)
        if self.penalties != "any" and (loss := context.smooth.loss).kink is not None:
            raise ValueError(
                f"{self.name} cannot take the {loss.name} loss, which has no gradient and so enters"
                " each agent's own prox; use dipgm, nids, pg-extra or auto"
            )
        if self.penalties == "none" and context.communicator.maximum(
            float(context.problem.holdings.has_any)
        ):
            raise ValueError(
                f"{self.name} takes no penalty; use {_WITH_PENALTY.get(self.name, 'dipgm')}"
            )
        if self.penalties == "equal" and not penalties_are_equal(
            context.problem, context.communicator
        ):
            raise ValueError(
                f"{self.name} needs the same penalty at every agent, and would miss the optimum"
                " with unequal ones; use dipgm, nids, pg-extra or auto"
            )
        if (
            context.graph.is_directed
            and "compression" in context.disturbances
            and context.disturbances & {"loss", "delay"}
        ):
            raise ValueError(
                "compression with loss or delay needs acknowledgements, which directed links lack;"
                " use auto"
            )

    def build(self, context: SolveContext, route: str = "") -> Run:
        run = build_run(self.name, self.function, context.with_dual(), self.is_own)
        if (
            (beyond := context.disturbances - self.tolerates)
            and context.processes.rank == 0
            and not context.monitor.round
        ):
            message = (
                f"{self.name} is outside its theory with {', '.join(sorted(beyond))}, so it may"
                " miss the optimum"
            )
            warn(message, StepSizeWarning)
        return run


class GeneratorMethod(Method):
    has_checkpoints = False
    is_named = True

    def check(self, context: SolveContext) -> None:
        try:
            inspect.signature(self.function).bind_partial("agents", "x")
        except TypeError:
            raise TypeError(generators.FORMS) from None
        if context.disturbances or context.graph.is_directed:
            raise ValueError(
                f"{self.name}, a generator, needs a perfect, undirected network; write it under"
                " @method"
            )
        if context.processes.size > 1:
            raise ValueError(
                f"{self.name}, a generator, does not run over MPI; write it under @method"
            )

    def build(self, context: SolveContext, route: str = "") -> Run:
        return generators.build(self.function, context.with_dual())


def _from_function(name: str, function: Callable[..., Any], is_own: bool) -> Method:
    if (declared := declaration_of(function)) is None:
        return GeneratorMethod(name, function, is_own=is_own)
    return TracedMethod(
        name,
        function,
        declared.exact,
        is_own,
        declared.penalties,
        declared.tolerates,
        declared.tunes,
    )


_PUBLISHED = (
    *(primal_dual.dipgm, primal_dual.nids, primal_dual.pg_extra),
    *(unified.abc, unified.extra, unified.exact_diffusion, unified.diging, unified.aug_dgm),
    *(unified.puda, unified.sonata),
    *(admm.pg_admm, admm.ic_admm, admm.dlm, admm.d_admm, admm.pad),
    *(descent.dgd, descent.sign_dgd),
    *(edges.relaxed_admm, edges.tripd, compressed.prox_lead, compressed.choco),
    *(multistep.pmgt_saga, multistep.dapg, multistep.mg_skip, multistep.opapc),
    *(directed.push_sonata, directed.push_pull),
    *(adaptive.datos, adaptive.network_dane, adaptive.esom),
    *(local_steps.led, local_steps.k_gt, multistep.pmgt_lsvrg),
    *(stochastic.beer, stochastic.motef, stochastic.gt_sarah, stochastic.deepstorm),
)
METHODS = {
    method.name: method
    for method in (
        AutoMethod("auto", policy.newton, tolerates=frozenset(FAULTS) | policy.BEYOND_NEWTON),
        Method("newton", policy.newton, tolerates=frozenset(FAULTS) - policy.BEYOND_NEWTON),
        Method("interior", policy.interior, tolerates=frozenset(FAULTS) - policy.BEYOND_NEWTON),
        Method("accelerated", accelerated.build),
        *(
            _from_function(function.__name__.replace("_", "-"), function, is_own=False)
            for function in _PUBLISHED
        ),
    )
}


def find(method: Any) -> Method:
    if callable(method):
        name = getattr(getattr(method, "func", method), "__name__", type(method).__name__)
        return _from_function(name, method, is_own=True)
    return METHODS[checks.choice("method", method, METHODS)]
