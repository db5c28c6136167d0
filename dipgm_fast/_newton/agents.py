"""Carries the root's requests to the agents' losses, and their replies back.

Where there is something to send, Python does so through the communicator. In one process without
faults there is not, and kernels only book the same messages.
"""

from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.algebra.measures import copy_block
from dipgm_kernels.newton import agents as kernels
from dipgm_kernels.newton.model import Model
from dipgm_kernels.newton.root import Merits
from dipgm_kernels.newton.state import Point, Verdict
from dipgm_kernels.newton.subproblems.products import Effort, Products
from dipgm_kernels.runtime.services import NO_SERVICE, Service

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn, Symmetric
from .._sums.base import LossSums, Restriction, new_evaluation
from .._sums.classes import ClassSums
from .subproblems.base import Solver


class Query(NamedTuple):
    """Evaluate the loss at this `Point`."""

    x: Array
    damping: float
    cap_level: float


class Hessian(NamedTuple):
    """Sum the Hessian on these variables, at the point that was evaluated last."""

    variables: Array
    n_known: int
    """The root already has the entries among so many first variables."""

    def equals(self, other: "Hessian") -> bool:
        return self.n_known == other.n_known and np.array_equal(self.variables, other.variables)


class Diagonal(NamedTuple):
    """Sum the Hessian's diagonal there, and the columns with the same weights."""

    variables: Array
    """It is empty if they are all."""


class CommonBlock(NamedTuple):
    """Sum the classes' common block there, on the variables of the last `Diagonal`."""


class Product(NamedTuple):
    """Multiply by the Hessian there, on the variables of the last `Diagonal`."""

    step: Array


class Told(NamedTuple):
    """A `Verdict` on its way down the tree."""

    x: Array
    damping: float
    cap_level: float
    wants_hessian: bool
    was_accepted: bool
    shows_trial: bool
    status: int
    error: float
    n_inner: int


def needs_carrying(communicator: Communicator, solver: Solver) -> bool:
    """Penalties that stay with their agents send their values along, which Python works out."""
    return communicator.processes.size > 1 or communicator.has_faults or not solver.is_at_root


