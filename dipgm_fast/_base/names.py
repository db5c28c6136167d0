"""Columns by name, in files and in the data frames of pandas, polars and Arrow."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import Array, as_array, without_na
from .origin import NamedShards  # noqa: F401 - earlier releases pickled it by this name
from .warnings import warn

# What R's packages call a first column of row names.
ROW_NAMES = ("rownames", "row.names", "row_names", "rowname", "...1")


def plain(name: str) -> str:
    """Return a name without the differences that people overlook: case, spacing and
    Unicode form.
    """
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def places_of(wanted: Sequence[str], names: Sequence[str], owner: str) -> list[int]:
    """Find each wanted column among the names, by its exact spelling or else its plain one."""
    if list(wanted) == list(names):
        return list(range(len(names)))
    exact = dict[str, list[int]]()
    loose = dict[str, list[int]]()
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


def features_named(column: str, names: Sequence[str], owner: str) -> list[int]:
    """Find a feature by its name, or else the features of all the levels of a category."""
    known = list(map(plain, names))
    levels = [
        place
        for place, name in enumerate(known)
        if name.startswith(f"{plain(column)}=") and not _is_product(name, known)
    ]
    if levels and plain(column) not in known:
        return levels
    return places_of([column], names, f"{owner}: the model")


def _is_product(name: str, names: Sequence[str]) -> bool:
    return any(name[:k] in names and name[k + 1 :] in names for k, c in enumerate(name) if c == ":")


def labels_of(X: Any) -> list[Any] | None:
    """Return a data frame's column labels, or None for anything else."""
    if isinstance(X, np.ndarray) or hasattr(type(X), "nnz"):
        return None
    labels = getattr(X, "column_names", None) if hasattr(X, "schema") else None
    labels = getattr(X, "columns", None) if labels is None else labels
    return None if labels is None else list(labels)


def names_of(X: Any) -> list[str] | None:
    """Return a data frame's labels as text, or None if it has only numbers for labels."""
    labels = labels_of(X)
    if not labels or not any(isinstance(label, str | tuple) for label in labels):
        return None
    return list(map(str, labels))


def _column(frame: Any, place: int) -> Any:
    if hasattr(frame, "iloc"):
        return frame.iloc[:, place]
    return frame.to_series(place) if hasattr(frame, "to_series") else frame.column(place)


def column_of(frame: Any, place: int) -> Array:
    return as_array(_column(frame, place))


def warn_of_codes(frame: Any, owner: str, but: Any = None) -> None:
    """Warn of row names, and of columns that are declared categorical, as they pass for numbers."""
    labels = labels_of(frame) or []
    if labels and labels[0] != but and plain(str(labels[0])) in ROW_NAMES:
        warn(
            f"{owner}: column {labels[0]!r} names the rows, but is taken as a feature", UserWarning
        )
    kinds = getattr(frame, "dtypes", getattr(getattr(frame, "schema", None), "types", ()))
    for label, kind in zip(labels, kinds, strict=False):
        if str(kind).lower().startswith(("categor", "dictionary", "enum")) and label != but:
            warn(
                f"{owner}: column {label!r} is categorical, but is taken as a number; give it a 0/1"
                " column for each level, as pandas.get_dummies does",
                UserWarning,
            )


def numbers_in(frame: Any, places: Sequence[int], owner: str) -> Array:
    out = np.empty((frame.shape[0], len(places)))
    for k, place in enumerate(places):
        try:
            if (column := column_of(frame, place)).dtype.kind not in "biufO":
                raise TypeError(f"its type is {column.dtype}")
            out[:, k] = without_na(column)
        except (TypeError, ValueError) as error:
            label = (labels_of(frame) or [])[place]
            raise ValueError(
                f"{owner}: column {label!r} must hold real numbers, none missing: {error}"
            ) from None
    return out


def named_index(frame: Any) -> list[str]:
    """Return the names of a pandas index, which `to_numpy` and the columns leave out."""
    names = (
        getattr(getattr(frame, "index", None), "names", None) if hasattr(frame, "iloc") else None
    )
    return [str(name) for name in names or () if name is not None]


def warn_of_named_index(frame: Any, owner: str) -> None:
    for name in named_index(frame):
        message = f"{owner} has the index {name!r}, which is no feature; reset_index() makes it one"
        warn(message, UserWarning)


def in_one_order(
    matrices: list[Any], wanted: list[str] | None, first_agent: int, first_labels: list[Any]
) -> tuple[list[Any], list[str] | None]:
    """Turn data frames into arrays, with the wanted columns or else those of the first frame.

    Returns the matrices, and those names. `first_labels` is filled with the first frame's labels,
    by which frames whose labels are mere numbers are put in order.
    """
    matrices = list(matrices)
    for k, X in enumerate(matrices):
        if (labels := labels_of(X)) is None:
            continue
        owner = f"agent {first_agent + k}'s X"
        if is_first := not first_labels:
            first_labels += labels
            warn_of_named_index(X, owner)
        places = list(range(len(labels)))
        if (names := names_of(X)) is not None:
            wanted = wanted or names
            places = places_of(wanted, names, owner)
            for extra in sorted(set(range(len(names))).difference(places)):
                raise ValueError(
                    f"{owner} has the column {labels[extra]!r}, which is not among the features"
                )
        elif sorted(map(str, labels)) == sorted(map(str, first_labels)):
            places = places_of(list(map(str, first_labels)), list(map(str, labels)), owner)
        matrices[k] = numbers_in(X, places, owner)
        if is_first:
            warn_of_codes(X, owner)
    return matrices, wanted
