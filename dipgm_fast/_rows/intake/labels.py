"""The targets that are not plain numbers: the labels of classes, and times with events."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Array


def _refuse_missing(agent: int, y: Array) -> None:
    if y.dtype.kind not in "biufUSO":
        raise TypeError(f"agent {agent}'s y must hold real numbers or strings, not {y.dtype}")
    is_infinite = y.dtype.kind == "f" and not np.isfinite(y).all()
    if is_infinite or (y.dtype.kind == "O" and any(map(checks.is_missing, set(y.tolist())))):
        raise ValueError(f"agent {agent}'s y contains NaN, infinity or a missing label")


def _three_labels(agent: int, y: Array) -> set[Any]:
    """Return up to three distinct labels, which is enough to tell whether there are two."""
    _refuse_missing(agent, y)
    others = y[y != y[0]]
    thirds = others[others != others[:1]]
    return {*y[:1].tolist(), *others[:1].tolist(), *thirds[:1].tolist()}


def sorted_classes(labels: set[Any], source: str, may_be_many: bool = False) -> Array:
    if len(labels) > 2 and not may_be_many:
        raise ValueError(
            f"this loss takes two labels, but {source} brings more:"
            f" {', '.join(sorted(map(repr, labels))[:5])}; the multinomial loss takes any number"
        )
    try:
        return np.array(sorted(labels))
    except TypeError:
        raise TypeError(f"{source} mixes labels of different kinds: {labels}") from None


def signs(y: Array, classes: Array) -> Array:
    """Return +1 for the larger of two labels, and −1 for the other.

    A lone label is negative only if it is a number that is not above 0.
    """
    if len(classes) == 1 and classes.dtype.kind in "biuf" and classes[0] <= 0:
        return np.full(len(y), -1.0)
    return np.where(y == classes[-1], 1.0, -1.0)


def find_classes(targets: Sequence[Array], first_agent: int = 0) -> Array:
    """Return the one or two labels of some agents' targets."""
    if len(targets) == 1 or len({y.dtype for y in targets}) == 1:
        # All at once is quicker. One at a time, below, can name the agent at fault.
        with contextlib.suppress(TypeError, ValueError):
            return sorted_classes(_three_labels(0, np.concatenate(targets)), "y")
    labels: set[Any] = set()
    for agent, y in enumerate(targets, first_agent):
        if not (found := _three_labels(agent, y)) <= labels:
            labels |= found
            classes = sorted_classes(labels, f"agent {agent}'s y")
    return classes


def numbered(targets: Sequence[Any], first_agent: int = 0) -> tuple[Array, list[Array]]:
    """Return any number of classes, and each row's place among them."""
    columns = list(map(checks.as_array, targets))
    labels: set[Any] = set()
    for agent, y in enumerate(columns, first_agent):
        _refuse_missing(agent, y.ravel())
        labels.update(y.ravel().tolist())
    classes = sorted_classes(labels, "y", may_be_many=True)
    if classes.dtype.kind == "f" and (classes % 1).any():
        raise ValueError(
            "the multinomial loss takes labels, but y holds numbers such as"
            f" {classes[classes % 1 != 0][0]}"
        )
    return classes, [np.searchsorted(classes, y).astype(np.float64) for y in columns]


def relabelled(target: Array, own: Array, classes: Array, are_numbered: bool) -> Array:
    """Turn stored targets that refer to some `own` classes into those for all the `classes`."""
    if are_numbered:
        return np.searchsorted(classes, own)[target.astype(np.intp)].astype(np.float64)
    return target if len(own) == 2 else np.full(len(target), signs(own, classes)[0])


def times_and_events(agent: int, y: Any) -> tuple[Array, Array]:
    """Validate the two columns of a survival target."""
    name = f"agent {agent}'s y"
    if getattr(getattr(y, "dtype", None), "names", None):
        # scikit-survival's form has the event, which is boolean, first.
        fields = sorted(y.dtype.names, key=lambda field: y.dtype[field].kind == "b")
        y = np.column_stack([y[field] for field in fields])
    columns = checks.floats(name, y)
    if columns.ndim != 2 or columns.shape[1] != 2:
        raise ValueError(f"{name} must have two columns, time and event, not shape {columns.shape}")
    times, events = columns.T
    for values, is_sound, rule in (
        (times, np.isfinite(times) & (times >= 0), "a time must be finite and not negative"),
        (events, (events == 0) | (events == 1), "an event must be 0 or 1"),
    ):
        if not is_sound.all():
            row = int(is_sound.argmin())
            raise ValueError(f"{name}, row {row}: {rule}, not {values[row]:g}")
    return times, events
