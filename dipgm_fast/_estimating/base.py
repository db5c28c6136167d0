"""What all the estimators share: their parameters' meaning, the fit, and the margins."""

import copy
import functools
import operator
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_random_state

from .._base import checks
from .._base.checks import Array
from .._communication.processes import Processes
from .._data.partition import rows_by_owner, split_rows
from .._model.losses import (
    LOSSES,
    Gamma,
    Logistic,
    Loss,
    Multinomial,
    NegativeLog,
    Poisson,
    row_loss_of,
)
from .._model.network import Network
from .._model.penalties.separable import L1, ElasticNet
from .._model.problem import data_of, read_intercept
from .._results.result import Result, intercepts_of_rows, without_agents
from .._solving.arguments import SolveArguments
from .._solving.solve import solve_among
from .inputs import read_new_rows, read_offset
from .posing import Poser, Training
from .warm_start import EarlierFit, earlier_fit, labels_of_rows

_DEFAULT_AGENTS = 4
_WANTED = {"agents": True, "offset": True}


def read_l1_ratio(l1_ratio: Any) -> float:
    if checks.real("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}")
    return float(l1_ratio)


def seed_of(random_state: Any) -> int | None:
    if random_state is None:
        return None
    return int(check_random_state(random_state).randint(2**31 - 1))


def _shuffled(n_rows: int, n_agents: int, random_state: Any) -> list[Array]:
    return split_rows(np.arange(n_rows), n_agents, "iid", 1.0, seed_of(random_state))


# Setting a network up takes as long as a small solve. So does a shuffle, which is kept if it has at
# most so many rows.
_default_network = functools.lru_cache(maxsize=8)(Network.exponential)
_kept_shuffle = functools.lru_cache(maxsize=8)(_shuffled)
_MOST_KEPT_ROWS = 2**16


