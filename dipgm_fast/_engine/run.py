"""What the driver needs of a method that is ready to run."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.deferred import Deferred
from .._certificate.certificate import Answer
from .._communication.ledger import Account
from .._results.outcome import Outcome
from .._scaling.vectors import length
from .context import SolveContext
from .pacing import Pace


class Saved(NamedTuple):
    """All that a checkpoint must hold of a run."""

    arrays: dict[str, Array]
    records: dict[str, dict[str, Any]]


class RunCounts(NamedTuple):
    """What the history records of the work and the traffic."""

    n_exchanges: int
    bits_sent: int
    rows_touched: int
    n_hops: int

    @classmethod
    def of(cls, traffic: Account, one_exchange: int, n_rows: int) -> "RunCounts":
        """Requests along the tree are counted in whole exchanges, rounded up."""
        n_exchanges = traffic.exchanges + -(-traffic.request_numbers // one_exchange)
        return cls(n_exchanges, traffic.bits, n_rows, traffic.hops)


class Run(abc.ABC):
    """Arrays have a row for each of this process's agents."""

    route = ""
    """Which of the routes of "auto" this is, if any."""
    tau: Array | None = None
    beta: float | None = None
    equations = ""
    """A digest of a user's method, so that a checkpoint is not resumed by another of its name."""
    hand_over_round = 0
    """The round after which "auto" turns to Newton's method, or 0."""
    gives_way_at: tuple[Outcome, ...] = (Outcome.STALLED, Outcome.TOO_WIDE)
    """The endings at which a run that judges its own steps hands over to the next route."""
    hands_over_x = False
    """Whether the next route then starts from its point, even if it has stalled."""
    uses_grams = False
    """Whether its gradients come from Gram matrices, where the rows suit them."""
    release: Callable[[], None] | None = None
    """Called once the result has been made, to hand the run's buffers on to a later solve."""

    def __init__(self, context: SolveContext, pace: Pace) -> None:
        self.context = context
        self.pace = pace

    def totals(self) -> RunCounts:
        """The costs so far."""
        context = self.context
        traffic = context.communicator.ledger.of_iterates()
        return RunCounts.of(traffic, context.one_exchange, context.work.rows)

    def costs(self, count: int) -> Deferred:
        """Return what each round of the last call added to the totals, or one row for all.

        The first round's is not used.
        """
        return np.zeros(len(RunCounts._fields))

    def last_tau(self) -> Array | None:
        """Return the steps of the last round, where `tau` has those of the first."""
        return self.tau

    @property
    @abc.abstractmethod
    def x(self) -> Array:
        """The iterate."""

    @property
    def has_ended(self) -> bool:
        """Whether further rounds would change nothing."""
        return False

    @abc.abstractmethod
    def snapshot(self) -> tuple[Any, Any]:
        """Copies of the iterate and of λ, which is 0 for a method without; or
        functions for them.
        """

    @abc.abstractmethod
    def best_point(self, is_close: bool) -> Array:
        """One x for all agents, with the penalties' exact zeros and bounds."""

    def within_bounds(self, x: Array, is_shared: bool = False) -> Array:
        """Clip x in place. Only bounds that it oversteps are told, and they then stand in x."""
        coefficients = x[: self.context.smooth.n_features]
        lower, upper = self.context.penalties.bounds()
        limits = np.array([np.maximum(coefficients, lower), -np.minimum(coefficients, upper)])
        raised, lowered = limits if is_shared else self.context.communicator.maximum(limits)
        coefficients[:] = np.where(-lowered < coefficients, -lowered, raised)
        return x

    @abc.abstractmethod
    def answer(self) -> Answer: ...

    @abc.abstractmethod
    def save(self) -> Saved: ...

    @abc.abstractmethod
    def restore(self, saved: Saved) -> None: ...

    @abc.abstractmethod
    def inner_state(self) -> tuple[Array, float]:
        """A copy of the inner solvers' warm start, and a mark of what it means."""

    @abc.abstractmethod
    def advance(self, count: int, parallel: bool) -> Outcome | None:
        """Run at least one round and at most `count`. An ending is a claim, still to be checked."""

    def states(self) -> tuple[dict[str, Array], float]:
        """Return copies of all else that a warm start carries, and a mark of what it means."""
        return {}, 0.0

    def hints(self, mark: float) -> dict[str, float]:
        """What a warm start takes besides arrays."""
        return {"first_change": self.context.monitor.first_change, "terms": mark}


class AgreedRun(Run):
    """A run along a tree, in which all agents hold the same point."""

    @abc.abstractmethod
    def _shown(self) -> Array:
        """Return a copy of that point."""

    @property
    def x(self) -> Array:
        smooth = self.context.smooth
        return np.broadcast_to(self._shown(), (smooth.n_agents, smooth.n))

    def inner_state(self) -> tuple[Array, float]:
        return np.zeros(0), 0.0

    def _distance_to(self, x_ref: Array) -> float:
        """Return the relative distance of all the agents' points from this reference."""
        context = self.context
        scale = math.sqrt(context.graph.n_agents) / context.monitor.reference_size
        return scale * length(self._shown() - x_ref)

    def log_round(self, error: float) -> bool:
        """Log a call's one round, which has ended with this estimated error.

        Returns whether the point is within the tolerance.
        """
        context = self.context
        monitor = context.monitor
        distance = math.nan if context.x_ref is None else self._distance_to(context.x_ref)
        monitor.residual = min(error, 1.0)
        monitor.log[0] = monitor.residual, distance, 0
        monitor.logged = 1
        monitor.round += 1
        return (error if context.x_ref is None else distance) <= monitor.tol
