"""What each rank runs in test_mpi.py: python -m tests.on_ranks NAME [ARGUMENT]."""

import os
import signal
import sys
import warnings

import numpy as np
import pytest
from mpi4py import MPI

import dipgm_fast as dg
from dipgm_fast import mpi
from dipgm_fast._engine.ranks import Ranks
from dipgm_fast._methods.registry import METHODS
from docs.examples.own_method import relaxed_dipgm

from .samples import LOSSES, distinct_lassos, make_penalties, make_shards, relative_error

RANK, SIZE = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
OWN = slice(*{1: (0, 7), 2: (0, 2, 7), 3: (0, 1, 5, 7)}[SIZE][RANK : RANK + 2])
NETWORK = dg.Network.random(7, 0.4, 1)
SIZES = (30, 9, 52, 17, 30, 25, 41)


def both(shards, loss, penalties, method, settings=None, **options):
    whole, part = (
        dg.Problem(shards[own], loss, penalties[own], 0.1, **settings or {})
        for own in (slice(7), OWN)
    )
    return dg.solve(whole, NETWORK, method, **options), mpi.solve(part, NETWORK, method, **options)


def assert_same(alone, shared):
    np.testing.assert_allclose(shared.x_agents, alone.x_agents[OWN], rtol=0, atol=1e-10)
    np.testing.assert_allclose(shared.x, alone.x, rtol=0, atol=1e-10)
    assert (shared.n_iter, shared.n_exchanges) == (alone.n_iter, alone.n_exchanges)
    assert shared.objective == pytest.approx(alone.objective)


def equal_iterates():
    for method in [*list(METHODS)[3:], relaxed_dipgm]:
        penalties = [None if method in ("dlm", "push-pull") else dg.L1(0.02)] * 7
        assert_same(
            *both(
                make_shards("logistic", SIZES), dg.Logistic(), penalties, method, tol=0, max_iter=15
            )
        )
    kinds = list(make_penalties().values())
    for k, loss in enumerate(LOSSES):
        shards, penalties = make_shards(loss, SIZES), (2 * kinds)[5 * k : 5 * k + 7]
        for method in ("dipgm", "nids", "pg-extra"):
            assert_same(*both(shards, LOSSES[loss], penalties, method, tol=0, max_iter=15))
        for method in ("newton", "accelerated"):
            alone, shared = both(shards, LOSSES[loss], penalties, method, {"intercept": k % 2 == 0})
            assert shared.converged and relative_error(shared.x, alone.x) < 1e-5
            assert relative_error(shared.dual, alone.dual[OWN]) < 1e-3
    X, y = make_shards("logistic", [100])[0]
    by_label, pooled = (
        dg.partition(X, y + 2, 7, scheme="sorted"),
        {"agent_weights": "rows", "intercept": True},
    )
    assert_same(
        *both(
            by_label,
            dg.Logistic(),
            distinct_lassos(7),
            "dipgm",
            pooled,
            tol=0,
            max_iter=15,
            history=5,
        )
    )


def imperfect_network():
    warnings.simplefilter("ignore", dg.StepSizeWarning)
    shards, conditions = (
        make_shards("logistic", SIZES),
        dg.Conditions(0.7, 0.2, 2, 0.1, dg.TopK(0.5), seed=4),
    )
    for method in ("auto", "newton", "dipgm", "relaxed-admm", "mg-skip", "push-sonata"):
        for given in (
            conditions,
            dg.Conditions(compression=dg.Quantize(4)),
            dg.Conditions(0.5, 0.3),
        ):
            options = {
                "conditions": given,
                "batch_size": 3 if method in ("auto", "dipgm") else None,
            }
            alone, shared = both(
                shards, dg.Logistic(), [dg.L1(0.02)] * 7, method, tol=0, max_iter=150, **options
            )
            assert_same(alone, shared)
            assert (shared.bits_sent, shared.rows_touched) == (alone.bits_sent, alone.rows_touched)
            assert method == "newton" or np.array_equal(shared.x_agents, alone.x_agents[OWN])
    alone, shared = both(shards, dg.Logistic(), distinct_lassos(7), "auto", conditions=conditions)
    assert shared.converged
    assert_same(alone, shared)


