"""The rare decisions between a first-order method's rounds: caps, clashes, escapes and the audit of
its answer.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record

from ..._base.checks import Array
from ..endings import Ending
from ..run import Run
from ..setting import Setting
from ..summed.audit import Audit
from . import feasibility
from .run import CompiledRun

# Caps are checked when the change has fallen by this factor or, should it stall, when the rounds
# have doubled.
_FALL_BETWEEN_CAP_CHECKS = 30
# The audit's estimate is a bound, and so is allowed this many times tol, and at least the second
# figure.
_AUDIT_MARGIN, _AUDIT_FLOOR, _LAST_RESORT = 10, 1e-6, 1e-5
_LEAST_WINDOW = 32


class Watch(Record):
    """When the next tests are due, and what the last ones found."""

    next_round: int = 256
    change: float = math.inf
    caps_round: int = 1
    caps_checked: bool = False
    rebuilt_round: int = 0
    audit_error: float = math.inf
    audit_round: int = 0
    window_round: int = _LEAST_WINDOW


class Supervisor:
    def __init__(self, setting: Setting, exact: bool) -> None:
        self.watch, self._monitor, self._exact, loss = (
            Watch(),
            setting.monitor,
            exact,
            setting.smooth.loss,
        )
        self._has_caps, is_judged = loss.caps is not None, setting.monitor.tol > 0
        self.may_clash = setting.peers.max(setting.penalties.constrains) and is_judged
        has_free_direction = setting.smooth.l2 == 0 or setting.smooth.has_intercept
        self._may_escape = (
            is_judged and has_free_direction and (loss.escape is not None or not loss.has_rows)
        )

    def rounds_to_next_test(self, run: Run) -> int:
        watch = self.watch
        due = [watch.next_round] * (self.may_clash or self._may_escape) + [
            watch.caps_round
        ] * self._has_caps
        due += [watch.window_round] * (isinstance(run, CompiledRun) and run.is_random)
        due += [run.hand_over_round] * (run.hand_over_round > self._monitor.round)
        return max(min(due, default=2**62) - self._monitor.round, 1)

    def review(
        self, run: CompiledRun, ending: Ending | None, build: Callable[[Setting], Run]
    ) -> tuple[Run, Ending | None]:
        """The run that goes on, which is a new one if the caps were raised, or how it ends."""
        monitor, watch = self._monitor, self.watch
        if (
            run.is_random
            and monitor.round >= watch.window_round
            and self._has_rested(run)
            and monitor.may_stop
        ):
            ending = Ending.CONVERGED if monitor.tol and not monitor.reference_size else ending
        if ending is Ending.CONVERGED and not monitor.reference_size:
            if self._has_caps and _raised_caps(run) is not None:
                ending, monitor.may_stop = None, False
            else:
                ending = self._audit(run) if self._exact else Ending.SETTLED
        if (
            ending is None
            and (self.may_clash or self._may_escape)
            and monitor.round >= watch.next_round
        ):
            fall, watch.next_round, watch.change = (
                monitor.change / watch.change,
                2 * monitor.round,
                monitor.change,
            )
            if self.may_clash and fall > 0.5 and agents_clash(run):
                ending = Ending.INFEASIBLE
            elif (
                self._may_escape
                and fall > 0.01
                and Audit(run.setting).has_no_optimum(run.best_point(False))
            ):
                ending = Ending.NO_OPTIMUM
        caps = self._due_caps(run) if ending is None and self._has_caps else None
        return run if caps is None else build(
            dataclasses.replace(run.setting, caps=caps, start=run.as_start())
        ), ending

    def _has_rested(self, run: CompiledRun) -> bool:
        """Whether x has moved less than the tolerance over the last eighth of the run, in which all
        have woken.
        """
        assert run.transport is not None
        monitor, has_woken = self._monitor, run.transport.has_woken
        self.watch.window_round = monitor.round + max(_LEAST_WINDOW, monitor.round // 8)
        with np.errstate(over="ignore"):
            own = [
                np.square(run.x - run.earlier).sum(),
                np.square(run.x).sum(),
                (has_woken == 0).sum(),
            ]
        change, size, n_asleep = run.setting.peers.sum(np.array(own))
        if n_asleep:
            return False
        run.earlier[:], has_woken[:] = run.x, 0
        return (
            math.sqrt(change)
            <= max(monitor.tol, 1e-13) * math.sqrt(size) + 1e-15 * monitor.first_change
        )

    def _audit(self, run: CompiledRun) -> Ending | None:
        """The method's own test sees the change of x, which can be tiny far from the optimum."""
        setting, monitor, watch, audit = run.setting, self._monitor, self.watch, Audit(run.setting)
        x, n = run.best_point(True), setting.smooth.n_features
        if self._may_escape and audit.has_no_optimum(x):
            return Ending.NO_OPTIMUM
        scatter = np.sqrt(
            setting.peers.sum(np.square(run.x - x).sum(axis=0)) / setting.network.n_agents
        )
        is_free = setting.peers.sum((run.answer[:, :n] == 0).sum(axis=0)) == 0
        is_free &= (
            setting.peers.sum(sum(1 * (x[:n] == bound) for bound in setting.penalties.bounds()))
            == 0
        )
        enough = max(_AUDIT_MARGIN * monitor.tol, _AUDIT_FLOOR)
        error = audit.error(
            x, scatter, run.subgradient(), np.append(is_free, np.ones(len(x) - n, bool)), enough
        )
        if error <= enough:
            return Ending.CONVERGED
        if error < 0.5 * watch.audit_error or not watch.audit_round:
            watch.audit_error, watch.audit_round = error, monitor.round
        elif monitor.round >= 2 * watch.audit_round + 200:
            return (
                Ending.CONVERGED
                if error <= _LAST_RESORT
                else Ending.ROUNDING
                if run.is_proven
                else Ending.OFF_TARGET
            )
        monitor.earliest_stop = max(monitor.earliest_stop, monitor.round + monitor.round // 4 + 10)
        return None

    def _due_caps(self, run: Run) -> Array | None:
        """Only the iterates decide when this acts, so that the tolerance cannot change them."""
        monitor, watch = self._monitor, self.watch
        has_fallen = monitor.measured and monitor.change <= monitor.pause_below
        if not (has_fallen or monitor.round >= watch.caps_round):
            return None
        caps, monitor.may_stop = _raised_caps(run) if watch.caps_checked else None, True
        if caps is None:
            watch.caps_checked, watch.caps_round = (
                True,
                monitor.round + max(monitor.round - watch.rebuilt_round, 200),
            )
            monitor.pause_below = monitor.change / _FALL_BETWEEN_CAP_CHECKS
        else:
            watch.caps_checked, watch.caps_round, watch.rebuilt_round = (
                False,
                monitor.round + 1,
                monitor.round,
            )
            monitor.pause_below = -1.0
        return caps


def agents_clash(run: Run, least_budget: int = 500) -> bool:
    return feasibility.agents_clash(
        run.setting, run.x, max(run.setting.monitor.round, least_budget)
    )


def _raised_caps(run: Run) -> Array | None:
    """New caps if, at any agent, some row's curvature is past its cap."""
    smooth, caps = run.setting.smooth, run.setting.caps
    assert smooth.loss.caps is not None
    needed = smooth.loss.caps.curvature_at(
        smooth.margins(np.ascontiguousarray(run.x)), smooth.target
    )
    needed *= smooth.weight > 0
    if not run.setting.largest(needed > caps):
        return None
    return np.where(needed > 0.7 * caps, np.minimum(2 * needed, 8 * caps), caps)
