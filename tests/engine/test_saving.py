import dataclasses
import time
from pathlib import Path

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._data import archive
from dipgm_fast._methods.registry import METHODS

from .. import generated
from ..processes import python, start
from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards

RING = dg.Network.ring(5)
STORED = Path(__file__).parent.parent / "stored"


def stored_problem():
    """The problem of the files in stored/, in numbers that no library's random
    stream can change.
    """
    X = (np.arange(240).reshape(5, 12, 4) ** 3 % 11 - 5) / 4
    penalty = dg.GeneralizedLasso([[1, -1, 0, 0], [0, 1, 1, -1]], 0.02)
    return dg.Problem(
        [(rows, np.arange(12) % 3 > 0) for rows in X], dg.Logistic(), penalty, 0.01, intercept=True
    )


def test_a_result_comes_back_whole(tmp_path):
    result = dg.solve(stored_problem(), RING, "dipgm", history=5)
    result.save(tmp_path / "fit")
    np.testing.assert_equal(
        dataclasses.asdict(dg.load_result(tmp_path / "fit")), dataclasses.asdict(result)
    )
    assert [file.name for file in tmp_path.iterdir()] == ["fit"]


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    result = dg.solve(stored_problem(), RING)
    result.save(tmp_path / "fit")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError):
        result.save(tmp_path / "fit")
    assert (
        dg.load_result(tmp_path / "fit").n_iter == result.n_iter
        and len(list(tmp_path.iterdir())) == 1
    )


def test_foreign_and_newer_files_are_refused(tmp_path):
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    np.savez(tmp_path / "other.npz", x=[1])
    archive.write(tmp_path / "newer.npz", "result", 99, {}, {})
    for name, message in {
        "pickled": "plain .npz",
        "other": "not a dipgm-fast result",
        "newer": "upgrade",
    }.items():
        with pytest.raises(ValueError, match=message):
            dg.load_result(tmp_path / f"{name}.npz")


def test_results_of_format_1_open():
    stored = dg.load_result(STORED / "result-v1.npz")
    np.testing.assert_allclose(stored.x, dg.reference_solution(stored_problem()), atol=1e-6)
    assert (
        stored.route == "accelerated"
        and stored.converged
        and len(stored.history["residual"]) == stored.n_iter
    )
    assert dg.solve(stored_problem(), RING, x0=stored).n_iter < stored.n_iter


@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_checkpoints_of_format_1_resume(tmp_path, method):
    (tmp_path / "state").write_bytes((STORED / f"checkpoint-v1-{method}.npz").read_bytes())
    seen = []
    resumed = dg.solve(
        stored_problem(), RING, method, checkpoint=tmp_path / "state", callback=seen.append
    )
    assert seen[0].n_iter == 11 and resumed.converged
    np.testing.assert_allclose(resumed.x, dg.reference_solution(stored_problem()), atol=1e-6)


def assert_same_run(resumed, unbroken):
    for name in (
        "x",
        "x_agents",
        "dual",
        "n_iter",
        "n_exchanges",
        "n_inner",
        "n_gradients",
        "n_global_sums",
    ):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(unbroken, name), name)
    np.testing.assert_array_equal(resumed.history["residual"], unbroken.history["residual"])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_with_the_same_bits(tmp_path, method):
    penalty = None if METHODS[method].penalties == "none" else make_penalties()["norm+D"]
    penalty = make_penalties()["l1+D"] if method == "interior" else penalty
    problem = dg.Problem(make_shards("logistic"), dg.Logistic(), penalty, 0.01)
    for rounds in (1, 17, 40):
        resumed = dg.solve(
            problem, RING, method, tol=0, max_iter=rounds, checkpoint=tmp_path / "state"
        )
    assert_same_run(resumed, dg.solve(problem, RING, method, tol=0, max_iter=40))


