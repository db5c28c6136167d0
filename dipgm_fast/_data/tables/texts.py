"""Columns that are read as text: categories, labels, and the names of agents.

A category never passes through a number. A label or an agent becomes one only where that loses
nothing, which it would for a *code* such as 0117, or an id that is too long for a double.
"""

import math
import unicodedata

import numpy as np

from ..._base.checks import Array
from ..._base.names import plain
from ..dataset import Coded
from ..growing import Growing
from . import numerals
from .table import NO_VALUE, Table

# As a category or an agent, these are most often names like any other.
_NAMES_THAT_LOOK_MISSING = ("none", "-")


class TextColumn:
    """The cells of a column, whose `role` is "level", "label" or "agent"."""

    def __init__(self, table: Table, column: int, role: str) -> None:
        self._table = table
        self._column = column
        self._role = role
        self._places: dict[str, int] = {}
        self._codes = Growing(f"reading {table.path}", np.int32)
        self.first_lines: list[int] = []
        """The line on which each distinct cell first occurs."""

    def extend(self, cells: Coded, lines: Array) -> None:
        levels = [unicodedata.normalize("NFC", level) for level in cells.levels]
        first_lines = np.zeros(len(levels), np.int64)
        first_lines[cells.codes[::-1]] = lines[::-1]
        for level, line in zip(levels, first_lines.tolist(), strict=True):
            if self._places.setdefault(level, len(self._places)) == len(self.first_lines):
                self.first_lines.append(line)
        places = np.array([self._places[level] for level in levels], np.int32)
        self._codes.extend(places[cells.codes])

    @property
    def cells(self) -> Coded:
        return Coded(list(self._places), self._codes.array)

    def _is_gap(self, cell: str) -> bool:
        if self._table.has_types:
            return not cell
        is_name = self._role != "label" and cell.lower() in _NAMES_THAT_LOOK_MISSING
        return numerals.is_missing(cell) and not is_name

    def are_gaps(self) -> Array:
        """Whether each distinct cell is missing."""
        return np.array(list(map(self._is_gap, self._places)), bool)

    def gaps(self) -> list[tuple[int, str]]:
        """Return the first line of each kind of missing cell, and what to say of it."""
        title = self._table.title(self._column)
        return [
            (line, f"{title}: the {self._role} is missing: {cell!r}")
            for cell, line in zip(self._places, self.first_lines, strict=True)
            if self._is_gap(cell)
        ]

    def _filled(self) -> list[tuple[str, int]]:
        pairs = zip(self._places, self.first_lines, strict=True)
        return [(cell, line) for cell, line in pairs if not self._is_gap(cell)]

    def holds_numbers(self, has_labels: bool = False) -> bool:
        """Whether to read numbers. A label column with some of them is refused if it has others."""
        cells = [cell for cell, _ in self._filled()]
        numbers = list(filter(numerals.is_number, cells))
        if not numbers or any(map(numerals.is_code, numbers)):
            return False
        if has_labels and numerals.differ_in_last_zeros(numbers):
            return False
        return self._role == "label" or len(numbers) == len(cells)

    def numbers(self) -> Array:
        """Return the number in each distinct cell, or NaN."""
        pairs = zip(self._places, self.first_lines, strict=True)
        number = self._table.number
        return np.array(
            [
                math.nan if self._is_gap(cell) else number(line, self._column, cell)
                for cell, line in pairs
            ]
        )

    def checked_texts(self) -> Coded:
        """Return the cells, unless some are damaged or differ only in letter case or spacing."""
        table = self._table
        filled = self._filled()
        if filled and all(numerals.is_truth(cell) for cell, _ in filled):
            return Coded([cell.title() for cell in self._places], self._codes.array)
        spellings: dict[str, str] = {}
        for cell, line in filled:
            if cell == NO_VALUE:
                raise table.fault(line, f"{table.title(self._column)} holds {NO_VALUE}")
            if table.is_encoding_guessed and not cell.isascii():
                raise table.fault(line, f"the {self._role} {cell!r} is not UTF-8; set encoding")
            if (other := spellings.setdefault(plain(cell), cell)) != cell:
                raise table.fault(line, f"the {self._role} {cell!r} is also spelled {other!r}")
        return self.cells
