"""Chooses how many rounds go into one compiled call, and whether threads help.

Neither choice changes the iterates.
"""

import dataclasses
import math
import time
from collections.abc import Generator

# Control returns about this often, for Ctrl-C and progress.
_CALL_SECONDS = 0.05
# Estimated nanoseconds per phase from which threads may pay, often do, and nearly always do. In
# between it turns on how near the cores are to each other, which only a trial shows.
_MAY_PAY = 2_000
_OFTEN_PAYS = 6_000
_PAYS = 25_000
# From this many on, only other work on the cores can make them lose, so there are no trials.
_SURELY_PAYS = 100_000
# A choice of threads lasts for a spell, which is so many trials long at first, so that trials of
# the other choice cost about 2%. A trial is long enough to be timed.
_TRIALS_PER_SPELL = 48
_TRIAL_SECONDS = 7e-4
_LONGEST_SPELL_SECONDS = 2.0
# Over a few of the system's time slices, threads with less than this share of their time are
# crowded out by other work.
_WINDOW_SECONDS = 0.012
_FAIR_SHARE = 0.75
# The first call takes about so many nanoseconds, as the estimate may be far off. Each later one is
# at most so many times longer than the last.
_FIRST_CALL_COST = 2e6
_MOST_GROWTH = 8
# No round is quicker than this, whatever a coarse clock says.
_LEAST_ROUND_SECONDS = 1e-8


@dataclasses.dataclass
class Pace:
    """What is known of the time that a method's rounds take."""

    cost: float
    """Estimated nanoseconds per round on one core."""
    n_phases: int
    n_threads: int
    varies: bool
    """Whether a round may take far longer than that."""
    _pacers: dict[bool, "Pacer"] = dataclasses.field(default_factory=dict)

    def pacer(self, forces_threads: bool) -> "Pacer":
        """Return the one pacer, so that a round that is kept also keeps what has been timed."""
        if forces_threads not in self._pacers:
            self._pacers[forces_threads] = Pacer(self, forces_threads)
        return self._pacers[forces_threads]


class _Crowding:
    """Notices when other work wants the cores.

    Waiting threads spin, so only then do they get less processor time than they ask for.
    """

    until = 0.0
    pause = 0.0
    """Shared by all solves of the process, as the next would otherwise have to find out again."""

    def __init__(self, n_threads: int) -> None:
        self._n_threads = n_threads
        self._wall = 0.0
        self._used = 0.0

    def record(self, wall: float, used: float) -> None:
        self._wall = self._wall + wall
        self._used = self._used + used
        if self._wall >= _WINDOW_SECONDS:
            is_crowded = self._used < _FAIR_SHARE * self._n_threads * self._wall
            # Each time that they are found crowded again, threads pause four times as long.
            longer = min(max(4 * self.pause, self._wall), _LONGEST_SPELL_SECONDS)
            _Crowding.pause = longer if is_crowded else 0.0
            _Crowding.until = time.monotonic() + self.pause
            self._wall = 0.0
            self._used = 0.0


class Pacer:
    """Plans the calls. After each spell it times a short trial of the other choice of threads."""

    def __init__(self, pace: Pace, forced: bool) -> None:
        work = pace.cost / pace.n_phases
        has_threads = pace.n_threads > 1
        self.parallel = has_threads and (forced or work > _PAYS)
        self._round_seconds = pace.cost * 1e-9
        self._most = 1 if pace.varies else max(1, int(_FIRST_CALL_COST / pace.cost))
        first_spell = 1 if _OFTEN_PAYS < work <= _PAYS else _TRIALS_PER_SPELL
        may_pay = has_threads and not forced and work > _MAY_PAY
        is_in_doubt = may_pay and work < _SURELY_PAYS
        self._stretches = self._try_both(first_spell) if is_in_doubt else None
        self._left = next(self._stretches) if self._stretches else 2**62
        self._seconds = 0.0
        self._rounds = 0
        self._crowding = _Crowding(pace.n_threads) if may_pay else None
        self._began = math.nan

    @property
    def count(self) -> int:
        """The rounds of the next call."""
        seconds = _WINDOW_SECONDS if self.parallel and self._crowding else _CALL_SECONDS
        return min(self._most, max(1, int(seconds / self._round_seconds)), self._left)

    def begin(self) -> bool:
        """Whether the call that follows is to use threads."""
        if not (self.parallel and self._crowding):
            return self.parallel
        self._began = time.process_time() if time.monotonic() >= _Crowding.until else -1.0
        return self._began >= 0

    def record(self, n_rounds: int, seconds: float) -> None:
        began = self._began
        self._began = math.nan
        if began >= 0 and self._crowding:
            self._crowding.record(seconds, time.process_time() - began)
        self._round_seconds = max(seconds / n_rounds, _LEAST_ROUND_SECONDS)
        self._most = max(self._most, _MOST_GROWTH * n_rounds)
        self._left = self._left - n_rounds
        self._seconds = self._seconds + seconds
        self._rounds = self._rounds + n_rounds
        if self._left <= 0 and self._stretches:
            self._left = self._stretches.send(self._seconds / self._rounds)
            self._seconds = 0.0
            self._rounds = 0

    def _try_both(self, spell: int) -> Generator[int, float, None]:
        """Yield the length of each stretch of rounds, and be sent its seconds per round.

        A spell's length is counted in trials.
        """
        patience = _TRIALS_PER_SPELL
        yield math.ceil(_TRIAL_SECONDS / self._round_seconds / 4)
        while True:
            trial = math.ceil(_TRIAL_SECONDS / self._round_seconds)
            longest = max(
                _TRIALS_PER_SPELL * trial, int(_LONGEST_SPELL_SECONDS / self._round_seconds)
            )
            pace = yield min(spell * trial, longest)
            self.parallel = not self.parallel
            # The first rounds after a change only move the data to the right caches.
            yield math.ceil(trial / 4)
            is_better = (yield trial) < pace
            # A trial is too short to meet a rival for the cores, so threads that win one get only a
            # short spell.
            spell = _TRIALS_PER_SPELL if is_better and self.parallel else patience
            self.parallel = self.parallel == is_better
            patience = min(3 * patience, 10**6)
