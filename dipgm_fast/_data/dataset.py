"""What a reader is told, and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options for reading one file. `load_data` explains those that users give."""

    target: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    owner: str | None = None
    """A table's column that says which agent holds each row, and so is no feature."""
    features: Sequence[str] | None = None
    """The named columns that a model was fitted on, in its order. The target may then be absent."""
    n_features: int | None = None
    """With no names to go by, a table or array of just this width has no target."""
    columns: Sequence[str | int] | None = None
    drop: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    missing: str = "error"
    offset: str | int | None = None
    sheet: str | int | None = None
    time: str | int | None = None
    """For survival data, the column of times. The target is then the event."""
    event_value: object = None
    least_target: float = -np.inf
    """The least that the loss allows."""
    has_labels: bool = False
    """Whether the target is known to hold the labels of classes."""

    @property
    def needs_table(self) -> bool:
        names_columns = any(one is not None for one in (self.columns, self.offset, self.time))
        return names_columns or bool(self.drop or self.categorical)


class Coded(NamedTuple):
    """A column of text: row r holds levels[codes[r]]."""

    levels: list[str]
    codes: Array

    def texts(self) -> Array:
        return np.array(self.levels)[self.codes]

    def on_rows(self, rows: Array) -> "Coded":
        """Return these rows, with only the levels that they have."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Coded([self.levels[k] for k in used], codes)


def coded(cells: Sequence[str]) -> Coded:
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in cells], np.int32)
    return Coded(list(places), codes)


def joined_columns(parts: Sequence[Coded]) -> Coded:
    every = coded([level for part in parts for level in part.levels])
    starts = np.cumsum([0, *(len(part.levels) for part in parts)])
    codes = [every.codes[start + part.codes] for start, part in zip(starts, parts, strict=False)]
    return Coded(every.levels, np.concatenate(codes))


@dataclasses.dataclass
class Dataset:
    X: Any
    y: Array | None
    names: list[str] | None = None
    target: str | int | None = None
    owners: Array | None = None
    libsvm_lines: Array | None = None
    """Each row's line, while X has the file's own column numbers, which start at 0 or at 1."""
    categories: dict[str, Coded] = dataclasses.field(default_factory=dict)
    """Columns that have yet to join X, once all agents' levels are known."""
    offset: Array | None = None
    labels: Coded | None = None
    """The target as it was written, if it may hold labels."""
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)
    """How labels that were read as numbers, such as True, were written."""
    blank: list[str] = dataclasses.field(default_factory=list)
    """The named columns that were left out because all their cells are empty."""
    n_dropped: int = 0
    is_kept: Array | None = None
    """Which of the file's rows are here, if some were dropped."""

    def on_rows(self, rows: Array) -> "Dataset":
        """Return some rows of an aligned data set."""
        assert self.y is not None
        offset = None if self.offset is None else self.offset[rows]
        return Dataset(self.X[rows], self.y[rows], self.names, offset=offset)

    @property
    def n_bytes(self) -> int:
        X = self.X
        return X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
