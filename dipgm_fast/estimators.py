"""scikit-learn estimators that are fitted by a simulated network of agents."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from ._base import checks
from ._base.checks import Array
from ._base.warnings import diverted
from ._data.partition import rows_by_owner, split_rows
from ._model.losses import LOSSES, Logistic, Loss, Multinomial, row_loss_of
from ._model.network import Network
from ._model.penalties.separable import L1, ElasticNet
from ._model.problem import Problem
from ._results.result import mean_target
from ._solving.call import Call
from ._solving.solve import solve
from ._solving.validation import held_out_scores, own_folds
from ._solving.weights import path_weights

__all__ = [
    "DecentralizedClassifier",
    "DecentralizedClassifierCV",
    "DecentralizedRegressor",
    "DecentralizedRegressorCV",
]

_DEFAULT_AGENTS = 4
Pose = Callable[[Array, Array, float], Problem]
"""The problem for a target, row weights and alpha."""


def _centre(X: Array, weights: Array) -> Array:
    """The rounding in a constant's mean would leave a tiny column, free to take a
    huge coefficient.
    """
    weighted = X if weights.all() else X[weights > 0]
    return np.clip(
        np.average(X, axis=0, weights=weights), weighted.min(axis=0), weighted.max(axis=0)
    )


class _DecentralizedModel(BaseEstimator):
    _default_loss: str

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool = True,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.penalty = penalty
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.n_agents = n_agents
        self.network = network
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _loss(self) -> Loss:
        loss = self._default_loss if self.loss is None else self.loss
        loss = loss if isinstance(loss, Loss) else LOSSES[checks.choice("loss", loss, LOSSES)]()
        facts = row_loss_of(loss)
        if not facts.has_rows or (
            facts.name != "custom" and facts.classifies != isinstance(self, ClassifierMixin)
        ):
            raise ValueError(f"{type(self).__name__} cannot use the loss {facts.name}")
        return loss

    def _seed(self) -> int | None:
        return (
            None
            if self.random_state is None
            else int(check_random_state(self.random_state).randint(2**31 - 1))
        )

    def _share_out(self, y: Array, agents: Any) -> tuple[list[Array], Network]:
        if self.network is not None:
            checks.instance("network", self.network, Network)
        n_agents = None if self.n_agents is None else checks.integer("n_agents", self.n_agents, 1)
        if agents is None:
            n_agents = (
                self.network.n_agents if self.network else min(n_agents or _DEFAULT_AGENTS, len(y))
            )
            parts = split_rows(y, n_agents, "iid", 1.0, self._seed())
        elif np.shape(agents) != y.shape:
            raise ValueError(
                f"agents must name one agent for each of the {len(y)} rows, not have shape"
                f" {np.shape(agents)}"
            )
        else:
            parts = rows_by_owner(np.asarray(agents), None)
        return parts, self.network or Network.exponential(len(parts))

    def _family(self, alpha: float, with_ridge: bool) -> Any:
        """The penalties at this alpha. Without `with_ridge`, its l2 part is left to the problem."""
        l1, l2 = alpha * self.l1_ratio, with_ridge * alpha * (1 - self.l1_ratio)
        scaled = ElasticNet(l1, l2) if l2 else L1(l1)

        def beside(own: Any) -> Any:
            return scaled if own is None else scaled + own if l1 or l2 else own

        return (
            list(map(beside, self.penalty))
            if isinstance(self.penalty, list | tuple)
            else beside(self.penalty)
        )

    @property
    def _options(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "tol": self.tol,
            "max_iter": self.max_iter,
            "n_threads": self.n_threads,
        }

    def _choose_alpha(self, X: Any, targets: list[Array], weights: Array, pose: Pose) -> float:
        return checks.real("alpha", self.alpha)

    def _fit_targets(
        self, X: Any, targets: list[Array], weights: Array, agents: Any
    ) -> tuple[Array, Array]:
        """The coefficients and the intercept for each target."""
        loss = self._loss()
        loss = Logistic() if isinstance(loss, Multinomial) and targets[0].min() < 0 else loss
        if checks.real("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}")
        if not weights.any():
            raise ValueError("sample_weight must contain at least one non-zero number")
        parts, self.network_ = self._share_out(targets[0], agents)
        # The intercept absorbs the shift, and first-order methods take far fewer rounds on centred
        # columns.
        is_centred = self.fit_intercept and not sp.issparse(X)
        centre = _centre(X, weights) if is_centred else np.zeros(X.shape[1])
        blocks = [X[rows] - centre if is_centred else X[rows] for rows in parts]

        def pose(target: Array, row_weights: Array, alpha: float) -> Problem:
            return Problem(
                [(block, target[rows]) for block, rows in zip(blocks, parts, strict=True)],
                loss,
                self._family(alpha, with_ridge=False),
                alpha * (1 - self.l1_ratio),
                intercept=self.fit_intercept,
                sample_weight=[row_weights[rows] for rows in parts],
                agent_weights="rows",
                feature_names=getattr(self, "feature_names_in_", None),
            )

        alpha, results = self._choose_alpha(X, targets, weights, pose), []
        for target in targets:
            results.append(solve(pose(target, weights, alpha), self.network_, **self._options))
            if results[-1].interrupted:
                raise KeyboardInterrupt
        self.results_, self.n_iter_ = results, max(result.n_iter for result in results)
        coef = np.vstack([result.coef for result in results])
        intercept = np.hstack([result.intercept for result in results]) - coef @ centre
        return coef, intercept - isinstance(loss, Multinomial) * intercept.mean()

    def _margins(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        return (
            validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
            @ self.coef_.T
            + self.intercept_
        )


_PARAMETERS = """

    Minimises mean loss + alpha·l1_ratio·‖w‖₁ + (alpha/2)(1 − l1_ratio)·‖w‖² + penalty(w),
    the mean being over all rows.

    Args:
        penalty: A further penalty for all agents, or a list with one each, of which the mean is
            added.
        loss: A Loss or its name on the command line.
        n_agents: Among how many the rows are shuffled: 4 by default, or the network's number.
        network: By default an exponential graph.
        method, tol, max_iter, n_threads: As in `solve`.
        random_state: Seeds the shuffle, which does not change the optimum.

    Examples:
        >>> DecentralizedRegressor(0.1, n_agents=4).fit(X, y).coef_
        >>> DecentralizedClassifier(0.1, n_agents=4).fit(X, y > 0).predict(X)
    """


class DecentralizedRegressor(RegressorMixin, _DecentralizedModel):
    __doc__ = "A linear model with the squared loss, (z − y)²/2, or another." + _PARAMETERS
    _default_loss = "least-squares"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, agents: Any = None) -> Self:
        """`agents` may name each row's owner. The distinct names, in sorted order, are the
        network's agents.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        coef, intercept = self._fit_targets(X, [y], weights, agents)
        self.coef_, self.intercept_ = coef[0], float(intercept[0])
        return self

    def predict(self, X: Any) -> Array:
        """The mean of each row's target."""
        margins = self._margins(X)
        return mean_target(self.results_[0].loss, margins)


