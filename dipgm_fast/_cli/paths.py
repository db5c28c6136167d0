"""dipgm path."""

import argparse
import dataclasses
import json
from typing import Any

import numpy as np

from .._communication.processes import Processes
from .._results.formats import finite_or_none, render
from .._solving.validation import cross_validate, whole_path
from .inputs import Inputs, parse_inner
from .outputs import check_outputs, save_result


def run_path(options: argparse.Namespace) -> int:
    check_outputs(options, [options.out] if options.out else [])
    options.penalty = options.penalty or ["l1:1"]
    inputs = Inputs(options)
    pair = (
        inputs.problem(options.seed, range(inputs.n_agents), Processes()),
        inputs.network(options.seed),
    )
    given = {
        name: getattr(options, name)
        for name in ("method", "n_weights", "least_share", "tol", "max_iter")
    }
    given |= {"inner": parse_inner(options.inner), "n_threads": options.threads}
    found = (
        None
        if options.folds is None
        else cross_validate(*pair, folds=options.folds, seed=options.seed, **given)
    )
    path = whole_path(*pair, **given) if found is None else found.path
    rows: list[dict[str, Any]] = [
        {
            "weight": weight,
            "non_zero": int(np.count_nonzero(fit.coef)),
            "objective": fit.objective,
            "n_iter": fit.n_iter,
        }
        | (
            {}
            if found is None
            else {"held_out_loss": float(found.mean_scores[k]), "best": k == found.best}
        )
        | {"status": fit.status}
        for k, (weight, fit) in enumerate(zip(np.asarray(path.weights).tolist(), path, strict=True))
    ]
    if options.out:
        save_result(
            dataclasses.replace(path[-1] if found is None else found.result, _source=inputs.source),
            options.out,
        )
    if options.json:
        fits = zip(rows, path, strict=True)
        print(
            json.dumps(
                [
                    {k: finite_or_none(v) for k, v in row.items()} | {"x": fit.x.tolist()}
                    for row, fit in fits
                ]
            )
        )
    else:
        print(
            render([row | ({"best": "*" * row["best"]} if found else {}) for row in rows], "text")
        )
    if options.plot:
        (path if found is None else found).plot(options.plot)
    has_all_scores = found is None or np.isfinite(found.scores).all()
    return 0 if has_all_scores and all(fit.converged for fit in path) else 1
