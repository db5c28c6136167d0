"""Runs several steps over a small part of the vectors before it moves on to the next part.

Sums, thresholds and mixing treat each column by itself, so a run of them can be fused. A *strip* is
either some whole rows, or some columns of one long row:

    narrow vectors   ┌────────┐     wide vectors   ┌────────┬────────┬─────┐
    agents 0 to 2    │ strip  │     agent 0        │ strip  │ strip  │ ... │
    agents 3 to 5    │ strip  │     agent 1        │ strip  │ strip  │ ... │

Each strip stays in the first-level cache from one step to the next. A result that nothing reads
later is *local*: it has no matrix, and is held for the length of a strip in the thread's scratch.
"""

from typing import Any

from ..compiler.jit import Callback, helper, invoke, kernel, view
from ..compiler.records import Record, Vector
from ..compiler.simd import WIDE, tail
from .machine import Workspace

# Five operands of this many numbers fit in 32 KiB. It is a multiple of the 24 that mixing takes.
STRIP = 768
# The scratch holds the local result, and then three spare strips, each with room for an overhang.
_ROOM = STRIP + WIDE
SCRATCH_SIZE = 4 * _ROOM


class StripStep(Callback):
    """Works on columns left:right of agents first:last."""

    @staticmethod
    def takes(first: int, last: int, left: int, right: int, sums: Vector, work: Workspace) -> None:
        pass


class Fused(Record):
    steps: list[StripStep]
    width: int


@helper
def origin_of(first: int, left: int, width: int) -> int:
    """The start of the cache line on which a strip begins, as an offset into its matrices."""
    return (first * width + left) & -WIDE


@view
def operand(matrix: Any, origin: int, work: Workspace) -> Any:
    """The matrix from the strip's origin on. An empty matrix stands for the local result."""
    return tail(matrix, origin) if matrix.size else tail(work.scratch, 0)


@view
def spare_strip(work: Workspace, number: int) -> Any:
    return tail(work.scratch, (1 + number) * _ROOM)


@kernel
def fused_step(op: Fused, first: int, last: int, sums: Vector, work: Workspace) -> None:
    n_rows = max(STRIP // op.width, 1)
    for top in range(first, last, n_rows):
        bottom = min(top + n_rows, last)
        for left in range(0, op.width, STRIP):
            right = min(left + STRIP, op.width)
            for k in range(len(op.steps)):
                invoke(op.steps[k], top, bottom, left, right, sums, work)
