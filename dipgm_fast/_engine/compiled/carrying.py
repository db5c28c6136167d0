"""The part of a traced method's state that a warm start carries besides x and the dual.

That is its momentum, trackers, memories and what it keeps on its edges. These mean the same only
to the same method, on the same network and under the same conditions, which a mark stands for.
"""

import functools
from collections.abc import Mapping
from typing import Any

from ..._base.checks import Array
from ..._machine.buffers import Buffers
from ..context import SolveContext
from ..fingerprint import conditions_digest, digest, network_digest

# These are carried in other ways, or belong to the stopping test.
_LEFT_OUT = ("x", "dual", "inner", "previous", "earlier", "has_woken")
# A float holds so many hexadecimal digits exactly.
_MARK_DIGITS = 13


@functools.lru_cache(maxsize=16)
def _mark_of(*facts: str) -> float:
    return float(int(digest(facts)[:_MARK_DIGITS], 16))


def carried_names(context: SolveContext, buffers: Buffers) -> list[str]:
    # Messages in flight are due in rounds of the old run's count, which starts anew.
    if context.conditions.delay:
        return []
    return [name for name in buffers.array_names() if name.rstrip("+") not in _LEFT_OUT]


class Carrier:
    """Takes a run's states out at its end, and puts them into the next."""

    def __init__(
        self, context: SolveContext, buffers: Buffers, names: list[str], identity: Any
    ) -> None:
        self._context = context
        self._buffers = buffers
        self._identity = identity
        self._names = names

    @functools.cached_property
    def mark(self) -> float:
        """A number that is equal for runs whose states mean the same."""
        context = self._context
        return _mark_of(
            repr((self._identity, self._names, context.processes.block)),
            network_digest(context.network),
            conditions_digest(context.conditions, context.batch_size),
        )

    def states(self) -> dict[str, Array]:
        return {name: self._buffers.array(name).copy() for name in self._names}

    def _suits(self, states: Mapping[str, Array]) -> bool:
        if self._context.start.hints.get("states") != self.mark:
            return False
        return all(
            name in states and states[name].shape == self._buffers.array(name).shape
            for name in self._names
        )

    def take_start(self) -> bool:
        """Put in the states of the solve's start, if they suit in all processes, and say if so."""
        context = self._context
        states = context.start.states
        if states is None:
            return False
        (any_differs,) = context.processes.largest(not self._suits(states))
        if any_differs:
            return False
        for name in self._names:
            self._buffers.set_array(name, states[name])
        return True
