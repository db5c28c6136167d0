"""The temporary files in which writes are made, and the clearing of those that killed ones left.

A target's temporary files are numbered from 0, so they are found without listing its folder. A
writer holds a lock on its own, and the system drops that lock however the writer ends. So a file
that can be locked is abandoned. Where there are no locks, every file is taken to be in use.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

# This leaves room for the rest of the name within the 255 bytes that file systems allow.
_MOST_LETTERS = 60


def _names(target: Path) -> Iterator[Path]:
    stem = target.name[:_MOST_LETTERS]
    return (target.with_name(f".{stem}.{number}.tmp") for number in itertools.count())


def _lock(descriptor: int, path: Path) -> None:
    """Lock the open file. Raise BlockingIOError if another has it, or has taken its name since."""
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if not (path.exists() and os.path.samestat(os.fstat(descriptor), path.lstat())):
        raise BlockingIOError


def _clear_abandoned(target: Path) -> None:
    for path in itertools.takewhile(os.path.lexists, _names(target)):
        if not path.is_file():
            continue
        with contextlib.suppress(OSError, ImportError), open(path, "r+b") as file:
            _lock(file.fileno(), path)
            path.unlink()


def _claim(path: Path, mode: int, held: contextlib.ExitStack) -> bool:
    """Create the file, and keep its lock in `held`. Returns False if another writer has it."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    try:
        _lock(descriptor, path)
    except (OSError, ImportError) as error:
        os.close(descriptor)
        return not isinstance(error, BlockingIOError)
    held.callback(os.close, descriptor)
    return True


@contextlib.contextmanager
def temporary_beside(target: Path, mode: int) -> Iterator[Path]:
    """Give a new, empty file, which the block must rename or remove unless it fails."""
    _clear_abandoned(target)
    with contextlib.ExitStack() as held:
        path = next(path for path in _names(target) if _claim(path, mode, held))
        created = path.lstat()
        try:
            yield path
        except BaseException:
            # After a rename, the name may already be another writer's.
            with contextlib.suppress(OSError):
                if os.path.samestat(created, path.lstat()):
                    path.unlink()
            raise
