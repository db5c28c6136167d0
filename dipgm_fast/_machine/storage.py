"""Where arrays as large as the data are held: in memory, or in files that are mapped into it.

A scratch file has no name from the moment that it is made, and only its owner may read it. So the
system frees it when its array is dropped or the process ends, however that happens.

A forked child shares the maps with its parent. So an array that a problem keeps is either never
written again, or is used only by the process that made it.
"""

import contextlib
import errno
import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from .._base.checks import Array
from .._base.limits import require_memory
from .._base.warnings import warn
from .aligned import aligned_empty, aligned_zeros

SCRATCH_HINT = "; to keep the rows in files, set scratch to a folder (--scratch)"
# Temporary arrays of this many entries stay in the cache, and are no share of large data.
_BLOCK = 2**16
# A smaller array is not worth a file and its descriptor.
_LEAST_MAPPED_BYTES = 2**18
_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs")


class Pool:
    """A vector that is given a piece at a time."""

    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype
        self._pieces: list[Array] = []

    def append(self, piece: Array) -> None:
        self._pieces.append(piece)

    def whole(self) -> Array:
        """Return the vector. Each piece is dropped once it is copied, so none is held twice."""
        if len(self._pieces) == 1:
            return self._pieces.pop()
        end = sum(map(len, self._pieces))
        whole = aligned_empty(end, dtype=self._dtype)
        while self._pieces:
            piece = self._pieces.pop()
            whole[end - len(piece) : end] = piece
            end -= len(piece)
        return whole


class Storage:
    """Holds arrays in memory."""

    folder: str | None = None

    def require_room(self, n_bytes: float, what: str = "storing the rows") -> None:
        require_memory(n_bytes, what, SCRATCH_HINT)

    zeros: Callable[..., Array] = staticmethod(aligned_zeros)
    """Takes the shape and the type, and returns zeros that start on a cache line."""
    empty: Callable[..., Array] = staticmethod(aligned_empty)
    """The same for entries that are all written before they are read."""

    def pool(self, dtype: Any) -> Pool:
        return Pool(dtype)

    def computed(self, function: Callable[..., Any], *vectors: Array, dtype: Any = float) -> Array:
        """Return function(*vectors), which works entry by entry, without large temporary arrays."""
        out = self.zeros(len(vectors[0]), dtype=dtype)
        for block in blocks(len(out)):
            out[block] = function(*(vector[block] for vector in vectors))
        return out

    def copy(self, vector: Array) -> Array:
        out = self.zeros(len(vector), dtype=vector.dtype)
        out[:] = vector
        return out


MEMORY = Storage()


def blocks(size: int) -> Iterator[slice]:
    """Yield slices that cover a vector of this size in short runs."""
    return (slice(start, start + _BLOCK) for start in range(0, size, _BLOCK))


def _file_system_of(folder: str) -> str:
    """Return the kind that Linux has mounted there, or nothing where that cannot be seen."""
    with contextlib.suppress(OSError, AttributeError), open("/proc/self/mountinfo") as mounts:
        device = os.stat(folder).st_dev
        for line in mounts:
            own, _, of_source = line.partition(" - ")
            if own.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return of_source.split()[0]
    return ""


class Scratch(Storage):
    """Holds arrays in files under a folder, which must exist."""

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"scratch must be a folder's name, not {type(folder).__name__}")
        if not os.path.isdir(folder):
            cause = "it is a file" if os.path.exists(folder) else "there is no such folder"
            raise ScratchError(f"scratch cannot be {os.fspath(folder)!r}: {cause}")
        self.folder = os.path.abspath(folder)
        self.new_file().close()
        if _file_system_of(self.folder) in _IN_MEMORY:
            warn(
                f"the scratch folder {self.folder} is itself held in memory, so it saves none; name"
                " one on a disk",
                UserWarning,
            )

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno == errno.ENOMEM:
                raise ScratchError(
                    "there is no address space left to map a scratch file into: its whole size"
                    " counts against `ulimit -v`, so raise that, or limit memory by `ulimit -d` or"
                    " a control group"
                ) from None
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = f"the disk is full ({error.strerror})" if is_full else error.strerror
            raise ScratchError(
                f"cannot write to the scratch folder {self.folder}: {cause}"
            ) from None

    def new_file(self) -> IO[bytes]:
        with self.explaining_failures():
            return tempfile.TemporaryFile(buffering=0, dir=self.folder)

    def write(self, file: IO[bytes], content: Any) -> None:
        """Write all of some contiguous bytes. One call to the system may take only a part."""
        rest = memoryview(content).cast("B")
        with self.explaining_failures():
            while rest:
                rest = rest[file.write(rest) :]

    def mapped(self, file: IO[bytes], dtype: Any) -> Array:
        """Return the file's content as a vector, and close the file."""
        with file, self.explaining_failures():
            if not os.fstat(file.fileno()).st_size:
                return np.zeros(0, dtype)
            return np.frombuffer(mmap.mmap(file.fileno(), 0), dtype)

    def require_room(self, n_bytes: float, what: str = "") -> None:
        """The disk says when it is full."""

    def zeros(self, *shape: int, dtype: Any = np.float64) -> Array:
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if n_bytes < _LEAST_MAPPED_BYTES:
            return aligned_zeros(*shape, dtype=dtype)
        # The zeros are written out. A full disk would else show only later, as a fatal signal.
        with self.new_file() as file:
            empty = bytes(8 * _BLOCK)
            for start in range(0, n_bytes, len(empty)):
                self.write(file, empty[: n_bytes - start])
            return self.mapped(file, dtype).reshape(shape)

    empty = zeros

    def pool(self, dtype: Any) -> Pool:
        return _FilePool(self, dtype)


class ScratchError(OSError, ValueError):
    """Bad input like any other, which callers may also catch as the failure of a file."""


class _FilePool(Pool):
    def __init__(self, scratch: Scratch, dtype: Any) -> None:
        super().__init__(dtype)
        self._scratch = scratch
        self._file = scratch.new_file()

    def append(self, piece: Array) -> None:
        if len(piece):
            self._scratch.write(self._file, np.ascontiguousarray(piece, self._dtype))

    def whole(self) -> Array:
        return self._scratch.mapped(self._file, self._dtype)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def storage_in(folder: Any) -> Storage:
    return MEMORY if folder is None else Scratch(folder)
