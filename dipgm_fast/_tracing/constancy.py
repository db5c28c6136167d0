"""Notices Python's own state changing within a method's round, which the compiled round would miss.

A counter or a random generator can make a round differ from the first ones long after them. So
while any of those moves, the round is recorded again and compared.
"""

import gc
import inspect
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

# Counters and generators are sought within so many references of the method's variables, and not
# in larger containers.
_DEPTH = 3
_LARGEST_CONTAINER = 64
# Code that uses these names can make a generator anew in each round, which no variable shows.
_SOURCES_OF_CHANCE = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom", "secrets"}
_OPAQUE = (types.ModuleType, type, np.ndarray, str)
_PACKAGE = __name__.partition(".")[0]


def _is_ours(module: Any) -> bool:
    return str(module).partition(".")[0] == _PACKAGE


def _position(legacy_generator: Any) -> int:
    return legacy_generator.get_state()[2]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, types.CodeType))
    return set(code.co_names).union(*inner)


def _users_frames() -> Iterator[types.FrameType]:
    """Yield the frames from the loop over rounds out to the method's function."""
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals["__name__"].endswith("_tracing.building"):
        if not _is_ours(frame.f_globals["__name__"]):
            yield frame
        frame = frame.f_back


class PythonState:
    """What the method's function can see of Python's state, at the end of one round."""

    def __init__(self) -> None:
        self.numbers: list[Any] = []
        self.generators: list[Any] = [random.getstate(), _position(np.random)]
        self.may_hide_changes = False
        for frame in _users_frames():
            for value in (*frame.f_locals.values(), *self._used(frame.f_code, frame.f_globals)):
                self._visit(value, _DEPTH)

    def _used(self, code: types.CodeType, variables: dict[str, Any]) -> list[Any]:
        names = _names_in(code)
        self.may_hide_changes |= not names.isdisjoint(_SOURCES_OF_CHANCE)
        return [variables[name] for name in sorted(names) if name in variables]

    def _visit(self, value: Any, depth: int) -> None:
        if isinstance(value, int | float | np.number):
            self.numbers.append(repr(value))
        elif isinstance(value, np.random.Generator):
            self.generators.append(repr(value.bit_generator.state))
        elif isinstance(value, np.random.RandomState):
            self.generators.append(_position(value))
        elif type(value) is random.Random:
            self.generators.append(value.getstate())
        elif isinstance(value, Iterator):
            self.may_hide_changes = True
        elif depth and not isinstance(value, _OPAQUE):
            for part in self._parts(value):
                self._visit(part, depth - 1)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.FunctionType):
            if _is_ours(value.__module__):
                return []
            held = [*(value.__closure__ or ()), *(value.__defaults__ or ())]
            return held + self._used(value.__code__, value.__globals__)
        if isinstance(value, types.BuiltinFunctionType) or _is_ours(type(value).__module__):
            return []
        parts = gc.get_referents(value)
        return parts if len(parts) <= _LARGEST_CONTAINER else []
