"""The agents' losses, without the ridge, as the root asks after them. Points are working ones."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._binding.sums.base import LossSums, Moments, Totals
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn, Symmetric


class Query(NamedTuple):
    """Evaluate the loss at x. `kernels/smooth/expansions.py` explains the other two."""

    x: Array
    damping: float
    cap_level: float


class Evaluation(NamedTuple):
    gradient: ByColumn
    totals: Totals
    hessian: Symmetric | None = None
    """On all variables, if it was asked for along with the gradient."""


class Hessian(NamedTuple):
    """Sum the Hessian on these variables, at the point of the last query."""

    variables: Array


class Diagonal(NamedTuple):
    """Sum the Hessian's diagonal there, and the columns with the same weights."""


class Product(NamedTuple):
    v: Array


class SummedLoss:
    """Every process evaluates its own part. The other methods are for the root, within `lead`."""

    def __init__(self, sums: LossSums, communicator: Communicator) -> None:
        self.sums = sums
        self.n_passes = 0
        """How many gradients and Hessian-vector products the agents have each worked out."""
        self._ask = communicator.ask
        communicator.serve(Query, self.own_part)
        communicator.serve(Hessian, self._own_hessian)
        communicator.serve(Diagonal, lambda request: list(map(ByColumn, sums.moments())))
        communicator.serve(Product, self._own_product)

    def own_part(self, query: Query, with_hessian: bool = False) -> Evaluation:
        self.n_passes += 1
        gradient, totals = self.sums.expand(*query)
        hessian = self._own_hessian(Hessian(np.arange(len(gradient)))) if with_hessian else None
        return Evaluation(ByColumn(gradient), totals, hessian)

    def _own_hessian(self, request: Hessian) -> Symmetric:
        variables = request.variables.astype(np.intp)
        return Symmetric(self.sums.hessian(variables), variables)

    def _own_product(self, request: Product) -> ByColumn:
        self.n_passes += 1
        return ByColumn(self.sums.product(request.v))

    def evaluate(self, query: Query) -> Evaluation:
        return self._ask(query)

    def hessian(self, variables: Array) -> Array:
        return self._ask(Hessian(variables)).matrix

    def moments(self) -> Moments:
        return Moments(*(part.values for part in self._ask(Diagonal())))

    def product(self, v: Array) -> Array:
        return self._ask(Product(v)).values
