"""Predicts whether a dense Hessian or products with it will solve the subproblem sooner.

The prediction uses counts alone, never a clock, so a run is the same on every machine. Times are
nanoseconds on one core, and need only be right within a factor of about two.
"""

import dataclasses

from dipgm_kernels.newton.model import DENSE, IMPLICIT

from .._base.checks import Array
from .._machine import nanoseconds
from .._scaling.survey import Survey
from .._scaling.vectors import inner

# The root holds a few matrices of this order, which bounds its memory.
MOST_VARIABLES = 3072
# Until a solve has shown that it takes more, a round is expected to take this many products.
_USUAL_PRODUCTS = 20
# A quadratic loss's Hessian serves about so many rounds of products.
_ROUNDS_PER_HESSIAN = 4
# While the working set grows, a round takes this share of the products.
_ROUGH_SHARE = 0.4
# The faces of groups are curved, so conjugate gradients must start anew this many times as often.
_GROUP_FACTOR = 2
# A round takes no more products than this, so that it can be interrupted and saved.
_MOST_PRODUCTS = 1000


@dataclasses.dataclass
class Effort:
    """Numbers of products with the Hessian in one round."""

    expected: int = _USUAL_PRODUCTS
    spent: int = 0
    allowed: int = 0


def _pass_cost(survey: Survey) -> float:
    work = survey.workload
    of_entries = (
        nanoseconds.SWEPT_DENSE_ENTRY * work.n_dense_entries
        + nanoseconds.SWEPT_SPARSE_ENTRY * work.n_sparse_entries
    )
    return (
        of_entries
        + nanoseconds.SWEPT_ROW * work.n_rows
        + nanoseconds.SWEPT_COLUMN * work.n_shard_columns
    )


def round_cost(survey: Survey) -> float:
    """Return the most that a round is likely to cost this process, in nanoseconds."""
    n = survey.smooth.n
    return (
        survey.smooth.n_classes
        * _USUAL_PRODUCTS
        * (_pass_cost(survey) + nanoseconds.ROOT_VECTOR_ENTRY * n)
    )


class Costs:
    def __init__(self, survey: Survey, has_groups: bool) -> None:
        self._columns = survey.columns
        self._workload = survey.workload
        self._n_classes = survey.smooth.n_classes
        self._rounds_per_hessian = _ROUNDS_PER_HESSIAN if survey.smooth.loss.is_quadratic else 1
        self._product_factor = _GROUP_FACTOR if has_groups else 1
        self._pass = _pass_cost(survey)
        self._mass = inner(self._columns.scale, self._columns.scale)

    def form_for(self, variables: Array, effort: Effort, is_complete: bool) -> int:
        """Choose the form of this round's model, and allow the round its products.

        It stops once it has cost as much as a dense one, and so raises the expectation.
        """
        effort.expected = max(effort.expected, effort.spent)
        effort.spent = 0
        effort.allowed = _MOST_PRODUCTS
        if len(variables) > MOST_VARIABLES:
            return IMPLICIT
        dense = self._dense_in_products(variables)
        effort.allowed = min(int(dense) + 1, _MOST_PRODUCTS)
        n_rounds = self._rounds_per_hessian if is_complete else _ROUGH_SHARE
        return DENSE if dense <= self._product_factor * n_rounds * effort.expected else IMPLICIT

    def _dense_in_products(self, variables: Array) -> float:
        columns = self._columns
        work = self._workload
        if not work.n_rows:
            # The Hessian was given as a matrix.
            return 0.0
        n = len(columns.scale)
        order = len(variables)
        n_classes = self._n_classes
        product = (
            n_classes * self._pass
            + nanoseconds.ROOT_VECTOR_ENTRY * (n + order)
            + nanoseconds.REQUEST
        )

        # The share of the squares that is in these columns stands in for that of the entries.
        scale = columns.scale[variables]
        share = min(n_classes * inner(scale, scale) / self._mass, 1.0)
        width = min(order, n // n_classes)
        n_dense = min(width, work.n_dense_entries / work.n_rows)
        n_sparse = min(width, share * work.n_sparse_entries / work.n_rows)
        per_row = nanoseconds.DENSE_PAIR * n_dense**2 + nanoseconds.SPARSE_PAIR * n_sparse * (
            n_sparse + n_dense
        )
        gram = self._pass + work.n_rows * per_row + nanoseconds.REQUEST
        if work.n_groups is not None:
            gram += self._pass + work.n_groups * nanoseconds.DENSE_PAIR * width**2
        n_grams = max(n_classes * (n_classes - 1) // 2, 1)
        dense = (
            n_grams * gram
            + nanoseconds.ROOT_MATRIX_ENTRY * order**2
            + nanoseconds.FACTORISATIONS * order**3
        )
        return dense / product
