"""What each form of the rows earns over the plain one, in a whole solve on its own kind of data.

Run `python -m bench.forms`. A form must make that solve at least 1.5 times as fast.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.shuffles import has_avx512

import dipgm_fast as dg
from dipgm_fast._engine.compiled import lanes
from dipgm_fast._rows import agent_rows
from dipgm_fast._rows.gradients import binary, ways

from .timing import best_times
from .workloads import load

N_ROUNDS = 1000
# What switches each form off.
_SWITCHES = {
    "Gram matrix": (agent_rows, "suits_gram", lambda plans, width: np.zeros(len(plans), bool)),
    "row-major copy": (ways, "suits_row_major", lambda plans, width: np.zeros(len(plans), bool)),
    "nibbles": (binary, "as_nibbles", lambda *given: None),
    "patterns": (binary, "as_patterns", lambda *given: None),
    "lanes": (lanes, "LEAST_AGENTS", math.inf),
}


class Trial(NamedTuple):
    data: Callable[[], tuple[Any, Any]]
    loss: Any
    n_agents: int = 50


def _one_hot() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(50_000, 10))
    X = sp.csr_array(np.eye(4)[levels].reshape(len(levels), -1))
    return X, rng.choice([-1, 1], len(levels))


def _dense(n_rows: int, n_columns: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(n_rows, n_columns)), rng.choice([-1, 1], n_rows)


TRIALS = {
    "Gram matrix": Trial(functools.partial(load, "covtype"), dg.LeastSquares()),
    "row-major copy": Trial(functools.partial(_dense, 5_000, 24), dg.Logistic(), 1_000),
    "patterns": Trial(_one_hot, dg.Logistic()),
    "lanes": Trial(functools.partial(_dense, 25_000, 10), dg.Logistic(), 5_000),
}
if has_avx512():
    TRIALS["nibbles"] = Trial(functools.partial(load, "a9a"), dg.Logistic())


def gain(form: str) -> float:
    """Return the time of building and solving without the form, over that with it."""
    trial = TRIALS[form]
    shards = dg.partition(*trial.data(), trial.n_agents)
    network = dg.Network.grid(10, trial.n_agents // 10)

    def run() -> None:
        problem = dg.Problem(shards, trial.loss, dg.L1(1e-3), 0.1)
        dg.solve(problem, network, "dipgm", tau=1e-3, tol=0, max_iter=N_ROUNDS)

    with contextlib.ExitStack() as stack:
        if form == "patterns":
            # They serve such data where the processor has no nibbles.
            stack.enter_context(mock.patch.object(*_SWITCHES["nibbles"]))
        plain, with_form = best_times(mock.patch.object(*_SWITCHES[form])(run), run, repeats=7)
    return plain / with_form


if __name__ == "__main__":
    for name in TRIALS:
        print(f"{name}: {gain(name):.2f}", flush=True)
