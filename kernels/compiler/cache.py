"""numba's disk cache, keyed on every source file that a kernel can inline.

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

from .. import cache_anchor
from .sources import source_digest


class _VersionedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(cache_anchor)
        self._stem = f"{function.__module__.partition('.')[2]}.{function.__name__}-"
        self._digest = source_digest(function.__module__)
        # numba numbers the files of one index as they come, so two machines that write at once
        # could swap their code.
        machine = zlib.crc32(
            repr(
                (numba.__version__, registry.cpu_target.target_context.codegen().magic_tuple())
            ).encode()
        )
        self._cache_file = caching.IndexDataCacheFile(
            cache_path=self.cache_path,
            filename_base=f"{self._stem}{sys.implementation.cache_tag}.{machine:08x}.{self._digest}",
            source_stamp=self._digest,
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (
            Exception
        ):  # A damaged file can fail to unpickle in any way; compiling again repairs it.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs the cache, not the solve.
            super().save_overload(signature, compiled)
            for file in Path(self.cache_path).glob(f"{self._stem}*.nb[ic]"):
                if self._digest not in file.name:
                    file.unlink()


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache of one kernel, or one that stores nothing when no folder is writable."""
    try:
        return _VersionedCache(function)
    except (RuntimeError, OSError):
        return caching.NullCache()


def cache_folder() -> str | None:
    """Where compiled kernels are kept, or None when each process compiles its own."""
    return cache_for(cache_anchor).cache_path
