"""The one parallel region, which takes numba's pool of threads and gives it back.

Compiled code enters it without Python's help, so a short pass can afford threads.
"""

import numba

from ..compiler.atomics import replace
from ..compiler.foreign import nanoseconds_now
from ..compiler.jit import Callback, helper, invoke, parallel
from ..compiler.pool import get_num_threads, set_num_threads
from ..compiler.records import Integers, Record

FREE, TAKEN = range(2)
ALONE = -1
"""In place of a thread's number, this tells a job that no other thread will come."""
# The threads' past gains excuse waits of at most so many nanoseconds, which is a few time slices.
_MOST_CREDIT = 10_000_000
# They start with this much, also after a pause. It is more than waking them takes.
_FIRST_CREDIT = 1_000_000
# A first pause takes this long. Each that follows soon is so many times longer, up to two seconds.
_FIRST_PAUSE = 20_000_000
_PAUSE_GROWTH = 4
_LONGEST_PAUSE = 2 * 10**9


class Job(Callback):
    """What each thread does. `turn` counts the times that the region has been entered."""

    @staticmethod
    def takes(thread: int, turn: int) -> None: ...


class Pool(Record):
    """All regions of a process share one. Times are in nanoseconds."""

    state: Integers
    """Its one entry is `FREE` or `TAKEN`."""
    credit: int = _FIRST_CREDIT
    """What the threads have gained of late, less the waits for them."""
    paused_at: int = 0
    pause: int = 0
    """When the last pause began, and how long it lasts."""


class Region(Record):
    job: Job
    n_threads: int
    pool: Pool
    turn: int = 0
    done_at: int = 0
    """When the calling thread had finished its own part."""


@helper
def note_wait(pool: Pool, began: int, done_at: int, ended: int) -> None:
    """Pause the pool once the waits for the other threads outweigh what those have gained.

    A region ends only when every thread has been through it, so a thread that has lost its core to
    other work holds all up for a time slice. The pause grows while that goes on happening.
    """
    # Only half of the caller's time counts, as it may have worked alone or lost its own core.
    gain = (done_at - began) // 2
    wait = ended - done_at
    pool.credit = min(pool.credit + gain - wait, _MOST_CREDIT)
    if pool.credit < 0:
        is_again = began - pool.paused_at < _PAUSE_GROWTH * pool.pause
        pool.pause = min(_PAUSE_GROWTH * pool.pause, _LONGEST_PAUSE) if is_again else _FIRST_PAUSE
        pool.paused_at = ended
        pool.credit = _FIRST_CREDIT


@helper
def _do_part(op: Region, thread: int) -> None:
    invoke(op.job, thread, op.turn)
    if thread == 0:
        op.done_at = nanoseconds_now()


@parallel
def run_region(op: Region) -> None:
    """The caller works alone during a pause, and while another thread has the pool.

    The workqueue layer would abort if two used it at once.
    """
    pool = op.pool
    op.turn += 1
    began = nanoseconds_now()
    is_paused = 0 <= began - pool.paused_at < pool.pause
    if is_paused or not replace(pool.state, 0, FREE, TAKEN):
        invoke(op.job, ALONE, op.turn)
        return
    hosts_setting = get_num_threads()
    set_num_threads(op.n_threads)
    for thread in numba.prange(op.n_threads):
        _do_part(op, numba.int64(thread))
    set_num_threads(hosts_setting)
    note_wait(pool, began, op.done_at, nanoseconds_now())
    replace(pool.state, 0, TAKEN, FREE)
