"""The rare decisions between rounds: whether a run's claims hold, and when to raise its caps."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._certificate import infeasibility
from .._certificate.certificate import Certificate, Optimality, allowance
from .._communication.ledger import Purpose
from .._results.outcome import Outcome
from .._scaling.survey import Survey, has_unused_columns
from .compiled.run import CompiledRun
from .context import SolveContext
from .run import Run

# Caps are checked when the change has fallen by this factor or, should it stall, when the rounds
# have doubled, but no sooner than after so many.
_FALL_BETWEEN_CAP_CHECKS = 30
_ROUNDS_BETWEEN_CAP_CHECKS = 200
# Once the certificate's figures have not halved in twice as many rounds, and so many more, they are
# rounding. They then pass up to this size.
_PATIENCE = 200
_LAST_RESORT = 1e-5
# Under random faults, x is watched over an eighth of the run, and at least so many rounds.
_LEAST_WINDOW = 32
# Over such a window, rounding alone moves x by these shares of its size and of its first change.
_WINDOW_ROUNDING = 1e-13
_FIRST_ROUNDING = 1e-15
# After a failed certificate, the next waits for a quarter more rounds, and for at least so many.
_LEAST_WAIT = 10
# If the change keeps more than these shares while the rounds double, a clash or an escape is
# sought.
_KEPT_IN_A_CLASH = 0.5
_KEPT_IN_AN_ESCAPE = 0.01
# The search for a clash may take as many sums as the run has had rounds, and at least the first
# figure. When Newton's method has stalled there is little else to hope for, and it gets the second.
_CLASH_STEPS = 500
_CLASH_STEPS_IF_STALLED = 5000
# Caps are raised for all rows that are this near to theirs, to so many times what is needed. As an
# iterate may be far astray, they rise by no more than the last factor at once.
_NEAR_CAP = 0.7
_CAP_ROOM = 2
_MOST_CAP_RAISE = 8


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
    has_drifted: bool = False
    """Whether the run has ever suspected that there is no optimum."""


class Supervisor:
    """Judges a run between its rounds, and books what it sends under "stopping".

    If the faults let no sum through, it decides nothing.
    """

    def __init__(self, context: SolveContext, exact: bool) -> None:
        self.watch = Watch()
        self._context = context
        self._monitor = context.monitor
        self._exact = exact
        self._certificates: dict[Survey | None, Certificate] = {}
        self.measured: tuple[int, Array, Optimality] | None = None
        """The round, the point and the figures of the certificate's last test."""
        smooth = context.smooth
        self._has_caps = smooth.loss.caps is not None
        self._can_judge = context.monitor.tol > 0 and not context.communicator.is_cut
        has_free_direction = smooth.l2 == 0 or smooth.has_intercept
        can_fall_for_ever = smooth.loss.escape is not None or not smooth.loss.has_rows
        self._may_escape = self._can_judge and has_free_direction and can_fall_for_ever
        self._may_clash = False

    def finds_empty_domain(self) -> bool:
        """Before the first round, whether some agent's own constraints clash."""
        context = self._context
        find = functools.partial(infeasibility.has_empty_domain, context.penalties)
        own = np.array([context.processes.together(find), context.penalties.constrains], float)
        is_empty, constrains = context.communicator.maximum(own)
        self._may_clash = self._can_judge and bool(constrains)
        return bool(is_empty)

    def rounds_to_next_test(self, run: Run) -> int:
        watch = self.watch
        due = []
        if isinstance(run, CompiledRun):
            if self._may_clash or self._may_escape:
                due.append(watch.next_round)
            if self._has_caps:
                due.append(watch.caps_round)
            if run.round.is_random:
                due.append(watch.window_round)
            if run.hand_over_round > self._monitor.round:
                due.append(run.hand_over_round)
        return max(min(due, default=2**62) - self._monitor.round, 1)

    # The certificate

    def _certificate(self, run: Run) -> Certificate:
        """Return a certificate that shares the run's survey of the columns, if the run has one."""
        context = self._context
        communicator = self._context.communicator
        if run.survey not in self._certificates:
            survey = run.survey
            if survey is None:
                if communicator.maximum(float(has_unused_columns(context.smooth))):
                    communicator.learn_supports(context.smooth.rows, context.smooth.n)
                survey = Survey(context.smooth, communicator, context.n_threads)
            certificate = Certificate(context.problem.bound, survey, communicator)
            self._certificates = {run.survey: certificate}
        return self._certificates[run.survey]

    def _worst_figure(self, run: Run) -> float:
        x, claims, error, least_objective = run.answer()
        found = self._certificate(run).measure(x, claims, error, self._monitor.tol, least_objective)
        self.measured = self._monitor.round, x, found
        return found.worst

    def _has_no_optimum(self, run: Run) -> bool:
        if not self._may_escape:
            return False
        return self._certificate(run).has_no_optimum(run.best_point(False), run.last_step())

    def agents_clash(self, run: Run, least_steps: int = _CLASH_STEPS) -> bool:
        if not self._may_clash:
            return False
        context = self._context
        n_steps = max(self._monitor.round, least_steps)
        with np.errstate(all="ignore"):
            x = run.best_point(False)
            return infeasibility.agents_clash(context.penalties, context.communicator, x, n_steps)

    # Runs that judge their own steps

    def review_claim(self, run: Run, ending: Outcome | None) -> Outcome | None:
        """Return how a run that estimates its own error ends, given how it claims to."""
        if ending is None or not self._can_judge:
            return None if ending is Outcome.NO_OPTIMUM else ending
        if ending is Outcome.CONVERGED:
            if self._monitor.reference_size:
                return ending
            if self.watch.has_drifted and self._has_no_optimum(run):
                return Outcome.NO_OPTIMUM
            if self._worst_figure(run) <= allowance(self._monitor.tol):
                return ending
            if not run.has_ended:
                return None
            ending = Outcome.ROUNDING
        if ending in (Outcome.NO_OPTIMUM, Outcome.ROUNDING, Outcome.STALLED):
            self.watch.has_drifted = True
            if ending is not Outcome.NO_OPTIMUM and self.agents_clash(run, _CLASH_STEPS_IF_STALLED):
                return Outcome.INFEASIBLE
            if self._has_no_optimum(run):
                return Outcome.INFEASIBLE if self.agents_clash(run) else Outcome.NO_OPTIMUM
        return None if ending is Outcome.NO_OPTIMUM else ending

    # First-order runs

    def review(
        self, run: CompiledRun, ending: Outcome | None, build: Callable[[SolveContext], Run]
    ) -> tuple[Run, Outcome | None]:
        """Return the run that goes on, which is a new one if the caps were raised,
        and any ending.
        """
        monitor = self._monitor
        watch = self.watch
        if run.round.is_random and monitor.round >= watch.window_round:
            has_rested = self._has_rested(run)
            if has_rested and monitor.may_stop and not monitor.reference_size:
                ending = Outcome.CONVERGED
        if ending is Outcome.CONVERGED and not monitor.reference_size:
            ending = self._judge_rest(run)
        if ending is None and monitor.round >= watch.next_round:
            ending = self._explain_slowness(run)
        caps = self._due_caps(run) if ending is None and self._has_caps else None
        if caps is None:
            return run, ending
        with self._context.communicator.purpose(Purpose.SET_UP):
            return build(dataclasses.replace(run.context, caps=caps, start=run.as_start())), None

    def _has_rested(self, run: CompiledRun) -> bool:
        """Whether x has moved less than the tolerance over a window in which all have woken."""
        assembly = run.round.assembly
        assert assembly.faulty is not None and run.round.earlier is not None
        monitor = self._monitor
        has_woken = assembly.faulty.has_woken
        earlier = assembly.buffers.own(run.round.earlier)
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
        earlier[:] = run.x
        has_woken[:] = 0
        rounding = _WINDOW_ROUNDING * math.sqrt(size) + _FIRST_ROUNDING * monitor.first_change
        return math.sqrt(change) <= max(monitor.tol * math.sqrt(size), rounding)

    def _judge_rest(self, run: CompiledRun) -> Outcome | None:
        """Test a method that has come to rest. Its own test sees only changes, which may be tiny
        anywhere.
        """
        monitor = self._monitor
        watch = self.watch
        if self._has_caps and _raised_caps(run) is not None:
            monitor.may_stop = False
            return None
        if not self._exact:
            return Outcome.SETTLED
        if self._has_no_optimum(run):
            return Outcome.NO_OPTIMUM
        worst = self._worst_figure(run)
        if worst <= allowance(monitor.tol):
            return Outcome.CONVERGED
        if worst < 0.5 * watch.audit_error or not watch.audit_round:
            watch.audit_error = worst
            watch.audit_round = monitor.round
        elif monitor.round >= 2 * watch.audit_round + _PATIENCE:
            if worst <= _LAST_RESORT:
                return Outcome.CONVERGED
            if self.agents_clash(run):
                return Outcome.INFEASIBLE
            return Outcome.ROUNDING if run.is_proven else Outcome.OFF_TARGET
        next_test = monitor.round + monitor.round // 4 + _LEAST_WAIT
        monitor.earliest_stop = max(monitor.earliest_stop, next_test)
        return None

    def _explain_slowness(self, run: CompiledRun) -> Outcome | None:
        monitor = self._monitor
        watch = self.watch
        if not (self._may_clash or self._may_escape):
            return None
        kept = monitor.change / watch.change if watch.change else 0.0
        watch.next_round = 2 * monitor.round
        watch.change = monitor.change
        if kept > _KEPT_IN_A_CLASH and self.agents_clash(run):
            return Outcome.INFEASIBLE
        if kept > _KEPT_IN_AN_ESCAPE and self._has_no_optimum(run):
            return Outcome.NO_OPTIMUM
        return None

    def _due_caps(self, run: Run) -> Array | None:
        """Return raised caps if they are due. Only the iterates decide when, and never the
        tolerance.
        """
        monitor = self._monitor
        watch = self.watch
        has_fallen = monitor.measured and monitor.change <= monitor.pause_below
        if not (has_fallen or monitor.round >= watch.caps_round):
            return None
        is_due = watch.caps_checked and not self._context.communicator.is_cut
        caps = _raised_caps(run) if is_due else None
        monitor.may_stop = True
        watch.caps_checked = caps is None
        if caps is None:
            wait = max(monitor.round - watch.rebuilt_round, _ROUNDS_BETWEEN_CAP_CHECKS)
            watch.caps_round = monitor.round + wait
            monitor.pause_below = monitor.change / _FALL_BETWEEN_CAP_CHECKS
        else:
            watch.caps_round = monitor.round + 1
            watch.rebuilt_round = monitor.round
            monitor.pause_below = -1.0
        return caps


def _raised_caps(run: Run) -> Array | None:
    """New caps if, at any agent, some row's curvature is past its cap."""
    smooth = run.context.smooth
    caps = run.context.caps
    needed = smooth.row_curvatures(np.ascontiguousarray(run.x))
    is_past = smooth.storage.computed(_is_past, needed, caps, smooth.weight, dtype=bool)
    if not run.context.largest(is_past):
        return None
    return smooth.storage.computed(_raised, needed, caps, smooth.weight)


def _is_past(needed: Array, caps: Array, weight: Array) -> Array:
    return (needed > caps) & (weight > 0)


def _raised(needed: Array, caps: Array, weight: Array) -> Array:
    is_near = (needed > _NEAR_CAP * caps) & (weight > 0)
    return np.where(is_near, np.minimum(_CAP_ROOM * needed, _MOST_CAP_RAISE * caps), caps)
