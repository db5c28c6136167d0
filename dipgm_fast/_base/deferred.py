"""Fields of a result that are made only when read, as they take much memory or time."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .checks import Array

Kind = TypeVar("Kind", bound=type)
Deferred = Array | Callable[[], Array]
_MOST_COPIED_BYTES = 2**26


def made(value: Deferred) -> Array:
    return value() if callable(value) else value


class EqualRows:
    """Makes a matrix whose rows are all one row. A large one is a read-only view of that row.

    Pickled results name this class.
    """

    def __init__(self, row: Array, n_rows: int, width: int | None = None) -> None:
        self.row = row
        self.shape = (n_rows, len(row) if width is None else width)

    def __call__(self) -> Array:
        view = np.broadcast_to(self.row, self.shape)
        return view if view.nbytes > _MOST_COPIED_BYTES else view.copy()


class _OnDemand:
    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        vars(instance)[self._name] = value = made(vars(instance)[self._name])
        return value

    def __set__(self, instance: Any, value: Deferred) -> None:
        vars(instance)[self._name] = value


def on_demand(*names: str) -> Callable[[Kind], Kind]:
    """Let these fields of a dataclass be given as functions, which are called when first read."""

    def decorate(kind: Kind) -> Kind:
        for name in names:
            setattr(kind, name, _OnDemand(name))
        return kind

    return decorate


def all_made(instance: Any) -> dict[str, Any]:
    """Return an object's attributes for a pickle, in which only `EqualRows` stay deferred."""
    return {
        name: value if isinstance(value, EqualRows) else getattr(instance, name)
        for name, value in list(vars(instance).items())
    }
