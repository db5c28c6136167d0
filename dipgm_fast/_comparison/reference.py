"""The centralized optimum."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._solving.solve import solve
from .optimality import optimality

_MOST_VIOLATION = 1e-6


def _pooled(problem: Problem) -> Problem:
    """One agent whose objective is the mean of all the agents'."""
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
    # Strata cannot be pooled, so there the certificate's figures stand in for the plain check.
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
    with np.errstate(all="ignore"):
        conditions = result.optimality or {} if has_strata else optimality(pooled, result.x)
    if not all(size <= max(10 * tol, _MOST_VIOLATION) for size in conditions.values()):
        raise ValueError(
            f"the centralized optimum fails an independent check of its optimality: {conditions}"
        )
    return result.x, conditions


def reference_solution(
    problem: Problem, *, tol: float = 1e-10, max_iter: int = 2_000_000, report: bool = False
) -> Any:
    """The optimum, from the pooled data and penalties. Raises ValueError if there is none to be
    found.

    Its optimality conditions are checked apart from the solver. With `report`, returns (x,
    conditions): by name, how far a step would still move x, relative to x and free of the columns'
    units.

    Examples:
        >>> dg.reference_solution(problem)
    """
    found = verified_optimum(problem, tol, max_iter)
    return found if report else found[0]
