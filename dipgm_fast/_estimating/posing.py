"""An estimator's training data, shared among agents, and the problems that are posed on them."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.scaling.centring import find_centre
from sklearn.utils import assert_all_finite

from .._base.checks import Array
from .._model.losses import Loss, Multinomial
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.result import Result
from .._rows.intake.batches import Deal, DealtRows
from .._rows.shards import in_stored_order


class Training(NamedTuple):
    """What `fit` was given, once it is validated."""

    X: Any
    y: Array
    targets: list[Array]
    """One for each model that is fitted: y itself, or each class against the rest."""
    weights: Array
    sample_weight: Array | None
    """The weights as they were given, without those of the classes."""
    agents: Any = None
    metadata: Mapping[str, Any] = {}
    """What is routed to the splitter and the scorer."""
    offset: Array | None = None


class Coefficients(NamedTuple):
    """A row for each target or class."""

    coef: Array
    intercept: Array
    agent_intercepts: Array | None
    """With an intercept for each agent, a column for each. `intercept` is then their mean."""


class Poser:
    """`parts` has each agent's row numbers."""

    def __init__(
        self,
        training: Training,
        parts: list[Array],
        network: Network,
        loss: Loss,
        intercept: bool | str,
        names: Any,
    ) -> None:
        X = training.X
        self.training = training
        self.parts = parts
        self.network = network
        self._loss = loss
        self._intercept = intercept
        self._names = names
        self._order = np.concatenate(parts)
        self._centre = np.zeros(X.shape[1])
        self._rows: Array | list[Any]
        """A dense matrix is never copied, as the intake picks each agent's rows from it."""
        if isinstance(X, np.ndarray):
            X = X if X.flags.c_contiguous and X.flags.aligned else X.copy()
            if not find_centre(X, np.ascontiguousarray(training.weights), self._centre):
                assert_all_finite(X, input_name="X")
            # A common intercept absorbs the shift, and first-order methods take far fewer rounds
            # on centred columns.
            if intercept is not True:
                self._centre[:] = 0
            self._rows = X
        else:
            self._rows = [X[own] for own in parts]
        has_weights = np.count_nonzero(training.weights != 1)
        self._weights = self._by_agent(training.weights) if has_weights else None
        self._offsets = None if training.offset is None else self._by_agent(training.offset)

    def _by_agent(self, of_rows: Array) -> list[Array]:
        return list(map(of_rows.__getitem__, self.parts))

    def _shards(self, target: Array) -> Any:
        if isinstance(self._rows, list):
            return list(zip(self._rows, self._by_agent(target), strict=True))
        deal = Deal(list(map(len, self.parts)), self._order, self._centre)
        return DealtRows(self._rows, target[self._order], deal)

    def problem(self, target: Array, penalty: Any, l2: float) -> Problem:
        return Problem(
            self._shards(target),
            self._loss,
            penalty,
            l2,
            intercept=self._intercept,
            sample_weight=self._weights,
            offset=self._offsets,
            agent_weights="rows",
            feature_names=self._names,
        )

    def points(self, coef: Array, intercept: Array) -> list[Array]:
        """Return the x of each target's problem. This is the inverse of `coefficients`."""
        if self._intercept is True:
            coef = np.column_stack((coef, intercept + coef @ self._centre))
        return list(coef.reshape(len(self.training.targets), -1))

    def in_stored_order(self, problem: Problem, of_rows: Array) -> Array:
        """Arrange one number for each row of X as one of these problems stores its rows."""
        smooth = data_of(problem).bound.smooth
        return in_stored_order(smooth.rows.plans, smooth.source, self._by_agent(of_rows))

    def coefficients(self, results: list[Result]) -> Coefficients:
        """Return those of the fits for all targets, for the columns as they were given."""
        n_features = len(self._centre)
        points = np.array(list(map(operator.attrgetter("x"), results)))
        points = points.reshape(-1, n_features + (self._intercept is True))
        coef = points[:, :n_features].copy()
        if self._intercept == "agent":
            intercept = np.array([result.intercept for result in results])
            return Coefficients(coef, intercept, np.array([one.intercepts for one in results]))
        intercept = np.zeros(len(points))
        if self._intercept:
            intercept = points[:, -1] - coef.dot(self._centre)
        if isinstance(self._loss, Multinomial):
            intercept -= intercept.mean()
        return Coefficients(coef, intercept, None)
