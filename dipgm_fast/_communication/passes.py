"""What a pass along the tree costs on faulty links. The kernels book perfect ones."""

import dataclasses
import enum
import math
from typing import Any

import numpy as np
from dipgm_kernels.network import booking, retransmission
from dipgm_kernels.network.booking import BITS_PER_NUMBER
from dipgm_kernels.network.faults import NEVER

from .._graph.bound import BoundGraph
from .._model.conditions import Conditions, Quantize
from .faults import HEADER_BITS, faults_record
from .ledger import Account
from .tree import Tree


class Direction(enum.IntEnum):
    NONE = booking.NO_DIRECTION
    UP = booking.UP
    DOWN = booking.DOWN


@dataclasses.dataclass
class Latest:
    """What a conversation must remember of its last passes."""

    direction: int = Direction.NONE
    clock: int = 0
    """The round in which the last pass ended."""
    n_sent: int = 0
    """How many messages the last pass took."""
    down_size: int = 0
    up_size: int = 0
    """The numbers in the messages that senders without acknowledgements are still repeating."""


class FaultyPasses:
    """Each message is repeated until it is through, and a hop is one of the network's rounds.

    Under compression a message is cut into coded pieces that pass the compressor unchanged, one to
    a round. A pass that never gets through takes NEVER hops.
    """

    def __init__(self, tree: Tree, conditions: Conditions, graph: BoundGraph) -> None:
        self.latest = Latest()
        self._n_links = len(tree.down.order) - 1
        self._compression = conditions.compression
        self._is_sure = conditions.loss == 0 and conditions.delay == 0
        self._has_acknowledgements = not graph.is_directed
        self._earliest = 0
        shared: dict[str, Any] = {
            "faults": faults_record(conditions, graph),
            "n_pieces": self._n_pieces(),
        }
        below = tree.down.order[1:]
        deepest_first = tree.up.order[:0:-1].copy()
        ends = {
            Direction.DOWN: (tree.down.parents[below], below),
            Direction.UP: (deepest_first, tree.up.parents[deepest_first]),
        }
        self._links = {
            direction: retransmission.Links(
                senders=senders,
                receivers=receivers,
                ready=np.zeros(graph.n_agents, np.int64),
                **shared,
            )
            for direction, (senders, receivers) in ends.items()
        }

    def _n_pieces(self) -> int:
        if self._compression is None:
            return 1
        if isinstance(self._compression, Quantize):
            return math.ceil(BITS_PER_NUMBER / max(self._compression.bits - 1, 1))
        return math.ceil(1 / self._compression.share)

    def round_trips(self, count: int) -> int:
        """How many rounds so many sums would take from the start. Nothing is sent."""
        time = 0
        for direction in (Direction.DOWN, Direction.UP) * count:
            if time < NEVER:
                time = retransmission.deliver(self._links[direction], time)
        return time

    def wait_until(self, time: int) -> None:
        """Let the next pass begin no sooner than this round."""
        self._earliest = time

    def cost(self, direction: Direction, numbers: int) -> Account:
        """The cost of the next pass, which has so many numbers on all its links together."""
        latest = self.latest
        size = -(-numbers // max(self._n_links, 1))
        if latest.clock >= NEVER:
            return Account()
        if direction == latest.direction and latest.clock >= self._earliest:
            if direction == Direction.DOWN:
                latest.down_size += size
            else:
                latest.up_size += size
            return self._messages(latest.n_sent, size, has_headers=False)
        start = max(latest.clock, self._earliest)
        end = retransmission.deliver(self._links[direction], start)
        cost = Account() if end >= NEVER else self._count(direction, size, end)
        cost.hops = end - start
        latest.direction = direction
        latest.clock = end
        return cost

    def _count(self, direction: Direction, size: int, end: int) -> Account:
        links = self._links[direction]
        cost = Account()
        if self._is_sure:
            self.latest.n_sent = self._n_links * links.n_pieces
        elif self._has_acknowledgements:
            self.latest.n_sent = retransmission.count_until_acknowledged(links)
            cost = self._messages(links.n_acknowledgements, 0)
        else:
            cost = self._count_unacknowledged(direction, size, end)
        cost.add(self._messages(self.latest.n_sent, size))
        return cost

    def _count_unacknowledged(self, direction: Direction, size: int, end: int) -> Account:
        """Count the new messages, and return the cost of the old ones that go on meanwhile.

        On one-way links, the only sign that a message has arrived is the next one from the root.
        So each sender repeats its last message, in either direction, until that comes.
        """
        latest = self.latest
        ready = self._links[direction].ready
        since = np.full_like(ready, latest.clock)
        finish = np.full_like(ready, end)
        until = ready if direction == Direction.DOWN else finish
        cost = Account()
        for way, old_size in ((Direction.DOWN, latest.down_size), (Direction.UP, latest.up_size)):
            if old_size:
                repeats = retransmission.count_between(self._links[way], since, until)
                cost.add(self._messages(repeats, old_size))
        latest.n_sent = retransmission.count_between(self._links[direction], ready, finish)
        latest.up_size = size if direction == Direction.UP else 0
        if direction == Direction.DOWN:
            latest.down_size = size
        return cost

    def _messages(self, count: int, size: int, has_headers: bool = True) -> Account:
        numbers = size
        bits = BITS_PER_NUMBER * size
        if size and self._compression is not None:
            numbers, bits = self._compression.message_size(size)
        if has_headers:
            numbers += 1
            bits += HEADER_BITS
        return Account(count * numbers, count * bits, 0, count * bits / max(self._n_links, 1))
