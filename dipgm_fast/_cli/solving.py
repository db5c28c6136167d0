"""dipgm solve and dipgm compare."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._communication.processes import Processes
from .._methods.registry import METHODS
from .._results.result import Result, load_result
from .._solving.solve import solve
from . import console, faults
from .inputs import Inputs, parse_inner
from .outputs import check_outputs, save_result


def _method_options(pairs: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"--option {pair}: expected NAME=VALUE")
        try:
            options[name] = float(text)
        except ValueError:
            options[name] = text
    return options


def run_solve(options: argparse.Namespace) -> int:
    if not options.mpi:
        return _solve_on(Processes(), solve, lambda n_agents: slice(None), options)
    from .. import mpi
    from .._communication.job import joined

    with joined(mpi.MPI.COMM_WORLD) as ranks:
        return _solve_on(ranks, mpi.solve, mpi.block, options)


def _solve_on(
    processes: Processes,
    solver: Callable[..., Result],
    block: Callable[[int], slice],
    options: argparse.Namespace,
) -> int:
    is_first = processes.rank == 0
    checks.choice("--method", options.method, METHODS)
    processes.together(
        lambda: check_outputs(options, [options.out] if options.out else []) if is_first else None
    )
    inputs = processes.together(lambda: Inputs(options))
    network, order = (
        processes.together(lambda: inputs.network(options.seed)),
        np.arange(inputs.n_agents),
    )
    if options.mpi and options.reorder:
        if options.graphs or "," in options.activation:
            raise ValueError(
                "--reorder renumbers the agents, so it takes no --graphs and one --activation"
                " for all"
            )
        order = network.locality_order()
        network = network.reordered(order)
    problem = inputs.problem(options.seed, order[block(inputs.n_agents)].tolist(), processes)
    start = processes.together(lambda: options.warm_start and load_result(options.warm_start))
    if start and len(start.x_agents) == len(order):
        start = dataclasses.replace(start, x_agents=start.x_agents[order], dual=start.dual[order])
    result = solver(
        problem,
        network,
        options.method,
        tau=options.tau,
        beta=options.beta,
        inner=parse_inner(options.inner),
        tol=options.tol,
        max_iter=options.max_iter,
        x0=start,
        n_threads=options.threads,
        progress=not options.quiet,
        checkpoint=options.checkpoint,
        checkpoint_every=options.checkpoint_every,
        **faults.read_options(options, options.seed),
        **_method_options(options.option),
    )
    whole = (
        dataclasses.replace(_joined(processes, result, order), _source=inputs.source)
        if options.out
        else result
    )

    link = options.latency or 0.0, np.inf if options.bandwidth is None else options.bandwidth
    simulated = (
        {} if link == (0.0, np.inf) else {"simulated_seconds": result.simulated_seconds(*link)}
    )

    def report() -> None:
        # The file comes first, so that a closed pipe cannot cost it; and if it fails, the answer is
        # still printed.
        try:
            if options.out:
                save_result(whole, options.out)
        finally:
            if options.json:
                console.print_json(result, simulated)
            else:
                console.print_fields(
                    console.summary(problem, network, result)
                    | {name.replace("_", " "): f"{value:.3g}" for name, value in simulated.items()}
                )
                console.print_coefficients(result)
        if options.plot:
            result.plot(options.plot)

    processes.together(report if is_first else lambda: None)
    return 0 if result.converged else 1


def _joined(processes: Processes, result: Result, order: np.ndarray) -> Result:
    """In the first process, the result with every rank's agents, in the user's own order."""
    if processes.size == 1 and (order[:-1] < order[1:]).all():
        return result
    names = [name for name in ("x_agents", "dual", "tau") if getattr(result, name) is not None]
    whole: dict[str, Any] = {name: processes.collect(getattr(result, name)) for name in names}
    if processes.rank:
        return result
    whole = {name: rows[np.argsort(order)] for name, rows in whole.items()}
    return dataclasses.replace(result, **whole, _inner_state=np.zeros(0))
