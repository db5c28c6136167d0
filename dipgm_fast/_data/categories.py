"""Categorical columns, as one 0/1 feature for each level that any agent has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.names import column_of, names_of, numbers_in, places_of, plain
from .dataset import Coded, Dataset
from .text import natural

Levels = Mapping[str, Sequence[str]]
_MOST_DENSE_LEVELS = 64


def agreed_levels(own_levels: Sequence[Levels]) -> dict[str, list[str]]:
    spellings: dict[str, dict[str, str]] = {name: {} for name in own_levels[0]}
    for own in own_levels:
        for known, place in zip(
            spellings.values(), places_of(list(spellings), list(own), "a file"), strict=True
        ):
            for level in list(own.values())[place]:
                known.setdefault(plain(level), level)
    return {name: sorted(known.values(), key=natural) for name, known in spellings.items()}


def level_names(levels: Levels) -> list[str]:
    return [f"{name}={level}" for name, own in levels.items() for level in own]


def encode(owner: str, data: Dataset, levels: Levels) -> None:
    """Adds them after the other features."""
    columns, count, n_rows = [], 0, data.X.shape[0]
    for (name, known), place in zip(
        levels.items(), places_of(list(levels), list(data.categories), owner), strict=True
    ):
        own, places = (
            list(data.categories.values())[place],
            {plain(level): k for k, level in enumerate(known)},
        )
        if unknown := [level for level in own.levels if plain(level) not in places]:
            raise ValueError(
                f"{owner}: column {name!r} has the level {unknown[0]!r}, which the model was not"
                " fitted on"
            )
        columns.append(count + np.array([places[plain(level)] for level in own.levels])[own.codes])
        count += len(known)
    starts = len(columns) * np.arange(n_rows + 1)
    ones = sp.csr_matrix(
        (np.ones(starts[-1]), np.column_stack(columns).ravel(), starts), shape=(n_rows, count)
    )
    names = [str(k) for k in range(data.X.shape[1])] if data.names is None else data.names
    data.X = (
        np.hstack((data.X, ones.toarray()))
        if count <= _MOST_DENSE_LEVELS
        else sp.hstack((sp.csr_matrix(data.X), ones), "csr")
    )
    data.names, data.categories = names + level_names(levels), {}


def features_in(X: Any, names: list[str] | None, levels: Levels) -> Any:
    """A data frame as the matrix that a model with these names and levels was fitted on. Anything
    else as it is.
    """
    if names is None or (own := names_of(X)) is None:
        return X
    if not levels or set(names) <= set(own):
        return numbers_in(X, places_of(names, own, "X"), "X")
    numeric = names[: len(names) - len(level_names(levels))]
    data = Dataset(numbers_in(X, places_of(numeric, own, "X"), "X"), None, numeric)
    for name, place in zip(levels, places_of(list(levels), own, "X"), strict=True):
        found, codes = np.unique(column_of(X, place).astype(str), return_inverse=True)
        data.categories[name] = Coded(found.tolist(), codes)
    encode("X", data, levels)
    return data.X