@pytest.mark.parametrize("loss", ["least-squares", "poisson", "negative-log"])
def test_accelerated_resumes_in_each_of_its_modes(tmp_path, loss):
    problem = dg.Problem(
        make_shards(loss, [3] * 5, 20), LOSSES[loss], distinct_lassos(5, 20, weight=0.01), 1e-4
    )
    for rounds in range(1, 2600, 97):
        resumed = dg.solve(
            problem, RING, "accelerated", tol=0, max_iter=rounds, checkpoint=tmp_path / "state"
        )
    assert_same_run(resumed, dg.solve(problem, RING, "accelerated", tol=0, max_iter=rounds))


def test_a_killed_run_resumes_with_the_same_bits(tmp_path):
    code = """
        import sys, dipgm_fast as dg
        from tests.engine.test_saving import RING, stored_problem
        dg.solve(stored_problem(), RING, tol=0, max_iter=10**12, checkpoint=sys.argv[1],
                 checkpoint_every=0)
    """
    process = start(python(code, tmp_path / "state"))
    seen = []
    while not (tmp_path / "state").exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.05)
    process.kill()
    process.communicate()
    options = {"tol": 0, "checkpoint": tmp_path / "state"}
    dg.solve(
        stored_problem(),
        RING,
        max_iter=10**12,
        callback=lambda now: not seen.append(now.n_iter),
        **options,
    )
    resumed = dg.solve(stored_problem(), RING, max_iter=seen[0] + 20, **options)
    assert_same_run(resumed, dg.solve(stored_problem(), RING, tol=0, max_iter=seen[0] + 20))


def test_a_foreign_or_truncated_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "state"
    shards = make_shards()
    call = {
        "problem": dg.Problem(shards, dg.LeastSquares()),
        "network": RING,
        "method": "nids",
        "checkpoint": path,
    }
    dg.solve(**call, tol=0, max_iter=5)
    written = path.read_bytes()
    shards[3][0][2, 1] += 1e-9
    for change, part in [
        ({"problem": dg.Problem(shards, dg.LeastSquares())}, "problem"),
        ({"problem": call["problem"].with_penalty(dg.L1(0.1))}, "problem"),
        ({"network": dg.Network.path(5)}, "network"),
        ({"method": "dipgm"}, "method"),
        ({"tau": 0.01}, "choice of steps"),
    ]:
        with pytest.raises(ValueError, match=f"another {part}"):
            dg.solve(**call | change)
    assert path.read_bytes() == written
    path.write_bytes(written[:-40])
    with pytest.raises(ValueError, match="truncated"):
        dg.solve(**call)


@pytest.mark.parametrize("seed", range(60))
def test_generated_problems_resume_with_the_same_bits(tmp_path, seed):
    """The stride meets every loss, and the multinomial one under every third penalty."""
    case = generated.generate_extreme(seed) if seed % 3 else generated.generate(9 * seed + 7)
    problem = case.problem()
    network = dg.Network.ring(problem.n_agents)
    options = {"tol": 0, "x0": case.start}
    for rounds in (1, 3, 6):
        resumed = dg.solve(problem, network, max_iter=rounds, checkpoint=tmp_path / "s", **options)
    assert_same_run(resumed, dg.solve(problem, network, max_iter=6, **options))


def test_what_killed_writes_left_is_cleared(tmp_path):
    code = """
        import os, signal, sys
        from dipgm_fast._data import archive
        with archive.replacing(sys.argv[1]), archive.replacing(sys.argv[1]) as file:
            file.write(b"half")
            os.kill(os.getpid(), signal.SIGKILL)
    """
    start(python(code, tmp_path / "state")).communicate()
    assert len(list(tmp_path.iterdir())) == 2
    dg.solve(stored_problem(), RING, tol=0, max_iter=1, checkpoint=tmp_path / "state")
    assert [file.name for file in tmp_path.iterdir()] == ["state"]


def test_a_write_under_way_is_left_alone_by_another(tmp_path):
    with archive.replacing(tmp_path / "file") as slow:
        slow.write(b"slow")
        with archive.replacing(tmp_path / "file") as quick:
            quick.write(b"quick")
        assert (tmp_path / "file").read_bytes() == b"quick"
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"slow"]
