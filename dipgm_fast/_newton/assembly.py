"""Puts together the parts of Newton's method that a problem's shape calls for."""

import zlib
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._communication.supports import Supports
from .._engine.context import SolveContext
from .._scaling.coordinates import Coordinates
from .._scaling.survey import Survey
from .._scaling.vectors import length
from .costs import Costs
from .curvature import Curvature
from .iteration import Components
from .loss import SummedLoss
from .shape import Kind, Shape
from .subproblems.base import Solver
from .subproblems.interior import InteriorSolver
from .subproblems.multipliers import MultiplierSolver
from .subproblems.private import Restrict
from .subproblems.separable import SeparableSolver
from .working_set import Everything, GroupSet, GrowingSet, SeparableSet, WorkingSet

# A start within this share of the last point that a path evaluated is replaced by that point.
_SAME_START = 1e-4
_MULTIPLIERS = ("row_multipliers", "block_multipliers")


class Warm(NamedTuple):
    """What one solve of a path leaves for the next."""

    survey: Survey
    supports: Supports | None
    curvature: Curvature | None
    """At the root."""
    loss: SummedLoss
    solver: Solver


def survey_for(context: SolveContext, shape: Shape, earlier: Warm | None) -> Survey:
    communicator = context.communicator
    if earlier is not None:
        communicator.supports = earlier.supports
        return earlier.survey
    if shape.has_unused_columns:
        communicator.learn_supports(context.smooth.rows, context.smooth.n)
    return Survey(context.smooth, communicator, context.n_threads)


def solver_for(context: SolveContext, shape: Shape, earlier: Warm | None) -> Solver:
    penalties = context.penalties
    n_agents = context.network.n_agents
    if shape.kind is Kind.SEPARABLE:
        separable = SeparableSolver(penalties.forms[0], n_agents, context.smooth.n)
        if earlier is not None and isinstance(earlier.solver, SeparableSolver):
            separable.last = earlier.solver.last
            separable.is_on_path = True
        return separable
    if shape.kind is Kind.INTERIOR:
        return InteriorSolver(penalties.forms[0], n_agents, context.smooth.loss.is_quadratic)
    if shape.is_shared:
        solver = MultiplierSolver(penalties.forms, [n_agents], None)
    else:
        solver = MultiplierSolver(penalties.forms, penalties.counts, context.communicator)
    if not shape.has_working_set:
        solver.held.restrict(Restrict(np.arange(penalties.n_features)))
        _start_warm(solver, context, shape)
    return solver


def _mark(shape: Shape) -> float:
    """Tells whether another run's multipliers mean the same."""
    return float(zlib.crc32(f"multipliers {shape.is_shared}".encode()))


def warm_start_of(solver: Solver, shape: Shape) -> tuple[Array, float]:
    """The multipliers that a result carries, and their mark."""
    if shape.kind is not Kind.MULTIPLIERS or shape.has_working_set:
        return np.zeros(0), 0.0
    state = solver.state()
    multipliers = [state[name] for name in _MULTIPLIERS if name in state]
    return np.concatenate([[], *multipliers]), _mark(shape)


def _start_warm(solver: Solver, context: SolveContext, shape: Shape) -> None:
    given = context.start.inner_state
    own, mark = warm_start_of(solver, shape)
    if given is None or context.start.hints.get("terms") != mark or given.shape != own.shape:
        return
    state = solver.state()
    for name in _MULTIPLIERS:
        if name in state and np.isfinite(given).all():
            state[name][:], given = np.split(given, [len(state[name])])


def starting_points(
    context: SolveContext, shape: Shape, coordinates: Coordinates, earlier: Warm | None
) -> tuple[Array, Array]:
    """The working point that is the start by default, and the one that was asked for."""
    given = context.start.x
    if given is not None and given.ndim == 2:
        given = context.communicator.sum(given.sum(axis=0)) / context.network.n_agents
    origin = np.zeros(context.smooth.n)
    start = origin if given is None or not given.any() else coordinates.working(given)
    if earlier is not None and earlier.loss.last is not None and not shape.constrains:
        evaluated = earlier.loss.last.query.x
        scale = earlier.survey.columns.scale
        if length(scale * (evaluated - start)) <= _SAME_START * length(scale * start):
            start = evaluated
    if shape.is_shared and shape.constrains:
        features = slice(context.smooth.n_features)
        for point in (origin, start):
            np.clip(point[features], *context.penalties.bounds(), out=point[features])
    return origin, start


def components_for(
    context: SolveContext, shape: Shape, survey: Survey, loss: SummedLoss, solver: Solver
) -> Components:
    """At the root."""
    smooth = context.smooth
    columns = survey.columns
    ridge = context.network.n_agents * smooth.ridge[: smooth.n] + solver.ridge
    chosen: WorkingSet = Everything()
    costs = None
    if shape.has_working_set and isinstance(solver, SeparableSolver):
        kind = SeparableSet if solver.owners is None else GroupSet
        chosen = kind(solver, columns, ridge, smooth.loss.is_quadratic)
        costs = Costs(columns, smooth.loss.is_quadratic, solver.owners is not None)
    elif shape.has_working_set and isinstance(solver, MultiplierSolver):
        chosen = GrowingSet(solver, columns)
    is_diagonal = shape.kind is Kind.INTERIOR
    curvature = Curvature(loss, columns, ridge, costs, is_diagonal, smooth.loss.is_quadratic)
    return Components(smooth.loss, columns, ridge, chosen, curvature, solver)
