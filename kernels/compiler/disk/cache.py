"""numba's disk cache, keyed on every module that a kernel can inline.

numba watches only the file that defines a function (numba issue 9483), so on its own it would keep
serving old machine code after a helper in another file has changed.
"""

import contextlib
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, registry

from ... import cache_anchor
from ..overrides import override
from .sources import source_digest


def _machine_mark() -> str:
    """Tell apart the machines that share a folder.

    numba numbers the files of one index as they come, so two machines that write to it at once
    could swap their code.
    """
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    checksum = zlib.crc32(repr((numba.__version__, processor)).encode())
    return f"{sys.implementation.cache_tag}.{checksum:08x}"


class _CacheFile(caching.IndexDataCacheFile):
    """numba's own index, in a subclass that shows the self-test that ours is the one in use."""

    @override
    def load(self, key: Any) -> Any:
        return super().load(key)


class _VersionedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(cache_anchor)
        self._stem = f"{function.__module__.partition('.')[2]}.{function.__name__}-"
        self._digest = source_digest(function.__module__)
        self._cache_file = _CacheFile(
            cache_path=self.cache_path,
            filename_base=f"{self._stem}{_machine_mark()}.{self._digest}",
            source_stamp=self._digest,
        )

    @override
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # A damaged file can fail to unpickle in any way, and compiling again repairs it.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk costs the cache, not the solve.
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
            for file in Path(self.cache_path).glob(f"{self._stem}*.nb[ic]"):
                if self._digest not in file.name:
                    file.unlink()


def cache_for(function: Callable[..., Any]) -> Any:
    """Return the cache of one kernel.

    It stores nothing if no folder is writable, or if the package's code cannot be read.
    """
    try:
        return _VersionedCache(function)
    except (RuntimeError, OSError):
        return caching.NullCache()


def cache_folder() -> str | None:
    """Return where compiled kernels are kept, or None if each process compiles its own."""
    return cache_for(cache_anchor).cache_path
