"""What holds the features outside a working set at 0, for penalties of rows and single features.

The losses and the rows' multipliers exert a *force* on each feature. It stays at 0 while that is
within all agents' l1 weights together, or points at a bound of 0. The weights are not pooled. As on
Newton's route, each agent only says how much of a given force it could absorb.
"""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._certificate.multipliers import Multipliers, Split
from .._engine.context import SolveContext
from .._forms.assignment import Assignment
from .._forms.form import Form, Separable
from .._forms.linear import RowsForm
from .._forms.pieces import Block, Pieces, pieces_of
from .._forms.sums import SumForm
from .._forms.terms import LinearRows
from .._newton.costs import MOST_VARIABLES
from .state import typical

# Many rows, such as differences, hold features at 0 together. Pricing knows no multipliers for
# those outside the set, and would admit nearly all their features.
_MOST_ROWS = 128
# An agent answers for up to this multiple of the force, so that features near their weight show.
_HEADROOM = 2.0


class Holds(NamedTuple):
    """Counts for each feature, over all agents."""

    n_weights: Array
    n_floors: Array
    n_ceilings: Array
    """How many l1 weights it has, how many lower bounds of 0, and how many upper ones."""
    n_needs: Array
    """How many constraints fail at 0, and need this feature in every set."""


class Pricing(NamedTuple):
    pieces: Pieces
    """Those of this process's agents."""
    holds: Holds
    is_required: Array
    """The features that are in every set."""


class Balance(NamedTuple):
    """What all agents learn in one pricing."""

    force: Array
    capacity: Array
    """What the l1 weights could absorb of it."""


def _separable(block: Block) -> Separable:
    own = block.form.separable()
    assert own is not None
    return own


def _first_features_of_missed_rows(rows: LinearRows) -> Array:
    """A constraint without any feature in the set would have no multiplier to ask for one."""
    limit = np.where(rows.offset < 0, rows.upper, rows.lower)
    starts = rows.matrix.indptr
    is_missed = np.isinf(limit) & (rows.offset != 0) & (starts[1:] > starts[:-1])
    return rows.matrix.indices[starts[:-1][is_missed]]


def _own_holds(pieces: Pieces, n_features: int) -> Array:
    table = np.zeros((len(Holds._fields), n_features))
    n_weights, n_floors, n_ceilings, n_needs = table
    for block in pieces.blocks:
        own = _separable(block)
        n_weights += block.factor * (own.l1 > 0)
        if block.form.constrains:
            n_floors += block.factor * (own.lower == 0)
            n_ceilings += block.factor * (own.upper == 0)
            n_needs += (own.lower > 0) | (own.upper < 0)
    if pieces.rows is not None:
        n_needs[_first_features_of_missed_rows(pieces.rows)] += 1
    return table


def _has_few_rows(form: Form, begins_with_loss: bool) -> bool:
    """Whether it has only separable parts and few rows, besides those of a loss with a kink."""
    parts = form.parts()[1:] if begins_with_loss else form.parts()
    n_rows = 0
    for part, _ in parts:
        if isinstance(part, RowsForm):
            n_rows += len(part.rows()[0].offset)
        elif part.separable() is None:
            return False
    return n_rows <= _MOST_ROWS


def _can_be_priced(context: SolveContext) -> bool:
    smooth = context.smooth
    has_plain_rows = smooth.loss.has_rows and smooth.has_own_columns and not smooth.has_strata
    has_kink = smooth.loss.kink is not None
    are_simple = all(_has_few_rows(form, has_kink) for form in context.penalties.forms)
    return has_plain_rows and are_simple and not smooth.loss.has_domain


def can_hold_most(is_required: Array) -> bool:
    """Whether the features that every set needs are at most half of all, and of a full set."""
    return 2 * int(np.count_nonzero(is_required)) <= min(len(is_required), MOST_VARIABLES)


