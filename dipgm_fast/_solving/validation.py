"""Cross-validation in which each agent holds out its own rows, and only scores are summed."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.warnings import ConvergenceWarning, diverted, warn
from .._machine.threads import usable_threads
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.outcome import Outcome
from .._results.paths import CrossValidation, Path, traffic_of
from .._results.result import Result, usual_intercept
from .._results.traffic import Traffic, total_of
from .._smooth.strata import StratumTerms
from .._smooth.terms import SmoothTerms
from .arguments import SolveArguments, check_pair
from .continuation import Fit
from .path import solve_path
from .prepared import BoundPenalty, PreparedSolver, bind_penalty
from .solve import communicator_for

Scorer = Callable[[Sequence[Sequence[Fit]]], Any]
"""Takes some fits for each target, and gives a loss for each penalty: less is better."""


class Split(NamedTuple):
    """How often each stored row is among those to fit, and among those to score on."""

    fitted: Array
    scored: Array


def deal_folds(kinds: Sequence[Array], n_folds: int, seed: Any) -> Iterator[Array]:
    """Yield the folds of each agent's rows, given the kind of each row, such as its class.

    The rows of the whole network are dealt out in turn: kind by kind, within that agent by agent,
    and there at random. So every fold gets its share of each kind, of all rows and of each agent's.
    An agent needs to know only how many rows of each kind come before its own.
    """
    rng = checks.random_generator(seed)
    known = np.unique(np.concatenate([np.unique(own) for own in kinds]))
    totals = sum(np.bincount(known.searchsorted(own), minlength=len(known)) for own in kinds)
    if np.sum(totals) < n_folds:
        raise ValueError(
            f"{n_folds} folds need at least as many rows, not n_samples={np.sum(totals)}"
        )
    next_turn = np.cumsum(totals) - totals
    for own in kinds:
        places = known.searchsorted(own)
        counts = np.bincount(places, minlength=len(known))
        order = np.lexsort((rng.random(len(own)), places))
        turns = np.arange(len(own)) + np.repeat(next_turn - (np.cumsum(counts) - counts), counts)
        folds = np.empty(len(own), np.int32)
        folds[order] = turns % n_folds
        next_turn = next_turn + counts
        yield folds


def kinds_of_rows(smooth: SmoothTerms, target: Array) -> Array:
    """Return what the folds must balance: the classes, or which rows are events or counts of 0."""
    if smooth.loss.classifies:
        return target
    return np.zeros(len(target), np.int8) if smooth.loss.escape is None else target != 0


def own_splits(smooth: SmoothTerms, n_folds: int, seed: Any) -> Iterator[Split]:
    """Deal the stored rows out. Those of weight 0 are in no fold."""
    own_rows = list(map(smooth.own_rows, range(smooth.n_agents)))
    are_used = [smooth.weight[own] > 0 for own in own_rows]
    kinds = [
        kinds_of_rows(smooth, smooth.target[own][is_used]).astype(np.int16)
        for own, is_used in zip(own_rows, are_used, strict=True)
    ]
    fold = smooth.storage.zeros(len(smooth.weight), dtype=np.int32)
    dealt = deal_folds(kinds, checks.integer("folds", n_folds, 2), seed)
    for own, is_used, folds in zip(own_rows, are_used, dealt, strict=True):
        fold[own][is_used] = folds
    return (Split(fold != k, fold == k) for k in range(n_folds))


def _with_counts(smooth: SmoothTerms, counts: Array) -> SmoothTerms:
    return smooth.with_weights(smooth.storage.computed(np.multiply, smooth.weight, counts))


def _on_rows(smooth: SmoothTerms, counts: Array) -> SmoothTerms:
    """Return the terms on some rows, with weights that are normalised as a problem's are."""
    part = _with_counts(smooth, counts)
    totals = part.per_agent(part.weight)
    if not totals.any():
        raise ValueError("a fold has no rows of positive weight, either to fit or to score on")
    part.weight /= totals.mean() if smooth.by_rows else part.per_row(np.where(totals, totals, 1.0))
    return part


