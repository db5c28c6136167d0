"""From a table to a data set: which columns play which part, and what becomes of missing cells."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.names import ROW_NAMES, plain
from ..._base.warnings import warn
from ..dataset import Dataset, Reading
from ..growing import Growing
from . import numerals, targets
from .table import EmptyTable, Table
from .texts import TextColumn

_DROP_HINT = "; to leave such rows out, set missing to 'drop' (--missing drop)"
# Rows are moved this many numbers at a time, so that no second copy of the table is made.
_MOVED_AT_ONCE = 2**18
# These may be real features, and so are doubted only if they count the rows.
_COUNTERS = ("index", "level_0", "id", "row")


class _Roles(NamedTuple):
    """The columns that play each part."""

    features: list[int]
    categorical: list[int]
    target: int | None = None
    owner: int | None = None
    offset: int | None = None
    time: int | None = None
    unnamed: tuple[int, ...] = ()
    """Those without a name that nobody has chosen or dropped, which must then hold no data."""
    has_text_target: bool = False


def _optional(table: Table, role: str, wanted: str | int | None) -> int | None:
    return None if wanted is None else table.column(role, wanted)


def _roles_for_model(table: Table, reading: Reading, features: list[int]) -> _Roles:
    """Return the roles in a file to predict on, which may lack the target."""
    names = list(map(plain, table.names or ()))
    has_target = isinstance(reading.target, str) and plain(reading.target) in names
    return _Roles(
        features=features,
        categorical=table.columns("categorical feature", reading.categorical),
        target=table.column("target", str(reading.target)) if has_target else None,
        owner=_optional(table, "agent of each row", reading.owner),
        offset=_optional(table, "offset", reading.offset),
    )


def _roles(table: Table, reading: Reading) -> _Roles:
    if reading.features and table.names:
        features = [table.column("feature", name) for name in reading.features]
        return _roles_for_model(table, reading, features)
    if table.width == reading.n_features and not reading.needs_table:
        return _Roles(list(range(table.width)), [])
    target = (
        table.usual_target() if reading.target is None else table.column("target", reading.target)
    )
    owner = _optional(table, "agent of each row", reading.owner)
    offset = _optional(table, "offset", reading.offset)
    time = _optional(table, "time", reading.time)
    categorical = table.columns("categorical feature", reading.categorical)
    dropped = table.columns("list to drop", reading.drop)
    if target in (*dropped, offset, time):
        raise ValueError(
            f"{table.path}: the target, {table.title(target)}, cannot also be dropped, the offset"
            " or the time"
        )
    taken = {target, owner, offset, time, *dropped, *categorical}
    unnamed: list[int] = []
    if reading.columns is None:
        unnamed = [column for column in table.unnamed() if column not in taken]
        index = {*table.index_columns}
        if table.names and plain(table.names[0]) in ROW_NAMES:
            index.add(0)
        chosen = [k for k in range(table.width) if k not in (*unnamed, *index)]
        for column in sorted(index - taken):
            message = f"{table.title(column)} is the table's index, so it is no feature"
            warn(f"{table.path}: {message}; name it in columns, or in drop", UserWarning)
    else:
        chosen = table.columns("feature", reading.columns)
    return _Roles(
        features=[column for column in chosen if column not in taken],
        categorical=[column for column in categorical if column not in (*dropped, target)],
        target=target,
        owner=owner,
        offset=offset,
        time=time,
        unnamed=tuple(unnamed),
        has_text_target=target in categorical,
    )


class _Cells:
    """All the rows of some columns of numbers, and of some of text, which are given with roles."""

    def __init__(
        self, table: Table, numeric: list[int], textual: dict[int, str], keeps_lines: bool = False
    ) -> None:
        numbers = Growing(f"reading {table.path}", float, len(numeric))
        lines = Growing(f"reading {table.path}", np.int64)
        self.texts = {column: TextColumn(table, column, role) for column, role in textual.items()}
        for rows in table.read(numeric, list(textual)):
            numbers.extend(rows.numbers)
            if keeps_lines:
                lines.extend(rows.lines)
            for text, cells in zip(self.texts.values(), rows.texts, strict=True):
                text.extend(cells, rows.lines)
        if not len(numbers.array):
            raise EmptyTable(f"{table.path} is empty or has no rows of numbers")
        self.numbers = numbers.array
        self.lines = lines.array
        self.places = {column: place for place, column in enumerate(numeric)}
        self._table = table

    def numbers_in(self, column: int) -> Array:
        return self.numbers[:, self.places[column]]

    def require_no_data(self, column: int) -> None:
        """A column without a name may only be empty, or be the first and name the rows."""
        levels, codes = self.texts[column].cells
        are_names = all(level.isdigit() or not numerals.is_number(level) for level in levels)
        if any(levels) and not (column == 0 and len(levels) == len(codes) and are_names):
            line = self.texts[column].first_lines[0] - 1
            raise self._table.fault(line, f"column {column} has no name; name it, or drop it")

    def is_blank(self, column: int) -> bool:
        has_only_empty_gaps = column in self._table.gaps and column not in self._table.filled
        return has_only_empty_gaps and bool(np.isnan(self.numbers_in(column)).all())

    def compacted(self, is_kept: Array, columns: list[int]) -> Array:
        """Move those rows and columns to the front of the numbers' own memory, and return them."""
        places = [self.places[column] for column in columns]
        flat = self.numbers.reshape(-1)
        stride = _MOVED_AT_ONCE // max(len(self.places), 1) + 1
        filled = 0
        for top in range(0, len(self.numbers), stride):
            rows = self.numbers[top : top + stride].compress(is_kept[top : top + stride], axis=0)
            block = rows.take(places, axis=1)
            flat[filled : filled + block.size] = block.ravel()
            filled += block.size
        return flat[:filled].reshape(int(is_kept.sum()), len(columns))


