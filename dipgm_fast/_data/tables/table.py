"""What all kinds of table have in common: columns by name or number, and rows in blocks."""

import abc
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..._base.checks import Array
from ..._base.names import plain
from ..archive import FilePath
from ..dataset import Coded

USUAL_TARGETS = ("y", "label", "target", "class")
NO_VALUE = "a formula without a value; open the workbook in a spreadsheet program and save it"


class EmptyTable(ValueError):
    """A file has no rows, or no whole ones, which for one of several parts is no fault."""

    n_dropped = 0


class Rows(NamedTuple):
    """A block of rows, with the line of each. `numbers` has NaN for a missing cell."""

    lines: Array
    numbers: Array
    texts: list[Coded]


class Table(abc.ABC):
    path: FilePath
    names: list[str] | None
    width: int
    place = "line"
    is_encoding_guessed = False
    has_types = False
    """Whether text is known to be text, so that only an empty cell is missing."""
    index_columns: tuple[int, ...] = ()
    """Those that the file declares to be a data frame's index."""
    coded_columns: tuple[int, ...] = ()
    """Those that it declares to be categorical."""

    def __init__(self) -> None:
        self.gaps: dict[int, tuple[int, str]] = {}
        """For a column of numbers, the line of its first missing cell and what to say of it."""
        self.filled: set[int] = set()
        """Columns with a missing cell that is not simply empty."""

    @abc.abstractmethod
    def read(self, numeric: list[int], textual: list[int]) -> Iterator[Rows]:
        """Yield these columns in blocks of rows. A table can be read only once."""

    @abc.abstractmethod
    def number(self, line: int, column: int, cell: str) -> float: ...

    @abc.abstractmethod
    def holds_amounts(self, column: int) -> bool:
        """Whether its first rows have numbers that are not whole, and so are no labels or codes."""

    def fault(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, {self.place} {line}: {cause}")

    def title(self, column: int) -> str:
        return f"column {self.names[column]!r}" if self.names else f"column {column}"

    def find(self, wanted: str | int) -> list[int]:
        """Return the columns with exactly this name, or else plainly so, or else
        with this number.
        """
        names = self.names or []
        found = [k for k, name in enumerate(names) if name == wanted]
        if not found and isinstance(wanted, str):
            found = [k for k, name in enumerate(names) if plain(name) == plain(wanted)]
        is_number = re.fullmatch(r"-?[0-9]{1,9}", str(wanted))
        if not found and is_number and -self.width <= int(wanted) < self.width:
            return [int(wanted) % self.width]
        return found

    def column(self, role: str, wanted: str | int) -> int:
        if len(found := self.find(wanted)) > 1:
            raise ValueError(
                f"{self.path}: the {role} {wanted!r} is ambiguous, as {len(found)} columns have"
                " that name"
            )
        if not found:
            hint = "; the file is not UTF-8, so set encoding" if self.is_encoding_guessed else ""
            raise ValueError(
                f"{self.path} has no column {wanted!r} for the {role}; {self._choices()}{hint}"
            )
        return found[0]

    def columns(self, role: str, wanted: object) -> list[int]:
        """Find a name or a list of them. Text that names no column may be names between commas."""
        found = []
        for one in [wanted] if isinstance(wanted, str | int) else list(wanted):  # type: ignore[call-overload]
            parts = one.split(",") if isinstance(one, str) and not self.find(one) else [one]
            found += [self.column(role, part) for part in parts]
        return list(dict.fromkeys(found))

    def _choices(self) -> str:
        if self.names is None:
            return (
                f"it has no header, so give a column number from 0 to {self.width - 1}, or -1 for"
                " the last"
            )
        return f"its columns are {', '.join(repr(name[:60]) for name in self.names[:40])}"

    def usual_target(self) -> int:
        found = [k for k, name in enumerate(self.names or ()) if plain(name) in USUAL_TARGETS]
        if len(found) != 1:
            raise ValueError(f"{self.path}: say which column is the target; {self._choices()}")
        return found[0]

    def unnamed(self) -> list[int]:
        """Return the columns without a name. They may only be empty, or be a data frame's row
        names.
        """
        return [
            k
            for k, name in enumerate(self.names or ())
            if re.fullmatch(r"(Unnamed: \d+|__index_level_\d+__)?", name)
        ]
