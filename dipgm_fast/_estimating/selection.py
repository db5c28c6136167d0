"""Chooses an estimator's alpha and l1_ratio by cross-validation, under scikit-learn's contract."""

import functools
import inspect
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._base import checks
from .._base.checks import Array
from .._base.warnings import ConvergenceWarning, warn
from .._model.losses import row_loss_of
from .._model.problem import Problem, data_of
from .._solving import validation
from .._solving.continuation import Fit
from .._solving.prepared import BoundPenalty, bind_penalty
from .._solving.weights import path_weights
from .base import DecentralizedModel, read_l1_ratio, seed_of
from .posing import Poser, Training

# The strongest alpha is rounded up to one of so many values in each doubling, so that the last
# digits of the search do not show.
_STEPS_PER_DOUBLING = 8


class _Fold(NamedTuple):
    """Row numbers."""

    fitted: Array
    scored: Array


class _Routed(NamedTuple):
    for_splitter: dict[str, Any]
    for_scorer: dict[str, Any]


def _row_numbers(rows: Any, n_rows: int) -> Array:
    """Read a splitter's rows, which may be numbers or a mask."""
    rows = np.asarray(rows)
    try:
        return np.arange(n_rows)[rows if rows.size else []]
    except IndexError as error:
        raise ValueError(f"cv must give row numbers or masks for {n_rows} rows: {error}") from None


def _on_rows(value: Any, rows: Array, n_rows: int) -> Any:
    has_one_each = np.ndim(value) > 0 and len(value) == n_rows
    return np.asarray(value)[rows] if has_one_each else value


