"""A problem as the dual route takes it: a loss with a kink, and one elastic net for all agents."""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.solvers.dual import Features, KinkedRows

from .._base.checks import Array
from .._certificate.multipliers import Multipliers, Split
from .._communication.agreement import marks_agree, penalty_marks
from .._engine.context import SolveContext
from .._forms.form import Form, Separable
from .._forms.linear import RowsForm
from .._forms.terms import LinearRows
from .._rows.passes import Passes
from .._scaling.vectors import weighted_squares

# No row is taken to be shorter than this share of the mean, in squares. An empty one would else
# get an endless step.
_LEAST_SQUARES = 1e-3
# Taking the mean off leaves a row's squares no more digits than this.
_CENTRED_ROUNDING = 1e-14


class ElasticNet(NamedTuple):
    """The weights of all agents together, on the coefficients alone."""

    l1: Array
    ridge: Array


def _loss_and_penalties(form: Form) -> tuple[LinearRows, list[tuple[Form, float]]]:
    """Undo the sum that `with_loss_as_penalty` has made for an agent."""
    (loss, _), *penalties = form.parts()
    assert isinstance(loss, RowsForm)
    return loss.rows()[0], penalties


def _own_net(context: SolveContext) -> ElasticNet | None:
    smooth = context.smooth
    total = Separable(np.zeros(smooth.n), smooth.ridge[: smooth.n])
    for part, factor in _loss_and_penalties(context.penalties.forms[0])[1]:
        if part.constrains or (own := part.separable()) is None:
            return None
        total = total.plus(own, factor)
    n_agents = context.graph.n_agents
    l1 = n_agents * total.l1[: smooth.n_inputs]
    ridge = n_agents * total.l2[: smooth.n_inputs]
    return ElasticNet(l1, ridge) if ridge.all() else None


def shared_net(context: SolveContext) -> ElasticNet | None:
    """Return the penalty under a loss with a kink, if the route takes it.

    All agents must hold the same, and it must have a ridge on every coefficient.
    """
    if context.smooth.loss.kink is None:
        return None
    net = _own_net(context)
    marks = penalty_marks(context.problem, context.communicator, with_loss=False)
    is_unfit, *largest = context.communicator.maximum(np.array([net is None, *marks])).tolist()
    return net if marks_agree(largest) and not is_unfit else None


def new_features(net: ElasticNet) -> Features:
    features = Features(n_entries=len(net.ridge))
    features.l1[:] = net.l1
    features.ridge[:] = net.ridge
    return features


def new_rows(context: SolveContext) -> KinkedRows:
    """Return this process's rows in their stored order. The padding has no room."""
    smooth = context.smooth
    rows = KinkedRows(n_entries=len(smooth.weight), has_intercept=smooth.n > smooth.n_inputs)
    for agent, form in enumerate(context.penalties.forms):
        own = smooth.own_rows(agent)
        _, rows.kink[own], rows.lower[own], rows.upper[own] = _loss_and_penalties(form)[0]
    return rows


def curvatures_of(
    context: SolveContext, net: ElasticNet, passes: Passes, has_room: Array
) -> tuple[Array, float]:
    """Return the dual's curvature for each row less the mean row, and that for the mean row."""
    communicator = context.communicator
    compliance = np.zeros(context.smooth.n)
    compliance[: len(net.ridge)] = 1 / net.ridge
    count = communicator.sum(float(has_room.sum()))
    mean = communicator.sum(passes.transposed_total(has_room.astype(float))) / count
    of_mean = weighted_squares(compliance, mean)
    squares = passes.term_sizes(np.sqrt(compliance), squares=True)
    centred = squares - 2 * passes.margins(compliance * mean) + of_mean
    centred = np.where(has_room, np.maximum(centred, _CENTRED_ROUNDING * squares), 0.0)
    least = _LEAST_SQUARES * communicator.sum(float(centred.sum())) / count
    return np.maximum(centred, least or 1.0), of_mean


def multipliers_of(
    context: SolveContext, rows: KinkedRows, features: Features, x: Array
) -> Multipliers:
    """Return those of the rows, and the subgradient of each part of each agent's penalty."""
    smooth = context.smooth
    signs = np.zeros(smooth.n)
    np.divide(features.force, features.l1, out=signs[: smooth.n_inputs], where=features.l1 > 0)
    np.clip(signs, -1, 1, out=signs)
    subgradients = []
    for part, _ in _loss_and_penalties(context.penalties.forms[0])[1]:
        own = part.separable()
        assert own is not None
        subgradients.append(own.l1 * signs + own.l2 * x)
    of_rows = np.concatenate([rows.u[smooth.own_rows(agent)] for agent in range(smooth.n_agents)])
    return Multipliers(Split.PIECES, smooth.n_agents * subgradients, of_rows)
