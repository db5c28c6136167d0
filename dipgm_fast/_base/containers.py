"""The limits of Linux's control groups, in which a group also obeys those of all its ancestors."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def _folders(controller: str, membership: Path, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's groups and their ancestors, in versions 1 and 2.

    A container may see its own group as the root, so the root is always among them.
    """
    lines = ["0::/", f"1:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += membership.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            yield from (root / controllers / folder for folder in (group, *group.parents))


def memory_limits(membership: Path = _MEMBERSHIP, root: Path = _ROOT) -> Iterator[int]:
    """Yield each limit on memory that applies, in bytes."""
    for folder in _folders("memory", membership, root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / name).read_text())


def processor_quotas(membership: Path = _MEMBERSHIP, root: Path = _ROOT) -> Iterator[float]:
    """Yield each limit on processor time that applies, in cores."""
    for folder in _folders("cpu", membership, root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield quota / period
