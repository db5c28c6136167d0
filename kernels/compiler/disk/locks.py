"""Locks by which processes share the compiling. The system frees those of a process that ends.

They only save time, so where there are none, every process is taken to have got its lock.
"""

import contextlib
import errno
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

# A process that holds a lock for longer than this is taken to be suspended.
_PATIENCE_SECONDS = 120.0
_NAP_SECONDS = 0.02


def _is_got(descriptor: int, name: str) -> bool:
    """Try for the byte of the file that stands for this name. A fork inherits no such lock."""
    try:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, zlib.crc32(name.encode()) >> 1)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    except ImportError:
        pass
    return True


@contextlib.contextmanager
def locked(file: Path, name: str, patience: float = _PATIENCE_SECONDS) -> Iterator[bool]:
    """Wait for a lock, and give whether it was got. A process holds one on each file at most."""
    with contextlib.ExitStack() as stack:
        is_got = True
        with contextlib.suppress(OSError):
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            deadline = time.monotonic() + patience
            while not (is_got := _is_got(descriptor, name)) and time.monotonic() < deadline:
                time.sleep(_NAP_SECONDS)
        yield is_got
