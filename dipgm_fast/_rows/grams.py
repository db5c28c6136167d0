"""The agents' Gram matrices.

A symmetric matrix is packed as the 4×4 blocks of its lower triangle, row of blocks by row.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth.grams import forming

from .._base.checks import Array
from .._machine.aligned import aligned_zeros
from .._machine.storage import Storage
from .._machine.threads import Task
from .parts import row_costs
from .shards import StoredShards

# A Gram matrix takes about as long as so many gradients.
_GRAM_PASSES = 10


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
    op = forming.Grams(
        rows=stored.rows,
        weight=stored.weight,
        target=stored.target,
        grams=packed,
        linear=aligned_zeros(len(plans), width),
        has_grams=known is not None,
    )
    costs = (_GRAM_PASSES if known is None else 1) * row_costs(plans) * has_gram + 1
    scratch_size = forming.scratch_size(int(plans["n_columns"][has_gram].max()))
    Task(costs, scratch_size, n_threads).run(forming.pack_gram_step, op)
    return Quadratics(packed, op.linear)
