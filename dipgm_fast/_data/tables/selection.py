"""From a table to a data set: which columns play which part, and what becomes of missing cells."""

import math
import unicodedata
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.names import plain
from ..dataset import Coded, Dataset, Reading
from ..growing import Growing
from . import numerals
from .table import Table

_DROP_HINT = "; to leave such rows out, set missing to 'drop' (--missing drop)"
_MOST_SPELLINGS = 1000


class _Roles(NamedTuple):
    features: list[int]
    categorical: list[int]
    target: int | None
    owner: int | None
    offset: int | None


def _roles(table: Table, reading: Reading) -> _Roles:
    offset = None if reading.offset is None else table.column("offset", reading.offset)
    categorical = table.columns("categorical feature", reading.categorical)
    if reading.features and table.names:
        has_target = isinstance(reading.target, str) and plain(reading.target) in map(
            plain, table.names
        )
        target = table.column("target", str(reading.target)) if has_target else None
        return _Roles(
            [table.column("feature", name) for name in reading.features],
            categorical,
            target,
            None,
            offset,
        )
    if table.width == reading.n_features and not reading.needs_table:
        return _Roles(list(range(table.width)), [], None, None, None)
    target = (
        table.usual_target() if reading.target is None else table.column("target", reading.target)
    )
    owner = None if reading.owner is None else table.column("agent of each row", reading.owner)
    dropped = table.columns("list to drop", reading.drop)
    if target in (*dropped, *categorical, offset):
        raise ValueError(
            f"{table.path}: the target, {table.title(target)}, cannot also be dropped, categorical"
            " or the offset"
        )
    chosen = (
        range(table.width) if reading.columns is None else table.columns("feature", reading.columns)
    )
    left_out = {
        target,
        owner,
        offset,
        *dropped,
        *categorical,
        *(table.unnamed() if reading.columns is None else ()),
    }
    return _Roles(
        [k for k in chosen if k not in left_out],
        [k for k in categorical if k not in dropped],
        target,
        owner,
        offset,
    )


class _TextColumn:
    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column, self._places = table, column, dict[str, int]()
        self._codes = Growing(f"reading {table.path}", np.int32)
        self.first_lines: list[int] = []

    def extend(self, cells: Coded, lines: Array) -> None:
        levels = [unicodedata.normalize("NFC", level) for level in cells.levels]
        first_lines = np.zeros(len(levels), np.int64)
        first_lines[cells.codes[::-1]] = lines[::-1]
        for level, line in zip(levels, first_lines.tolist(), strict=True):
            if self._places.setdefault(level, len(self._places)) == len(self.first_lines):
                self.first_lines.append(line)
        self._codes.extend(
            np.array([self._places[level] for level in levels], np.int32)[cells.codes]
        )

    @property
    def cells(self) -> Coded:
        return Coded(list(self._places), self._codes.array)

    def values(self, role: str) -> tuple[Array, Array]:
        """For each distinct cell: whether it is missing, and its number or, if it is a category,
        its text.
        """
        table, levels = self._table, list(self._places)
        is_numeric = [numerals.is_number(level) for level in levels]
        # As a category, "None" or "-" is most often a level like any other.
        is_gap = [
            numerals.is_missing(level) and (role == "label" or level.lower() not in ("none", "-"))
            for level in levels
        ]
        cells = list(zip(levels, self.first_lines, is_gap, strict=True))
        if any(is_numeric) and (
            role == "label" or all(a or b for a, b in zip(is_numeric, is_gap, strict=True))
        ):
            return np.array(is_gap), np.array(
                [
                    math.nan if gap else table.number(line, self._column, cell)
                    for cell, line, gap in cells
                ]
            )
        spellings: dict[str, str] = {}
        for cell, line, gap in cells:
            if table.is_encoding_guessed and not cell.isascii():
                raise table.fault(line, f"the {role} {cell!r} is not UTF-8; set encoding")
            if not gap and spellings.setdefault(plain(cell), cell) != cell:
                raise table.fault(
                    line, f"the {role} {cell!r} is also spelled {spellings[plain(cell)]!r}"
                )
        return np.array(is_gap, bool), np.array(levels)


def _read(
    table: Table, numeric: list[int], textual: list[int]
) -> tuple[Array, Array, dict[int, _TextColumn]]:
    numbers, lines = (
        Growing(f"reading {table.path}", float, len(numeric)),
        Growing(f"reading {table.path}", np.int64),
    )
    texts = {column: _TextColumn(table, column) for column in textual}
    for rows in table.read(numeric, textual):
        numbers.extend(rows.numbers)
        lines.extend(rows.lines)
        for column, cells in zip(textual, rows.texts, strict=True):
            texts[column].extend(cells, rows.lines)
    if not len(lines.array):
        raise ValueError(f"{table.path} is empty or has no rows of numbers")
    return numbers.array, lines.array, texts


def _check_unnamed(table: Table, texts: dict[int, _TextColumn], columns: list[int]) -> None:
    for column in columns:
        levels, codes = texts[column].cells
        names_rows = (
            column == 0
            and len(levels) == len(codes)
            and all(level.isdigit() or not numerals.is_number(level) for level in levels)
        )
        if any(levels) and not names_rows:
            raise table.fault(
                texts[column].first_lines[0] - 1,
                f"column {column} has no name; name it, or drop it",
            )


