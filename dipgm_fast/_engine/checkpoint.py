"""The whole state of a run on disk, from which it continues with the same bits."""

import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._data import archive
from .._data.archive import FilePath
from . import fingerprint
from .history import History
from .inner import describe_inner
from .run import Run, Saved
from .setting import Setting

FORMAT_VERSION = 2
# These belong to the call, not to the state: a resumed run may ask for another tolerance.
_NOT_STATE = ("tol", "reference_size")
_STATE = "state/"


class Found(NamedTuple):
    """What a run must be built with before it can be restored."""

    caps: Array
    route: str


class Checkpoint:
    """One file, or under MPI two for each rank, written in turn so that all ranks always share a
    round.
    """

    def __init__(self, path: FilePath, every: float, method: str, setting: Setting) -> None:
        self._peers, self._every, self._last_time, self._turn = (
            setting.peers,
            every,
            time.monotonic(),
            0,
        )
        peers, base = setting.peers, os.fspath(path)
        self._paths = (
            [base] if peers.size == 1 else [f"{base}.rank{peers.rank}{turn}" for turn in "ab"]
        )
        peers.together(lambda: archive.require_writable("checkpoint", self._paths[0]))
        options = [
            setting.tau,
            setting.beta,
            describe_inner(setting.inner),
            sorted(setting.options.items()),
        ]
        self._identity = {
            "number of ranks": peers.size,
            "problem": fingerprint.problem_digest(setting.problem),
            "network": fingerprint.network_digest(setting.network),
            "method": method,
            "choice of steps, options or start": fingerprint.digest([*options, setting.start.x]),
        }
        self._identity["choice of conditions or batch_size"] = fingerprint.conditions_digest(
            setting.conditions, setting.batch_size
        )
        self._stored: tuple[dict[str, Any], dict[str, Array]] | None = None

    def _read_all(self) -> dict[int, tuple[int, dict[str, Any], dict[str, Array]]]:
        found = {}
        for turn, path in enumerate(self._paths):
            if Path(path).exists():
                header, arrays = archive.read(path, "checkpoint", FORMAT_VERSION)
                for part, value in self._identity.items():
                    if header["identity"].get(part, "") != value:
                        raise ValueError(
                            f"the checkpoint {path} belongs to another {part}; remove it or name"
                            " another"
                        )
                found[header["records"]["monitor"]["round"]] = turn, header, arrays
        return found

    def load(self) -> Found | None:
        """Read the latest state that every rank has, if any."""
        found = self._peers.together(self._read_all)
        held = self._peers.gather(set(found))
        if shared := set.intersection(*held):
            turn, header, arrays = found[max(shared)]
            self._stored, self._turn = (header, arrays), turn + 1
            # In version 1, "auto" had one route.
            return Found(arrays["caps"], header.get("route", "accelerated"))
        if any(len(rounds) > 1 for rounds in held):
            raise ValueError(
                f"the ranks' checkpoint files beside {self._paths[0]} have no round in common"
            )
        return None

    def restore(self, run: Run, history: History, watch: Record) -> None:
        if self._stored is None:
            return
        (header, arrays), self._stored = self._stored, None
        if header.get("equations", "") != run.equations:
            raise ValueError(
                f"the checkpoint {self._paths[0]} belongs to another method; remove it or name"
                " another"
            )
        state = {
            name.removeprefix(_STATE): part
            for name, part in arrays.items()
            if name.startswith(_STATE)
        }
        run.restore(Saved(state, header["records"]))
        run.setting.monitor.set_scalars(header["records"]["monitor"])
        watch.set_scalars(header["records"]["watch"])
        run.setting.tally.clear()
        run.setting.tally.update(header["tally"])
        history.restore(arrays["log"], arrays["samples"], run)

    def is_due(self) -> bool:
        return time.monotonic() - self._last_time >= self._every

    def save(self, run: Run, history: History, watch: Record) -> None:
        saved, counters = run.save(), run.setting.monitor.scalars()
        monitor = {field: value for field, value in counters.items() if field not in _NOT_STATE}
        arrays = {_STATE + name: part for name, part in saved.arrays.items()}
        arrays |= history.tables() | {"caps": run.setting.caps}
        header = {
            "identity": self._identity,
            "records": saved.records | {"monitor": monitor, "watch": watch.scalars()},
            "tally": run.setting.tally,
            "equations": run.equations,
            "route": run.route,
        }
        path = self._paths[self._turn % len(self._paths)]
        self._peers.together(
            lambda: archive.write(path, "checkpoint", FORMAT_VERSION, header, arrays)
        )
        self._last_time, self._turn = time.monotonic(), self._turn + 1
