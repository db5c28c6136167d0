"""The compiled kernels on disk, one to a file.

numba's own cache reads no folder that it cannot write to. It also watches only the file that
defines a function (numba issue 9483), and so would keep serving old machine code after a helper
has changed. Here a file is named after all the source that its kernel can inline.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime import rtsys

from ..overrides import override
from . import places
from .locks import locked
from .sources import UnreadableCode, source_digest

_CHECKSUM_BYTES = 32


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name, so that a file cannot pass for that of other source."""
    return hashlib.sha256(path.name.encode() + payload).digest()


class _Contents(caching.CompileResultCacheImpl):
    """numba's way of taking compiled code apart and together again."""

    def __init__(self) -> None:
        """Skip its search for a folder to write to."""


class KernelCache(caching.NullCache):
    """That of one kernel. This stores nothing, and serves where the package's code is hidden."""

    def is_filled(self) -> bool:
        return False

    def turn(self) -> contextlib.AbstractContextManager[Any]:
        """Return a block in which no other process compiles this kernel."""
        return contextlib.nullcontext()


class _VersionedCache(KernelCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._stem = f"{function.__module__.partition('.')[2]}.{function.__name__}-"
        self._digest = source_digest(function.__module__)

    def _path(self, place: places.Place) -> Path:
        return place.folder / f"{self._stem}{place.mark}.{self._digest}.nbc"

    def is_filled(self) -> bool:
        return any(os.access(self._path(place), os.R_OK) for place in places.readable_places())

    def turn(self) -> contextlib.AbstractContextManager[Any]:
        if self.is_filled() or (place := places.writable_place()) is None:
            return contextlib.nullcontext()
        return locked(place.folder / "compiling.lock", self._path(place).name)

    @override
    def load_overload(self, signature: Any, context: Any) -> Any:
        for path in map(self._path, places.readable_places()):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            payload = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(path, payload):
                # Of all that numba sets up for compiling, finished code needs only the runtime.
                rtsys.initialize(context)
                return _Contents().rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        place = places.writable_place()
        # Code that holds an address of this process means nothing in another.
        if place is None or compiled.library.has_dynamic_globals:
            return
        path = self._path(place)
        # The annotated source is only for display.
        payload = serialize.dumps(_Contents().reduce(compiled._replace(type_annotation="")))
        unfinished = path.with_name(f".{uuid.uuid4().hex}.tmp")
        # A full disk costs the cache, not the solve.
        with contextlib.suppress(OSError):
            try:
                unfinished.write_bytes(_checksum(path, payload) + payload)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)
            if places.is_packages_own(place.folder):
                self._remove_outdated(place.folder)

    def _remove_outdated(self, folder: Path) -> None:
        for file in folder.glob(f"{self._stem}*.nb[ic]"):
            if self._digest not in file.name:
                file.unlink()


def cache_for(function: Callable[..., Any]) -> KernelCache:
    try:
        return _VersionedCache(function)
    except (UnreadableCode, OSError):
        return KernelCache()


def cache_folder() -> str | None:
    """Return where newly compiled kernels are kept, or None if no folder is writable."""
    place = places.writable_place()
    return None if place is None else str(place.folder)
