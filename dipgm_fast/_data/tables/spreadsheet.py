"""Excel workbooks.

A sheet is read as delimited text, so that its header is found in the same way.
"""

import csv
import dataclasses
import io
import itertools
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from ..._base.extras import optional
from ..._base.limits import require_memory
from ..._base.warnings import warn
from ..archive import FilePath
from ..dataset import Reading
from ..text import Text
from .delimited import Delimited
from .table import NO_VALUE, Table

# Parsing takes about this many times the size of the workbook's XML.
_MEMORY_PER_BYTE = 4


class _NoSuchSheet(LookupError):
    pass


def _has_cells(sheet: Any) -> bool:
    return any(value is not None for row in sheet.values for value in row)


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        used = list(filter(_has_cells, sheets.values()))
        if len(used) <= 1:
            return (used or book.worksheets)[0]
    elif wanted in sheets:
        return sheets[wanted]
    elif str(wanted).isdecimal() and int(wanted) < len(sheets):
        return book.worksheets[int(wanted)]
    raise _NoSuchSheet(f"set sheet (--sheet) to one of {', '.join(map(repr, sheets))}")


def _streamed_book(openpyxl: Any, file: IO[bytes], data_only: bool) -> Any:
    book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        # Programs other than Excel often state a wrong size.
        sheet.reset_dimensions()
    return book


def _rows_of_totals(openpyxl: Any, file: IO[bytes], title: str) -> set[int]:
    """Return the rows that the sheet's tables declare to be totals."""
    if not any(name.startswith("xl/tables/") for name in zipfile.ZipFile(file).namelist()):
        return set()
    rows: set[int] = set()
    for table in openpyxl.load_workbook(file)[title].tables.values():
        last = openpyxl.utils.range_boundaries(table.ref)[3]
        rows.update(range(last + 1 - (table.totalsRowCount or 0), last + 1))
    return rows


def _with_formulas_marked(openpyxl: Any, file: IO[bytes], sheet: Any) -> Iterator[list[Any]]:
    """Yield the rows' values. A formula that no program has worked out would else look empty."""
    rows = list(sheet.iter_rows())
    # A formula whose value is empty text is stored with the type of text.
    may_lack_values = any(
        cell.value is None and cell.data_type == "n" for row in rows for cell in row
    )
    formulas = _streamed_book(openpyxl, file, False)[sheet.title].values if may_lack_values else ()
    for row, written in itertools.zip_longest(rows, formulas, fillvalue=()):
        yield [
            NO_VALUE if cell.value is None and cell.data_type == "n" and formula else cell.value
            for cell, formula in itertools.zip_longest(row, written[: len(row)])
        ]


def _cell(value: Any, reading: Reading) -> Any:
    """A typed number is written with the mark that the sheet's text is said to use."""
    return repr(value).replace(".", reading.decimal or ".") if isinstance(value, float) else value


def _as_csv(openpyxl: Any, path: FilePath, reading: Reading) -> tuple[str, set[int]]:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    with open(path, "rb") as file:
        size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
        require_memory(_MEMORY_PER_BYTE * size, "unpacking it")
        sheet = _choose_sheet(_streamed_book(openpyxl, file, True), reading.sheet)
        totals = _rows_of_totals(openpyxl, file, sheet.title)
        for number, row in enumerate(_with_formulas_marked(openpyxl, file, sheet), 1):
            writer.writerow([] if number in totals else [_cell(one, reading) for one in row])
    return out.getvalue(), totals


def spreadsheet(path: FilePath, reading: Reading, is_matrix: bool = False) -> Table:
    openpyxl = optional("openpyxl", "excel", f"reading {path}")
    try:
        content, totals = _as_csv(openpyxl, path, reading)
    except _NoSuchSheet as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # Damage surfaces from zipfile, the XML parser and openpyxl.
        raise ValueError(f"{path}: it is damaged, or no .xlsx workbook: {error}") from None
    for row in sorted(totals):
        warn(f"{path}: row {row} is declared to hold totals, so it is left out", UserWarning)
    reading = dataclasses.replace(reading, delimiter=",", decimal=reading.decimal or ".")
    table = Delimited(path, Text(path, content=content.encode()), reading, is_matrix)
    table.place = "row"
    return table
