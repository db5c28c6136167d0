"""The preconditioner of an implicit model, whose Hessian is never formed."""

import numpy as np
from dipgm_kernels.newton.model import Model

from .._base.checks import Array

# Centring leaves the diagonal of a nearly constant column no more digits than this.
_LEAST_SHARE = 1e-8
# Entries within this factor of the level gain less from a scale of their own than it costs.
_ALIKE = 4.0


def preconditioner_of(model: Model, rank: int) -> Array:
    """Return the model's diagonal, with all but the largest entries raised to one level.

    m rows give curvature to m directions at most. All others have just the ridge, and so form one
    eigenvalue, which scaling the weak columns each by its own size would spread out. The level is
    the (m/2)-th largest entry, so that the columns with scales of their own are well within the
    rank.
    """
    diagonal = model.seconds - model.means * model.firsts
    has_ridge = model.ridge > 0
    own = diagonal[has_ridge]
    if 0 < rank // 2 < len(own):
        level = np.partition(own, -(rank // 2))[-(rank // 2)]
        diagonal = np.where(has_ridge, np.maximum(diagonal / _ALIKE, level), diagonal)
    return np.maximum(diagonal * model.unit**2 + model.ridge, _LEAST_SHARE * model.metric)


def centre_block(gram: Array) -> None:
    """Take the columns' means off a Gram matrix whose last column is an intercept's."""
    mass = gram[-1, -1]
    if mass > 0:
        gram -= np.outer(gram[-1], gram[-1] / mass)
        gram[-1, -1] = mass
