"""Data sets from one file, or from one file per agent."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_features
from .._base.names import named_shards, places_of
from . import arrays, categories, libsvm
from .archive import FilePath
from .dataset import Dataset, Reading
from .tables import binary, selection
from .tables.delimited import Delimited
from .tables.table import Table
from .text import Text, natural, suffix

_TABLE_SUFFIXES, _LIBSVM_SUFFIXES = (".csv", ".tsv", ".tab"), (".svm", ".libsvm", ".svmlight")


def require_file(path: FilePath) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    if not os.path.exists(path) or os.path.isdir(path):
        raise MissingFile(
            f"{path} is a folder, not a file" if os.path.isdir(path) else f"{path}: no such file"
        )


def binary_table(path: FilePath, reading: Reading, is_matrix: bool = False) -> Table | None:
    if suffix(path) in (".xls", ".ods"):
        raise ValueError(f"{path}: save this spreadsheet as .xlsx or CSV")
    if suffix(path) in (".xlsx", ".xlsm"):
        return binary.spreadsheet(path, reading, is_matrix)
    return binary.Parquet(path) if suffix(path) in (".parquet", ".pq") else None


def read_file(path: FilePath, reading: Reading) -> Dataset:
    require_file(path)
    checks.choice("missing", reading.missing, ("error", "drop"))
    table, text = binary_table(path, reading), None
    if table is None and suffix(path) not in arrays.SUFFIXES:
        text = Text(path, reading.encoding)
        if suffix(path) in _TABLE_SUFFIXES or not (
            suffix(path) in _LIBSVM_SUFFIXES or libsvm.looks_like(text.head)
        ):
            table = Delimited(path, text, reading)
    if table is not None:
        return selection.dataset(table, reading)
    if reading.needs_table:
        raise ValueError(f"{path} is no table, so it takes no columns, drop, categorical or offset")
    if text is None:
        return arrays.parse(path, reading)
    if reading.target is not None and reading.n_features is None:
        raise ValueError(f"{path} is a LIBSVM file, whose label comes first, so it takes no target")
    return libsvm.parse(path, text)


class MissingFile(FileNotFoundError, ValueError):
    """Bad input like any other, which callers may also catch as what it is."""


def agent_files(paths: FilePath | Sequence[FilePath]) -> list[FilePath]:
    """The given files, or a folder's in natural order, so that agent2 comes before agent10."""
    if not isinstance(paths, str | os.PathLike):
        files = list(paths)
    elif os.path.isdir(paths):
        found = (
            file
            for file in Path(paths).iterdir()
            if file.is_file() and not file.name.startswith(".")
        )
        files = sorted(found, key=natural)
    else:
        files = [paths]
    if not files:
        raise ValueError(f"there are no data files in {paths}")
    return files


class Summary(NamedTuple):
    """What other processes must know of some files to give their own the same columns."""

    path: str
    index_range: tuple[int, int] | None
    names: list[str] | None
    levels: dict[str, list[str]]


def merged(summaries: Sequence[Summary]) -> Summary:
    """One for all these files, with the first one's path and names. It does not grow with them."""
    ranges = [one.index_range for one in summaries if one.index_range]
    index_range = (
        (min(low for low, _ in ranges), max(high for _, high in ranges)) if ranges else None
    )
    levels = categories.agreed_levels([one.levels for one in summaries])
    return summaries[0]._replace(index_range=index_range, levels=levels)


def summarise(paths: Sequence[FilePath], datasets: list[Dataset]) -> Summary:
    summaries = [
        Summary(
            str(path),
            None if data.libsvm_lines is None else libsvm.index_range(data),
            data.names,
            {name: cells.levels for name, cells in data.categories.items()},
        )
        for path, data in zip(paths, datasets, strict=True)
    ]
    return merged(summaries)


