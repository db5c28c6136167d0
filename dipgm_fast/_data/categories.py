"""Categorical columns, as one 0/1 feature for each level that any agent has."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.names import column_of, features_named, names_of, numbers_in, places_of, plain
from .._base.warnings import warn
from .dataset import Dataset, coded
from .text import natural

Levels = Mapping[str, Sequence[str]]
# With more features than this for the levels, X becomes sparse.
_MOST_DENSE_LEVELS = 64
# Punctuation that is a slip of the hand. Signs, and the marks within numbers, have a meaning.
_STRAY = re.compile(r"(?<!\d)[.,]|[.,](?!\d)|[\s;:_'\"’*!?]|(?<=[a-z])-(?=[a-z])")


def agreed_levels(own_levels: Sequence[Levels]) -> dict[str, list[str]]:
    """Unite several files' levels. Those that differ only in letter case or spacing are one."""
    every: dict[str, list[Sequence[str]]] = {name: [] for name in own_levels[0]}
    for own in own_levels:
        places = places_of(list(every), list(own), "a file")
        for lists, place in zip(every.values(), places, strict=True):
            lists.append(list(own.values())[place])
    return {name: _united(lists) for name, lists in every.items()}


def _united(lists: list[Sequence[str]]) -> list[str]:
    """A file that ends every level in .0 has written as floats what another writes as integers."""
    are_floats = [all(re.fullmatch(r"-?\d+\.0", level) for level in own) for own in lists]
    has_integers = any(re.fullmatch(r"-?\d+", level) for own in lists for level in own)
    spellings: dict[str, str] = {}
    for own, is_float in zip(lists, are_floats, strict=True):
        for level in own:
            spelling = level.removesuffix(".0") if is_float and has_integers else level
            spellings.setdefault(plain(spelling), spelling)
    return sorted(spellings.values(), key=_natural_order)


def _natural_order(level: str) -> tuple[str, str]:
    return natural(level), level


def warn_of_lookalikes(levels: Levels) -> None:
    """Such levels as 1 and 1.0, or placebo and "placebo.", may be one or may be two codes."""
    for name, own in levels.items():
        seen: dict[str, str] = {}
        for level in own:
            other = seen.setdefault(_STRAY.sub("", plain(level)).removesuffix(".0") or level, level)
            if other != level:
                warn(
                    f"column {name!r} has both {other!r} and {level!r}, which are two levels; if"
                    " they are one, spell them alike in the files, or for amounts leave the column"
                    " out of categorical (--categorical)",
                    UserWarning,
                )
                break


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
        if wanted not in spellings:
            wanted = wanted.removesuffix(".0")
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
    places |= {level.removesuffix(".0"): k for k, level in enumerate(known)}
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


def add_interactions(data: Dataset, interactions: Sequence[str]) -> None:
    """For each "A:B", add the product of each feature of A with each of B, after all others."""
    if data.names is None:
        raise ValueError("an interaction needs a table whose columns have names")
    names = data.names
    products: dict[str, tuple[int, ...]] = {}
    for interaction in interactions:
        if len(columns := interaction.split(":")) < 2:
            raise ValueError(f"an interaction is written as A:B, not as {interaction!r}")
        factors = [features_named(one, names, f"interaction {interaction}") for one in columns]
        for places in itertools.product(*factors):
            if sorted(places) not in map(sorted, products.values()):
                products[":".join(names[place] for place in places)] = places
    is_sparse = sp.issparse(data.X)
    X = sp.csc_array(data.X) if is_sparse else data.X
    blocks = [math.prod(X[:, [place]] for place in places) for places in products.values()]
    data.X = sp.csr_matrix(sp.hstack([X, *blocks])) if is_sparse else np.hstack([X, *blocks])
    data.names = names + list(products)


def features_in(X: Any, names: list[str] | None, source: Mapping[str, Any]) -> Any:
    """Turn a data frame into the matrix that a model was fitted on. Anything else is left as it is.

    `names` are the model's features, and `source` says how its training file was read.
    """
    if names is None or (own := names_of(X)) is None:
        return X
    levels = source.get("levels") or {}
    references = source.get("references") or {}
    interactions = source.get("interactions")
    if not (levels or interactions) or set(names) <= set(own):
        return numbers_in(X, places_of(names, own, "X"), "X")
    n_levels = len(level_names(levels, references))
    numeric = source["features"] if interactions else names[: len(names) - n_levels]
    data = Dataset(numbers_in(X, places_of(numeric, own, "X"), "X"), None, numeric)
    for name, place in zip(levels, places_of(list(levels), own, "X"), strict=True):
        data.categories[name] = coded(column_of(X, place).astype(str).tolist())
    if levels:
        encode("X", data, levels, references)
    if interactions:
        add_interactions(data, interactions)
    return data.X
