"""Limits on size, checked before anything large is allocated."""

import contextlib
import functools
import os

from . import containers

MAX_FEATURES = 100_000_000
MAX_AGENTS = 100_000_000
MAX_SHARD_ENTRIES = 2**31 - 1
# Where no limit can be read, a process can still address only about this many bytes.
_ADDRESS_SPACE = 2**46


@functools.cache
def memory_limit() -> int:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    limits = [_ADDRESS_SPACE, *containers.memory_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, what: str, hint: str = "") -> None:
    if n_bytes > memory_limit():
        raise ValueError(
            f"{what} needs {n_bytes / 2**30:,.1f} GiB of memory, and the limit here is"
            f" {memory_limit() / 2**30:.1f} GiB{hint}"
        )


def require_vectors(count: float, n_agents: int, n_features: int) -> None:
    """Raise unless there is room for `count` vectors at each agent."""
    if (n_bytes := 8 * count * n_agents * n_features) > memory_limit():
        require_memory(n_bytes, f"the state of {n_agents:,} agents × {n_features:,} features")


def require_features(n_features: int, where: str) -> None:
    if n_features > MAX_FEATURES:
        raise ValueError(f"{where}: {n_features:,} features exceed the limit of {MAX_FEATURES:,}")


class within_memory(contextlib.nullcontext[str]):
    """Refuses likewise the named work if it passed the checks above, and then finds no room.

    They count only the largest arrays, and cannot know what else the process holds.
    """

    def __exit__(self, *outcome: object) -> None:
        if isinstance(error := outcome[1], MemoryError):
            cause = f" ({error})" if str(error) else ""
            raise ValueError(
                f"{self.enter_result} needs more memory than is left, and the limit here is"
                f" {memory_limit() / 2**30:.1f} GiB{cause}"
            ) from None
