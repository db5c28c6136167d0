import json
import sys

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import dipgm_fast as dg

from ..processes import DIPGM, mpiexec, run
from ..samples import make_shards


def on_ranks(n_ranks, *arguments, status=0):
    return run(
        [*mpiexec(n_ranks), sys.executable, "-m", "tests.on_ranks", *arguments], status=status
    )


@pytest.mark.parametrize("n_ranks", [1, 2, 3])
def test_iterates_equal_those_of_one_process(n_ranks):
    assert on_ranks(n_ranks, "equal_iterates").stdout.count("done") == n_ranks


def test_ranks_sum_the_classes_preconditioner():
    assert on_ranks(2, "preconditioned_classes").stdout.count("done") == 2


def test_an_imperfect_network_gives_the_bits_of_one_process():
    assert on_ranks(3, "imperfect_network").stdout.count("done") == 3


def test_coins_batches_mixing_and_smooth_penalties_give_the_iterates_of_one_process():
    assert on_ranks(3, "modern_methods").stdout.count("done") == 3


def test_a_fault_on_one_rank_is_raised_on_all():
    assert on_ranks(3, "faults").stdout.count("done") == 3


def test_a_rank_that_fails_before_solving_ends_the_job():
    done = on_ranks(2, "bad_data_on_one_rank", status=None)
    assert done.returncode and "NaN" in done.stderr


@pytest.mark.parametrize("how", ["exit(3)", "sys.exit((lambda: 3)())", "raise SystemExit"])
def test_a_rank_that_leaves_ends_the_job(how):
    done = on_ranks(2, "leaving", how, status=None)
    assert done.returncode and "rank 1 has left" in done.stderr


def test_ranks_may_end_apart():
    assert on_ranks(3, "ending_apart").stdout.count("done") == 3


def test_standard_errors_equal_those_of_one_process():
    assert on_ranks(3, "standard_errors").stdout.count("done") == 3


def test_penalties_stay_with_their_agents():
    assert on_ranks(3, "private_penalties").stdout.count("done") == 3


def test_large_results_are_collected_in_pieces():
    assert on_ranks(3, "in_pieces").stdout.count("done") == 3


@pytest.mark.skipif(sys.platform != "linux", reason="the sockets are read from /proc")
def test_the_ledger_also_holds_over_tcp():
    command = [*mpiexec(3, over_tcp=True), sys.executable, "-m", "tests.on_ranks", "over_tcp"]
    assert run(command).stdout.count("done") == 3


def test_sigterm_on_one_rank_writes_every_ranks_checkpoint(tmp_path):
    assert on_ranks(2, "terminated", tmp_path / "state", status=None).returncode
    assert sorted(file.name for file in tmp_path.iterdir()) == ["state.rank0a", "state.rank1a"]


def test_bound_ranks_do_not_divide_their_cores_again():
    assert on_ranks(2, "bound_to_cores").stdout.count("done") == 2


def test_the_ledger_has_all_that_mpi_really_sends():
    assert on_ranks(3, "traffic").stdout.count("done") == 3


@pytest.mark.parametrize("method", ["newton", "accelerated"])
def test_the_job_resumes_after_a_rank_is_killed(tmp_path, method):
    assert (
        "done"
        not in on_ranks(2, "killed_or_resumed", tmp_path / "state", method, status=None).stdout
    )
    assert on_ranks(2, "killed_or_resumed", tmp_path / "state", method).stdout.count("done") == 2


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "agents").mkdir()
    for agent, (X, y) in enumerate(make_shards("logistic", [20] * 7)):
        # Only the first file shows that indices count from 0, and only it has the last feature.
        X = X * (1 if agent == 0 else np.arange(8) % 7 > 0)
        dump_svmlight_file(X, y, str(tmp_path / "agents" / f"{agent}.svm"))
    return tmp_path / "agents"


