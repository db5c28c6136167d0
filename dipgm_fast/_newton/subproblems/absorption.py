"""Whether the penalties can hold the features outside the working set at 0, against their slopes.

That needs a subgradient of each block which extends its multipliers on the working set, such that
all together cancel the push outside it. First each block says how much it could absorb. Then each
takes its share in proportion, and tests with its own prox that the whole is a subgradient. Where
blocks overlap, other shares might do when these fail; the working set then only grows too far.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from .private import HeldPenalties

# A prox's step is this share of the one at which the push would move x by its own size. That is so
# short that the features in use stay as they are.
_SHORT = 1e-9
# So short a step can make an inner solver crawl, and nothing interrupts it. A rough landing still
# tells which features to admit, and the certificate tests the last.
_MOST_INNER = 1000


class Capacity(NamedTuple):
    """Sum how much of the push, which is 0 on the working set, the blocks could absorb at x."""

    x: Array
    push: Array


class Excess(NamedTuple):
    """Given that sum, add up what the blocks cannot absorb of their shares."""

    capacity: Array


class Absorption:
    def __init__(self, held: HeldPenalties) -> None:
        self._held = held
        self._capacity = np.zeros(0)
        self._take(Capacity(np.zeros(0), np.zeros(0)))

    def _take(self, request: Capacity) -> None:
        self._x, self._push = request
        size = np.abs(self._x).max(initial=0) or 1.0
        self._reach = _SHORT * size / (np.abs(self._push).max(initial=0) or 1.0)
        """How far a unit of force moves x."""

    @property
    def handlers(self) -> dict[type[Any], Callable[[Any], Any]]:
        return {Capacity: self._sum_capacities, Excess: self._sum_excess}

    def released_by_one(self, x: Array, push: Array) -> Array:
        """Return what a lone block leaves over. It may pass a push on to other features."""
        self._take(Capacity(x, push))
        return self._landing(0, push)

    def _landing(self, number: int, push: Array) -> Array:
        """Return where the block's prox lands, as a force, while it keeps its other multipliers."""
        block = self._held.pieces.blocks[number]
        step = self._reach * block.factor
        argument = self._reach * push
        argument += self._x
        argument[self._held.features] += step * self._held.multipliers_in_use(number)
        landing = block.form.prox(argument, step, max_iter=_MOST_INNER).x
        landing /= self._reach
        return landing

    def _released(self, number: int, push: Array) -> Array:
        """Return the part of a push that this block, which keeps signs, leaves over."""
        released = self._landing(number, push)
        released *= push != 0
        return released

    def _capacities(self) -> Iterator[tuple[int, Array]]:
        """Within one penalty, separable blocks go first, and each passes on what it leaves."""
        blocks = self._held.pieces.blocks
        keys = [(block.holder, block.form.separable() is None) for block in blocks]
        holder = -1
        left = self._push
        for number in sorted(range(len(blocks)), key=keys.__getitem__):
            push = left if blocks[number].holder == holder else self._push
            holder = blocks[number].holder
            left = self._released(number, push)
            absorbed = np.abs(push)
            absorbed -= np.abs(left)
            yield number, np.maximum(absorbed, 0, out=absorbed)

    def _shares(self) -> Iterator[tuple[int, Array]]:
        ratios = np.zeros(len(self._push))
        np.divide(self._push, self._capacity, out=ratios, where=self._capacity > 0)
        return ((number, ratios * capacity) for number, capacity in self._capacities())

    def _sum_capacities(self, request: Capacity) -> Array:
        self._take(request)
        total = np.zeros(len(self._x))
        for _, own in self._capacities():
            total += own
        return total

    def _sum_excess(self, request: Excess) -> Array:
        self._capacity = request.capacity
        total = np.zeros(len(self._x))
        for share in self._shares():
            total += np.abs(self._released(*share))
        return total

    def subgradients(self) -> list[Array]:
        """Each block's multipliers, with its share of the last push on what is still outside."""
        blocks = self._held.pieces.blocks
        subgradients = [self._held.block_multipliers(number) for number in range(len(blocks))]
        if len(self._push) and len(self._held.features) < self._held.n_features:
            for number, share in self._shares():
                share[self._held.features] = 0
                subgradients[number] += share / blocks[number].factor
        return subgradients

    def state(self) -> dict[str, Array]:
        return {"priced_x": self._x, "push": self._push, "capacity": self._capacity}

    def restore(self, state: dict[str, Array]) -> None:
        self._capacity = state.get("capacity", self._x)
        x = state.get("priced_x", self._x)
        push = state.get("push", self._x)
        self._take(Capacity(x, push))
