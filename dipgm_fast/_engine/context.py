"""The context of a solve, which is everything that a method is given."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dipgm_kernels.runtime.rounds import LOG_COLUMNS, Monitor

from .._base.checks import Array
from .._binding.graph import BoundGraph
from .._binding.lipschitz import lipschitz_constants
from .._binding.penalties.assignment import Assignment
from .._binding.smooth import SmoothTerms
from .._communication.communicator import Communicator
from .._communication.processes import Processes
from .._model.conditions import Conditions, faults_in
from .._model.network import Network, graph_of
from .._model.problem import ProblemData
from .inner import Inner

LOG_ROUNDS = 4096
_NO_SPREADS = np.zeros((0, 2))
PERFECT = Conditions()


@dataclasses.dataclass(frozen=True)
class Start:
    """The state from which a run begins. None means zeros."""

    x: Array | None = None
    dual: Array | None = None
    inner_state: Array | None = None
    hints: Mapping[str, float] = dataclasses.field(default_factory=dict)
    read_dual: Callable[[], Array] | None = None
    """An earlier result's dual, which only some methods need."""
    warm: dict[str, Any] | None = None
    """Along a path, where each solve leaves what the next can use."""
    states: Mapping[str, Array] | None = None
    """The rest of an earlier result's state, which serves only the method that left it."""


@dataclasses.dataclass
class Work:
    """What the agents have computed so far, summed over all of them."""

    gradients: int = 0
    rows: int = 0


@dataclasses.dataclass(frozen=True)
class SolveContext:
    """The validated arguments that decide a solve's iterates, and its shared counters.

    `problem`, `tau` and `start` cover this process's agents, and `network` all of them. `monitor`
    and `work` are shared by every context that is derived from this one.
    """

    problem: ProblemData
    network: Network
    communicator: Communicator
    monitor: Monitor
    n_threads: int
    inner: Inner
    caps: Array
    start: Start
    tau: Array | None = None
    beta: float | None = None
    beta_factor: float = 1.0
    x_ref: Array | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    conditions: Conditions = PERFECT
    batch_size: int | None = None
    work: Work = dataclasses.field(default_factory=Work)

    @property
    def processes(self) -> Processes:
        return self.communicator.processes

    def add_gradients(self, count: int) -> None:
        """Count so many passes of every agent over all its rows."""
        self.work.gradients += count * self.network.n_agents
        self.work.rows += count * self.n_rows

    @functools.cached_property
    def disturbances(self) -> set[str]:
        """The names of the faults, and "batch_size"."""
        found = set() if self.conditions is PERFECT else faults_in(self.conditions)
        return found if self.batch_size is None else found | {"batch_size"}

    @property
    def is_disturbed(self) -> bool:
        return bool(self.disturbances)

    @functools.cached_property
    def n_rows(self) -> int:
        """The number of rows of all agents."""
        return self.processes.total(self.smooth.n_rows)

    @property
    def smooth(self) -> SmoothTerms:
        return self.problem.bound.smooth

    @property
    def penalties(self) -> Assignment:
        return self.problem.bound.penalties

    @property
    def graph(self) -> BoundGraph:
        return graph_of(self.network)

    def with_dual(self) -> "SolveContext":
        """Return a context whose start has its dual, made to sum to 0 as the optimum needs."""
        if self.start.read_dual is None:
            return self
        dual = self.processes.together(self.start.read_dual)
        dual = dual - self.communicator.sum(dual.sum(axis=0)) / self.network.n_agents
        first_change = self.start.hints.get("first_change", 0.0)
        self.monitor.first_change = self.communicator.maximum(first_change)
        return dataclasses.replace(
            self, start=dataclasses.replace(self.start, dual=dual, read_dual=None)
        )

    def lipschitz(self, metric: Array | None = None) -> Array:
        unit = np.ones(self.smooth.width) if metric is None else metric
        return self.processes.together(
            lambda: lipschitz_constants(self.smooth, self.caps, unit, self.n_threads)
        )

    def levelled(self, lipschitz: Array) -> Array:
        """Raise the constants to their mean, as one agent's long step would shorten everyone's dual
        step.
        """
        return np.maximum(lipschitz, self.communicator.exact_mean(lipschitz) or 1.0)

    def largest(self, values: Array) -> float:
        """The maximum over all agents."""
        return self.communicator.maximum(float(values.max()))

    def smallest(self, values: Array) -> float:
        return -self.largest(-values)


def new_monitor(tol: float, reference_size: float = 0.0, spreads: Array | None = None) -> Monitor:
    return Monitor(
        totals=np.zeros(0),
        log=np.empty((LOG_ROUNDS, len(LOG_COLUMNS))),
        spreads=_NO_SPREADS if spreads is None else spreads,
        tol=tol,
        reference_size=reference_size,
        contraction=1.0,
    )
