"""A run's vectors."""

from dipgm_kernels.compiler.records import Record

from ..._base.checks import Array
from ..._base.limits import require_vectors
from ..._machine.aligned import aligned_zeros
from ..setting import Setting


class Buffers:
    def __init__(self, setting: Setting) -> None:
        smooth = setting.smooth
        self.n_agents, self.n, self.width = smooth.n_agents, smooth.n, smooth.width
        self._n_rows, self._n_matrices = smooth.n_agents + setting.peers.n_halo, 0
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
