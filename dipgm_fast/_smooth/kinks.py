"""A loss with a kink has no gradient, so the solvers take it as one of its agent's penalties.

It is piecewise linear in the rows, like a generalized lasso. The smooth part keeps only the ridge,
and a nominal curvature from which first-order methods get steps of the right size. The intercept
becomes a variable like any other, which the penalties proper leave alone.
"""

import copy
import dataclasses

import numpy as np
from dipgm_kernels.smooth import expansions, losses

from .._base.checks import Array
from .._forms.assignment import Assignment
from .._forms.classes import per_class
from .._forms.linear import RowsForm
from .._forms.sums import SumForm
from .._forms.terms import LinearRows
from .._rows import shards
from .terms import SmoothTerms

# Targets that hardly differ are taken to spread over this share of their size.
_LEAST_SPREAD = 1e-3
# Newton's method and the estimate of the error take the loss to have this share of the nominal
# curvature. It has more than that near its optimum, unless the classes can nearly be separated.
_LENT_CURVATURE = 1e-3


def _margin_size(smooth: SmoothTerms, agent: int) -> float:
    """Return the usual change of margin over which an agent's rows pass their kinks."""
    own = smooth.own_rows(agent)
    targets = smooth.target[own][smooth.weight[own] > 0]
    if not (smooth.loss.of_residual and targets.any()):
        return 1.0
    size = float(np.abs(targets).mean())
    spread = float(np.abs(targets - np.median(targets)).mean())
    return max(spread, _LEAST_SPREAD * size) if smooth.has_intercept else size


def _without_loss(smooth: SmoothTerms) -> SmoothTerms:
    rest = copy.copy(smooth)
    rest.loss = dataclasses.replace(
        smooth.loss,
        slopes=losses.zeros,
        values=losses.zeros,
        expansion=expansions.flat,
        parameter=_LENT_CURVATURE,
        of_residual=False,
    )
    rest.offset = None
    rest.has_intercept = False
    rest.n_features = smooth.n
    sizes: Array = np.array([_margin_size(smooth, agent) for agent in range(smooth.n_agents)])
    rest.weight = smooth.storage.computed(np.divide, smooth.weight, smooth.per_row(sizes))
    return rest


def _loss_form(smooth: SmoothTerms, agent: int) -> RowsForm:
    assert smooth.loss.kink is not None
    own = smooth.own_rows(agent)
    matrix = shards.export(smooth.rows, agent, smooth.n)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    kinks, left, right = smooth.loss.kink(smooth.target[own], smooth.loss.parameter)
    offset = kinks if smooth.offset is None else kinks - smooth.offset[own]
    weight = smooth.weight[own]
    return RowsForm(LinearRows(matrix, offset, left * weight, right * weight), constrains=False)


def with_loss_as_penalty(
    smooth: SmoothTerms, penalties: Assignment
) -> tuple[SmoothTerms, Assignment]:
    """Return the same objective, divided as the solvers take it."""
    agents = range(smooth.n_agents)
    rest = smooth.derived("without the loss", lambda: _without_loss(smooth))
    of_loss = smooth.derived("loss as rows", lambda: [_loss_form(smooth, i) for i in agents])
    forms = penalties.forms
    if smooth.has_intercept:
        forms = [per_class(form, 1, smooth.n) for form in forms]
    sums = [SumForm([of_loss[i], forms[penalties.which[i]]], [1.0, 1.0]) for i in agents]
    return rest, Assignment(sums, np.arange(smooth.n_agents))
