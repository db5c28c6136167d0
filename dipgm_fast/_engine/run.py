"""What the driver needs of a method that is ready to run."""

import abc
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .endings import Ending
from .setting import Setting


class Pace(NamedTuple):
    cost: float
    """Estimated nanoseconds per round on one core."""
    n_phases: int
    n_threads: int
    varies: bool
    """Whether a round may take far longer than that."""


class Saved(NamedTuple):
    """All that a checkpoint must hold of a run."""

    arrays: dict[str, Array]
    records: dict[str, dict[str, Any]]


class Run(abc.ABC):
    """Arrays have a row for each of this process's agents."""

    route = ""
    """Which of the routes of "auto" this is, if any."""
    tau: Array | None = None
    beta: float | None = None
    equations = ""
    """A digest of a user's method, so that a checkpoint is not resumed by another of the same name.
    """
    hand_over_round = 0
    """The round after which "auto" turns to Newton's method, or 0."""

    def __init__(self, setting: Setting, pace: Pace) -> None:
        self.setting, self.pace = setting, pace

    @property
    def n_exchanges(self) -> int:
        """With what has gone along a tree counted in whole exchanges too."""
        tally, one = self.setting.tally, self.setting.graph.n_arcs * self.setting.smooth.n
        return tally["exchanges"] + tally["made"] + (-(-tally["numbers"] // one) if one else 0)

    @property
    def plain_numbers(self) -> int:
        """Those that were sent as they are, over perfect links."""
        setting = self.setting
        return (
            setting.tally["exchanges"] * setting.graph.n_arcs * setting.smooth.n
            + setting.tally["numbers"]
        )

    def totals(self) -> tuple[int, int, int]:
        """The exchanges, the bits and the rows touched so far."""
        setting, tally = self.setting, self.setting.tally
        return (
            self.n_exchanges,
            64 * self.plain_numbers + tally["bits"],
            tally["gradients"] * setting.n_rows + tally["rows"],
        )

    def costs(self, count: int) -> Array:
        """What each round of the last call added to the totals. That of its first round is not
        used.
        """
        return np.zeros((count, 3))

    @property
    @abc.abstractmethod
    def x(self) -> Array:
        """The iterate."""

    @abc.abstractmethod
    def snapshot(self) -> tuple[Any, Any]:
        """Copies of the iterate and of λ, which is zeros if the method has none; or functions that
        make them.
        """

    @abc.abstractmethod
    def best_point(self, is_close: bool) -> Array:
        """One x for all agents, with the penalties' exact zeros and bounds."""

    def _within_bounds(self, x: Array) -> Array:
        setting, coefficients = self.setting, x[: self.setting.smooth.n_features]
        if setting.peers.max(setting.penalties.constrains):
            lower, upper = zip(*setting.peers.gather(setting.penalties.bounds()), strict=True)
            np.clip(coefficients, np.max(lower, axis=0), np.min(upper, axis=0), out=coefficients)
        return x

    @abc.abstractmethod
    def save(self) -> Saved: ...

    @abc.abstractmethod
    def restore(self, saved: Saved) -> None: ...

    @abc.abstractmethod
    def inner_state(self) -> tuple[Array, float]:
        """A copy of the inner solvers' warm start, and a mark of what it means."""

    @abc.abstractmethod
    def advance(self, count: int, parallel: bool) -> Ending | None:
        """Run at least one round and at most `count`."""

    def objective(self, x: Array, is_converged: bool) -> float:
        """Converged agents each meet their own constraints, and x is as near to them all as the
        tolerance asked.
        """
        return self.setting.peers.sum(
            self.setting.problem.bound.objective(x, np.inf if is_converged else None)
        )

    def hints(self, mark: float) -> dict[str, float]:
        """What a warm start takes besides arrays."""
        return {"first_change": self.setting.monitor.first_change, "terms": mark}
