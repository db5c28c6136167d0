"""The command `dipgm path`."""

import argparse
import dataclasses
import json
from typing import Any

import numpy as np

from .._communication.processes import Processes
from .._results.formats import finite_or_none, render
from .._results.paths import CrossValidation, Path
from .._solving.validation import cross_validate, whole_path
from .inputs import Inputs, parse_inner
from .outputs import check_outputs, save_result


def _rows(path: Path, found: CrossValidation | None) -> list[dict[str, Any]]:
    rows = []
    weights = np.asarray(path.weights).tolist()
    for place, (weight, fit) in enumerate(zip(weights, path, strict=True)):
        row = {
            "weight": weight,
            "non_zero": int(np.count_nonzero(fit.coef)),
            "objective": fit.objective,
            "n_iter": fit.n_iter,
        }
        if found is not None:
            row["held_out_loss"] = float(found.mean_scores[place])
            row["best"] = place == found.best
        rows.append(row | {"status": fit.status})
    return rows


def _as_json(path: Path, found: CrossValidation | None) -> str:
    listed = []
    for row, fit in zip(_rows(path, found), path, strict=True):
        figures = {name: finite_or_none(value) for name, value in row.items()}
        listed.append(figures | {"x": fit.x.tolist()})
    return json.dumps(listed)


def _as_text(path: Path, found: CrossValidation | None) -> str:
    rows = _rows(path, found)
    if found is not None:
        rows = [row | {"best": "*" if row["best"] else ""} for row in rows]
    return render(rows, "text")


def run_path(options: argparse.Namespace) -> int:
    check_outputs(options, options.out or [])
    options.penalty = options.penalty or ["l1:1"]
    inputs = Inputs(options)
    problem = inputs.problem(options.seed, range(inputs.n_agents), Processes())
    network = inputs.network(options.seed)
    keywords = {
        "method": options.method,
        "n_weights": options.n_weights,
        "least_share": options.least_share,
        "tol": options.tol,
        "max_iter": options.max_iter,
        "inner": parse_inner(options.inner),
        "n_threads": options.threads,
    }
    if options.folds is None:
        found = None
        path = whole_path(problem, network, **keywords)
        chosen = path[-1]
    else:
        found = cross_validate(problem, network, folds=options.folds, seed=options.seed, **keywords)
        path = found.path
        chosen = found.result
    for out in options.out or ():
        save_result(dataclasses.replace(chosen, _source=inputs.source), out)
    print(_as_json(path, found) if options.json else _as_text(path, found))
    for figure in options.plot or ():
        (path if found is None else found).plot(figure)
    has_all_scores = found is None or np.isfinite(found.scores).all()
    return 0 if has_all_scores and all(fit.converged for fit in path) else 1