def test_the_command_gives_the_result_of_one_process(dipgm, folder, tmp_path):
    call = [
        "solve",
        folder,
        "--loss",
        "logistic",
        "--penalty",
        "l1:0.01",
        "--method",
        "dipgm",
        "--json",
    ]
    dipgm(*call, "--out", tmp_path / "alone")
    output = run(
        [*mpiexec(3), *DIPGM, *call, "--mpi", "--reorder", "--out", tmp_path / "shared"]
    ).stdout
    alone, shared = (dg.load_result(tmp_path / name) for name in ("alone", "shared"))
    assert json.loads(output)["n_iter"] == alone.n_iter
    np.testing.assert_allclose(shared.x_agents, alone.x_agents, rtol=0, atol=1e-10)


def test_a_rank_reads_only_its_own_files(folder):
    files = sorted(folder.iterdir())
    first = [*DIPGM, "solve", *files[:3], *["absent"] * 4, "--mpi"]
    second = [*DIPGM, "solve", *["absent"] * 3, *files[3:], "--mpi"]
    assert "converged" in run([*mpiexec(1), *first, ":", "-n", 1, *second]).stdout


def test_a_bad_file_on_one_rank_is_one_line(folder):
    (folder / "6.svm").write_text("1 1:oops\n")
    errors = run([*mpiexec(2), *DIPGM, "solve", folder, "--mpi"], status=2).stderr
    # Open MPI's launcher adds a box of its own.
    errors = errors.partition("-" * 20)[0]
    assert errors.count("\n") == 1 and "6.svm, line 1" in errors


@pytest.mark.parametrize("spelling", ["listed", "by rank"])
def test_a_rank_names_just_its_own_files(dipgm, folder, tmp_path, spelling):
    files = sorted(folder.iterdir())
    options = ["--loss", "logistic", "--l2", "0.1", "--json"]
    alone = json.loads(run([*DIPGM, "solve", folder, *options]).stdout)
    if spelling == "listed":
        first, second = (
            [*DIPGM, "solve", *own, *options, "--mpi"] for own in (files[:2], files[2:])
        )
        command = [*mpiexec(1), *first, ":", "-n", 1, *second]
    else:
        for k, file in enumerate(files):
            (tmp_path / f"rank{int(k >= 2)}").mkdir(exist_ok=True)
            file.rename(tmp_path / f"rank{int(k >= 2)}" / file.name)
        command = [*mpiexec(2), *DIPGM, "solve", tmp_path / "rank{rank}", *options, "--mpi"]
    np.testing.assert_allclose(json.loads(run(command).stdout)["x"], alone["x"], atol=1e-8)


SOLVING = """
import os, sys, time
import numpy as np, mpi4py
{before}
import dipgm_fast as dg
from dipgm_fast import mpi
from mpi4py import MPI
{after}
rank = MPI.COMM_WORLD.rank
def solve():
    problem = dg.Problem([(np.eye(2), np.ones(2))], dg.LeastSquares())
    print(mpi.solve(problem, dg.Network.path(2)).converged, flush=True)
{program}
"""
STALE = """
name = f"dipgm-fast-{os.environ.get('PMIX_NAMESPACE', '')}-rank-1-has-left"
if MPI.COMM_WORLD.rank == 0:
    MPI.Publish_name(name, f"{time.time() - 30}@{__import__('socket').gethostname()}")
"""


def two_ranks(program, before="", after=""):
    code = SOLVING.format(before=before, after=after, program=program)
    return run([*mpiexec(2), sys.executable, "-c", code], status=None)


@pytest.mark.parametrize("after", ["MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_ARE_FATAL)", STALE])
def test_a_late_rank_never_aborts_a_job(after):
    done = two_ranks("time.sleep(2.5 * rank); solve()", "mpi4py.rc.errors = 'fatal'", after)
    assert done.returncode == 0 and done.stdout.count("True") == 2


@pytest.mark.parametrize(
    ("before", "after", "program"),
    [
        ("", "", "try:\n    sys.exit(3) if rank else solve()\nfinally:\n    MPI.Finalize()"),
        (
            "mpi4py.rc.initialize = False; mpi4py.rc.finalize = True",
            "MPI.Init()",
            "sys.exit(3) if rank else solve()",
        ),
    ],
)
def test_a_rank_that_runs_mpi_by_hand_is_still_missed(before, after, program):
    done = two_ranks(program, before, after)
    assert done.returncode and "rank 1 has left" in done.stderr
