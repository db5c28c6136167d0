"""Which penalties the agents hold."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._binding.penalties.assignment import Assignment
from .base import Penalty, Sum, form_of
from .separable import L1

NO_PENALTY = L1(0.0)


class Holdings(NamedTuple):
    """Agent i holds distinct[which[i]]."""

    distinct: list[Penalty]
    which: Array

    @property
    def has_any(self) -> bool:
        return self.distinct != [NO_PENALTY]

    def bind(self, n_features: int) -> Assignment:
        return Assignment([form_of(penalty, n_features) for penalty in self.distinct], self.which)

    def mean(self) -> Penalty:
        """(1/N) Σ g_i."""
        if len(self.distinct) == 1:
            return self.distinct[0]
        return Sum(
            tuple(self.distinct), tuple((np.bincount(self.which) / len(self.which)).tolist())
        )

    def __str__(self) -> str:
        if len(self.distinct) > 1:
            return f"{len(self.distinct)} different penalties"
        return "no penalty" if self.distinct[0] == NO_PENALTY else repr(self.distinct[0])


def read_holdings(penalty: Any, n_agents: int, n_features: int) -> Holdings:
    """From None, one penalty or one for each agent, all validated for the number of features."""
    places: dict[Penalty, int] = {}

    def place(one: Any, owner: str) -> int:
        one = NO_PENALTY if one is None else one
        if not isinstance(one, Penalty):
            raise TypeError(f"{owner} must be a penalty such as L1(0.01), or None, not {one!r}")
        if one not in places:
            try:
                form_of(one, n_features)
            except (TypeError, ValueError) as error:
                raise type(error)(f"{owner}, {type(one).__name__}: {error}") from None
        return places.setdefault(one, len(places))

    if isinstance(penalty, list | tuple | np.ndarray):
        if len(penalty) != n_agents:
            raise ValueError(f"penalty lists {len(penalty)} penalties for {n_agents} agents")
        which = np.array(
            [place(one, f"agent {i}'s penalty") for i, one in enumerate(penalty)], np.int64
        )
    else:
        which = np.full(n_agents, place(penalty, "penalty"), np.int64)
    return Holdings(list(places), which)