def _held_out_losses(
    smooth: SmoothTerms, split: Split, fits: Sequence[Fit], n_threads: int
) -> Array:
    """Return each fit's mean loss on the split's rows to score."""
    points = np.array([fit.x for fit in fits])
    if smooth.loss.has_times:
        # Risk sets within a small fold say little. So, as Verweij and van Houwelingen do, the
        # score is what those rows add to the loss of the rows that were fitted.
        fitted = _with_counts(smooth, split.fitted)
        both = _with_counts(smooth, split.fitted + split.scored)
        added = float(both.weight.sum() - fitted.weight.sum())
        rise = both.losses_on_rows(points, n_threads) - fitted.losses_on_rows(points, n_threads)
        return rise / added
    scored = _on_rows(smooth, split.scored)
    if isinstance(scored, StratumTerms):
        losses = np.array([scored.loss_with(fit.x, _intercepts_of(fit.result())) for fit in fits])
    else:
        losses = scored.losses_on_rows(points, n_threads)
    return losses / scored.weight.sum()


def _intercepts_of(result: Result) -> Array:
    """An agent that had no rows to fit gets the usual intercept."""
    assert result.intercepts is not None
    return np.where(np.isnan(result.intercepts), usual_intercept(result), result.intercepts)


def whole_path(*arguments: Any, **options: Any) -> Path:
    """Solve along a path, and pass a Ctrl-C on."""
    path = solve_path(*arguments, **options)
    if path and path[-1].interrupted:
        raise KeyboardInterrupt
    return path


def fit_fold(
    problem: Problem,
    split: Split,
    network: Network,
    penalties: Sequence[BoundPenalty],
    arguments: SolveArguments,
) -> list[Fit]:
    """Solve along a path on the split's rows to fit. The caller is to explain any failure."""
    parts = data_of(problem)
    fitted = parts.with_smooth(_on_rows(parts.bound.smooth, split.fitted))
    with diverted(), np.errstate(all="ignore"):
        fits = PreparedSolver(fitted, network, arguments).solve_each(penalties)
    if fits[-1].was_interrupted:
        raise KeyboardInterrupt
    return fits


def lacking_class(smooth: SmoothTerms, split: Split) -> str:
    """Say which class, if any, the split's rows to fit lack."""
    if smooth.classes is None:
        return ""
    present = np.unique(smooth.target[(split.fitted > 0) & (smooth.weight > 0)])
    places = present if smooth.loss.has_classes else (present > 0) * (len(smooth.classes) - 1)
    for label in np.delete(smooth.classes, places.astype(np.intp)).tolist():
        return f"its rows to fit lack the class {label!r}, which has too few rows to hold any out"
    return ""


class Failure(NamedTuple):
    """A fit in a fold that has no score."""

    fold: int
    place: int
    cause: str
    may_be_better: bool
    """False if the penalty is truly unfit, as when it leaves the problem without an optimum."""

    def __str__(self) -> str:
        return f"fold {self.fold + 1} has no score for penalty {self.place + 1}: {self.cause}"


def scores_of_fold(
    fold: int, paths: Sequence[Sequence[Fit]], score: Scorer, lacking: Callable[[], str]
) -> tuple[Array, list[Failure]]:
    """Return each penalty's loss, which is infinite if it has failed, given each target's path.

    `lacking` says which class, if any, the fold's rows to fit lack.
    """
    has_converged = np.all([[fit.converged for fit in path] for path in paths], axis=0)
    converged = [list(itertools.compress(path, has_converged)) for path in paths]
    losses = np.full(len(has_converged), np.inf)
    with np.errstate(all="ignore"):
        losses[has_converged] = score(converged)
    losses[~np.isfinite(losses)] = np.inf
    failures = []
    for place in np.flatnonzero(np.isinf(losses)).tolist():
        worst = min((path[place] for path in paths), key=operator.attrgetter("converged"))
        failures.append(_failure_of(fold, place, worst, lacking()))
    return losses, failures


