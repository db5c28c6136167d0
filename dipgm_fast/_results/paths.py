"""What a path and a cross-validation return."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base.checks import Array
from .._data.archive import FilePath
from . import plots
from .result import Result


class Path(list[Result]):
    """The results along a path, as a list.

    Attributes:
        penalties: The penalty of each.
        weights: The factor on the problem's own penalty, or the weight of each if all are plain L1.
            Else None.

    Examples:
        >>> dg.solve_path(problem, network, n_weights=5).coefs
    """

    def __init__(
        self, results: Iterable[Result] = (), penalties: Iterable[Any] = (), weights: Any = None
    ) -> None:
        super().__init__(results)
        self.penalties = list(penalties)[: len(self)]
        self.weights: Array | None = (
            None if weights is None else np.array(weights, float)[: len(self)]
        )

    @property
    def coefs(self) -> Array:
        """One row for each weight."""
        return np.array([result.coef for result in self])

    def plot(self, path: FilePath | None = None) -> Any:
        """A matplotlib figure of the coefficients against the weight, also saved if a path is
        given.
        """
        return plots.plot_path(self.weights, self.coefs, None, None, path)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """A path on all rows, and how well each of its penalties did on rows that were held out.

    Examples:
        >>> dg.cross_validate(problem, network, n_weights=5).result
    """

    path: Path
    scores: Array
    """The mean held-out loss: a row for each fold, and a column for each penalty. Infinite where a
    fit failed.
    """

    @property
    def mean_scores(self) -> Array:
        return self.scores.mean(axis=0)

    @property
    def best(self) -> int:
        """The place in the path with the least mean score."""
        return int(self.mean_scores.argmin())

    @property
    def result(self) -> Result:
        """The fit on all rows there."""
        return self.path[self.best]

    def plot(self, path: FilePath | None = None) -> Any:
        """A matplotlib figure of the coefficients and the score against the weight, also saved if a
        path is given.
        """
        return plots.plot_path(self.path.weights, self.path.coefs, self.scores, self.best, path)

    def __repr__(self) -> str:
        at = (
            f"penalty {self.best}"
            if self.path.weights is None
            else f"weight {self.path.weights[self.best]:.3g}"
        )
        return (
            f"CrossValidation({len(self.scores)} folds, best at {at}, held-out loss"
            f" {self.mean_scores[self.best]:.6g})"
        )
