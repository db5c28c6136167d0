"""The compiled wheel, unpacked where nothing has been compiled."""

import subprocess
import sys
import zipfile

import pytest

from tests.processes import ROOT, python, run

from .timing import best_times

FIVE_MODELS = """
    import numpy as np, dipgm_fast as dg
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 10))
    score = X[:, 0] + rng.normal(size=400)
    for y, loss, penalty in (
        (score, dg.LeastSquares(), dg.L1(0.05)),
        (score > 0, dg.Logistic(), dg.GroupLasso(np.arange(10).reshape(5, 2), 0.01)),
        (rng.poisson(np.exp(score / 2)), dg.Poisson(), dg.ElasticNet(0.01, 0.01)),
        (np.digitize(score, [-1, 1]), dg.Multinomial(), dg.L1(0.01)),
        (score, dg.Huber(1.0), dg.FusedLasso(0.01, 0.05)),
    ):
        problem = dg.Problem([(X[k::4], y[k::4]) for k in range(4)], loss, penalty)
        assert dg.solve(problem, dg.Network.ring(4)).converged
"""
LASSO = """
    import numpy as np
    from sklearn.linear_model import Lasso
    X = np.random.default_rng(0).normal(size=(400, 10))
    Lasso(0.05).fit(X, X[:, 0])
"""
ROUNDS = """
    import json, timeit, numpy as np, dipgm_fast as dg
    rng = np.random.default_rng(0)
    seconds = []
    for n_agents, n_rows, n in ((20, 400, 54), (50, 20, 300), (1000, 8, 10)):
        shards = [(rng.normal(size=(n_rows, n)), rng.random(n_rows) < 0.5) for _ in range(n_agents)]
        problem = dg.Problem(shards, dg.Logistic(), dg.L1(1e-4))
        network = dg.Network.ring(n_agents)
        rounds = lambda: dg.solve(problem, network, "dipgm", tol=0, max_iter=500, n_threads=1)
        seconds.append(min(timeit.repeat(rounds, number=1, repeat=8)))
    print(np.exp(np.mean(np.log(seconds))))
"""


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, ROOT / "tools/build_wheel.py", "--out", folder], check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    # pip does this when it installs.
    run([sys.executable, "-m", "compileall", "-q", folder])
    return folder


def test_the_first_answers_come_at_once(guard, unpacked):
    def ratio():
        own, rival = best_times(
            lambda: run(python(FIVE_MODELS), unpacked), lambda: run(python(LASSO), unpacked)
        )
        return own / rival

    guard("five models from the wheel ÷ scikit-learn's Lasso, as processes", ratio, at_most=2.5)
    assert not list(unpacked.glob("dipgm_kernels/__pycache__/*.nbc"))


def test_shipped_rounds_are_as_fast_as_native_ones(guard, unpacked):
    def ratio():
        shipped, native = (float(run(python(ROUNDS), where).stdout) for where in (unpacked, ROOT))
        return shipped / native

    guard("shipped rounds ÷ native ones", ratio, at_most=1.1)
