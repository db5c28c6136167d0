"""Newton's method as the driver sees it, in every process. `kernels/newton/` has the algorithm.

A round begins with the agents' sums at the trial point, which they know from the round before. It
ends with the root's verdict, which carries the next trial point. So most rounds are one trip up the
tree and one down.
"""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.newton import iteration, log, proposal, state
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.scaling.coordinates import Coordinates

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows
from .._base.limits import require_memory
from .._certificate.certificate import Answer
from .._certificate.endings import SHARP
from .._communication.ledger import Purpose
from .._engine.context import LOG_ROUNDS, SolveContext
from .._engine.pacing import Pace
from .._engine.run import AgreedRun, Saved
from .._results.outcome import Outcome
from .._scaling.coordinates import centred, true_point, uncentred
from . import saving
from .assembly import Assembly, warm_start_of
from .costs import round_cost
from .shape import Kind, Shape

# The root holds at least so many vectors over all features.
_N_VECTORS = 60
_ENDINGS = {
    state.DRIFTING: Outcome.NO_OPTIMUM,
    state.AT_REST: Outcome.ROUNDING,
    state.STALLED: Outcome.STALLED,
    state.TOO_WIDE: Outcome.TOO_WIDE,
}


def costs_of_rounds(totals: Array, earlier_numbers: float, one_exchange: int, n_rows: int) -> Array:
    """Turn the rows of a `Log` into what each round added to a run's counts."""
    numbers, bits, n_passes, hops = totals.T
    n_exchanges = np.ceil((earlier_numbers + numbers) / one_exchange)
    counts = np.column_stack((n_exchanges, bits, n_rows * n_passes, hops))
    return np.diff(counts, axis=0, prepend=0)


def dual_of(
    by_agent: Callable[[Array], Array],
    coordinates: Coordinates,
    pulls: Array,
    subgradients: tuple[Array, Array] | None = None,
    mean: Array | None = None,
) -> Array:
    """Return λ, whose row i is agent i's gradient and subgradient, less the mean of those.

    `subgradients` are given on some features, and the mean if other processes have agents too.
    """
    forces = by_agent(pulls)
    if subgradients is not None:
        forces[:, subgradients[0]] += subgradients[1]
    forces -= forces.mean(axis=0) if mean is None else mean
    if coordinates.shift.any():
        return np.array([centred(coordinates, own, -coordinates.shift) for own in forces])
    return forces


class NewtonRun(AgreedRun):
    route = "newton"

    def __init__(self, context: SolveContext, shape: Shape) -> None:
        communicator = context.communicator
        n = context.smooth.n
        require_memory(8 * _N_VECTORS * n, f"Newton's method on {n:,} features")
        self.shape = shape
        self.survey = survey = context.groundwork.survey_of(
            context.smooth, communicator, context.n_threads, shape.has_unused_columns
        )
        is_steady = shape.kind is Kind.SEPARABLE
        super().__init__(context, Pace(round_cost(survey), 1, 1, not is_steady))
        self.parts = parts = Assembly(context, shape, survey)
        self.log = log.Log(
            monitor=context.monitor,
            account=communicator.ledger.row_of(Purpose.METHOD),
            own=survey.sums.own,
            totals=np.empty((LOG_ROUNDS, log.N_TOTALS)),
        )
        if communicator.is_root:
            self.iteration = iteration.Iteration(
                root=parts.root,
                proposing=Service.bind(proposal.propose, parts.root),
                log=self.log,
                claimed_below=context.monitor.tol,
                trouble=survey.host.trouble,
            )

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        context = self.context
        verdict = self.parts.verdict
        n_passes = self.log.own.n_passes
        # Other processes, and the distance from a reference, must keep up with every round.
        if context.processes.size > 1 or context.x_ref is not None:
            count = 1
        with np.errstate(all="ignore"):
            if verdict.status >= state.AT_REST:
                verdict.n_inner = 0
                log.log_verdict(self.log, verdict)
            elif context.communicator.is_root:
                self.survey.host.call(iteration.run, self.iteration, min(count, LOG_ROUNDS))
            else:
                self.parts.agents.take_part()
                log.log_verdict(self.log, verdict)
        context.add_gradients(self.log.own.n_passes - n_passes)
        if context.x_ref is not None:
            return self._claim_beside(context.x_ref)
        is_claimed = verdict.error <= context.monitor.tol
        return Outcome.CONVERGED if is_claimed else _ENDINGS.get(verdict.status)

    def _claim_beside(self, x_ref: Array) -> Outcome | None:
        monitor = self.context.monitor
        verdict = self.parts.verdict
        distance = self._distance_to(x_ref)
        monitor.log[monitor.logged - 1, 1] = distance
        if distance <= monitor.tol:
            return Outcome.CONVERGED
        is_at_optimum = self.has_ended and verdict.error <= max(monitor.tol, SHARP)
        return Outcome.ELSEWHERE if is_at_optimum else _ENDINGS.get(verdict.status)

    def costs(self, count: int) -> Deferred:
        context = self.context
        return functools.partial(
            costs_of_rounds,
            self.log.totals[:count].copy(),
            context.communicator.ledger.set_up_request_numbers,
            context.one_exchange,
            context.n_rows,
        )

    # What it has found

    @property
    def has_ended(self) -> bool:
        return self.parts.verdict.status >= state.AT_REST

    def _shown(self) -> Array:
        point = self.parts.verdict if self.parts.verdict.shows_trial else self.parts.accepted
        return true_point(self.survey.coordinates, point.x)

    def best_point(self, is_close: bool) -> Array:
        if not self.shape.constrains:
            return self._shown()
        return self.within_bounds(self._shown(), is_shared=self.shape.is_shared)

    def answer(self) -> Answer:
        parts = self.parts
        error = parts.verdict.error
        return Answer(self.best_point(True), parts.solver.multipliers(), error, self._next_step)

    def _next_step(self) -> Array:
        coordinates = self.survey.coordinates
        step = self.parts.verdict.x - self.parts.accepted.x
        return uncentred(coordinates, step, coordinates.shift)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        context = self.context
        parts = self.parts
        sums = self.survey.sums
        if context.monitor.round and not parts.verdict.was_accepted:
            with np.errstate(all="ignore"):
                sums.expand(parts.accepted.x, 0.0, parts.accepted.cap_level)
        total = sums.own.gradient.copy()
        if (subgradients := parts.solver.agent_subgradients()) is not None:
            subgradients = subgradients[0], subgradients[1][context.penalties.which]
            total[subgradients[0]] += subgradients[1].sum(axis=0)
        total = context.communicator.sum(total)
        dual = functools.partial(
            dual_of,
            sums.gradients_by_agent(),
            self.survey.coordinates,
            context.smooth.storage.copy(sums.own.pulls),
            subgradients,
            total / context.graph.n_agents if context.processes.size > 1 else None,
        )
        return EqualRows(self._shown(), context.smooth.n_agents), dual

    def inner_state(self) -> tuple[Array, float]:
        return warm_start_of(self.parts.solver, self.shape)

    def save(self) -> Saved:
        return saving.save(self.parts, self.context.communicator.is_root)

    def restore(self, saved: Saved) -> None:
        saving.restore(self.parts, saved, self.survey, self.context.communicator)
