"""From the end of a run to its Result."""

import functools
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.warnings import ConvergenceWarning, warn
from .._communication.ledger import Purpose
from .._results.result import Result
from .._results.traffic import Traffic
from .compiled.run import CompiledRun
from .driver import Driver
from .endings import WHY_NO_OPTIMUM, Ending
from .run import Run

# Below this residual the agents agree so well that one agent's exact zero speaks for all.
_CLOSE = 1e-6


def _advice(ending: Ending, run: Run) -> str:
    setting = run.setting
    if ending is Ending.DIVERGED and (setting.tau is not None or setting.beta is not None):
        return "; use smaller steps"
    if ending is Ending.OUT_OF_ROUNDS:
        return (
            f" with a residual of {setting.monitor.residual:.1e}; raise max_iter, or continue"
            " with x0=result"
        )
    return ""


def _status(ending: Ending, driver: Driver) -> str:
    setting = driver.run.setting
    status, monitor = ending.value, setting.monitor
    if ending is Ending.NO_OPTIMUM:
        general = "the objective falls for ever in some direction"
        why = WHY_NO_OPTIMUM.get(setting.smooth.loss.name, general)
        status += f": {why}, so x grows without end; add l2, a penalty or bounds"
    if not driver.solver.exact and ending is not Ending.SETTLED:
        status += " (an inexact method)"
    if monitor.n_capped:
        status += (
            f"; {monitor.n_capped} inner loops hit their cap, the last in round"
            f" {monitor.last_capped}"
        )
    return status


def _answer(ending: Ending, driver: Driver) -> tuple[Array, float, dict[str, float]]:
    """x, its objective, and the certificate's figures if it has tested that very point."""
    run, measured = driver.run, driver.supervisor.measured
    setting = run.setting
    converged = ending is Ending.CONVERGED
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


def conclude(driver: Driver, ending: Ending, seconds: float) -> Result:
    run, method = driver.run, driver.solver.name
    setting = run.setting
    monitor, smooth, communicator = setting.monitor, setting.smooth, setting.communicator
    if ending is Ending.DIVERGED and isinstance(run, CompiledRun):
        run.clear_overflow()
    with communicator.purpose(Purpose.STOPPING):
        x, objective, optimality = _answer(ending, driver)
        x_agents, dual = run.snapshot()

    status = _status(ending, driver)
    was_asked_for = ending is Ending.STOPPED or (ending is Ending.OUT_OF_ROUNDS and not monitor.tol)
    if ending is not Ending.CONVERGED and not was_asked_for and setting.processes.rank == 0:
        message = f"{method} did not converge: after {monitor.round} rounds, {status}"
        warn(message + _advice(ending, run), ConvergenceWarning)

    history: Any = functools.partial(driver.history.columns, setting.x_ref is not None)
    inner_state, mark = run.inner_state()
    ledger = communicator.ledger
    of_iterates = ledger.of_iterates()
    return Result(
        x=x,
        x_agents=x_agents,
        converged=ending is Ending.CONVERGED,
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
        _inner_state=inner_state,
        _timing=[of_iterates.hops, of_iterates.serial_bits],
        _hints=run.hints(mark),
    )
