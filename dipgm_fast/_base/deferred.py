"""Parts of a result that take too much memory or time to make unless someone asks for them."""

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
    """Past a size, the array is a read-only view of the one row."""

    def __init__(self, row: Array, n_rows: int) -> None:
        self.row = row
        self._n_rows = n_rows

    def __call__(self) -> Array:
        view = np.broadcast_to(self.row, (self._n_rows, len(self.row)))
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
    """Its attributes, for a pickle."""
    return {name: getattr(instance, name) for name in list(vars(instance))}
