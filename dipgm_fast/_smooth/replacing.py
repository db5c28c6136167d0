"""Smooth terms with other targets, or with other rows at one agent, that share all
that they can.
"""

from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._rows import grams
from .._rows.gram_forms import quadratics_for
from .._rows.intake import labels
from .._rows.intake.batches import Source
from .._rows.intake.storing import Joiner, check_rows, store_batch, stored_columns
from .._rows.shards import StoredShards, in_stored_order
from .lipschitz import carry_over_constants
from .making import check_and_centre, subtract_offsets, terms_for
from .strata import StratumTerms
from .terms import SmoothTerms


def _require_rows(smooth: SmoothTerms) -> None:
    if not smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows or targets to replace")
    if not smooth.knows_row_order:
        raise ValueError("this Problem was pickled without the order of its rows; build it again")


def _label_numbers(smooth: SmoothTerms, targets: Any) -> list[Array]:
    """Return labels as they are stored. They must be among the problem's classes."""
    assert smooth.classes is not None
    own, numbers = labels.numbered(targets)
    if unknown := set(own.tolist()) - set(smooth.classes.tolist()):
        raise ValueError(f"y has the label {min(unknown)!r}, which the problem has not")
    stored = np.searchsorted(smooth.classes, own).astype(np.float64)
    if not smooth.loss.has_classes:
        stored = labels.signs(own, smooth.classes)
    return [stored[column.astype(np.intp)] for column in numbers]


def with_targets(smooth: SmoothTerms, targets: Any) -> SmoothTerms:
    _require_rows(smooth)
    if smooth.loss.has_times:
        raise ValueError("new times change the order of the rows; use with_shard, or a new Problem")
    if not hasattr(targets, "__len__") or len(targets) != smooth.n_agents:
        raise ValueError(f"targets must be a list of {smooth.n_agents} arrays, one per agent")
    plans = smooth.rows.plans
    if smooth.classes is not None:
        targets = _label_numbers(smooth, targets)
    if isinstance(targets, np.ndarray) and (plans["n_rows"] == targets[0].size).all():
        target = in_stored_order(plans, smooth.source, [checks.floats("targets", targets).ravel()])
    else:
        target = stored_columns("y", targets, smooth)
    if smooth.loss.least_target > 0:
        target[smooth.source < 0] = 1.0
    check_rows(target, smooth.loss.least_target, plans, 0, "y")
    subtract_offsets(smooth.loss, target, smooth.given_offset)
    return smooth.with_targets(
        target if smooth.storage.folder is None else smooth.storage.copy(target)
    )


def _stored_shard(smooth: SmoothTerms, agent: int, source: Source) -> StoredShards:
    (batch,) = source
    batch = batch._replace(first=agent)
    if smooth.classes is not None:
        batch = batch._replace(targets=_label_numbers(smooth, batch.targets))
    stored = store_batch(batch, smooth.n_inputs, smooth.has_intercept, smooth.loss, False)
    subtract_offsets(smooth.loss, stored.target, stored.offset)
    return stored._replace(classes=smooth.classes)


def _carry_over_grams(old: SmoothTerms, shard: SmoothTerms, new: SmoothTerms, agent: int) -> None:
    if "grams" in old.of_curvature:
        size = grams.packed_size(old.width)
        start = size * np.count_nonzero(old.has_gram[:agent])
        known = old.of_curvature["grams"]
        factor = old.mean_weight / new.mean_weight if old.by_rows else 1.0
        after = known[start + size * old.has_gram[agent] :]
        pool = new.storage.pool(np.float64)
        for piece in (factor * known[:start], quadratics_for(shard).packed, factor * after):
            pool.append(piece)
        new.of_curvature["grams"] = pool.whole()


def with_shard(
    smooth: SmoothTerms, agent: int, pair: Any, sample_weight: Any, offset: Any
) -> SmoothTerms:
    """The other agents' rows are copied as they are stored, with their constants and matrices."""
    _require_rows(smooth)
    if (offset is None) != (smooth.given_offset is None):
        raise ValueError(
            "the new shard needs an offset if the problem has them, and else takes none"
        )
    offsets = None if offset is None else [offset]
    stored = _stored_shard(smooth, agent, Source([pair], [sample_weight], offsets, smooth.names))
    assert smooth.weight_totals is not None
    totals = smooth.weight_totals.copy()
    totals[agent] = stored.weight.sum()
    if not (totals.any() if smooth.by_rows else totals[agent]):
        raise ValueError(f"agent {agent}'s sample_weight is all zero")
    mean_weight = float(totals.mean())
    stored.weight[:] /= mean_weight if smooth.by_rows else totals[agent]
    shard = terms_for(smooth.model, stored)
    shard.names = smooth.names
    check_and_centre(shard, agent)

    factor = smooth.mean_weight / mean_weight if smooth.by_rows else 1.0
    joiner = Joiner(smooth.loss, smooth.storage)

    def add_others(first: int, last: int) -> None:
        if first < last:
            others = smooth.stored.of_agents(first, last)
            joiner.add(others._replace(weight=factor * others.weight))

    add_others(0, agent)
    joiner.add(shard.stored.of_agents(0, 1))
    add_others(agent + 1, smooth.n_agents)
    new = terms_for(smooth.model, joiner.whole())
    new.names = smooth.names
    new.weight_totals = totals
    new.mean_weight = mean_weight
    if isinstance(new, StratumTerms):
        assert isinstance(smooth, StratumTerms) and isinstance(shard, StratumTerms)
        new.centres = smooth.centres.with_agent(agent, shard.centres)
    _carry_over_grams(smooth, shard, new, agent)
    carry_over_constants(smooth, shard, new, agent, factor)
    return new
