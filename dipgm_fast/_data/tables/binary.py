"""Spreadsheets and Parquet files."""

import csv
import dataclasses
import io
import math
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.extras import optional
from ..._base.limits import require_memory
from ..archive import FilePath
from ..dataset import Reading
from ..text import Text
from . import numerals
from .delimited import Delimited, coded
from .table import Rows, Table


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        used = [
            sheet
            for sheet in sheets.values()
            if any(any(v is not None for v in row) for row in sheet.values)
        ]
        if len(used) <= 1:
            return (used or book.worksheets)[0]
    elif wanted in sheets or (str(wanted).isdecimal() and int(wanted) < len(sheets)):
        return sheets.get(wanted) or book.worksheets[int(wanted)]
    raise LookupError(f"set sheet (--sheet) to one of {', '.join(map(repr, sheets))}")


def spreadsheet(path: FilePath, reading: Reading, is_matrix: bool = False) -> Table:
    """One sheet as delimited text, so that titles and headers are found in the same way."""
    openpyxl, out = optional("openpyxl", "excel", f"reading {path}"), io.StringIO()
    try:
        with open(path, "rb") as file:
            require_memory(
                4 * sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()),
                "unpacking it",
            )
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                # Programs other than Excel often state a wrong size.
                sheet.reset_dimensions()
            csv.writer(out, lineterminator="\n").writerows(
                _choose_sheet(book, reading.sheet).values
            )
    except (
        Exception
    ) as error:  # Damage surfaces from zipfile, the XML parser and openpyxl in many forms.
        cause = (
            error if type(error) is LookupError else f"it is damaged, or no .xlsx workbook: {error}"
        )
        raise ValueError(f"{path}: {cause}") from None
    reading = dataclasses.replace(reading, delimiter=",", decimal=reading.decimal or ".")
    table = Delimited(path, Text(path, content=out.getvalue().encode()), reading, is_matrix)
    table.place = "row"
    return table


class Parquet(Table):
    place = "row"

    def __init__(self, path: FilePath) -> None:
        super().__init__()
        parquet, self.path = optional("pyarrow.parquet", "parquet", f"reading {path}"), path
        try:
            with open(path, "rb") as file:
                source = parquet.ParquetFile(file)
                require_memory(
                    24 * source.metadata.num_rows * source.metadata.num_columns, "reading it"
                )
                self._table = source.read()
            index = (self._table.schema.pandas_metadata or {}).get("index_columns", [])
        except Exception as error:  # Arrow reports damage in many forms.
            raise ValueError(f"{path} is damaged or cannot be read: {error}") from None
        self._table = self._table.drop_columns(
            [name for name in index if str(name).startswith("__index_level_")]
        )
        self.names, self.width = self._table.column_names, self._table.num_columns

    def holds_plain_numbers(self, column: int) -> bool:
        return str(self._table.column(column).type).startswith(
            ("int", "uint", "float", "double", "halffloat")
        )

    def number(self, line: int, column: int, cell: str) -> float:
        try:
            return numerals.parse(cell, ".", is_stated=True)
        except ValueError as error:
            hint = "leave it out with drop (--drop), or make it categorical (--categorical)"
            raise self.fault(line, f"{self.title(column)}: {error}; {hint}") from None

    def _cells(self, column: int) -> list[str]:
        return [
            "" if value is None else str(value).strip()
            for value in self._table.column(column).to_pylist()
        ]

    def _numbers(self, column: int) -> Any:
        values = np.asarray(self._table.column(column))
        if values.dtype.kind not in "biuf":
            cells = enumerate(self._cells(column), 1)
            values = np.array(
                [
                    math.nan if numerals.is_missing(cell) else self.number(row, column, cell)
                    for row, cell in cells
                ]
            )
        if np.isinf(values).any():
            raise self.fault(
                int(np.isinf(values).argmax()) + 1, f"{self.title(column)}: the number is infinite"
            )
        if np.isnan(values).any():
            self.gaps[column] = (
                int(np.isnan(values).argmax()) + 1,
                f"{self.title(column)}: the cell is missing",
            )
        return values

    def read(self, numeric: list[int], textual: list[int]) -> Iterator[Rows]:
        numbers = np.empty((len(self._table), len(numeric)))
        for k, column in enumerate(numeric):
            numbers[:, k] = self._numbers(column)
        yield Rows(
            np.arange(1, len(numbers) + 1),
            numbers,
            [coded(self._cells(column)) for column in textual],
        )