class DecentralizedClassifier(ClassifierMixin, _DecentralizedModel):
    __doc__ = (
        'A linear classifier: one class against the rest, or all at once with loss="multinomial".'
        + _PARAMETERS
    )
    _default_loss = "logistic"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, agents: Any = None) -> Self:
        """`agents` may name each row's owner. The distinct names, in sorted order, are the
        network's agents.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        classes = np.unique(y[weights > 0] if weights.any() else y)
        if len(classes) < 2:
            raise ValueError(
                "a classifier needs at least 2 classes, but the data has only one class:"
                f" {classes[0]}"
            )
        targets = [
            np.where(y == label, 1.0, -1.0)
            for label in (classes[1:] if len(classes) == 2 else classes)
        ]
        if len(classes) > 2 and isinstance(self._loss(), Multinomial):
            targets = [np.minimum(np.searchsorted(classes, y), len(classes) - 1)]
        self.coef_, self.intercept_ = self._fit_targets(X, targets, weights, agents)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        """The margin of each row, for the second of two classes or for each of more."""
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Any) -> Array:
        margins = self.decision_function(X)
        return self.classes_[
            (margins > 0).astype(np.intp) if margins.ndim == 1 else margins.argmax(axis=1)
        ]

    @available_if(
        lambda self: self.loss in (None, "logistic", Logistic(), "multinomial", Multinomial())
    )
    def predict_proba(self, X: Any) -> Array:
        """With more than two classes, the multinomial's or else each one's against the rest,
        normalised.
        """
        margins = self.decision_function(X)
        if self.results_[0].loss == "multinomial":
            return softmax(margins, axis=1)
        return (
            expit(np.column_stack((-margins, margins)))
            if margins.ndim == 1
            else softmax(log_expit(margins), axis=1)
        )


class _CrossValidated(_DecentralizedModel):
    def __init__(
        self,
        alphas: int | Any = 20,
        *,
        cv: int | Any = 5,
        least_share: float = 1e-3,
        l1_ratio: float = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool = True,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.least_share = least_share
        self.l1_ratio = l1_ratio
        self.penalty = penalty
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.n_agents = n_agents
        self.network = network
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.random_state = random_state

    def _candidates(self, problems: list[Problem]) -> Array:
        if not isinstance(self.alphas, numbers.Integral):
            if not len(alphas := checks.weights("alphas", np.ravel(self.alphas))):
                raise ValueError("alphas is empty")
            return np.sort(alphas)[::-1]
        family = functools.partial(self._family, with_ridge=self.l1_ratio == 0)
        call = Call.from_keywords(self._options)
        count = int(self.alphas)
        alphas, _ = path_weights(problems, self.network_, family, call, count, self.least_share)
        # Rounded up, so that the search's last digits do not show.
        return 2 ** (np.ceil(8 * np.log2(alphas[0])) / 8) * (alphas / alphas[0])

    def _choose_alpha(self, X: Any, targets: list[Array], weights: Array, pose: Pose) -> float:
        problems, scores = [pose(target, weights, 0.0) for target in targets], []
        self.alphas_ = self._candidates(problems)
        penalties = [self._family(alpha, with_ridge=True) for alpha in self.alphas_.tolist()]
        is_own = isinstance(self.cv, numbers.Integral)
        folds = [] if is_own else list(check_cv(self.cv).split(X, targets[0]))

        def on(rows: Array, target: Array) -> Problem:
            return pose(target, weights * np.bincount(rows, minlength=len(weights)), 0.0)

        for problem, target in zip(problems, targets, strict=True):
            given = [(on(fitted, target), on(scored, target)) for fitted, scored in folds]
            splits = own_folds(problem, int(self.cv), self._seed()) if is_own else given
            # A fold in which a fit fails scores infinity.
            with diverted():
                scores.append(held_out_scores(splits, self.network_, penalties, **self._options)[0])
        self.scores_ = np.mean(scores, axis=0)
        is_sound = np.isfinite(self.scores_).any(axis=1)
        if not is_sound.any():
            raise ValueError("no fit converged in any fold; use fewer folds, or a larger max_iter")
        self.alpha_ = float(self.alphas_[self.scores_[is_sound].mean(axis=0).argmin()])
        return self.alpha_


_CV_PARAMETERS = """, with alpha chosen by cross-validation.

    Args:
        alphas: How many to try, from the strongest useful one down to `least_share` of it; or
            which.
        cv: The number of folds into which each agent deals its own rows, or a scikit-learn
            splitter.

    The other arguments are the plain estimator's. `alpha_` is the choice among `alphas_`, by the
    held-out losses `scores_`, which have a row for each fold.

    Examples:
        >>> DecentralizedRegressorCV(5, cv=3).fit(X, y).alpha_
    """


class DecentralizedRegressorCV(_CrossValidated, DecentralizedRegressor):
    __doc__ = "DecentralizedRegressor" + _CV_PARAMETERS


class DecentralizedClassifierCV(_CrossValidated, DecentralizedClassifier):
    __doc__ = "DecentralizedClassifier" + _CV_PARAMETERS
