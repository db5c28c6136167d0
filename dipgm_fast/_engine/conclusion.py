"""From the end of a run to its Result."""

import functools
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.warnings import ConvergenceWarning, warn
from .._binding.strata import StratumTerms
from .._communication.ledger import Purpose
from .._results.outcome import Outcome
from .._results.result import Result
from .._results.traffic import Traffic
from .compiled.run import CompiledRun
from .driver import Driver
from .run import Run
from .setting import Setting

# Below this residual the agents agree so well that one agent's exact zero speaks for all.
_CLOSE = 1e-6
# What to tell the user, by loss, when the objective falls for ever.
_WHY_NO_OPTIMUM = {
    "logistic": "the classes can be separated, at least on some rows",
    "multinomial": "some classes can be separated from others",
    "poisson": "some combination of columns, such as a level of a category, has only counts of 0",
    "negative-log": "some combination of columns has only targets of 0",
    "cox": "some combination of columns ranks every event first among those at risk",
}


def _unbounded_intercept(setting: Setting) -> str:
    """Return the status if some agent's own intercept has no optimum, and else nothing."""
    smooth = setting.smooth
    if not isinstance(smooth, StratumTerms) or smooth.model.intercept != "agent":
        return ""
    numbers = setting.processes.agents[: smooth.n_agents]
    last = setting.largest(np.where(np.isinf(smooth.limits), numbers, -1.0))
    if last < 0:
        return ""
    what = "only one class" if smooth.loss.classifies else "only targets of 0"
    return (
        f"{Outcome.NO_OPTIMUM.value}: agent {last:.0f} has {what}, so its intercept is infinite;"
        " the coefficients are those of the agents without that fault"
    )


def _advice(ending: Outcome, run: Run) -> str:
    setting = run.setting
    if ending is Outcome.DIVERGED and (setting.tau is not None or setting.beta is not None):
        return "; use smaller steps"
    if ending is Outcome.OUT_OF_ROUNDS:
        return (
            f" with a residual of {setting.monitor.residual:.1e}; raise max_iter, or continue"
            " with x0=result"
        )
    return ""


def _status(ending: Outcome, driver: Driver) -> str:
    setting = driver.run.setting
    status, monitor = ending.value, setting.monitor
    if ending is Outcome.NO_OPTIMUM:
        general = "the objective falls for ever in some direction"
        why = _WHY_NO_OPTIMUM.get(setting.smooth.loss.name, general)
        status += f": {why}, so x grows without end; add l2, a penalty or bounds"
    if not driver.solver.exact and ending is not Outcome.SETTLED:
        status += " (an inexact method)"
    if monitor.n_capped:
        status += (
            f"; {monitor.n_capped} inner loops hit their cap, the last in round"
            f" {monitor.last_capped}"
        )
    return status


def _answer(ending: Outcome, driver: Driver) -> tuple[Array, float, dict[str, float]]:
    """x, its objective, and the certificate's figures if it has tested that very point."""
    run, measured = driver.run, driver.supervisor.measured
    setting = run.setting
    converged = ending is Outcome.CONVERGED
    figures = {}
    if measured is not None and measured[0] == setting.monitor.round:
        _, x, optimality = measured
        figures = optimality.figures
        if converged:
            return x, optimality.objective, figures
    else:
        x = run.best_point(converged or setting.monitor.residual < _CLOSE)
    # Converged agents each meet their own constraints, and x is as near to all as was asked.
    own = setting.problem.bound.objective(x, np.inf if converged else None)
    return x, setting.communicator.sum(float(own)), figures


def conclude(driver: Driver, ending: Outcome, seconds: float) -> Result:
    run, method = driver.run, driver.solver.name
    setting = run.setting
    monitor, smooth, communicator = setting.monitor, setting.smooth, setting.communicator
    if ending is Outcome.DIVERGED and isinstance(run, CompiledRun):
        run.clear_overflow()
    with communicator.purpose(Purpose.STOPPING):
        x, objective, optimality = _answer(ending, driver)
        x_agents, dual = run.snapshot()
        unbounded = _unbounded_intercept(setting) if ending is Outcome.CONVERGED else ""

    status = unbounded or _status(ending, driver)
    if unbounded:
        ending = Outcome.NO_OPTIMUM
    was_asked_for = ending is Outcome.STOPPED or (
        ending is Outcome.OUT_OF_ROUNDS and not monitor.tol
    )
    if ending is not Outcome.CONVERGED and not was_asked_for and setting.processes.rank == 0:
        message = f"{method} did not converge: after {monitor.round} rounds, {status}"
        warn(message + _advice(ending, run), ConvergenceWarning)

    history: Any = functools.partial(driver.history.columns, setting.x_ref is not None)
    inner_state, mark = run.inner_state()
    states, states_mark = run.states()
    ledger = communicator.ledger
    of_iterates = ledger.of_iterates()
    return Result(
        x=x,
        x_agents=x_agents,
        converged=ending is Outcome.CONVERGED,
        status=status,
        objective=objective,
        optimality=optimality,
        n_iter=monitor.round,
        n_inner=monitor.n_inner,
        history=history,
        method=method,
        route=run.route or method,
        exact=driver.solver.exact,
        n_inner_capped=monitor.n_capped,
        n_gradients=setting.work.gradients + monitor.n_gradients,
        numbers_sent=of_iterates.numbers,
        **run.totals()._asdict(),
        traffic={
            str(purpose): Traffic(account.numbers, account.bits, account.hops)
            for purpose, account in ledger.accounts.items()
            if purpose is not Purpose.OBSERVING
        },
        n_global_sums=ledger.n_global_sums,
        seconds=seconds,
        tau=run.tau,
        beta=run.beta,
        dual=dual,
        loss=smooth.loss.name,
        n_features=smooth.n_inputs,
        feature_names=smooth.names,
        classes=smooth.classes,
        intercepts=smooth.intercepts(x) if isinstance(smooth, StratumTerms) else None,
        _inner_state=inner_state,
        _timing=[of_iterates.hops, of_iterates.serial_bits],
        _hints=run.hints(mark) | ({"states": states_mark} if states else {}),
        _states=states,
    )
