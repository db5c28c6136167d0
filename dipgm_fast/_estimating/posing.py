"""An estimator's training data, shared among agents, and the problems that are posed on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.checks import Array
from .._binding.shards import in_stored_order
from .._model.losses import Loss, Multinomial
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.result import Result


class Training(NamedTuple):
    """What `fit` was given, once it is validated."""

    X: Any
    y: Array
    targets: list[Array]
    """One for each model that is fitted: y itself, or each class against the rest."""
    weights: Array
    agents: Any
    metadata: dict[str, Any]
    """What is routed to the splitter and the scorer."""
    sample_weight: Array | None = None
    """The weights as they were given, without those of the classes."""


class Coefficients(NamedTuple):
    """A row for each target or class."""

    coef: Array
    intercept: Array
    agent_intercepts: Array | None
    """With an intercept for each agent, a column for each. `intercept` is then their mean."""


def _centre(X: Array, weights: Array) -> Array:
    """The rounding in a constant's mean would leave a tiny column, free to take any coefficient."""
    weighted = X if weights.all() else X[weights > 0]
    mean = np.average(X, axis=0, weights=weights)
    return np.clip(mean, weighted.min(axis=0), weighted.max(axis=0))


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
        # A common intercept absorbs the shift, and first-order methods take far fewer rounds on
        # centred columns.
        is_centred = intercept is True and not sp.issparse(X)
        self._centre = _centre(X, training.weights) if is_centred else np.zeros(X.shape[1])
        self._blocks = [X[rows] - self._centre if is_centred else X[rows] for rows in parts]

    def problem(self, target: Array, penalty: Any, l2: float) -> Problem:
        return Problem(
            [(block, target[rows]) for block, rows in zip(self._blocks, self.parts, strict=True)],
            self._loss,
            penalty,
            l2,
            intercept=self._intercept,
            sample_weight=[self.training.weights[rows] for rows in self.parts],
            agent_weights="rows",
            feature_names=self._names,
        )

    def in_stored_order(self, problem: Problem, of_rows: Array) -> Array:
        """Arrange one number for each row of X as one of these problems stores its rows."""
        smooth = data_of(problem).bound.smooth
        return in_stored_order(
            smooth.rows.plans, smooth.source, [of_rows[own] for own in self.parts]
        )

    def coefficients(self, results: list[Result]) -> Coefficients:
        """Return those of the fits for all targets, for the columns as they were given."""
        coef = np.vstack([result.coef for result in results])
        intercept = np.hstack([result.intercept for result in results]) - coef @ self._centre
        if isinstance(self._loss, Multinomial):
            intercept -= intercept.mean()
        if self._intercept != "agent":
            return Coefficients(coef, intercept, None)
        return Coefficients(coef, intercept, np.array([result.intercepts for result in results]))
