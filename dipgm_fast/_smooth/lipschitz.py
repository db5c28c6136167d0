"""True upper bounds on the Lipschitz constants of the agents' gradients."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import curvature
from scipy.linalg import eigvalsh

from .._base.checks import TINY, Array
from .._machine import nanoseconds
from .._machine.threads import Task
from .._rows import grams, shards
from .._rows.agent_rows import cached
from .._rows.gram_forms import quadratics_for
from .._rows.passes import Passes
from .._rows.quadratics import SparseQuadratics
from .terms import NO_CAPS, SmoothTerms

# Up to these orders a Gram matrix is worth forming: in a kernel, and for LAPACK when the shard is
# sparse.
_KERNEL_ORDER = 320
_LAPACK_ORDER = 1500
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
    if len(scale) <= _LAPACK_ORDER:
        return _top_eigenvalue(scaled.toarray())
    return _power_bound(abs(scaled).dot, len(scale))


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


def _bounds(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    """Return the constants without the ridge, from rows or dense matrices."""
    plans = smooth.rows.plans
    scale = np.sqrt(metric)
    weight, factor = smooth.curvature_weights(caps)
    packed = quadratics_for(smooth, n_threads)[0]
    order = np.where(smooth.has_gram, smooth.width, plans["n_columns"])
    is_wide = ~smooth.has_gram & (
        order > np.maximum(_LEAST_WIDE_COLUMNS, _LEAST_COLUMNS_PER_ROW * plans["n_rows"])
    )
    in_kernel = (order <= _KERNEL_ORDER) & ~is_wide
    bounds = np.zeros(smooth.n_agents)
    if in_kernel.any():
        wanted = in_kernel.astype(np.int64)
        op = curvature.Bounds(
            rows=smooth.rows, weight=weight, grams=packed, scale=scale, wanted=wanted, out=bounds
        )
        costs = in_kernel * (_GRAM_PASSES * smooth.costs + nanoseconds.EIGENVALUES * order**3.0) + 1
        scratch_size = curvature.scratch_size(int(order[in_kernel].max()))
        Task(costs, scratch_size, n_threads).run(curvature.bound_step, op)
    for agent in np.flatnonzero(~in_kernel).tolist():
        bounds[agent] = _large_bound(smooth, agent, weight, scale, packed)
    return factor * bounds


def _top_eigenvalue(lower_triangle: Array) -> float:
    if not np.isfinite(lower_triangle).all():
        return np.inf
    last = len(lower_triangle) - 1
    (top,) = eigvalsh(lower_triangle, subset_by_index=(last, last), overwrite_a=True)
    return _ROUNDING * max(float(top), 0.0)


def _large_bound(
    smooth: SmoothTerms, agent: int, weight: Array, scale: Array, packed: Array
) -> float:
    """Bound the top eigenvalue of one agent's weighted Gram matrix, which is too large for the
    kernel.
    """
    plan = smooth.rows.plans[agent]
    n_rows = int(plan["n_rows"])
    n_columns = int(plan["n_columns"])
    start = LANES * int(plan["panel_at"])
    if smooth.has_gram[agent]:
        return _top_eigenvalue(
            grams.unpack(packed[plan["gram_at"] :], smooth.width) * scale * scale[:, None]
        )
    entries = n_rows * int(plan["n_dense"]) + LANES * int(plan["n_slots"])
    order = min(n_rows, n_columns)
    affordable = order <= _LAPACK_ORDER or order**2 <= 2 * entries
    if affordable and n_columns <= n_rows:
        gram = np.empty((n_columns + 1, n_columns + 1))
        curvature.local_gram(
            smooth.rows, agent, weight, gram.reshape(-1), np.empty(curvature.scratch_size(0))
        )
        local = np.append(scale[smooth.rows.columns[plan["column_at"] :][:n_columns]], 0.0)
        gram *= local
        gram *= local[:, None]
        return _top_eigenvalue(gram)
    A = shards.export(smooth.rows, agent, smooth.width)
    A.data *= scale[A.indices]
    root = np.sqrt(weight[start : start + n_rows])
    if affordable:
        if plan["n_dense"] == n_columns:
            dense = A.data.reshape(n_rows, n_columns)
            gram = dense @ dense.T
        else:
            gram = (A @ A.T).toarray()
        return _top_eigenvalue(gram * root * root[:, None])
    A.data = np.abs(A.data) * np.repeat(root, np.diff(A.indptr))
    return _power_bound(lambda v: A @ (A.T @ v), n_rows)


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
