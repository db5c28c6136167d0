"""Predicts whether a dense Hessian or products with it will solve the subproblem sooner.

The prediction uses counts alone, never a clock, so a run is the same on every machine. Times are
nanoseconds on one core, and need only be right within a factor of about two.
"""

import numpy as np
from dipgm_kernels.newton.model import DENSE, IMPLICIT
from dipgm_kernels.newton.subproblems.products import USUAL_PRODUCTS, Effort

from .._base.checks import Array
from .._engine.context import SolveContext
from .._machine import nanoseconds
from .._rows.compacting import is_worth_compacting, kept_of
from .._rows.parts import Workload
from .._scaling.survey import Survey
from .._scaling.vectors import inner
from .._sums.classes import split_by_class

# The root holds a few matrices of this order, which bounds its memory.
MOST_VARIABLES = 3072
# A quadratic loss's Hessian serves about so many rounds of products.
_ROUNDS_PER_HESSIAN = 4
# While the working set grows, a round takes this share of the products.
_ROUGH_SHARE = 0.5
# On a path, the matrix and its factor are updated from weight to weight, and serve so much longer.
_PATH_FACTOR = 4
# Copying the variables' columns takes a pass over all, and as long as so many products more.
_PRODUCTS_PER_COPY = 4
# A round ends or pauses after so many products, so that it can be interrupted and saved.
MOST_PRODUCTS = 1000
# The classes' blocks are expected to save this share of the products.
_SAVED_BY_BLOCKS = 0.5
# The method of multipliers takes about so many steps in a round. Each needs a factor of its own or,
# on easy problems, about so many products.
STEPS_OF_MULTIPLIERS = 10
_PRODUCTS_PER_STEP = 6
# That method gives a subproblem up after so many products.
MOST_PRODUCTS_OF_MULTIPLIERS = 10_000
# On a model that defeats proximal gradient steps, that method takes about so many steps.
_STEPS_ON_HARD_MODEL = 50
# That method takes products only if a round could afford so many times the expected number.
_SAFETY = 2


def _pass_cost(work: Workload) -> float:
    of_entries = (
        nanoseconds.SWEPT_DENSE_ENTRY * work.n_dense_entries
        + nanoseconds.SWEPT_SPARSE_ENTRY * work.n_sparse_entries
    )
    return (
        of_entries
        + nanoseconds.SWEPT_ROW * work.n_rows
        + nanoseconds.SWEPT_COLUMN * work.n_shard_columns
    )


def _root_cost(order: int) -> float:
    """Return the cost of building a dense model of this order, and of a round's factors."""
    return nanoseconds.ROOT_MATRIX_ENTRY * order**2 + nanoseconds.FACTORISATIONS * order**3


def factorised_step_cost(order: int) -> float:
    """Return the cost of one step of the method of multipliers on a dense model."""
    of_matrix = nanoseconds.ROOT_MATRIX_ENTRY * order**2
    return of_matrix + nanoseconds.DENSE_FACTOR * order**3 + nanoseconds.REQUEST


def round_cost(survey: Survey) -> float:
    """Return the most that a round is likely to cost this process, in nanoseconds."""
    n = survey.smooth.n
    return (
        survey.smooth.n_classes
        * USUAL_PRODUCTS
        * (_pass_cost(survey.workload) + nanoseconds.ROOT_VECTOR_ENTRY * n)
    )


def request_cost(context: SolveContext) -> float:
    """Return the nanoseconds of a request's trip down the tree and up again."""
    hop = max(1e9 * context.latency, nanoseconds.FAULTY_HOP * bool(context.disturbances))
    return nanoseconds.REQUEST + hop * context.communicator.cost_of_sum(0).hops


