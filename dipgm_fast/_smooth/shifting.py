"""Copies of the smooth terms whose columns and targets are moved to their centres."""

import copy
import weakref
from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.smooth.summed import passes

from .._base.checks import Array
from .._rows.intake.batches import Source
from .._rows.intake.storing import store
from .._rows.shards import StoredShards
from .terms import SmoothTerms


def shifted(smooth: SmoothTerms, shift: Array, target_shift: float) -> SmoothTerms:
    """Return a copy with these amounts taken off the columns and off the targets.

    Callers that ask for the same amounts share it, for as long as one of them holds it.
    """
    copies: MutableMapping[Any, SmoothTerms] = smooth.derived(
        "shifted", weakref.WeakValueDictionary
    )
    key = shift.tobytes(), target_shift
    copies[key] = other = copies.get(key) or _shifted(smooth, shift, target_shift)
    return other


def _shifted(smooth: SmoothTerms, shift: Array, target_shift: float) -> SmoothTerms:
    other = copy.copy(smooth)
    if shift.any():
        rows = smooth.rows.with_fields(dense=smooth.storage.copy(smooth.rows.dense))
        vars(other).update(rows=rows, _of_rows={})
        if passes.shift_dense_columns(rows, shift) < smooth.n_agents * np.count_nonzero(shift):
            # Some agent stores a shifted column as sparse, or not at all.
            other = type(smooth)(smooth.model, _stored_anew(smooth, shift[: smooth.n_inputs]))
    other.target = smooth.storage.computed(lambda target: target - target_shift, other.target)
    return other


def _stored_anew(smooth: SmoothTerms, shift: Array) -> StoredShards:
    row = sp.csr_array(shift[None])
    own_rows = list(map(smooth.own_rows, range(smooth.n_agents)))

    def pairs() -> Iterator[tuple[Any, Array]]:
        for X, y, _ in map(smooth.shard, range(smooth.n_agents)):
            yield X - row[np.zeros(len(y), int)], y

    source = Source(pairs(), [smooth.weight[own] for own in own_rows], smooth.offsets())
    stored = store(source, smooth.has_intercept, smooth.loss, False, smooth.storage)
    return stored._replace(classes=smooth.classes)