def pricing_for(context: SolveContext) -> Pricing | None:
    """Return None unless the terms suit, and most features can be held at 0."""
    communicator = context.communicator
    penalties = context.penalties
    if communicator.maximum(float(not _can_be_priced(context))):
        return None
    pieces = pieces_of(penalties.forms, penalties.counts)
    holds = Holds(*communicator.sum(_own_holds(pieces, penalties.n_features)))
    is_required = (holds.n_weights + holds.n_floors + holds.n_ceilings == 0) | (holds.n_needs > 0)
    return Pricing(pieces, holds, is_required) if can_hold_most(is_required) else None


def _capacity_of(block: Block, force: Array) -> Array:
    return np.minimum(_separable(block).l1, _HEADROOM * np.abs(force))


def own_capacity(pieces: Pieces, force: Array) -> Array:
    total = np.zeros(len(force))
    for block in pieces.blocks:
        total += block.factor * _capacity_of(block, force)
    return total


def _n_bounds_against(holds: Holds, force: Array) -> Array:
    return np.where(force > 0, holds.n_ceilings, holds.n_floors)


def scores_of(holds: Holds, balance: Balance) -> Array:
    """Return numbers that exceed 1 where the force would move a feature from 0.

    Mostly that is the force over the l1 weight. Without one, a typical force is the unit.
    """
    force, capacity = balance
    pull = np.where(_n_bounds_against(holds, force) > 0, -np.abs(force), np.abs(force))
    unit = np.where(capacity > 0, capacity, typical(force) or 1.0)
    return 1 + (pull - capacity) / unit


def restricted(penalties: Assignment, features: Array) -> Assignment:
    """Return the penalties on these features, which have the same pieces in the same order."""
    known: dict[int, Form] = {}
    forms = []
    for form in penalties.forms:
        parts, factors = zip(*form.parts(), strict=True)
        for part in parts:
            if id(part) not in known:
                known[id(part)] = part.restricted(features)
        forms.append(SumForm([known[id(part)] for part in parts], factors))
    return Assignment(forms, penalties.which)


def extended(
    pricing: Pricing, inside: Multipliers, features: Array, balance: Balance
) -> Multipliers:
    """Add the subgradients outside a set. The l1 weights share its force, and bounds the rest."""
    force, capacity = balance
    signs = np.clip(force / np.where(capacity > 0, capacity, np.inf), -1, 1)
    n_bounds = _n_bounds_against(pricing.holds, force)
    for_each_bound = (force - capacity * signs) / np.where(n_bounds > 0, n_bounds, np.inf)

    # Equal blocks get one vector, which saves memory and the certificate's time.
    known: dict[tuple[int, float], Array] = {}
    subgradients = []
    for block, on_set in zip(pricing.pieces.blocks, inside.subgradients, strict=True):
        key = id(block.form), block.factor
        if key not in known:
            own = _separable(block)
            is_bound = np.where(force > 0, own.upper, own.lower) == 0
            known[key] = _capacity_of(block, force) * signs + is_bound * for_each_bound
            known[key][features] = on_set
        subgradients.append(known[key])
    return Multipliers(Split.PIECES, subgradients, inside.of_rows)


def summed_subgradients(penalties: Assignment, pieces: Pieces, multipliers: Multipliers) -> Array:
    total = np.zeros(penalties.n_features)
    for block, subgradient in zip(pieces.blocks, multipliers.subgradients, strict=True):
        total += block.factor * subgradient
    if pieces.rows is not None:
        total += multipliers.of_rows @ pieces.rows.matrix
    return total


def agent_subgradients(penalties: Assignment, pieces: Pieces, multipliers: Multipliers) -> Array:
    """Return a row for each agent."""
    totals = np.zeros((len(penalties.forms), penalties.n_features))
    for block, subgradient in zip(pieces.blocks, multipliers.subgradients, strict=True):
        totals[block.holder] += block.factor * subgradient
    if pieces.rows is not None:
        totals += pieces.row_forces(multipliers.of_rows, len(totals))
    return (totals / np.array(penalties.counts)[:, None])[penalties.which]
