"""The metrics of `dipgm compare` and `dipgm sweep`, with those on a file of held-out rows."""

import argparse
import dataclasses
import functools
from typing import Any

from .._base.checks import Array
from .._base.warnings import diverted
from .._communication.processes import Processes
from .._solving.solve import solve
from . import console
from .inputs import Inputs
from .predicting import read_alike, score_of

_SCORES = {"accuracy": "accuracy", "mse": "mean_squared_error"}


def _held_out_score(options: argparse.Namespace, inputs: Inputs, name: str) -> Any:
    """Return the score of the agents' mean, as `dipgm predict` would give it."""
    if options.test is None:
        raise ValueError(f"--metrics {name} needs held-out rows, from --test FILE")
    if options.site_intercepts:
        raise ValueError("--test cannot score agents' own intercepts, which are no part of x")
    problem = inputs.problem(options.seed, range(inputs.n_agents), Processes())
    with diverted():
        model = solve(problem, inputs.network(options.seed), tol=0, max_iter=0)
    of_test = argparse.Namespace(**vars(options) | {"data": options.test})
    data = read_alike(of_test, model, inputs.source)
    say_once = functools.cache(console.say)

    def scores(x: Array) -> dict[str, float]:
        assert data.y is not None
        offset = 0.0 if data.offset is None else data.offset
        predicted = dataclasses.replace(model, x=x).predict(data.X, offset)
        return score_of(model, predicted, data.y, say_once)

    if data.y is None or _SCORES[name] not in scores(model.x):
        raise ValueError(f"the targets of {options.test} and this loss have no {name}")
    return lambda x_agents: scores(x_agents.mean(axis=0))[_SCORES[name]]


def metrics_of(options: argparse.Namespace, inputs: Inputs) -> dict[str, Any] | None:
    names = [name for listed in options.metrics or () for name in listed.split(",") if name]
    if options.test is not None and _SCORES.keys().isdisjoint(names):
        raise ValueError("--test is for --metrics accuracy or mse")
    if not names:
        return None
    return {
        name: _held_out_score(options, inputs, name) if name in _SCORES else name for name in names
    }
