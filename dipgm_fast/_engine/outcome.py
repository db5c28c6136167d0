"""From the end of a run to its Result."""

import numpy as np

from .._base.warnings import ConvergenceWarning, warn
from .._results.result import Result
from .compiled.run import CompiledRun
from .driver import Driver
from .endings import WHY_NO_OPTIMUM, Ending
from .run import Run


def _advice(ending: Ending, run: Run) -> str:
    if ending is Ending.DIVERGED:
        return (
            "; use smaller steps"
            if run.setting.tau is not None or run.setting.beta is not None
            else ""
        )
    if ending is Ending.OUT_OF_ROUNDS:
        return (
            f" with a residual of {run.setting.monitor.residual:.1e}; raise max_iter, or continue"
            " with x0=result"
        )
    return ""


def conclude(driver: Driver, ending: Ending, seconds: float) -> Result:
    run, method, exact = driver.run, driver.solver.name, driver.solver.exact
    setting, monitor, peers = run.setting, run.setting.monitor, run.setting.peers
    smooth, network = setting.smooth, setting.network
    if ending is Ending.DIVERGED and isinstance(run, CompiledRun):
        for matrix in (run.x, run.answer, run.dual):
            matrix[~(np.abs(matrix) < 1e150)] = 0
    converged = ending is Ending.CONVERGED
    x = run.best_point(converged or monitor.residual < 1e-6)
    objective = run.objective(x, converged)

    status = ending.value
    if ending is Ending.NO_OPTIMUM:
        why = WHY_NO_OPTIMUM.get(smooth.loss.name, "the objective falls for ever in some direction")
        status += f": {why}, so x grows without end; add l2, a penalty or bounds"
    if not exact and ending is not Ending.SETTLED:
        status += " (an inexact method)"
    if monitor.n_capped:
        status += (
            f"; {monitor.n_capped} inner loops hit their cap, the last in round"
            f" {monitor.last_capped}"
        )
    expected = (
        converged
        or ending is Ending.STOPPED
        or (ending is Ending.OUT_OF_ROUNDS and monitor.tol == 0)
    )
    if not expected and peers.rank == 0:
        message = (
            f"{method} did not converge: after {monitor.round} rounds,"
            f" {status}{_advice(ending, run)}"
        )
        warn(message, ConvergenceWarning)

    (x_agents, dual), (inner_state, mark), tally = run.snapshot(), run.inner_state(), setting.tally
    graph, (_, bits, rows) = setting.graph, run.totals()
    tree_bits, depth = 64 * tally["numbers"], graph.depth if tally["passes"] else 0
    waits = tally["exchanges"] + tally["made"] + tally["passes"] * depth
    link_bits = (bits - tree_bits) / max(graph.n_arcs, 1) + tree_bits * depth / max(
        network.n_agents - 1, 1
    )
    return Result(
        x=x,
        x_agents=x_agents,
        converged=converged,
        status=status,
        objective=float(objective),
        n_iter=monitor.round,
        n_exchanges=run.n_exchanges,
        n_inner=monitor.n_inner,
        history=driver.history.columns(setting.x_ref is not None),
        method=method,
        route=run.route or method,
        exact=exact,
        n_inner_capped=monitor.n_capped,
        n_gradients=tally["gradients"] * network.n_agents
        + tally["own_gradients"]
        + monitor.n_gradients,
        numbers_sent=run.plain_numbers + tally["carried"],
        bits_sent=bits,
        rows_touched=rows,
        n_global_sums=tally["sums"],
        seconds=seconds,
        tau=run.tau,
        beta=run.beta,
        dual=dual,
        loss=smooth.loss.name,
        n_features=smooth.n_inputs,
        feature_names=smooth.names,
        classes=smooth.classes,
        _inner_state=inner_state,
        _timing=[waits, link_bits],
        _hints=run.hints(mark),
    )
