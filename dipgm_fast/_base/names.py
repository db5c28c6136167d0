"""Columns by name, in files and in the data frames of pandas, polars and Arrow."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import Array


def plain(name: str) -> str:
    """Without what people do not see as a difference: letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def places_of(wanted: Sequence[str], names: Sequence[str], owner: str) -> list[int]:
    """Where each wanted column is among the names: spelled exactly so or, failing that, plainly."""
    if list(wanted) == list(names):
        return list(range(len(names)))
    exact, loose = dict[str, list[int]](), dict[str, list[int]]()
    for place, name in enumerate(names):
        exact.setdefault(name, []).append(place)
        loose.setdefault(plain(name), []).append(place)
    places = []
    for name in wanted:
        if len(found := exact.get(name) or loose.get(plain(name), [])) != 1:
            cause = f"{len(found)} columns named {name!r}" if found else f"no column {name!r}"
            raise ValueError(
                f"{owner} has {cause}; its columns are {', '.join(map(repr, names[:40]))}"
            )
        places += found
    if len(set(places)) < len(places):
        raise ValueError(f"{owner} cannot be matched by name, as the same name is wanted twice")
    return places


def labels_of(X: Any) -> list[Any] | None:
    """A data frame's column labels."""
    if isinstance(X, np.ndarray) or hasattr(X, "nnz"):
        return None
    labels = getattr(X, "column_names", None) if hasattr(X, "schema") else None
    labels = getattr(X, "columns", None) if labels is None else labels
    return None if labels is None else list(labels)


def names_of(X: Any) -> list[str] | None:
    """Its labels, unless those are only numbers."""
    labels = labels_of(X)
    return (
        list(map(str, labels))
        if labels and any(isinstance(label, str | tuple) for label in labels)
        else None
    )


def column_of(frame: Any, place: int) -> Array:
    if hasattr(frame, "iloc"):
        return np.asarray(frame.iloc[:, place])
    return np.asarray(
        frame.to_series(place) if hasattr(frame, "to_series") else frame.column(place)
    )


def numbers_in(frame: Any, places: Sequence[int], owner: str) -> Array:
    out = np.empty((frame.shape[0], len(places)))
    for k, place in enumerate(places):
        try:
            if (column := column_of(frame, place)).dtype.kind not in "biufO":
                raise TypeError(f"its type is {column.dtype}")
            out[:, k] = column
        except (TypeError, ValueError) as error:
            label = (labels_of(frame) or [])[place]
            raise ValueError(
                f"{owner}: column {label!r} must hold real numbers, none missing: {error}"
            ) from None
    return out


def in_one_order(
    matrices: list[Any], wanted: list[str] | None
) -> tuple[list[Any], list[str] | None]:
    """The agents' X, with data frames as arrays in the wanted order, or else the first frame's; and
    the names.
    """
    frames = {
        agent: labels for agent, X in enumerate(matrices) if (labels := labels_of(X)) is not None
    }
    named = [agent for agent in frames if names_of(matrices[agent])]
    wanted = wanted or (names_of(matrices[named[0]]) if named else None)
    numbered, matrices = next(iter(frames.values()), []), list(matrices)
    for agent, labels in frames.items():
        owner, places = f"agent {agent}'s X", list(range(len(labels)))
        if wanted and agent in named:
            places = places_of(wanted, list(map(str, labels)), owner)
            if extra := set(range(len(labels))).difference(places):
                raise ValueError(
                    f"{owner} has the column {labels[min(extra)]!r}, which is not among the"
                    " features"
                )
        elif labels != numbered and sorted(map(str, labels)) == sorted(map(str, numbered)):
            places = places_of(list(map(str, numbered)), list(map(str, labels)), owner)
        matrices[agent] = numbers_in(matrices[agent], places, owner)
    return matrices, wanted


class NamedShards(list[Any]):
    """Shards as arrays, which remember their columns' names."""

    feature_names: list[str] | None = None

    def __getitem__(self, where: Any) -> Any:
        found = super().__getitem__(where)
        return named_shards(found, self.feature_names) if isinstance(where, slice) else found


def named_shards(shards: list[Any], names: list[str] | None) -> list[Any]:
    if names is None:
        return shards
    named = NamedShards(shards)
    named.feature_names = names
    return named
