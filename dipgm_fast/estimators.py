"""scikit-learn estimators that are fitted by a simulated network of agents."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if

from ._base.checks import Array
from ._estimating.base import DecentralizedModel
from ._estimating.inputs import read_labels, read_training_rows, read_weights
from ._estimating.posing import Training
from ._estimating.selection import CrossValidated
from ._model.losses import LeastSquares, Logistic, Loss, Multinomial
from ._model.network import Network
from ._results.result import mean_target

__all__ = [
    "DecentralizedClassifier",
    "DecentralizedClassifierCV",
    "DecentralizedRegressor",
    "DecentralizedRegressorCV",
]


class DecentralizedRegressor(RegressorMixin, DecentralizedModel):
    """A linear model with the squared loss, (z − y)²/2, or another.

    It minimises the mean loss over all rows, plus
    alpha·l1_ratio·‖w‖₁ + (alpha/2)(1 − l1_ratio)·‖w‖² + penalty(w).

    Args:
        alpha: The weight of the elastic net.
        l1_ratio: Its share that is l1.
        penalty: A further penalty for all agents, or a list with one each, whose mean is added.
        loss: A Loss or its name on the command line.
        fit_intercept: True, False, or "agent" for one at each agent. Those are then `intercepts_`,
            in the order of `agents_`, and `intercept_` is their mean.
        n_agents: Among how many the rows are shuffled: 4 by default, or the network's number.
        network: By default an exponential graph.
        method, tol, max_iter, n_threads: As in `solve`.
        random_state: Seeds the shuffle, which does not change the optimum.
        warm_start: Start from the last fit's coefficients. Columns are matched by their names if
            both fits have them, and classes by their labels. What is new starts at 0.

    Examples:
        >>> DecentralizedRegressor(0.1, n_agents=4).fit(X, y).coef_
    """

    _default_loss = LeastSquares()
    _classifies = False
    score = DecentralizedModel.score

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool | str = True,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
        warm_start: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def _training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        X, y = read_training_rows(self, X, y, y_numeric=True)
        given = None if sample_weight is None else read_weights(sample_weight, X)
        return Training(X, y, [y], np.ones(len(y)) if given is None else given, given)

    def predict(self, X: Any, agents: Any = None, offset: Any = None) -> Array:
        """Return the mean of each row's target.

        Args:
            X: The rows.
            agents: With an intercept for each agent, the rows' owner or each row's. An unknown one
                gets the mean of the intercepts, with a warning.
            offset: A number that is added to each row's margin, as in `fit`.
        """
        margins = self._margins(X, agents, offset)
        return mean_target(self.results_[0].loss, margins)


_SIGNS = np.array([-1.0, 1.0])
_LOSSES_WITH_PROBABILITIES = (None, "logistic", Logistic(), "multinomial", Multinomial())


def _gives_probabilities(model: Any) -> bool:
    return model.loss in _LOSSES_WITH_PROBABILITIES


class DecentralizedClassifier(ClassifierMixin, DecentralizedModel):
    """A linear classifier: one class against the rest, or all at once with loss="multinomial".

    Args:
        class_weight: "balanced", or a dict by label, of factors on the rows' weights.
        alpha, l1_ratio, penalty, loss, fit_intercept: As for `DecentralizedRegressor`.
        n_agents, network, method, tol, max_iter, n_threads, random_state, warm_start: Likewise.

    Examples:
        >>> DecentralizedClassifier(0.1, n_agents=4).fit(X, y > 0).predict(X)
    """

    _default_loss = Logistic()
    _classifies = True
    score = DecentralizedModel.score
    # An estimator that an earlier release has pickled lacks this parameter.
    class_weight: Any = None

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool | str = True,
        class_weight: Any = None,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
        warm_start: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def _with_class_weights(self, y: Array, weights: Array) -> Array:
        places = np.minimum(self.classes_.searchsorted(y), len(self.classes_) - 1)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(places, weights)
            return weights * (totals.mean() / totals)[places]
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y[weights > 0])
        return weights * factors[places]

    def _training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        X, y = read_training_rows(self, X, y, y_numeric=False)
        classes = read_labels(y)
        given = None if sample_weight is None else read_weights(sample_weight, X)
        weights = np.ones(len(y)) if given is None else given
        if given is not None and given.any():
            classes = np.unique(y[given > 0])
        if len(classes) < 2:
            raise ValueError(
                "a classifier needs at least 2 classes, but the data has only one class:"
                f" {classes[0]}"
            )
        self.classes_ = classes
        if len(classes) > 2 and isinstance(self._loss(), Multinomial):
            targets = [np.minimum(np.searchsorted(classes, y), len(classes) - 1)]
        else:
            positives = classes[1:] if len(classes) == 2 else classes
            targets = list(np.where(y == positives[:, None], 1.0, -1.0))
        if self.class_weight is not None and weights.any():
            weights = self._with_class_weights(y, weights)
        return Training(X, y, targets, weights, given)

    def decision_function(self, X: Any, agents: Any = None, offset: Any = None) -> Array:
        """Return the margin of each row, for the second of two classes or for each of more.

        Args:
            X, agents, offset: As for the regressor's `predict`.
        """
        margins = self._margins(X, agents, offset)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Any, agents: Any = None, offset: Any = None) -> Array:
        """Return the label of each row.

        Args:
            X, agents, offset: As for the regressor's `predict`.
        """
        margins = self.decision_function(X, agents, offset)
        places = (margins > 0).astype(np.intp) if margins.ndim == 1 else margins.argmax(axis=1)
        return self.classes_[places]

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any, agents: Any = None, offset: Any = None) -> Array:
        """Return each class's probability. Those against the rest are scaled to add up to 1.

        Args:
            X, agents, offset: As for the regressor's `predict`.
        """
        margins = self.decision_function(X, agents, offset)
        if self.results_[0].loss == "multinomial":
            return softmax(margins, axis=1)
        if margins.ndim == 1:
            return expit(margins[:, None] * _SIGNS)
        return softmax(log_expit(margins), axis=1)


class DecentralizedRegressorCV(CrossValidated, DecentralizedRegressor):
    """DecentralizedRegressor, with alpha and l1_ratio chosen by cross-validation.

    `alpha_` and `l1_ratio_` are the choice. `scores_` has a row for each fold, and a column for
    each of `alphas_`. With a list of l1 ratios, both have a first axis over those.

    Args:
        alphas: How many to try, or which.
        cv: The number of folds into which each agent deals its own rows, a scikit-learn splitter,
            or pairs of rows to fit and to score on, as numbers or masks.
        scoring: A scikit-learn scorer or its name, of which more is better. By default the scores
            are the held-out losses, of which less is better.
        least_share: The weakest alpha, as a share of the strongest that is useful.
        l1_ratio: One number, or a list to choose from.
        penalty, loss, fit_intercept, n_agents, network: As for `DecentralizedRegressor`.
        method, tol, max_iter, n_threads, random_state, warm_start: Likewise.

    Examples:
        >>> DecentralizedRegressorCV(5, cv=3).fit(X, y).alpha_
    """

    def __init__(
        self,
        alphas: int | Any = 20,
        *,
        cv: int | Any = 5,
        scoring: Any = None,
        least_share: float = 1e-3,
        l1_ratio: Any = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool | str = True,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
        warm_start: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        agents: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty, and fit all rows with it.

        Args:
            X, y, sample_weight, agents, offset: As for the plain estimator.
            params: `groups` for the splitter or, with metadata routing, anything that it or the
                scorer requests.
        """
        return self._fit(X, y, sample_weight, agents, offset, params)


