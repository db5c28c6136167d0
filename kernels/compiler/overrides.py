"""Keeps track of the private methods of numba that this package overrides.

If a release of numba renamed such a method, the override would stop applying without any error. So
each notes that it has been called, and the self-test asks for those that have not.
"""

import functools
from collections.abc import Callable
from typing import Any

_call_counts: dict[str, int] = {}


def override(method: Callable[..., Any]) -> Any:
    """Mark a method that numba must call whenever it compiles a cached kernel with a helper."""
    _call_counts[method.__qualname__] = 0

    @functools.wraps(method)
    def counted(*arguments: Any, **keywords: Any) -> Any:
        _call_counts[method.__qualname__] += 1
        return method(*arguments, **keywords)

    return counted


def skipped_by(action: Callable[[], Any]) -> list[str]:
    """Do something, and return the names of the overrides that it did not reach."""
    before = dict(_call_counts)
    action()
    return [name for name, count in before.items() if _call_counts[name] == count]
