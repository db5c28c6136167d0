"""What all the estimators share: their parameters' meaning, the fit, and the margins."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import checks
from .._base.checks import Array
from .._data.partition import rows_by_owner, split_rows
from .._model.losses import LOSSES, Logistic, Loss, Multinomial, row_loss_of
from .._model.network import Network
from .._model.penalties.separable import L1, ElasticNet
from .._model.problem import read_intercept
from .._results.result import Result, intercepts_of_rows
from .._solving.solve import solve
from .posing import Poser, Training

_DEFAULT_AGENTS = 4


def read_l1_ratio(l1_ratio: Any) -> float:
    if checks.real("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}")
    return float(l1_ratio)


class DecentralizedModel(BaseEstimator):
    """Subclasses list their parameters in `__init__`, as scikit-learn reads them from there."""

    _default_loss: str
    alpha: float
    l1_ratio: Any
    penalty: Any
    loss: str | Loss | None
    fit_intercept: bool | str
    n_agents: int | None
    network: Network | None
    method: str
    tol: float
    max_iter: int | None
    n_threads: int | None
    random_state: Any
    # A scorer calls `predict` with X alone, so the copy that it scores is told whose rows they are.
    _scored_agents: Any = None

    def _keep_parameters(self, given: dict[str, Any]) -> None:
        for name, value in given.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _loss(self) -> Loss:
        loss = self._default_loss if self.loss is None else self.loss
        loss = loss if isinstance(loss, Loss) else LOSSES[checks.choice("loss", loss, LOSSES)]()
        facts = row_loss_of(loss)
        suits = facts.name == "custom" or facts.classifies == is_classifier(self)
        if facts.has_times or not (facts.has_rows and suits):
            raise ValueError(f"{type(self).__name__} cannot use the loss {facts.name}")
        return loss

    def _seed(self) -> int | None:
        if self.random_state is None:
            return None
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _share_out(self, y: Array, agents: Any) -> list[Array]:
        if self.network is not None:
            checks.instance("network", self.network, Network)
        n_agents = None if self.n_agents is None else checks.integer("n_agents", self.n_agents, 1)
        if agents is None:
            if self.fit_intercept == "agent":
                raise ValueError(
                    "fit_intercept='agent' needs each row's owner: fit(X, y, agents=…)"
                )
            n_agents = (
                self.network.n_agents if self.network else min(n_agents or _DEFAULT_AGENTS, len(y))
            )
            return split_rows(y, n_agents, "iid", 1.0, self._seed())
        if np.shape(agents) != y.shape:
            raise ValueError(
                f"agents must name one agent for each of the {len(y)} rows, not have shape"
                f" {np.shape(agents)}"
            )
        return rows_by_owner(np.asarray(agents), None)

    def _penalties(self, l1: float, l2: float) -> Any:
        """Return the elastic net with these weights, added to the estimator's own penalties."""
        net = ElasticNet(l1, l2) if l2 else L1(l1)

        def beside(own: Any) -> Any:
            if own is None:
                return net
            return net + own if l1 or l2 else own

        has_one_each = isinstance(self.penalty, list | tuple)
        return list(map(beside, self.penalty)) if has_one_each else beside(self.penalty)

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("method", "tol", "max_iter", "n_threads")}

    def _choose_weights(self, poser: Poser) -> tuple[float, float]:
        """Return alpha and l1_ratio."""
        return checks.real("alpha", self.alpha), read_l1_ratio(self.l1_ratio)

    def _take_fits(self, poser: Poser, results: list[Result]) -> None:
        coef, intercept, of_agents = poser.coefficients(results)
        self.results_ = results
        self.n_iter_ = max(result.n_iter for result in results)
        self.coef_ = coef if is_classifier(self) else coef[0]
        self.intercept_ = intercept if is_classifier(self) else float(intercept[0])
        self.__dict__.pop("intercepts_", None)
        if of_agents is not None:
            self.intercepts_ = of_agents if is_classifier(self) else of_agents[0]
            self.agents_ = np.unique(poser.training.agents)

    def _training(
        self, X: Any, y: Any, sample_weight: Any, agents: Any, metadata: dict[str, Any]
    ) -> Training:
        """Validate the data, as the regressor and the classifier each do in their own way."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, agents: Any = None) -> Self:
        """Share the rows among the agents, and solve.

        Args:
            X: The rows, dense or sparse.
            y: Their targets.
            sample_weight: Their weights.
            agents: Each row's owner. The distinct names, in sorted order, are the network's agents.
        """
        self._fit(self._training(X, y, sample_weight, agents, {}))
        return self

    def _fit(self, training: Training) -> None:
        loss = self._loss()
        if isinstance(loss, Multinomial) and training.targets[0].min() < 0:
            loss = Logistic()
        if not training.weights.any():
            raise ValueError("sample_weight must contain at least one non-zero number")
        intercept = read_intercept("fit_intercept", self.fit_intercept)
        parts = self._share_out(training.targets[0], training.agents)
        self.network_ = self.network or Network.exponential(len(parts))
        names = getattr(self, "feature_names_in_", None)
        poser = Poser(training, parts, self.network_, loss, intercept, names)
        alpha, l1_ratio = self._choose_weights(poser)
        penalty = self._penalties(alpha * l1_ratio, 0.0)
        results = []
        for target in training.targets:
            problem = poser.problem(target, penalty, alpha * (1 - l1_ratio))
            results.append(solve(problem, self.network_, **self._options))
            if results[-1].interrupted:
                raise KeyboardInterrupt
        self._take_fits(poser, results)

    def _own_intercepts(self, agents: Any, n_rows: int) -> Array:
        if agents is not None and np.shape(agents) not in ((), (n_rows,)):
            raise ValueError(f"agents must name one agent, or one for each of the {n_rows} rows")
        known = {name: place for place, name in enumerate(self.agents_.tolist())}
        names = np.broadcast_to(np.asarray(agents), n_rows).tolist()
        places = np.array([known.get(name, -1) for name in names], np.intp)
        pairs = zip(np.atleast_2d(self.intercepts_), np.atleast_1d(self.intercept_), strict=True)
        own = np.array([intercepts_of_rows(row, usual, places) for row, usual in pairs])
        return own.T if is_classifier(self) else own[0]

    def _margins(self, X: Any, agents: Any) -> Array:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        if not hasattr(self, "intercepts_"):
            return X @ self.coef_.T + self.intercept_
        agents = self._scored_agents if agents is None else agents
        return X @ self.coef_.T + self._own_intercepts(agents, X.shape[0])
