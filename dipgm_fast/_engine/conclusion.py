"""Turns the end of a run into its Result."""

import functools
import math
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.warnings import ConvergenceWarning, warn
from .._certificate.endings import Ending
from .._communication.ledger import Account, traffic_in
from .._results.outcome import SOLVED, Outcome
from .._results.result import Result, new_result
from .._smooth.strata import StratumTerms
from .._smooth.terms import SmoothTerms
from .compiled.run import CompiledRun
from .context import SolveContext
from .driver import Driver
from .run import Run, RunCounts

# Below this residual the agents agree so well that one agent's exact zero speaks for all.
_CLOSE = 1e-6
_MOST_NAMED = 5
# What to tell the user, by loss, when the objective falls for ever.
_WHY_NO_OPTIMUM = {
    "logistic": "the classes can be separated, at least on some rows",
    "multinomial": "some classes can be separated from others",
    "poisson": "some combination of columns, such as a level of a category, has only counts of 0",
    "negative-log": "some combination of columns has only targets of 0",
    "cox": "some combination of columns ranks every event first among those at risk",
}


def _runaways(smooth: SmoothTerms, reach: Array) -> str:
    """Name the columns whose coefficients run off, the farthest first."""
    by_column = reach.reshape(smooth.n_classes, -1).max(axis=0)[: smooth.n_inputs]
    columns = np.argsort(-by_column, kind="stable")[: np.count_nonzero(by_column)].tolist()
    if not columns:
        return "the intercept runs off"
    names = [repr(smooth.names[j]) if smooth.names else str(j) for j in columns[:_MOST_NAMED]]
    if len(columns) == 1:
        return f"the coefficient of column {names[0]} runs off"
    more = f" and {len(columns) - len(names):,} more" if len(columns) > len(names) else ""
    return f"the coefficients of columns {', '.join(names)}{more} run off"


def _why_no_optimum(smooth: SmoothTerms, ending: Ending) -> str:
    if ending.runaways is None:
        what = "only one class" if smooth.loss.classifies else "only targets of 0"
        return (
            f"agent {ending.unbounded_agent} has {what}, so its intercept is infinite; the"
            " coefficients are those of the agents without that fault"
        )
    why = _WHY_NO_OPTIMUM.get(smooth.loss.name, "the objective falls for ever in some direction")
    return (
        f"{why}, so x grows without end: {_runaways(smooth, ending.runaways)}; add l2, a penalty or"
        " bounds"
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


def status_of(ending: Ending, tol: float) -> str:
    if math.isnan(ending.reached):
        return ending.outcome.value
    return f"{ending.outcome.value} to {ending.reached:.1e}, which is short of tol={tol:g}"


def _status(ending: Ending, driver: Driver) -> str:
    context = driver.run.context
    monitor = context.monitor
    status = status_of(ending, monitor.tol)
    if ending.outcome is Outcome.NO_OPTIMUM:
        why = _why_no_optimum(context.smooth, ending)
        # A rank knows the names of its own agents only.
        is_named = context.processes.size == 1
        status += f": {context.smooth.model.origin.reworded(why) if is_named else why}"
    if not driver.solver.exact and ending.outcome is not Outcome.SETTLED:
        status += " (an inexact method)"
    if monitor.n_capped:
        status += (
            f"; {monitor.n_capped} inner loops hit their cap, the last in round"
            f" {monitor.last_capped}"
        )
    return status


def _answer(ending: Ending, driver: Driver) -> tuple[Array, float, dict[str, float]]:
    """Return x, its objective, and the certificate's figures if it has tested that very point."""
    run = driver.run
    inquiry = driver.supervisor.tested
    context = run.context
    converged = ending.outcome in SOLVED or ending.unbounded_agent is not None
    figures = {}
    if inquiry is not None and inquiry.tested is not None:
        x = inquiry.x
        figures = inquiry.figures
        if converged:
            return x, inquiry.tested.objective, figures
    else:
        x = run.best_point(converged or context.monitor.residual < _CLOSE)
    # Converged agents each meet their own constraints, and x is as near to all as was asked.
    slack = np.inf if converged else None
    own = context.problem.bound.objective(x, slack, run.uses_grams, context.n_threads)
    return x, context.communicator.sum(float(own)), figures


def _warn_unless_expected(driver: Driver, ending: Outcome, status: str) -> None:
    context = driver.run.context
    ran_as_asked = ending is Outcome.OUT_OF_ROUNDS and not context.monitor.tol
    if ending in (*SOLVED, Outcome.STOPPED) or ran_as_asked or context.processes.rank:
        return
    message = (
        f"{driver.solver.name} did not converge: after {context.monitor.round} rounds, {status}"
    )
    warn(message + _advice(ending, driver.run), ConvergenceWarning)


def counts_of(
    context: SolveContext, of_iterates: Account, accounts: Array, n_rows: int
) -> dict[str, Any]:
    """Return the fields of a result that count traffic, and the rows that were touched."""
    return RunCounts.of(of_iterates, context.one_exchange, n_rows)._asdict() | {
        "numbers_sent": of_iterates.numbers,
        "traffic": functools.partial(traffic_in, accounts.copy()),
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


def conclude(driver: Driver, ending: Ending, seconds: float) -> Result:
    run = driver.run
    method = driver.solver.name
    context = run.context
    smooth = context.smooth
    monitor = context.monitor
    ledger = context.communicator.ledger
    if ending.outcome is Outcome.DIVERGED and isinstance(run, CompiledRun):
        run.clear_overflow()
    x, objective, optimality = _answer(ending, driver)
    x_agents, dual = run.snapshot()

    status = _status(ending, driver)
    _warn_unless_expected(driver, ending.outcome, status)

    history: Any = functools.partial(driver.history.columns, context.x_ref is not None)
    return new_result(
        x=x,
        x_agents=x_agents,
        converged=ending.outcome in SOLVED,
        status=status,
        objective=objective,
        optimality=optimality,
        history=history,
        method=method,
        route=run.route or method,
        exact=driver.solver.exact,
        seconds=seconds,
        tau=run.last_tau(),
        beta=run.beta,
        dual=dual,
        loss=smooth.loss.name,
        n_features=smooth.n_inputs,
        feature_names=smooth.names,
        classes=smooth.classes,
        intercepts=smooth.intercepts(x) if isinstance(smooth, StratumTerms) else None,
        n_iter=monitor.round,
        n_inner=monitor.n_inner,
        n_inner_capped=monitor.n_capped,
        n_gradients=context.work.gradients + monitor.n_gradients,
        n_global_sums=ledger.n_global_sums,
        _source={},
        **counts_of(context, ledger.of_iterates(), ledger.books.accounts, context.work.rows),
        **_warm_start(run),
    )