class Matrix(NamedTuple):
    numbers: Array
    column_names: list[str] | None = None
    row_names: list[str] | None = None


def matrix(table: Table) -> Matrix:
    """Read a table that is all numbers, but for any names of its rows and columns."""
    unnamed = table.unnamed()
    numeric = [column for column in range(table.width) if column not in unnamed]
    cells = _Cells(table, numeric, dict.fromkeys(unnamed, "level"))
    for column in unnamed:
        cells.require_no_data(column)
    if table.gaps:
        raise table.fault(*min(table.gaps.values()))
    column_names = table.names and [table.names[column] for column in numeric]
    row_names = cells.texts[0].cells.texts().tolist() if 0 in unnamed else None
    return Matrix(cells.numbers, column_names, row_names)


def _read(table: Table, reading: Reading, roles: _Roles) -> _Cells:
    textual = dict.fromkeys(roles.categorical, "level")
    numeric = [*roles.features, *(k for k in (roles.offset, roles.time) if k is not None)]
    if roles.owner is not None:
        textual[roles.owner] = "agent"
    if roles.target is not None:
        # Text costs far more than numbers, as each distinct cell is kept.
        is_text = roles.has_text_target or reading.has_labels or roles.target == roles.owner
        if is_text or not table.holds_amounts(roles.target):
            textual[roles.target] = "label"
        else:
            numeric.append(roles.target)
    textual = {column: role for column, role in textual.items() if column not in numeric}
    textual |= dict.fromkeys(roles.unnamed, "")
    keeps_lines = roles.time is not None or reading.least_target > -np.inf
    cells = _Cells(table, list(dict.fromkeys(numeric)), textual, keeps_lines)
    for column in roles.unnamed:
        cells.require_no_data(column)
        del cells.texts[column]
    return cells


def _whole_rows(table: Table, cells: _Cells, blank: list[int], missing: str) -> Array:
    """Return which rows have no missing cell, outside the blank columns."""
    is_kept = np.ones(len(cells.numbers), bool)
    gaps = []
    for column, gap in table.gaps.items():
        if column not in blank:
            is_kept &= ~np.isnan(cells.numbers_in(column))
            gaps.append(gap)
    for text in cells.texts.values():
        is_kept &= ~text.are_gaps()[text.cells.codes]
        gaps += text.gaps()
    if gaps and missing != "drop":
        line, cause = min(gaps)
        raise table.fault(line, cause + _DROP_HINT)
    if not is_kept.any():
        error = EmptyTable(f"{table.path}: every row has a missing cell")
        error.n_dropped = len(is_kept)
        raise error
    return is_kept


