"""Where shards come from, so that messages and tables can use the user's own names."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple


class Origin(NamedTuple):
    sites: tuple[str, ...] = ()
    """What to call each agent, such as "north.csv" or "site 'north'"."""
    target: str | None = None
    references: tuple[tuple[str, str], ...] = ()
    """Each category that has a reference level, with that level."""
    is_split: bool = False
    """Whether the shards are pieces of one data set, and no sites of their own."""

    def reworded(self, message: str) -> str:
        """Return a message about "agent 4's y" as one about that site's column."""

        def name(found: re.Match[str]) -> str:
            if int(found[1]) >= len(self.sites):
                return found[0]
            site = self.sites[int(found[1])]
            if found[2] and self.target is not None:
                return f"column {self.target!r} of {site}"
            return site + (found[2] or "")

        return re.sub(r"\bagent (\d+)('s y\b)?", name, message)


UNKNOWN = Origin()


class NamedShards(list[Any]):
    """Shards as arrays, which remember their columns' names and their origin."""

    feature_names: list[str] | None = None
    origin = UNKNOWN

    def __getitem__(self, where: Any) -> Any:
        found = super().__getitem__(where)
        if not isinstance(where, slice):
            return found
        origin = self.origin._replace(sites=self.origin.sites[where])
        return named_shards(found, self.feature_names, origin)


def named_shards(shards: list[Any], names: list[str] | None, origin: Origin = UNKNOWN) -> list[Any]:
    named = NamedShards(shards)
    named.feature_names = names
    named.origin = origin
    return named


class NamedStream:
    """Shards that can be read once, with their origin."""

    def __init__(self, shards: Iterable[Any], origin: Origin) -> None:
        self._shards = shards
        self.origin = origin

    def __iter__(self) -> Iterator[Any]:
        return iter(self._shards)
