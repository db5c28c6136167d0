"""The agents' data as the caller has them, validated and handed to the kernels a
batch at a time.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.records import RecordTable
from dipgm_kernels.smooth import intake

from .._base import checks
from .._base.checks import Array
from .._base.limits import MAX_SHARD_ENTRIES, require_features, require_memory
from . import labels

_NO_INDICES, _NO_WEIGHTS = np.zeros(0, np.int32), np.zeros(0)
_BATCH_SHARDS, _BATCH_BYTES = 4096, 2**24
# No method gets by with fewer vectors, and two bits for each agent and feature.
_LEAST_STATE = 20
_MANY_SHARDS, _SMALL_ENTRIES = 256, 500


def as_pairs(shards: Any) -> list[Sequence[Any]]:
    if (
        isinstance(shards, np.ndarray | str)
        or sp.issparse(shards)
        or not hasattr(shards, "__iter__")
    ):
        raise TypeError(
            f"shards must be a list of (X, y) pairs, one per agent, not {type(shards).__name__}"
        )
    pairs = list(shards)
    if len(pairs) == 2 and getattr(pairs[0], "ndim", 0) == 3:
        if np.ndim(pairs[1]) < 2 or len(pairs[0]) != len(pairs[1]):
            raise ValueError(
                f"stacked shards need one row of y for each of the {len(pairs[0])} agents' X"
            )
        pairs = list(zip(*pairs, strict=True))
    if set(map(type, pairs)) == {tuple} and set(map(len, pairs)) == {2}:
        return pairs
    if not pairs:
        raise ValueError("shards is empty: a problem needs at least one agent")
    for agent, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"shards must be a list of (X, y) pairs, and agent {agent}'s is not a pair"
            )
    return pairs


def _narrow(name: str, indices: Array) -> Array:
    if indices.dtype != np.int32 and not 0 <= np.bitwise_or.reduce(indices) <= MAX_SHARD_ENTRIES:
        raise ValueError(f"{name} has a sparse index out of range")
    return np.ascontiguousarray(indices, dtype=np.int32)


def _aligned(values: Array) -> Array:
    values = values if values.ndim == 1 and values.flags.c_contiguous else values.ravel()
    return values if values.flags.aligned else values.copy()


def shape_of(agent: int, X: Any) -> tuple[int, ...]:
    name = f"agent {agent}'s X"
    shape = X.shape if hasattr(X, "shape") else checks.floats(name, X).shape
    if len(shape) != 2:
        raise ValueError(f"{name} must have 2 dimensions, not shape {shape}")
    if 0 in shape:
        raise ValueError(f"agent {agent}'s shard is empty: X has shape {shape}")
    if max(getattr(X, "size", 0), shape[0]) > MAX_SHARD_ENTRIES:
        raise ValueError(
            f"{name} has more than {MAX_SHARD_ENTRIES:,} entries or rows; use more agents"
        )
    return shape


def _require_room(n_agents: int, n_features: int) -> None:
    require_features(n_features, "shards")
    require_memory(
        (8 * _LEAST_STATE + n_agents / 4) * n_features,
        f"the state of {n_agents:,} agents × {n_features:,} features",
    )


class Given:
    """The caller's shards, a batch at a time, so that few converted copies are ever alive."""

    def __init__(self, pairs: list[Sequence[Any]], sample_weight: Any, classifies: bool) -> None:
        self._matrices, self._weights = [X for X, _ in pairs], sample_weight
        self.n_features = shape_of(0, pairs[0][0])[1]
        _require_room(len(pairs), self.n_features)
        if sample_weight is not None and (
            not hasattr(sample_weight, "__len__") or len(sample_weight) != len(pairs)
        ):
            raise ValueError(f"sample_weight must be a list of {len(pairs)} arrays, one per agent")
        self._targets = []
        for agent, (X, y) in enumerate(pairs):
            n_rows, n_features = shape_of(agent, X)
            if n_features != self.n_features:
                raise ValueError(
                    f"agent {agent}'s X has {n_features} features, but agent 0's has"
                    f" {self.n_features}"
                )
            self._targets.append(column_for("y", agent, y, n_rows, numeric=not classifies))
        self.classes = labels.find_classes(self._targets) if classifies else None
        self._positive = None if self.classes is None else labels.positive_label(self.classes)
        self.unsorted: set[int] = set()

    def _entries(self, agent: int) -> tuple[Array, Array, Array]:
        name, X = f"agent {agent}'s X", self._matrices[agent]
        if isinstance(X, np.ndarray) or not sp.issparse(X):
            return _NO_INDICES, _NO_INDICES, _aligned(np.asarray(checks.floats(name, X)))
        if agent in self.unsorted or X.format != "csr":
            X = checks.canonical_csr(name, X)
        if len(X.indptr) != X.shape[0] + 1 or len(X.indices) != len(X.data):
            raise ValueError(f"{name} has a broken sparse structure")
        return (
            _narrow(name, X.indptr),
            _narrow(name, X.indices),
            _aligned(checks.floats(name, X.data)),
        )

    def _shard(self, agent: int) -> intake.Shard:
        (indptr, indices, data), y = self._entries(agent), self._targets[agent]
        target = _aligned(y) if self.classes is None else np.where(y == self._positive, 1.0, -1.0)
        given = None if self._weights is None else self._weights[agent]
        weight = (
            _NO_WEIGHTS
            if given is None
            else _aligned(column_for("sample_weight", agent, given, len(y)))
        )
        return intake.Shard(indptr=indptr, indices=indices, data=data, target=target, weight=weight)

    def batch(self, first: int) -> list[intake.Shard]:
        shards, copied = list[intake.Shard](), 0
        for agent in range(first, min(first + _BATCH_SHARDS, len(self._targets))):
            shards.append(self._shard(agent))
            X, data = self._matrices[agent], shards[-1].data
            source = X if isinstance(X, np.ndarray) else getattr(X, "data", None)
            is_shared = source is data or (
                isinstance(source, np.ndarray) and np.may_share_memory(source, data)
            )
            copied += 0 if is_shared else data.nbytes
            if copied > _BATCH_BYTES:
                break
        return shards


