"""Runs one step over a list of items, on the calling thread or on all those of a region."""

from ..compiler.atomics import read, replace
from ..compiler.jit import invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from .machine import Step, Workspace
from .regions import ALONE

# With so many, a thread that starts late or is held up costs only a few hundredths of the time.
CHUNKS_PER_THREAD = 32


class Alone(Record):
    """A run of the step over all items, on the calling thread."""

    step: Step
    n_items: int
    sums: Vector
    work: Workspace


@kernel
def run_alone(op: Alone) -> None:
    invoke(op.step, 0, op.n_items, op.sums, op.work)


class Shared(Record):
    """Chunk c holds items bounds[c]:bounds[c + 1]. Each thread's share is one run of chunks."""

    step: Step
    bounds: Integers
    claims: Integers
    """The last turn on which each chunk was claimed."""
    sums: Matrix
    workspaces: list[Workspace]
    """These two have one for each thread that is to work."""


@kernel
def take_chunks(op: Shared, thread: int, turn: int) -> None:
    """Run the thread's own share, and then what is unclaimed of the others, from the far end.

    Every other turn goes backwards, which starts with the items that are still in the cache.
    """
    own = 0 if thread == ALONE else thread
    n_threads = len(op.workspaces)
    if own >= n_threads:
        return
    for k in range(n_threads):
        share = (own + k) % n_threads * CHUNKS_PER_THREAD
        is_backwards = (k > 0) != (turn % 2 == 0)
        for i in range(CHUNKS_PER_THREAD):
            chunk = share + (CHUNKS_PER_THREAD - 1 - i if is_backwards else i)
            first = op.bounds[chunk]
            last = op.bounds[chunk + 1]
            is_open = first < last and read(op.claims, chunk) < turn
            if is_open and replace(op.claims, chunk, turn - 1, turn):
                invoke(op.step, first, last, op.sums[own], op.workspaces[own])
