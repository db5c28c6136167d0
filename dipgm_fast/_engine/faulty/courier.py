"""What it takes to get a tree's messages through a faulty network, whole."""

import math
from typing import Any

import numpy as np
from dipgm_kernels.network import courier
from dipgm_kernels.network.faults import NEVER

from ..._binding.graph import spanning_tree
from ..._model.conditions import Quantize
from ..setting import Setting
from .records import faults_record, usable_arcs
from .transport import HEADER_BITS


class Courier:
    """A compressed message is cut into pieces that pass the compressor unchanged,
    one to a round.
    """

    def __init__(self, setting: Setting) -> None:
        self._kind, graph = setting.conditions.compression, setting.graph
        arcs, faults = (
            usable_arcs(setting.conditions, graph),
            faults_record(setting.conditions, graph),
        )
        kind = self._kind
        n_pieces = (
            1
            if kind is None
            else math.ceil(
                64 / max(kind.bits - 1, 1) if isinstance(kind, Quantize) else 1 / kind.share
            )
        )
        shared: dict[str, Any] = {
            "faults": faults,
            "has_acknowledgements": not graph.is_directed,
            "n_pieces": n_pieces,
        }
        self._journeys = [
            courier.Journey(
                **shared,
                order=order,
                parents=parents,
                is_upward=is_upward,
                ready=np.zeros_like(order),
            )
            for is_upward, (order, parents) in (
                (False, spanning_tree(arcs)),
                (True, spanning_tree(arcs.T)),
            )
        ]

    def carry(self, passes: list[tuple[bool, int]], start: int) -> tuple[int, int, int]:
        """For passes given as (upward, numbers on each edge): the round in which they end, their
        numbers and bits.
        """
        time, numbers, bits = start, 0, 0
        for is_upward, size in passes:
            journey = self._journeys[is_upward]
            journey.n_sent = journey.n_acknowledged = 0
            time = courier.travel(journey, time) if time < NEVER else time
            piece = (
                (size, 64 * size)
                if self._kind is None or not size
                else self._kind.message_size(size)
            )
            numbers += journey.n_sent * (piece[0] + 1) + journey.n_acknowledged
            bits += journey.n_sent * (piece[1] + HEADER_BITS) + journey.n_acknowledged * HEADER_BITS
        return time, numbers, bits
