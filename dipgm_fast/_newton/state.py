"""All that the root remembers from one round of Newton's method to the next."""

import dataclasses
import enum
import math
from typing import Any

import numpy as np

from .._base.checks import Array


class Status(enum.IntEnum):
    RUNNING = 0
    DRIFTING = 1
    """It runs on, but its steps have long stopped shrinking, as they do when there
    is no optimum.
    """
    AT_REST = 2
    """What is left of the step is rounding."""
    STALLED = 3
    TOO_WIDE = 4

    @property
    def has_ended(self) -> bool:
        return self >= Status.AT_REST


@dataclasses.dataclass
class Step:
    """The step from the last accepted point. The next trial is x + fraction·(goal − x)."""

    goal: Array
    fraction: float = 0.0
    """0 asks for x itself, which is accepted whatever its objective."""
    curvature: float = 0.0
    """The model's along the whole step, which is the least fall that it promises to first order."""
    length: float = math.inf
    error: float = math.inf
    """Its relative size, or infinity while that is no measure of the distance from the optimum."""
    is_safe: bool = False
    """Whether the goal is so surely better than x that it is shown before it has been tried."""
    value_noise: float = 0.0
    """The rounding in the objective at x."""
    origin: Array | None = None
    """The point x, if the step is a subproblem's solution."""


@dataclasses.dataclass
class Counts:
    rounds: int = 0
    rough_solves: int = 0
    slow_steps: int = 0
    """Full steps in a row that were not shorter than half of the one before."""
    rounding_steps: int = 0
    """Those among the last that could gain no more than the objective's rounding."""
    unsolved: int = 0
    """Subproblems in a row that were not solved."""


def flattened(parts: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
    """The fields of named tuples and dataclasses: their arrays by path, and the rest by part."""
    arrays: dict[str, Array] = {}
    numbers: dict[str, Any] = {}
    for name, part in parts.items():
        fields = vars(part) if dataclasses.is_dataclass(part) else part._asdict()
        numbers[name] = {}
        for field, value in fields.items():
            if isinstance(value, np.ndarray):
                arrays[f"{name}/{field}"] = value
            elif value is not None:
                numbers[name][field] = np.asarray(value).item()
    return arrays, numbers


def arrays_under(name: str, arrays: dict[str, Array]) -> dict[str, Array]:
    prefix = f"{name}/"
    return {
        path.removeprefix(prefix): array
        for path, array in arrays.items()
        if path.startswith(prefix)
    }