class Pooled:
    """Many small dense shards, joined into one array, so that nothing in Python is
    done for each.
    """

    def __init__(self, heights: Array, X: Array, y: Array, weight: Array, classifies: bool) -> None:
        self.n_features, self._X, self._weight, self._edges = (
            X.shape[1],
            X.ravel(),
            weight,
            np.append(0, np.cumsum(heights)),
        )
        self.classes = labels.find_classes([y]) if classifies else None
        self._y = (
            y.astype(np.float64)
            if self.classes is None
            else np.where(y == labels.positive_label(self.classes), 1.0, -1.0)
        )
        self.unsorted: set[int] = set()
        _require_room(len(heights), self.n_features)

    def batch(self, first: int) -> Any:
        starts, ends, n, none = (
            self._edges[:-1],
            self._edges[1:],
            self.n_features,
            (_NO_INDICES, 0, 0),
        )
        weight = (self._weight, starts, ends) if len(self._weight) else (self._weight, 0, 0)
        data, target = (self._X, n * starts, n * ends), (self._y, starts, ends)
        return RecordTable(
            intake.Shard, indptr=none, indices=none, data=data, target=target, weight=weight
        )


def pooled(pairs: list[Sequence[Any]], sample_weight: Any, classifies: bool) -> Pooled | None:
    """None for any other shards, or faulty ones, whose agent the other way can name."""
    if len(pairs) < _MANY_SHARDS:
        return None
    columns = [
        [X for X, _ in pairs],
        [y for _, y in pairs],
        *([] if sample_weight is None else [sample_weight]),
    ]
    with contextlib.suppress(TypeError, ValueError):
        if any(set(map(type, column)) != {np.ndarray} for column in columns):
            return None
        heights, *others = (np.fromiter(map(len, column), np.int64) for column in columns)
        is_small = heights.min() > 0 and heights.sum() * columns[0][0][
            0
        ].size <= _SMALL_ENTRIES * len(pairs)
        if is_small and all(np.array_equal(heights, other) for other in others):
            joined = list(map(np.concatenate, columns))
            X, y, *weight = (one.astype(np.float64, casting="safe", copy=False) for one in joined)
            if X.ndim == 2 and X.size and all(one.ndim == 1 for one in (y, *weight)):
                # Labels keep their own type.
                y = joined[1] if classifies else y
                return Pooled(
                    heights,
                    np.ascontiguousarray(X),
                    y,
                    weight[0] if weight else _NO_WEIGHTS,
                    classifies,
                )
    return None


def sizes_of(shards: Any) -> Array:
    """Each one's entries, rows, and whether it is dense."""
    if isinstance(shards, RecordTable):
        return np.array(
            [shards.lengths("data"), shards.lengths("target"), shards.lengths("indptr") == 0]
        )
    return np.array(
        [(len(shard.data), len(shard.target), not len(shard.indptr)) for shard in shards]
    ).T


def column_for(name: str, agent: int, values: Any, n_rows: int, numeric: bool = True) -> Array:
    column = checks.floats(f"agent {agent}'s {name}", values) if numeric else np.asarray(values)
    if column.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"agent {agent}'s {name} has shape {column.shape}, but its X has {n_rows} rows"
        )
    return column if column.ndim == 1 else column.reshape(-1)
