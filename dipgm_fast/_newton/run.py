"""Newton's method as the driver sees it, in every process.

A round begins with the agents' sums at the trial point, which they know from the round before. It
ends with the root's verdict, which carries the next trial point. So most rounds are one trip up the
tree and one down.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows, made
from .._base.limits import require_memory
from .._certificate.certificate import Answer
from .._certificate.endings import SHARP
from .._communication.communicator import Done
from .._engine.context import SolveContext
from .._engine.pacing import Pace
from .._engine.run import Run, Saved
from .._results.outcome import Outcome
from .._scaling.survey import Survey
from .._scaling.vectors import length
from . import assembly, regularization
from .costs import Effort
from .iteration import Iteration, Trial
from .loss import Query, SummedLoss
from .shape import Kind, Shape
from .state import Counts, Status, Step, arrays_under, flattened
from .subproblems.base import Merit

# The root holds at least so many vectors over all features.
_N_VECTORS = 40
_ENDINGS = {
    Status.DRIFTING: Outcome.NO_OPTIMUM,
    Status.AT_REST: Outcome.ROUNDING,
    Status.STALLED: Outcome.STALLED,
    Status.TOO_WIDE: Outcome.TOO_WIDE,
}
_NO_MERIT = Merit(0.0, 0.0)


class Verdict(NamedTuple):
    """What the root tells all agents at the end of a round."""

    x: Array
    damping: float
    cap_level: float
    """These three are the next trial's Query."""
    wants_hessian: bool
    was_accepted: bool = False
    shows_trial: bool = False
    status: int = Status.RUNNING
    error: float = math.inf
    n_inner: int = 0
    is_given_start: bool = False
    """Whether the trial is the caller's own start, which is yet to be compared with the origin."""

    @property
    def trial(self) -> Query:
        return Query(self.x, self.damping, self.cap_level)


