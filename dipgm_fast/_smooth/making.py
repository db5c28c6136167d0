"""Makes the smooth terms of a problem: from the caller's shards, or from what a pickle holds."""

from typing import Any

import numpy as np
from dipgm_kernels.smooth import layout

from .._base.checks import Array
from .._base.warnings import warn
from .._rows.agent_rows import ModelOptions
from .._rows.intake.batches import Source
from .._rows.intake.storing import allocate, store
from .._rows.losses import RowLoss
from .._rows.quadratics import store_quadratics
from .._rows.shards import StoredShards
from .disclosure import require_least_rows
from .multinomial import MultinomialTerms
from .strata import Centres, StratumTerms
from .terms import SmoothTerms


def terms_for(model: ModelOptions, stored: StoredShards) -> SmoothTerms:
    """Return the kind of terms that the model calls for, on rows that are taken as they are."""
    if model.loss.has_classes:
        return MultinomialTerms(model, stored)
    if model.loss.has_times or model.intercept == "agent":
        return StratumTerms(model, stored)
    return SmoothTerms(model, stored)


def _refuse_mismatch(model: ModelOptions, source: Source) -> None:
    loss = model.loss
    if not loss.has_rows and (model.intercept or model.by_rows or source.has_weights):
        raise ValueError(
            "a Quadratic loss has no rows, so it takes no intercept, sample_weight or agent_weights"
        )
    if source.has_offsets and (loss.has_classes or not loss.has_rows):
        raise ValueError(f"the {loss.name} loss takes no offset")
    if loss.has_times and model.intercept:
        raise ValueError(
            "the Cox loss takes no intercept, as each agent has its own baseline hazard"
        )
    if loss.kink is not None and model.intercept == "agent":
        raise ValueError(
            f"the {loss.name} loss takes no intercept for each agent; give each a column of its own"
        )
    if loss.has_classes and model.intercept == "agent":
        raise ValueError(
            "the multinomial loss takes no intercept for each agent; fit each class against the"
            " rest"
        )


def _given_quadratics(model: ModelOptions, source: Source) -> SmoothTerms:
    pairs = [pair for batch in source for pair in zip(batch.matrices, batch.targets, strict=True)]
    quadratics = store_quadratics(pairs)
    plans = np.zeros(len(pairs), layout.PLAN)
    plans["tile"] = 1
    rows = allocate(plans, np.zeros(0, np.uint32))
    stored = StoredShards(rows, quadratics.n, np.zeros(0), np.zeros(0), np.zeros(0, np.int32))
    return SmoothTerms(model, stored, quadratics)


def _normalise_weights(smooth: SmoothTerms) -> None:
    """Turn new terms' sample weights into each row's share of its agent, or of a mean agent."""
    totals = smooth.weight_totals = smooth.per_agent(smooth.weight)
    smooth.mean_weight = float(totals.sum()) / len(totals)
    if not (smooth.mean_weight if smooth.by_rows else totals.all()):
        raise ValueError(f"agent {totals.argmin()}'s sample_weight is all zero")
    divisors = np.full(len(totals), smooth.mean_weight) if smooth.by_rows else totals
    layout.divide_by_agent(smooth.rows, divisors, smooth.weight)


def subtract_offsets(loss: RowLoss, target: Array, offset: Array | None) -> None:
    """For a loss of the residual alone, take any offsets off some new targets."""
    if offset is not None and loss.of_residual:
        target -= offset


def check_and_centre(smooth: SmoothTerms, first_agent: int = 0) -> None:
    """Finish new terms. The check needs the rows as they were given."""
    if smooth.model.min_rows:
        require_least_rows(smooth, smooth.model.min_rows, first_agent)
    if isinstance(smooth, StratumTerms):
        smooth.centre()


def make_terms(model: ModelOptions, source: Source) -> SmoothTerms:
    _refuse_mismatch(model, source)
    if model.loss.has_rows:
        stored = store(source, model.has_column_of_ones, model.loss, True, model.storage)
        if source.has_offsets:
            subtract_offsets(model.loss, stored.target, stored.offset)
        smooth = terms_for(model, stored)
        _normalise_weights(smooth)
    else:
        smooth = _given_quadratics(model, source)
    if source.names is not None and len(source.names) != smooth.n_inputs:
        raise ValueError(
            f"feature_names has {len(source.names)} names for {smooth.n_inputs} features"
        )
    smooth.names = source.names
    check_and_centre(smooth)
    if smooth.has_strata:
        _warn_of_strata(smooth)
    return smooth


def _warn_of_strata(smooth: SmoothTerms) -> None:
    if smooth.model.origin.is_split and smooth.n_agents > 1:
        warn(
            f"each of the {smooth.n_agents} shards is a stratum with a baseline of its own, so the"
            " fit depends on how the rows were split; split by a column of real sites (by, --by),"
            " or use one agent for the plain model",
            UserWarning,
        )
    if smooth.loss.has_times and not smooth.target.any():
        warn("none of these shards has an event, so they say nothing of any hazard", UserWarning)


def contents_of(smooth: SmoothTerms) -> dict[str, Any]:
    """Return all but the loss, in a form that does not depend on the layout."""
    agents = range(smooth.n_agents)
    offset = smooth.given_offset
    contents: dict[str, Any] = {
        "l2": smooth.l2,
        "by_rows": smooth.by_rows,
        "intercept": smooth.model.intercept,
        "scratch": smooth.storage.folder,
        "mean_weight": smooth.mean_weight,
        "weight_totals": smooth.weight_totals,
        "classes": smooth.classes,
        "names": smooth.names,
        "min_rows": smooth.model.min_rows,
        "origin": tuple(smooth.model.origin),
        "unpenalized": smooth.model.unpenalized,
        "offset": None if offset is None else [offset[smooth.own_rows(agent)] for agent in agents],
        "shards": list(map(smooth.shard, agents)),
        "sources": [smooth.source[smooth.own_rows(agent)] for agent in agents],
    }
    if isinstance(smooth, StratumTerms):
        contents["centres"] = tuple(smooth.centres)
    return contents


def restored_terms(model: ModelOptions, contents: dict[str, Any]) -> SmoothTerms:
    """The reverse of `contents_of`. Earlier versions lack some of its entries."""
    given = contents["shards"]
    weights = [shard[2] for shard in given]
    source = Source([shard[:2] for shard in given], weights, contents.get("offset"))
    if model.loss.has_rows:
        stored = store(source, model.has_column_of_ones, model.loss, False, model.storage)
        smooth = terms_for(model, stored._replace(classes=contents["classes"]))
        for agent, numbers in enumerate(contents.get("sources", ())):
            own = smooth.source[smooth.own_rows(agent)]
            own[:] = numbers[own]
    else:
        smooth = _given_quadratics(model, source)
    smooth.knows_row_order = "sources" in contents
    smooth.mean_weight = contents["mean_weight"]
    smooth.weight_totals = contents.get("weight_totals")
    smooth.names = contents.get("names")
    if isinstance(smooth, StratumTerms):
        smooth.centres = Centres(*contents["centres"])
    return smooth
