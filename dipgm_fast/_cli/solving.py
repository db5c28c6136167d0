"""The command `dipgm solve`."""

import argparse
import dataclasses
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._communication.processes import Processes
from .._inference.infer import infer
from .._methods.registry import METHODS
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.inference import Inference
from .._results.result import Result, load_result
from .._solving.solve import solve
from . import console, faults
from .inputs import Inputs, parse_inner
from .outputs import TABLE_ENDINGS, check_outputs, save_result
from .own_files import own_files


class _Backend(NamedTuple):
    """The functions for one process, or for the ranks of an MPI job."""

    processes: Processes
    solve: Callable[..., Result]
    infer: Callable[..., Inference]
    block: Callable[[int], slice]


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
        return _solve_on(_Backend(Processes(), solve, infer, lambda n_agents: slice(None)), options)
    from .. import mpi
    from .._communication.job import joined

    with joined(mpi.MPI.COMM_WORLD) as ranks:
        return _solve_on(_Backend(ranks, mpi.solve, mpi.infer, mpi.block), options)


def _check_options(options: argparse.Namespace) -> None:
    checks.choice("--method", options.method, METHODS)
    if options.summary and not 0 < options.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.95, not {options.level}")
    if not options.summary and (options.refit or options.covariance):
        raise ValueError("--refit and --covariance are options of --summary")
    if options.summary and not options.refit and (options.l2 or set(options.penalty) - {"none"}):
        raise ValueError(
            "standard errors are not valid after a penalty; with --refit, --summary fits the chosen"
            " features again without it"
        )
    if (
        options.mpi
        and options.reorder
        and (options.graphs or options.mixing or "," in options.activation)
    ):
        raise ValueError(
            "--reorder renumbers the agents, so it takes no --graphs or --mixing, and one"
            " --activation for all"
        )


def _solved(
    backend: _Backend, options: argparse.Namespace, problem: Problem, network: Network, order: Array
) -> Result:
    start = backend.processes.together(
        lambda: options.warm_start and load_result(options.warm_start)
    )
    if start and len(start.x_agents) == len(order):
        start = dataclasses.replace(start, x_agents=start.x_agents[order], dual=start.dual[order])
    return backend.solve(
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
        progress=not options.quiet and sys.stderr.isatty(),
        checkpoint=options.checkpoint,
        checkpoint_every=options.checkpoint_every,
        latency=options.latency or 0.0,
        **faults.read_options(options, options.seed),
        **_method_options(options.option),
    )


def _weighting(processes: Processes, problem: Problem) -> dict[str, str]:
    """Say how the agents are weighted, if their sizes differ so that it matters."""
    smooth = data_of(problem).bound.smooth
    sizes = smooth.rows.plans["n_rows"]
    negated_least, most = map(int, processes.largest(-sizes.min(), sizes.max()))
    if most <= 1 - negated_least:
        return {}
    sites = f"sites have {-negated_least:,} to {most:,} rows"
    if smooth.by_rows:
        return {"weights": f"{sites}; every row counts alike, which is the pooled fit"}
    advice = "--agent-weights rows gives the pooled fit"
    return {"weights": f"{sites}, and every site counts equally; {advice}"}


def _show(
    options: argparse.Namespace, fields: dict[str, Any], result: Result, found: Inference | None
) -> None:
    more: dict[str, Any] = {}
    if options.latency or options.bandwidth is not None:
        link = options.latency or 0.0, np.inf if options.bandwidth is None else options.bandwidth
        more["simulated_seconds"] = result.simulated_seconds(*link)
        fields["simulated seconds"] = f"{more['simulated_seconds']:.3g}"
    if options.json:
        if found is not None:
            more |= {
                "summary": json.loads(found.table("json", options.level)),
                "notes": found.notes,
            }
        console.print_json(result, more)
        return
    console.print_fields(fields)
    if found is None:
        console.print_coefficients(result)
    else:
        print("\n" + found.table("text", options.level))


def _write_each(processes: Processes, write: Callable[[str], None], paths: list[str]) -> None:
    processes.together(lambda: list(map(write, paths if processes.rank == 0 else [])))


def _solve_on(backend: _Backend, options: argparse.Namespace) -> int:
    processes = backend.processes
    is_first = processes.rank == 0
    _check_options(options)
    own = own_files(options, processes)
    outs = options.out or []
    processes.together(lambda: check_outputs(options, outs) if is_first else None)
    inputs = processes.together(lambda: Inputs(options, own.paths if own else None))
    if inputs.is_split and options.covariance == "clustered":
        raise ValueError(
            "the rows of one file are split at random, so there are no clusters; name the column of"
            " their sites with --by, or use --covariance robust"
        )
    network = processes.together(lambda: inputs.network(options.seed))
    order = np.arange(inputs.n_agents)
    if options.mpi and options.reorder:
        order = network.locality_order()
        network = network.reordered(order)
    own_agents = order[own.block if own else backend.block(inputs.n_agents)].tolist()
    problem = inputs.problem(options.seed, own_agents, processes)
    result = _solved(backend, options, problem, network, order)
    fields = console.summary(problem, network, result) | _weighting(processes, problem)

    endings = TABLE_ENDINGS if options.summary else ()
    tables = [out for out in outs if Path(out).suffix.lower() in endings]
    results = [out for out in outs if out not in tables]
    found = None
    try:
        # The result comes first, so that neither a refusal nor a closed pipe can cost it.
        if results:
            whole = dataclasses.replace(_joined(processes, result, order), _source=inputs.source)
            _write_each(processes, functools.partial(save_result, whole), results)
        if options.summary and result.converged:
            covariance = options.covariance or "model"
            found = backend.infer(problem, network, result, covariance, refit=options.refit)
            _write_each(processes, functools.partial(found.save, level=options.level), tables)
    finally:
        if is_first:
            _show(options, fields, result, found)
    if options.summary and found is None and is_first:
        console.say("there is no summary, as the fit has not converged")
    figures = options.plot if is_first else None
    for figure in figures or ():
        if found is not None:
            found.plot(figure, options.level)
        elif not options.summary:
            result.plot(figure)
    return 0 if result.converged else 1


def _joined(processes: Processes, result: Result, order: Array) -> Result:
    """In the first process, return the result with every rank's agents, in the user's own order."""
    if processes.size == 1 and (order[:-1] < order[1:]).all():
        return result
    of_agents = ("x_agents", "dual", "tau", "intercepts")
    names = [name for name in of_agents if getattr(result, name) is not None]
    whole: dict[str, Any] = {name: processes.collect(getattr(result, name)) for name in names}
    if processes.rank:
        return result
    whole = {name: rows[np.argsort(order)] for name, rows in whole.items()}
    return dataclasses.replace(result, **whole, _inner_state=np.zeros(0))
