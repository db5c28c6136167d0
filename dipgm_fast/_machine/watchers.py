"""The records of a round that read its monitor, of which each solve has its own."""

from typing import Any, TypeVar

from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime.rounds import Monitor

Watcher = TypeVar("Watcher", bound=Record)


class Watchers:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._records: list[Any] = []

    def make(self, kind: type[Watcher], **fields: Any) -> Watcher:
        """Make a record with these fields and the monitor."""
        self._records.append(kind(monitor=self.monitor, **fields))
        return self._records[-1]

    def rebind(self, monitor: Monitor) -> None:
        self.monitor = monitor
        for record in self._records:
            record.monitor = monitor
