"""Gram matrices, and quadratic terms that users give as matrices.

A symmetric matrix is packed as the 4×4 blocks of its lower triangle, row of blocks by row.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import curvature

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_memory
from .._machine.aligned import aligned_zeros, padded
from .._machine.storage import Storage
from .._machine.threads import Task
from .parts import row_costs
from .shards import StoredShards

# A Gram matrix takes about as long as so many gradients.
_GRAM_PASSES = 10
# A given matrix may be asymmetric or indefinite by this share of its largest entry.
_ROUNDING = 1e-10


class Quadratics(NamedTuple):
    """The packed matrices of the agents that have one, in turn, and all agents' linear terms."""

    packed: Array
    linear: Array


def packed_size(width: int) -> int:
    return width * (width + LANES) // 2


def pack(matrix: Array, width: int) -> Array:
    square = np.zeros((width, width))
    n_blocks = width // LANES
    square[: len(matrix), : len(matrix)] = matrix
    return (
        square.reshape(n_blocks, LANES, n_blocks, LANES)
        .swapaxes(1, 2)[np.tri(n_blocks, dtype=bool)]
        .ravel()
    )


def unpack(packed: Array, width: int) -> Array:
    n_blocks = width // LANES
    blocks = np.zeros((n_blocks, n_blocks, LANES, LANES))
    blocks[np.tri(n_blocks, dtype=bool)] = packed[: packed_size(width)].reshape(-1, LANES, LANES)
    lower = np.tril(blocks.swapaxes(1, 2).reshape(width, width))
    return lower + np.tril(lower, -1).T


def diagonal_positions(width: int) -> Array:
    """Return where each diagonal entry lies in a packed matrix."""
    block, lane = np.divmod(np.arange(width), LANES)
    blocks_before = block * (block + 1) // 2 + block
    return LANES * LANES * blocks_before + (LANES + 1) * lane


def quadratics_of(
    stored: StoredShards, width: int, storage: Storage, n_threads: int, known: Array | None
) -> Quadratics:
    """Sum the least-squares terms of the agents planned to have them. The matrices may be known."""
    plans = stored.rows.plans
    has_gram = plans["gram_at"] >= 0
    if not has_gram.any():
        return Quadratics(np.zeros(0), np.zeros((0, width)))
    packed = storage.zeros(int(has_gram.sum()) * packed_size(width)) if known is None else known
    op = curvature.Grams(
        rows=stored.rows,
        weight=stored.weight,
        target=stored.target,
        grams=packed,
        linear=aligned_zeros(len(plans), width),
        has_grams=known is not None,
    )
    costs = (_GRAM_PASSES if known is None else 1) * row_costs(plans) * has_gram + 1
    scratch_size = curvature.scratch_size(int(plans["n_columns"][has_gram].max()))
    Task(costs, scratch_size, n_threads).run(curvature.pack_gram_step, op)
    return Quadratics(packed, op.linear)


def store_quadratics(pairs: Sequence[Sequence[Any]]) -> tuple[int, Quadratics]:
    """Validate the pairs (H_i, q_i). Returns the number of features, and the packed terms."""
    n = checks.finite("agent 0's q", pairs[0][1], (1, 2)).size
    if n == 0:
        raise ValueError("agent 0's q is empty")
    width = padded(n)
    require_memory(
        8 * (len(pairs) + 8) * packed_size(width),
        f"storing {len(pairs):,} matrices H of order {n:,}",
    )
    grams = aligned_zeros(len(pairs), packed_size(width))
    linear = aligned_zeros(len(pairs), width)
    for agent, (H, q) in enumerate(pairs):
        name = f"agent {agent}'s H"
        q = checks.finite(f"agent {agent}'s q", q, (1, 2))
        H = checks.sparse_matrix(name, H) if sp.issparse(H) else checks.finite(name, H, (2,))
        if H.shape != (n, n) or q.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"agent {agent}'s H and q have shapes {H.shape} and {q.shape}, not {(n, n)} and"
                f" {(n,)}"
            )
        H = H if isinstance(H, np.ndarray) else H.toarray()
        rounding = _ROUNDING * np.abs(H).max()
        if np.abs(H - H.T).max() > rounding:
            raise ValueError(f"{name} is not symmetric")
        if np.linalg.eigvalsh(H)[0] < -rounding:
            raise ValueError(f"{name} is not positive semidefinite, so the problem is not convex")
        grams[agent] = pack((H + H.T) / 2, width)
        linear[agent, :n] = q.ravel()
    return n, Quadratics(grams.reshape(-1), linear)
