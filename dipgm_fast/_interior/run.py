"""The interior-point method as the driver sees it, in every process."""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.scaling.coordinates import Coordinates

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows
from .._certificate.certificate import Answer
from .._certificate.multipliers import Multipliers
from .._engine.context import SolveContext
from .._engine.pacing import Pace
from .._engine.run import AgreedRun, Saved
from .._machine import nanoseconds
from .._newton.run import dual_of
from .._results.outcome import Outcome
from .._scaling.coordinates import true_point, working_point
from .._scaling.survey import Survey
from .._scaling.vectors import inner
from .agents import InteriorAgents
from .plan import Plan
from .root import take_round
from .state import AT_REST, AT_START, STALLED, RootState, Told

_ENDINGS = {AT_REST: Outcome.ROUNDING, STALLED: Outcome.STALLED}


def _dual(
    by_agent: Callable[[Array], Array],
    coordinates: Coordinates,
    pulls: Array,
    subgradients: Callable[[], Array],
    mean: Array | None,
) -> Array:
    own = subgradients()
    return dual_of(by_agent, coordinates, pulls, (np.arange(own.shape[1]), own), mean)


def deferred_dual(
    context: SolveContext, survey: Survey, force: Array, subgradients: Callable[[], Array]
) -> Deferred:
    """Return λ at the point of the survey's last sums, given the subgradients and their sum."""
    own = survey.sums.own
    total = own.gradient.copy()
    total[: len(force)] += force
    total = context.communicator.sum(total)
    return functools.partial(
        _dual,
        survey.sums.gradients_by_agent(),
        survey.coordinates,
        context.smooth.storage.copy(own.pulls),
        subgradients,
        total / context.graph.n_agents if context.processes.size > 1 else None,
    )


class InteriorRun(AgreedRun):
    """The method has no warm start. A given start is shown until the first round."""

    route = "interior"
    gives_way_at = (Outcome.STALLED, Outcome.ROUNDING)

    def __init__(self, context: SolveContext, plan: Plan) -> None:
        # A round is long beside a call, so each call takes one.
        super().__init__(context, Pace(nanoseconds.LONGEST_ROUND, 1, 1, True))
        communicator = context.communicator
        self._plan = plan
        self._agents = InteriorAgents(plan, communicator, context.n_threads)
        self._root = RootState(plan, communicator) if communicator.is_root else None
        start = context.common_start()
        x = np.zeros(len(plan.held.ridge))
        if start is not None:
            seen = x[: len(start)]
            seen[:] = working_point(plan.survey.coordinates, start)
            seen[-1] += inner(plan.held.shift, seen)
        self.told = Told(x, AT_START)

    def _take_round(self) -> Told:
        assert self._root is not None
        return take_round(self._root)

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        context = self.context
        agents = self._agents
        if not self.has_ended:
            agents.n_passes = 0
            with np.errstate(all="ignore"):
                self.told = context.communicator.lead(self._take_round, Told)
                if self.told.step_length:
                    agents.barrier.move(self.told.step_length)
            context.add_gradients(agents.n_passes)
        told = self.told
        if self.log_round(told.error):
            return Outcome.CONVERGED
        if context.x_ref is not None and told.is_on_face:
            return Outcome.ELSEWHERE
        return _ENDINGS.get(told.phase)

    # What it has found

    @property
    def has_ended(self) -> bool:
        return self.told.phase >= AT_REST

    def _shown(self) -> Array:
        x = true_point(self._plan.survey.coordinates, self.told.x[: self.context.smooth.n])
        x[-1] -= inner(self._plan.held.shift, x)
        return x

    def _of_rows(self) -> Array:
        agents = self._agents
        u = agents.face.u if self.told.is_on_face else agents.barrier.point.u
        return np.clip(u, *self._plan.held.limits)

    def best_point(self, is_close: bool) -> Array:
        return self.within_bounds(self._shown())

    def multipliers(self) -> Multipliers:
        return self._plan.held.multipliers(self._of_rows(), self.told.x)

    def answer(self) -> Answer:
        return Answer(self.best_point(True), self.multipliers(), self.told.error)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        held = self._plan.held
        x = self.told.x
        u = self._of_rows()
        with np.errstate(all="ignore"):
            self._agents.smooth.expand(x, 0.0)
        by_agent = functools.partial(held.agent_subgradients, u, x)
        dual = deferred_dual(self.context, self._plan.survey, held.force(u, x), by_agent)
        return EqualRows(self._shown(), self.context.smooth.n_agents), dual

    # Checkpoints

    def _state(self) -> dict[str, tuple[object, str]]:
        """Return the owner and the attribute of each array that lasts from round to round."""
        agents = self._agents
        owned = {
            "barrier": (agents.barrier.point, ("u", "room", "force")),
            "face": (agents.face, ("u", "sides")),
            "rows": (agents, ("lengths",)),
            "move": (agents.barrier, ("approached",)),
            "root": (self._root, ("x", "on_face", "unit") if self._root else ()),
        }
        return {
            f"{part}_{name}": (owner, name)
            for part, (owner, names) in owned.items()
            for name in names
        }

    def save(self) -> Saved:
        arrays = {key: getattr(*place).copy() for key, place in self._state().items()}
        records = {"told": self.told._asdict()}
        arrays["told_x"] = records["told"].pop("x")
        if self._root is not None:
            records["progress"] = self._root.progress.scalars()
        return Saved(arrays, records)

    def restore(self, saved: Saved) -> None:
        for key, place in self._state().items():
            setattr(*place, saved.arrays[key].copy())
        self._agents.take_lengths(self._agents.lengths)
        self.told = Told(saved.arrays["told_x"], **saved.records["told"])
        if self._root is not None:
            self._root.progress.set_scalars(saved.records["progress"])
