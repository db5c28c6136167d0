"""Requests and replies, and their form on the wire.

Both are named tuples. A request's fields are numbers and vectors. A reply's fields are added up on
the way to the root, unless they are wrapped in one of the classes here; a field may also be None,
or another reply.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.checks import Array

Message = TypeVar("Message", bound=tuple[Any, ...])
_SCALARS = (bool, int, float)


class Largest(NamedTuple):
    """A number of which the root gets the maximum."""

    value: float


class LargestEach(NamedTuple):
    """A vector of which the root gets the maximum, entry by entry."""

    values: Array


class ByColumn(NamedTuple):
    """Vectors over the columns, of which a link carries those that the agents below it use."""

    values: Array
    columns: Array | None = None
    """Those that the entries belong to, if they are not all."""


class Symmetric(NamedTuple):
    """A matrix, of which a link carries a triangle. With `columns`, it is cut like `ByColumn`."""

    matrix: Array
    columns: Array | None = None
    n_known: int = 0
    """The entries among so many first columns are not carried."""


_WRAPPERS = {Largest, LargestEach, ByColumn, Symmetric}
_CONTAINERS = (tuple, list)


def size_of(requests: Iterable[tuple[Any, ...]]) -> int:
    """Return how many numbers some requests take, each with a code for its kind.

    A vector takes its length and its entries or, if that is shorter, those entries that are not 0.
    """
    size = 0
    for request in requests:
        size += 1 + len(request)
        for field in request:
            if isinstance(field, np.ndarray):
                size += min(len(field), 1 + 2 * int(np.count_nonzero(field)))
    return size


def encoded(request: tuple[Any, ...]) -> Array:
    """The request as doubles. A negative length announces a sparse vector."""
    parts: list[Any] = [[]]
    for field in request:
        if not isinstance(field, np.ndarray):
            parts.append([field])
            continue
        used = np.flatnonzero(field)
        if 1 + 2 * len(used) < len(field):
            parts += [[-len(field), len(used)], used, field[used]]
        else:
            parts += [[len(field)], field]
    return np.concatenate(parts, dtype=np.float64)


def decoded(kind: type[Message], wire: Array) -> tuple[Message, Array]:
    """The request at the start of `wire`, and what is left. Its vectors come back as doubles."""
    fields = []
    for annotation in kind.__annotations__.values():
        head = wire[0]
        wire = wire[1:]
        if annotation in _SCALARS:
            fields.append(annotation(head))
        elif head >= 0:
            vector, wire = np.split(wire, [int(head)])
            fields.append(vector)
        else:
            count = int(wire[0])
            _, used, values, wire = np.split(wire, [1, 1 + count, 1 + 2 * count])
            vector = np.zeros(-int(head))
            vector[used.astype(np.intp)] = values
            fields.append(vector)
    return kind(*fields), wire


def parts_of_reply(reply: Any) -> list[Any]:
    """The numbers, vectors and wrapped fields of a reply, in order."""
    parts = []
    pending = [reply]
    while pending:
        field = pending.pop()
        if type(field) not in _WRAPPERS and isinstance(field, _CONTAINERS):
            pending += field[::-1]
        elif field is not None:
            parts.append(field)
    return parts


def _carried(part: Any, is_used: Array | None) -> tuple[Array, Any]:
    """A part as an array, and the index of what crosses a link below which `is_used` holds."""
    if isinstance(part, ByColumn):
        if is_used is None:
            return part.values, ...
        return part.values, (..., is_used if part.columns is None else is_used[part.columns])
    if isinstance(part, Symmetric):
        kept = np.arange(len(part.matrix))
        if is_used is not None and part.columns is not None:
            kept = kept[is_used[part.columns]]
        rows, columns = np.tril_indices(len(kept))
        is_new = kept[rows] >= part.n_known
        return part.matrix, (kept[rows[is_new]], kept[columns[is_new]])
    return np.asarray(part[0] if isinstance(part, Largest | LargestEach) else part), ...


def packed(reply: Any, is_used: Array | None) -> Array:
    carried = (_carried(part, is_used) for part in parts_of_reply(reply))
    return np.concatenate([values[index].ravel() for values, index in carried], dtype=np.float64)


def combined(reply: Any, wire: Array, is_used: Array | None) -> tuple[Any, Array]:
    """A new reply with a child's packed one added in, and what is left of `wire`."""
    if reply is None:
        return None, wire
    if isinstance(reply, Largest):
        return Largest(float(np.maximum(reply.value, wire[0]))), wire[1:]
    if isinstance(reply, LargestEach):
        own, rest = np.split(wire, [len(reply.values)])
        return LargestEach(np.maximum(reply.values, own)), rest
    if isinstance(reply, tuple | list) and not isinstance(reply, ByColumn | Symmetric):
        fields = []
        for field in reply:
            field, wire = combined(field, wire, is_used)
            fields.append(field)
        return (fields if isinstance(reply, list) else type(reply)(*fields)), wire
    values, index = _carried(reply, is_used)
    own = values[index]
    total = values.astype(np.float64)
    total[index] = own + wire[: own.size].reshape(own.shape)
    rest = wire[own.size :]
    if isinstance(reply, Symmetric):
        total[index[::-1]] = total[index]
        return reply._replace(matrix=total), rest
    if isinstance(reply, ByColumn):
        return reply._replace(values=total), rest
    return (total if total.ndim else float(total)), rest
