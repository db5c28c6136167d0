"""A run's vectors."""

from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._base.limits import require_vectors
from .aligned import aligned_zeros


class Buffers:
    def __init__(self, n_agents: int, n_halo: int, n: int, width: int) -> None:
        """For vectors of n entries, padded to `width`."""
        self.n_agents = n_agents
        self.n = n
        self.width = width
        self._n_rows = n_agents + n_halo
        self._n_matrices = 0
        self.state: dict[str, Array | Record] = {}
        """All that a checkpoint must hold."""

    def matrix(self, name: str | None = None, start: Array | None = None) -> Array:
        """A vector for each agent, and for each neighbour in another process. A named one is part
        of the state.
        """
        self._n_matrices += 1
        require_vectors(self._n_matrices + 2, self._n_rows, self.width)
        matrix = aligned_zeros(self._n_rows, self.width)
        if start is not None:
            self.own(matrix)[:] = start
        if name is not None:
            self.keep(name, self.own(matrix))
        return matrix

    def keep(self, name: str, part: Array | Record) -> None:
        """Make it part of the state. A name that is taken gets a mark."""
        while name in self.state:
            name += "+"
        self.state[name] = part

    def own(self, matrix: Array) -> Array:
        """A view without padding or other processes' rows."""
        return matrix[: self.n_agents, : self.n]