def mean_held_out_losses(
    terms: Sequence[SmoothTerms],
    split: Split,
    n_threads: int | None,
    paths: Sequence[Sequence[Fit]],
) -> Array:
    """Return the mean over the targets, each of which has its own terms and path."""
    usable = usable_threads(n_threads)
    pairs = zip(terms, paths, strict=True)
    return np.mean([_held_out_losses(own, split, path, usable) for own, path in pairs], axis=0)


def _failure_of(fold: int, place: int, fit: Fit, lacking: str) -> Failure:
    if fit.converged:
        return Failure(fold, place, "its loss on the held-out rows is infinite", False)
    result = fit.result()
    is_unfit = result.outcome in (Outcome.NO_OPTIMUM, Outcome.INFEASIBLE)
    return Failure(fold, place, lacking if lacking and is_unfit else result.status, not is_unfit)


def require_sound_choice(mean_losses: Array, failures: Iterable[Failure]) -> None:
    """Refuse to choose if the best penalty may be one that has no score, and else warn of any."""
    if not (failures := list(failures)):
        return
    n_scored = np.count_nonzero(np.isfinite(mean_losses))
    best = int(mean_losses.argmin())
    beside_best = [one for one in failures if one.may_be_better and abs(one.place - best) == 1]
    if n_scored < 2 or beside_best:
        raise ValueError(f"cross-validation cannot choose, as {(beside_best or failures)[0]}")
    n_left_out = len(mean_losses) - n_scored
    message = f"cross-validation leaves out {n_left_out} penalties, as {failures[0]}"
    warn(message, ConvergenceWarning)


def cross_validate(
    problem: Problem,
    network: Network,
    penalties: Sequence[Any] | None = None,
    *,
    folds: int = 5,
    seed: Any = 0,
    **options: Any,
) -> CrossValidation:
    """Choose a penalty by its loss on held-out rows.

    Classes, events and counts of 0 are spread evenly over the folds. If failed fits leave the best
    penalty in doubt, a ValueError names their cause.

    Args:
        problem: The problem, whose own penalty is scaled unless there are `penalties`.
        network: The network.
        penalties: The candidates, as for `solve_path`.
        folds: Into how many parts each agent deals its rows.
        seed: Fixes that deal.
        options: Those of `solve_path`.

    Examples:
        >>> dg.cross_validate(problem, network, n_weights=5, folds=3)
    """
    check_pair(problem, network)
    smooth = data_of(problem).bound.smooth
    if not smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows to hold out")
    splits = own_splits(smooth, folds, seed)
    if not (path := whole_path(problem, network, penalties, **options)):
        raise ValueError("penalties is empty")
    communicator = communicator_for(network, options.get("conditions"))
    # To balance the folds, the agents sum their counts of each kind of row.
    communicator.sum(np.zeros(max(smooth.n_classes, 2)))
    amounts = [path.traffic or Traffic()]
    scores = np.full((folds, len(path)), np.inf)
    failures = []
    bound = [bind_penalty(penalty, smooth) for penalty in path.penalties]
    of_solves = {name: options[name] for name in options.keys() - {"n_weights", "least_share"}}
    arguments = SolveArguments.from_keywords(of_solves)
    for fold, split in enumerate(splits):
        fits = fit_fold(problem, split, network, bound, arguments)
        amounts.append(traffic_of([fit.result() for fit in fits]) or Traffic())
        score = functools.partial(mean_held_out_losses, [smooth], split, arguments.n_threads)
        lacking = functools.partial(lacking_class, smooth, split)
        scores[fold], own_failures = scores_of_fold(fold, [fits], score, lacking)
        failures += own_failures
        # The agents sum their weighted losses, and their weights.
        communicator.sum(np.zeros(len(fits) + 1))
    require_sound_choice(scores.mean(axis=0), failures)
    sums = communicator.ledger.of_iterates()
    traffic = total_of([*amounts, Traffic(sums.numbers, sums.bits, sums.hops)])
    return CrossValidation(path, scores, traffic)
