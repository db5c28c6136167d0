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

# So many coefficients fill a screen, and so many agents' names a line.
_MOST_SHOWN = 20
_MOST_NAMES = 8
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
    """Print one line on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def say_dropped(file: Any, count: int) -> None:
    if count:
        say(f"{file}: left out {count:,} rows with a missing cell")


def print_fields(fields: dict[str, Any]) -> None:
    width = max(map(len, fields)) + 2
    print("\n".join(f"{name:<{width}}{printable(str(value))}" for name, value in fields.items()))


def print_json(result: Result, more: dict[str, Any]) -> None:
    shown = {"x": result.x.tolist(), "intercept": np.asarray(result.intercept).tolist()}
    if result.classes is not None:
        shown["classes"] = result.classes.tolist()
    if result.intercepts is not None:
        shown["intercepts"] = list(map(finite_or_none, result.intercepts.tolist()))
    traffic = result.traffic or {}
    figures = result.optimality or {}
    shown["traffic"] = {name: amount._asdict() for name, amount in traffic.items()}
    shown["optimality"] = {name: finite_or_none(value) for name, value in figures.items()}
    shown |= more
    shown |= {name: finite_or_none(getattr(result, name)) for name in _JSON_FIELDS}
    print(json.dumps(shown))


def print_coefficients(result: Result) -> None:
    """Print the coefficients that are not 0, in the features' order. Of many, print the largest."""
    rows = [row for row in coefficient_rows(result) if any(row[1:])]
    sizes = [max(map(abs, row[1:])) for row in rows]
    least = min(sorted(sizes, reverse=True)[:_MOST_SHOWN], default=0)
    shown = [row for row, size in zip(rows, sizes, strict=True) if size >= least][:_MOST_SHOWN]
    cells = [[str(name), *(f"{value:.6g}" for value in values)] for name, *values in shown]
    if result.classes is not None and result.coef.ndim == 2:
        cells.insert(0, ["", *map(str, result.classes.tolist())])
    cells = [list(map(printable, row)) for row in cells]
    width = max((len(row[0]) for row in cells), default=0)
    print()
    for name, *values in cells:
        print(f"  {name:<{width}}" + "".join(f" {value:>12}" for value in values))
    if len(rows) > len(shown):
        print(f"  and {len(rows) - len(shown):,} smaller ones; --out FILE.csv lists all")


def _described_network(network: Network) -> str:
    links = "arcs" if network.directed else "edges"
    names = list(map(str, network.names[:_MOST_NAMES]))
    if network.n_agents > _MOST_NAMES:
        names.append("…")
    return f"{network.n_agents:,} agents, {network.n_edges:,} {links}: {', '.join(names)}"


def _described_work(result: Result) -> str:
    work = f"{result.n_iter:,} rounds, {result.n_hops:,} hops, {result.n_exchanges:,} exchanges"
    if result.n_inner:
        work += f", {result.n_inner:,} inner iterations"
    return f"{work}, {result.seconds:.3g} s"


def summary(problem: Problem, network: Network, result: Result) -> dict[str, Any]:
    """Return the lines that describe a solve, by their headings."""
    terms = f"{result.loss} loss, {data_of(problem).holdings}, l2={problem.l2:g}"
    route = "" if result.route == result.method else f", by {result.route}"
    return {
        "problem": f"{terms}, {problem.n_features:,} features",
        "network": _described_network(network),
        "method": result.method + route,
        "status": result.status,
        "work": _described_work(result),
        "objective": f"{result.objective:.10g}",
        "non-zero": f"{np.count_nonzero(result.coef):,} of {result.coef.size:,} coefficients",
    }
