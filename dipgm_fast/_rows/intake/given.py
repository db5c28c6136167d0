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
from .batches import Batch, Deal

_NO_INDICES = np.zeros(0, np.int32)
_NO_WEIGHTS = np.zeros(0)
_NO_ROW_NUMBERS = np.zeros(0, np.int64)
# The kernels get at most so many shards at once, and so many bytes of converted copies.
_MOST_SHARDS = 4096
_MOST_COPIED_BYTES = 2**24
# Shards are quicker to join than to go through if they have so many entries each, and so many more.
_SMALL_ENTRIES = 500
_FEW_ENTRIES = 2**15


class Run(NamedTuple):
    """Consecutive shards. The first four fields are those of `planning.Shards`."""

    arrays: list[planning.Arrays]
    edges: Array
    picks: Array
    centre: Array
    n_entries: Array
    most_rows: int
    most_dense_rows: int


def _is_ready(array: Any, dtype: type) -> bool:
    """Whether the kernels can read it as it is."""
    is_array = type(array) is np.ndarray and array.dtype == dtype
    return is_array and array.flags.c_contiguous and array.flags.aligned


def _as_indices(name: str, indices: Array) -> Array:
    if indices.dtype != np.int32 and not 0 <= np.bitwise_or.reduce(indices) <= MAX_SHARD_ENTRIES:
        raise ValueError(f"{name} has a sparse index out of range")
    return np.ascontiguousarray(indices, dtype=np.int32)


def _as_vector(values: Array) -> Array:
    values = np.asarray(values).ravel()
    return values if values.flags.aligned else values.copy()


def _shape_of(agent: int, X: Any) -> tuple[int, ...]:
    shape = X.shape if hasattr(X, "shape") else checks.floats(f"agent {agent}'s X", X).shape
    if len(shape) != 2:
        raise ValueError(f"agent {agent}'s X must have 2 dimensions, not shape {shape}")
    if 0 in shape:
        raise ValueError(f"agent {agent}'s shard is empty: X has shape {shape}")
    # Counting a sparse matrix's entries is slow, and only a huge shape can hold too many.
    is_huge = shape[0] * shape[1] > MAX_SHARD_ENTRIES
    if is_huge and max(getattr(X, "size", 0), shape[0]) > MAX_SHARD_ENTRIES:
        raise _too_large(agent)
    return shape


def _too_large(agent: int) -> ValueError:
    return ValueError(
        f"agent {agent}'s X has more than {MAX_SHARD_ENTRIES:,} entries or rows; use more agents"
    )


def n_features_of(batch: Batch) -> int:
    """Return the number of columns of a problem's first batch."""
    if batch.deal is None:
        return _shape_of(0, batch.matrices[0])[1]
    heights, _, centre = batch.deal
    if max(heights) * len(centre) > MAX_SHARD_ENTRIES:
        raise _too_large(heights.index(max(heights)))
    return len(centre)


def _digits_as_numbers(values: Any) -> Any:
    """Files give a target such as 007 as text, since it may be a label."""
    is_text = isinstance(values, np.ndarray) and values.dtype.kind == "U"
    return values.astype(np.float64) if is_text and np.char.isdecimal(values).all() else values


def column_for(name: str, agent: int, values: Any, n_rows: int, numeric: bool = True) -> Array:
    """Validate what must have one entry for each of an agent's rows."""
    column = (
        checks.as_array(values)
        if not numeric
        else checks.floats(f"agent {agent}'s {name}", _digits_as_numbers(values))
    )
    if column.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"agent {agent}'s {name} has shape {column.shape}, but its X has {n_rows} rows"
        )
    return column if column.ndim == 1 else column.reshape(-1)


