"""Cross-validation in which each agent holds out its own rows, and only scores are summed."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.processes import Processes
from .._engine.setting import PERFECT
from .._model.network import Network, graph_of
from .._model.problem import Problem, parts_of, with_parts
from .._results.paths import CrossValidation, Path
from .._results.traffic import Traffic, total_of
from .call import check_pair
from .path import solve_path

Split = tuple[Problem, Problem]
"""The rows to fit, and those to score on."""


def own_folds(problem: Problem, folds: int, seed: Any) -> Iterator[Split]:
    """Each agent deals its rows out in a random order, class by class. The splits share the stored
    rows.
    """
    parts, folds = parts_of(problem), checks.integer("folds", folds, 2)
    smooth, used = parts.bound.smooth, np.flatnonzero(parts.bound.smooth.weight)
    if len(used) < folds:
        raise ValueError(f"{folds} folds need at least as many rows, not n_samples={len(used)}")
    owner, shuffle = (
        smooth.per_row(np.arange(smooth.n_agents))[used],
        checks.random_generator(seed).random(len(used)),
    )
    fold = np.full(len(smooth.weight), -1)
    fold[used[np.lexsort((shuffle, smooth.target[used] * smooth.loss.classifies, owner))]] = (
        np.arange(len(used)) % folds
    )

    def part(is_in: Array) -> Problem:
        weight = smooth.weight * is_in
        totals = smooth.per_agent(weight)
        weight /= (
            totals.mean() if smooth.by_rows else smooth.per_row(np.where(totals > 0, totals, 1.0))
        )
        return with_parts(problem, parts.with_smooth(smooth.with_weights(weight)))

    return ((part(fold != k), part(fold == k)) for k in range(folds))


def whole_path(*arguments: Any, **options: Any) -> Path:
    path = solve_path(*arguments, **options)
    if path and path[-1].interrupted:
        raise KeyboardInterrupt
    return path


def held_out_scores(
    splits: Iterable[Split], network: Network, penalties: Sequence[Any], **options: Any
) -> tuple[Array, Traffic]:
    """A row of scores for each split, and the traffic of the fits and of summing the scores."""
    scores = []
    amounts = []
    for fitted, scored in splits:
        smooth = parts_of(scored).bound.smooth
        with np.errstate(all="ignore"):
            path = whole_path(fitted, network, penalties, **options)
            losses = [smooth.mean_loss(fit.x) if fit.converged else np.inf for fit in path]
        # The agents sum their weighted losses, and their weights.
        communicator = Communicator(
            graph_of(network), options.get("conditions") or PERFECT, Processes()
        )
        communicator.sum(np.append(losses, 1.0))
        sent = communicator.ledger.of_iterates()
        amounts += [path.traffic or Traffic(), Traffic(sent.numbers, sent.bits, sent.hops)]
        scores.append(losses)
    return np.nan_to_num(np.array(scores), nan=np.inf, posinf=np.inf), total_of(amounts)


def cross_validate(
    problem: Problem,
    network: Network,
    penalties: Sequence[Any] | None = None,
    *,
    folds: int = 5,
    seed: Any = 0,
    **options: Any,
) -> CrossValidation:
    """Choose a penalty by its loss on held-out rows. The other arguments are those of `solve_path`.

    Examples:
        >>> dg.cross_validate(problem, network, n_weights=5, folds=3)
    """
    check_pair(problem, network)
    if not parts_of(problem).bound.smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows to hold out")
    splits = own_folds(problem, folds, seed)
    if not (path := whole_path(problem, network, penalties, **options)):
        raise ValueError("penalties is empty")
    scores, of_folds = held_out_scores(splits, network, path.penalties, **options)
    return CrossValidation(path, scores, total_of([path.traffic or Traffic(), of_folds]))
