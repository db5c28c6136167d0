"""Makes room for the model on a set of variables, and connects it to the agents and the solver."""

import functools
import math

import numpy as np
from dipgm_kernels.newton import model as kernels
from dipgm_kernels.newton.model import DENSE, IMPLICIT, Model
from dipgm_kernels.newton.subproblem import Choice, Subproblem
from dipgm_kernels.newton.subproblems.products import Effort, Products
from dipgm_kernels.runtime.services import NO_SERVICE, Service
from dipgm_kernels.scaling.columns import Columns
from dipgm_kernels.scaling.coordinates import Coordinates

from .._base.checks import Array
from .._engine.groundwork import Groundwork
from .._scaling.survey import Survey
from .agents import Agents
from .costs import Costs
from .implicit import centre_block, preconditioner_of
from .subproblems.base import Solver

# Products are always exact, so an implicit model is remade only to keep its scales near the truth:
# when this share of the rows has drifted.
_DRIFT_IF_IMPLICIT = 0.25
_NO_MATRIX = np.zeros((0, 0))


def _new_subproblem(
    form: int, variables: Array, whole: Columns, ridge: Array, bearable_drift: float
) -> Subproblem:
    order = len(variables)
    coordinates = Coordinates(
        shift=np.zeros(order),
        intercepts=variables.searchsorted(whole.coordinates.intercepts),
        target_shift=whole.coordinates.target_shift,
    )
    columns = Columns(
        coordinates=coordinates,
        n_entries=order,
        n_agents=whole.n_agents,
        usual_curvature=whole.usual_curvature,
        margin_unit=whole.margin_unit,
    )
    # One block is large enough for the system's huge pages sooner than two.
    hessian, matrix = np.zeros((2, order, order)) if form == DENSE else (_NO_MATRIX, _NO_MATRIX)
    model = Model(
        n_entries=order,
        form=form,
        variables=variables,
        all_columns=whole,
        all_ridge=ridge,
        hessian=hessian,
        bearable_drift=bearable_drift,
        columns=columns,
        matrix=matrix,
    )
    return Subproblem(n_entries=order, model=model)


@functools.cache
def _no_subproblem() -> Subproblem:
    """It stands in until the first variables are chosen, and is never written to."""
    none = np.zeros(0)
    no_variables = np.zeros(0, np.int64)
    columns = Columns(
        coordinates=Coordinates(shift=none, intercepts=no_variables),
        n_entries=0,
        n_agents=1,
        usual_curvature=0.0,
        margin_unit=0.0,
    )
    return _new_subproblem(DENSE, no_variables, columns, none, math.inf)


class Models:
    """At the root. `choice` has the model that is in use. Without `costs`, none gets blocks."""

    def __init__(
        self,
        survey: Survey,
        agents: Agents,
        solver: Solver,
        ridge: Array,
        groundwork: Groundwork,
        costs: Costs | None,
    ) -> None:
        self.ridge = ridge
        self.effort = Effort(expected=groundwork.n_products)
        self.stages: list[Array] = []
        """The variables of the last whole sum, and after each extension of it."""
        self.choice = Choice(
            problem=_no_subproblem(),
            summing=NO_SERVICE,
            building=NO_SERVICE,
            solving=NO_SERVICE,
            room=ridge,
        )
        self.has_blocks = False
        self._costs = costs
        self._survey = survey
        self._agents = agents
        self._solver = solver
        self._groundwork = groundwork

    @property
    def model(self) -> Model:
        return self.choice.problem.model

    def block_order(self, variables: Array) -> int:
        """Return the order of the block that would precondition products, or 0 for none."""
        return 0 if self._costs is None else self._costs.block_order(variables, self.effort)

    def adopt(self, variables: Array, form: int) -> Model:
        """Replace the model by one on these variables, whose sums are yet to be taken."""
        survey = self._survey
        choice = self.choice
        last = choice.problem.model
        bearable_drift = _DRIFT_IF_IMPLICIT * survey.workload.n_rows if form == IMPLICIT else 0
        problem = _new_subproblem(form, variables, survey.columns, self.ridge, bearable_drift)
        model = problem.model
        stages = [variables]
        building = Service.bind(kernels.build, model)
        products = None
        if form == IMPLICIT:
            products = self._agents.products_with(model, self.effort, self.block_order(variables))
            building = survey.host.service(self._build_implicit, products)
        has_blocks = products is not None and len(products.gram) > 0
        if has_blocks:
            summing = survey.host.service(self._agents.sum_with_block, products)
        elif form != DENSE:
            summing = survey.host.service(self._agents.sum_moments, model)
        elif survey.smooth.loss.is_quadratic and last.form == DENSE and last.is_summed:
            # A constant Hessian is only extended.
            known = last.variables, last.hessian
            summing = survey.host.service(self._agents.extend_hessian, model, *known)
            stages = [*self.stages, variables]
        else:
            summing = self._agents.summing_hessian(model)
        solving = self._solver.solving(problem, survey.host, products)
        room = np.zeros(2 * len(variables))

        # The root's kernel may be running, and must find all of these changed or none.
        choice.problem = problem
        choice.summing = summing
        choice.building = building
        choice.solving = solving
        choice.room = room
        self.stages = stages
        self.has_blocks = has_blocks
        self._groundwork.model = model
        self._groundwork.n_products = self.effort.expected
        return model

    def _build_implicit(self, products: Products) -> None:
        kernels.build(products.model)
        rank = int(self._survey.workload.n_rows) * self._survey.smooth.n_classes
        products.diagonal[:] = preconditioner_of(products.model, rank)
        if len(products.gram) and self._survey.smooth.has_intercept:
            centre_block(products.gram)

    def inherit(self, earlier: Model) -> None:
        """Take over the Hessian of a solve on the same rows, with other penalties."""
        model = self.adopt(earlier.variables, DENSE)
        model.hessian[:] = earlier.hessian
        self.build(earlier.total_curvature)

    def build(self, total_curvature: float) -> None:
        model = self.model
        model.total_curvature = total_curvature
        self._survey.host.perform(self.choice.building)
        model.is_summed = True
