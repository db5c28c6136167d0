"""Puts together the parts of Newton's method that a problem's shape calls for."""

import math
import zlib

import numpy as np
from dipgm_kernels.newton import damping
from dipgm_kernels.newton.model import DENSE, DIAGONAL
from dipgm_kernels.newton.root import Root
from dipgm_kernels.newton.state import Counts, Point, Reading, Step, Verdict
from dipgm_kernels.runtime.services import NO_SERVICE
from dipgm_kernels.smooth.summed.passes import MAGNITUDE, VALUE

from .._base.checks import Array
from .._engine.context import SolveContext
from .._scaling.coordinates import working_point
from .._scaling.survey import Survey
from .._smooth import caps
from .agents import Agents
from .costs import Costs, MultiplierCosts, ProximalCosts, request_cost
from .models import Models
from .shape import Kind, Shape
from .subproblems.base import Solver
from .subproblems.interior import InteriorSolver
from .subproblems.multipliers import MultiplierSolver
from .subproblems.private import HeldPenalties, Restrict
from .subproblems.proximal import ProximalSolver
from .subproblems.separable import SeparableSolver
from .working_set import GrowingSet, SeparableSet, WorkingSet

# A start is given up if its loss exceeds that at the origin by so many times the latter's terms.
_FAR_START = 10
_MULTIPLIERS = ("row_multipliers", "block_multipliers")


def _solver_for(context: SolveContext, shape: Shape) -> Solver:
    penalties = context.penalties
    n_agents = context.graph.n_agents
    if shape.blocks is not None:
        return SeparableSolver(shape.blocks, penalties.n_features, n_agents, context.smooth)
    if shape.kind is Kind.INTERIOR:
        return InteriorSolver(penalties.forms[0], n_agents, context.smooth.loss.is_quadratic)
    if shape.prox_block is not None:
        return ProximalSolver(shape.prox_block, n_agents)
    if shape.is_shared:
        solver = MultiplierSolver(HeldPenalties(penalties.forms, [n_agents]), None)
    else:
        held = HeldPenalties(penalties.forms, penalties.counts, context.n_threads)
        solver = MultiplierSolver(held, context.communicator)
    if not shape.has_working_set:
        solver.held.restrict(Restrict(np.arange(penalties.n_features)))
        _start_warm(solver, context, shape)
    return solver


def warm_start_of(solver: Solver, shape: Shape) -> tuple[Array, float]:
    """The multipliers that a result carries, and a mark that tells if another's mean the same."""
    if shape.kind is not Kind.MULTIPLIERS or shape.has_working_set:
        return np.zeros(0), 0.0
    state = solver.state()
    multipliers = [state[name] for name in _MULTIPLIERS if name in state]
    mark = float(zlib.crc32(f"multipliers {shape.is_shared}".encode()))
    return np.concatenate([[], *multipliers]), mark


def _start_warm(solver: Solver, context: SolveContext, shape: Shape) -> None:
    given = context.start.inner_state
    own, mark = warm_start_of(solver, shape)
    if given is None or context.start.hints.get("terms") != mark or given.shape != own.shape:
        return
    state = solver.state()
    for name in _MULTIPLIERS:
        if name in state and np.isfinite(given).all():
            state[name][:], given = np.split(given, [len(state[name])])


def _starting_points(context: SolveContext, shape: Shape, survey: Survey) -> tuple[Array, Array]:
    """The working point that is the start by default, and the one that was asked for."""
    given = context.common_start()
    default = start = np.zeros(context.smooth.n)
    if given is not None and given.any():
        start = working_point(survey.coordinates, given)
    if start is not default and context.smooth.loss.kink is not None:
        # This loss is among the penalties, where the root's test for a far start would miss it.
        values = [context.penalties.value(point, math.inf) for point in (default, start)]
        at_default, at_start = context.communicator.sum(np.array(values))
        start = start if at_start <= _FAR_START * at_default else default
    if shape.is_shared and shape.constrains:
        features = slice(context.smooth.n_features)
        for point in (default, start):
            np.clip(point[features], *context.penalties.bounds(), out=point[features])
    return default, start


def _farthest_value(context: SolveContext, survey: Survey) -> float:
    """Return, at the root, the loss above which a start that the caller gave is given up."""

    def evaluate() -> Array:
        return survey.sums.expand(np.zeros(survey.smooth.n), 0.0, 1.0).totals[[VALUE, MAGNITUDE]]

    own = survey.smooth.derived("loss at the origin", evaluate)
    value, magnitude = context.communicator.sum_at_root(own)
    return value + _FAR_START * magnitude if magnitude > 0 else math.inf


