"""The default's rounds, passes, hops, traffic and Python calls, which do not vary from run to run.

After a change that moves them on purpose, `python -m bench.counts` records them anew. Run it with
DIPGM_DATA and without, as the generated stand-ins have counts of their own.
"""

import cProfile
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import dipgm_fast as dg
from dipgm_fast.estimators import DecentralizedClassifier

from .fits import SUITES
from .models import MODELS
from .workloads import data_folder

FILE = Path(__file__).with_suffix(".json")
FIELDS = ("n_iter", "n_gradients", "n_hops", "numbers_sent")
_N_WEIGHTS = 20
# The others take too long to generate for a test that runs with every change.
_QUICK_TABLES = ("documents", "genes", "claims", "rcv1_sample")


def source() -> str:
    return "public" if data_folder() else "generated"


def _fits() -> Iterator[tuple[str, list[dg.Result]]]:
    for suite, fits in SUITES.items():
        for fit in fits:
            yield f"{suite}, {fit.data}, {fit.loss}, {fit.shares[-1]:.3g}", list(fit.ours())
    for name, model in MODELS.items():
        if model.data in _QUICK_TABLES:
            yield name, model.ours()()


def _n_calls(run: Callable[[], object]) -> int:
    """Count the calls of the package's Python functions, once all that is kept has been made."""
    run()
    with cProfile.Profile() as profile:
        run()
    package = str(Path(dg.__file__).parent)
    return sum(
        entry.callcount
        for entry in profile.getstats()
        if getattr(entry.code, "co_filename", "").startswith(package)
    )


def python_calls() -> dict[str, list[int]]:
    """For l1 logistic regression on 300 × 12."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 12))
    y = X @ rng.normal(size=12) > rng.normal(size=300)
    problem = dg.Problem(dg.partition(X, y, 4), dg.Logistic(), dg.L1(0.01))
    network = dg.Network.ring(4)
    penalties = list(map(dg.L1, np.geomspace(0.1, 0.001, _N_WEIGHTS).tolist()))
    dipgm = functools.partial(dg.solve, problem, network, "dipgm")
    of_path = _n_calls(lambda: dg.solve_path(problem, network, penalties))
    return {
        "calls, a fit": [_n_calls(lambda: DecentralizedClassifier(l1_ratio=1).fit(X, y))],
        "calls, a weight of a path": [of_path // _N_WEIGHTS],
        "calls, 100 repeated rounds of dipgm": [_n_calls(lambda: dipgm(tol=0, max_iter=100))],
        "calls, a repeated dipgm": [_n_calls(dipgm)],
    }


def measure() -> dict[str, list[int]]:
    """For each fit, the `FIELDS` summed over its weights, and the `python_calls`."""
    counts = python_calls()
    for name, results in _fits():
        assert all(result.converged and result.route == "newton" for result in results), name
        counts[name] = [sum(getattr(result, field) for result in results) for field in FIELDS]
    return counts


def recorded() -> dict[str, list[int]]:
    counts: dict[str, list[int]] = json.loads(FILE.read_text(encoding="utf-8"))
    prefix = f"{source()}: "
    return {
        name.removeprefix(prefix): own for name, own in counts.items() if name.startswith(prefix)
    }


if __name__ == "__main__":
    everything = json.loads(FILE.read_text(encoding="utf-8"))
    everything |= {f"{source()}: {name}": own for name, own in measure().items()}
    lines = (f"  {json.dumps(name)}: {own}" for name, own in everything.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
