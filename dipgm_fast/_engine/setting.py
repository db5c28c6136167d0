"""Everything that a method is given."""

import collections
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
from .._model.conditions import Conditions, faults_in
from .._model.network import Network, graph_of
from .._model.problem import Parts
from .inner import Inner
from .peers import Peers

LOG_ROUNDS = 4096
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
    legacy: dict[str, Any] | None = None
    """Along a path, where each solve leaves what the next can use."""


@dataclasses.dataclass(frozen=True)
class Setting:
    """`problem`, `tau` and `start` cover this process's agents, and `network` all of them.

    `monitor` and `tally` are the solve's counters, shared by every Setting that is derived from
    this one.
    """

    problem: Parts
    network: Network
    peers: Peers
    monitor: Monitor
    n_threads: int
    inner: Inner
    caps: Array
    start: Start
    tau: Array | None = None
    beta: float | None = None
    x_ref: Array | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    conditions: Conditions = PERFECT
    batch_size: int | None = None
    journal: list[tuple[bool, int]] | None = None
    """If wanted, each pass along the tree: whether it went up, and the numbers on an edge."""
    tally: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """So far: whole "exchanges", "gradients" per agent and global "sums"; the tree's "numbers" and
    "passes"; and of rounds that count for themselves, the exchanges "made", the numbers "carried",
    "bits", "rows" and "own_gradients".
    """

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
        """Over all agents."""
        return self.peers.sum(int(self.smooth.rows.plans["n_rows"].sum()))

    @property
    def smooth(self) -> SmoothTerms:
        return self.problem.bound.smooth

    @property
    def penalties(self) -> Assignment:
        return self.problem.bound.penalties

    @property
    def graph(self) -> BoundGraph:
        return graph_of(self.network)

    def with_dual(self) -> "Setting":
        """With the start's dual read, and made to sum to 0, without which the optimum is missed."""
        if self.start.read_dual is None:
            return self
        dual = self.peers.together(self.start.read_dual)
        dual = dual - self.peers.sum(dual.sum(axis=0)) / self.network.n_agents
        self.tally["sums"] += dual.shape[1]
        self.monitor.first_change = self.peers.max(self.start.hints.get("first_change", 0.0))
        return dataclasses.replace(
            self, start=dataclasses.replace(self.start, dual=dual, read_dual=None)
        )

    def lipschitz(self, metric: Array | None = None) -> Array:
        unit = np.ones(self.smooth.width) if metric is None else metric
        return self.peers.together(
            lambda: lipschitz_constants(self.smooth, self.caps, unit, self.n_threads)
        )

    def levelled(self, lipschitz: Array) -> Array:
        """The constants, raised to their mean: one agent's long step would shorten every agent's
        dual step.
        """
        self.tally["sums"] += 1
        mean = float(np.concatenate(self.peers.gather(lipschitz)).sum()) / self.network.n_agents
        return np.maximum(lipschitz, mean or 1.0)

    def largest(self, values: Array) -> float:
        """The maximum over all agents."""
        self.tally["sums"] += 1
        return self.peers.max(float(values.max()))

    def smallest(self, values: Array) -> float:
        return -self.largest(-values)


def new_monitor(tol: float, reference_size: float = 0.0) -> Monitor:
    log = np.empty((LOG_ROUNDS, len(LOG_COLUMNS)))
    return Monitor(
        totals=np.zeros(0), log=log, tol=tol, reference_size=reference_size, contraction=1.0
    )
