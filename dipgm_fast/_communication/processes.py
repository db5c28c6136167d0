"""The seam between one process and many: which agents are here, and how to reach the others."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._model.network import Network
from .tree import Tree

Value = TypeVar("Value")


def require_same_agents(n_agents: int, network: Network) -> None:
    if n_agents != network.n_agents:
        raise ValueError(
            f"the problem has {n_agents} agents, but the network has {network.n_agents}"
        )


class Processes:
    """All agents in this process. `Ranks` overrides this for a block of them.

    Outside this package, only the placement and the housekeeping may be used. Housekeeping keeps
    the processes of a job in step. It is no talk between agents, and is in no ledger.
    """

    is_local = True
    """Whether this process holds all agents and depends on no job."""
    rank = 0
    size = 1
    n_halo = 0
    """How many of the agents' neighbours are in other processes."""
    n_sharing_cores = 1
    allows_threads = True
    block: slice
    up_parent = down_parent = -1
    up_children: tuple[int, ...] = ()
    down_children: tuple[int, ...] = ()
    """This process's neighbours in the tree of processes. The root has no parent."""

    # Placement

    def place(self, network: Network, n_own: int) -> None:
        """Settle which of the network's agents are this process's."""
        require_same_agents(n_own, network)
        self.block = slice(0, n_own)

    def follow(self, tree: Tree) -> None:
        """Arrange the processes in a tree, whose root is the one that holds this tree's."""

    @property
    def agents(self) -> Array:
        """The agent that each row of this process's matrices belongs to."""
        return np.arange(self.block.start, self.block.stop)

    def own_links(self, links: sp.csr_array) -> sp.csr_array:
        """This process's rows of the network, with neighbours numbered as rows of its matrices."""
        return links

    # Housekeeping

    def together(self, action: Callable[[], Value]) -> Value:
        """Run an action that sends nothing. If it fails in any process, it fails in all."""
        return action()

    def combine(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        """All the processes' values, merged in rank order. The result must be small."""
        return value

    def total(self, value: Any) -> Any:
        """The sum of the processes' counts."""
        return value

    def largest(self, *values: float) -> tuple[float, ...]:
        """The maximum of each value over the processes."""
        return values

    def collect(self, rows: Array) -> Array:
        """Return the rows of all processes in the first, for a file, and elsewhere
        this one's own.
        """
        return rows

    # Messages, which the Communicator books

    def send(self, partner: int, message: Array, tag: int) -> None:
        """Send doubles to a neighbouring process."""
        raise NotImplementedError

    def receive(self, partner: int, tag: int) -> Array:
        raise NotImplementedError

    def fetch_halo(self, matrices: Iterable[Array]) -> list[Lead]:
        """The compiled calls that fill these matrices' rows for neighbours in other processes."""
        return []

    def all_reduce(self, totals: Array, takes_least: bool = False) -> list[Lead]:
        """Return compiled calls that replace `totals` by the processes' sum, or by their least."""
        return []
