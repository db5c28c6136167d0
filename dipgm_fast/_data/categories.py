"""Categorical columns, as one 0/1 feature for each level that any agent has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.names import column_of, names_of, numbers_in, places_of, plain
from .._base.warnings import warn
from .dataset import Dataset, coded
from .text import natural

Levels = Mapping[str, Sequence[str]]
# With more features than this for the levels, X becomes sparse.
_MOST_DENSE_LEVELS = 64


def agreed_levels(own_levels: Sequence[Levels]) -> dict[str, list[str]]:
    """Unite several files' levels. Those that differ only in letter case or spacing are one."""
    spellings: dict[str, dict[str, str]] = {name: {} for name in own_levels[0]}
    for own in own_levels:
        places = places_of(list(spellings), list(own), "a file")
        for known, place in zip(spellings.values(), places, strict=True):
            for level in list(own.values())[place]:
                known.setdefault(plain(level), level)
    return {name: sorted(known.values(), key=_natural_order) for name, known in spellings.items()}


def _natural_order(level: str) -> tuple[str, str]:
    return natural(level), level


def warn_of_equal_numbers(levels: Levels) -> None:
    """One program writes 1 where another writes 1.0, but they may also be two codes."""
    for name, own in levels.items():
        for level in sorted({f"{one}.0" for one in own}.intersection(own))[:1]:
            message = f"column {name!r} has both {level[:-2]!r} and {level!r}, which are two levels"
            warn(message, UserWarning)


def read_references(reference: Any, levels: Levels) -> dict[str, str]:
    """Return the level that each category is to be compared with, spelled as among the levels."""
    if reference is None or reference is False:
        return {}
    if reference is True:
        return {name: own[0] for name, own in levels.items()}
    if not isinstance(reference, Mapping):
        raise TypeError(
            "reference must be True, or a dict with a level for some categorical columns"
        )
    references = {}
    for column, level in reference.items():
        (place,) = places_of(
            [str(column)], list(levels), "reference: the list of categorical columns"
        )
        name, own = list(levels.items())[place]
        spellings = {plain(one): one for one in own}
        wanted = plain(own[0] if level is None else str(level))
        references[name] = spellings[checks.choice(f"level of {name!r}", wanted, spellings)]
    return references


def level_names(levels: Levels, references: Mapping[str, str]) -> list[str]:
    return [
        f"{name}={level}"
        for name, own in levels.items()
        for level in own
        if level != references.get(name)
    ]


def _places(owner: str, name: str, own: Sequence[str], known: Sequence[str]) -> list[int]:
    """Find some levels among the known ones. A table of floats writes the level 1 as 1.0."""
    places = {f"{level}.0": k for k, level in enumerate(known)}
    places |= {plain(level): k for k, level in enumerate(known)}
    for level in own:
        if plain(level) not in places:
            raise ValueError(
                f"{owner}: column {name!r} has the level {level!r}, which the model was not fitted"
                " on"
            )
    return [places[plain(level)] for level in own]


def encode(owner: str, data: Dataset, levels: Levels, references: Mapping[str, str]) -> None:
    """Add the levels' features after the others."""
    n_rows = data.X.shape[0]
    blocks = []
    places = places_of(list(levels), list(data.categories), owner)
    for (name, known), place in zip(levels.items(), places, strict=True):
        own = list(data.categories.values())[place]
        columns = np.array(_places(owner, name, own.levels, known))[own.codes]
        arrays = np.ones(n_rows), columns, np.arange(n_rows + 1)
        block = sp.csr_matrix(arrays, shape=(n_rows, len(known)))
        if name in references:
            block = block[:, np.delete(np.arange(len(known)), known.index(references[name]))]
        blocks.append(block)
    ones = sp.hstack(blocks, "csr")
    names = list(map(str, range(data.X.shape[1]))) if data.names is None else data.names
    if ones.shape[1] <= _MOST_DENSE_LEVELS:
        data.X = np.hstack((data.X, ones.toarray()))
    else:
        data.X = sp.hstack((sp.csr_matrix(data.X), ones), "csr")
    data.names = names + level_names(levels, references)
    data.categories = {}


def features_in(X: Any, names: list[str] | None, source: Mapping[str, Any]) -> Any:
    """Turn a data frame into the matrix that a model was fitted on. Anything else is left as it is.

    `names` are the model's features, and `source` says how its training file was read.
    """
    if names is None or (own := names_of(X)) is None:
        return X
    levels = source.get("levels") or {}
    references = source.get("references") or {}
    if not levels or set(names) <= set(own):
        return numbers_in(X, places_of(names, own, "X"), "X")
    numeric = names[: len(names) - len(level_names(levels, references))]
    data = Dataset(numbers_in(X, places_of(numeric, own, "X"), "X"), None, numeric)
    for name, place in zip(levels, places_of(list(levels), own, "X"), strict=True):
        data.categories[name] = coded(column_of(X, place).astype(str).tolist())
    encode("X", data, levels, references)
    return data.X
