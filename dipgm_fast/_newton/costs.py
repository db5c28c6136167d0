"""Predicts whether a dense Hessian or products with it will solve the subproblem sooner.

The prediction uses counts alone, never a clock, so a run is the same on every machine. Times are
nanoseconds on one core, and need only be right within a factor of about two.
"""

import dataclasses

from .._base.checks import Array
from .._scaling.columns import Columns
from .._scaling.vectors import inner
from .subproblems.base import MOST_VARIABLES

# A pass over the rows: for each dense entry, sparse entry, row, and column of a shard.
_DENSE_ENTRY = 0.5
_SPARSE_ENTRY = 2.0
_ROW = 4.0
_SHARD_COLUMN = 1.0
# A Gram matrix: for each pair of a row's dense entries, and each pair with a sparse one.
_DENSE_PAIR = 0.025
_SPARSE_PAIR = 0.4
# The root's work: for each entry of a vector or a matrix, and for a few factorisations of order w,
# over w³.
_VECTOR_ENTRY = 15.0
_MATRIX_ENTRY = 30.0
_FACTORISATIONS = 0.03
# Any request also costs its Python and its trip along the tree. So small problems stay dense, which
# takes the fewest hops.
_REQUEST = 200_000.0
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

    def begin_round(self) -> None:
        self.expected = max(self.expected, self.spent)
        self.spent = 0


class Costs:
    def __init__(self, columns: Columns, is_quadratic: bool, has_groups: bool) -> None:
        self._columns = columns
        self._rounds_per_hessian = _ROUNDS_PER_HESSIAN if is_quadratic else 1
        self._product_factor = _GROUP_FACTOR if has_groups else 1
        work = columns.workload
        self._pass = _DENSE_ENTRY * work.n_dense_entries + _SPARSE_ENTRY * work.n_sparse_entries
        self._pass += _ROW * work.n_rows + _SHARD_COLUMN * work.n_shard_columns
        self._mass = inner(columns.scale, columns.scale)

    def prefers_dense(self, variables: Array, effort: Effort, is_complete: bool) -> bool:
        if len(variables) > MOST_VARIABLES:
            return False
        n_rounds = self._rounds_per_hessian if is_complete else _ROUGH_SHARE
        n_products = self._product_factor * n_rounds * effort.expected
        return self._dense_in_products(variables) <= n_products

    def allowed_products(self, variables: Array) -> int:
        """A round stops once it has cost as much as a dense one, and so raises the expectation."""
        if len(variables) > MOST_VARIABLES:
            return _MOST_PRODUCTS
        return min(int(self._dense_in_products(variables)) + 1, _MOST_PRODUCTS)

    def _dense_in_products(self, variables: Array) -> float:
        columns = self._columns
        work = self._columns.workload
        if not work.n_rows:
            # The Hessian was given as a matrix.
            return 0.0
        n = len(columns.scale)
        order = len(variables)
        n_classes = columns.coordinates.n_classes
        product = n_classes * self._pass + _VECTOR_ENTRY * (n + order) + _REQUEST

        # The share of the squares that is in these columns stands in for that of the entries.
        scale = columns.scale[variables]
        share = min(n_classes * inner(scale, scale) / self._mass, 1.0)
        width = min(order, n // n_classes)
        n_dense = min(width, work.n_dense_entries / work.n_rows)
        n_sparse = min(width, share * work.n_sparse_entries / work.n_rows)
        per_row = _DENSE_PAIR * n_dense**2 + _SPARSE_PAIR * n_sparse * (n_sparse + n_dense)
        gram = self._pass + work.n_rows * per_row + _REQUEST
        if work.n_groups is not None:
            gram += self._pass + work.n_groups * _DENSE_PAIR * width**2
        n_grams = max(n_classes * (n_classes - 1) // 2, 1)
        dense = n_grams * gram + _MATRIX_ENTRY * order**2 + _FACTORISATIONS * order**3
        return dense / product
