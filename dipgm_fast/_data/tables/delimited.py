"""CSV, TSV and their relatives.

Arrow reads every block that is plain. Any other, and any small file, goes through the `csv` module
cell by cell, which copes with grouped thousands, ragged rows and comments, and can name the line of
a fault.
"""

import collections
import math
import re
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..archive import FilePath
from ..dataset import Coded, Reading, coded
from ..text import MAX_LINE_BYTES, Block, Text
from . import dialect, numerals
from .table import NO_VALUE, Rows, Table

# A smaller block is read cell by cell sooner than Arrow is imported.
_WORTH_ARROW_BYTES = 2**17
# So many blocks are parsed on other threads while the last is taken in.
_BLOCKS_AHEAD = 2
_ARROW_MISSING = sorted(
    {form(cell) for cell in numerals.MISSING for form in (str.lower, str.upper, str.title)}
    | {"NaN"}
)


def _reads_otherwise_in_arrow(data: bytes, delimiter: str) -> bool:
    """Whether a block has what only the `csv` module passes over: comments, and some spaces."""
    if b"#" in data and re.search(rb'(?m)^[ \t"]*#', data):
        return True
    if delimiter == " ":
        return data.startswith(b" ") or any(gap in data for gap in (b"  ", b"\n ", b" \n"))
    return b'"' in data and b' "' in data


