"""A solver that is set up once for a problem's rows and a network, and serves many penalties."""

import dataclasses
import itertools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from dipgm_kernels.newton.series import MOST_ROUNDS

from .._base.limits import within_memory
from .._certificate.endings import Ending
from .._communication.processes import Processes
from .._engine.conclusion import conclude
from .._engine.groundwork import Groundwork
from .._forms.assignment import Assignment
from .._forms.blockwise import blockwise
from .._forms.form import Separable
from .._model.bound import BoundProblem
from .._model.network import Network
from .._model.penalties.holdings import Holdings, read_holdings
from .._model.problem import ProblemData
from .._results.outcome import Outcome
from .._results.result import Result
from .._smooth.terms import SmoothTerms
from .arguments import SolveArguments
from .continuation import Continuation, Fit, can_continue
from .solve import driver_for


class BoundPenalty(NamedTuple):
    """The agents' penalties, validated and bound. They suit any rows with the same columns."""

    holdings: Holdings
    assignment: Assignment
    weights: Separable | None
    """Those of an elastic net, if that is what all agents hold."""


def bind_penalty(penalty: Any, smooth: SmoothTerms) -> BoundPenalty:
    """`penalty` is anything that `Problem` takes."""
    holdings = read_holdings(penalty, smooth.n_agents, smooth.n_inputs)
    assignment = smooth.with_penalties(holdings.bind(smooth.n_inputs))
    weights = None
    if len(assignment.forms) == 1 and not assignment.forms[0].constrains:
        blocks = blockwise(assignment.forms[0])
        weights = blocks.separable if blocks is not None and blocks.owners is None else None
    return BoundPenalty(holdings, assignment, weights)


class PreparedSolver:
    """Each solve starts from the last one that converged, and from all that it has built."""

    def __init__(self, problem: ProblemData, network: Network, arguments: SolveArguments) -> None:
        self.groundwork = Groundwork()
        self._problem = problem
        self._network = network
        self._arguments = dataclasses.replace(arguments, groundwork=self.groundwork)
        self._start: Fit | None = None
        self._last: Continuation | None = None
        """One that has ended just before the next penalty."""
        self._n_fruitless = 0
        self._n_to_skip = 0

    def solve(self, penalty: BoundPenalty) -> Result:
        return self._solve_from(penalty, [])[0].result()

    def solve_each(self, penalties: Sequence[BoundPenalty]) -> list[Fit]:
        """After Ctrl-C the list ends with the interrupted solve."""
        fits: list[Fit] = []
        while len(fits) < len(penalties) and not (fits and fits[-1].was_interrupted):
            penalty, *later = penalties[len(fits) :]
            fits += self._solve_from(penalty, later)
        return fits

    def _next_arguments(self) -> SolveArguments:
        """Return those of the next solve. One that the callback has stopped ends in that round."""
        arguments = self._arguments
        if self._start is not None:
            arguments = dataclasses.replace(arguments, x0=self._start.result())
        if self._last is not None and (n_iter := self._last.stopped_after):
            return dataclasses.replace(arguments, callback=lambda _: True, callback_every=n_iter)
        return arguments

    def _solve_from(self, penalty: BoundPenalty, later: list[BoundPenalty]) -> list[Fit]:
        """Solve with one penalty, and go on with as many later ones as its run can."""
        began = time.perf_counter()
        bound = BoundProblem(self._problem.bound.smooth, penalty.assignment, {})
        problem = ProblemData(self._problem.loss, penalty.holdings, bound)
        with (
            within_memory("this solve"),
            driver_for(Processes(), problem, self._network, self._next_arguments()) as driver,
        ):
            last = self._last
            self._last = None
            if last is not None:
                driver.run.context.communicator.ledger.books.accounts[:] += last.in_vain
            is_interrupted = last is not None and last.was_interrupted
            ending = Ending(Outcome.INTERRUPTED) if is_interrupted else driver.drive()
            first = conclude(driver, ending, time.perf_counter() - began)
            fits = [Fit.of(first)]
            if not first.converged:
                self.groundwork.forget_solves()
                return fits
            weights = _leading_weights(later) if penalty.weights is not None else []
            if weights and can_continue(driver, MOST_ROUNDS):
                fits += self._go_on(Continuation(driver, first), weights)
        self._start = fits[-1]
        return fits

    def _go_on(self, continuation: Continuation, weights: list[Separable]) -> list[Fit]:
        """Where no point passes at once, as if each needs a search, this is tried ever less."""
        if self._n_to_skip:
            self._n_to_skip -= 1
            return []
        fits = continuation.solve(weights)
        self._last = continuation
        self._n_fruitless = 0 if fits else self._n_fruitless + 1
        self._n_to_skip = 2**self._n_fruitless - 1
        return fits


def _leading_weights(penalties: list[BoundPenalty]) -> list[Separable]:
    weights: list[Any] = [penalty.weights for penalty in penalties]
    return list(itertools.takewhile(bool, weights))
