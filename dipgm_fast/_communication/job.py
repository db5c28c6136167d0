"""Keeps an MPI job from hanging when one of its ranks fails or leaves.

A rank that ends waits in MPI_Finalize for the others, who may be waiting for it to join a solve.
Python does not tell why a program ends, so the rank only leaves word with the launcher's name
service. Unlike a message, that cannot be taken by the program's own receives, and needs no answer.
"""

import atexit
import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from .ranks import Ranks

# How long a rank that has failed waits to see whether all the others have too.
_PATIENCE_SECONDS = 5.0
# How often a waiting rank asks whether another has left. Each question takes about a millisecond.
_ASKING_SECONDS = 1.0
# Ranks nearly always arrive within this time, for which they are awaited without sleeping.
_EAGER_SECONDS = 0.01
_NAP_SECONDS = 0.001
# The launcher needs a moment to pass a message on before it is told to kill everything.
_FLUSH_SECONDS = 0.2


def _is_one_of_several() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1


def _abort(comm: Any, reason: str) -> None:
    print(reason, file=sys.stderr, flush=True)
    time.sleep(_FLUSH_SECONDS)
    comm.Abort(2)


def _farewell_of(world_rank: int) -> str:
    return f"dipgm-fast-rank-{world_rank}-has-left"


def _say_farewell() -> None:
    if _is_one_of_several():
        # Some launchers have no name service.
        with contextlib.suppress(MPI.Exception):
            MPI.Publish_name(_farewell_of(MPI.COMM_WORLD.rank), "none")


def _has_left(world_rank: int) -> bool:
    try:
        MPI.Lookup_name(_farewell_of(world_rank))
    except MPI.Exception:
        return False
    return True


def watch_for_departure() -> None:
    """From now on, this rank's end is made known, and an uncaught error aborts the job."""
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        if _is_one_of_several() and not hasattr(sys, "ps1"):
            _abort(MPI.COMM_WORLD, f"rank {MPI.COMM_WORLD.rank} failed, so the job is ended")

    if _is_one_of_several():
        sys.excepthook = report_and_abort
        atexit.register(_say_farewell)


def _completes(request: Any, seconds: float) -> bool:
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > seconds:
            return False
        if waited > _EAGER_SECONDS:
            time.sleep(_NAP_SECONDS)
    return True


def _await_all(comm: Any) -> None:
    """Each rank watches the next, so that some rank that stays watches one that has left."""
    arrival = comm.Ibarrier()
    while not _completes(arrival, _ASKING_SECONDS):
        group = comm.Get_group()
        world = MPI.COMM_WORLD.Get_group()
        (watched,) = group.Translate_ranks([(comm.rank + 1) % comm.size], world)
        group.Free()
        world.Free()
        if _has_left(watched):
            _abort(comm, f"rank {watched} has left, while the others wait for it to solve")


@contextlib.contextmanager
def joined(comm: Any) -> Iterator[Ranks]:
    """Ranks on a private communicator. An error that only some of them see aborts the job."""
    _await_all(comm)
    own = comm.Dup()
    alarm = comm.Dup()
    ranks = Ranks(own)
    try:
        yield ranks
    except BaseException:
        if not _completes(alarm.Ibarrier(), _PATIENCE_SECONDS):
            _abort(comm, f"rank {comm.rank} failed alone:\n{traceback.format_exc()}")
        raise
    finally:
        ranks.close()
        own.Free()
        alarm.Free()
