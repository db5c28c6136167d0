"""Leaves out of a round the columns that no agent uses, where they provably stay 0.

In such a column the gradient is the ridge's, which is 0 at 0. Sums and exchanges of zeros give 0,
and so does the prox of a penalty that never rises towards 0. So a column that starts at 0 in every
state stays there. The counts are still those of the published method, which sends whole vectors.
"""

import functools

import numpy as np

from ..._base.checks import Array
from ..._forms.assignment import Assignment
from ..._smooth.terms import SmoothTerms
from ..context import SolveContext

# With more of the columns in use, too little is saved to pay for spreading the answer out again.
_MOST_USED_SHARE = 0.8


def _used_entries(smooth: SmoothTerms) -> Array | None:
    if not smooth.has_own_columns or smooth.has_gram.any():
        return None
    is_used = np.zeros(smooth.n, bool)
    is_used[smooth.rows.columns] = True
    has_features = is_used[: smooth.n_features].any()
    return np.flatnonzero(is_used) if has_features and is_used.mean() <= _MOST_USED_SHARE else None


def live_entries(context: SolveContext) -> Array | None:
    """Return the entries of x that can move, or None if the round is to hold them all.

    The caller must know that the method's other states start at 0, and that nothing is compressed
    or noisy.
    """
    smooth = context.smooth
    # Another process's agents may use any column.
    if not context.processes.is_local:
        return None
    # A smooth term may have a slope at 0.
    if smooth.model.term is not None:
        return None
    entries = smooth.of_rows("used entries", functools.partial(_used_entries, smooth))
    if entries is None or not context.penalties.keep_signs:
        return None
    # An inner solver's state has a meaning for each column, and warm starts carry it over.
    if context.inner.solver == "cv" or context.penalties.has_inner_solver:
        return None
    for given in (context.start.x, context.start.dual, context.x_ref):
        if given is not None and np.count_nonzero(given) > np.count_nonzero(given[..., entries]):
            return None
    return entries


def narrowed_smooth(smooth: SmoothTerms, entries: Array | None) -> SmoothTerms:
    if entries is None:
        return smooth
    return smooth.derived("narrowed", functools.partial(smooth.on_entries, entries))


def narrowed_penalties(penalties: Assignment, entries: Array | None) -> Assignment:
    if entries is None:
        return penalties
    features = entries[entries < penalties.n_features]
    return Assignment([form.restricted(features) for form in penalties.forms], penalties.which)
