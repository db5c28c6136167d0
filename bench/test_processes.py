"""The start of a new process, and MPI ranks."""

import json
import sys

from sklearn.datasets import dump_svmlight_file

from tests.processes import DIPGM, mpiexec, python, run

from .timing import best_times
from .workloads import load

SKGLM = """
    import sys, skglm, sklearn.datasets
    X, y = sklearn.datasets.load_svmlight_file(sys.argv[1])
    skglm.SparseLogisticRegression(alpha=0.01).fit(X.toarray(), y)
"""


def test_the_start_of_a_process(guard, tmp_path):
    dump_svmlight_file(*load("heart_scale"), str(tmp_path / "heart"), zero_based=False)
    command = [*DIPGM, "solve", tmp_path / "heart", "--loss", "logistic", "--penalty", "l1:0.01"]
    caches = []

    def cold():
        caches.append(str(tmp_path / f"cache{len(caches)}"))
        assert "Compiling" in run(command, NUMBA_CACHE_DIR=caches[-1]).stderr

    def warm():
        assert "Compiling" not in run(command, NUMBA_CACHE_DIR=caches[-1]).stderr

    def against_skglm(ours):
        own, rival = best_times(ours, lambda: run(python(SKGLM, tmp_path / "heart")), repeats=2)
        return own / rival

    guard("new process ÷ skglm's, empty cache", lambda: against_skglm(cold), at_most=1)
    guard("new process ÷ skglm's, warm cache", lambda: against_skglm(warm), at_most=0.15)


def on_ranks(n_ranks, name):
    return json.loads(run([*mpiexec(n_ranks), sys.executable, "-m", "bench.on_ranks", name]).stdout)


def test_two_ranks_against_one(guard):
    guard("two ranks against one, covtype logistic", lambda: on_ranks(2, "speedup"), at_least=1.3)


def test_memory_follows_the_share_of_the_data(guard):
    guard(
        "a rank's peak memory, of two ÷ of one",
        lambda: on_ranks(2, "memory") / on_ranks(1, "memory"),
        at_most=0.6,
    )


def test_the_cost_of_an_exchange(report):
    microseconds = on_ranks(2, "exchange")
    report(f"between two ranks, µs: {microseconds}")
    assert microseconds["1 row"] < microseconds["1000 rows"]
