"""Finds each agent's data, and reads it with the reader that its format needs.

An agent has one file or, as Spark and pandas write them, one folder of parts.
"""

import os
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._base import checks
from .._base.warnings import warn
from . import arrays, libsvm
from .alignment import joined_parts
from .archive import FilePath
from .dataset import Dataset, Reading
from .tables import parquet, selection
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


def parts_of_agent(path: FilePath) -> list[FilePath]:
    return [*_entries(path)] if os.path.isdir(path) else [path]


def agent_name(path: FilePath) -> str:
    """Return a file's name without its endings, or a partition's value."""
    path = Path(path)
    if _is_partition(path):
        return urllib.parse.unquote(path.name.partition("=")[2])
    return path.name.partition(".")[0]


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
    return parquet.Parquet(path) if _is_parquet(path) else None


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
        return selection.dataset(table, reading)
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
    for part in _entries(path):
        if part.is_dir():
            raise MissingFile(f"{path} is a folder, not a file; load_shards reads its partitions")
        try:
            parts[str(part)] = _read_one(part, reading)
        except EmptyTable:
            continue
    if not parts:
        raise MissingFile(f"{path} is a folder, not a file, and holds no rows")
    return joined_parts(parts)
