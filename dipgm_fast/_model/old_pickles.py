"""Reads a Problem pickled in version 1, which held the kernels' layout of that time. Nothing here
may change.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.checks import Array


class Fields:
    """Stands in for a class that an old pickle names and that is gone."""

    def __init__(self, *unnamed: Any, **named: Any) -> None:
        vars(self).update(named)


def _rows(rows: Any, plan: Any, n_features: int) -> sp.csr_array:
    """Rows were in panels of four: dense columns in tiles, and then the other entries in
    interleaved slots.
    """
    n_rows = plan["n_rows"]
    n_dense = plan["n_dense"]
    n_panels = plan["n_panels"]
    height = 4 * plan["tile"]
    row, column = np.divmod(np.arange(n_rows * n_dense), max(n_dense, 1))
    top = row - row % height
    dense = rows.dense[
        plan["dense_at"]
        + top * n_dense
        + row
        - top
        + column * np.minimum(height, 4 * n_panels - top)
    ]
    panel = np.repeat(
        np.arange(n_panels), 4 * rows.slot_count[plan["panel_at"] :][:n_panels].astype(np.int64)
    )
    slots = np.arange(len(panel))
    sparse = np.ones(len(slots)) if plan["binary"] else rows.values[plan["value_at"] + slots]
    row = np.append(row, 4 * panel + slots % 4)
    column = np.append(column, rows.indices[plan["index_at"] + slots])
    # Padding points past the last column, and is dropped like the intercept's.
    feature = np.append(rows.columns[plan["column_at"] :][: plan["n_columns"]], n_features)[column]
    values = np.append(dense, sparse)
    kept = (feature < n_features) & (values != 0)
    return sp.csr_array((values[kept], (row[kept], feature[kept])), shape=(n_rows, n_features))


def _matrix(packed: Array, n: int) -> Array:
    """From the 4×4 blocks of its lower triangle."""
    i = np.maximum.outer(range(n), range(n))
    j = np.minimum.outer(range(n), range(n))
    return packed[8 * (i // 4) * (i // 4 + 1) + 16 * (j // 4) + 4 * (i % 4) + j % 4]


def upgraded_problem(state: dict[str, Any]) -> dict[str, Any]:
    """The state in version 2."""
    smooth = state["_smooth"]
    penalties = state["_penalties"]
    n = smooth.n_features
    shards = list[Any]()
    for agent, plan in enumerate(smooth.rows.plans):
        if smooth.given_quadratics is None:
            own = slice(4 * plan["panel_at"], 4 * plan["panel_at"] + plan["n_rows"])
            shards.append((_rows(smooth.rows, plan, n), smooth.target[own], smooth.weight[own]))
        else:
            packed, linear = smooth.given_quadratics
            shards.append((_matrix(packed[plan["gram_at"] :], n), linear[agent, :n], None))
    return {name: getattr(smooth, name) for name in ("loss", "l2", "by_rows", "classes")} | {
        "version": 2,
        "penalties": penalties.distinct,
        "which": penalties.which,
        "mean_weight": getattr(smooth, "mean_weight", 1.0),
        "intercept": smooth.n > n,
        "shards": shards,
    }
