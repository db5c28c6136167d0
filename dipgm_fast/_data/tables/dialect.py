"""Finds a delimited file's separator, header and decimal mark, from its first rows."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..._base.names import plain
from ..archive import FilePath
from ..dataset import Reading
from . import numerals
from .table import USUAL_TARGETS, EmptyTable

_DELIMITERS = ("\t", ";", "|", ",", " ")
# The dialect is judged on so much of the file's start, which keeps wide files quick.
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 300
_SAMPLE_CHARACTERS = 300_000
# Rows of equal length only break ties between separators.
_EVENNESS_WEIGHT = 0.01
_COMMENT = re.compile(r"#(\s|$)")

Row = tuple[int, list[str]]


class Dialect(NamedTuple):
    delimiter: str
    first_line: int
    width: int
    names: list[str] | None
    has_row_names: bool
    """As R writes them: in a first column that the header leaves out."""
    sample: list[Row]


def split_rows(path: FilePath, content: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Rows that hold anything, with the line on which each ends."""
    lines = io.StringIO(content)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num + first_line - 1, cells
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num + first_line - 1}: {error}; is a quote left open?"
        ) from None


def is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end. It must hold something."""
    return cells[: len(cells) - next(k for k, cell in enumerate(reversed(cells)) if cell)]


def _sample(path: FilePath, content: str, delimiter: str) -> list[Row]:
    rows = itertools.islice(split_rows(path, content, delimiter), _SAMPLE_ROWS)
    return [(line, trimmed(cells)) for line, cells in rows]


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or numerals.is_infinite(cell)


def _plausibility(path: FilePath, content: str, delimiter: str) -> float:
    """Score a separator, mostly by the share of cells that are numbers. Splitting no rows scores
    below 0.
    """
    try:
        rows = [
            cells[:_SAMPLE_CELLS]
            for _, cells in _sample(path, content[:_SAMPLE_CHARACTERS], delimiter)
        ]
    except ValueError:
        return -1.0
    if sum(len(cells) > 1 for cells in rows) < len(rows) / 3 or not rows:
        return -0.5
    evenness = max(collections.Counter(map(len, rows)).values()) / len(rows)
    n_values = sum(_is_value(cell) for cells in rows for cell in cells)
    return n_values / sum(map(len, rows)) + _EVENNESS_WEIGHT * evenness


class _HeaderSearch:
    def __init__(
        self, path: FilePath, sample: list[Row], reading: Reading, is_matrix: bool
    ) -> None:
        self._path = path
        self._sample = sample
        self._reading = reading
        self._is_matrix = is_matrix
        wanted = reading.target
        self._targets = (
            {plain(wanted)}
            if isinstance(wanted, str) and not numerals.is_number(wanted)
            else {*USUAL_TARGETS}
        )
        # The last rows are surely data, and show which columns hold numbers.
        late = [
            cells[:_SAMPLE_CELLS]
            for _, cells in sample[len(sample) // 2 :]
            if not is_comment(cells)
        ]
        counts = collections.Counter(
            k for cells in late for k, cell in enumerate(cells) if _is_value(cell)
        )
        self._numeric = [k for k, count in counts.items() if 3 * count > len(late)]

    def _names_target(self, cells: list[str]) -> bool:
        return any(
            plain(cell.lstrip("# ")) in self._targets for cell in cells if not cell[:1].isdigit()
        )

    def _is_data(self, cells: list[str]) -> bool:
        own = [cells[k] for k in self._numeric if k < len(cells)]
        n_values = sum(map(_is_value, own))
        n_gaps = sum(map(numerals.is_missing, own))
        is_full = n_values == len(self._numeric) and self._numeric != [0]
        if is_comment(cells) or not own or (not is_full and self._names_target(cells)):
            return False
        return 2 * n_values >= len(own) or n_values + n_gaps == len(own)

    def _first_data(self) -> int:
        sample = self._sample
        if not self._numeric and self._reading.categorical:
            widest = max(len(cells) for _, cells in sample)
            first_full = next(k for k, (_, cells) in enumerate(sample) if len(cells) == widest)
            return first_full if self._reading.header is False else first_full + 1
        return next((k for k, (_, cells) in enumerate(sample) if self._is_data(cells)), len(sample))

    def _is_numbered(self, first: int, width: int) -> bool:
        """Whether that row is the header 0, 1, … of a data frame, or raises if only the user can
        tell.
        """
        line, cells = self._sample[first]
        if self._reading.header is not None or first + 1 == len(self._sample):
            return False
        if cells == ["", *map(str, range(width - 1))] and width > 1:
            return True
        if cells != list(map(str, range(width))):
            return False
        is_unlike = all("." in cell for _, later in self._sample[first + 1 :] for cell in later)
        if self._is_matrix and (is_unlike or width < 3):
            return is_unlike and width > 1
        if width > 1:
            raise ValueError(
                f"{self._path}, line {line}: this row may be column numbers or data; set header"
            )
        return False

    def _require_row(self, place: int) -> None:
        if place >= len(self._sample):
            raise EmptyTable(f"{self._path} is empty or has no rows of numbers")

    def _body(self) -> tuple[int, int]:
        """Return the place of the first row of data in the sample, and the usual row's width."""
        sample = self._sample
        first = self._first_data()
        self._require_row(first)
        counts = collections.Counter(len(cells) for _, cells in sample[first:])
        width = max(counts, key=lambda width: (counts[width], width))
        # A title can look like a short row, such as "Survey, 2024". It has the header below it.
        while (
            len(sample[first][1]) < width
            and first + 2 < len(sample)
            and not self._is_data(sample[first + 1][1])
        ):
            later = range(first + 1, len(sample))
            first = next((k for k in later if self._is_data(sample[k][1])), len(sample) - 1)
        if (self._reading.header is True and first == 0) or self._is_numbered(first, width):
            first += 1
        self._require_row(first)
        return first, width

    def _header(self, first: int, width: int, may_name_rows: bool) -> Row | None:
        """Prefer a row that names the target, then the last full one, then one as R writes it."""
        sample = self._sample
        above = [(line, cells[1:] if cells[0] == "#" else cells) for line, cells in sample[:first]]
        above = [(line, cells) for line, cells in above if len(cells) > 1 or (width == 1 and cells)]
        for line, cells in above:
            if self._names_target(cells) and len(cells) >= width - 1:
                return line, cells
        for line, cells in reversed(above):
            if len(cells) >= width:
                return line, cells
        lacks_one_name = above and len(above[-1][1]) == width - 1
        if lacks_one_name and may_name_rows and not is_comment(sample[first - 1][1]):
            return above[-1]
        return None

    def dialect(self, delimiter: str) -> Dialect:
        first, width = self._body()
        body = self._sample[first:]
        firsts = [cells[0] for _, cells in body]
        are_distinct = len(set(firsts)) == len(firsts)
        may_name_rows = are_distinct and all(one.isdigit() or not _is_value(one) for one in firsts)
        header = self._header(first, width, may_name_rows)
        if header is None:
            return Dialect(delimiter, body[0][0], width, None, False, body)
        line, cells = header
        names = [cells[0].removeprefix("# "), *cells[1:]]
        where = f"{self._path}, line {line}"
        if self._reading.header is False:
            raise ValueError(f"{where}: this row is not numbers, but header is False")
        has_row_names = len(names) == width - 1 and may_name_rows
        if len(names) < width and not has_row_names:
            raise ValueError(
                f"{where}: the header has {len(names)} names, but the rows have {width} cells"
            )
        # All between the header and the numbers is data, so a damaged first row is never skipped.
        return Dialect(delimiter, line + 1, len(names), names, has_row_names, body)


def sniff(path: FilePath, head: str, reading: Reading, is_matrix: bool) -> Dialect:
    delimiter = "\t" if reading.delimiter == "\\t" else reading.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', head):
        head = "\n" + head[declared.end() :]
        delimiter = delimiter or declared[1]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"delimiter must be one character, and no quote or line end, not {delimiter!r}"
        )
    delimiter = delimiter or max(_DELIMITERS, key=lambda one: _plausibility(path, head, one))
    if not (sample := _sample(path, head, delimiter)):
        raise EmptyTable(f"{path} is empty or has no rows of numbers")
    return _HeaderSearch(path, sample, reading, is_matrix).dialect(delimiter)