class NewtonRun(Run):
    """Along a path, it takes over the survey, the working set, the Hessian and its factor."""

    route = "newton"

    def __init__(self, context: SolveContext, shape: Shape) -> None:
        super().__init__(context, Pace(1e6, 1, 1, True))
        communicator = context.communicator
        n = context.smooth.n
        require_memory(8 * _N_VECTORS * n, f"Newton's method on {n:,} features")
        self._shape = shape
        warm = context.start.warm
        earlier = None if warm is None else warm.get("newton")
        self.survey: Survey = assembly.survey_for(context, shape, earlier)
        self._loss = SummedLoss(self.survey.sums, communicator, context.smooth.loss.has_flats)
        self._loss.last = None if earlier is None else earlier.loss.last
        self._solver = assembly.solver_for(context, shape, earlier)
        origin, start = assembly.starting_points(context, shape, self.survey.coordinates, earlier)
        self._accepted = start
        self._sends_hessians = not (shape.has_working_set or shape.kind is Kind.INTERIOR)
        first = regularization.first(context.smooth.loss)
        is_new = earlier is None
        self._verdict = Verdict(
            start,
            first,
            1.0,
            self._sends_hessians and is_new,
            is_given_start=is_new and start is not origin,
        )
        self._components = None
        if communicator.is_root:
            self._components = assembly.components_for(
                context, shape, self.survey, self._loss, self._solver
            )
            if earlier is not None and earlier.curvature is not None:
                self._components.curvature.inherit(earlier.curvature, not shape.has_working_set)
            self._iteration = Iteration(self._components, self._verdict.trial, origin)
        if warm is not None:
            curvature = None if self._components is None else self._components.curvature
            warm["newton"] = assembly.Warm(
                self.survey, communicator.supports, curvature, self._loss, self._solver
            )

    # A round

    def _merits(self) -> tuple[Merit, Merit]:
        if self._verdict.x is self._accepted:
            return _NO_MERIT, _NO_MERIT
        return self._solver.merit(self._accepted), self._solver.merit(self._verdict.x)

    def _loss_at_origin(self) -> Merit:
        def evaluate() -> Merit:
            totals = self.survey.sums.expand(np.zeros(len(self._accepted)), 0.0, 1.0)[1]
            return Merit(totals.value, totals.magnitude)

        return self.survey.smooth.derived("loss at the origin", evaluate)

    def _round(self) -> None:
        communicator = self.context.communicator
        at_origin = self._loss_at_origin() if self._verdict.is_given_start else None
        loss = self._loss.own_part(self._verdict.trial, self._verdict.wants_hessian)
        merits = None if self._solver.is_at_root else list(self._merits())
        loss, merits, at_origin = communicator.sum_at_root([loss, merits, at_origin])

        def judge() -> Verdict:
            iteration = self._iteration
            at_x, at_trial = merits or self._merits()
            was_accepted = iteration.round(Trial(loss, at_x, at_trial, at_origin))
            return Verdict(
                *iteration.trial,
                self._sends_hessians and iteration.expects_drift,
                was_accepted,
                iteration.step.is_safe,
                iteration.status,
                iteration.step.error,
                iteration.n_inner,
            )

        tried = self._verdict.x
        self._verdict = communicator.lead(judge, Verdict)
        if self._verdict.was_accepted:
            self._accepted = tried
            self._loss.sums.keep_gradients()

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        context = self.context
        monitor = self.context.monitor
        n_inner = 0
        if not self.has_ended:
            n_passes = self._loss.n_passes
            with np.errstate(all="ignore"):
                self._round()
            context.add_gradients(self._loss.n_passes - n_passes)
            n_inner = self._verdict.n_inner
        distance = math.nan
        if context.x_ref is not None:
            scale = math.sqrt(context.network.n_agents) / monitor.reference_size
            distance = scale * length(self._shown - context.x_ref)
        monitor.round += 1
        monitor.n_inner += n_inner
        monitor.residual = min(self._verdict.error, 1.0)
        monitor.log[monitor.logged] = monitor.residual, distance, n_inner
        monitor.logged += 1
        return self._ending(distance)

    def _ending(self, distance: float) -> Outcome | None:
        tol = self.context.monitor.tol
        status = Status(self._verdict.status)
        error = self._verdict.error
        if self.context.x_ref is None:
            return Outcome.CONVERGED if error <= tol else _ENDINGS.get(status)
        if distance <= tol:
            return Outcome.CONVERGED
        is_at_optimum = self.has_ended and error <= max(tol, SHARP)
        return Outcome.ELSEWHERE if is_at_optimum else _ENDINGS.get(status)

    # What it has found

    @property
    def has_ended(self) -> bool:
        return Status(self._verdict.status).has_ended

    @property
    def _shown(self) -> Array:
        verdict = self._verdict
        return self.survey.coordinates.true(verdict.x if verdict.shows_trial else self._accepted)

    @property
    def x(self) -> Array:
        return np.broadcast_to(self._shown, (self.context.smooth.n_agents, len(self._accepted)))

    def best_point(self, is_close: bool) -> Array:
        if not self._shape.constrains:
            return self._shown
        return self.within_bounds(self._shown, is_shared=self._shape.is_shared)

    def answer(self) -> Answer:
        coordinates = self.survey.coordinates
        step = coordinates.uncentred(self._verdict.x - self._accepted, coordinates.shift)
        return Answer(self.best_point(True), self._solver.multipliers(), self._verdict.error, step)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        """λ_i is agent i's gradient and subgradient, less the mean of those."""
        context = self.context
        coordinates = self.survey.coordinates
        gradients, total = self._loss.sums.agent_gradients()
        features = np.zeros(0, np.intp)
        subgradients = np.zeros((context.smooth.n_agents, 0))
        if (found := self._solver.agent_subgradients()) is not None:
            features = found[0]
            subgradients = found[1][context.penalties.which]
        total = coordinates.centred(total, -coordinates.shift).copy()
        total[features] += subgradients.sum(axis=0)
        mean = context.communicator.sum(total) / context.network.n_agents

        def dual() -> Array:
            forces = made(gradients)
            if coordinates.shift.any():
                forces = np.array([coordinates.centred(own, -coordinates.shift) for own in forces])
            forces[:, features] += subgradients
            forces -= mean
            return forces

        return EqualRows(self._shown, context.smooth.n_agents), dual

    def inner_state(self) -> tuple[Array, float]:
        return assembly.warm_start_of(self._solver, self._shape)

    # Checkpoints

    def save(self) -> Saved:
        components: dict[str, object] = {"verdict": self._verdict}
        arrays = {"x": self._accepted}
        if self._components is not None:
            iteration = self._iteration
            curvature = self._components.curvature
            components |= {"accepted": iteration.accepted, "step": iteration.step}
            components |= {"counts": iteration.counts, "effort": curvature.effort}
            if curvature.origin is not None:
                components["hessian"] = curvature.origin
            arrays |= {f"variables/{k}": stage for k, stage in enumerate(curvature.stages)}
            arrays["is_implicit"] = np.array([curvature.is_implicit])
        own_arrays, records = flattened(components)
        arrays |= {f"solver/{name}": array for name, array in self._solver.state().items()}
        return Saved(arrays | own_arrays, records)

    def restore(self, saved: Saved) -> None:
        if "shown" in saved.arrays:
            self._restart_at(saved.arrays["shown"])
            return

        def fields(name: str) -> dict[str, Any]:
            return saved.records[name] | arrays_under(name, saved.arrays)

        def resume() -> Done:
            assert self._components is not None
            iteration = self._iteration
            iteration.trial = self._verdict.trial
            accepted = Query(**fields("accepted"))
            iteration.step = Step(**fields("step"))
            iteration.counts = Counts(**fields("counts"))
            self._components.curvature.effort = Effort(**fields("effort"))
            # The sums are too large to store, so they are taken again where they were.
            if "hessian" in saved.records:
                origin = Query(**fields("hessian"))
                there = self._loss.evaluate(origin)
                stages = arrays_under("variables", saved.arrays)
                is_implicit = bool(saved.arrays["is_implicit"][0])
                for k in range(len(stages)):
                    self._components.curvature.take(origin, there, stages[str(k)], is_implicit)
            iteration.accept(accepted, self._loss.evaluate(accepted))
            # Version 3 did not store this.
            if (model := self._components.curvature.model) is not None:
                iteration.step.value_noise = (
                    iteration.step.value_noise or iteration.rounding_of_value(model)
                )
            return Done()

        self._verdict = Verdict(**fields("verdict"))
        self._accepted = saved.arrays["x"]
        self._solver.restore(arrays_under("solver", saved.arrays))
        with np.errstate(all="ignore"):
            self.context.communicator.lead(resume, Done)
        self._loss.sums.keep_gradients()

    def _restart_at(self, x: Array) -> None:
        """Checkpoints of version 2 hold another algorithm's state, of which only x carries over."""
        self._accepted = self.survey.coordinates.working(x)
        self._verdict = self._verdict._replace(x=self._accepted)
        if self._components is not None:
            self._iteration.accepted = self._iteration.trial = self._verdict.trial
            self._iteration.step = Step(self._accepted)
