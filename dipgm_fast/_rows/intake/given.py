"""A batch of shards as the caller has them, validated and handed to the kernels."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.smooth.intake import planning

from ..._base import checks
from ..._base.checks import Array
from ..._base.limits import MAX_SHARD_ENTRIES
from . import labels
from .batches import Batch

_NO_INDICES = np.zeros(0, np.int32)
_NO_WEIGHTS = np.zeros(0)
_NO_EDGES = np.zeros(0, np.int64)
# The kernels get at most so many shards at once, and so many bytes of converted copies.
_MOST_SHARDS = 4096
_MOST_COPIED_BYTES = 2**24
# Shards are quicker to join than to go through if they have so many entries each, and so many more.
_SMALL_ENTRIES = 500
_FEW_ENTRIES = 2**15


class Run(NamedTuple):
    """Consecutive shards. The first two fields are those of `planning.Shards`."""

    arrays: list[planning.Arrays]
    edges: Array
    n_entries: Array
    most_rows: int
    most_dense_rows: int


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


def _digits_as_numbers(values: Any) -> Any:
    """Files give a target such as 007 as text, since it may be a label."""
    is_text = isinstance(values, np.ndarray) and values.dtype.kind == "U"
    return values.astype(np.float64) if is_text and np.char.isdecimal(values).all() else values


def column_for(name: str, agent: int, values: Any, n_rows: int, numeric: bool = True) -> Array:
    """Validate what must have one entry for each of an agent's rows."""
    column = (
        np.asarray(values)
        if not numeric
        else checks.floats(f"agent {agent}'s {name}", _digits_as_numbers(values))
    )
    if column.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"agent {agent}'s {name} has shape {column.shape}, but its X has {n_rows} rows"
        )
    return column if column.ndim == 1 else column.reshape(-1)


def require_features_of_first(agent: int, n_features: int, of_first: int) -> None:
    if n_features != of_first:
        raise ValueError(
            f"agent {agent}'s X has {n_features} features, but agent 0's has {of_first}"
        )


class Given:
    """Converts a few shards at a time, so that few converted copies are ever alive.

    Shards are numbered within the batch. If the loss `classifies`, their targets become ±1.
    """

    def __init__(self, batch: Batch, n_features: int, classifies: bool) -> None:
        self._batch = batch
        self._targets = []
        pairs = zip(batch.matrices, batch.targets, strict=True)
        for agent, (X, y) in enumerate(pairs, batch.first):
            n_rows, n_columns = shape_of(agent, X)
            require_features_of_first(agent, n_columns, n_features)
            self._targets.append(column_for("y", agent, y, n_rows, numeric=not classifies))
        self.classes = labels.find_classes(self._targets, batch.first) if classifies else None
        self.with_repeats: set[int] = set()
        """The shards that have been found to give some entry twice."""

    def _entries(self, k: int) -> tuple[Array, Array, Array]:
        name = f"agent {self._batch.first + k}'s X"
        X = self._batch.matrices[k]
        if isinstance(X, np.ndarray) or not sp.issparse(X):
            return _NO_INDICES, _NO_INDICES, _aligned(np.asarray(checks.floats(name, X)))
        if k in self.with_repeats or X.format != "csr":
            X = checks.canonical_csr(name, X)
        if len(X.indptr) != X.shape[0] + 1 or len(X.indices) != len(X.data):
            raise ValueError(f"{name} has a broken sparse structure")
        data = _aligned(checks.floats(name, X.data))
        return _narrow(name, X.indptr), _narrow(name, X.indices), data

    def _shard(self, k: int) -> planning.Arrays:
        indptr, indices, data = self._entries(k)
        y = self._targets[k]
        target = _aligned(y) if self.classes is None else labels.signs(y, self.classes)
        weight = _NO_WEIGHTS
        if self._batch.weights is not None and (given := self._batch.weights[k]) is not None:
            weight = _aligned(column_for("sample_weight", self._batch.first + k, given, len(y)))
        return planning.Arrays(
            indptr=indptr, indices=indices, data=data, target=target, weight=weight
        )

    def run_from(self, first: int) -> Run:
        shards = []
        n_copied_bytes = 0
        for k in range(first, min(first + _MOST_SHARDS, len(self._targets))):
            shards.append(self._shard(k))
            X = self._batch.matrices[k]
            source = X if isinstance(X, np.ndarray) else getattr(X, "data", None)
            data = shards[-1].data
            if not (isinstance(source, np.ndarray) and np.may_share_memory(source, data)):
                n_copied_bytes += data.nbytes
            if n_copied_bytes > _MOST_COPIED_BYTES:
                break
        n_entries = np.array([len(one.data) + len(one.target) for one in shards])
        most_rows = max(len(one.target) for one in shards)
        most_dense_rows = max(0 if len(one.indptr) else len(one.target) for one in shards)
        return Run(shards, _NO_EDGES, n_entries, most_rows, most_dense_rows)


class Pooled:
    """Small dense shards, joined into one array, so that Python does nothing for each."""

    def __init__(self, heights: list[int], X: Array, y: Array, weight: Array, classifies: bool):
        self.classes = labels.find_classes([y]) if classifies else None
        self.with_repeats: set[int] = set()
        arrays = planning.Arrays(
            indptr=_NO_INDICES,
            indices=_NO_INDICES,
            data=X.ravel(),
            target=y if self.classes is None else labels.signs(y, self.classes),
            weight=weight,
        )
        edges = np.array([0, *itertools.accumulate(heights)])
        n_entries = (X.shape[1] + 1) * np.array(heights)
        self._run = Run([arrays], edges, n_entries, max(heights), max(heights))

    def run_from(self, first: int) -> Run:
        return self._run


def pooled(batch: Batch, n_features: int, classifies: bool) -> Pooled | None:
    """Return None for any other shards, or for faulty ones, whose agent `Given` can name."""
    vectors = [batch.targets, *filter(None, [batch.weights])]
    if set(map(type, itertools.chain(batch.matrices, *vectors))) != {np.ndarray}:
        return None
    with contextlib.suppress(TypeError, ValueError):
        heights = list(map(len, batch.matrices))
        is_small = sum(heights) * n_features <= _SMALL_ENTRIES * len(heights) + _FEW_ENTRIES
        is_matched = heights == list(map(len, vectors[0])) == list(map(len, vectors[-1]))
        if not (is_small and is_matched and min(heights)):
            return None
        # Labels keep their own type, and joining must not turn one kind into another.
        kind = batch.targets[0].dtype if classifies else np.float64
        X = np.concatenate(batch.matrices, dtype=np.float64, casting="safe")
        y = np.concatenate(batch.targets, dtype=kind, casting="no" if classifies else "safe")
        weight = np.concatenate(batch.weights or [_NO_WEIGHTS], dtype=np.float64, casting="safe")
        if X.shape[1:] == (n_features,) and y.ndim == weight.ndim == 1:
            return Pooled(heights, X, y, weight, classifies)
    return None
