"""The common base of losses and penalties."""

import hashlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp


def _parameters(described: "Described") -> dict[str, Any]:
    return {name: value for name, value in vars(described).items() if not name.startswith("_")}


def _key(described: "Described") -> Hashable:
    if "_key" not in vars(described):
        vars(described)["_key"] = _content(described, stable=False)
    return vars(described)["_key"]


def stable_key(described: "Described") -> Hashable:
    """Equal for equal objects, and with the same repr in every process."""
    return _content(described, stable=True)


def _content(value: Any, stable: bool) -> Hashable:
    if isinstance(value, float | int):
        return value
    if isinstance(value, np.ndarray):
        numbers = np.ascontiguousarray(value, dtype=np.float64).data
        return value.shape, hashlib.sha256(numbers).hexdigest()
    if isinstance(value, Described):
        return type(value).__name__, _content(tuple(_parameters(value).values()), stable)
    if isinstance(value, tuple):
        return tuple([_content(item, stable) for item in value])
    if sp.issparse(value) and not stable:
        # Stored digests need the form below, which takes longer.
        digest = hashlib.sha256(value.data.data)
        for indices in (value.indptr, value.indices):
            digest.update(indices.astype(np.uint32).data)
        return value.shape, digest.digest()
    if sp.issparse(value):
        return value.shape, _content(
            np.concatenate((value.indptr, value.indices, value.data)), stable
        )
    if stable and hasattr(value, "py_func"):
        code = value.py_func.__code__
        return (
            code.co_name,
            code.co_names,
            tuple(item for item in code.co_consts if isinstance(item, int | float)),
        )
    return value


def _brief(value: Any) -> str:
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.ndim):
        return f"<{'×'.join(map(str, value.shape))} array>"
    if isinstance(value, tuple):
        return f"<{len(value)} items>"
    return getattr(value, "__name__", None) or str(value)


class Described:
    """An immutable object that is fully described by its public attributes, and equal to any other
    like it.
    """

    def _describe(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
                value = float(value) if value.ndim == 0 else value
            vars(self)[name] = value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __getstate__(self) -> dict[str, Any]:
        return _parameters(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Described) and _key(self) == _key(other))

    def __hash__(self) -> int:
        return hash(_key(self))

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in _parameters(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"
