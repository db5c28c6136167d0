"""What the solvers need to know of any penalty."""

import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.prox.envelopes import Differenced, Envelope, differenced_envelope
from dipgm_kernels.prox.proximal import call_prox, call_value
from dipgm_kernels.prox.separable import Elementwise, elementwise_envelope

from .._base.checks import Array
from .polyhedral.large_prox import is_factorisable, large_prox
from .terms import LinearRows, Mode, Smoothing, Term

UNIFORM = Mode()
# From this many features on, an interior-point method beats ascent from a cold start.
LARGE = 200
# A bound from a duality gap is itself computed to about this share of the vectors' sizes.
_ROUNDING = 1e-13
# The kernels divide by the step. One this short makes the prox a projection.
_NO_STEP = 1e-100


class CertifiedProx(NamedTuple):
    """A prox `x` that is within `bound` of the true one."""

    x: Array
    bound: float
    n_inner: int
    capped: bool


class Separable(NamedTuple):
    """Σ_j l1_j |x_j| + ½ l2_j x_j², with x in [lower, upper]. Each is one number or one per
    feature.
    """

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf

    def plus(self, other: "Separable", factor: float) -> "Separable":
        lower = np.maximum(self.lower, other.lower)
        upper = np.minimum(self.upper, other.upper)
        return Separable(self.l1 + factor * other.l1, self.l2 + factor * other.l2, lower, upper)


class Runs(NamedTuple):
    """Stretches of features that have one value. Each pulls on the next."""

    numbers: Array
    """Each feature's run."""
    end_weights: Array
    """For each run, the sum of the pulls at its two ends."""


class Form:
    """A penalty on n features. Subclasses supply `build`, and whatever else is known of them."""

    constrains = False
    """Whether the value can be infinite."""
    keeps_signs = False
    """Whether moving any one feature towards 0 never raises the value."""
    is_restrictable = False
    """Whether it has `restricted` although it does not keep signs."""
    needs_matrix = True
    """Whether the curvature of its `smoothing` can be had only as a dense matrix."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._terms: dict[Mode, Term] = {}

    def build(self, mode: Mode) -> Term:
        """Return the penalty's kernels and their data, for this way of calling its prox."""
        raise NotImplementedError

    def rows(self) -> list[LinearRows] | None:
        """Return the penalty as piecewise linear rows, or None if it is not piecewise linear."""
        return None

    def separable(self) -> Separable | None:
        """Return the penalty feature by feature, or None if it couples features."""
        return None

    def restricted(self, features: Array) -> "Form":
        """Return the penalty on these features, with the others at 0.

        Every form that keeps signs can.
        """
        raise NotImplementedError

    def bounds(self) -> tuple[Any, Any]:
        """Return the lower and upper limits that it puts on single features."""
        return -math.inf, math.inf

    def confined(self) -> Array:
        """Mark features such that it rises without end along any direction that moves one."""
        if (own := self.separable()) is None:
            return np.zeros(self.n, bool)
        return np.full(self.n, (own.l1 + own.l2 > 0) | (own.upper - own.lower < math.inf))

    def runs(self, x: Array) -> Runs | None:
        """Return the runs of features that it ties together at x, if it has such."""
        return None

    def domain(self) -> "Form":
        """Return a penalty that is finite at the same points, and projects on them more surely."""
        return self

    def parts(self) -> list[tuple["Form", float]]:
        """Return simpler penalties, with factors, that add up to this one."""
        return [(self, 1.0)]

    def segments(self) -> list[tuple["Form", int]]:
        """Return penalties on runs of features, each with its first feature, that add up to this
        one.
        """
        return [(self, 0)]

    def smoothing(self) -> Smoothing:
        """Return its Moreau envelope. Any penalty has one through its prox, but its own kernel is
        better.
        """
        if (own := self.separable()) is not None:
            l1, l2, lower, upper = (np.full(self.n, part, np.float64) for part in own)
            record = Elementwise(l1=l1, l2=l2, lower=lower, upper=upper)
            return Smoothing(Envelope.bind(elementwise_envelope, record))
        term = self.term()
        envelope = Envelope.bind(differenced_envelope, Differenced(prox=term.prox))
        return Smoothing(envelope, term.scratch_size + 2 * self.n, term.state_size, is_uniform=True)

    def all_rows(self) -> list[LinearRows] | None:
        """Return the rows of all its parts, times their factors, or None unless all have rows."""
        blocks = []
        for part, factor in self.parts():
            if (own := part.rows()) is None:
                return None
            blocks += [block.times(factor) for block in own]
        return blocks

    def term(self, mode: Mode = UNIFORM) -> Term:
        if mode not in self._terms:
            self._terms[mode] = self.build(mode)
        return self._terms[mode]

    def value(self, x: Array, slack: float) -> float:
        term = self.term()
        return call_value(term.value, x, slack, term.workspace(self.n))

    def prox(
        self, v: Array, step: float, tol: float = 0.0, max_iter: int = 1_000_000
    ) -> CertifiedProx:
        out = v.copy()
        if step == 0 and not self.constrains:
            return CertifiedProx(out, 0.0, 0, False)
        term = self.term()
        suits_interior_point = self.n >= LARGE and term.state_size and not self.constrains
        blocks = self.all_rows() if suits_interior_point else None
        if blocks and is_factorisable(blocks, self.n):
            out, bound, n_inner, is_done = large_prox(blocks, v, step, tol, max_iter)
            return CertifiedProx(
                out, bound + _ROUNDING * float(np.linalg.norm(v)), n_inner, not is_done
            )
        work = term.workspace(self.n, tolerance=tol, limit=max_iter)
        bound = call_prox(term.prox, v, step or _NO_STEP, out, np.zeros(term.state_size), work)
        if term.state_size:
            bound += _ROUNDING * float(np.linalg.norm(v) + np.linalg.norm(out))
        return CertifiedProx(out, bound, work.iterations, bool(work.capped))
