"""Which penalties the agents hold."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._forms.assignment import Assignment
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
        return Assignment(
            list(map(form_of, self.distinct, itertools.repeat(n_features))), self.which
        )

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


def _validated(one: Any, owner: str, n_features: int) -> Penalty:
    one = NO_PENALTY if one is None else one
    if not isinstance(one, Penalty):
        raise TypeError(f"{owner} must be a penalty such as L1(0.01), or None, not {one!r}")
    try:
        form_of(one, n_features)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{owner}, {type(one).__name__}: {error}") from None
    return one


def read_holdings(penalty: Any, n_agents: int, n_features: int) -> Holdings:
    """From None, one penalty or one for each agent, all validated for the number of features."""
    which = np.zeros(n_agents, np.int64)
    if not isinstance(penalty, list | tuple | np.ndarray):
        return Holdings([_validated(penalty, "penalty", n_features)], which)
    if len(penalty) != n_agents:
        raise ValueError(f"penalty lists {len(penalty)} penalties for {n_agents} agents")
    places: dict[Penalty, int] = {}
    for i, one in enumerate(penalty):
        is_known = isinstance(one, Penalty) and one in places
        own = one if is_known else _validated(one, f"agent {i}'s penalty", n_features)
        which[i] = places.setdefault(own, len(places))
    return Holdings(list(places), which)
