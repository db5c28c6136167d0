"""Gives the data of several files the same columns and the same labels.

That is decided over all of them, in every process, since one file alone may lack a feature or a
level. Only a `Summary` of the files is needed for it, so they can be aligned one at a time.
"""

import dataclasses
import functools
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.limits import require_features
from .._base.names import places_of, plain
from .._base.origin import Origin
from .._base.warnings import warn
from . import categories, libsvm
from .archive import FilePath
from .dataset import Dataset, joined_columns
from .tables import numerals

# Spark, Dask and Arrow give such names to the pieces into which they cut one table.
_PIECE = re.compile(r"part[-.]\d")


class Summary(NamedTuple):
    """What other processes must know of some files. It does not grow with their number."""

    path: str
    """That of the first file, whose names these are."""
    index_range: tuple[int, int] | None
    names: list[str] | None
    blank: list[str]
    levels: dict[str, list[str]]
    labels: dict[str, tuple[str, str]]
    """For each label that is text, in its plain form: its spelling, and a file that has it."""
    target: str | int | None


def summary_of(path: FilePath, data: Dataset) -> Summary:
    labels = {}
    if data.y is not None and data.y.dtype.kind == "U":
        labels = {plain(label): (label, str(path)) for label in np.unique(data.y).tolist()}
    return Summary(
        path=str(path),
        index_range=None if data.libsvm_lines is None else libsvm.index_range(data),
        names=data.names,
        blank=data.blank,
        levels={name: cells.levels for name, cells in data.categories.items()},
        labels=labels,
        target=data.target,
    )


def _require_filled(own: Summary, other: Summary) -> None:
    filled = set(map(plain, other.names or ()))
    for name in own.blank:
        if plain(name) in filled:
            raise ValueError(
                f"{own.path}: every cell of column {name!r} is missing, but {other.path} has values"
                " for it; fill it in, or leave it out everywhere with drop (--drop). Within one"
                " site's folder, missing='drop' (--missing drop) leaves out those rows"
            )


def merged(first: Summary, second: Summary, checks_labels: bool = True) -> Summary:
    _require_filled(first, second)
    _require_filled(second, first)
    for key, (label, path) in second.labels.items():
        other, other_path = first.labels.get(key, (label, path))
        if checks_labels and other != label:
            raise ValueError(
                f"{path}: the label {label!r} is also spelled {other!r}, in {other_path}"
            )
    ranges = [one.index_range for one in (first, second) if one.index_range]
    return first._replace(
        index_range=(min(min(ranges)), max(map(max, ranges))) if ranges else None,
        blank=list(dict.fromkeys(first.blank + second.blank)),
        levels=categories.agreed_levels([first.levels, second.levels]),
        labels=second.labels | first.labels,
    )


def summary_of_all(summaries: Sequence[Summary]) -> Summary:
    """The first is merged with itself too, which sorts its levels."""
    return functools.reduce(merged, summaries, summaries[0])


def _in_order(path: FilePath, data: Dataset, summary: Summary) -> None:
    names = summary.names
    if not names or data.names is None or names == data.names:
        return
    owner = f"{path} has other columns than {summary.path}: it"
    places = places_of(names, data.names, owner)
    if len(places) < len(data.names):
        raise ValueError(f"{owner} has {len(data.names)}, not {len(names)}")
    data.X = data.X[:, places]
    data.names = names


def _with_codes_as_text(data: Dataset, summary: Summary) -> None:
    """If any file has a code among its labels, the whole numbers of the others are codes too."""
    if data.labels is not None and any(map(numerals.is_code, summary.labels)):
        data.y = data.labels.texts()


def joined_parts(parts: Mapping[str, Dataset]) -> Dataset:
    """Return the rows of one agent's files as one data set."""
    summary = summary_of_all([summary_of(*part) for part in parts.items()])
    for path, data in parts.items():
        _in_order(path, data, summary)
        _with_codes_as_text(data, summary)
    every = list(parts.values())
    first = every[0]
    if len({(data.X.shape[1], np.asarray(data.y).dtype.kind) for data in every}) > 1:
        raise ValueError(f"the parts beside {summary.path} differ in their columns or their target")

    def joined(field: str, join: Any = np.concatenate) -> Any:
        values = [getattr(data, field) for data in every]
        return None if any(value is None for value in values) else join(values)

    stack = functools.partial(sp.vstack, format="csr") if sp.issparse(first.X) else np.vstack
    categories = {
        name: joined_columns([list(data.categories.values())[k] for data in every])
        for k, name in enumerate(first.categories)
    }
    kept = [np.ones(one.X.shape[0], bool) if one.is_kept is None else one.is_kept for one in every]
    return dataclasses.replace(
        first,
        is_kept=np.concatenate(kept),
        X=joined("X", stack),
        y=joined("y"),
        owners=joined("owners"),
        libsvm_lines=joined("libsvm_lines"),
        offset=joined("offset"),
        labels=joined("labels", joined_columns),
        categories=categories,
        n_dropped=sum(data.n_dropped for data in every),
    )


class Alignment:
    """The columns that all files are given.

    Args:
        levels: Those of a fitted model, in place of the files' own.
        reference: The level of each category that gets no column, as `load_data` takes it.
        interactions: Such text as "age:arm".
    """

    def __init__(
        self,
        summary: Summary,
        n_features: int | None,
        zero_based: bool | None,
        levels: categories.Levels | None = None,
        reference: Any = None,
        interactions: Sequence[str] = (),
    ) -> None:
        if n_features is not None:
            require_features(checks.integer("n_features", n_features, 1), "n_features")
        if zero_based not in (None, "auto", True, False):
            raise ValueError(f"zero_based must be True, False or None, not {zero_based!r}")
        least_index, largest_index = summary.index_range or (1, 0)
        self._summary = summary
        self._n_features = n_features
        self._from_zero = least_index == 0 if zero_based in (None, "auto") else bool(zero_based)
        self._libsvm_width = n_features or max(1, largest_index + self._from_zero)
        self._levels = levels or summary.levels
        self._references = categories.read_references(reference, self._levels)
        self._interactions = list(interactions)

    def origin(self, sites: Sequence[Any]) -> Origin:
        is_split = all(_PIECE.match(os.path.basename(site)) for site in sites)
        target = self._summary.target if isinstance(self._summary.target, str) else None
        return Origin(tuple(map(str, sites)), target, tuple(self._references.items()), is_split)

    def warn_of_doubts(self) -> None:
        for name in self._summary.blank:
            warn(f"{self._summary.path}: column {name!r} is empty, so it is left out", UserWarning)
        categories.warn_of_lookalikes(self._levels)

    @property
    def source(self) -> dict[str, Any]:
        """What it takes to read another file alike."""
        return {
            "zero_based": self._from_zero,
            "target": self._summary.target,
            "features": self._summary.names,
            "levels": self._levels,
            "references": self._references,
            "interactions": self._interactions,
        }

    def apply(self, path: FilePath, data: Dataset) -> Dataset:
        """Change the data set in place, and return it."""
        if data.libsvm_lines is not None:
            libsvm.number_columns(path, data, self._from_zero, self._libsvm_width)
        _in_order(path, data, self._summary)
        _with_codes_as_text(data, self._summary)
        if self._levels:
            categories.encode(str(path), data, self._levels, self._references)
        if self._interactions:
            categories.add_interactions(data, self._interactions)
        if self._n_features not in (None, data.X.shape[1]):
            raise ValueError(f"{path} has {data.X.shape[1]} features, not {self._n_features}")
        return data
