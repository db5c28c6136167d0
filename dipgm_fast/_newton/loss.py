"""The agents' losses, without the ridge, as the root asks after them. Points are working ones."""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.solvers.measures import copy_block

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
    n_known: int
    """The root already has the entries among so many first variables."""


class Diagonal(NamedTuple):
    """Sum the Hessian's diagonal there, and the columns with the same weights."""


class Product(NamedTuple):
    v: Array


class Expanded(NamedTuple):
    """This process's own gradient and totals at a query."""

    query: Query
    gradient: Array
    totals: Totals


class SummedLoss:
    """Every process evaluates its own part. The other methods are for the root, within `lead`."""

    def __init__(self, sums: LossSums, communicator: Communicator, has_flats: bool) -> None:
        self.sums = sums
        self.n_passes = 0
        """How many gradients and Hessian-vector products the agents have each worked out."""
        self.last: Expanded | None = None
        self._has_flats = has_flats
        self._ask = communicator.ask
        communicator.serve(Query, self.own_part)
        communicator.serve(Hessian, self._own_hessian)
        communicator.serve(Diagonal, self._own_moments)
        communicator.serve(Product, self._own_product)

    def _is_inherited(self, query: Query) -> bool:
        """Along a path, a solve starts where the one before ended, and so needs no first pass."""
        if self.last is None or self.n_passes:
            return False
        last = self.last.query
        is_damped_alike = last.damping == query.damping or not self._has_flats
        return is_damped_alike and last.cap_level == query.cap_level and last.x is query.x

    def own_part(self, query: Query, with_hessian: bool = False) -> Evaluation:
        if self.last is None or not self._is_inherited(query):
            self.n_passes += 1
            self.last = Expanded(query, *self.sums.expand(*query))
        _, gradient, totals = self.last
        hessian = self._own_hessian(Hessian(np.arange(len(gradient)), 0)) if with_hessian else None
        return Evaluation(ByColumn(gradient), totals, hessian)

    def _forget_drift(self) -> None:
        """Drift is measured from the last Hessian, which is about to be summed at this point."""
        assert self.last is not None
        self.last = self.last._replace(totals=self.last.totals._replace(n_drifted=0))

    def _own_hessian(self, request: Hessian) -> Symmetric:
        self._forget_drift()
        variables = request.variables.astype(np.intp)
        return Symmetric(self.sums.hessian(variables, request.n_known), variables, request.n_known)

    def _own_moments(self, request: Diagonal) -> list[ByColumn]:
        self._forget_drift()
        return list(map(ByColumn, self.sums.moments()))

    def _own_product(self, request: Product) -> ByColumn:
        self.n_passes += 1
        return ByColumn(self.sums.product(request.v))

    def evaluate(self, query: Query) -> Evaluation:
        return self._ask(query)

    def hessian(self, variables: Array) -> Array:
        return self._ask(Hessian(variables, 0)).matrix

    def extended_hessian(self, variables: Array, known: Array, hessian: Array) -> Array:
        """Given that on some known variables, the agents sum only the other rows and columns."""
        is_known = np.isin(variables, known)
        order = np.argsort(~is_known, kind="stable")
        n_known = int(is_known.sum())
        matrix = self._ask(Hessian(variables[order], n_known)).matrix
        copy_block(hessian, known.searchsorted(variables[is_known]), matrix)
        out = np.empty_like(matrix)
        copy_block(matrix, np.argsort(order), out)
        return out

    def moments(self) -> Moments:
        return Moments(*(part.values for part in self._ask(Diagonal())))

    def product(self, v: Array) -> Array:
        return self._ask(Product(v)).values
