"""True upper bounds on the Lipschitz constants of the agents' gradients."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra import spectrum
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth.grams import bounds as kernels

from .._base.checks import TINY, Array
from .._machine import nanoseconds
from .._machine.aligned import padded
from .._machine.threads import Task
from .._rows import shards
from .._rows.agent_rows import cached
from .._rows.gram_forms import quadratics_for
from .._rows.passes import Passes
from .._rows.quadratics import SparseQuadratics
from .terms import NO_CAPS, SmoothTerms

# Up to this order a Gram matrix is worth forming even if it has far more entries than the rows.
_MOST_ORDER = 1500
# A computed eigenvalue is raised by this factor, so that it is a bound despite rounding.
_ROUNDING = 1 + 1e-10
# A shard with more columns than both of these is better served by the Gram matrix of its rows.
_LEAST_WIDE_COLUMNS = 64
_LEAST_COLUMNS_PER_ROW = 3
# A bound costs about ten gradients for the matrix, and these nanoseconds times its order cubed.
_GRAM_PASSES = 10
# Past this, the steps' reciprocals would overflow in products.
_LARGEST_CONSTANT = 1e300
# The power method's bound has nearly settled after so many steps. Each keeps this share of the
# last vector, so that no entry becomes 0.
_POWER_STEPS = 30
_KEPT_SHARE = 1e-9


def lipschitz_constants(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    """Return each agent's constant in the variables x_j / √metric_j."""
    if caps.size:
        return _compute(smooth, caps, metric, n_threads)
    key = ("lipschitz", metric.tobytes())
    return cached(smooth.of_curvature, key, lambda: _compute(smooth, caps, metric, n_threads))


def carry_over_constants(
    old: SmoothTerms, shard: SmoothTerms, new: SmoothTerms, agent: int, factor: float
) -> None:
    """Give terms in which one agent has a new shard the others' constants, if those are known.

    The other agents' weights have been multiplied by `factor`.
    """
    metric = np.ones(old.width)
    key = ("lipschitz", metric.tobytes())
    if key in old.of_curvature:
        constants = old.of_curvature[key].copy()
        if factor != 1:
            fixed = old.l2 + np.max(old.term_curvature)
            constants = _ROUNDING * (factor * (constants - fixed) + fixed)
        constants[agent] = lipschitz_constants(shard, NO_CAPS, metric, 1)[0]
        constants.flags.writeable = False
        new.of_curvature[key] = constants


def _compute(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    smooth, metric = smooth.one_class(metric)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(given := smooth.given_quadratics, SparseQuadratics):
            scale = np.sqrt(metric[: smooth.n])
            bounds = np.array([_sparse_bound(H, scale) for H in given.distinct])[given.which]
        else:
            bounds = _bounds(smooth, caps, metric, n_threads)
        constants = bounds + ((smooth.ridge + smooth.term_curvature) * metric).max()
    is_usable = constants < _LARGEST_CONSTANT
    if not is_usable.all():
        raise ValueError(f"agent {is_usable.argmin()}'s data are too large to square; rescale them")
    constants.flags.writeable = False
    return constants


def _sparse_bound(H: sp.csr_array, scale: Array) -> float:
    scaled = sp.csr_array(H * scale * scale[:, None])
    order = len(scale)
    if order > _MOST_ORDER:
        return _power_bound(abs(scaled).dot, order)
    scaled.resize(order, padded(order))
    return spectrum.bound_spectrum(scaled.toarray(), np.empty(spectrum.scratch_size(order)))


def _power_bound(product: Callable[[Array], Array], order: int) -> float:
    """Collatz–Wielandt: for B ≥ 0 and any v > 0, no eigenvalue exceeds max (Bv)_j / v_j.

    That also bounds a matrix of which B has the entries' sizes.
    """
    v = np.ones(order)
    bound = np.inf
    for _ in range(_POWER_STEPS):
        image = product(v)
        bound = min(bound, float((image / v).max()))
        v = image / max(bound, TINY) + _KEPT_SHARE * v
    return _ROUNDING * bound


def _shapes(smooth: SmoothTerms) -> tuple[Array, Array]:
    """Return each agent's number of columns, and whether to take the Gram matrix of its rows."""
    plans = smooth.rows.plans
    n_rows = plans["n_rows"]
    n_columns = np.where(smooth.has_gram, smooth.width, plans["n_columns"])
    is_wide = n_columns > np.maximum(_LEAST_WIDE_COLUMNS, _LEAST_COLUMNS_PER_ROW * n_rows)
    is_wide |= n_columns > np.maximum(spectrum.SMALL_ORDER, n_rows)
    return n_columns, is_wide & ~smooth.has_gram


def had_other_constants(smooth: SmoothTerms) -> bool:
    """Whether some shard is so wide or large that earlier releases left its constant to LAPACK."""
    n_columns, is_wide = _shapes(smooth.one_class(np.ones(smooth.width))[0])
    return bool((is_wide | (n_columns > spectrum.SMALL_ORDER)).any())


def _bounds(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    """Return the constants without the ridge, from rows or dense matrices."""
    plans = smooth.rows.plans
    scale = np.sqrt(metric)
    weight, factor = smooth.curvature_weights(caps)
    packed = quadratics_for(smooth, n_threads)[0]
    n_rows = plans["n_rows"]
    n_columns, is_wide = _shapes(smooth)
    order = np.where(is_wide, n_rows, n_columns)
    n_entries = n_rows * plans["n_dense"] + LANES * plans["n_slots"]
    is_formed = smooth.has_gram | (order <= _MOST_ORDER) | (order**2 <= 2 * n_entries)

    op = kernels.Bounds(
        rows=smooth.rows,
        weight=weight,
        grams=packed,
        scale=scale,
        is_wanted=is_formed.astype(np.int64),
        is_wide=is_wide.astype(np.int64),
        out=np.zeros(smooth.n_agents),
    )
    costs = is_formed * (_GRAM_PASSES * smooth.costs + nanoseconds.EIGENVALUES * order**3.0) + 1
    sizes = kernels.scratch_size(order, n_columns, is_wide * plans["n_dense"])
    Task(costs, int(sizes[is_formed].max(initial=0)), n_threads).run(kernels.bound_step, op)
    for agent in np.flatnonzero(~is_formed).tolist():
        op.out[agent] = _bound_of_sizes(smooth, agent, weight, scale)
    return factor * op.out


def _bound_of_sizes(smooth: SmoothTerms, agent: int, weight: Array, scale: Array) -> float:
    """Bound a large sparse shard's constant by that of the sizes of its entries."""
    A = shards.export(smooth.rows, agent, smooth.width)
    root = np.sqrt(weight[smooth.own_rows(agent)])
    A.data = np.abs(A.data * scale[A.indices]) * np.repeat(root, np.diff(A.indptr))
    return _power_bound(lambda v: A @ (A.T @ v), len(root))


def batch_constants(smooth: SmoothTerms, caps: Array, whole: Array, size: int) -> Array:
    """Return constants whose reciprocals are safe steps for minibatch gradients,
    SAGA's included.
    """
    weight, factor = smooth.curvature_weights(caps)
    plans = smooth.rows.plans
    squares = Passes(smooth.rows, smooth.n, 1, smooth.storage).term_sizes(
        np.ones(smooth.n), squares=True
    )
    squares *= weight
    steepest = factor * plans["n_rows"] * np.maximum.reduceat(squares, LANES * plans["panel_at"])
    # With single rows, SAGA needs a step below a third of one over the steepest row's constant.
    return np.where(size < plans["n_rows"], 1.5 * whole + 3 * steepest / size, whole)
