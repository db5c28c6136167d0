"""Reads the caller's shards in batches, so that a stream of them is never held whole."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.checks import Array, as_array
from ..._base.names import in_one_order

# Shards of a stream are gathered until they have this many entries, as each batch costs some calls.
_BATCH_ENTRIES = 2**16
_END: Any = object()


class Deal(NamedTuple):
    """How the rows of one dense matrix are dealt out. The kernels read them where they lie."""

    heights: list[int]
    """How many rows each agent gets."""
    picks: Array
    """The numbers of those rows, agent by agent. It is empty if they lie in that order."""
    centre: Array
    """It is taken off every row."""


class DealtRows(NamedTuple):
    """Stands for a list of shards. X must be contiguous, and y is in the order of the picks."""

    X: Array
    y: Array
    deal: Deal


class Batch(NamedTuple):
    """Consecutive shards, from agent `first` on."""

    first: int
    matrices: list[Any]
    targets: list[Any]
    weights: list[Any] | None
    offsets: list[Any] | None
    deal: Deal | None = None
    """If there is one, the only matrix and its targets hold all these agents' rows."""

    @property
    def n_agents(self) -> int:
        return len(self.matrices if self.deal is None else self.deal.heights)


def _require_pair(agent: int, pair: Any) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"shards must be a list of (X, y) pairs, and agent {agent}'s is not a pair")


def _unstacked(shards: Any) -> Iterable[Any]:
    """Return the pairs, also of one (X, y) that is stacked by agent."""
    is_matrix = isinstance(shards, np.ndarray | str) or sp.issparse(shards)
    if is_matrix or not (hasattr(shards, "__iter__") or hasattr(shards, "__getitem__")):
        raise TypeError(
            f"shards must be a list of (X, y) pairs, one per agent, not {type(shards).__name__}"
        )
    if not (isinstance(shards, list | tuple) and len(shards) == 2):
        return shards
    X, y = shards
    if getattr(X, "ndim", 0) != 3:
        return shards
    if np.ndim(y) < 2 or len(X) != len(y):
        raise ValueError(f"stacked shards need one row of y for each of the {len(X)} agents' X")
    return list(zip(X, y, strict=True))


def _n_entries(X: Any) -> int:
    return X.nnz if sp.issparse(X) else int(np.prod(getattr(X, "shape", 1)))


def _owned(value: Any) -> Any:
    """A stream may fill the same memory again for its next shard, whatever wraps it."""
    if isinstance(value, np.ndarray | list | tuple) or sp.issparse(value):
        return copy.deepcopy(value)
    return value if value is None else np.array(as_array(value))


class _PerAgent:
    """An optional argument that has one array for each agent, taken in step with the shards."""

    def __init__(self, name: str, given: Any, n_agents: int | None) -> None:
        self._name = name
        self._n_agents = n_agents
        is_too_short = n_agents is not None and hasattr(given, "__len__") and len(given) != n_agents
        if is_too_short or not hasattr(given, "__iter__"):
            raise self._refusal()
        self._items = iter(given)

    def _refusal(self) -> ValueError:
        count = "" if self._n_agents is None else f"{self._n_agents} "
        return ValueError(f"{self._name} must be a list of {count}arrays, one per agent")

    def take(self, count: int) -> list[Any]:
        taken = list(itertools.islice(self._items, count))
        if len(taken) < count:
            raise self._refusal()
        return taken

    def require_end(self, n_agents: int) -> None:
        self._n_agents = n_agents
        if next(self._items, _END) is not _END:
            raise self._refusal()


class Source:
    """The caller's shards. A list is one batch, unless the rows are to be held `sparingly`.

    Data frames become arrays, with their columns in the order of `names`, or else of the first's.
    """

    def __init__(
        self,
        shards: Any,
        sample_weight: Any = None,
        offset: Any = None,
        names: Sequence[str] | None = None,
        sparingly: bool = False,
    ) -> None:
        names = getattr(shards, "feature_names", None) if names is None else names
        if isinstance(names, str):
            raise TypeError("feature_names must be a list of names, not one string")
        self.names = None if names is None else list(map(str, names))
        self.has_weights = sample_weight is not None
        self.has_offsets = offset is not None
        self._deal = shards.deal if isinstance(shards, DealtRows) else None
        self._pairs: Any = [shards[:2]] if self._deal else _unstacked(shards)
        self.is_one_batch = isinstance(self._pairs, list | tuple) and not sparingly
        self._first_labels: list[Any] = []
        self._n_taken = 0
        one_each = self._deal.heights if self._deal else self._pairs
        n_agents = len(one_each) if isinstance(one_each, Sequence) else None
        self._weights = (
            _PerAgent("sample_weight", sample_weight, n_agents) if self.has_weights else None
        )
        self._offsets = _PerAgent("offset", offset, n_agents) if self.has_offsets else None

    def _in_order(self, batch: Batch) -> Batch:
        if set(map(type, batch.matrices)) == {np.ndarray}:
            return batch
        matrices, self.names = in_one_order(
            batch.matrices, self.names, batch.first, self._first_labels
        )
        return batch._replace(matrices=matrices)

    def _batch(self, first: int, pairs: Sequence[Any]) -> Batch:
        if set(map(type, pairs)) != {tuple} or set(map(len, pairs)) != {2}:
            for agent, pair in enumerate(pairs, first):
                _require_pair(agent, pair)
        matrices, targets = map(list, zip(*pairs, strict=True))
        n_agents = len(self._deal.heights if self._deal else pairs)
        self._n_taken = first + n_agents
        weights = self._weights.take(n_agents) if self._weights else None
        offsets = self._offsets.take(n_agents) if self._offsets else None
        return Batch(first, matrices, targets, weights, offsets, self._deal)

    def _streamed(self) -> Iterator[Batch]:
        waiting: list[Batch] = []
        n_entries = 0
        agent = 0
        for pair in self._pairs:
            one = self._batch(agent, [pair])
            agent += 1
            n_entries += _n_entries(one.matrices[0])
            if n_entries < _BATCH_ENTRIES:
                columns = (column and [_owned(column[0])] for column in self._in_order(one)[1:])
                waiting.append(Batch(one.first, *columns))  # type: ignore[arg-type]
                continue
            yield _joined([*waiting, one])
            # The stream is not to make its next shard while this one is still held.
            del pair, one
            waiting = []
            n_entries = 0
        if waiting:
            yield _joined(waiting)

    def __iter__(self) -> Iterator[Batch]:
        is_whole = self.is_one_batch and len(self._pairs)
        for batch in [self._batch(0, self._pairs)] if is_whole else self._streamed():
            yield self._in_order(batch)
            del batch
        if not self._n_taken:
            raise ValueError("shards is empty: a problem needs at least one agent")
        for given in filter(None, (self._weights, self._offsets)):
            given.require_end(self._n_taken)


def _joined(batches: list[Batch]) -> Batch:
    def joined(field: str) -> Any:
        if getattr(batches[0], field) is None:
            return None
        return [item for batch in batches for item in getattr(batch, field)]

    return Batch(batches[0].first, *map(joined, Batch._fields[1:]))
