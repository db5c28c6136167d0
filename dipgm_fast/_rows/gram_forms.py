"""The Gram matrices of a quadratic loss, which are made when first needed and then kept."""

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import gradients

from .._base.checks import Array
from . import grams
from .agent_rows import AgentRows, cached

# Below this share of its terms, a value from the Gram matrices has lost too many digits.
_LEAST_SHARE_FROM_GRAMS = 1e-3


def quadratics_for(smooth: AgentRows, n_threads: int = 1) -> grams.Quadratics:
    """Return the packed Gram matrices, and the linear terms that go with them."""
    return smooth.derived("quadratics", lambda: _grams(smooth, n_threads))


def _grams(smooth: AgentRows, n_threads: int) -> grams.Quadratics:
    """Give the matrices their places in the plans, and sum them unless they were given."""
    places = grams.packed_size(smooth.width) * np.arange(np.count_nonzero(smooth.has_gram))
    smooth.rows.plans["gram_at"][smooth.has_gram] = places
    if (given := smooth.given_quadratics) is not None:
        return grams.Quadratics(given.packed, given.linear)
    known = smooth.of_curvature.get("grams")
    found = grams.quadratics_of(smooth.stored, smooth.width, smooth.storage, n_threads, known)
    smooth.of_curvature["grams"] = found.packed
    return found


def reach_of(smooth: AgentRows) -> Array:
    def find() -> Array:
        n_block_rows = smooth.n_agents * smooth.width // LANES
        reach = np.zeros(n_block_rows * smooth.has_gram.any(), np.uint32)
        gradients.find_reaches(smooth.rows, quadratics_for(smooth).packed, reach)
        return reach

    return cached(smooth.of_curvature, "reach", find)


def value_of_grams(smooth: AgentRows, point: Array) -> float:
    packed, linear = quadratics_for(smooth)
    scratch = np.empty(2 * smooth.width)
    return gradients.gram_values(smooth.rows, packed, reach_of(smooth), linear, point, scratch)


def gram_diagonal(smooth: AgentRows, n_threads: int) -> Array:
    if (given := smooth.given_quadratics) is not None:
        return np.pad(given.total.diagonal(), (0, smooth.width - smooth.n))
    packed = quadratics_for(smooth, n_threads).packed.reshape(smooth.n_agents, -1)
    return packed[:, grams.diagonal_positions(smooth.width)].sum(axis=0)


def _squares_at_zero(smooth: AgentRows) -> float:
    return 0.5 * float(np.einsum("r,r,r", smooth.weight, smooth.target, smooth.target))


def loss_from_grams(smooth: AgentRows, point: Array) -> float | None:
    """Return the loss at a padded point, unless that loses many of its digits."""
    at_zero = smooth.derived("loss at 0", lambda: _squares_at_zero(smooth))
    loss = value_of_grams(smooth, point) + at_zero
    # By Cauchy and Schwarz, the terms that cancel in the loss are at most this large.
    lengths = smooth.derived("column lengths", lambda: np.sqrt(gram_diagonal(smooth, 1)))
    terms = at_zero + float((lengths * np.abs(point)).sum()) ** 2
    return loss if loss > _LEAST_SHARE_FROM_GRAMS * terms else None
