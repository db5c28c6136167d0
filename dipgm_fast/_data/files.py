"""Finds each agent's data, and reads it with the reader that its format needs.

An agent has one file or, as Spark and pandas write them, one folder of parts.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._base import checks
from .._base.names import plain
from .._base.warnings import warn
from . import arrays, libsvm
from .alignment import joined_parts
from .archive import FilePath
from .dataset import Dataset, Reading
from .tables import keyed, parquet, selection
from .tables.delimited import Delimited
from .tables.spreadsheet import spreadsheet
from .tables.table import EmptyTable, Table
from .text import Text, natural, suffix

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_LIBSVM_SUFFIXES = (".svm", ".libsvm", ".svmlight")
_EXCEL_SUFFIXES = (".xlsx", ".xlsm")
_PARQUET_SUFFIXES = (".parquet", ".pq")
_DATA_SUFFIXES = (
    *_TABLE_SUFFIXES,
    *_LIBSVM_SUFFIXES,
    *_EXCEL_SUFFIXES,
    *_PARQUET_SUFFIXES,
    *arrays.SUFFIXES,
)


class MissingFile(FileNotFoundError, ValueError):
    """Bad input like any other, which callers may also catch as what it is."""


def require_file(path: FilePath) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    if os.path.isdir(path):
        raise MissingFile(f"{path} is a folder, not a file")
    if not os.path.exists(path):
        raise MissingFile(f"{path}: no such file")


def _entries(folder: FilePath) -> list[Path]:
    """List a folder in natural order, without hidden files and markers such as _SUCCESS."""

    def is_data(entry: Path) -> bool:
        is_marker = entry.name.startswith("_") and suffix(entry) not in _DATA_SUFFIXES
        return not (entry.name.startswith(".") or (is_marker and "=" not in entry.name))

    return sorted(filter(is_data, Path(folder).iterdir()), key=natural)


def _is_partition(entry: Path) -> bool:
    return entry.is_dir() and "=" in entry.name


def _agents_in(folder: FilePath) -> Iterator[Path]:
    for entry in _entries(folder):
        if _is_partition(entry) and any(map(_is_partition, _entries(entry))):
            yield from _agents_in(entry)
        elif entry.is_file() or _is_partition(entry) or suffix(entry) in _DATA_SUFFIXES:
            yield entry
        elif entry.is_dir() and any(suffix(inner) in _DATA_SUFFIXES for inner in _entries(entry)):
            warn(
                f"{entry} is not read, as it is a folder but no partition such as site=a",
                UserWarning,
            )


def agent_files(paths: FilePath | Sequence[FilePath]) -> list[FilePath]:
    """Return the given paths, or a folder's files and partitions, with agent2 before agent10."""
    files: list[FilePath]
    if isinstance(paths, str | os.PathLike):
        files = list(_agents_in(paths)) if os.path.isdir(paths) else [paths]
    else:
        files = list(paths)
    if not files:
        raise ValueError(f"there are no data files in {paths}")
    return files


def _has_no_rows(path: FilePath) -> bool:
    return all(_is_parquet(part) and parquet.is_hollow(part) for part in parts_of_agent(path))


def agents_with_rows(paths: FilePath | Sequence[FilePath], reading: Reading) -> list[FilePath]:
    """Return `agent_files`, without what a folder holds that belongs to no site, or is empty."""
    files = agent_files(paths)
    if not (isinstance(paths, str | os.PathLike) and os.path.isdir(paths)):
        return files
    kept = []
    for file in files:
        nulls = [key for key, value in keyed.keys_of(file).items() if value == keyed.NULL_KEY]
        if nulls and reading.missing != "drop":
            raise ValueError(
                f"{file} holds rows whose {nulls[0]!r} is missing; to leave them out, set missing"
                " to 'drop' (--missing drop)"
            )
        if nulls:
            warn(f"{file} is left out, as its rows' {nulls[0]!r} is missing", UserWarning)
        elif _has_no_rows(file):
            warn(f"{file} holds no data, so it is no agent", UserWarning)
        else:
            kept.append(file)
    if not kept:
        raise ValueError(f"the files in {paths} are empty")
    for key in list(keyed.keys_of(os.path.relpath(kept[0], paths)))[1:]:
        if not keyed.is_asked_for(key, reading):
            warn(
                f"in {paths}, each {key!r} of a site is an agent of its own, and {key!r} is no"
                " feature; name it in categorical, columns or drop",
                UserWarning,
            )
    return kept