class Costs:
    def __init__(self, survey: Survey, has_curved_faces: bool, request: float) -> None:
        self._request = request
        self._columns = survey.columns
        self._workload = survey.workload
        self._n_classes = survey.smooth.n_classes
        self._has_constant_hessian = survey.smooth.loss.is_quadratic
        self._has_curved_faces = has_curved_faces
        self._rounds_per_hessian = _ROUNDS_PER_HESSIAN if self._has_constant_hessian else 1
        self._can_take_blocks = self._n_classes > 1 and not has_curved_faces
        self._pass = _pass_cost(survey.workload)
        self._can_compact = survey.smooth.has_own_columns and not survey.smooth.has_strata
        self._mass = inner(self._columns.scale, self._columns.scale)

    def form_for(
        self, variables: Array, n_known: int, effort: Effort, is_complete: bool, is_on_path: bool
    ) -> int:
        """Choose the form of this round's model, and allow the round its products.

        The last model has a Hessian on `n_known` variables. A round of products stops once it has
        cost as much as a dense one, and so raises the expectation.
        """
        effort.expected = max(effort.expected, effort.spent)
        effort.spent = 0
        effort.allowed = MOST_PRODUCTS
        if len(variables) > MOST_VARIABLES:
            return IMPLICIT
        dense = self._dense_cost(variables, n_known if self._has_constant_hessian else 0)
        dense += self._descent_cost(len(variables), effort)
        product = self._product_cost(len(variables))
        effort.allowed = min(int(dense / product) + 1, MOST_PRODUCTS)
        n_rounds = self._rounds_per_hessian if is_complete or is_on_path else _ROUGH_SHARE
        n_rounds *= _PATH_FACTOR if is_on_path else 1
        if self._has_curved_faces:
            # On such a face, as on that of groups, no factor outlives its step.
            dense += max(n_rounds - 1, 0) * _root_cost(len(variables))
        implicit = n_rounds * effort.expected * product
        implicit += max(n_rounds, 1) * nanoseconds.PRODUCTS_SET_UP
        if self.compacts(len(variables)):
            implicit += self._pass + _PRODUCTS_PER_COPY * product
        return DENSE if dense <= implicit else IMPLICIT

    def block_order(self, variables: Array, effort: Effort) -> int:
        """Return the order of the classes' common block if it will pay, and else 0.

        It is tried only once a round has taken unusually many products, as it saves none where
        the columns are uncorrelated.
        """
        if not self._can_take_blocks or effort.expected <= USUAL_PRODUCTS:
            return 0
        by_class = split_by_class(variables, len(self._columns.scale), self._n_classes)
        order = len(by_class.columns)
        sizes = np.diff(by_class.firsts).astype(float)
        if order**2 + inner(sizes, sizes) > MOST_VARIABLES**2:
            return 0
        cost = self._gram_cost(variables, 0) + nanoseconds.ROOT_MATRIX_ENTRY * order**2
        cost += nanoseconds.FACTORISATIONS * inner(sizes, sizes**2)
        solving = nanoseconds.FACTOR_ENTRY * inner(sizes, sizes)
        saved = _SAVED_BY_BLOCKS * effort.expected * (self._product_cost(len(variables)) - solving)
        return order if cost < saved else 0

    def compacts(self, order: int) -> bool:
        """Whether products on so many variables read a copy of just their columns."""
        share = order / len(self._columns.scale)
        return self._can_compact and is_worth_compacting(self._workload, share)

    def pays_to_hold(self, variables: Array, n_known: int, n_passes: int) -> bool:
        """Whether a Hessian and a copy of these columns cost less than the passes they save."""
        if len(variables) > MOST_VARIABLES or not self.compacts(len(variables)):
            return False
        dense = self._dense_cost(variables, n_known if self._has_constant_hessian else 0)
        return dense + self._pass < n_passes * (self._pass + self._request)

    def _descent_cost(self, order: int, effort: Effort) -> float:
        """Return what a solver spends on a dense model besides a round's few factors."""
        return 0.0

    def _product_cost(self, order: int) -> float:
        n = len(self._columns.scale)
        of_rows = self._n_classes * self._pass
        if self.compacts(order):
            of_rows = _pass_cost(kept_of(self._workload, order / n))
        return of_rows + nanoseconds.ROOT_VECTOR_ENTRY * order + self._request

    def _gram_cost(self, variables: Array, n_known: int) -> float:
        """Return the cost of summing one Gram matrix on the variables' columns."""
        columns = self._columns
        work = self._workload
        n = len(columns.scale)
        order = len(variables)
        n_classes = self._n_classes

        # The share of the squares that is in these columns stands in for that of the entries.
        scale = columns.scale[variables]
        share = min(n_classes * inner(scale, scale) / self._mass, 1.0)
        width = min(order, n // n_classes)
        n_dense = min(width, work.n_dense_entries / work.n_rows)
        n_sparse = min(width, share * work.n_sparse_entries / work.n_rows)
        per_row = nanoseconds.DENSE_PAIR * n_dense**2 + nanoseconds.SPARSE_PAIR * n_sparse * (
            n_sparse + n_dense
        )
        new_share = max(1 - (n_known / max(order, 1)) ** 2, 0.0)
        gram = self._pass + new_share * work.n_rows * per_row + self._request
        if work.n_groups is not None:
            gram += self._pass + work.n_groups * nanoseconds.DENSE_PAIR * width**2
        return gram

    def _dense_cost(self, variables: Array, n_known: int) -> float:
        if not self._workload.n_rows:
            # The Hessian was given as a matrix.
            return 0.0
        n_grams = max(self._n_classes * (self._n_classes - 1) // 2, 1)
        return n_grams * self._gram_cost(variables, n_known) + _root_cost(len(variables))


class ProximalCosts(Costs):
    """The same choice for proximal gradient steps, which multiply by a dense model too."""

    def __init__(self, survey: Survey, request: float) -> None:
        super().__init__(survey, True, request)

    def _descent_cost(self, order: int, effort: Effort) -> float:
        """Where the steps are too slow, the method of multipliers takes over."""
        of_steps = effort.expected * nanoseconds.FACTOR_ENTRY * order**2
        return min(of_steps, _STEPS_ON_HARD_MODEL * factorised_step_cost(order))


class MultiplierCosts(Costs):
    """The same choice for the method of multipliers, which solves many systems in each round."""

    def __init__(self, survey: Survey, request: float) -> None:
        super().__init__(survey, True, request + nanoseconds.PRODUCT_IN_PYTHON)

    def form_for(
        self, variables: Array, n_known: int, effort: Effort, is_complete: bool, is_on_path: bool
    ) -> int:
        """The allowance is what the factors of `STEPS_OF_MULTIPLIERS` steps would cost."""
        effort.expected = max(effort.expected, STEPS_OF_MULTIPLIERS * _PRODUCTS_PER_STEP)
        effort.spent = 0
        effort.allowed = MOST_PRODUCTS_OF_MULTIPLIERS
        order = len(variables)
        if order > MOST_VARIABLES:
            return IMPLICIT
        dense = self._dense_cost(variables, n_known if self._has_constant_hessian else 0)
        dense += STEPS_OF_MULTIPLIERS * factorised_step_cost(order)
        effort.allowed = min(int(dense / self._product_cost(order)), effort.allowed)
        return IMPLICIT if _SAFETY * effort.expected < effort.allowed else DENSE
