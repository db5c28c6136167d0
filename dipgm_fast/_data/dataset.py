"""What a reader is told, and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base.checks import Array


@dataclasses.dataclass(frozen=True)
class Reading:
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

    @property
    def needs_table(self) -> bool:
        return bool(
            self.columns is not None or self.drop or self.categorical or self.offset is not None
        )


class Coded(NamedTuple):
    """A column of text: row r holds levels[codes[r]]."""

    levels: list[str]
    codes: Array


@dataclasses.dataclass
class Dataset:
    X: Any
    y: Array | None
    names: list[str] | None = None
    target: str | int | None = None
    owners: Array | None = None
    libsvm_lines: Array | None = None
    """Each row's line, while X still has the file's own column numbers, which may start at 0 or at
    1.
    """
    categories: dict[str, Coded] = dataclasses.field(default_factory=dict)
    """Columns that have yet to join X, once all agents' levels are known."""
    offset: Array | None = None
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)
    """How labels that were read as numbers, such as True or 007, were written."""
    n_dropped: int = 0