class Assembly:
    """The parts that every process has, and at the root also `root`, `models` and `chosen`."""

    def __init__(self, context: SolveContext, shape: Shape, survey: Survey) -> None:
        groundwork = context.groundwork
        earlier = groundwork.model
        sends_hessians = not (shape.has_working_set or shape.kind is Kind.INTERIOR)
        self.solver = _solver_for(context, shape)
        default, start = _starting_points(context, shape, survey)
        farthest_value = math.inf
        if start is not default and not groundwork.has_served_newton:
            farthest_value = _farthest_value(context, survey)
        loss = context.smooth.loss
        may_start_flat = loss.has_flats and not loss.has_edge
        self.first_damping = damping.MOST if may_start_flat else damping.USUAL
        self.verdict = Verdict(
            x=start.copy(),
            damping=self.first_damping,
            wants_hessian=sends_hessians and not groundwork.has_served_newton,
        )
        self.accepted = Point(x=start.copy())
        self.agents = Agents(
            survey.sums, context.communicator, self.solver, self.verdict, self.accepted
        )
        groundwork.has_served_newton = True
        if not context.communicator.is_root:
            return

        smooth = context.smooth
        ridge = context.graph.n_agents * smooth.ridge[: smooth.n] + self.solver.ridge
        costs = self._costs(context, shape, survey) if shape.has_working_set else None
        self.models = Models(survey, self.agents, self.solver, ridge, groundwork, costs)
        self.chosen = self._working_set(survey, costs) if shape.has_working_set else WorkingSet()
        can_inherit = earlier is not None and earlier.form == DENSE and earlier.is_summed
        if earlier is not None and can_inherit and _suits(len(earlier.variables), smooth.n, shape):
            self.models.inherit(earlier)
            self.chosen.note_variables()
        elif not shape.has_working_set:
            self.models.adopt(np.arange(smooth.n), DENSE if sends_hessians else DIAGONAL)
        self.root = self._root(survey, default, farthest_value, sends_hessians)

    def _costs(self, context: SolveContext, shape: Shape, survey: Survey) -> Costs | None:
        """Return the costs of a matrix and of products, if the solver can do with either."""
        if isinstance(self.solver, SeparableSolver):
            return Costs(survey, self.solver.has_groups, request_cost(context))
        if isinstance(self.solver, ProximalSolver):
            return ProximalCosts(survey, request_cost(context))
        return None if shape.needs_matrix else MultiplierCosts(survey, request_cost(context))

    def _working_set(self, survey: Survey, costs: Costs | None) -> WorkingSet:
        parts = survey, self.models, self.accepted.x, self.agents.there
        if costs is not None and isinstance(self.solver, SeparableSolver):
            return SeparableSet(self.solver, costs, *parts)
        assert isinstance(self.solver, MultiplierSolver)
        return GrowingSet(self.solver, costs, *parts)

    def _root(
        self, survey: Survey, default: Array, farthest_value: float, sends_hessians: bool
    ) -> Root:
        loss = survey.smooth.loss
        agents = self.agents
        evaluating, telling = agents.ends_of_round(self.models.model if sends_hessians else None)
        weighing = NO_SERVICE
        if self.solver.is_at_root:
            ends = self.accepted.x, self.verdict.x
            weighing = self.solver.weighing(*ends, agents.merits, survey.host)
        settled_step, cap_raise = caps.FOR_CORNERS if loss.has_corner else caps.FOR_DOMAINS
        return Root(
            verdict=self.verdict,
            accepted=self.accepted,
            step=Step(n_entries=len(default)),
            counts=Counts(),
            reading=Reading(),
            summed_at=Point(x=np.zeros(len(default))),
            evaluating=evaluating,
            there=agents.there,
            weighing=weighing,
            merits=agents.merits,
            choosing=self.chosen.choosing,
            choice=self.models.choice,
            telling=telling,
            ridge=self.models.ridge,
            default_start=default,
            farthest_value=farthest_value,
            sends_hessians=sends_hessians,
            is_quadratic=loss.is_quadratic,
            has_flats=loss.has_flats,
            has_edge=loss.has_edge,
            settled_step=settled_step,
            cap_raise=cap_raise,
        )


def _suits(order: int, n: int, shape: Shape) -> bool:
    """Whether a dense Hessian of this order, from another solve, serves a problem of this shape."""
    return shape.kind is not Kind.INTERIOR and (shape.has_working_set or order == n)
