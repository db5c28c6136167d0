"""The centralized optimum, against which methods are compared."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted
from .._certificate.certificate import Answer, Certificate
from .._certificate.endings import Optimality
from .._certificate.multipliers import Multipliers, Split
from .._certificate.optimality.error import Agreement
from .._model.network import Network
from .._model.problem import Problem, ProblemData, data_of
from .._results.result import Result
from .._solving.solve import communicator_for, solve

# The check passes at ten times the tolerance, or at the least that its own rounding allows.
_MARGIN = 10
_MOST_VIOLATION = 1e-6


def _pooled(problem: Problem) -> Problem:
    """Return a problem of one agent, whose objective is the mean of all the agents'."""
    smooth = data_of(problem).bound.smooth
    penalty = data_of(problem).holdings.mean()
    X, y, weights = zip(*map(smooth.shard, range(problem.n_agents)), strict=True)
    if not smooth.loss.has_rows:
        mean = [(sum(X[1:], X[0]) / len(X), np.mean(y, axis=0))]
        return Problem(
            mean, problem.loss, penalty, problem.l2, smooth_penalty=problem.smooth_penalty
        )
    data = [(sp.vstack(X, format="csr"), np.concatenate(y))]
    weight = [np.concatenate(weights)]
    offset = None if (offsets := smooth.offsets()) is None else [np.concatenate(offsets)]
    return Problem(
        data,
        problem.loss,
        penalty,
        problem.l2,
        intercept=problem.intercept,
        sample_weight=weight,
        offset=offset,
        smooth_penalty=problem.smooth_penalty,
    )


def _conditions(problem: ProblemData, result: Result, tol: float) -> dict[str, float]:
    """Under a separable penalty the certificate needs nothing but x, and finds its error too."""
    form, *others = problem.bound.penalties.forms
    has_kink = problem.bound.smooth.loss.kink is not None
    if has_kink or others or (separable := form.separable()) is None:
        return {"gradient_step": (result.optimality or {})["stationarity"]}
    x = result.x
    coef = x[: form.n]
    is_held = (coef == separable.lower) | (coef == separable.upper)
    is_free = np.ones(len(x), bool)
    is_free[: form.n] = ~(is_held | ((coef == 0) & (separable.l1 > 0)))
    answer = Answer(x, Multipliers(Split.NONE, are_at_root=True), Agreement(0 * x, is_free))
    network = Network.star(problem.bound.smooth.n_agents)
    certificate = Certificate(problem, communicator_for(network), 1)
    found = Optimality(*certificate.test(answer, tol).figures.tolist())
    return {"gradient_step": found.stationarity, "newton_step": found.error}


def verified_optimum(
    problem: Problem, tol: float = 1e-10, max_iter: int = 2_000_000
) -> tuple[Array, dict[str, float]]:
    checks.instance("problem", problem, Problem)
    # Strata cannot be pooled.
    has_strata = data_of(problem).bound.smooth.has_strata
    pooled = problem if has_strata else _pooled(problem)
    with diverted():
        result = solve(pooled, Network.star(pooled.n_agents), tol=tol, max_iter=max_iter)
    if result.interrupted:
        raise KeyboardInterrupt
    if not result.converged:
        raise ValueError(
            f"the problem has no centralized optimum that could be found: {result.status}"
        )
    conditions = _conditions(data_of(pooled), result, tol)
    if not all(size <= max(_MARGIN * tol, _MOST_VIOLATION) for size in conditions.values()):
        raise ValueError(
            f"the centralized optimum fails an independent check of its optimality: {conditions}"
        )
    return result.x, conditions


def reference_solution(
    problem: Problem, *, tol: float = 1e-10, max_iter: int = 2_000_000, report: bool = False
) -> Any:
    """Return the optimum of the pooled data and penalties, or raise ValueError if none is found.

    Its optimality conditions are checked apart from the solver. If the problem is not convex, it is
    the stationary point that the default method reaches from 0.

    Args:
        problem: The problem of all agents.
        tol: The estimated relative error that is allowed.
        max_iter: The most rounds.
        report: Return (x, conditions), which say how far a step would still move x, relative to x
            and free of the columns' units. Newton's step is there if the penalty is separable.

    Examples:
        >>> dg.reference_solution(problem)
    """
    found = verified_optimum(problem, tol, max_iter)
    return found if report else found[0]
