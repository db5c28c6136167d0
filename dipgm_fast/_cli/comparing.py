"""The commands `dipgm compare` and `dipgm sweep`."""

import argparse
import functools
from pathlib import Path
from typing import Any

from .._base import checks
from .._communication.processes import Processes
from .._comparison import sweeps
from .._comparison.compare import compare
from .._comparison.metrics import TUNED_COSTS
from .._comparison.report import Comparison
from .._methods.registry import METHODS
from .._results import formats
from .._results.result import load_result
from . import console, faults
from .held_out import metrics_of
from .inputs import Inputs, parse_inner
from .outputs import check_outputs

# The exit status that shells give a program after Ctrl-C.
_INTERRUPTED = 130


def _tuned_cost(options: argparse.Namespace) -> str | None:
    """A sweep's cost is also what its figure shows, which is the rounds unless one is named."""
    is_default = options.command == "sweep" and options.cost == "rounds" and not options.budget
    return options.cost if options.cost in TUNED_COSTS and not is_default else None


def _compared(options: argparse.Namespace, imperfect: dict[str, Any]) -> Comparison:
    names = [name for listed in options.methods for name in listed.split(",") if name]
    inputs = Inputs(options)
    return compare(
        functools.partial(inputs.problem, agents=range(inputs.n_agents), processes=Processes()),
        inputs.network,
        list(METHODS) if names == ["all"] else names,
        seeds=range(options.seed, options.seed + checks.integer("--seeds", options.seeds, 1)),
        inner=parse_inner(options.inner),
        n_threads=options.threads,
        progress=False if options.quiet else None,
        tol=options.tol,
        max_iter=options.max_iter,
        tune=options.tune,
        latency=options.latency,
        bandwidth=options.bandwidth,
        metrics=metrics_of(options, inputs),
        goal=options.goal,
        cost=_tuned_cost(options),
        budget=options.budget,
        x0=options.warm_start and load_result(options.warm_start).x,
        **imperfect,
    )


def _check_endings(options: argparse.Namespace, may_be_whole: bool) -> None:
    for out in options.out:
        if not (may_be_whole and Path(out).suffix.lower() == ".npz"):
            formats.format_of(out)
    check_outputs(options, options.out)


def _report(outcome: Comparison | sweeps.Sweep, options: argparse.Namespace, shown: Any) -> int:
    columns = options.show and [name for listed in options.show for name in listed.split(",")]
    # The whole is saved first, so that a misspelt column loses nothing.
    for out in sorted(options.out, key=lambda out: Path(out).suffix.lower() != ".npz"):
        outcome.save(out, columns)
    style = "json" if options.json else options.format
    print(outcome.table(style, columns).rstrip(), flush=True)
    reasons = (f"{row['method']}: {row['status']}" for row in outcome.rows if ":" in row["status"])
    for reason in dict.fromkeys(reasons) if style == "text" else ():
        console.say(reason)
    for figure in options.plot or ():
        outcome.plot(figure, shown, width=options.width)
    return _INTERRUPTED if outcome.interrupted else 0


def run_compare(options: argparse.Namespace) -> int:
    _check_endings(options, may_be_whole=True)
    has_link = options.latency is not None or options.bandwidth is not None
    if "simulated" in (options.panels or ()) and not has_link:
        raise ValueError("--panels simulated needs --latency or --bandwidth")
    return _report(_compared(options, faults.read_options(options, 0)), options, options.panels)


def run_sweep(options: argparse.Namespace) -> int:
    _check_endings(options, may_be_whole=False)
    vary = options.vary.replace("-", "_").removeprefix("message_")
    imperfect = faults.read_options(options, 0)
    checks.choice("--vary", vary, sweeps.QUANTITIES)
    if vary == "connectivity" and options.network != "random":
        raise ValueError(
            f"--vary connectivity needs a random network, not --network {options.network}"
        )
    if vary == "heterogeneity" and (
        len(options.data) > 1 or Path(options.data[0]).is_dir() or options.by
    ):
        raise ValueError(
            "--vary heterogeneity deals out the rows of one file, and so takes no --by or file per"
            " agent"
        )
    try:
        read = int if vary in ("agents", "delay", "bits", "batch_size") else float
        values = [read(value) for listed in options.values for value in listed.split(",")]
    except ValueError as error:
        raise ValueError(f"--values: {error}") from None

    def run(value: float) -> Comparison:
        changed = argparse.Namespace(**vars(options))
        if vary == "heterogeneity":
            changed.partition = "dirichlet"
            changed.alpha = value
        elif vary in ("agents", "connectivity"):
            setattr(changed, vary, value)
        return _compared(changed, sweeps.with_fault(vary, value, imperfect))

    return _report(sweeps.over_values(vary, values, options.tol, run), options, options.cost)
