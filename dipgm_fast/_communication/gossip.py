"""Chebyshev gossip: a few exchanges that together act like one on a well-connected graph."""

import math

from .._base.checks import Array
from .._graph.spectrum import Spectrum
from .exchanges import Exchanges

# More exchanges than this would make a round too long to be interrupted, and gain little.
_MOST_EXCHANGES = 100
# The degree is √(λ_max/λ_2), which is rounded down if it is within this of a whole number.
_DEGREE_SLACK = 0.25
# A narrower spectrum than this is a single point but for rounding.
_LEAST_SPREAD = 1e-9
# The proof needs eigenvalues strictly below 1.
_SAFETY = 0.999


class Gossip:
    """Applies P = p(I − W), for a polynomial with p(0) = 0.

    The other eigenvalues of `scale`·P are in (0, 1), and as near 1 as the degree allows.
    """

    def __init__(
        self, exchanges: Exchanges, spectrum: Spectrum, buffers: tuple[Array, Array, Array]
    ) -> None:
        self._exchanges = exchanges
        self._buffers = buffers
        low = spectrum.lowest
        high = spectrum.ceiling
        self.degree = min(math.ceil(math.sqrt(high / low) - _DEGREE_SLACK), _MOST_EXCHANGES)
        # Aiming below what this degree can reach would only deepen the troughs between the roots.
        low = max(low, high / (self.degree + _DEGREE_SLACK) ** 2)
        self._gain = 2 / (low + high)
        self._spread = (high - low) / (high + low)
        # Within the range, p stays between 1 − ripple and 1 + ripple.
        ripple = _LEAST_SPREAD
        if self._spread > _LEAST_SPREAD:
            ripple = 1 / math.cosh(self.degree * math.acosh(1 / self._spread))
        self.scale = _SAFETY / (1 + ripple) * (self._gain if self.degree == 1 else 1.0)
        least_eigenvalue = (1 - ripple) / (1 + ripple) * min(1.0, spectrum.lowest / low) * _SAFETY
        self.leftover = 1 - least_eigenvalue
        """The share of a disagreement that may survive one application."""
        self.result = buffers[0] if self.degree == 1 else buffers[1 + self.degree % 2]

    def add(self, x: Array) -> None:
        """Add the steps that put Px in `result`. All that is sent after x is of the size of Lx."""
        gain = self._gain
        first, *spare = self._buffers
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
