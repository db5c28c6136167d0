"""Ways to split one data set among agents."""

import heapq
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._base.names import (
    column_of,
    labels_of,
    named_index,
    names_of,
    numbers_in,
    places_of,
    warn_of_codes,
    warn_of_named_index,
)
from .._base.origin import Origin, named_shards

SCHEMES = ("iid", "sorted", "dirichlet", "uneven")
# A target with more distinct values than this is taken to be continuous.
_MOST_CLASSES = 100


def _proportional(order: Array, shares: Array) -> list[Array]:
    return np.split(
        order, np.round(np.cumsum(shares)[:-1] / shares.sum() * len(order)).astype(np.int64)
    )


def _dirichlet(y: Array, n_agents: int, alpha: float, rng: np.random.Generator) -> list[Array]:
    """Each label is shared out in its own random proportions. A continuous target counts as ten
    labels, by decile.
    """
    classes, label = np.unique(y, return_inverse=True)
    if len(classes) > _MOST_CLASSES:
        label = 10 * label // len(classes)
    pieces = [
        _proportional(
            rng.permutation(np.flatnonzero(label == k)), rng.dirichlet(np.full(n_agents, alpha))
        )
        for k in range(label.max() + 1)
    ]
    parts = [np.concatenate(piece) for piece in zip(*pieces, strict=True)]
    _fill_empty(parts)
    return parts


def _fill_empty(parts: list[Array]) -> None:
    """Give each empty part the last row of the part that is then the largest."""
    largest_first = [(-len(part), agent) for agent, part in enumerate(parts)]
    heapq.heapify(largest_first)
    for agent, part in enumerate(parts):
        if len(part) == 0:
            negated_size, largest = largest_first[0]
            parts[agent] = parts[largest][-1:]
            parts[largest] = parts[largest][:-1]
            heapq.heapreplace(largest_first, (negated_size + 1, largest))


def rows_by_owner(owners: Array, n_agents: int | None) -> list[Array]:
    """Rows of equal value stay together. With fewer agents than values, each takes a run of about
    equal size.
    """
    if owners.dtype.kind in "fO" and any(map(checks.is_missing, set(owners.tolist()))):
        raise ValueError("the column that names each row's agent contains NaN or a missing value")
    values, owner, counts = np.unique(owners, return_inverse=True, return_counts=True)
    n_agents = n_agents or len(values)
    if n_agents > len(values):
        raise ValueError(
            f"the column has {len(values)} distinct values, too few for {n_agents} agents"
        )
    ends = np.cumsum(counts)
    cuts = [-1]
    for agent in range(1, n_agents):
        ideal = int(np.searchsorted(ends, agent * len(owners) / n_agents))
        cuts.append(min(max(ideal, cuts[-1] + 1), len(values) - 1 - (n_agents - agent)))
    return np.split(np.argsort(owner, kind="stable"), ends[cuts[1:]])


def split_rows(y: Array, n_agents: int, scheme: str, alpha: float, seed: Any) -> list[Array]:
    """Return each agent's row numbers."""
    rng = checks.random_generator(seed)
    alpha = checks.real("alpha", alpha, positive=True)
    if checks.integer("n_agents", n_agents, 1) > len(y):
        raise ValueError(
            f"{n_agents} agents cannot share {len(y)} rows: some shards would be empty"
        )
    if checks.choice("scheme", scheme, SCHEMES) == "dirichlet":
        return _dirichlet(y, n_agents, alpha, rng)
    order = rng.permutation(len(y))
    if scheme == "uneven":
        extra = _proportional(order[n_agents:], rng.dirichlet(np.full(n_agents, alpha)))
        return [np.append(rows, first) for rows, first in zip(extra, order[:n_agents], strict=True)]
    if scheme == "sorted":
        order = order[np.argsort(y[order], kind="stable")]
    return np.array_split(order, n_agents)


def partition(
    X: Any,
    y: Any,
    n_agents: int | None = None,
    seed: Any = 0,
    *,
    scheme: str = "iid",
    alpha: float = 0.5,
    by: Any = None,
) -> list[tuple[Any, Array]]:
    """Split (X, y) into one shard per agent. Every row goes to one agent, and no shard is empty.

    Args:
        X: The rows: an array, a sparse matrix or a data frame.
        y: Their targets.
        n_agents: The number of shards.
        seed: Fixes the shuffle.
        scheme: "iid" shuffles into equal shards; "sorted" cuts the rows in the order of their
            labels; "dirichlet" gives each agent its own mix of labels; "uneven" shuffles into
            shards of random sizes.
        alpha: The concentration for the last two. Smaller is more skewed.
        by: A column's number, a data frame's column by name, or one value per row.
            Rows of equal value go to the same agent, and `n_agents`
            defaults to the number of values.

    Examples:
        >>> dg.partition(X, y, 4, scheme="sorted")
    """
    names = names_of(X)
    labels = labels_of(X)
    if labels is not None:
        X, by, names = _from_frame(X, labels, names, by)
    X = checks.canonical_csr("X", X) if sp.issparse(X) and X.format != "csr" else X
    y = checks.as_array(y)
    X = X if sp.issparse(X) or isinstance(X, np.ma.MaskedArray) else np.asarray(X)
    # Survival data have two targets, of which the event is the last.
    if X.ndim != 2 or y.shape not in [(X.shape[0], *more) for more in ((), (1,), (2,))]:
        raise ValueError(
            f"X of shape {X.shape} and y of shape {y.shape} must be a matrix and one target per row"
        )
    y = y.reshape(-1) if y.size == len(y) else y
    if by is None:
        if n_agents is None:
            raise TypeError("partition needs n_agents, or a column to split by")
        parts = split_rows(y if y.ndim == 1 else y[:, -1], n_agents, scheme, alpha, seed)
    else:
        parts = rows_by_owner(
            _owners(X, by), None if n_agents is None else checks.integer("n_agents", n_agents, 1)
        )
    return named_shards([(X[rows], y[rows]) for rows in parts], names, Origin(is_split=by is None))


def _from_frame(
    frame: Any, labels: list[Any], names: list[str] | None, by: Any
) -> tuple[Array, Any, list[str] | None]:
    """Return a frame's matrix, `by` and the features' names. A column that `by` names is no
    feature.
    """
    if isinstance(by, str) and by in named_index(frame) and by not in labels:
        by = np.asarray(frame.index.get_level_values(by))
    else:
        warn_of_named_index(frame, "X")
    warn_of_codes(frame, "X", but=by if isinstance(by, str) else None)
    if not isinstance(by, str):
        return checks.without_na(checks.as_array(frame)), by, names
    (place,) = places_of([by], list(map(str, labels)), "X")
    others = [k for k in range(len(labels)) if k != place]
    return numbers_in(frame, others, "X"), column_of(frame, place), [str(labels[k]) for k in others]


def _owners(X: Any, by: Any) -> Array:
    if np.ndim(by) == 0:
        if checks.integer("by", by, -X.shape[1]) >= X.shape[1]:
            raise ValueError(f"by names column {by}, out of range for {X.shape[1]} features")
        return X[:, [by]].toarray().ravel() if sp.issparse(X) else X[:, by]
    if np.shape(by) != (X.shape[0],):
        raise ValueError(f"by has shape {np.shape(by)}, but X has {X.shape[0]} rows")
    return checks.as_array(by)
