"""A run's vectors."""

import functools
from typing import Any

import numpy as np
from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._base.deferred import Deferred
from .._base.limits import require_vectors
from .aligned import aligned_zeros, padded

_NO_ENTRIES = np.zeros(0, np.int64)


def _spread(values: Array, entries: Array, n_whole: int) -> Array:
    whole = np.zeros((*values.shape[:-1], n_whole))
    # NumPy would scatter column by column, which is slower.
    for row, own in zip(np.atleast_2d(whole), np.atleast_2d(values), strict=True):
        row[entries] = own
    return whole


class Buffers:
    """Matrices with a row for each agent, and for each neighbour in another process.

    They hold either all `n_whole` entries of x, or only the given `entries` if the others are known
    to stay 0. Only `own` shows the difference.
    """

    def __init__(
        self, n_agents: int, n_halo: int, n_whole: int, entries: Array | None = None
    ) -> None:
        self.n_agents = n_agents
        self.n = n_whole if entries is None else len(entries)
        self.width = padded(self.n)
        self.local = np.zeros((0, self.width))
        """Stands for a result that is held only for the length of a strip."""
        self.first_entries = _NO_ENTRIES
        """Where each agent's vector begins, if it has no row of its own."""
        self._n_whole = n_whole
        self._entries = entries
        self._n_rows = n_agents + n_halo
        self._matrices: list[Array] = []
        self._named: dict[str, Array] = {}
        self._others: dict[str, Array | Record] = {}
        self._first_scalars: list[tuple[Record, dict[str, float]]] = []

    def matrix(self, name: str | None = None, start: Array | float | None = None) -> Array:
        """Make a matrix. A named one is part of the state, which a checkpoint holds."""
        require_vectors(len(self._matrices) + 3, self._n_rows, self.width)
        matrix = aligned_zeros(self._n_rows, self.width)
        self._matrices.append(matrix)
        if start is not None:
            self.write(matrix, start)
        if name is not None:
            self._named[self._unique(name)] = matrix
        return matrix

    def keep(self, name: str, part: Array | Record) -> None:
        """Make any other array, which starts at 0, or a record's scalars part of the state."""
        self._others[self._unique(name)] = part
        if isinstance(part, Record):
            self._first_scalars.append((part, part.scalars()))

    def _unique(self, name: str) -> str:
        while name in self._named or name in self._others:
            name += "+"
        return name

    @property
    def n_bytes(self) -> int:
        arrays = [part for part in self._others.values() if isinstance(part, np.ndarray)]
        return sum(array.nbytes for array in self._matrices + arrays)

    def clear(self) -> None:
        """Put everything back to how it was made, but for the starts."""
        for part in (*self._matrices, *self._others.values()):
            if isinstance(part, np.ndarray):
                part.fill(0)
        for record, scalars in self._first_scalars:
            record.set_scalars(scalars)

    def own(self, matrix: Array) -> Array:
        """Return a view of the entries that are held, without other processes' rows."""
        return matrix[: self.n_agents, : self.n]

    def by_agent(self, matrix: Array) -> Array:
        """Return a contiguous matrix that has agent i's entries at the start of its row i."""
        return matrix

    def common(self) -> Array:
        """Make a matrix for a vector that all agents have alike, which `write` fills."""
        return np.zeros((1, self.width))

    def spread(self, values: Array) -> Array:
        """Put 0 between values of the entries that are held, if any are left out."""
        return values if self._entries is None else _spread(values, self._entries, self._n_whole)

    def picked(self, values: Any) -> Any:
        """The reverse of `spread`. A single number is left as it is."""
        is_whole = self._entries is None or np.ndim(values) == 0
        return values if is_whole else values[..., self._entries]

    def read(self, matrix: Array) -> Array:
        """Return the agents' whole vectors, which may be a view."""
        return self.spread(self.own(matrix))

    def copied(self, matrix: Array) -> Deferred:
        """Return a copy of the agents' whole vectors, or a function that gives it."""
        copy = self.own(matrix).copy()
        if self._entries is None:
            return copy
        return functools.partial(_spread, copy, self._entries, self._n_whole)

    def write(self, matrix: Array, values: Array | float) -> None:
        self.own(matrix)[:] = self.picked(values)

    def array_names(self) -> list[str]:
        """Return the names of the state's arrays."""
        others = (name for name, part in self._others.items() if isinstance(part, np.ndarray))
        return [*self._named, *others]

    def array(self, name: str) -> Any:
        """Return one of them, which may be a view."""
        return self.read(self._named[name]) if name in self._named else self._others[name]

    def set_array(self, name: str, values: Array) -> None:
        if name in self._named:
            self.write(self._named[name], values)
        else:
            self.array(name)[...] = values

    def saved(self) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Return the state's arrays, and its records' scalars, by name."""
        arrays = {name: self.array(name) for name in self.array_names()}
        return arrays, {name: record.scalars() for name, record in self._records.items()}

    def restore(self, arrays: dict[str, Array], records: dict[str, dict[str, Any]]) -> None:
        for name in self.array_names():
            self.set_array(name, arrays[name])
        for name, record in self._records.items():
            record.set_scalars(records[name])

    @property
    def _records(self) -> dict[str, Record]:
        return {name: part for name, part in self._others.items() if isinstance(part, Record)}