class Given:
    """Converts a few shards at a time, so that few converted copies are ever alive.

    Shards are numbered within the batch. If the loss `classifies`, their targets become ±1.
    """

    def __init__(self, batch: Batch, n_features: int, classifies: bool) -> None:
        self._batch = batch
        self._centre = np.zeros(n_features)
        self._targets = []
        pairs = zip(batch.matrices, batch.targets, strict=True)
        for agent, (X, y) in enumerate(pairs, batch.first):
            n_rows, n_columns = _shape_of(agent, X)
            if n_columns != n_features:
                raise ValueError(
                    f"agent {agent}'s X has {n_columns} features, but agent 0's has {n_features}"
                )
            if not (_is_ready(y, np.float64) and y.shape == (n_rows,)):
                y = _as_vector(column_for("y", agent, y, n_rows, numeric=not classifies))
            self._targets.append(y)
        self.classes = labels.find_classes(self._targets, batch.first) if classifies else None
        self.with_repeats: set[int] = set()
        """The shards that have been found to give some entry twice."""

    def _entries(self, k: int) -> tuple[Array, Array, Array, bool]:
        """Return the shard's indptr, indices and data, and whether those are a copy."""
        X = given = self._batch.matrices[k]
        if _is_ready(X, np.float64):
            return _NO_INDICES, _NO_INDICES, X.ravel(), False
        name = f"agent {self._batch.first + k}'s X"
        if not sp.issparse(X):
            return _NO_INDICES, _NO_INDICES, _as_vector(checks.floats(name, X)), True
        if k in self.with_repeats or X.format != "csr":
            X = checks.canonical_csr(name, X)
        if len(X.indptr) != len(self._targets[k]) + 1 or len(X.indices) != len(X.data):
            raise ValueError(f"{name} has a broken sparse structure")
        data = X.data if _is_ready(X.data, np.float64) else _as_vector(checks.floats(name, X.data))
        is_copy = X is not given or data is not X.data
        return _as_indices(name, X.indptr), _as_indices(name, X.indices), data, is_copy

    def _weight(self, k: int, given: Any) -> Array:
        agent = self._batch.first + k
        return _as_vector(column_for("sample_weight", agent, given, len(self._targets[k])))

    def run_from(self, first: int) -> Run:
        weights = self._batch.weights
        arrays = []
        n_entries = []
        most_rows = most_dense_rows = n_copied_bytes = 0
        for k in range(first, min(first + _MOST_SHARDS, len(self._targets))):
            indptr, indices, data, is_copy = self._entries(k)
            y = self._targets[k]
            weight = None if weights is None else weights[k]
            own = planning.Arrays(
                indptr=indptr,
                indices=indices,
                data=data,
                target=y if self.classes is None else labels.signs(y, self.classes),
                weight=_NO_WEIGHTS if weight is None else self._weight(k, weight),
            )
            arrays.append(own)
            n_entries.append(len(data) + len(y))
            most_rows = max(most_rows, len(y))
            most_dense_rows = max(most_dense_rows, 0 if len(indptr) else len(y))
            n_copied_bytes += is_copy * data.nbytes
            if n_copied_bytes > _MOST_COPIED_BYTES:
                break
        return Run(
            arrays=arrays,
            edges=_NO_ROW_NUMBERS,
            picks=_NO_ROW_NUMBERS,
            centre=self._centre,
            n_entries=np.array(n_entries),
            most_rows=most_rows,
            most_dense_rows=most_dense_rows,
        )


class Pooled:
    """Dense shards in one array, so that Python does nothing for each."""

    def __init__(self, deal: Deal, X: Array, y: Array, weight: Array, classifies: bool) -> None:
        self.classes = labels.find_classes([y]) if classifies else None
        self.with_repeats: set[int] = set()
        arrays = planning.Arrays(
            indptr=_NO_INDICES,
            indices=_NO_INDICES,
            data=X.ravel(),
            target=y if self.classes is None else labels.signs(y, self.classes),
            weight=weight,
        )
        most_rows = max(deal.heights)
        self._run = Run(
            arrays=[arrays],
            edges=np.array([0, *itertools.accumulate(deal.heights)]),
            picks=deal.picks,
            centre=deal.centre,
            n_entries=(X.shape[1] + 1) * np.array(deal.heights),
            most_rows=most_rows,
            most_dense_rows=most_rows,
        )

    def run_from(self, first: int) -> Run:
        return self._run


def taken_in(batch: Batch, n_features: int, classifies: bool) -> Given | Pooled:
    """Return the batch in the form from which it is stored soonest."""
    if batch.deal is None:
        return _joined(batch, n_features, classifies) or Given(batch, n_features, classifies)
    weight = np.concatenate(batch.weights) if batch.weights else _NO_WEIGHTS
    y = batch.targets[0] if classifies else np.ascontiguousarray(batch.targets[0], np.float64)
    return Pooled(batch.deal, batch.matrices[0], y, weight, classifies)


def _joined(batch: Batch, n_features: int, classifies: bool) -> Pooled | None:
    """Join small dense shards. Return None for others, or faulty ones, which `Given` can name."""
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
            deal = Deal(heights, _NO_ROW_NUMBERS, np.zeros(n_features))
            return Pooled(deal, X, y, weight, classifies)
    return None
