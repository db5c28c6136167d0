"""The numbers that all agents know ahead for each round, such as falling steps and shared coins."""

from ..algebra.draws import SKIPPING, draw
from ..algebra.vectors import copy
from ..compiler.jit import kernel
from ..compiler.records import Matrix, Record, Vector
from .rounds import Monitor


class Timetable(Record):
    """`rows` has one for each round of the present call, and `now` is a copy of this round's."""

    monitor: Monitor
    rows: Matrix
    now: Vector


@kernel
def read_timetable(op: Timetable, count: int) -> int:
    copy(op.now, op.rows[op.monitor.logged])
    return 0


@kernel
def shared_draws(seed: int, coin: int, rounds: Vector, out: Vector) -> None:
    """One coin's uniform numbers in these rounds, which count from 1."""
    for k in range(rounds.size):
        out[k] = draw(seed, SKIPPING, int(rounds[k]) - 1, coin)
