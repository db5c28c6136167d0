"""Problems that are fed one shard at a time, and keep their rows in files."""

import os
import pickle
import signal
import sys

import numpy as np
import pandas as pd
import pyarrow.dataset
import pytest

import dipgm_fast as dg
from dipgm_fast._base import limits
from dipgm_fast._methods.registry import METHODS

from ..processes import python, run, start
from ..samples import make_shards

NETWORK = dg.Network.ring(4)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("density", [None, 0.2])
def test_every_method_gives_the_iterates_of_memory(density, tmp_path):
    shards = make_shards("logistic", (900, 1200, 700, 1000), 12, density=density)
    held = dg.Problem(shards, dg.Logistic(), l2=0.1, intercept=True)
    mapped = dg.Problem(iter(shards), dg.Logistic(), l2=0.1, intercept=True, scratch=tmp_path)
    for name in METHODS:
        expected, found = (
            dg.solve(problem, NETWORK, name, tol=0, max_iter=4).x_agents
            for problem in (held, mapped)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12, err_msg=name)
    assert not list(tmp_path.iterdir())


def test_the_partitions_of_a_data_set_feed_a_problem(tmp_path):
    shards = make_shards(sizes=(20, 30, 25, 10), n=2)
    for k, (X, y) in enumerate(shards):
        pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}).to_parquet(tmp_path / f"{k}.parquet")
    tables = (part.to_table() for part in pyarrow.dataset.dataset(tmp_path).get_fragments())
    fed = dg.Problem(((one.drop_columns("y"), one["y"]) for one in tables), dg.LeastSquares())
    expected = dg.solve(dg.Problem(shards, dg.LeastSquares()), NETWORK).x
    np.testing.assert_allclose(dg.solve(fed, NETWORK).x, expected)
    assert fed.feature_names == ["a", "b"]
    loaded = dg.Problem(dg.load_shards(tmp_path, scratch=tmp_path), dg.LeastSquares())
    np.testing.assert_allclose(dg.solve(loaded, NETWORK).x, expected)


def test_the_command_takes_scratch(dipgm, tmp_path):
    (tmp_path / "sites").mkdir()
    for k, (X, y) in enumerate(make_shards()):
        np.savetxt(tmp_path / "sites" / f"{k}.csv", np.column_stack((X, y)), delimiter=",")
    for name, more in (("held", ()), ("mapped", ("--scratch", tmp_path))):
        status, _, errors = dipgm(
            "solve", tmp_path / "sites", "--target=-1", "--out", tmp_path / f"{name}.npz", *more
        )
        assert status == 0, errors
    held, mapped = (dg.load_result(tmp_path / f"{name}.npz").x for name in ("held", "mapped"))
    np.testing.assert_allclose(mapped, held)


def test_pickles_and_checkpoints(tmp_path):
    problem = dg.Problem(iter(make_shards(sizes=(3000,) * 4)), dg.LeastSquares(), scratch=tmp_path)
    options = {"method": "dipgm", "tol": 0, "checkpoint": tmp_path / "run"}
    dg.solve(problem, NETWORK, max_iter=5, **options)
    resumed = dg.solve(pickle.loads(pickle.dumps(problem)), NETWORK, max_iter=10, **options)
    unbroken = dg.solve(problem, NETWORK, "dipgm", tol=0, max_iter=10)
    np.testing.assert_allclose(resumed.x_agents, unbroken.x_agents, rtol=1e-12)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(ValueError, match="absent.*no such folder"):
        dg.Problem(make_shards(), dg.LeastSquares(), scratch=tmp_path / "absent")


FEED = """
import sys, time, numpy as np, dipgm_fast as dg
def shards(count, rows, columns, waits=False):
    rng = np.random.default_rng(0)
    for k in range(count):
        X = rng.standard_normal((rows, columns), np.float32)
        yield X, X[:, 0] > rng.logistic(size=rows)
    if waits:
        print("waiting", flush=True)
        time.sleep(100)
"""


@on_linux
def test_a_full_disk_gets_a_clear_error(tmp_path):
    code = """
import resource
dg.Problem(shards(2, 10, 5), dg.Logistic())
resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
dg.Problem(shards(8, 10_000, 50), dg.Logistic(), scratch=sys.argv[1])
"""
    assert "the disk is full" in run(python(FEED + code, tmp_path), status=1).stderr
    assert not list(tmp_path.iterdir())


@on_linux
def test_files_are_private_and_do_not_outlive_a_kill(tmp_path):
    code = "dg.Problem(shards(8, 10_000, 50, True), dg.Logistic(), scratch=sys.argv[1])"
    with start(python(FEED + code, tmp_path)) as process:
        process.stdout.readline()
        links = [entry.path for entry in os.scandir(f"/proc/{process.pid}/fd")]
        modes = {
            os.stat(link).st_mode & 0o777 for link in links if str(tmp_path) in os.readlink(link)
        }
        process.send_signal(signal.SIGKILL)
    assert modes == {0o600}
    assert not list(tmp_path.iterdir())


@on_linux
@pytest.mark.parametrize("method, rows, columns", [("auto", 30_000, 10), ("dipgm", 5000, 60)])
def test_private_memory_is_a_small_share_of_the_data(tmp_path, method, rows, columns):
    code = f"""
import threading
def private():
    line = next(line for line in open("/proc/self/status") if line.startswith("RssAnon"))
    return 1024 * int(line.split()[1])
def fit(count, rows):
    problem = dg.Problem(shards(count, rows, {columns}), dg.Logistic(), scratch=sys.argv[1])
    dg.solve(problem, dg.Network.exponential(count), {method!r}, tol=1e-3)
def watch():
    while True:
        seen.append(private())
        time.sleep(0.005)
fit(4, {rows})
seen = [private()]
threading.Thread(target=watch, daemon=True).start()
fit(100, {rows})
print(max(seen) - seen[0])
"""
    assert int(run(python(FEED + code, tmp_path)).stdout) < 0.15 * 8 * 100 * rows * columns


def test_the_refusal_past_the_memory_limit_names_scratch(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**22)
    shards = make_shards(sizes=(5000,) * 10, n=20)
    with pytest.raises(ValueError, match="scratch"):
        dg.Problem(iter(shards), dg.LeastSquares())
    assert dg.Problem(iter(shards), dg.LeastSquares(), scratch=tmp_path).n_agents == 10