def parts_of_agent(path: FilePath) -> list[FilePath]:
    return [*_entries(path)] if os.path.isdir(path) else [path]


def name_parts(path: FilePath) -> list[str]:
    """Return a file's name without its endings, or the values of a partition's keys."""
    path = Path(path)
    return [*keyed.keys_of(path).values()] if _is_partition(path) else [path.name.partition(".")[0]]


def agent_names(paths: Sequence[FilePath]) -> list[str]:
    """Return such names as "north", or "north/2020" where the last key alone is not enough."""
    parts = list(map(name_parts, paths))
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["/".join(own[-depth:]) for own in parts]
        if len(set(names)) == len(names):
            break
    return names


def _is_parquet(path: FilePath) -> bool:
    """Names such as .parquet.gzip tell how the columns are packed, so the content decides."""
    if suffix(path) in _PARQUET_SUFFIXES or not os.path.isfile(path):
        return suffix(path) in _PARQUET_SUFFIXES
    with open(path, "rb") as file:
        if file.read(len(parquet.MAGIC)) != parquet.MAGIC:
            return False
        file.seek(-len(parquet.MAGIC), os.SEEK_END)
        return file.read() == parquet.MAGIC


def binary_table(path: FilePath, reading: Reading, is_matrix: bool = False) -> Table | None:
    if suffix(path) in (".xls", ".ods"):
        raise ValueError(f"{path}: save this spreadsheet as .xlsx or CSV")
    if suffix(path) in _EXCEL_SUFFIXES:
        return spreadsheet(path, reading, is_matrix)
    return parquet.Parquet(path, reading.decimal) if _is_parquet(path) else None


def _read_one(path: FilePath, reading: Reading) -> Dataset:
    require_file(path)
    table = binary_table(path, reading)
    text = None
    if table is None and suffix(path) not in arrays.SUFFIXES:
        text = Text(path, reading.encoding)
        is_libsvm = suffix(path) in _LIBSVM_SUFFIXES or libsvm.looks_like(text.head)
        if suffix(path) in _TABLE_SUFFIXES or not is_libsvm:
            table = Delimited(path, text, reading)
    if table is not None:
        return selection.dataset(keyed.with_keys(table, reading), reading)
    if reading.needs_table:
        raise ValueError(
            f"{path} is no table, so it takes no columns, drop, categorical or offset, and no time"
        )
    if text is None:
        return arrays.parse(path, reading)
    if reading.target is not None and reading.n_features is None:
        raise ValueError(f"{path} is a LIBSVM file, whose label comes first, so it takes no target")
    return libsvm.parse(path, text)


def read_file(path: FilePath, reading: Reading) -> Dataset:
    """Read one file, or a folder of the parts of one. Parts without rows are passed over."""
    checks.choice("missing", reading.missing, ("error", "drop"))
    if not (isinstance(path, str | os.PathLike) and os.path.isdir(path)):
        return _read_one(path, reading)
    parts = {}
    n_dropped = 0
    for part in _entries(path):
        if part.is_dir():
            raise MissingFile(f"{path} is a folder, not a file; load_shards reads its partitions")
        if _has_no_rows(part):
            continue
        try:
            parts[str(part)] = _read_one(part, reading)
        except EmptyTable as error:
            n_dropped += error.n_dropped
    if reading.missing == "drop":
        # A column that is all null in one part is a missing cell in each of that part's rows.
        filled = {plain(name) for data in parts.values() for name in data.names or ()}
        for name, data in list(parts.items()):
            if filled.intersection(map(plain, data.blank)):
                n_dropped += data.n_dropped + parts.pop(name).X.shape[0]
    if not parts:
        raise MissingFile(f"{path} is a folder, not a file, and holds no rows")
    whole = joined_parts(parts)
    whole.n_dropped += n_dropped
    return whole
