"""Decides when to ask the certificate about a run, and what the run may say for itself."""

import functools
import math

import numpy as np
from dipgm_kernels.compiler.records import Record

from .._certificate import infeasibility
from .._certificate.certificate import Certificate, Inquiry, may_lack_optimum
from .._certificate.endings import Ending, Report, decide
from .._results.outcome import Outcome
from .compiled.run import CompiledRun
from .context import SolveContext
from .run import Run

# Once the certificate's figures have not halved in twice as many rounds, and so many more, the run
# can do no better.
_PATIENCE = 200
# Under random faults, x is watched over an eighth of the run, and at least so many rounds.
_LEAST_WINDOW = 32
# Over such a window, rounding alone moves x by these shares of its size and of its first change.
_WINDOW_ROUNDING = 1e-13
_FIRST_ROUNDING = 1e-15
# After a failed certificate, the next waits for a quarter more rounds, and for at least so many.
_LEAST_WAIT = 10
# If the change keeps more than these shares while the rounds double, the problem may be infeasible
# or have no optimum.
_KEPT_IF_INFEASIBLE = 0.5
_KEPT_IF_UNBOUNDED = 0.01
# The search for a common point may take as many sums as the run has had rounds, and at least the
# first figure. When Newton's method has stalled there is little else to hope for, and it gets the
# second.
_SEARCH_STEPS = 500
_SEARCH_STEPS_IF_STALLED = 5000


class Watch(Record):
    """When the next tests are due, and what the last ones found."""

    next_round: int = 256
    change: float = math.inf
    caps_round: int = 1
    caps_checked: bool = False
    rebuilt_round: int = 0
    audit_error: float = math.inf
    audit_round: int = 0
    """The certificate's worst figure when it last halved, and the round of that."""
    window_round: int = _LEAST_WINDOW


