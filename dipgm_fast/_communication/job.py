"""Keeps an MPI job from hanging when one of its ranks fails or leaves.

A rank that ends waits in MPI_Finalize for the others, who may be waiting for it to join a solve.
So it leaves word with the launcher's name service. Unlike a message, that cannot be taken by the
program's own receives, and needs no answer. The word outlasts the job, and so it says when it was
left. Wherever there is doubt, a rank goes on waiting.
"""

import atexit
import contextlib
import functools
import os
import socket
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
# The clocks of two machines are taken to differ by less than this.
_SKEW_SECONDS = 60.0
# This process had started by then, and so any earlier job of its launcher had ended.
_STARTED_BY = time.time() - time.thread_time()
_OWNER = os.getpid()


def _is_one_of_several() -> bool:
    """A forked child is no rank, though MPI's state says so."""
    is_running = MPI.Is_initialized() and not MPI.Is_finalized()
    return os.getpid() == _OWNER and is_running and MPI.COMM_WORLD.size > 1


def _is_watched() -> bool:
    """A spawned job would share its parent's names, so it takes no part."""
    is_wanted = not os.environ.get("DIPGM_NO_WATCH")
    return is_wanted and _is_one_of_several() and MPI.Comm.Get_parent() == MPI.COMM_NULL


def _abort(comm: Any, reason: str) -> None:
    print(reason, file=sys.stderr, flush=True)
    time.sleep(_FLUSH_SECONDS)
    comm.Abort(2)


def _ask_name_service(function: Any, world_rank: int, *arguments: str) -> Any:
    """Return its answer, or None if it fails, which must not reach the program's error handlers."""
    name = f"dipgm-fast-{os.environ.get('PMIX_NAMESPACE', '')}-rank-{world_rank}-has-left"
    handlers = [(comm, comm.Get_errhandler()) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    try:
        for comm, _ in handlers:
            comm.Set_errhandler(MPI.ERRORS_RETURN)
        return function(name, *arguments)
    except MPI.Exception:
        return None
    finally:
        for comm, handler in handlers:
            comm.Set_errhandler(handler)
            handler.Free()


def _say_farewell(*_: Any) -> None:
    if _is_watched():
        rank = MPI.COMM_WORLD.rank
        if (earlier := _ask_name_service(MPI.Lookup_name, rank)) is not None:
            _ask_name_service(MPI.Unpublish_name, rank, earlier)
        _ask_name_service(MPI.Publish_name, rank, f"{time.time()}@{socket.gethostname()}")


def _has_left(world_rank: int) -> bool:
    when, is_dated, host = (_ask_name_service(MPI.Lookup_name, world_rank) or "").partition("@")
    skew = 0.0 if host == socket.gethostname() else _SKEW_SECONDS
    return bool(is_dated) and float(when) > _STARTED_BY + skew


@functools.cache
def _watch_finalize() -> None:
    """MPI_Finalize begins by deleting the attributes of MPI_COMM_SELF."""
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_say_farewell), True)


def watch_for_departure() -> None:
    """From now on, this rank's end is made known, and an uncaught error aborts the job."""
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        if _is_one_of_several() and not hasattr(sys, "ps1"):
            _abort(MPI.COMM_WORLD, f"rank {MPI.COMM_WORLD.rank} failed, so the job is ended")

    sys.excepthook = report_and_abort
    # When mpi4py itself finalises, Python can no longer be called.
    atexit.register(_say_farewell)
    if _is_one_of_several():
        _watch_finalize()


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
    """Each rank watches its two neighbours, so that one that stays watches one that has left."""
    arrival = comm.Ibarrier()
    while not _completes(arrival, _ASKING_SECONDS):
        group = comm.Get_group()
        world = MPI.COMM_WORLD.Get_group()
        neighbours = sorted({(comm.rank + step) % comm.size for step in (-1, 1)})
        watched = group.Translate_ranks(neighbours, world) if _is_watched() else []
        group.Free()
        world.Free()
        for rank in filter(_has_left, watched):
            _abort(comm, f"rank {rank} has left, while the others wait for it to solve")


@contextlib.contextmanager
def joined(comm: Any) -> Iterator[Ranks]:
    """Ranks on a private communicator. An error that only some of them see aborts the job."""
    if _is_one_of_several():
        _watch_finalize()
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