def traffic():
    """With one agent to a rank, every message of the tree is one of MPI's."""
    sent, send = [], Ranks.send
    Ranks.send = lambda self, partner, message: (
        sent.append((partner, len(message))),
        send(self, partner, message),
    )
    network, dense = (
        dg.Network.path(SIZE).reordered([1, 0, 2]),
        make_shards("logistic", [30] * SIZE),
    )
    wide = make_shards("logistic", [20] * SIZE, 400, density=0.02)
    cases = [
        (dense, [dg.L1(0.02)] * SIZE),
        ([(X + 2000, y) for X, y in dense], distinct_lassos(SIZE)),
        (
            dense,
            [make_penalties()[kind] for kind in ("oscar", "elastic-net", "overlapping-groups")],
        ),
        (wide, [dg.L1(0.02)] * SIZE),
        (wide, [dg.L1(0.01 * (k + 1)) for k in range(SIZE)]),
    ]
    for shards, penalties in cases:
        sent.clear()
        shared = mpi.solve(
            dg.Problem([shards[RANK]], dg.Logistic(), penalties[RANK], intercept=True),
            network,
            "newton",
        )
        alone = dg.solve(
            dg.Problem(shards, dg.Logistic(), penalties, intercept=True), network, "newton"
        )
        assert shared.converged and shared.objective == pytest.approx(alone.objective)
        assert shared.numbers_sent == MPI.COMM_WORLD.allreduce(sum(size for _, size in sent))
        assert shared.numbers_sent == pytest.approx(alone.numbers_sent, rel=0.3)
        assert all(network.mixing_matrix[RANK, partner] > 0 for partner, _ in sent)


def faults():
    shards, last = make_shards(sizes=SIZES)[OWN], RANK == SIZE - 1
    call = {"problem": dg.Problem(shards, dg.LeastSquares()), "network": NETWORK, "method": "dipgm"}
    for change, message in [
        ({"network": dg.Network.ring(7)}, "disagree on the network"),
        (
            {"problem": dg.Problem([(X[:, :5], y) for X, y in shards], dg.LeastSquares())},
            "number of features",
        ),
        ({"problem": dg.Problem(2 * shards, dg.LeastSquares())}, "ranks hold 9 agents"),
        ({"tol": 1e-3}, "disagree on the tol"),
        ({"method": "nids"}, "disagree on the method"),
        ({"n_threads": -1}, "n_threads"),
        ({"problem": None}, "problem must be a Problem"),
        ({"callback": lambda progress: 1 / 0}, "division by zero"),
    ]:
        with pytest.raises(Exception, match=message):
            mpi.solve(**call | (change if last else {}))
    assert mpi.solve(**call).converged


def bad_data_on_one_rank():
    shards = [(X * (np.nan if RANK == 1 else 1), y) for X, y in make_shards(sizes=SIZES)[OWN]]
    mpi.solve(dg.Problem(shards, dg.LeastSquares()), NETWORK)


def exit_on_one_rank():
    if RANK == 1:
        sys.exit("bad data")
    mpi.solve(dg.Problem(make_shards(sizes=SIZES)[OWN], dg.LeastSquares()), NETWORK)


def terminated(path):
    def stop(progress):
        if RANK == 1:
            os.kill(os.getpid(), signal.SIGTERM)

    problem = dg.Problem(make_shards(sizes=SIZES)[OWN], dg.LeastSquares())
    mpi.solve(
        problem,
        NETWORK,
        "dipgm",
        tol=0,
        max_iter=10**9,
        checkpoint=path,
        callback=stop,
        callback_every=50,
    )


def bound_to_cores():
    """Ranks with cores of their own share none."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores if len(cores) == 1 else [cores[RANK]])
    held = MPI.COMM_WORLD.allgather(os.sched_getaffinity(0))
    assert Ranks(MPI.COMM_WORLD.Dup()).n_sharing_cores == 1 + (held[0] == held[1])


def killed_or_resumed(path, method):
    def die(progress):
        if RANK == 1 and progress.n_iter == last // 2:
            os.kill(os.getpid(), signal.SIGKILL)

    problem = dg.Problem(
        make_shards("logistic", SIZES)[OWN], dg.Logistic(), distinct_lassos(7)[OWN]
    )
    last = 6 if method == "newton" else 60
    unbroken, seen = mpi.solve(problem, NETWORK, method, tol=0, max_iter=last), []
    callback = seen.append if os.path.exists(f"{path}.rank0a") else die
    resumed = mpi.solve(
        problem,
        NETWORK,
        method,
        tol=0,
        max_iter=last,
        checkpoint=path,
        checkpoint_every=0,
        callback=callback,
    )
    assert seen[0].n_iter >= last // 2 - 1
    np.testing.assert_array_equal(resumed.x_agents, unbroken.x_agents)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    print("done", flush=True)