class Supervisor:
    """Judges a run between its rounds, and books what it sends under "stopping".

    If the faults let no sum through, it decides nothing.
    """

    def __init__(self, context: SolveContext, exact: bool) -> None:
        self.watch = Watch()
        self._context = context
        self._monitor = context.monitor
        self._exact = exact
        self._last_test: tuple[int, Inquiry] | None = None
        self._can_judge = context.monitor.tol > 0 and not context.communicator.is_cut
        self._may_be_infeasible = False

    @functools.cached_property
    def certificate(self) -> Certificate:
        context = self._context
        return Certificate(
            context.problem, context.communicator, context.n_threads, context.groundwork
        )

    @property
    def _may_be_unbounded(self) -> bool:
        return may_lack_optimum(self._context.smooth)

    @property
    def tested(self) -> Inquiry | None:
        """The inquiry that has measured the run's present answer, if there is one."""
        if self._last_test is None or self._last_test[0] != self._monitor.round:
            return None
        return self._last_test[1]

    def finds_empty_domain(self) -> bool:
        """Before the first round, whether some agent's own constraints have no common point."""
        context = self._context
        find = functools.partial(infeasibility.has_empty_domain, context.penalties)
        own = np.array([context.processes.together(find), context.penalties.constrains], float)
        is_empty, constrains = context.communicator.maximum(own).tolist()
        self._may_be_infeasible = self._can_judge and bool(constrains)
        return bool(is_empty)

    def rounds_to_next_test(self, run: Run) -> int:
        watch = self.watch
        due = []
        is_first_order = isinstance(run, CompiledRun)
        if self._may_be_infeasible or (
            is_first_order and self._can_judge and self._may_be_unbounded
        ):
            due.append(watch.next_round)
        if isinstance(run, CompiledRun):
            if run.context.caps.size:
                due.append(watch.caps_round)
            if run.round.is_random:
                due.append(watch.window_round)
            if run.hand_over_round > self._monitor.round:
                due.append(run.hand_over_round)
        return max(min(due, default=2**62) - self._monitor.round, 1)

    def _inquiry(self, run: Run, least_steps: int = _SEARCH_STEPS) -> Inquiry:
        n_steps = max(self._monitor.round, least_steps) if self._may_be_infeasible else 0
        return Inquiry(self.certificate, run.answer, self._monitor.tol, n_steps)

    def _decide(self, report: Report, inquiry: Inquiry) -> Ending | None:
        ending = decide(report, inquiry, self._monitor.tol)
        if inquiry.tested is not None:
            self._last_test = self._monitor.round, inquiry
        return ending

    def at_last_round(self, run: Run) -> Ending:
        report = Report(may_be_infeasible=True, last_word=Outcome.OUT_OF_ROUNDS)
        ending = self._decide(report, self._inquiry(run))
        assert ending is not None
        return ending

    # Runs that judge their own steps

    def review_claim(self, run: Run, claim: Outcome | None) -> Ending | None:
        """Return how a run that estimates its own error ends, given how it claims to."""
        if claim is None:
            return self._review_long_run(run)
        if not self._can_judge:
            return None if claim in (Outcome.CONVERGED, Outcome.NO_OPTIMUM) else Ending(claim)
        has_reference = bool(self._monitor.reference_size)
        is_at_rest = claim is Outcome.ROUNDING or (claim is Outcome.CONVERGED and run.has_ended)
        if claim is Outcome.NO_OPTIMUM:
            report = Report(may_be_unbounded=True)
        elif claim is Outcome.CONVERGED and has_reference:
            report = Report(last_word=claim)
        elif is_at_rest:
            report = Report(not has_reference, True, True, Outcome.ROUNDING)
        elif claim is Outcome.CONVERGED:
            report = Report(is_near_optimum=True)
        else:
            has_stalled = claim is Outcome.STALLED
            report = Report(False, has_stalled, has_stalled, claim)
        n_steps = _SEARCH_STEPS if report.last_word is None else _SEARCH_STEPS_IF_STALLED
        return self._decide(report, self._inquiry(run, n_steps))

    def _review_long_run(self, run: Run) -> Ending | None:
        """Each time that the rounds have doubled, ask whether the constraints are the cause."""
        if not self._may_be_infeasible or self._monitor.round < self.watch.next_round:
            return None
        self.watch.next_round = 2 * self._monitor.round
        return self._decide(Report(may_be_infeasible=True), self._inquiry(run))

    # First-order runs

    def has_come_to_rest(self, run: CompiledRun, claim: Outcome | None) -> bool:
        """Whether the rounds' own test is met, or under random faults that over a window."""
        monitor = self._monitor
        if run.round.is_random and monitor.round >= self.watch.window_round:
            has_rested = self._has_rested_over_window(run)
            if has_rested and monitor.may_stop and not monitor.reference_size:
                return True
        return claim is Outcome.CONVERGED

    def _has_rested_over_window(self, run: CompiledRun) -> bool:
        """Whether x has moved less than the tolerance over a window in which all have woken."""
        assembly = run.round.assembly
        assert run.round.earlier is not None
        monitor = self._monitor
        has_woken = np.ones(1) if assembly.faulty is None else assembly.faulty.has_woken
        earlier = assembly.buffers.read(run.round.earlier)
        self.watch.window_round = monitor.round + max(_LEAST_WINDOW, monitor.round // 8)
        with np.errstate(over="ignore"):
            own = [
                np.square(run.x - earlier).sum(),
                np.square(run.x).sum(),
                (has_woken == 0).sum(),
            ]
        change, size, n_asleep = self._context.communicator.sum(np.array(own))
        if n_asleep or not self._can_judge:
            return False
        assembly.buffers.write(run.round.earlier, run.x)
        has_woken[:] = 0
        rounding = _WINDOW_ROUNDING * math.sqrt(size) + _FIRST_ROUNDING * monitor.first_change
        return math.sqrt(change) <= max(monitor.tol * math.sqrt(size), rounding)

    def review_rest(self, run: CompiledRun) -> Ending | None:
        """Test a method at rest. Its own test sees only changes, which may be tiny anywhere."""
        monitor = self._monitor
        inquiry = self._inquiry(run)
        if monitor.reference_size or not self._exact:
            last_word = Outcome.CONVERGED if monitor.reference_size else Outcome.SETTLED
            return self._decide(Report(last_word=last_word), inquiry)
        report = Report(is_near_optimum=True, may_be_unbounded=True)
        if self._has_stopped_improving(inquiry.optimality().worst):
            last_word = Outcome.ROUNDING if run.is_proven else Outcome.OFF_TARGET
            report = Report(True, True, True, last_word)
        next_test = monitor.round + monitor.round // 4 + _LEAST_WAIT
        monitor.earliest_stop = max(monitor.earliest_stop, next_test)
        return self._decide(report, inquiry)

    def _has_stopped_improving(self, worst: float) -> bool:
        watch = self.watch
        if worst < 0.5 * watch.audit_error or not watch.audit_round:
            watch.audit_error = worst
            watch.audit_round = self._monitor.round
        return self._monitor.round >= 2 * watch.audit_round + _PATIENCE

    def review_progress(self, run: CompiledRun) -> Ending | None:
        """Each time that the rounds have doubled, look for the cause if the run is slow."""
        monitor = self._monitor
        watch = self.watch
        may_be_ill_posed = self._can_judge and (self._may_be_infeasible or self._may_be_unbounded)
        if not may_be_ill_posed or monitor.round < watch.next_round:
            return None
        kept = monitor.change / watch.change if watch.change else 0.0
        watch.next_round = 2 * monitor.round
        watch.change = monitor.change
        report = Report(False, kept > _KEPT_IF_INFEASIBLE, kept > _KEPT_IF_UNBOUNDED)
        return self._decide(report, self._inquiry(run))