def _number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def matrix(table: Table) -> Array:
    unnamed = table.unnamed()
    numbers, _, texts = _read(
        table, [column for column in range(table.width) if column not in unnamed], unnamed
    )
    _check_unnamed(table, texts, unnamed)
    if table.gaps:
        raise table.fault(*min(table.gaps.values()))
    return numbers


def dataset(table: Table, reading: Reading) -> Dataset:
    roles, is_training = _roles(table, reading), not reading.features and reading.n_features is None
    role_of = dict.fromkeys(roles.categorical, "level") | {
        k: role for k, role in ((roles.owner, "agent"), (roles.target, "label")) if k is not None
    }
    # Text costs far more than numbers, and many distinct targets would all be kept.
    is_plain_target = (
        roles.target is not None
        and roles.target != roles.owner
        and table.holds_plain_numbers(roles.target)
    )
    extra = [k for k in (roles.offset, roles.target if is_plain_target else None) if k is not None]
    role_of = {k: role for k, role in role_of.items() if k not in extra}
    is_spare = is_training and reading.columns is None
    unnamed = [
        k
        for k in table.unnamed()
        if is_spare and k not in (*role_of, *extra, *table.columns("list to drop", reading.drop))
    ]
    numeric = list(dict.fromkeys(roles.features + extra))
    numbers, lines, texts = _read(table, numeric, [*role_of, *unnamed])
    _check_unnamed(table, texts, unnamed)

    empty = [
        k
        for k in roles.features
        if is_spare
        and k in table.gaps
        and k not in table.filled
        and np.isnan(numbers[:, numeric.index(k)]).all()
    ]
    features, gaps = (
        [k for k in roles.features if k not in empty],
        [gap for k, gap in table.gaps.items() if k not in empty],
    )
    is_kept, values = np.ones(len(lines), bool), dict[int, Array]()
    for column in set(table.gaps).difference(empty):
        is_kept &= ~np.isnan(numbers[:, numeric.index(column)])
    for column, role in role_of.items():
        is_gap, values[column] = texts[column].values(role)
        levels, codes = texts[column].cells
        is_kept &= ~is_gap[codes]
        gaps += [
            (
                texts[column].first_lines[k],
                f"{table.title(column)}: the {role} is missing: {levels[k]!r}",
            )
            for k in np.flatnonzero(is_gap)
        ]
    if gaps and reading.missing != "drop":
        raise table.fault(min(gaps)[0], min(gaps)[1] + _DROP_HINT)
    if not is_kept.any() or not (features or roles.categorical):
        raise ValueError(
            f"{table.path} is empty or has no feature columns"
            if is_kept.any()
            else f"{table.path}: every row has a missing cell"
        )

    def whole(column: int | None) -> Array | None:
        if column is None:
            return None
        return (
            numbers[is_kept, numeric.index(column)]
            if column in numeric
            else values[column][texts[column].cells.codes[is_kept]]
        )

    def category(column: int) -> Coded:
        used, codes = np.unique(texts[column].cells.codes[is_kept], return_inverse=True)
        cells, found = texts[column].cells.levels, values[column].tolist()
        is_truth = all(cells[k].lower() in ("true", "false") for k in used)
        return Coded(
            [
                (
                    cells[k].title()
                    if is_truth
                    else found[k]
                    if isinstance(found[k], str)
                    else _number_text(found[k])
                )
                for k in used
            ],
            codes,
        )

    data = Dataset(
        None,
        whole(roles.target),
        owners=whole(roles.owner),
        offset=whole(roles.offset),
        n_dropped=int((~is_kept).sum()),
    )
    data.categories = {
        table.names[k] if table.names else str(k): category(k) for k in roles.categorical
    }
    data.X = _compacted(
        numbers,
        is_kept,
        list(map(numeric.index, features)) if empty else list(range(len(features))),
    )
    data.names = [table.names[k] for k in features] if table.names else None
    if roles.target is not None:
        data.target = table.names[roles.target] if table.names else roles.target
        if (
            roles.target in texts
            and values[roles.target].dtype.kind == "f"
            and len(values[roles.target]) <= _MOST_SPELLINGS
        ):
            pairs = zip(
                values[roles.target].tolist(), texts[roles.target].cells.levels, strict=True
            )
            data.spellings = {
                repr(value): cell for value, cell in pairs if numerals.is_special(cell)
            }
    return data


def _compacted(numbers: Array, is_kept: Array, columns: list[int]) -> Array:
    """Those rows and columns, moved to the front of the same memory."""
    flat, filled, stride = numbers.reshape(-1), 0, 2**18 // max(numbers.shape[1], 1) + 1
    for top in range(0, len(numbers), stride):
        block = (
            numbers[top : top + stride]
            .compress(is_kept[top : top + stride], axis=0)
            .take(columns, axis=1)
        )
        flat[filled : filled + block.size] = block.ravel()
        filled += block.size
    return flat[:filled].reshape(int(is_kept.sum()), len(columns))
