"""Symmetric matrices packed as the 4×4 blocks of their lower triangle, and quadratic terms given as
such.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_memory
from .._machine.aligned import aligned_zeros, padded


def packed_size(width: int) -> int:
    return width * (width + LANES) // 2


def pack(matrix: Array, width: int) -> Array:
    square, n_blocks = np.zeros((width, width)), width // LANES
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
    block, lane = np.divmod(np.arange(width), LANES)
    return 8 * block * (block + 1) + 16 * block + 5 * lane


def store_quadratics(pairs: list[Sequence[Any]]) -> tuple[int, Array, Array]:
    """The number of features, the packed H_i one after another, and the q_i as rows."""
    n = checks.finite("agent 0's q", pairs[0][1], (1, 2)).size
    if n == 0:
        raise ValueError("agent 0's q is empty")
    width = padded(n)
    require_memory(
        8 * (len(pairs) + 8) * packed_size(width),
        f"storing {len(pairs):,} matrices H of order {n:,}",
    )
    grams, linear = aligned_zeros(len(pairs), packed_size(width)), aligned_zeros(len(pairs), width)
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
        rounding = 1e-10 * np.abs(H).max()
        if np.abs(H - H.T).max() > rounding:
            raise ValueError(f"{name} is not symmetric")
        if np.linalg.eigvalsh(H)[0] < -rounding:
            raise ValueError(f"{name} is not positive semidefinite, so the problem is not convex")
        grams[agent], linear[agent, :n] = pack((H + H.T) / 2, width), q.ravel()
    return n, grams.reshape(-1), linear
