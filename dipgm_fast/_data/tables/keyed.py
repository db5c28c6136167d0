"""A table in a folder such as site=a/year=2020, whose keys are columns that its file lacks."""

import urllib.parse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._base.names import plain
from ..archive import FilePath
from ..dataset import Coded, Reading
from .table import Rows, Table

NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def keys_of(folder: FilePath) -> dict[str, str]:
    """Return the keys and values of this folder and the partitions above it, outermost first."""
    pairs = []
    for part in reversed(Path(folder).parts):
        key, is_partition, value = part.partition("=")
        if not is_partition:
            break
        pairs.append((urllib.parse.unquote(key), urllib.parse.unquote(value)))
    return dict(reversed(pairs))


class _Keyed(Table):
    def __init__(self, table: Table, keys: dict[str, str]) -> None:
        self._table = table
        self._values = dict(enumerate(keys.values(), table.width))
        self.path = table.path
        self.names = [*(table.names or ()), *keys]
        self.width = len(self.names)
        self.place = table.place
        self.has_types = table.has_types
        self.index_columns = table.index_columns
        self.coded_columns = table.coded_columns
        self.gaps = table.gaps
        self.filled = table.filled

    def holds_amounts(self, column: int) -> bool:
        return column not in self._values and self._table.holds_amounts(column)

    def number(self, line: int, column: int, cell: str) -> float:
        if column not in self._values:
            return self._table.number(line, column, cell)
        try:
            return float(cell)
        except ValueError:
            cause = f"{self.title(column)}: {cell!r} is not a number; make it categorical"
            raise self.fault(line, cause) from None

    def read(self, numeric: list[int], textual: list[int]) -> Iterator[Rows]:
        own_numeric = [column for column in numeric if column not in self._values]
        own_textual = [column for column in textual if column not in self._values]
        for rows in self._table.read(own_numeric, own_textual):
            if not (n_rows := len(rows.lines)):
                continue
            numbers = dict(zip(own_numeric, rows.numbers.T, strict=True))
            texts = dict(zip(own_textual, rows.texts, strict=True))
            for column, cell in self._values.items():
                texts[column] = Coded([cell], np.zeros(n_rows, np.int32))
                if column in numeric:
                    numbers[column] = np.full(n_rows, self.number(rows.lines[0], column, cell))
            matrix = np.reshape([numbers[column] for column in numeric], (-1, n_rows)).T
            yield Rows(rows.lines, matrix, [texts[column] for column in textual])


def is_asked_for(key: str, reading: Reading) -> bool:
    lists = (reading.columns, reading.features, reading.categorical, reading.drop)
    names = [reading.target, reading.owner, *(name for one in lists for name in one or ())]
    return plain(key) in {plain(part) for name in names for part in str(name).split(",")}


def with_keys(table: Table, reading: Reading) -> Table:
    """Add the keys that the reading names, and that are not in the file itself."""
    keys = {
        key: value
        for key, value in keys_of(Path(table.path).parent).items()
        if table.names and is_asked_for(key, reading) and not table.find(key)
    }
    return _Keyed(table, keys) if keys else table
