"""What each form of the gradient earns over plain rows, in a whole solve on its own kind of data.

Run `python -m bench.forms`. A form must make that solve at least 1.2 times as fast.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._rows import agent_rows
from dipgm_fast._rows.gradients import binary, ways

from .timing import best_times
from .workloads import load

N_ROUNDS = 300
# What switches each form off.
_SWITCHES = {
    "Gram matrix": (agent_rows, "suits_gram", lambda plans, width: np.zeros(len(plans), bool)),
    "row-major copy": (ways, "suits_row_major", lambda plans, width: np.zeros(len(plans), bool)),
    "nibbles": (binary, "as_nibbles", lambda *given: None),
    "patterns": (binary, "as_patterns", lambda *given: None),
}


class Trial(NamedTuple):
    data: Callable[[], tuple[Any, Any]]
    loss: Any
    absent: tuple[str, ...] = ()
    """Forms that are off on both sides."""


def _one_hot() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(50_000, 10))
    X = sp.csr_array(np.eye(4)[levels].reshape(len(levels), -1))
    return X, rng.choice([-1, 1], len(levels))


def _few_rows() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(1000, 500)), rng.choice([-1, 1], 1000)


TRIALS = {
    "Gram matrix": Trial(functools.partial(load, "covtype"), dg.LeastSquares()),
    "row-major copy": Trial(_few_rows, dg.Logistic()),
    "nibbles": Trial(functools.partial(load, "a9a"), dg.Logistic()),
    # Patterns are for processors without AVX-512, which have no nibbles.
    "patterns": Trial(_one_hot, dg.Logistic(), ("nibbles",)),
}


@contextlib.contextmanager
def _without(forms: tuple[str, ...]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for form in forms:
            stack.enter_context(mock.patch.object(*_SWITCHES[form]))
        yield


def gain(form: str) -> float:
    """Return the time of building and solving without the form, over that with it."""
    trial = TRIALS[form]
    shards = dg.partition(*trial.data(), 50)
    network = dg.Network.random(50, 0.1)

    def run(absent: tuple[str, ...]) -> None:
        with _without(absent):
            problem = dg.Problem(shards, trial.loss, dg.L1(1e-3), 0.1)
            dg.solve(problem, network, "dipgm", tau=1e-3, tol=0, max_iter=N_ROUNDS)

    plain, with_form = best_times(
        lambda: run((*trial.absent, form)), lambda: run(trial.absent), repeats=7
    )
    return plain / with_form


if __name__ == "__main__":
    for name in TRIALS:
        print(f"{name}: {gain(name):.2f}", flush=True)
