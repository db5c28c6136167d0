"""The least weight at which a penalty on single features and disjoint groups holds them at 0."""

import numpy as np

from .._base.checks import Array
from .._forms.assignment import Assignment
from .._forms.blockwise import Blockwise, blockwise

# So many halvings narrow a bracket to the last digit.
_N_BISECTIONS = 53


def proportional_blocks(once: Assignment, twice: Assignment) -> Blockwise | None:
    """Return the penalty at weight 1, if all agents hold it and it doubles with its weight."""
    if len(once.forms) > 1 or len(twice.forms) > 1:
        return None
    first = blockwise(once.forms[0])
    second = blockwise(twice.forms[0])
    if first is None or second is None or not np.all(2 * first.separable.l1 == second.separable.l1):
        return None
    if first.weights is None or second.weights is None:
        return first if first.weights is second.weights else None
    return first if np.array_equal(2 * first.weights, second.weights) else None


def threshold_of(penalty: Blockwise, gradient: Array) -> float:
    """Return the least λ for which −gradient is a subgradient of λ·penalty at 0."""
    separable = penalty.separable
    # A bound at 0 takes up any pull in its direction.
    is_held = np.where(gradient > 0, separable.lower == 0, separable.upper == 0)
    pulls = np.where(is_held, 0.0, np.abs(gradient))
    l1 = np.broadcast_to(separable.l1, pulls.shape)
    is_single = l1 > 0
    of_groups = 0.0
    if penalty.owners is not None and penalty.weights is not None:
        is_grouped = penalty.owners >= 0
        is_single = is_single & ~is_grouped
        members = pulls[is_grouped], l1[is_grouped], penalty.owners[is_grouped]
        of_groups = _threshold_of_groups(*members, penalty.weights)
    return max(float((pulls[is_single] / l1[is_single]).max(initial=0.0)), of_groups)


def _threshold_of_groups(pulls: Array, l1: Array, owners: Array, weights: Array) -> float:
    """Group G stays at 0 while ‖(pulls − λ·l1)₊‖ ≤ λ·w_G over its members. That is monotone."""
    groups, owners = np.unique(owners, return_inverse=True)
    weights = weights[groups]
    largest = pulls.max(initial=0.0)
    if not largest:
        return 0.0
    pulls = pulls / largest
    high = np.sqrt(np.bincount(owners, pulls**2)) / weights
    low = np.zeros(len(groups))
    for _ in range(_N_BISECTIONS if l1.any() else 0):
        middle = (low + high) / 2
        excess = np.maximum(pulls - middle[owners] * l1, 0)
        stays = np.sqrt(np.bincount(owners, excess**2)) <= middle * weights
        high = np.where(stays, middle, high)
        low = np.where(stays, low, middle)
    return float(largest * high.max())