def _values(cells: _Cells, column: int, is_kept: Array, has_labels: bool = False) -> Array:
    """Return a column as numbers, unless it holds text or codes."""
    if column in cells.places:
        return cells.numbers_in(column)[is_kept]
    text = cells.texts[column]
    if text.holds_numbers(has_labels):
        return text.numbers()[text.cells.codes[is_kept]]
    return text.checked_texts().on_rows(is_kept).texts()


def _add_target(
    table: Table, data: Dataset, cells: _Cells, reading: Reading, roles: _Roles, is_kept: Array
) -> None:
    assert roles.target is not None
    text = cells.texts.get(roles.target)
    if text is not None:
        data.labels = text.cells.on_rows(is_kept)
    if text is not None and roles.has_text_target:
        data.y = text.checked_texts().on_rows(is_kept).texts()
    else:
        data.y = _values(cells, roles.target, is_kept, reading.has_labels)
    if data.labels is not None and data.y.dtype.kind == "f":
        truths = filter(numerals.is_truth, data.labels.levels)
        data.spellings = {repr(numerals.parse(cell, ".", True)): cell for cell in truths}
    if roles.time is not None:
        lines = cells.lines[is_kept]
        times = cells.numbers_in(roles.time)[is_kept]
        targets.require_sound(table, roles.time, lines, times >= 0, "a time must not be negative")
        events = targets.events_in(table, roles.target, lines, data.y, reading)
        data.y = np.column_stack((times, events))
        data.labels = None
    elif reading.least_target > -np.inf and data.y.dtype.kind == "f":
        cause = f"this loss allows no {'zero or ' * (reading.least_target > 0)}negative value"
        is_sound = data.y >= reading.least_target
        targets.require_sound(table, roles.target, cells.lines[is_kept], is_sound, cause)


def _warn_of_false_numbers(table: Table, cells: _Cells, features: list[int]) -> None:
    for column in features if table.names else ():
        start = f"{table.path}: {table.title(column)}"
        is_counter = plain((table.names or [])[column]) in _COUNTERS and len(cells.numbers) > 2
        if column in table.coded_columns:
            advice = "name it in categorical (--categorical)"
            warn(f"{start} is declared categorical, but is read as a number; {advice}", UserWarning)
        elif is_counter and (np.diff(cells.numbers_in(column)) == 1).all():
            warn(
                f"{start} counts the rows, but is a feature; name it in drop (--drop)", UserWarning
            )


def dataset(table: Table, reading: Reading) -> Dataset:
    roles = _roles(table, reading)
    cells = _read(table, reading, roles)
    is_training = not reading.features and reading.n_features is None
    may_skip = is_training and reading.columns is None
    blank = [column for column in roles.features if may_skip and cells.is_blank(column)]
    features = [column for column in roles.features if column not in blank]
    is_kept = _whole_rows(table, cells, blank, reading.missing)
    if may_skip:
        _warn_of_false_numbers(table, cells, features)
    if not (features or roles.categorical):
        raise ValueError(f"{table.path} is empty or has no feature columns")

    names = table.names or list(map(str, range(table.width)))
    data = Dataset(None, None, n_dropped=int((~is_kept).sum()))
    data.is_kept = is_kept if data.n_dropped else None
    if roles.target is not None:
        _add_target(table, data, cells, reading, roles, is_kept)
        data.target = names[roles.target] if table.names else roles.target
    if roles.owner is not None:
        data.owners = _values(cells, roles.owner, is_kept)
    if roles.offset is not None:
        data.offset = _values(cells, roles.offset, is_kept)
    for column in roles.categorical:
        data.categories[names[column]] = cells.texts[column].checked_texts().on_rows(is_kept)
    data.X = cells.compacted(is_kept, features)
    data.names = [names[column] for column in features] if table.names else None
    data.blank = [names[column] for column in blank]
    return data
