"""Recognises a penalty that separates into single features and disjoint groups."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .form import Form, Separable
from .groups import GroupForm


class Blockwise(NamedTuple):
    separable: Separable
    owners: Array | None = None
    """Each feature's group, or −1. None if there are no groups."""
    weights: Array | None = None
    """Each group's weight, which is positive."""


def blockwise(form: Form) -> Blockwise | None:
    """Split a penalty so, or return None if its groups overlap or come with any other coupling or
    bounds.
    """
    if (whole := form.separable()) is not None:
        return Blockwise(whole)
    separable = Separable()
    coupled = []
    for part, factor in form.parts():
        if (own := part.separable()) is None:
            coupled.append((part, factor))
        else:
            separable = separable.plus(own, factor)
    if form.constrains or len(coupled) != 1:
        return None
    ((groups, factor),) = coupled
    if not isinstance(groups, GroupForm):
        return None
    members, numbers = groups.memberships
    weights = factor * np.asarray(groups.weights, np.float64)
    owners = np.full(form.n, -1)
    owners[members] = np.where(weights[numbers] > 0, numbers, -1)
    return Blockwise(separable, owners, weights)
