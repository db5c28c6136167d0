"""The part of a traced method's state that a warm start carries besides x and the dual.

That is its momentum, trackers, memories and what it keeps on its edges. These mean the same only
to the same method, on the same network and under the same conditions, which a mark stands for.
"""

import functools
from collections.abc import Mapping
from typing import Any

from ..._base.checks import Array
from ..._machine.buffers import Buffers
from ..fingerprint import conditions_digest, digest, network_digest
from ..setting import Setting

# These are carried in other ways, or belong to the stopping test.
_LEFT_OUT = ("x", "dual", "inner", "previous", "earlier", "has_woken")
# A float holds so many hexadecimal digits exactly.
_MARK_DIGITS = 13


@functools.lru_cache(maxsize=16)
def _mark_of(*facts: str) -> float:
    return float(int(digest(facts)[:_MARK_DIGITS], 16))


class Carrier:
    """Takes a run's states out at its end, and puts them into the next."""

    def __init__(self, setting: Setting, buffers: Buffers, identity: Any) -> None:
        self._setting = setting
        self._buffers = buffers
        self._identity = identity
        names = (name for name in buffers.array_names() if name.rstrip("+") not in _LEFT_OUT)
        # Messages in flight are due in rounds of the old run's count, which starts anew.
        self._names = [] if setting.conditions.delay else list(names)

    @functools.cached_property
    def mark(self) -> float:
        """A number that is equal for runs whose states mean the same, or 0 without any states."""
        setting = self._setting
        if not self._names:
            return 0.0
        return _mark_of(
            repr((self._identity, self._names, setting.processes.block)),
            network_digest(setting.network),
            conditions_digest(setting.conditions, setting.batch_size),
        )

    def states(self) -> dict[str, Array]:
        return {name: self._buffers.array(name).copy() for name in self._names}

    def _suits(self, states: Mapping[str, Array]) -> bool:
        if self._setting.start.hints.get("states") != self.mark:
            return False
        return all(
            name in states and states[name].shape == self._buffers.array(name).shape
            for name in self._names
        )

    def take_start(self) -> bool:
        """Put in the states of the solve's start, if they suit in all processes, and say if so."""
        setting = self._setting
        states = setting.start.states
        if states is None or not self._names:
            return False
        (any_differs,) = setting.processes.largest(not self._suits(states))
        if any_differs:
            return False
        for name in self._names:
            self._buffers.set_array(name, states[name])
        return True
