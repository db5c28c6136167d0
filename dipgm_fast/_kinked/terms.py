"""A problem as these routes take it: a loss with a kink, and one elastic net for all agents.

The rows' multipliers u exert the *force* −Aᵀu on the coefficients, which the net must balance.
"""

import functools
from typing import NamedTuple

import numpy as np
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .._base.deferred import Deferred
from .._certificate.multipliers import Multipliers, Split
from .._communication.agreement import marks_agree, penalty_marks
from .._engine.context import SolveContext
from .._forms.form import Separable
from .._rows.merged import sums_by_agent
from .._smooth.kinks import loss_and_penalties


class ElasticNet(NamedTuple):
    """The weights of all agents together, on the coefficients alone."""

    l1: Array
    ridge: Array


def _own_net(context: SolveContext) -> ElasticNet | None:
    smooth = context.smooth
    total = Separable(np.zeros(smooth.n), smooth.ridge[: smooth.n])
    for part, factor in loss_and_penalties(context.penalties.forms[0])[1]:
        if part.constrains or (own := part.separable()) is None:
            return None
        total = total.plus(own, factor)
    n_agents = context.graph.n_agents
    coefficients = slice(smooth.n_inputs)
    return ElasticNet(n_agents * total.l1[coefficients], n_agents * total.l2[coefficients])


def shared_net(context: SolveContext) -> ElasticNet | None:
    """Return the penalty under a loss with a kink, if all agents hold the same elastic net."""
    net = _own_net(context)
    marks = penalty_marks(context.problem, context.communicator, with_loss=False)
    is_unfit, *largest = context.communicator.maximum(np.array([net is None, *marks])).tolist()
    return net if marks_agree(largest) and not is_unfit else None


def multipliers_of(
    context: SolveContext, net: ElasticNet, u: Array, force: Array, x: Array
) -> Multipliers:
    """Return u without its padding, and the subgradient of each part of each agent's penalty."""
    smooth = context.smooth
    coefficients = slice(smooth.n_inputs)
    signs = np.zeros(smooth.n)
    on_lasso = force - net.ridge * x[coefficients]
    np.divide(on_lasso, net.l1, out=signs[coefficients], where=net.l1 > 0)
    signs = np.where(x == 0, np.clip(signs, -1, 1), np.sign(x))
    subgradients = []
    for part, _ in loss_and_penalties(context.penalties.forms[0])[1]:
        own = part.separable()
        assert own is not None
        subgradients.append(own.l1 * signs + own.l2 * x)
    return Multipliers(Split.PIECES, smooth.n_agents * subgradients, u[smooth.source >= 0])


def _less_mean(rows: Rows, u: Array, mean: Array) -> Array:
    return sums_by_agent(rows, len(mean), u) - mean


def agents_duals(context: SolveContext, u: Array, force: Array) -> Deferred:
    """Return λ. All agents' penalties pull alike, so only their rows set them apart."""
    smooth = context.smooth
    mean = np.zeros(smooth.n)
    mean[: smooth.n_inputs] = -force / context.graph.n_agents
    return functools.partial(_less_mean, smooth.rows, u.copy(), mean)
