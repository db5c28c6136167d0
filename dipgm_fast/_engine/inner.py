"""How far, and by which solver, an inexact prox is taken."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array

# The paper's ε_k: a factor, and whether it multiplies the agent's last move. ln(k + 1) keeps k = 1
# well defined.
SCHEDULES: dict[str, tuple[Callable[[Array], Array], bool]] = {
    "1e-10": (lambda k: np.full(len(k), 1e-10), False),
    "1/k^2": (lambda k: 1 / k**2, False),
    "lnk/k^2": (lambda k: np.log(k + 1) / k**2, False),
    "dx/k": (lambda k: 1 / k, True),
    "dx/lnk": (lambda k: 1 / np.log(k + 1), True),
}


@dataclasses.dataclass(frozen=True)
class Inner:
    """The inner loop of penalties that have no exact prox. Each agent stops by its own test.

    Args:
        schedule: The tolerance ε_k of round k = 1, 2, …: "auto"; one of the paper's "1e-10",
            "1/k^2", "lnk/k^2", "dx/k" and "dx/lnk", where dx is the agent's last move; a constant;
            or a function of k.
        solver: "auto" stops when the duality gap proves an error of at most ε_k. "cv" is the
            paper's Condat–Vũ loop for piecewise linear penalties, which stops when its own move is
            at most ε_k.
        warm: Keep the inner dual between rounds. The default is yes for "auto" and, as in the
            paper, no for "cv".
        scale: A factor on ε_k.
        by_move: Multiply a constant or a function by dx.
        max_iter: The cap on one inner loop.

    Examples:
        >>> dg.solve(problem, network, "dipgm", inner=dg.Inner("1/k^2", "cv"))
    """

    schedule: str | float | Callable[[int], float] = "auto"
    solver: str = "auto"
    _: dataclasses.KW_ONLY
    warm: bool | None = None
    scale: float = 1.0
    by_move: bool = False
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        if isinstance(self.schedule, str):
            checks.choice("inner schedule", self.schedule, ("auto", *SCHEDULES))
        elif not callable(self.schedule):
            checks.real("inner schedule", self.schedule)
        checks.choice("inner solver", self.solver, ("auto", "cv"))
        checks.real("inner scale", self.scale, positive=True)
        checks.integer("inner max_iter", self.max_iter, 1)


def is_warm(inner: Inner) -> bool:
    return inner.solver != "cv" if inner.warm is None else bool(inner.warm)


def scales_by_move(inner: Inner) -> bool:
    return SCHEDULES[inner.schedule][1] if inner.schedule in SCHEDULES else bool(inner.by_move)


def tolerances(inner: Inner, first_round: int, count: int) -> Array:
    """Return ε_k for the `count` rounds after `first_round`, or nothing for the kernel's own
    schedule.
    """
    k = np.arange(first_round + 1, first_round + count + 1)
    schedule = inner.schedule
    if callable(schedule):
        values = [
            checks.real(f"the inner schedule at k={one}", schedule(one)) for one in k.tolist()
        ]
        return inner.scale * np.array(values)
    if isinstance(schedule, str):
        return (
            inner.scale * SCHEDULES[schedule][0](1.0 * k) if schedule in SCHEDULES else np.zeros(0)
        )
    return np.full(count, inner.scale * schedule)


def describe_inner(inner: Inner) -> list[Any]:
    """Return enough to tell whether two runs use the same inner loop."""
    return [
        inner.solver,
        is_warm(inner),
        scales_by_move(inner),
        inner.max_iter,
        tolerances(inner, 0, 4).tolist(),
    ]


AUTOMATIC = Inner()


def as_inner(inner: Any) -> Inner:
    """Return an Inner, given None, a schedule, or "cv" for the paper's loop with its
    best schedule.
    """
    if isinstance(inner, Inner):
        return inner
    if isinstance(inner, str) and inner == "cv":
        return Inner("dx/lnk", "cv")
    return AUTOMATIC if inner is None else Inner(inner)