class Agents:
    """Every process has one. Those away from the root `follow`, and the root calls the rest."""

    def __init__(
        self,
        sums: LossSums,
        communicator: Communicator,
        solver: Solver,
        verdict: Verdict,
        accepted: Point,
    ) -> None:
        self._sums = sums
        self._communicator = communicator
        self._solver = solver
        self._verdict = verdict
        self._accepted = accepted
        self._is_carried = needs_carrying(communicator, solver)
        self._hessian: tuple[Hessian, Service, Array] | None = None
        self._restriction: Restriction | None = None
        self.merits = Merits()
        self.there = sums.own
        """The sums of all agents."""
        if self._is_carried:
            self.there = new_evaluation(sums.own.x, sums.own.pulls)
        communicator.serve(
            {
                Query: self._own_sums,
                Hessian: self._own_hessian,
                Diagonal: self._own_moments,
                Product: self._own_product,
                CommonBlock: self._own_block,
            }
        )

    # This process's replies

    def _own_sums(self, query: Query) -> list[Any]:
        own = self._sums.expand(*query)
        own.n_passes += 1
        return [ByColumn(own.gradient), own.totals]

    def _own_hessian(self, request: Hessian) -> Symmetric:
        variables = request.variables.astype(np.intp)
        if self._hessian is None or not request.equals(self._hessian[0]):
            out = np.zeros((len(variables), len(variables)))
            self._hessian = request, self._sums.hessian(variables, request.n_known, out), out
        _, summing, out = self._hessian
        self._sums.host.perform(summing)
        return Symmetric(out, variables, request.n_known)

    def _restricted_to(self, variables: Array) -> Restriction:
        if self._restriction is None or not np.array_equal(variables, self._restriction.columns):
            # The last one's rows are freed first, if no model holds them.
            self._restriction = None
            self._restriction = self._sums.restricted_to(variables.astype(np.intp))
        return self._restriction

    def _own_moments(self, request: Diagonal) -> list[ByColumn]:
        variables = request.variables if len(request.variables) else np.arange(len(self.there.x))
        own = self._restricted_to(variables)
        return [ByColumn(moment, own.columns) for moment in own.moments()]

    def _own_block(self, request: CommonBlock) -> Symmetric:
        assert isinstance(self._sums, ClassSums) and self._restriction is not None
        return Symmetric(self._sums.common_block(self._restriction.columns))

    def _own_product(self, request: Product) -> ByColumn:
        own = self._restriction
        assert own is not None
        own.step[:] = request.step
        self._sums.own.n_passes += 1
        self._sums.host.perform(own.multiplying)
        return ByColumn(own.product, own.columns)

    # The two ends of a round

    def _report(self, model: Model | None) -> None:
        """The agents know the trial from the round before, so this needs no request."""
        verdict = self._verdict
        sums = self._own_sums(Query(verdict.x, verdict.damping, verdict.cap_level))
        hessian = None
        if verdict.wants_hessian:
            hessian = self._own_hessian(Hessian(np.arange(len(verdict.x)), 0))
        merits = None
        if not self._solver.is_at_root:
            merits = self._solver.merits(self._accepted.x, verdict.x)
        sums, hessian, merits = self._communicator.sum_at_root([list(sums), hessian, merits])
        self._take(*sums)
        if hessian is not None and model is not None:
            model.hessian[:] = hessian.matrix
        if merits is not None:
            self.merits.set_scalars(merits._asdict())

    def _take(self, gradient: ByColumn, totals: Array) -> None:
        self.there.gradient[:] = gradient.values
        self.there.totals[:] = totals

    def _tell(self) -> None:
        scalars: dict[str, Any] = self._verdict.scalars()
        self._communicator.broadcast(Told(self._verdict.x, **scalars))

    def take_part(self) -> None:
        """Take part in one round."""
        self._report(None)
        told = self._communicator.listen(Told)._asdict()
        if told["was_accepted"]:
            self._accepted.x[:] = self._verdict.x
            self._accepted.cap_level = self._verdict.cap_level
        self._verdict.x[:] = told.pop("x")
        self._verdict.set_scalars(told)

    def ends_of_round(self, model: Model | None) -> tuple[Service, Service]:
        """Return the services that evaluate and tell. A model's Hessian can come with the sums."""
        sums = self._sums
        if self._is_carried:
            return sums.host.service(self._report, model), sums.host.service(self._tell)
        numbers_in = self._communicator.numbers_in
        self._ends = op = kernels.Agents(
            books=self._communicator.ledger.books,
            verdict=self._verdict,
            verdict_numbers=len(Told._fields),
            own=sums.own,
            expansion=sums.expansion,
            evaluation_numbers=numbers_in([ByColumn(sums.own.gradient), sums.own.totals]),
            hessian=NO_SERVICE if model is None else self._summing,
            hessian_numbers=0 if model is None else self._hessian_numbers,
        )
        return Service.bind(kernels.evaluate, op), Service.bind(kernels.tell, op)

    @property
    def can_narrow(self) -> bool:
        return not self._is_carried and self._sums.can_narrow

    def evaluate_only(self, columns: Array | None) -> None:
        """From now on sum the gradient only on these columns, outside which x is 0, or on all."""
        sums = self._sums
        gradient = sums.own.gradient[slice(None) if columns is None else columns]
        reply = ByColumn(gradient, columns), sums.own.totals
        self._ends.evaluation_numbers = self._communicator.numbers_in(reply)
        self._ends.expansion = sums.expansion if columns is None else sums.narrowed_to(columns)

    # Requests

    def evaluate(self, point: Point) -> None:
        self._take(*self._communicator.ask(Query(point.x, point.damping, point.cap_level)))

    def summing_hessian(self, model: Model) -> Service:
        if self._is_carried:
            return self._sums.host.service(self._ask_hessian, model)
        self._summing = self._sums.hessian(model.variables, 0, model.hessian)
        reply = Symmetric(model.hessian, model.variables)
        self._hessian_numbers = self._communicator.numbers_in([reply])
        request = Hessian(model.variables, 0)
        return self._communicator.asking(request, self._summing, self._hessian_numbers)

    def _ask_hessian(self, model: Model) -> None:
        model.hessian[:] = self._communicator.ask(Hessian(model.variables, 0)).matrix

    def extend_hessian(self, model: Model, known: Array, hessian: Array) -> None:
        """Given that on some known variables, the agents sum only the other rows and columns."""
        variables = model.variables
        is_held = np.zeros(len(self.there.x), bool)
        is_held[known] = True
        is_known = is_held[variables]
        order = np.argsort(~is_known, kind="stable")
        matrix = self._communicator.ask(Hessian(variables[order], int(is_known.sum()))).matrix
        copy_block(hessian, known.searchsorted(variables[is_known]), matrix)
        copy_block(matrix, np.argsort(order), model.hessian)
        self._hessian = None

    def sum_moments(self, model: Model) -> None:
        are_all = len(model.variables) == len(self.there.x)
        firsts, seconds = self._communicator.ask(
            Diagonal(model.variables[: 0 if are_all else None])
        )
        model.firsts[:] = firsts.values
        model.seconds[:] = seconds.values

    def sum_with_block(self, products: Products) -> None:
        self.sum_moments(products.model)
        products.gram[:] = self._communicator.ask(CommonBlock()).matrix

    def products_with(self, model: Model, effort: Effort, block_order: int) -> Products:
        """Return the products with an implicit model, which serve once its moments are summed."""
        if self._is_carried:
            step, product = np.zeros((2, len(model.variables)))
            asking = self._sums.host.service(self._ask_product, step, product)
        else:
            own = self._restricted_to(model.variables)
            step = own.step
            product = own.product
            op = kernels.Multiplying(
                books=self._communicator.ledger.books,
                own=self._sums.own,
                step=step,
                reply=own.multiplying,
                reply_numbers=self._communicator.numbers_in([ByColumn(product, own.columns)]),
            )
            asking = Service.bind(kernels.multiply, op)
        diagonal = np.zeros(len(step))
        return Products(
            model=model,
            step=step,
            product=product,
            asking=asking,
            diagonal=diagonal,
            effort=effort,
            gram=np.zeros((block_order, block_order)),
        )

    def _ask_product(self, step: Array, product: Array) -> None:
        product[:] = self._communicator.ask(Product(step)).values
