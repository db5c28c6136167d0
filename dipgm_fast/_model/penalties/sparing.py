"""Penalties that leave some features alone."""

from collections.abc import Sequence

import numpy as np

from ..._base import checks
from ..._base.checks import Array
from ..._base.names import features_named
from .base import Penalty, Sum
from .groups import Ball, GroupLasso
from .holdings import NO_PENALTY, Holdings
from .linear import LinearEquality, Polyhedron
from .separable import L1, Box, ElasticNet

_CONSTRAINTS = (Ball, Box, LinearEquality, Polyhedron)


def _sparing(penalty: Penalty, is_spared: Array) -> Penalty:
    if isinstance(penalty, _CONSTRAINTS) or penalty == NO_PENALTY:
        return penalty
    if isinstance(penalty, L1):
        return L1(np.where(is_spared, 0.0, penalty.weight))
    if isinstance(penalty, ElasticNet):
        return ElasticNet(*(np.where(is_spared, 0.0, one) for one in (penalty.l1, penalty.l2)))
    if isinstance(penalty, Sum):
        return Sum(tuple(_sparing(one, is_spared) for one in penalty.penalties), penalty.factors)
    if isinstance(penalty, GroupLasso):
        groups = [[j for j in group if not is_spared[j]] for group in penalty.groups]
        is_left = np.array(list(map(bool, groups)))
        weights = np.broadcast_to(penalty.weight, len(groups))[is_left]
        return GroupLasso(list(filter(None, groups)), weights) if is_left.any() else NO_PENALTY
    raise ValueError(
        f"{type(penalty).__name__} ties the features together, so none can be left unpenalized;"
        " L1, ElasticNet and GroupLasso can"
    )


def spared(
    holdings: Holdings, columns: Sequence[str | int], names: list[str] | None, n_features: int
) -> Holdings:
    """Return the same penalties with no weight on these columns. Constraints stay as they are."""
    is_spared = np.zeros(n_features, bool)
    for column in columns:
        if isinstance(column, str):
            is_spared[features_named(column, names or [], "unpenalized")] = True
        elif checks.integer("a column in unpenalized", column, 0) < n_features:
            is_spared[column] = True
        else:
            raise ValueError(f"unpenalized names column {column}, of {n_features} features")
    return holdings._replace(distinct=[_sparing(one, is_spared) for one in holdings.distinct])
