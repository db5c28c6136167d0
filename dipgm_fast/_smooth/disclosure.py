"""Refuses agents and levels with so few rows that their sums would nearly be those rows.

It is a courtesy against accidental disclosure, and gives no formal privacy.
"""

import numpy as np

from .._base.checks import Array
from .terms import SmoothTerms


def _categories(names: list[str]) -> dict[str, list[int]]:
    """Group the features that are named category=level."""
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if "=" in name:
            columns.setdefault(name.partition("=")[0], []).append(column)
    return columns


def _require_least_outcomes(smooth: SmoothTerms, y: Array, least: int, agent: int) -> None:
    if smooth.loss.has_times:
        what = "events"
        count = np.count_nonzero(y[:, -1])
    elif smooth.loss.classifies:
        what = "rows of its rarest class"
        count = np.unique(y, return_counts=True)[1].min()
    else:
        return
    if 0 < count < least:
        raise ValueError(f"agent {agent} has {count} {what}, and min_rows asks for {least}")


def require_least_rows(smooth: SmoothTerms, least: int, first_agent: int) -> None:
    """A level is either value of a 0/1 column, a reference level, a class, or the events.

    Rows of weight 0 do not count.
    """
    if not smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows, so it takes no min_rows")
    shards = map(smooth.shard, range(smooth.n_agents))
    for agent, (X, y, weight) in enumerate(shards, first_agent):
        used = np.flatnonzero(np.asarray(weight) > 0)
        X = X[used]
        n_rows, n_columns = X.shape
        if n_rows < least:
            raise ValueError(f"agent {agent} has {n_rows} rows, and min_rows asks for {least}")
        _require_least_outcomes(smooth, np.asarray(y)[used], least, agent)
        n_ones = np.bincount(X.indices[X.data == 1], minlength=n_columns)
        is_binary = np.bincount(X.indices[X.data != 0], minlength=n_columns) == n_ones
        for value, counts in ((1, n_ones), (0, n_rows - n_ones)):
            for column in np.flatnonzero(is_binary & (counts > 0) & (counts < least))[:1]:
                name = repr(smooth.names[column]) if smooth.names else column
                raise ValueError(
                    f"agent {agent} has {counts[column]} rows in which column {name} is {value},"
                    f" and min_rows asks for {least}; merge that level with another, or drop the"
                    " column"
                )
        for category, columns in _categories(smooth.names or []).items():
            n_others = n_rows - n_ones[columns].sum()
            if is_binary[columns].all() and 0 < n_others < least:
                raise ValueError(
                    f"agent {agent} has {n_others} rows at the reference level of {category!r}, and"
                    f" min_rows asks for {least}; merge that level with another"
                )