class DecentralizedModel(BaseEstimator):
    """Subclasses list their parameters in `__init__`, as scikit-learn reads them from there."""

    _default_loss: Loss
    _classifies: bool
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
    # An estimator that an earlier release has pickled lacks this parameter.
    warm_start: bool = False
    # A scorer calls `predict` with X alone, so the copy that it scores is told whose rows they are.
    _scored_agents: Any = None
    _scored_offset: Any = None

    # With metadata routing, the rows' owners and offsets are passed on without being asked for.
    __metadata_request__fit = _WANTED
    __metadata_request__score = _WANTED

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "results_" in state:
            n_agents = self.network_.n_agents
            state["results_"] = [without_agents(result, n_agents) for result in self.results_]
        return state

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def _for_rows(self, agents: Any, offset: Any) -> Self:
        """Return a copy whose `predict` takes these for granted."""
        model = copy.copy(self)
        model.__dict__.update(_scored_agents=agents, _scored_offset=offset)
        return model

    def _score(self, model: Any, X: Any, y: Any, sample_weight: Any) -> float:
        metric = accuracy_score if self._classifies else r2_score
        return float(metric(y, model.predict(X), sample_weight=sample_weight))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, agents: Any = None, offset: Any = None
    ) -> float:
        """Return R², or a classifier's accuracy. An estimator with `scoring` returns that score.

        Args:
            X, y, sample_weight: The rows, their targets and their weights.
            agents, offset: As for `predict`.
        """
        agents = self._scored_agents if agents is None else agents
        offset = self._scored_offset if offset is None else offset
        return self._score(self._for_rows(agents, offset), X, y, sample_weight)

    def _keep_parameters(self, given: dict[str, Any]) -> None:
        for name, value in given.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        loss = LOSSES.get(self.loss) if isinstance(self.loss, str) else type(self.loss)
        tags.target_tags.positive_only = loss in (Poisson, Gamma, NegativeLog)
        return tags

    def _loss(self) -> Loss:
        loss = self._default_loss if self.loss is None else self.loss
        loss = loss if isinstance(loss, Loss) else LOSSES[checks.choice("loss", loss, LOSSES)]()
        facts = row_loss_of(loss)
        suits = facts.name == "custom" or facts.classifies == self._classifies
        if facts.has_times or not (facts.has_rows and suits):
            raise ValueError(f"{type(self).__name__} cannot use the loss {facts.name}")
        return loss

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
            is_kept = isinstance(self.random_state, int) and len(y) <= _MOST_KEPT_ROWS
            return (_kept_shuffle if is_kept else _shuffled)(len(y), n_agents, self.random_state)
        if np.shape(agents) != y.shape:
            raise ValueError(
                f"agents must name one agent for each of the {len(y)} rows, not have shape"
                f" {np.shape(agents)}"
            )
        return rows_by_owner(checks.as_array(agents), None)

    def _penalties(self, l1: float, l2: float) -> Any:
        """Return the elastic net with these weights, added to the estimator's own penalties."""
        net = ElasticNet(l1, l2) if l2 else L1(l1)
        if self.penalty is None:
            return net

        def beside(own: Any) -> Any:
            if own is None:
                return net
            return net + own if l1 or l2 else own

        has_one_each = isinstance(self.penalty, list | tuple)
        return list(map(beside, self.penalty)) if has_one_each else beside(self.penalty)

    def _arguments(self, x0: Array | None = None) -> SolveArguments:
        return SolveArguments(
            method=self.method,
            tol=self.tol,
            max_iter=self.max_iter,
            n_threads=self.n_threads,
            x0=x0,
        )

    def _choose_weights(self, poser: Poser) -> tuple[float, float]:
        """Return alpha and l1_ratio."""
        return checks.real("alpha", self.alpha), read_l1_ratio(self.l1_ratio)

    def _take_fits(self, poser: Poser, results: list[Result]) -> None:
        coef, intercept, of_agents = poser.coefficients(results)
        self.results_ = results
        self.n_iter_ = max(map(operator.attrgetter("n_iter"), results))
        self.coef_ = coef if self._classifies else coef[0]
        self.intercept_ = intercept if self._classifies else float(intercept[0])
        self.__dict__.pop("intercepts_", None)
        if of_agents is not None:
            self.intercepts_ = of_agents if self._classifies else of_agents[0]
            self.agents_ = np.unique(poser.training.agents)

    def _training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        """Validate the data, as the regressor and the classifier each do in their own way."""
        raise NotImplementedError

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, agents: Any = None, offset: Any = None
    ) -> Self:
        """Share the rows among the agents, and solve.

        Args:
            X: The rows, dense or sparse.
            y: Their targets.
            sample_weight: Their weights.
            agents: Each row's owner. The distinct names, in sorted order, are the network's agents.
            offset: A number that is added to each row's margin, such as the log of its exposure.
        """
        return self._fit(X, y, sample_weight, agents, offset, {})

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, agents: Any, offset: Any, metadata: dict[str, Any]
    ) -> Self:
        earlier = earlier_fit(self) if checks.flag("warm_start", self.warm_start) else None
        if earlier is not None:
            earlier.require_width_of(X)
        before = dict(vars(self))
        try:
            training = self._training(X, y, sample_weight)
            if offset is not None:
                offset = read_offset(offset, len(training.y), len(getattr(self, "classes_", ())))
            self._solve(training._replace(agents=agents, metadata=metadata, offset=offset), earlier)
        except BaseException:
            # Else the new features and classes would stand beside the old coefficients.
            self.__dict__ = before
            raise
        return self

    def _solve(self, training: Training, earlier: EarlierFit | None) -> None:
        loss = self._loss()
        if isinstance(loss, Multinomial) and training.targets[0].min() < 0:
            loss = Logistic()
        if not np.count_nonzero(training.weights):
            raise ValueError("sample_weight must contain at least one non-zero number")
        intercept = read_intercept("fit_intercept", self.fit_intercept)
        parts = self._share_out(training.targets[0], training.agents)
        self.network_ = self.network or _default_network(len(parts))
        names = getattr(self, "feature_names_in_", None)
        poser = Poser(training, parts, self.network_, loss, intercept, names)
        alpha, l1_ratio = self._choose_weights(poser)
        penalty = self._penalties(alpha * l1_ratio, 0.0)
        results = []
        starts: Any = [None] * len(training.targets)
        if earlier is not None:
            n_features = training.X.shape[1]
            starts = poser.points(*earlier.carried_to(names, n_features, labels_of_rows(self)))
        for target, start in zip(training.targets, starts, strict=True):
            problem = poser.problem(target, penalty, alpha * (1 - l1_ratio))
            results.append(
                solve_among(Processes(), data_of(problem), self.network_, self._arguments(start))
            )
            if results[-1].interrupted:
                raise KeyboardInterrupt
        self._take_fits(poser, results)

    def _own_intercepts(self, agents: Any, n_rows: int) -> Array:
        if agents is not None and np.shape(agents) not in ((), (n_rows,)):
            raise ValueError(f"agents must name one agent, or one for each of the {n_rows} rows")
        known = {name: place for place, name in enumerate(self.agents_.tolist())}
        names = np.broadcast_to(checks.as_array(agents), n_rows).tolist()
        places = np.array([known.get(name, -1) for name in names], np.intp)
        pairs = zip(np.atleast_2d(self.intercepts_), np.atleast_1d(self.intercept_), strict=True)
        own = np.array([intercepts_of_rows(row, usual, places) for row, usual in pairs])
        return own.T if self._classifies else own[0]

    def _margins(self, X: Any, agents: Any, offset: Any) -> Array:
        X = read_new_rows(self, X)
        margins = X.dot(self.coef_.T)
        if "intercepts_" in vars(self):
            agents = self._scored_agents if agents is None else agents
            margins += self._own_intercepts(agents, X.shape[0])
        else:
            margins += self.intercept_
        offset = self._scored_offset if offset is None else offset
        if offset is not None:
            offset = read_offset(offset, X.shape[0], len(getattr(self, "classes_", ())))
            margins += offset[:, None] if self._classifies else offset
        return margins
