"""The one parallel region, which takes numba's pool of threads and gives it back.

Compiled code enters it without Python's help, so a short pass can afford threads.
"""

import numba

from ..compiler.atomics import replace
from ..compiler.jit import Callback, invoke, parallel
from ..compiler.pool import get_num_threads, set_num_threads
from ..compiler.records import Integers, Record

FREE, TAKEN = range(2)
ALONE = -1
"""In place of a thread's number, this tells a job that no other thread will come."""


class Job(Callback):
    """What each thread does. `turn` counts the times that the region has been entered."""

    @staticmethod
    def takes(thread: int, turn: int) -> None: ...


class Region(Record):
    job: Job
    n_threads: int
    pool: Integers
    """Its one entry is `FREE` or `TAKEN`, and is the same for all regions of a process."""
    turn: int = 0


@parallel
def run_region(op: Region) -> None:
    """The workqueue layer aborts if two threads use it at once, so the second one works alone."""
    op.turn += 1
    if not replace(op.pool, 0, FREE, TAKEN):
        invoke(op.job, ALONE, op.turn)
        return
    hosts_setting = get_num_threads()
    set_num_threads(op.n_threads)
    for thread in numba.prange(op.n_threads):
        invoke(op.job, numba.int64(thread), op.turn)
    set_num_threads(hosts_setting)
    replace(op.pool, 0, TAKEN, FREE)
