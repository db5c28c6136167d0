"""Which variables the subproblem covers. The others are checked for optimality in every round."""

import numpy as np
from dipgm_kernels.newton.model import DENSE, Model
from dipgm_kernels.newton.subproblems import pricing
from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE, SLOPE_NOISE
from dipgm_kernels.runtime.services import NO_SERVICE, Service
from dipgm_kernels.smooth.summed.evaluation import Evaluation
from dipgm_kernels.smooth.summed.passes import SLOPES

from .._base.checks import Array
from .._scaling.coordinates import centred
from .._scaling.survey import Survey
from .costs import MOST_VARIABLES, Costs
from .models import Models
from .subproblems.multipliers import MultiplierSolver
from .subproblems.separable import SeparableSolver

# A feature at rest comes along if its slope is within this share of releasing it. A quadratic loss
# takes twice as many, as its Hessian is summed again only when the set changes.
_MARGIN = 0.15
# A set that has more than so many times the features that it should is chosen anew.
_MOST_SPARE = 1.25
_MOST_SPARE_IF_QUADRATIC = 2.0
# A set grows by this share of the features in use, so that all the sets together cost little more
# than the last. It takes the second share where more features do not make a product dearer.
_GROWTH = 0.5
_FREE_GROWTH = 1.5
# The members of a group have the same score but for this share, and must come together.
_TIE = 1e-9


class WorkingSet:
    """By default, all variables."""

    choosing = NO_SERVICE
    """Checks the variables at the accepted point, and replaces the model if they will not do."""

    def note_variables(self) -> None:
        """Take note of a model that was adopted from a checkpoint or an earlier solve."""


def _highest(scores: Array, count: int) -> Array:
    """Marks so many of the highest scores, and those that tie with them."""
    if len(scores) <= count:
        return np.ones(len(scores), bool)
    least = np.partition(scores, -count)[-count]
    return scores >= least - _TIE * abs(least)


def _n_known(model: Model) -> int:
    """On how many variables the root has the Hessian."""
    return len(model.variables) if model.form == DENSE and model.is_summed else 0


class SeparableSet(WorkingSet):
    """For a penalty that the root holds itself. The kernels of `pricing` do the checking."""

    def __init__(
        self,
        solver: SeparableSolver,
        costs: Costs,
        survey: Survey,
        models: Models,
        x: Array,
        there: Evaluation,
    ) -> None:
        is_quadratic = survey.smooth.loss.is_quadratic
        self._is_quadratic = is_quadratic
        self._models = models
        self._costs = costs
        self._op = pricing.Pricing(
            n_entries=len(x),
            x=x,
            there=there,
            columns=survey.columns,
            ridge=models.ridge,
            penalty=solver.penalty,
            margin=2 * _MARGIN if is_quadratic else _MARGIN,
            growth=_GROWTH,
            most_spare=_MOST_SPARE,
            choice=models.choice,
            is_held=np.zeros(len(x), np.uint8),
            choosing_anew=survey.host.service(self._choose_anew),
            listed=np.empty(len(x), np.int64),
        )
        self.choosing = Service.bind(pricing.check_choice, self._op)

    def note_variables(self) -> None:
        self._op.is_held[:] = 0
        self._op.is_held[self._models.model.variables] = 1
        self._note_form()

    def _note_form(self) -> None:
        model = self._models.model
        is_size_free = model.form != DENSE and not self._costs.compacts(len(model.variables))
        self._op.growth = _FREE_GROWTH if is_size_free else _GROWTH
        keeps_hessian = self._is_quadratic and model.form == DENSE
        self._op.most_spare = _MOST_SPARE_IF_QUADRATIC if keeps_hessian else _MOST_SPARE

    def hold(self, is_chosen: Array, n_weights: int) -> bool:
        """Adopt a dense model on these features for so many weights, if that saves time."""
        variables = np.flatnonzero(is_chosen)
        if not self._costs.pays_to_hold(variables, _n_known(self._models.model), n_weights):
            return False
        self._models.adopt(variables, DENSE)
        self._op.choice.is_complete = True
        self.note_variables()
        return True

    def _choose_anew(self) -> None:
        """Choose the variables unless they will do, and between a matrix and products."""
        op = self._op
        choice = op.choice
        last = choice.problem.model
        variables = last.variables
        if not op.is_enough:
            scores = op.scores[: op.n_listed]
            is_chosen = _highest(scores, op.size)
            op.is_held[:] = 0
            op.is_held[op.listed[: op.n_listed][is_chosen]] = 1
            op.is_held[op.columns.coordinates.intercepts] = 1
            variables = op.is_held.view(bool).nonzero()[0]
            choice.is_complete = len(scores) <= op.size or not (scores[~is_chosen] > 0).any()
        form = self._costs.form_for(
            variables,
            _n_known(last),
            self._models.effort,
            choice.is_complete,
            op.penalty.is_on_path,
        )
        needs_blocks = self._models.block_order(variables) and not self._models.has_blocks
        if form == DENSE or needs_blocks or not op.is_enough:
            self._models.adopt(variables, form)
            self._note_form()


class GrowingSet(WorkingSet):
    """For penalties such as OSCAR and the fused lasso, or weights that differ between agents.

    It never shrinks. A feature at 0 that left would lose its multipliers, and be asked back in.
    With `costs`, the solver can do without a matrix.
    """

    def __init__(
        self,
        solver: MultiplierSolver,
        costs: Costs | None,
        survey: Survey,
        models: Models,
        x: Array,
        there: Evaluation,
    ) -> None:
        self._solver = solver
        self._costs = costs
        self._columns = survey.columns
        self._models = models
        self.choosing = survey.host.service(self._choose, x, there)

    def _choose(self, x: Array, there: Evaluation) -> None:
        columns = self._columns
        choice = self._models.choice
        last = choice.problem.model
        held = last.variables
        features = slice(self._solver.held.n_features)
        is_inside = x != 0
        is_inside[held] = is_inside[columns.coordinates.intercepts] = True
        slopes = centred(columns.coordinates, there.gradient, columns.mean)
        terms = columns.scale * np.sqrt(columns.n_agents * there.totals[SLOPES])
        noise = SLOPE_NOISE * (terms + columns.linear_terms + np.abs(slopes))
        push = np.where(is_inside | (np.abs(slopes) <= noise), 0.0, -slopes)[features]
        excess, scores = self._solver.priced(x[features], push)
        listed = np.flatnonzero((excess > noise[features]) & ~is_inside[features])
        n_in_use = int(np.count_nonzero(x))
        most = MOST_VARIABLES if self._costs is None else len(x)
        growth = min(max(n_in_use // 2, FIRST_SIZE), most - n_in_use)
        is_inside[listed[_highest(scores[listed], max(growth, 1))]] = True
        variables = np.flatnonzero(is_inside)
        choice.is_complete = not len(listed)
        choice.is_too_wide = len(variables) > most
        is_new = len(variables) > len(held) or not self._models.stages
        has_features = is_inside[features].any()
        form = DENSE
        if self._costs is not None and (is_new or last.form != DENSE) and has_features:
            effort = self._models.effort
            form = self._costs.form_for(
                variables, _n_known(last), effort, choice.is_complete, False
            )
        if (is_new or form != last.form) and not choice.is_too_wide:
            self._models.adopt(variables, form)
