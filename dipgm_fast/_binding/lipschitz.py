"""True upper bounds on the Lipschitz constants of the agents' gradients."""

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import curvature
from scipy.linalg import eigvalsh

from .._base.checks import Array
from .._machine.threads import Task
from . import grams, shards
from .passes import Passes
from .smooth import NO_CAPS, SmoothTerms, cached

# Up to these orders a Gram matrix is worth forming: in a kernel, and for LAPACK when the shard is
# sparse.
_KERNEL_ORDER = 320
_LAPACK_ORDER = 1500
_ROUNDING = 1 + 1e-10


def lipschitz_constants(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    """Each agent's constant in the variables x_j / √metric_j."""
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
            constants = _ROUNDING * (factor * (constants - old.l2) + old.l2)
        constants[agent] = lipschitz_constants(shard, NO_CAPS, metric, 1)[0]
        constants.flags.writeable = False
        new.of_curvature[key] = constants


def _compute(smooth: SmoothTerms, caps: Array, metric: Array, n_threads: int) -> Array:
    smooth, metric = smooth.one_class(metric)
    plans = smooth.rows.plans
    scale = np.sqrt(metric)
    weight, factor = smooth.curvature_weights(caps)
    packed = smooth.quadratics(n_threads)[0]
    order = np.where(smooth.has_gram, smooth.width, plans["n_columns"])
    is_wide = ~smooth.has_gram & (order > np.maximum(64, 3 * plans["n_rows"]))
    in_kernel = (order <= _KERNEL_ORDER) & ~is_wide
    bounds = np.zeros(smooth.n_agents)
    if in_kernel.any():
        wanted = in_kernel.astype(np.int64)
        op = curvature.Bounds(
            rows=smooth.rows, weight=weight, grams=packed, scale=scale, wanted=wanted, out=bounds
        )
        costs = in_kernel * (10 * smooth.costs + 0.05 * order**3.0) + 1
        scratch_size = curvature.scratch_size(int(order[in_kernel].max()))
        Task(costs, scratch_size, n_threads).run(curvature.bound_step, op)
    with np.errstate(over="ignore", invalid="ignore"):
        for agent in np.flatnonzero(~in_kernel).tolist():
            bounds[agent] = _large_bound(smooth, agent, weight, scale, packed)
        constants = factor * bounds + (smooth.ridge * metric).max()
    if not (constants < 1e300).all():
        raise ValueError(
            f"agent {np.argmin(constants < 1e300)}'s data are too large to square; rescale them"
        )
    constants.flags.writeable = False
    return constants


def _top_eigenvalue(lower_triangle: Array) -> float:
    if not np.isfinite(lower_triangle).all():
        return np.inf
    last = len(lower_triangle) - 1
    return _ROUNDING * max(
        float(eigvalsh(lower_triangle, subset_by_index=(last, last), overwrite_a=True)[0]), 0.0
    )


def _large_bound(
    smooth: SmoothTerms, agent: int, weight: Array, scale: Array, packed: Array
) -> float:
    plan = smooth.rows.plans[agent]
    n_rows = int(plan["n_rows"])
    n_columns = int(plan["n_columns"])
    start = LANES * int(plan["panel_at"])
    if smooth.has_gram[agent]:
        return _top_eigenvalue(
            grams.unpack(packed[plan["gram_at"] :], smooth.width) * scale * scale[:, None]
        )
    entries = n_rows * int(plan["n_dense"]) + LANES * int(plan["n_slots"])
    affordable = (
        min(n_rows, n_columns) <= _LAPACK_ORDER or min(n_rows, n_columns) ** 2 <= 2 * entries
    )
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
        is_full = plan["n_dense"] == n_columns
        A = A.data.reshape(n_rows, n_columns) if is_full else A
        return _top_eigenvalue((A @ A.T if is_full else (A @ A.T).toarray()) * root * root[:, None])
    # Collatz–Wielandt: for B ≥ 0 and any v > 0, no eigenvalue exceeds max (Bv)_j / v_j; and ‖A‖ ≤
    # ‖|A|‖.
    A.data = np.abs(A.data) * np.repeat(root, np.diff(A.indptr))
    v = np.ones(n_rows)
    bound = np.inf
    for _ in range(30):
        image = A @ (A.T @ v)
        bound = min(bound, float((image / v).max()))
        v = image / max(bound, 1e-300) + 1e-9 * v
    return _ROUNDING * bound


def batch_constants(smooth: SmoothTerms, caps: Array, whole: Array, size: int) -> Array:
    """Constants whose reciprocals are safe steps for minibatch gradients, SAGA's included."""
    (weight, factor) = smooth.curvature_weights(caps)
    plans = smooth.rows.plans
    squares = Passes(smooth.rows, smooth.n, 1, smooth.storage).term_sizes(
        np.ones(smooth.n), squares=True
    )
    squares *= weight
    steepest = factor * plans["n_rows"] * np.maximum.reduceat(squares, LANES * plans["panel_at"])
    return np.where(size < plans["n_rows"], 1.5 * whole + 3 * steepest / size, whole)
