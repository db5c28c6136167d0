"""Parquet files. Their columns have types, so only a null is missing, and "NA" is text."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.checks import as_array
from ..._base.extras import optional
from ..._base.limits import require_memory
from ..archive import FilePath
from ..dataset import coded
from . import numerals
from .table import Rows, Table

MAGIC = b"PAR1"
# Arrow's table, the numbers and the data set are all held for a moment.
_BYTES_PER_CELL = 24


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(value).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return "" if value is None else str(value).strip()


def is_hollow(path: FilePath) -> bool:
    """Whether its footer shows that it has no rows, or nothing but nulls."""
    try:
        footer = optional("pyarrow.parquet", "parquet", f"reading {path}").read_metadata(path)
    except (OSError, ValueError):
        # The reader will say what is wrong with it.
        return False
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = (group.column(k) for group in groups for k in range(group.num_columns))
    return footer.num_rows == 0 or all(
        str(footer.schema.column(k % footer.num_columns).logical_type) == "Null"
        or (chunk.statistics is not None and chunk.statistics.num_values == 0)
        for k, chunk in enumerate(chunks)
    )


class Parquet(Table):
    place = "row"
    has_types = True

    def __init__(self, path: FilePath, decimal: str | None = None) -> None:
        super().__init__()
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        self._decimal = decimal or "."
        self.path = path
        parquet = optional("pyarrow.parquet", "parquet", f"reading {path}")
        try:
            with open(path, "rb") as file:
                source = parquet.ParquetFile(file)
                n_cells = source.metadata.num_rows * source.metadata.num_columns
                require_memory(_BYTES_PER_CELL * n_cells, "reading it")
                table = source.read()
            of_pandas = table.schema.pandas_metadata or {}
        except Exception as error:  # Arrow reports damage in many forms.
            raise ValueError(f"{path} is damaged or cannot be read: {error}") from None
        # Arrow keeps these facts even when it leaves their columns out.
        index = [name for name in of_pandas.get("index_columns", ()) if name in table.column_names]
        columns = of_pandas.get("columns", ())
        categories = [one.get("name") for one in columns if one.get("pandas_type") == "categorical"]
        unnamed = [name for name in index if str(name).startswith("__index_level_")]
        self._table = table.drop_columns(unnamed)
        self.names = self._table.column_names
        self.width = self._table.num_columns
        self.index_columns = tuple(k for k, name in enumerate(self.names) if name in index)
        self.coded_columns = tuple(k for k, name in enumerate(self.names) if name in categories)

    def holds_amounts(self, column: int) -> bool:
        return str(self._table.column(column).type).startswith(("float", "double", "halffloat"))

    def number(self, line: int, column: int, cell: str) -> float:
        kind = str(self._table.column(column).type)
        is_text = "string" in kind or "binary" in kind
        try:
            return numerals.parse(cell, self._decimal if is_text else ".", is_stated=True)
        except ValueError as error:
            hint = "leave it out with drop (--drop), or make it categorical (--categorical)"
            raise self.fault(line, f"{self.title(column)}: {error}; {hint}") from None

    def _cells(self, column: int) -> list[str]:
        return list(map(_text, self._table.column(column).to_pylist()))

    def _numbers(self, column: int) -> Any:
        values = as_array(self._table.column(column))
        if values.dtype.kind not in "biuf":
            values = np.array(
                [
                    math.nan if numerals.is_missing(cell) else self.number(row, column, cell)
                    for row, cell in enumerate(self._cells(column), 1)
                ]
            )
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax()) + 1
            raise self.fault(row, f"{self.title(column)}: the number is infinite")
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax()) + 1
            self.gaps[column] = (row, f"{self.title(column)}: the cell is missing")
        return values

    def read(self, numeric: list[int], textual: list[int]) -> Iterator[Rows]:
        numbers = np.empty((len(self._table), len(numeric)))
        for k, column in enumerate(numeric):
            numbers[:, k] = self._numbers(column)
        texts = [coded(self._cells(column)) for column in textual]
        yield Rows(np.arange(1, len(numbers) + 1), numbers, texts)
