"""The labels of a classification loss."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import Array


def _labels_in(agent: int, y: Array) -> set[Any]:
    if y.dtype.kind not in "biufUSO":
        raise TypeError(f"agent {agent}'s y must hold real numbers or strings, not {y.dtype}")
    others = y[y != y[0]]
    labels = {*y[:1].tolist(), *others[:1].tolist(), *others[others != others[:1]][:1].tolist()}
    if any(
        label is None or (isinstance(label, float) and not np.isfinite(label)) for label in labels
    ):
        raise ValueError(f"agent {agent}'s y contains NaN, infinity or a missing label")
    return labels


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


def positive_label(classes: Array) -> Any:
    """The larger of two labels. A lone label is negative only if it is a number that is not above
    0.
    """
    return (
        None
        if len(classes) == 1 and classes.dtype.kind in "biuf" and classes[0] <= 0
        else classes[-1]
    )


def find_classes(targets: Sequence[Array]) -> Array:
    labels: set[Any] = set()
    if len({y.dtype for y in targets}) == 1:
        # All at once is quicker. One at a time, below, can name the agent at fault.
        with contextlib.suppress(TypeError, ValueError):
            return sorted_classes(_labels_in(0, np.concatenate(targets)), "y")
    for agent, y in enumerate(targets):
        if not (found := _labels_in(agent, y)) <= labels:
            labels |= found
            classes = sorted_classes(labels, f"agent {agent}'s y")
    return classes


def numbered(targets: Sequence[Any]) -> tuple[Array, list[Array]]:
    """Any number of classes, and each row's place among them."""
    columns, labels = list(map(np.asarray, targets)), set[Any]()
    for agent, y in enumerate(columns):
        for label in set(y.ravel().tolist()) - labels:
            labels |= _labels_in(agent, np.array([label], y.dtype))
    classes = sorted_classes(labels, "y", may_be_many=True)
    if classes.dtype.kind == "f" and (classes % 1).any():
        raise ValueError(
            "the multinomial loss takes labels, but y holds numbers such as"
            f" {classes[classes % 1 != 0][0]}"
        )
    return classes, [np.searchsorted(classes, y).astype(np.float64) for y in columns]
