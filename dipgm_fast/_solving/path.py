"""Solves along a list of penalties."""

from collections.abc import Sequence
from typing import Any

from .._model.network import Network
from .._model.penalties.separable import L1
from .._model.problem import Problem, data_of
from .._results.paths import Path
from .arguments import SolveArguments, check_pair
from .prepared import PreparedSolver, bind_penalty
from .weights import multiples, path_weights


def solve_path(
    problem: Problem,
    network: Network,
    penalties: Sequence[Any] | None = None,
    *,
    n_weights: int = 20,
    least_share: float | None = None,
    **options: Any,
) -> Path:
    """Solve with each of some penalties in turn, each time from all that the solve before has
    built.

    Args:
        problem: The agents' data and penalties.
        network: The graph along which they talk.
        penalties: Each replaces the problem's own, and is anything that `Problem` takes. Go from
            the strongest to the weakest. By default they are multiples of the problem's own, from
            the least that makes it vanish. If none does, as with a ridge, they cover the range in
            which the fit changes.
        n_weights, least_share: How many multiples, and the last as a share of the first: 0.001 by
            default, or 0.01 with more columns than rows.
        options: Those of `solve`.

    After Ctrl-C the list ends with the interrupted result.

    Examples:
        >>> dg.solve_path(problem, network, n_weights=5)
    """
    check_pair(problem, network)
    if options.get("checkpoint") is not None:
        raise ValueError("a checkpoint belongs to one solve, so a path cannot take one")
    arguments = SolveArguments.from_keywords(options)
    weights: Any = None
    search = None
    if penalties is None:
        family = multiples(problem)
        weights, search = path_weights(
            [problem], network, family, arguments, n_weights, least_share
        )
        penalties = list(map(family, weights.tolist()))
    penalties = list(penalties)
    if weights is None and all(
        type(one) is L1 and isinstance(one.weight, float) for one in penalties
    ):
        weights = [one.weight for one in penalties]
    parts = data_of(problem)
    bound = [bind_penalty(penalty, parts.bound.smooth) for penalty in penalties]
    fits = PreparedSolver(parts, network, arguments).solve_each(bound)
    return Path([fit.result() for fit in fits], penalties, weights, search=search)
