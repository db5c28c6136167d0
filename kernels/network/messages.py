"""MPI's calls from within the compiled round. Going back to Python for them costs a tenth of a
large round.
"""

from ..algebra.vectors import copy
from ..compiler.foreign import ForeignCall, perform
from ..compiler.jit import kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import LANES, load, store


class Channel(Record):
    """The rows of `matrix` that other ranks need go through `outbox`. Theirs arrive straight in the
    matrix.
    """

    matrix: Matrix
    rows: Integers
    outbox: Matrix
    start: ForeignCall
    wait: ForeignCall


@kernel
def exchange_rows(channel: Channel, count: int) -> int:
    matrix = channel.matrix
    outbox = channel.outbox
    width = channel.matrix.shape[1]
    for k in range(channel.rows.size):
        for j in range(0, width, LANES):
            store(outbox, k * width + j, load(matrix, channel.rows[k] * width + j))
    perform(channel.start)
    perform(channel.wait)
    return 0


class Reduction(Record):
    """`call` sums the ranks' `own` into `totals`."""

    totals: Vector
    own: Vector
    call: ForeignCall


@kernel
def sum_over_ranks(op: Reduction, count: int) -> int:
    copy(op.own, op.totals)
    perform(op.call)
    return 0
