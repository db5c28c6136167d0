"""Follows one pass along a tree over faulty links, where each message is repeated until it is
through.
"""

from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Record
from .faults import NEVER, Faults, is_awake, is_up, lateness

# A message that is not through after this many rounds is taken never to arrive.
_PATIENCE = 2_000_000


class Journey(Record):
    """`order` lists parents before children. A message is through once any `n_pieces` of its coded
    pieces are.
    """

    faults: Faults
    order: Integers
    parents: Integers
    is_upward: bool
    has_acknowledgements: bool
    n_pieces: int = 1
    ready: Integers
    """The round from which each agent can pass the message on."""
    n_sent: int = 0
    n_acknowledged: int = 0


@helper
def _deliver(
    op: Journey, sender: int, receiver: int, start: int, n_pieces: int, stream: int
) -> int:
    """The round after the one in which the message is complete."""
    faults, through = op.faults, start
    for time in range(start, start + (_PATIENCE if start < NEVER else 0)):
        if is_awake(faults, sender, time) and is_up(faults, sender, receiver, time):
            late = lateness(faults, sender, receiver, time, stream)
            if late < NEVER:
                through, n_pieces = max(through, time + late + 1), n_pieces - 1
                if n_pieces == 0:
                    return through
    return NEVER


@helper
def _attempts(faults: Faults, sender: int, receiver: int, start: int, end: int) -> int:
    count = 0
    for time in range(start, min(end, start + _PATIENCE)):
        count += is_awake(faults, sender, time) and is_up(faults, sender, receiver, time)
    return count


@kernel
def travel(op: Journey, start: int) -> int:
    """Returns the round by which the pass is over.

    Without acknowledgements, all repeat until then.
    """
    order, ready, faults, end = op.order, op.ready, op.faults, start
    is_sure = faults.loss == 0 and faults.delay == 0
    for agent in range(ready.size):
        ready[agent] = start
    for is_counting in (False, True):
        for k in range(1, order.size):
            child = order[order.size - k] if op.is_upward else order[k]
            sender, receiver = (
                (child, op.parents[child]) if op.is_upward else (op.parents[child], child)
            )
            if not is_counting:
                ready[receiver] = max(
                    ready[receiver], _deliver(op, sender, receiver, ready[sender], op.n_pieces, 0)
                )
                end = max(end, ready[receiver])
            elif is_sure:
                op.n_sent += op.n_pieces
            elif op.has_acknowledgements and end < NEVER:
                through = _deliver(op, sender, receiver, ready[sender], op.n_pieces, 0)
                known = _deliver(op, receiver, sender, through - 1, 1, 1)
                op.n_sent += _attempts(faults, sender, receiver, ready[sender], known)
                op.n_acknowledged += _attempts(faults, receiver, sender, through - 1, known)
            else:
                op.n_sent += _attempts(faults, sender, receiver, ready[sender], end)
            if end >= NEVER:
                return NEVER
    return end
