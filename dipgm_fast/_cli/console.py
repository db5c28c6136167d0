"""What the command prints."""

import json
import sys
from typing import Any

import numpy as np

from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results.formats import finite_or_none, printable
from .._results.result import Result
from .outputs import coefficient_rows

_MOST_SHOWN = 20
_JSON_FIELDS = (
    "objective",
    "converged",
    "status",
    "method",
    "route",
    "n_iter",
    "n_hops",
    "n_exchanges",
    "n_inner",
    "n_inner_capped",
    "n_gradients",
    "numbers_sent",
    "bits_sent",
    "rows_touched",
    "n_global_sums",
    "seconds",
    "feature_names",
)


def say(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def say_dropped(file: Any, count: int) -> None:
    if count:
        say(f"{file}: left out {count:,} rows with a missing cell")


def print_fields(fields: dict[str, Any]) -> None:
    width = max(map(len, fields)) + 2
    print("\n".join(f"{name:<{width}}{printable(str(value))}" for name, value in fields.items()))


def print_json(result: Result, more: dict[str, Any]) -> None:
    point = {"x": result.x.tolist(), "intercept": np.asarray(result.intercept).tolist()}
    point |= {} if result.classes is None else {"classes": result.classes.tolist()}
    point |= (
        {}
        if result.intercepts is None
        else {"intercepts": list(map(finite_or_none, result.intercepts.tolist()))}
    )
    traffic = {name: amount._asdict() for name, amount in (result.traffic or {}).items()}
    figures = {name: finite_or_none(value) for name, value in (result.optimality or {}).items()}
    point |= {"traffic": traffic, "optimality": figures}
    print(
        json.dumps(
            point | more | {name: finite_or_none(getattr(result, name)) for name in _JSON_FIELDS}
        )
    )


def print_coefficients(result: Result) -> None:
    """Those that are not 0, in the features' order. Of many, the largest."""
    rows = [row for row in coefficient_rows(result) if any(row[1:])]
    least = sorted((max(map(abs, row[1:])) for row in rows), reverse=True)[:_MOST_SHOWN][-1:]
    shown = [row for row in rows if max(map(abs, row[1:])) >= least[0]][:_MOST_SHOWN]
    cells = [
        [printable(str(name)), *(f"{value:.6g}" for value in values)] for name, *values in shown
    ]
    if result.classes is not None and result.coef.ndim == 2:
        cells.insert(0, ["", *(printable(str(label)) for label in result.classes.tolist())])
    width = max((len(row[0]) for row in cells), default=0)
    print(
        "".join(
            f"\n  {name:<{width}}" + "".join(f" {cell:>12}" for cell in rest)
            for name, *rest in cells
        )
    )
    if len(rows) > len(shown):
        print(f"  and {len(rows) - len(shown):,} smaller ones; --out FILE.csv lists all")


def summary(problem: Problem, network: Network, result: Result) -> dict[str, Any]:
    work = f"{result.n_iter:,} rounds, {result.n_hops:,} hops, {result.n_exchanges:,} exchanges"
    penalties = data_of(problem).holdings
    names = ", ".join(map(str, (network.names or ())[:8])) + ", …" * (len(network.names or ()) > 8)
    return {
        "problem": (
            f"{result.loss} loss, {penalties}, l2={problem.l2:g}, {problem.n_features:,} features"
        ),
        "network": (
            f"{network.n_agents:,} agents, {network.n_edges:,}"
            f" {'arcs' if network.directed else 'edges'}" + (f": {names}" if names else "")
        ),
        "method": result.method + (f", by {result.route}" if result.route != result.method else ""),
        "status": result.status,
        "work": (
            work
            + (f", {result.n_inner:,} inner iterations" if result.n_inner else "")
            + f", {result.seconds:.3g} s"
        ),
        "objective": f"{result.objective:.10g}",
        "non-zero": f"{np.count_nonzero(result.coef):,} of {result.coef.size:,} coefficients",
    }
