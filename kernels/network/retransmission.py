"""Follows one pass along a tree over faulty links, where messages are repeated until
they arrive.
"""

from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Record
from .faults import NEVER, Faults, is_awake, is_up, lateness

# A message that is not through after this many rounds is taken never to arrive.
_PATIENCE = 2_000_000
# Messages and their acknowledgements are lost independently.
_MESSAGES, _ACKNOWLEDGEMENTS = range(2)


class Links(Record):
    """The links of a tree in one direction, with each after all those that it waits for."""

    faults: Faults
    senders: Integers
    receivers: Integers
    n_pieces: int
    """A message is through once any so many of its coded pieces are."""
    ready: Integers
    """For each agent, the round from which it could pass the last message on."""
    n_acknowledgements: int = 0


@helper
def _can_send(faults: Faults, sender: int, receiver: int, time: int) -> bool:
    return is_awake(faults, sender, time) and is_up(faults, sender, receiver, time)


@helper
def _arrival(
    faults: Faults, sender: int, receiver: int, start: int, n_pieces: int, stream: int
) -> int:
    """The round after the one in which the message is complete."""
    through = start
    for time in range(start, start + _PATIENCE):
        if _can_send(faults, sender, receiver, time):
            late = lateness(faults, sender, receiver, time, stream)
            if late < NEVER:
                through = max(through, time + late + 1)
                n_pieces -= 1
                if n_pieces == 0:
                    return through
    return NEVER


@helper
def _attempts(faults: Faults, sender: int, receiver: int, start: int, end: int) -> int:
    count = 0
    for time in range(start, min(end, start + _PATIENCE)):
        count += _can_send(faults, sender, receiver, time)
    return count


@kernel
def deliver(links: Links, start: int) -> int:
    """Fill in `ready` for a pass that begins in round `start`, and return when it is over."""
    ready = links.ready
    for agent in range(ready.size):
        ready[agent] = start
    end = start
    for k in range(links.senders.size):
        sender = links.senders[k]
        receiver = links.receivers[k]
        arrival = _arrival(links.faults, sender, receiver, ready[sender], links.n_pieces, _MESSAGES)
        if arrival >= NEVER:
            return NEVER
        ready[receiver] = max(ready[receiver], arrival)
        end = max(end, arrival)
    return end


@kernel
def count_until_acknowledged(links: Links) -> int:
    """The messages of the last pass, if each sender repeats until it hears that its own arrived."""
    faults = links.faults
    n_sent = links.n_acknowledgements = 0
    for k in range(links.senders.size):
        sender = links.senders[k]
        receiver = links.receivers[k]
        start = links.ready[sender]
        last = _arrival(faults, sender, receiver, start, links.n_pieces, _MESSAGES) - 1
        known = _arrival(faults, receiver, sender, last, 1, _ACKNOWLEDGEMENTS)
        n_sent += _attempts(faults, sender, receiver, start, known)
        links.n_acknowledgements += _attempts(faults, receiver, sender, last, known)
    return n_sent


@kernel
def count_between(links: Links, since: Integers, until: Integers) -> int:
    """The messages if each sender repeats from its round in `since` to its round in `until`."""
    n_sent = 0
    for k in range(links.senders.size):
        sender = links.senders[k]
        n_sent += _attempts(links.faults, sender, links.receivers[k], since[sender], until[sender])
    return n_sent