def _takes_weights(scorer: Any) -> bool:
    """scikit-learn's scorers take any keyword, and pass it on to their metric."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return takes_any or "sample_weight" in parameters


class CrossValidated(DecentralizedModel):
    alphas: Any
    cv: Any
    least_share: float
    # An estimator that an earlier release has pickled lacks this parameter.
    scoring: Any = None

    def get_metadata_routing(self) -> Any:
        """Return how `fit` passes metadata, such as `groups`, on to the splitter and the scorer."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if hasattr(self.cv, "split"):
            router.add(
                splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
            )
        if self.scoring is not None:
            mapping = MethodMapping().add(caller="fit", callee="score")
            router.add(scorer=check_scoring(self, self.scoring), method_mapping=mapping)
        return router

    def _route(self, training: Training) -> _Routed:
        metadata = {name: value for name, value in training.metadata.items() if value is not None}
        weights = (
            {} if training.sample_weight is None else {"sample_weight": training.sample_weight}
        )
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **metadata, **weights)
            for_splitter = routed["splitter"]["split"] if hasattr(self.cv, "split") else {}
            return _Routed(for_splitter, {} if self.scoring is None else routed["scorer"]["score"])
        for name in metadata.keys() - {"groups"}:
            raise TypeError(
                f"fit takes {name!r} only if scikit-learn's metadata routing is enabled"
            )
        if metadata and not hasattr(self.cv, "split"):
            warn("groups is ignored, as cv is no splitter such as GroupKFold", UserWarning)
        return _Routed(metadata, self._scorers_weights(training.sample_weight))

    def _scorers_weights(self, sample_weight: Any) -> dict[str, Any]:
        if sample_weight is None or self.scoring is None:
            return {}
        if _takes_weights(check_scoring(self, self.scoring)):
            return {"sample_weight": sample_weight}
        warn("scoring takes no sample_weight, so its scores are not weighted", UserWarning)
        return {}

    def _score(self, model: Any, X: Any, y: Any, sample_weight: Any) -> float:
        if self.scoring is None:
            return super()._score(model, X, y, sample_weight)
        # A scorer that calls `score` means the usual one.
        model.scoring = None
        scorer = check_scoring(model, self.scoring)
        return float(scorer(model, X, y, **self._scorers_weights(sample_weight)))

    def _folds(self, poser: Poser, for_splitter: dict[str, Any]) -> list[_Fold]:
        X, y, _, weights, *_ = poser.training
        if not isinstance(self.cv, numbers.Integral):
            splits = check_cv(self.cv, y, classifier=self._classifies).split(X, y, **for_splitter)
            folds = [_Fold(*(_row_numbers(rows, len(y)) for rows in split)) for split in splits]
            if not folds:
                raise ValueError("cv gives no folds")
            return folds
        n_folds = checks.integer("cv", self.cv, 2)
        is_count = not self._classifies and row_loss_of(self._loss()).escape is not None
        kinds = np.unique(y, return_inverse=True)[1] if self._classifies else is_count & (y != 0)
        used = [rows[weights[rows] > 0] for rows in poser.parts]
        seed = seed_of(self.random_state)
        dealt = validation.deal_folds([kinds[rows] for rows in used], n_folds, seed)
        rows = np.concatenate(used)
        fold = np.concatenate(list(dealt))
        return [_Fold(rows[fold != k], rows[fold == k]) for k in range(n_folds)]

    def _candidates(self, problems: list[Problem], l1_ratio: float) -> Array:
        if not isinstance(self.alphas, numbers.Integral):
            if not len(alphas := checks.weights("alphas", np.ravel(self.alphas))):
                raise ValueError("alphas is empty")
            return np.sort(alphas)[::-1]

        def family(alpha: float) -> Any:
            # Any l1 part sets the range, as it makes the coefficients vanish.
            return self._penalties(alpha * l1_ratio, 0.0 if l1_ratio else alpha)

        arguments = self._arguments()
        count = int(self.alphas)
        alphas, _ = path_weights(
            problems, self.network_, family, arguments, count, self.least_share
        )
        steps = np.ceil(_STEPS_PER_DOUBLING * np.log2(alphas[0]))
        return 2 ** (steps / _STEPS_PER_DOUBLING) * (alphas / alphas[0])

    def _scorer(
        self,
        poser: Poser,
        problems: list[Problem],
        fold: _Fold,
        split: validation.Split,
        given: dict[str, Any],
    ) -> validation.Scorer:
        if self.scoring is None:
            terms = [data_of(one).bound.smooth for one in problems]
            return functools.partial(validation.mean_held_out_losses, terms, split, self.n_threads)
        X, y, *_ = poser.training
        scorer = check_scoring(self, self.scoring)
        given = {name: _on_rows(value, fold.scored, len(y)) for name, value in given.items()}

        def loss(*fits: Fit) -> float:
            model = self._fitted_copy(poser, fits, fold.scored)
            return -float(scorer(model, X[fold.scored], y[fold.scored], **given))

        return lambda paths: list(map(loss, *paths))

    def _fitted_copy(self, poser: Poser, fits: Sequence[Fit], rows: Array) -> Any:
        """Return an estimator with these fits, which takes plain arrays of these rows."""
        training = poser.training
        own = (_on_rows(one, rows, len(training.y)) for one in (training.agents, training.offset))
        model: CrossValidated = self._for_rows(*own)
        model._take_fits(poser, [fit.result() for fit in fits])
        model.scoring = None
        model.__dict__.pop("feature_names_in_", None)
        return model

    def _fold_losses(
        self,
        poser: Poser,
        problems: list[Problem],
        fold: _Fold,
        number: int,
        penalties: list[BoundPenalty],
        for_scorer: dict[str, Any],
    ) -> tuple[Array, list[validation.Failure]]:
        y = poser.training.y
        counts = (np.bincount(rows, minlength=len(y)) for rows in fold)
        split = validation.Split(*(poser.in_stored_order(problems[0], own) for own in counts))
        arguments = self._arguments()
        paths = [
            validation.fit_fold(problem, split, self.network_, penalties, arguments)
            for problem in problems
        ]
        score = self._scorer(poser, problems, fold, split, for_scorer)
        lacking = functools.partial(self._lacking_class, poser.training, fold)
        return validation.scores_of_fold(number, paths, score, lacking)

    def _lacking_class(self, training: Training, fold: _Fold) -> str:
        if self._classifies:
            fitted = fold.fitted[training.weights[fold.fitted] > 0]
            for label in np.setdiff1d(self.classes_, training.y[fitted])[:1].tolist():
                return f"its rows to fit lack the class {label!r}"
        return ""

    def _choose_weights(self, poser: Poser) -> tuple[float, float]:
        l1_ratios = list(map(read_l1_ratio, np.ravel(self.l1_ratio).tolist()))
        if not l1_ratios:
            raise ValueError("l1_ratio is empty")
        routed = self._route(poser.training)
        folds = self._folds(poser, routed.for_splitter)
        no_penalty = self._penalties(0.0, 0.0)
        problems = [poser.problem(target, no_penalty, 0.0) for target in poser.training.targets]
        alphas = np.array([self._candidates(problems, l1_ratio) for l1_ratio in l1_ratios])
        losses = np.empty((len(l1_ratios), len(folds), alphas.shape[1]))
        smooth = data_of(problems[0]).bound.smooth
        failures: list[list[validation.Failure]] = [[] for _ in l1_ratios]
        for k, l1_ratio in enumerate(l1_ratios):
            weights = [(alpha * l1_ratio, alpha * (1 - l1_ratio)) for alpha in alphas[k].tolist()]
            penalties = [bind_penalty(self._penalties(*pair), smooth) for pair in weights]
            for number, fold in enumerate(folds):
                found = self._fold_losses(
                    poser, problems, fold, number, penalties, routed.for_scorer
                )
                losses[k, number] = found[0]
                failures[k] += found[1]
        k, place = _best(losses, failures)
        own = slice(None) if np.ndim(self.l1_ratio) else 0
        self.alphas_ = alphas[own]
        self.scores_ = (losses if self.scoring is None else -losses)[own]
        self.alpha_ = float(alphas[k, place])
        self.l1_ratio_ = l1_ratios[k]
        return self.alpha_, self.l1_ratio_


def _best(losses: Array, failures: list[list[validation.Failure]]) -> tuple[int, int]:
    """Return the places of the best l1_ratio and alpha. A fold without any score is left out."""
    has_scores = np.asarray(np.isfinite(losses).any(axis=(0, 2)))
    for failure in failures[0]:
        if not has_scores.any():
            raise ValueError(f"no fit converged in any fold: {failure}")
        if failure.place == 0 and not has_scores[failure.fold]:
            warn(
                f"cross-validation leaves out fold {failure.fold + 1}: {failure.cause}",
                ConvergenceWarning,
            )
    means = losses[:, has_scores].mean(axis=1)
    k, place = map(int, np.unravel_index(means.argmin(), means.shape))
    validation.require_sound_choice(means[k], (one for one in failures[k] if has_scores[one.fold]))
    return k, place