class DecentralizedClassifierCV(CrossValidated, DecentralizedClassifier):
    """DecentralizedClassifier, with alpha and l1_ratio chosen by cross-validation.

    Args:
        alphas, cv, scoring, least_share, l1_ratio: As for `DecentralizedRegressorCV`.
        penalty, loss, fit_intercept, class_weight, n_agents: As for `DecentralizedClassifier`.
        network, method, tol, max_iter, n_threads, random_state, warm_start: Likewise.

    Examples:
        >>> DecentralizedClassifierCV(5, cv=3, scoring="roc_auc").fit(X, y > 0).alpha_
    """

    def __init__(
        self,
        alphas: int | Any = 20,
        *,
        cv: int | Any = 5,
        scoring: Any = None,
        least_share: float = 1e-3,
        l1_ratio: Any = 0.5,
        penalty: Any = None,
        loss: str | Loss | None = None,
        fit_intercept: bool | str = True,
        class_weight: Any = None,
        n_agents: int | None = None,
        network: Network | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
        warm_start: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        agents: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty, and fit all rows with it.

        Args:
            X, y, sample_weight, agents, offset: As for the plain estimator.
            params: `groups` for the splitter or, with metadata routing, anything that it or the
                scorer requests.
        """
        return self._fit(X, y, sample_weight, agents, offset, params)
