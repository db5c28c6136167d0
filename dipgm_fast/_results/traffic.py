"""Amounts of traffic, as results report them."""

from collections.abc import Iterable
from typing import NamedTuple


class Traffic(NamedTuple):
    """What crossed the network's edges for one purpose. `Result.traffic` has one for each.

    Examples:
        >>> dg.solve(problem, network).traffic["stopping"].hops
    """

    numbers: int = 0
    """The numbers on all edges, in both directions, with indices and headers."""
    bits: int = 0
    """The bits of those numbers."""
    hops: int = 0
    """The length of the longest chain of these messages, each waiting for the one before."""


def total_of(amounts: Iterable[Traffic]) -> Traffic:
    """The traffic of things that are done one after another."""
    return Traffic._make(map(sum, zip(Traffic(), *amounts, strict=True)))
