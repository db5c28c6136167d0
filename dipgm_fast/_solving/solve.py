"""The function `solve`, which validates its arguments and hands them to a method and the driver."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._base.checks import Array
from .._base.limits import within_memory
from .._communication.communicator import Communicator
from .._communication.processes import Processes
from .._data.archive import FilePath
from .._engine.conclusion import conclude
from .._engine.driver import Driver
from .._engine.inner import Inner
from .._engine.reporting import Progress
from .._methods.generators import UserMethod
from .._model.conditions import PERFECT, Conditions
from .._model.network import Network, graph_of
from .._model.problem import Problem, ProblemData, data_of
from .._results.result import Result
from .arguments import SolveArguments, check_pair, read_arguments


def solve(
    problem: Problem,
    network: Network,
    method: str | UserMethod = "auto",
    *,
    tau: float | Sequence[float] | Array | Callable[[int], float] | None = None,
    beta: float | None = None,
    inner: Inner | str | float | Callable[[int], float] | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    x_ref: Any = None,
    x0: Any = None,
    n_threads: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    history: bool | int = False,
    callback_every: int = 1,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    conditions: Conditions | None = None,
    batch_size: int | None = None,
    latency: float = 0.0,
    **options: Any,
) -> Result:
    """Let the agents reach the problem's optimum by talking to their neighbours.

    Args:
        problem: The agents' data and penalties.
        network: The graph along which they talk.
        method: "auto", which picks a route; one of its routes "newton", "interior" and
            "accelerated"; a published method by name, such as "dipgm", "nids" or "pg-extra"; or a
            function of your own, under `@method` or as a generator.
        tau, beta: The primal step, one number or one per agent, and the dual step. "auto" chooses
            its own, so with either given it runs D-iPGM. For "dgd" and "choco", tau may be a
            function of the round, from 1.
        inner: How an inexact prox is computed: an `Inner`, a schedule for one, or "cv" for the
            paper's loop.
        tol: The relative distance from `x_ref` at which to stop or, without it, the estimated
            relative distance from the optimum. 0 runs exactly `max_iter` rounds.
        max_iter: The most rounds, 500,000 by default.
        x_ref: The optimum, if it is known. The run then stops within `tol` of it.
        x0: Where to start: one point, one per agent, or an earlier Result, whose state is carried
            over too.
        n_threads: By default as many as help. The iterates do not depend on it.
        callback, callback_every: A function that is called with a `Progress` every `callback_every`
            rounds. It may return True to stop.
        progress: Show a bar on standard error.
        history: True, or a number of rounds, adds the objective and the consensus error to the
            history that often.
        checkpoint, checkpoint_every: A file to which the state is written every `checkpoint_every`
            seconds. If it exists, the run resumes from it.
        conditions: The network's faults, as a `Conditions`.
        batch_size: The rows that each agent's gradient uses in a round. By default all.
        latency: The seconds that a hop takes. The default method weighs hops against computing
            with it. A named method is a fixed recursion, and has nothing to weigh.
        options: The method's own, such as `variant` for "puda".

    Ctrl-C ends the run with a warning and returns the work so far, with the status "interrupted".

    Examples:
        >>> dg.solve(problem, network, "dipgm", tol=1e-8).x
    """
    check_pair(problem, network)
    arguments = SolveArguments(
        method=method,
        tau=tau,
        beta=beta,
        inner=inner,
        tol=tol,
        max_iter=max_iter,
        x_ref=x_ref,
        x0=x0,
        n_threads=n_threads,
        callback=callback,
        progress=progress,
        history=history,
        callback_every=callback_every,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        conditions=conditions,
        batch_size=batch_size,
        latency=latency,
        options=options,
    )
    return solve_among(Processes(), data_of(problem), network, arguments)


@contextlib.contextmanager
def driver_for(
    processes: Processes, problem: ProblemData, network: Network, arguments: SolveArguments
) -> Iterator[Driver]:
    """Give the driver of a validated call. If all goes well, its round is kept for a later one."""
    processes.place(network, problem.bound.smooth.n_agents)
    method, context, driver_options = processes.together(
        functools.partial(read_arguments, arguments, problem, network, processes)
    )
    method.check(context)
    driver = Driver(method, context, driver_options)
    yield driver
    context.communicator.stop_serving()
    if driver.run.release is not None:
        driver.run.release()


def solve_among(
    processes: Processes, problem: ProblemData, network: Network, arguments: SolveArguments
) -> Result:
    """solve() for this process's agents."""
    began = time.perf_counter()
    with within_memory("this solve"), driver_for(processes, problem, network, arguments) as driver:
        ending = driver.drive()
        return conclude(driver, ending, time.perf_counter() - began)


def communicator_for(network: Network, conditions: Conditions | None = None) -> Communicator:
    """Return one for the sums that one process's agents take outside any solve."""
    processes = Processes()
    processes.place(network, network.n_agents)
    return Communicator(graph_of(network), conditions or PERFECT, processes)
