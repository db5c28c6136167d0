"""The numbers of a round that change with its number, worked out ahead for each compiled call."""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.runtime import timetable
from dipgm_kernels.runtime.machine import Lead

from ..._base.checks import Array
from ..._machine.schedule import ALWAYS
from ..._machine.watchers import Watchers

_SET = np.ones((1, 1))


class Timetable:
    def __init__(self, watchers: Watchers) -> None:
        self._watchers = watchers
        self.now = np.zeros(0)
        """The present round's numbers."""
        self.openings: list[Lead] = []
        self.numbers: list[Callable[[Array], Array]] = []
        """Each gives its values in an array of rounds."""

    @property
    def is_used(self) -> bool:
        return bool(self.openings)

    def make_room(self, n_numbers: int) -> None:
        if n_numbers:
            self.now = np.zeros(n_numbers)
            self._rows = np.zeros((len(self._watchers.monitor.log), n_numbers))
            op = self._watchers.make(timetable.Timetable, rows=self._rows, now=self.now)
            self.openings = [Lead.bind(timetable.read_timetable, op)]

    def cell(self, place: int) -> Array:
        """Return a 1×1 view of a number or of a gate's flag."""
        return _SET if place == ALWAYS else self.now[place : place + 1, None]

    def plan(self, first_round: int, count: int) -> None:
        rounds = np.arange(first_round + 1.0, first_round + count + 1)
        for place, values in enumerate(self.numbers):
            self._rows[:count, place] = values(rounds)

    def flags(self, gate: int, count: int) -> Array:
        """Return whether the gate was open in each round of the last call."""
        return self._rows[:count, gate] != 0
