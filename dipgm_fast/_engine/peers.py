"""The seam between one process and many."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._model.network import Network

Outcome = TypeVar("Outcome")


def require_same_agents(n_agents: int, network: Network) -> None:
    if n_agents != network.n_agents:
        raise ValueError(
            f"the problem has {n_agents} agents, but the network has {network.n_agents}"
        )


class Peers:
    """All agents in this process. `dipgm_fast.mpi` overrides this for a block of them."""

    rank, size, n_halo, n_sharing_cores, allows_threads = 0, 1, 0, 1, True
    block: slice
    parent = -1
    children: tuple[int, ...] = ()
    """This process's neighbours in a spanning tree of the processes."""

    def place(self, network: Network, n_own: int) -> None:
        """Settle which of the network's agents are this process's."""
        require_same_agents(n_own, network)
        self.block = slice(0, n_own)

    @property
    def agents(self) -> Array:
        """The agent that each row of this process's matrices belongs to."""
        return np.arange(self.block.start, self.block.stop)

    def links(self, links: sp.csr_array) -> sp.csr_array:
        """This process's rows of the network, with neighbours numbered as rows of
        its own matrices.
        """
        return links

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in rank order."""
        return [value]

    def sum(self, value: Any) -> Any:
        first, *others = self.gather(value)
        return sum(others, first)

    def max(self, value: Any) -> Any:
        return max(self.gather(value))

    def together(self, action: Callable[[], Outcome]) -> Outcome:
        """Run an action that sends nothing. If it fails in any process, it fails in all."""
        return action()

    def send(self, partner: int, message: Array) -> None:
        """Doubles, to a neighbouring process."""
        raise NotImplementedError

    def receive(self, partner: int) -> Array:
        raise NotImplementedError

    def exchanges(self, matrices: Iterable[Array]) -> list[Lead]:
        """What fills these matrices' rows for the neighbours in other processes."""
        return []

    def reductions(self, totals: Array) -> list[Lead]:
        """What sums `totals` in place over the processes."""
        return []
