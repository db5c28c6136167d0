"""Penalties made of Euclidean norms."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Array
from ..._forms.form import Form
from ..._forms.groups import BallForm, GroupForm, LatentForm
from .base import Penalty


class L2Norm(Penalty):
    """weight·‖x‖, not squared.

    Args:
        weight: At least 0.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.L2Norm(0.1))
    """

    weight: float

    def __init__(self, weight: float) -> None:
        self._describe(weight=checks.real("weight", weight))

    def _form(self, n: int) -> Form:
        return GroupForm(n, [np.arange(n)], np.array([self.weight]))


class Ball(Penalty):
    """The constraint ‖x‖ ≤ radius.

    Args:
        radius: At least 0.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.Ball(1.0))
    """

    radius: float

    def __init__(self, radius: float) -> None:
        self._describe(radius=checks.real("radius", radius))

    def _form(self, n: int) -> Form:
        return BallForm(n, self.radius)


class _Grouped(Penalty):
    groups: tuple[Array, ...]
    weight: Any

    def __init__(self, groups: Any, weight: Any) -> None:
        if isinstance(groups, str) or not hasattr(groups, "__iter__"):
            raise TypeError(f"groups must be a list of index lists, not {type(groups).__name__}")
        members = []
        for g, group in enumerate(groups):
            indices = checks.indices(
                f"group {g}", sorted(group) if isinstance(group, set | frozenset) else group
            )
            if indices.ndim != 1:
                raise TypeError(
                    f"groups must be a list of index lists, and group {g} is not a list of indices"
                )
            if indices.size == 0:
                raise ValueError(f"group {g} is empty")
            if len(set(indices.tolist())) < len(indices):
                raise ValueError(f"group {g} lists a feature twice")
            indices.flags.writeable = False
            members.append(indices)
        if not members:
            raise ValueError("groups is empty")
        self._describe(groups=tuple(members), weight=checks.weights("weight", weight))
        self._weights()

    def _weights(self) -> Array:
        return checks.spread("weight", np.asarray(self.weight), len(self.groups), "groups")

    def _check_range(self, n: int) -> None:
        for g, group in enumerate(self.groups):
            if group.max() >= n:
                raise ValueError(
                    f"group {g} has index {group.max()}, out of range for {n} features counted"
                    " from 0"
                )


class GroupLasso(_Grouped):
    """Σ_g weight_g·‖x_g‖ over lists of feature indices, which may overlap. Features in no group are
    free.

    Args:
        groups: Lists of feature numbers, counted from 0.
        weight: One number, or one for each group.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.GroupLasso([[0, 1], [2, 3]], 0.1))
    """

    def _form(self, n: int) -> Form:
        self._check_range(n)
        return GroupForm(n, self.groups, self._weights())


class LatentGroupLasso(_Grouped):
    """The least Σ_g weight_g·‖v_g‖ over x = Σ_g v_g, each v_g being 0 outside its group.

    The support of a solution is a union of groups. A feature in no group is held at 0.

    Args:
        groups: Lists of feature numbers, counted from 0.
        weight: One number, or one for each group.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.LatentGroupLasso([[0, 1, 2], [2, 3]], 0.1))
    """

    def _form(self, n: int) -> Form:
        self._check_range(n)
        return LatentForm(n, self.groups, self._weights())
