"""What a path and a cross-validation return."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base.checks import Array
from .._data.archive import FilePath
from . import plots
from .result import Result
from .traffic import Traffic, total_of


def traffic_of(results: Iterable[Result]) -> Traffic | None:
    """Return all that these solves sent, for every purpose, or None if one is too old to know."""
    known = [result.traffic for result in results]
    if None in known:
        return None
    return total_of([amount for by_purpose in known for amount in (by_purpose or {}).values()])


class _Totals:
    """The totals of several solves. They are None in what a release without them has pickled."""

    _traffic: Traffic | None = None

    @property
    def numbers_sent(self) -> int | None:
        """All numbers that crossed an edge, with set-up, stopping and any search for weights."""
        return None if self._traffic is None else self._traffic.numbers

    @property
    def bits_sent(self) -> int | None:
        """The bits of all those numbers."""
        return None if self._traffic is None else self._traffic.bits

    @property
    def n_hops(self) -> int | None:
        """The hops of all the solves, each of which waits for the one before to stop."""
        return None if self._traffic is None else self._traffic.hops


class Path(_Totals, list[Result]):
    """The results along a path, as a list.

    Args:
        results: The results, from the strongest penalty down.
        penalties: The penalty of each, which is kept as `penalties`.
        weights: The factor on the problem's own penalty, or the weight of each if all are plain L1,
            or None. It is kept as `weights`.
        search: The traffic of finding those weights, which the totals include.

    Examples:
        >>> dg.solve_path(problem, network, n_weights=5).coefs
    """

    def __init__(
        self,
        results: Iterable[Result] = (),
        penalties: Iterable[Any] = (),
        weights: Any = None,
        *,
        search: Traffic | None = None,
    ) -> None:
        super().__init__(results)
        own = traffic_of(self)
        self._traffic = own and total_of([own, search or Traffic()])
        self.penalties = list(penalties)[: len(self)]
        self.weights: Array | None = (
            None if weights is None else np.array(weights, float)[: len(self)]
        )

    @property
    def traffic(self) -> Traffic | None:
        """`numbers_sent`, `bits_sent` and `n_hops` together."""
        return self._traffic

    @property
    def coefs(self) -> Array:
        """The coefficients, with one row for each weight."""
        return np.array([result.coef for result in self])

    def plot(self, path: FilePath | None = None) -> Any:
        """Return a matplotlib figure of the coefficients against the weight.

        Args:
            path: Where to save it too.
        """
        return plots.plot_path(self.weights, self.coefs, None, None, path)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(_Totals):
    """A path on all rows, and how well each of its penalties did on rows that were held out.

    Examples:
        >>> dg.cross_validate(problem, network, n_weights=5).result
    """

    path: Path
    """The fits on all rows."""
    scores: Array
    """The mean held-out loss: a row for each fold, and a column for each penalty. Infinite where a
    fit failed.
    """

    _traffic: Traffic | None = None

    @property
    def mean_scores(self) -> Array:
        """Each penalty's mean score over the folds."""
        return self.scores.mean(axis=0)

    @property
    def best(self) -> int:
        """The place in the path with the least mean score."""
        if not np.isfinite(self.mean_scores).any():
            raise ValueError("no penalty has a score in every fold, so none can be chosen")
        return int(self.mean_scores.argmin())

    @property
    def result(self) -> Result:
        """The fit on all rows with the best penalty."""
        return self.path[self.best]

    def plot(self, path: FilePath | None = None) -> Any:
        """Return a matplotlib figure of the coefficients and the score against the weight.

        Args:
            path: Where to save it too.
        """
        return plots.plot_path(self.path.weights, self.path.coefs, self.scores, self.best, path)

    def __repr__(self) -> str:
        weights = self.path.weights
        at = f"penalty {self.best}" if weights is None else f"weight {weights[self.best]:.3g}"
        return (
            f"CrossValidation({len(self.scores)} folds, best at {at}, held-out loss"
            f" {self.mean_scores[self.best]:.6g})"
        )