def align(
    paths: Sequence[FilePath],
    datasets: list[Dataset],
    n_features: int | None,
    zero_based: bool | None,
    summary: Summary | None = None,
    levels: categories.Levels | None = None,
) -> dict[str, Any]:
    """Give all files the same columns. Returns what it takes to read another file alike.

    That is decided over all of them, in every process, since one file alone may lack a feature or a
    level.
    """
    if n_features is not None:
        require_features(checks.integer("n_features", n_features, 1), "n_features")
    if zero_based not in (None, "auto", True, False):
        raise ValueError(f"zero_based must be True, False or None, not {zero_based!r}")
    first_path, index_range, names, found_levels = summary or summarise(paths, datasets)
    least_index, largest_index = index_range or (1, 0)
    from_zero = least_index == 0 if zero_based in (None, "auto") else bool(zero_based)
    levels = levels or found_levels
    for path, data in zip(paths, datasets, strict=True):
        if data.libsvm_lines is not None:
            libsvm.number_columns(
                path,
                data,
                from_zero,
                n_features or max(1, largest_index + from_zero),
            )
        if names and data.names is not None and names != data.names:
            places = places_of(names, data.names, f"{path} has other columns than {first_path}: it")
            if len(places) < len(data.names):
                raise ValueError(
                    f"{path} has other columns than {first_path}: it has {len(data.names)}, not"
                    f" {len(names)}"
                )
            data.X, data.names = data.X[:, places], names
        if levels:
            categories.encode(str(path), data, levels)
        if n_features not in (None, data.X.shape[1]):
            raise ValueError(f"{path} has {data.X.shape[1]} features, not {n_features}")
    return {
        "zero_based": from_zero,
        "target": datasets[0].target,
        "features": names,
        "levels": levels,
    }


def load_shards(
    paths: FilePath | Sequence[FilePath],
    *,
    n_features: int | None = None,
    target: str | int | None = None,
    zero_based: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    drop: Sequence[str | int] = (),
    categorical: Sequence[str | int] = (),
    missing: str = "error",
    sheet: str | int | None = None,
) -> list[tuple[Any, Array]]:
    """One (X, y) per file, all with the same columns. `paths` is a list or a folder; the rest is as
    in `load_data`.

    If the columns have names, the list has them as `feature_names`, which a `Problem` takes over.

    Examples:
        >>> np.savez("north.npz", X=X, y=y)
        >>> dg.load_shards(["north.npz", "north.npz"])
    """
    chosen, dropped, coded = (
        [one] if isinstance(one, str | int) else None if one is None else list(one)
        for one in (columns, drop, categorical)
    )
    files = agent_files(paths)
    reading = Reading(
        target,
        encoding,
        delimiter,
        decimal,
        header,
        columns=chosen,
        drop=dropped or (),
        categorical=coded or (),
        missing=missing,
        sheet=sheet,
    )
    datasets = [read_file(file, reading) for file in files]
    align(files, datasets, n_features, zero_based)
    return named_shards(
        [(data.X, data.y) for data in datasets if data.y is not None], datasets[0].names
    )


def load_data(
    path: FilePath,
    n_features: int | None = None,
    target: str | int | None = None,
    zero_based: bool | None = None,
    *,
    return_names: bool = False,
    **table_options: Any,
) -> Any:
    """(X, y) from a LIBSVM, CSV, TSV, Excel, Parquet, .npz or .mat file. Text files may be
    compressed.

    Args:
        n_features: The width of X, for a LIBSVM test file that lacks the last features.
        target: A table's column, by name in any letter case or by number from 0, or an array's
            name.
        zero_based: Whether LIBSVM indices count from 0. By default they do if an index 0 occurs.
        return_names: Return (X, y, the features' names or None).
        table_options: `columns` to use, or columns to `drop`; `categorical` ones, which become a
            0/1 feature for each level; `missing="drop"` to leave out rows with a missing cell; and
            `sheet`, `encoding`, `delimiter`, `decimal` and `header`, for a file that does not
            settle them itself.

    Examples:
        >>> np.savetxt("rows.txt", np.column_stack((X, y)), header="a b c d y")
        >>> dg.load_data("rows.txt", drop=["b"])
    """
    shards = load_shards(
        [path], n_features=n_features, target=target, zero_based=zero_based, **table_options
    )
    return (*shards[0], getattr(shards, "feature_names", None)) if return_names else shards[0]
