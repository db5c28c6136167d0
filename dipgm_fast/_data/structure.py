"""Files that describe a penalty: groups, pairs of features and matrices."""

import re
from typing import Any

import numpy as np

from .._base.names import features_named, plain
from .._base.warnings import warn
from . import arrays
from .archive import FilePath
from .dataset import Reading
from .files import binary_table, require_file
from .tables import selection
from .tables.delimited import Delimited
from .tables.numerals import is_number
from .text import Text, content_lines, natural, suffix

# NumPy writes an index in 24 characters. A much longer cell is none, and would be slow to convert.
_LONGEST_INDEX = 40
# Past this, a double no longer holds every whole number.
_LARGEST_EXACT = 2**53


def as_index(cell: str) -> int | None:
    """Return the whole number from 0 that a cell holds, also if it is written as 3.0 or 3e0."""
    if len(cell) >= _LONGEST_INDEX:
        return None
    if cell.isascii() and cell.isdigit():
        return int(cell)
    if not re.fullmatch(r"\+?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?", cell):
        return None
    value = float(cell)
    return int(value) if value < _LARGEST_EXACT and value % 1 == 0 else None


def uncommented(content: str) -> list[tuple[int, str]]:
    # A spreadsheet's error, such as #N/A, is no comment. networkx ends each edge with its
    # attributes.
    return content_lines(
        re.sub(r"#(?=N/A|[A-Z/0]{1,9}[!?])|\{[^\n]*|(?m:^%.*|^\"?sep=.*)", "", content)
    )


def loose_cells(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def past_titles(
    rows: list[tuple[int, list[str]]], n_cells: int | None = None
) -> list[tuple[int, list[str]]]:
    """Return the rows below any title or header, which ends with a line that has no number.

    Only the first `n_cells` of a row need be indices.
    """
    first = next(
        (k for k, (_, cells) in enumerate(rows) if None not in map(as_index, cells[:n_cells])),
        len(rows),
    )
    while first and any(map(is_number, rows[first - 1][1])):
        first -= 1
    return rows[first:]


def indices_in(path: FilePath, line: int, cells: list[str]) -> list[int]:
    indices = [index for index in map(as_index, cells) if index is not None]
    if len(indices) < len(cells):
        wrong = next(cell for cell in cells if as_index(cell) is None)
        raise ValueError(f"{path}, line {line}: {wrong[:_LONGEST_INDEX]!r} is not an index")
    return indices


def _rows(path: FilePath) -> list[tuple[int, list[str]]]:
    require_file(path)
    return [
        (number, cells)
        for number, line in uncommented(Text(path).whole())
        if (cells := loose_cells(line))
    ]


def _index_lists(path: FilePath, rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[int]]]:
    lists = [(number, indices_in(path, number, cells)) for number, cells in past_titles(rows)]
    if not lists:
        raise ValueError(f"{path} is empty: it lists no indices")
    return lists


def read_groups(path: FilePath, n_features: int) -> list[list[int]]:
    """Read one group from each line, or one label for each feature from a column or a row."""
    rows = _rows(path)
    body = [cells for _, cells in past_titles(rows) or rows]
    labels = [cell for cells in body for cell in cells]
    is_column = all(len(cells) == 1 for cells in body)
    has_header = is_column and len(labels) == n_features + 1 and as_index(labels[0]) is None
    if has_header:
        labels = labels[1:]
    keys = [label if as_index(label) is None else str(as_index(label)) for label in labels]
    has_repeats = len(set(keys)) < len(keys)
    if len(keys) == n_features and (is_column or (len(body) == 1 and has_repeats)):
        groups: dict[str, list[int]] = {key: [] for key in sorted(set(keys), key=natural)}
        for feature, key in enumerate(keys):
            groups[key].append(feature)
        # Every feature by itself keeps the file's order, which a list of weights follows.
        is_listed = sorted(keys) == sorted(map(str, range(n_features)))
        return [[int(key)] for key in keys] if is_listed else list(groups.values())
    if is_column and has_repeats:
        raise ValueError(
            f"{path} looks like one group label for each feature, but has {len(keys)} for"
            f" {n_features} features"
        )
    return [indices for _, indices in _index_lists(path, rows)]


def read_pairs(path: FilePath) -> np.ndarray:
    lists = _index_lists(path, _rows(path))
    for number, indices in lists:
        if len(indices) != 2:
            raise ValueError(f"{path}, line {number}: an edge is two numbers, not {len(indices)}")
        if indices[0] == indices[1]:
            raise ValueError(f"{path}, line {number}: an edge links {indices[0]} to itself")
    return np.array([indices for _, indices in lists])


def _features_in_order(path: FilePath, labels: list[str], names: list[str]) -> list[int] | None:
    """Return the place of each feature's label, or None if no label names a feature."""
    known = {plain(name) for name in names} | {plain(name.partition("=")[0]) for name in names}
    if known.isdisjoint(map(plain, labels)):
        if len(labels) == len(names) > 1 and not all(map(is_number, labels)):
            warn(f"{path} names none of the features, so it is matched by position", UserWarning)
        return None
    places: dict[int, int] = {}
    for place, label in enumerate(labels):
        for feature in features_named(label, names, str(path)):
            if places.setdefault(feature, place) != place:
                raise ValueError(f"{path} names the feature {names[feature]!r} twice")
    for feature in sorted(set(range(len(names))) - places.keys())[:1]:
        raise ValueError(f"{path} names some features, but not {names[feature]!r}")
    return [places[feature] for feature in range(len(names))]


def read_matrix(path: FilePath, feature_names: list[str] | None = None) -> Any:
    """Return the one matrix or vector in a file, or a list if it holds one for each agent.

    A table's columns, or the rows of its only column, go by the features' names if it has them.
    """
    require_file(path)
    if suffix(path) not in arrays.SUFFIXES:
        table = binary_table(path, Reading(), True) or Delimited(path, Text(path), Reading(), True)
        numbers, column_names, row_names = selection.matrix(table)
        is_column = numbers.shape[1] == 1 and row_names is not None
        labels = row_names if is_column else column_names
        order = labels and feature_names and _features_in_order(path, labels, feature_names)
        return numbers.take(order, 0 if is_column else 1) if order else numbers
    found = arrays.only_matrix(path)
    if isinstance(found, list) or found.ndim != 3:
        return found
    # MATLAB stacks along the last axis, and NumPy along the first.
    return list(np.moveaxis(found, -1, 0) if suffix(path) == ".mat" else found)
