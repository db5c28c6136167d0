"""Turns the end of a run into its Result."""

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
from .context import SolveContext
from .driver import Driver
from .run import Run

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


def _unbounded_intercept(context: SolveContext) -> str:
    """Return the status if some agent's own intercept has no optimum, and else nothing."""
    smooth = context.smooth
    if not isinstance(smooth, StratumTerms) or smooth.model.intercept != "agent":
        return ""
    numbers = context.processes.agents[: smooth.n_agents]
    last = context.largest(np.where(np.isinf(smooth.limits), numbers, -1.0))
    if last < 0:
        return ""
    what = "only one class" if smooth.loss.classifies else "only targets of 0"
    return (
        f"{Outcome.NO_OPTIMUM.value}: agent {last:.0f} has {what}, so its intercept is infinite;"
        " the coefficients are those of the agents without that fault"
    )


def _advice(ending: Outcome, run: Run) -> str:
    context = run.context
    if ending is Outcome.DIVERGED and (context.tau is not None or context.beta is not None):
        return "; use smaller steps"
    if ending is Outcome.OUT_OF_ROUNDS:
        return (
            f" with a residual of {context.monitor.residual:.1e}; raise max_iter, or continue"
            " with x0=result"
        )
    return ""


def _status(ending: Outcome, driver: Driver) -> str:
    context = driver.run.context
    status = ending.value
    monitor = context.monitor
    if ending is Outcome.NO_OPTIMUM:
        general = "the objective falls for ever in some direction"
        why = _WHY_NO_OPTIMUM.get(context.smooth.loss.name, general)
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
    """Return x, its objective, and the certificate's figures if it has tested that very point."""
    run = driver.run
    measured = driver.supervisor.measured
    context = run.context
    converged = ending is Outcome.CONVERGED
    figures = {}
    if measured is not None and measured[0] == context.monitor.round:
        _, x, optimality = measured
        figures = optimality.figures
        if converged:
            return x, optimality.objective, figures
    else:
        x = run.best_point(converged or context.monitor.residual < _CLOSE)
    # Converged agents each meet their own constraints, and x is as near to all as was asked.
    own = context.problem.bound.objective(x, np.inf if converged else None)
    return x, context.communicator.sum(float(own)), figures


def _warn_unless_expected(driver: Driver, ending: Outcome, status: str) -> None:
    context = driver.run.context
    ran_as_asked = ending is Outcome.OUT_OF_ROUNDS and not context.monitor.tol
    if ending in (Outcome.CONVERGED, Outcome.STOPPED) or ran_as_asked or context.processes.rank:
        return
    message = (
        f"{driver.solver.name} did not converge: after {context.monitor.round} rounds, {status}"
    )
    warn(message + _advice(ending, driver.run), ConvergenceWarning)


def _counts(run: Run) -> dict[str, Any]:
    """Return the fields of a result that count work and traffic."""
    context = run.context
    monitor = context.monitor
    ledger = context.communicator.ledger
    of_iterates = ledger.of_iterates()
    traffic = {
        str(purpose): Traffic(account.numbers, account.bits, account.hops)
        for purpose, account in ledger.accounts.items()
        if purpose is not Purpose.OBSERVING
    }
    return run.totals()._asdict() | {
        "n_iter": monitor.round,
        "n_inner": monitor.n_inner,
        "n_inner_capped": monitor.n_capped,
        "n_gradients": context.work.gradients + monitor.n_gradients,
        "numbers_sent": of_iterates.numbers,
        "traffic": traffic,
        "n_global_sums": ledger.n_global_sums,
        "_timing": [of_iterates.hops, of_iterates.serial_bits],
    }


def _warm_start(run: Run) -> dict[str, Any]:
    """Return the fields of a result that only a later solve reads."""
    inner_state, mark = run.inner_state()
    states, states_mark = run.states()
    hints = run.hints(mark)
    if states:
        hints["states"] = states_mark
    return {"_inner_state": inner_state, "_states": states, "_hints": hints}


def conclude(driver: Driver, ending: Outcome, seconds: float) -> Result:
    run = driver.run
    method = driver.solver.name
    context = run.context
    smooth = context.smooth
    communicator = context.communicator
    if ending is Outcome.DIVERGED and isinstance(run, CompiledRun):
        run.clear_overflow()
    with communicator.purpose(Purpose.STOPPING):
        x, objective, optimality = _answer(ending, driver)
        x_agents, dual = run.snapshot()
        unbounded = _unbounded_intercept(context) if ending is Outcome.CONVERGED else ""

    status = unbounded or _status(ending, driver)
    if unbounded:
        ending = Outcome.NO_OPTIMUM
    _warn_unless_expected(driver, ending, status)

    history: Any = functools.partial(driver.history.columns, context.x_ref is not None)
    return Result(
        x=x,
        x_agents=x_agents,
        converged=ending is Outcome.CONVERGED,
        status=status,
        objective=objective,
        optimality=optimality,
        history=history,
        method=method,
        route=run.route or method,
        exact=driver.solver.exact,
        seconds=seconds,
        tau=run.tau,
        beta=run.beta,
        dual=dual,
        loss=smooth.loss.name,
        n_features=smooth.n_inputs,
        feature_names=smooth.names,
        classes=smooth.classes,
        intercepts=smooth.intercepts(x) if isinstance(smooth, StratumTerms) else None,
        **_counts(run),
        **_warm_start(run),
    )
