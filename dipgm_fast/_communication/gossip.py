"""Chebyshev gossip: a few exchanges that together act like one on a well-connected graph."""

import math

from .._base.checks import Array
from .._binding.spectrum import Spectrum
from .exchanges import Exchanges

_MOST_EXCHANGES = 100


class Gossip:
    """P = p(I − W) with p(0) = 0. The other eigenvalues of `scale`·P are in (0, 1), as near 1 as
    the degree allows.
    """

    def __init__(
        self, exchanges: Exchanges, spectrum: Spectrum, buffers: tuple[Array, Array, Array]
    ) -> None:
        self._exchanges = exchanges
        self._buffers = buffers
        low = spectrum.lowest
        high = spectrum.ceiling
        self.degree = min(math.ceil(math.sqrt(high / low) - 0.25), _MOST_EXCHANGES)
        # Aiming below what this degree can reach would only deepen the troughs between the roots.
        low = max(low, high / (self.degree + 0.25) ** 2)
        self._gain = 2 / (low + high)
        self._spread = (high - low) / (high + low)
        ripple = (
            1 / math.cosh(self.degree * math.acosh(1 / self._spread))
            if self._spread > 1e-9
            else 1e-9
        )
        self.scale = 0.999 / (1 + ripple) * (self._gain if self.degree == 1 else 1.0)
        self.leftover = 1 - (1 - ripple) / (1 + ripple) * min(1.0, spectrum.lowest / low) * 0.999
        """The share of a disagreement that may survive one application."""
        self.result = buffers[0] if self.degree == 1 else buffers[1 + self.degree % 2]

    def add(self, x: Array) -> None:
        """Add the steps that put Px in `result`. All that is sent after x is of the size of Lx."""
        gain = self._gain
        (first, *spare) = self._buffers
        self._exchanges.add(x, first)
        # Chebyshev's iteration for Ld = Lx, from d = 0. Its first iterate is gain·Lx, which `first`
        # stands for.
        previous = first
        previous_unit = 0.0
        current = first
        unit = gain
        weight = 2.0
        for k in range(self.degree - 1):
            weight = 1 / (1 - weight * self._spread**2 / 4)
            self._exchanges.add_relaxation(
                current,
                spare[k % 2],
                source=first,
                previous=previous,
                of_source=weight * gain,
                of_current=weight * unit,
                of_laplacian=-weight * gain * unit,
                of_previous=(1 - weight) * previous_unit,
            )
            previous = current
            previous_unit = unit
            current = spare[k % 2]
            unit = 1.0
