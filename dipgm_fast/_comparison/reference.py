"""The centralized optimum, against which methods are compared."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._solving.solve import solve

# The check passes at ten times the tolerance, or at the least that its own rounding allows.
_MARGIN = 10
_MOST_VIOLATION = 1e-6


def _pooled(problem: Problem) -> Problem:
    """Return a problem of one agent, whose objective is the mean of all the agents'."""
    smooth = data_of(problem).bound.smooth
    penalty = data_of(problem).holdings.mean()
    X, y, weights = zip(*map(smooth.shard, range(problem.n_agents)), strict=True)
    if not smooth.loss.has_rows:
        return Problem(
            [(np.mean(X, axis=0), np.mean(y, axis=0))], problem.loss, penalty, problem.l2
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
    )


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
    conditions = dict(result.optimality or {})
    conditions["gradient_step"] = conditions["stationarity"]
    conditions["newton_step"] = conditions["error"]
    if not all(size <= max(_MARGIN * tol, _MOST_VIOLATION) for size in conditions.values()):
        raise ValueError(
            f"the centralized optimum fails an independent check of its optimality: {conditions}"
        )
    return result.x, conditions


def reference_solution(
    problem: Problem, *, tol: float = 1e-10, max_iter: int = 2_000_000, report: bool = False
) -> Any:
    """Return the optimum of the pooled data and penalties, or raise ValueError if none is found.

    Its optimality conditions are checked apart from the solver.

    Args:
        problem: The problem of all agents.
        tol: The estimated relative error that is allowed.
        max_iter: The most rounds.
        report: Return (x, conditions), with the figures of `Result.optimality`. "gradient_step"
            and "newton_step" are other names for "stationarity" and "error".

    Examples:
        >>> dg.reference_solution(problem)
    """
    found = verified_optimum(problem, tol, max_iter)
    return found if report else found[0]
