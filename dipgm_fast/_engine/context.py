"""The context of a solve, which is everything that a method is given."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dipgm_kernels.runtime.rounds import LOG_COLUMNS, Monitor

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.processes import Processes
from .._forms.assignment import Assignment
from .._graph.bound import BoundGraph
from .._model.conditions import PERFECT, Conditions, faults_in
from .._model.network import Network
from .._model.problem import ProblemData
from .._smooth.lipschitz import lipschitz_constants
from .._smooth.terms import SmoothTerms
from .groundwork import Groundwork
from .inner import Inner

LOG_ROUNDS = 4096
_NO_SPREADS = np.zeros((0, 2))


@dataclasses.dataclass(frozen=True)
class Start:
    """The state from which a run begins. None means zeros."""

    x: Array | None = None
    dual: Array | None = None
    inner_state: Array | None = None
    hints: Mapping[str, float] = dataclasses.field(default_factory=dict)
    read_dual: Callable[[], Array] | None = None
    """An earlier result's dual, which only some methods need."""
    states: Mapping[str, Array] | None = None
    """The rest of an earlier result's state, which serves only the method that left it."""


AT_ZERO = Start()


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
    tau_of_round: Callable[[int], float] | None = None
    """If it is given, `tau` has its value in round 1."""
    beta: float | None = None
    beta_factor: float = 1.0
    x_ref: Array | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    conditions: Conditions = PERFECT
    batch_size: int | None = None
    latency: float = 0.0
    work: Work = dataclasses.field(default_factory=Work)
    groundwork: Groundwork = dataclasses.field(default_factory=Groundwork)

    processes: Processes = dataclasses.field(init=False)
    smooth: SmoothTerms = dataclasses.field(init=False)
    penalties: Assignment = dataclasses.field(init=False)
    graph: BoundGraph = dataclasses.field(init=False)
    disturbances: set[str] = dataclasses.field(init=False)
    """The names of the faults, and "batch_size"."""
    has_faults: bool = dataclasses.field(init=False)
    one_exchange: int = dataclasses.field(init=False)
    """The numbers in one exchange of x with all neighbours."""

    def __post_init__(self) -> None:
        bound = self.problem.bound
        graph = self.communicator.graph
        disturbances = set() if self.conditions is PERFECT else faults_in(self.conditions)
        vars(self).update(
            processes=self.communicator.processes,
            smooth=bound.smooth,
            penalties=bound.penalties,
            graph=graph,
            disturbances=disturbances | ({"batch_size"} if self.batch_size else set()),
            has_faults=bool(disturbances),
            one_exchange=max(graph.n_arcs * bound.smooth.n, 1),
        )

    def add_gradients(self, count: int) -> None:
        """Count so many passes of every agent over all its rows."""
        self.work.gradients += count * self.graph.n_agents
        self.work.rows += count * self.n_rows

    @functools.cached_property
    def n_rows(self) -> int:
        """The number of rows of all agents."""
        return self.processes.total(self.smooth.n_rows)

    def common_start(self) -> Array | None:
        """Return the start that was given, as one point. The agents average rows of their own."""
        given = self.start.x
        if given is None or given.ndim == 1:
            return given
        return self.communicator.sum(given.sum(axis=0)) / self.graph.n_agents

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
