"""What every penalty offers."""

import numbers
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Array
from ..._base.warnings import ConvergenceWarning, warn
from ..._forms.form import CertifiedProx, Form
from ..._forms.sums import SumForm
from ..described import Described

# A projection lands this near its set, as a share of the point.
_CONSTRAINT_SLACK = 1e-9


class Penalty(Described):
    """The base of all penalties. `p + q` is their sum, and `2 * p` a multiple.

    Examples:
        >>> (dg.L1(0.1) + 2 * dg.LInf(0.1)).prox(np.ones(4), 0.5)
    """

    def _form(self, n: int) -> Form:
        """Raises ValueError if the parameters do not fit n features."""
        raise NotImplementedError

    def value(self, x: Any) -> float:
        """Return g(x). A constraint counts as met within 1e-9·(1 + ‖x‖), and is infinite beyond.

        Args:
            x: The point.
        """
        point = _point("x", x)
        return form_of(self, len(point)).value(
            point, _CONSTRAINT_SLACK * (1 + float(np.linalg.norm(point)))
        )

    def prox(self, v: Any, step: float = 1.0) -> Array:
        """Return argmin step·g(x) + ‖x − v‖²/2 to rounding, or warn if an inner solver cannot get
        there.

        Args:
            v: The point.
            step: The factor on the penalty.
        """
        found = self.certified_prox(v, step)
        if found.capped:
            warn(
                f"the prox of {self!r} hit its inner cap; its error is at most {found.bound:.3g}",
                ConvergenceWarning,
            )
        return found.x

    def certified_prox(
        self, v: Any, step: float = 1.0, *, tol: float = 0.0, max_iter: int = 1_000_000
    ) -> CertifiedProx:
        """Return the prox as `x`, with a `bound` on its error from the duality gap. An exact one
        has 0.

        Args:
            v, step: As for `prox`.
            tol: The bound at which an inner solver may stop.
            max_iter: The most iterations of that solver.
        """
        point = _point("v", v)
        step = checks.real("step", step)
        tol = checks.real("tol", tol)
        max_iter = checks.integer("max_iter", max_iter, 1)
        return form_of(self, len(point)).prox(point, step, tol, max_iter)

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return Sum((self, other), (1.0, 1.0))

    def __mul__(self, factor: float) -> "Penalty":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Sum((self,), (checks.real("a penalty's factor", factor, positive=True),))

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __radd__(self, other: Any) -> "Penalty":
        """Lets sum() start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


def form_of(penalty: Penalty, n: int) -> Form:
    """The penalty as the solvers take it, made once for each number of features."""
    forms = vars(penalty).setdefault("_forms", {})
    if n not in forms:
        forms[n] = penalty._form(n)  # noqa: SLF001
    return forms[n]


def _point(name: str, value: Any) -> Array:
    point = checks.finite(name, value).copy()
    if point.size == 0:
        raise ValueError(f"{name} is empty")
    return point


class Sum(Penalty):
    """Σ factor·penalty."""

    penalties: tuple[Penalty, ...]
    factors: tuple[float, ...]

    def __init__(self, penalties: tuple[Penalty, ...], factors: tuple[float, ...]) -> None:
        self._describe(penalties=penalties, factors=factors)

    def _form(self, n: int) -> Form:
        return SumForm([form_of(penalty, n) for penalty in self.penalties], self.factors)

    def __repr__(self) -> str:
        return " + ".join(
            repr(p) if c == 1 else f"{c:g}·({p!r})"
            for p, c in zip(self.penalties, self.factors, strict=True)
        )