class Delimited(Table):
    """A table in text. In a matrix, as opposed to data, infinite numbers are allowed."""

    def __init__(
        self, path: FilePath, text: Text, reading: Reading, is_matrix: bool = False
    ) -> None:
        super().__init__()
        if reading.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {reading.decimal!r}")
        self.path = path
        self._text = text
        self._is_matrix = is_matrix
        self._is_stated = reading.decimal is not None
        self._dialect = dialect.sniff(path, text.head, reading, is_matrix)
        self.names = self._dialect.names
        self.width = self._dialect.width
        self._mark = reading.decimal

    @property
    def is_encoding_guessed(self) -> bool:  # type: ignore[override]
        return self._text.guessed

    def _sampled(self, column: int) -> list[str]:
        place = column + self._dialect.has_row_names
        return [cells[place] for _, cells in self._dialect.sample if place < len(cells)]

    def holds_amounts(self, column: int) -> bool:
        numbers = list(filter(numerals.is_number, self._sampled(column)))
        return not (all(map(numerals.is_whole, numbers)) or any(map(numerals.is_code, numbers)))

    def number(self, line: int, column: int, cell: str) -> float:
        if cell == NO_VALUE:
            raise self.fault(line, f"{self.title(column)} holds {NO_VALUE}")
        if self._is_matrix and numerals.is_infinite(cell):
            return -math.inf if cell[0] == "-" else math.inf
        try:
            # Semicolons are what spreadsheets write where the comma is decimal, so there 1.234
            # proves nothing.
            return numerals.parse(
                cell,
                self._mark or (None if self._dialect.delimiter == ";" else "."),
                self._is_stated,
            )
        except ValueError as error:
            hint = ""
            if not self._is_matrix and not any(map(numerals.is_number, self._sampled(column))):
                hint = "; leave it out with drop (--drop), or make it categorical (--categorical)"
            raise self.fault(line, f"{self.title(column)}: {error}{hint}") from None

    def _number_or_gap(self, line: int, column: int, cells: list[str]) -> float:
        cell = cells[column] if column < len(cells) else ""
        if not numerals.is_missing(cell):
            return self.number(line, column, cell)
        if cell:
            cause = f"{self.title(column)}: {cell!r} is not a number, so the cell is missing"
            self.filled.add(column)
        elif column < len(cells):
            cause = f"{self.title(column)}: the cell is missing"
        else:
            cause = f"a cell is missing: found {len(cells)}, expected {self.width}"
        self.gaps.setdefault(column, (line, cause))
        return math.nan

    def _numbers_in_row(self, line: int, cells: list[str], numeric: list[int]) -> list[float]:
        """Python's `float` is quick, but also takes underscores and the digits of other scripts."""
        joined = "".join(cells)
        if self._mark == "." and joined.isascii() and "_" not in joined:
            try:
                values = [float(cells[column]) for column in numeric]
            except (ValueError, IndexError):
                values = [math.nan]
            if math.isfinite(sum(values)):
                return values
        return [self._number_or_gap(line, column, cells) for column in numeric]

    def _by_cell(self, block: Block, numeric: list[int], textual: list[int]) -> Rows:
        shape = self._dialect
        rows = []
        for line, cells in dialect.split_rows(
            self.path, block.data.decode(), shape.delimiter, block.first_line
        ):
            if line >= shape.first_line and not dialect.is_comment(cells):
                if (count := len(dialect.trimmed(cells)) - shape.has_row_names) > self.width:
                    raise self.fault(
                        line, f"there are too many cells: found {count}, expected {self.width}"
                    )
                rows.append((line, cells[shape.has_row_names :]))
        self._mark = self._mark or numerals.proven_mark(cell for _, cells in rows for cell in cells)
        numbers = np.empty((len(rows), len(numeric)))
        for out, (line, cells) in zip(numbers, rows, strict=True):
            out[:] = self._numbers_in_row(line, cells, numeric)
        texts = [coded([cells[k] if k < len(cells) else "" for _, cells in rows]) for k in textual]
        return Rows(np.array([line for line, _ in rows], np.int64), numbers, texts)

    def _arrow_table(
        self, data: bytes, numeric: list[int], textual: list[int], mark: str | None
    ) -> Any:
        """Parse a block with Arrow. Returns None if Arrow is absent, or cannot read the block."""
        if len(data) < _WORTH_ARROW_BYTES or _reads_otherwise_in_arrow(
            data, self._dialect.delimiter
        ):
            return None
        if mark is None and self._dialect.delimiter == ";" and b"." in data:
            return None
        try:
            import pyarrow as pa
            from pyarrow import csv
        except ImportError:
            return None
        shape = self._dialect
        text = pa.dictionary(pa.int32(), pa.string())
        n_cells = self.width + shape.has_row_names
        separator = shape.delimiter.encode()
        if data.endswith(separator + b"\n") and b'"' not in (line := data[: data.find(b"\n")]):
            n_cells = max(n_cells, line.count(separator) + 1)
        kinds = {
            str(k + shape.has_row_names): kind
            for own, kind in ((numeric, pa.float64()), (textual, text))
            for k in own
        }
        kinds |= {str(k): pa.null() for k in range(self.width + shape.has_row_names, n_cells)}
        try:
            return csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    column_names=list(map(str, range(n_cells))),
                    block_size=2**19 + 512 * n_cells,
                    use_threads=False,
                ),
                csv.ParseOptions(delimiter=shape.delimiter),
                csv.ConvertOptions(
                    column_types=kinds,
                    include_columns=list(kinds),
                    null_values=_ARROW_MISSING,
                    decimal_point=mark or ".",
                ),
            )
        except (pa.ArrowException, ValueError):
            return None

    def _is_empty(self, data: bytes, column: int) -> bool:
        """Whether the column's cells in a block are all empty, and not such as NA."""
        table = self._arrow_table(data, [], [column], self._mark)
        return table is not None and not any(map(str.strip, _levels(table.column(0))))

    def _by_arrow(
        self, block: Block, table: Any, numeric: list[int], textual: list[int]
    ) -> Rows | None:
        """Turn Arrow's table into rows. Returns None if the block must be read cell by cell."""
        data = block.data
        if table is None:
            return None
        # With empty lines, or cells over several lines, rows would lose their line numbers.
        if len(table) != np.count_nonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1:
            return None
        numbers = np.empty((len(numeric), len(table)))
        for out, column in zip(numbers, table.columns, strict=False):
            out[:] = _as_array(column.combine_chunks(), np.float64, math.nan)
        is_gap = (
            np.zeros((len(numeric), 0), bool) if np.isfinite(numbers).all() else np.isnan(numbers)
        )
        if is_gap.size and (np.isinf(numbers).any() or is_gap.all(axis=0).any()):
            return None
        if not numeric and any("" in map(str.strip, _levels(own)) for own in table.columns):
            # A row without anything in it is no row.
            return None
        for k in np.flatnonzero(is_gap.any(axis=1)).tolist():
            if is_gap[k].all() and not self._is_empty(data, numeric[k]):
                self.filled.add(numeric[k])
            if numeric[k] not in self.gaps:
                row = int(is_gap[k].argmax())
                self._by_cell(
                    Block(data.split(b"\n", row + 1)[row], block.first_line + row), numeric, []
                )
        columns = [
            column.unify_dictionaries().combine_chunks()
            for column in table.columns[len(numeric) :][: len(textual)]
        ]
        texts = [
            Coded(
                [cell.strip() for cell in one.dictionary.to_pylist()],
                _as_array(one.indices, np.int32, 0),
            )
            for one in columns
        ]
        return Rows(block.first_line + np.arange(len(table)), numbers.T, texts)

    def _whole_rows(self) -> Iterator[Block]:
        """Yield the text from the first line of data on, in blocks that do not end
        within quotes.
        """
        waiting = Block(b"", 0)
        first_line = self._dialect.first_line
        for block in self._text:
            if block.first_line < first_line:
                skipped = first_line - block.first_line
                block = Block(b"".join(block.data.split(b"\n", skipped)[skipped:]), first_line)
            block = Block(waiting.data + block.data, waiting.first_line) if waiting.data else block
            is_open = (
                b'"' in block.data
                and block.data.count(b'"') % 2
                and len(block.data) < MAX_LINE_BYTES
            )
            waiting = block if is_open else Block(b"", 0)
            if not is_open:
                yield block
        yield waiting

    def read(self, numeric: list[int], textual: list[int]) -> Iterator[Rows]:
        sampled_cells = (cell for _, cells in self._dialect.sample for cell in cells)
        self._mark = self._mark or numerals.proven_mark(sampled_cells)
        waiting: collections.deque[tuple[Block, str | None, Future[Any]]] = collections.deque()

        def oldest_rows() -> Rows:
            block, mark, parsed = waiting.popleft()
            # An earlier block may since have proved the decimal mark.
            if mark == self._mark:
                table = parsed.result()
            else:
                table = self._arrow_table(block.data, numeric, textual, self._mark)
            rows = self._by_arrow(block, table, numeric, textual)
            return rows or self._by_cell(block, numeric, textual)

        with ThreadPoolExecutor(_BLOCKS_AHEAD) as pool:
            for block in self._whole_rows():
                parsed = pool.submit(self._arrow_table, block.data, numeric, textual, self._mark)
                waiting.append((block, self._mark, parsed))
                if len(waiting) > _BLOCKS_AHEAD:
                    yield oldest_rows()
            while waiting:
                yield oldest_rows()


def _levels(column: Any) -> list[str]:
    return [
        cell
        for chunk in column.chunks
        for cell in getattr(chunk, "dictionary", chunk).to_pylist()
        if cell is not None
    ]


def _as_array(column: Any, dtype: Any, missing: float) -> Any:
    """Read a column straight from Arrow's buffers, as its own conversion imports pandas."""
    valid, data = column.buffers()
    values = np.frombuffer(data, dtype, len(column), column.offset * np.dtype(dtype).itemsize)
    if not column.null_count:
        return values
    is_valid = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
    return np.where(is_valid[column.offset : column.offset + len(column)], values, missing)
