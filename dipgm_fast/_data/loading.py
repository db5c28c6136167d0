"""Data sets from one file, or from one file per agent."""

import mmap
import pickle
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

from .._base.checks import Array
from .._base.limits import require_memory
from .._base.origin import named_shards
from .._machine.storage import SCRATCH_HINT, Scratch
from .alignment import Alignment, Summary, summary_of, summary_of_all
from .archive import FilePath
from .dataset import Dataset, Reading
from .files import agents_with_rows, read_file


class _Shelf:
    """Data sets that are put aside in one scratch file, which no other program can reach."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._file = scratch.new_file()
        self._ends = [0]
        weakref.finalize(self, self._file.close)

    def append(self, data: Dataset) -> None:
        content = pickle.dumps(data, pickle.HIGHEST_PROTOCOL)
        self._scratch.write(self._file, content)
        self._ends.append(self._ends[-1] + len(content))

    def __getitem__(self, place: int) -> Dataset:
        """A map needs no offset in the file, which threads and forked children would share."""
        start = self._ends[place] - self._ends[place] % mmap.ALLOCATIONGRANULARITY
        length = self._ends[place + 1] - start
        with self._scratch.explaining_failures():
            content = mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=start)
        with content:
            content.seek(self._ends[place] - start)
            return pickle.load(content)


class Files:
    """The data of some files, which are read once, in turn. With `scratch`, only one is held."""

    def __init__(self, paths: Sequence[FilePath], reading: Reading, scratch: Any = None) -> None:
        self.paths = paths
        self.n_dropped: list[int] = []
        self.spellings: dict[str, str] = {}
        self._held: Any = [] if scratch is None else _Shelf(Scratch(scratch))
        summaries: list[Summary] = []
        n_bytes = 0
        for path in paths:
            data = read_file(path, reading)
            summaries = [summary_of_all([*summaries, summary_of(path, data)])]
            self.n_dropped.append(data.n_dropped)
            self.spellings |= data.spellings
            n_bytes += data.n_bytes
            if scratch is None:
                require_memory(n_bytes, f"holding the files up to {path}", SCRATCH_HINT)
            self._held.append(data)
            del data
        self.summary: Summary = summaries[0]

    def aligned(self, place: int, alignment: Alignment) -> Dataset:
        return alignment.apply(self.paths[place], self._held[place])


class ScratchShards(Sequence[Any]):
    """Shards that are read back from a scratch file one at a time, as (X, y)."""

    def __init__(self, files: Files, alignment: Alignment, scratch: FilePath) -> None:
        self._files = files
        self._alignment = alignment
        self.scratch = scratch
        self.origin = alignment.origin(files.paths)
        self.feature_names = files.aligned(0, alignment).names

    def __len__(self) -> int:
        return len(self._files.paths)

    def __getitem__(self, where: Any) -> Any:
        places = range(len(self))[where]
        if isinstance(places, range):
            origin = self.origin._replace(sites=self.origin.sites[where])
            return named_shards([self[place] for place in places], self.feature_names, origin)
        data = self._files.aligned(places, self._alignment)
        return data.X, data.y

    def __iter__(self) -> Iterator[tuple[Any, Array]]:
        return map(self.__getitem__, range(len(self)))


def _listed(columns: Any) -> list[str | int]:
    return [columns] if isinstance(columns, str | int) else list(() if columns is None else columns)


def survival_target(target: Any, time: Any, event: Any, event_value: Any) -> Any:
    """Return the column that is read as the target, which for survival data is the event."""
    if event is None and event_value is not None:
        raise ValueError("event_value (--event-value) is an option of event (--event)")
    if (time is None) != (event is None) or not (event is None or target is None):
        raise ValueError("time and event (--time and --event) go together, in place of target")
    return target if event is None else event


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
    reference: Any = None,
    time: str | int | None = None,
    event: str | int | None = None,
    event_value: Any = None,
    interactions: Sequence[str] = (),
    scratch: FilePath | None = None,
) -> Any:
    """Return one (X, y) for each file, all with the same columns.

    If the columns have names, the list has them as `feature_names`, which a `Problem` takes over.

    Args:
        paths: A list, or a folder. There, each file is an agent, and so is each partition such as
            `site=a/`, however many parts it has.
        n_features: The width of X, for LIBSVM files that lack the last features.
        target: A table's column, by name in any letter case or by number from 0, or an array's
            name.
        zero_based: Whether LIBSVM indices count from 0. By default they do if an index 0 occurs.
        encoding, delimiter, decimal, header: For text that does not settle them itself.
        columns: The columns to use as features. By default they are all that play no other part.
        drop: The columns to leave out.
        categorical: The columns that become a 0/1 feature for each level. If the target is among
            them, its labels stay text.
        missing: "drop" leaves out rows with a missing cell, which are otherwise refused.
        sheet: Which sheet of a workbook to read.
        reference: The levels that get no feature, so that the others are compared with them: a
            dict by column, or True for the first level of every category.
        time, event: The two columns of y for `Cox`, in place of `target`.
        event_value: The code of an event, such as 2 or "dead". Any other means censored.
        interactions: Such text as "age:arm" adds the products of those columns' features.
        scratch: A folder in which the data are put aside, so that one file at a time is in memory.
            A `Problem` of these shards keeps its rows there too.

    Examples:
        >>> np.savez("north.npz", X=X, y=y)
        >>> dg.load_shards(["north.npz", "north.npz"])
    """
    reading = Reading(
        target=survival_target(target, time, event, event_value),
        event_value=event_value,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        columns=None if columns is None else _listed(columns),
        drop=_listed(drop),
        categorical=_listed(categorical),
        missing=missing,
        sheet=sheet,
        time=time,
    )
    files = Files(agents_with_rows(paths, reading), reading, scratch)
    products = list(map(str, _listed(interactions)))
    alignment = Alignment(files.summary, n_features, zero_based, None, reference, products)
    alignment.warn_of_doubts()
    if scratch is not None:
        return ScratchShards(files, alignment, scratch)
    datasets = [files.aligned(place, alignment) for place in range(len(files.paths))]
    shards = [(data.X, data.y) for data in datasets]
    return named_shards(shards, datasets[0].names, alignment.origin(files.paths))


def load_data(
    path: FilePath,
    n_features: int | None = None,
    target: str | int | None = None,
    zero_based: bool | None = None,
    *,
    return_names: bool = False,
    **table_options: Any,
) -> Any:
    """Return (X, y) from a LIBSVM, CSV, TSV, Excel, Parquet, .npz or .mat file.

    Args:
        path: The file, or a folder of the parts of one. Text may be compressed.
        n_features, target, zero_based: As for `load_shards`.
        return_names: Return (X, y, the features' names or None).
        table_options: The other options of `load_shards`, such as `drop` and `categorical`.

    Examples:
        >>> np.savetxt("rows.txt", np.column_stack((X, y)), header="a b c d y")
        >>> dg.load_data("rows.txt", drop=["b"])
    """
    shards = load_shards(
        [path], n_features=n_features, target=target, zero_based=zero_based, **table_options
    )
    return (*shards[0], getattr(shards, "feature_names", None)) if return_names else shards[0]
