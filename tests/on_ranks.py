"""What each rank runs in test_mpi.py: python -m tests.on_ranks NAME [ARGUMENT]."""

import ctypes
import os
import pickle
import signal
import struct
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import dipgm_fast as dg
from dipgm_fast import mpi
from dipgm_fast._communication import ranks
from dipgm_fast._communication.ranks import Ranks
from dipgm_fast._methods.registry import METHODS
from docs.examples.own_method import relaxed_dipgm

from .samples import (
    LOSSES,
    correlated_classes,
    distinct_lassos,
    make_penalties,
    make_shards,
    relative_error,
)
from .studies import Study

RANK = MPI.COMM_WORLD.rank
SIZE = MPI.COMM_WORLD.size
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
    for method in [*list(METHODS)[4:], relaxed_dipgm]:
        takes_none = method in METHODS and METHODS[method].penalties == "none"
        penalties = [None if takes_none else dg.L1(0.02)] * 7
        assert_same(
            *both(
                make_shards("logistic", SIZES), dg.Logistic(), penalties, method, tol=0, max_iter=15
            )
        )
    kinds = list(make_penalties().values())
    for k, loss in enumerate(LOSSES):
        shards = make_shards(loss, SIZES)
        penalties = (2 * kinds)[5 * k : 5 * k + 7]
        for method in ("dipgm", "nids", "pg-extra"):
            assert_same(*both(shards, LOSSES[loss], penalties, method, tol=0, max_iter=15))
        for method in ("newton", "accelerated"):
            alone, shared = both(shards, LOSSES[loss], penalties, method, {"intercept": k % 2 == 0})
            assert shared.converged and relative_error(shared.x, alone.x) < 1e-5
            assert relative_error(shared.dual, alone.dual[OWN]) < 1e-3
    for loss in (dg.LeastSquares(), dg.Quantile(0.3)):
        shards = [(X + 1e3, y) for X, y in make_shards(sizes=SIZES)]
        alone, shared = both(shards, loss, distinct_lassos(7), "interior", {"intercept": True})
        assert shared.converged and relative_error(shared.x, alone.x) < 1e-7
        assert relative_error(shared.dual, alone.dual[OWN]) < 1e-3
    # The agents' sparse patterns differ, and only one has a max norm.
    signal = np.sin(np.arange(700) / 20)
    sparse = [(sp.eye_array(700, format="csr")[k::7], signal[k::7]) for k in range(7)]
    held = [dg.GeneralizedLasso(dg.difference_matrix(700, 1 + k % 3)[k::3], 1e-3) for k in range(6)]
    alone, shared = both(sparse, dg.LeastSquares(), [*held, dg.LInf(0.1)], "auto")
    assert shared.converged and shared.route == "interior"
    assert relative_error(shared.x, alone.x) < 1e-7
    rng = np.random.default_rng(0)
    wide = [(rng.normal(size=(size, 700)), rng.normal(size=size)) for size in SIZES]
    for last_weight, route in ((0.01, "dual"), (0.02, "columns")):
        lassos = [dg.L1(0.01)] * 6 + [dg.L1(last_weight)]
        alone, shared = both(wide, dg.Quantile(0.3), lassos, "auto", {"intercept": True})
        assert shared.converged and shared.route == route
        assert relative_error(shared.x, alone.x) < 1e-6
        assert relative_error(shared.dual, alone.dual[OWN]) < 1e-3
    # Each agent lacks some columns, and those of a working set are numbered anew.
    thinned = [(sp.csr_array(X * (rng.random(X.shape) < 0.03)), y) for X, y in wide]
    whole, part = (
        dg.Problem(thinned[own], dg.Quantile(0.3), dg.L1(2e-3), intercept=True)
        for own in (slice(7), OWN)
    )
    alone, shared = dg.solve(whole, NETWORK), mpi.solve(part, NETWORK)
    assert shared.converged and shared.route == "columns"
    assert shared.objective == pytest.approx(alone.objective, rel=1e-9)
    X, y = make_shards("logistic", [100])[0]
    by_label = dg.partition(X, y + 2, 7, scheme="sorted")
    pooled = {"agent_weights": "rows", "intercept": True}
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


def preconditioned_classes():
    shards = dg.partition(*correlated_classes(), 7)
    whole, part = (dg.Problem(shards[own], dg.Multinomial(), l2=1e-4) for own in (slice(7), OWN))
    alone = dg.solve(whole, NETWORK)
    shared = mpi.solve(part, NETWORK)
    assert shared.converged and relative_error(shared.x, alone.x) < 1e-5
    assert shared.n_gradients < 1.2 * alone.n_gradients


def imperfect_network():
    warnings.simplefilter("ignore", dg.StepSizeWarning)
    shards = make_shards("logistic", SIZES)
    conditions = dg.Conditions(0.7, 0.2, 2, 0.1, dg.TopK(0.5), seed=4)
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


def modern_methods():
    warnings.simplefilter("ignore", dg.StepSizeWarning)
    shards = make_shards("logistic", SIZES)
    settings = {"smooth_penalty": dg.GemanMcClure(0.05)}
    pairs = [np.eye(7) - np.outer(d, d) / 2 for d in np.subtract(*np.eye(7)[NETWORK.edges.T])]
    for conditions in (
        dg.Conditions(seed=3),
        dg.Conditions(mixing=pairs),
        dg.Conditions(mixing=lambda k: pairs[k * k % len(pairs)], noise=1e-3),
    ):
        for method in ("beer", "gt-sarah", "deepstorm", "pmgt-lsvrg", "diging"):
            options = {"tol": 0, "max_iter": 90, "batch_size": 4, "conditions": conditions}
            alone, shared = both(shards, dg.Logistic(), [None] * 7, method, settings, **options)
            assert_same(alone, shared)
            assert (shared.bits_sent, shared.rows_touched) == (alone.bits_sent, alone.rows_touched)
    alone, shared = both(shards, dg.Logistic(), distinct_lassos(7), "auto", settings)
    assert shared.outcome is dg.Outcome.STATIONARY and relative_error(shared.x, alone.x) < 1e-5


class Wiretap:
    """Records all that this rank hands to MPI or gets from it, in Python or in compiled code."""

    def __init__(self):
        self.sent = []
        self.summed = []
        self.heard = []
        self.housekeeping = []
        self._persistent = {}
        self._kept = []
        tap = self

        class Tapped(MPI.Intracomm):
            def Send(self, message, partner, tag):
                tap.sent.append((partner, message.size))
                super().Send(message, partner, tag)

            def Recv(self, message, partner, tag):
                super().Recv(message, partner, tag)
                tap.heard.append(message.tobytes())

            def Send_init(self, message, partner, tag):
                request = super().Send_init(message, partner, tag)
                tap._persistent[request.handle % 2 ** (8 * HANDLE.itemsize)] = partner, message.size
                return request

        def collective(name):
            def call(comm, *arguments):
                answer = getattr(MPI.Intracomm, name)(comm, *arguments)
                arrays = [one for one in arguments if isinstance(one, np.ndarray)]
                tap.housekeeping.append(pickle.dumps([answer, *(one.tolist() for one in arrays)]))
                return answer

            return call

        for name in ("bcast", "gather", "allgather", "scatter", "reduce", "allreduce", "alltoall"):
            for spelling in (name, name.title()):
                setattr(Tapped, spelling, collective(spelling))
        self.comm = Tapped(MPI.COMM_WORLD)
        ranks._function = self._tapped_function  # noqa: SLF001

    def _tapped_function(self, name):
        n_arguments = {"MPI_Startall": 2, "MPI_Waitall": 3, "MPI_Allreduce": 6}[name]
        kind = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * n_arguments)
        real = kind(ADDRESS_OF(name))

        def tapped(*arguments):
            if name == "MPI_Allreduce":
                self.summed.append(arguments[2])
            if name == "MPI_Startall":
                raw = ctypes.string_at(arguments[1], arguments[0] * HANDLE.itemsize)
                handles = np.frombuffer(raw, HANDLE).tolist()
                self.sent += [self._persistent[one] for one in handles if one in self._persistent]
            return real(*arguments)

        self._kept.append(kind(tapped))
        return ctypes.cast(self._kept[-1], ctypes.c_void_p).value

    def numbers_of_all_ranks(self):
        """An all-reduce goes up and down a tree, at the least."""
        by_pairs = MPI.COMM_WORLD.allreduce(sum(size for _, size in self.sent))
        return by_pairs + 2 * (SIZE - 1) * sum(self.summed)


HANDLE = np.dtype(f"u{MPI._sizeof(MPI.Request)}")  # noqa: SLF001
ADDRESS_OF = ranks._function  # noqa: SLF001


def traffic():
    """With one agent to a rank, every message in the ledger is one of MPI's, and there are no
    others.
    """
    path = dg.Network.path(SIZE).reordered([1, 0, 2])
    ring = dg.Network.from_edges([(k, (k + 1) % SIZE) for k in range(SIZE)], SIZE, directed=True)
    dense = make_shards("logistic", [30] * SIZE, 7)
    wide = make_shards("logistic", [20] * SIZE, 399, density=0.02)
    mixed = [make_penalties(7)[kind] for kind in ("oscar", "box", "overlapping-groups")]
    wider = make_shards("logistic", [20] * SIZE, 4000, density=0.02)
    rng = np.random.default_rng(0)
    growing = [(X := rng.normal(size=(120, 300)), X @ np.sin(np.arange(300))) for _ in range(SIZE)]
    groups = [dg.GroupLasso(np.arange(300).reshape(-1, 3), 0.3)] * SIZE
    # So many features are in use that the method of multipliers takes products.
    crowded = make_shards("logistic", [400] * SIZE, 1200, density=0.02)
    lasso = [dg.L1(0.02)] * SIZE
    cases = [
        ("newton", path, dense, lasso),
        ("newton", path, [(X + 2000, y) for X, y in dense], distinct_lassos(SIZE, 7)),
        ("newton", path, dense, mixed),
        ("newton", path, wide, lasso),
        ("newton", path, wide, [dg.L1(0.01 * (k + 1)) for k in range(SIZE)]),
        ("newton", path, wider, [None] * SIZE),
        ("newton", path, growing, groups),
        (
            "newton",
            path,
            crowded,
            [dg.L1(1e-3), None, dg.GroupLasso(np.arange(1200).reshape(-1, 3), 2e-3)],
        ),
        ("interior", path, dense, distinct_lassos(SIZE, 7)),
        ("auto", ring, dense, mixed),
        ("auto", path, dense, [dg.Box(1, 2), None, dg.Box(-2, -1)]),
        ("accelerated", path, dense, mixed),
        ("dipgm", path, dense, mixed),
        ("diging", path, dense, [None] * SIZE),
    ]
    warnings.simplefilter("ignore", dg.ConvergenceWarning)
    for method, network, shards, penalties in cases:
        tap = Wiretap()
        loss = dg.LeastSquares() if shards is growing else dg.Logistic()
        own = dg.Problem([shards[RANK]], loss, penalties[RANK], 0.01, intercept=True)
        shared = mpi.solve(own, network, method, comm=tap.comm)
        whole = dg.Problem(shards, loss, penalties, 0.01, intercept=True)
        alone = dg.solve(whole, network, method)
        assert shared.status == alone.status
        assert shared.status.startswith(("converged", "infeasible"))
        assert shared.objective == pytest.approx(alone.objective)
        assert shared.numbers_sent == pytest.approx(alone.numbers_sent, rel=0.3)
        booked = sum(amount.numbers for amount in shared.traffic.values())
        assert booked == tap.numbers_of_all_ranks(), (method, booked, tap.numbers_of_all_ranks())
        assert len(set(MPI.COMM_WORLD.allgather(repr(shared.traffic)))) == 1
        assert all([RANK, partner] in arcs_of(network) for partner, _ in tap.sent)
        # Between ranks go only flags, counts and digests, however many features there are.
        assert max(map(len, tap.housekeeping)) < 1000


def arcs_of(network):
    edges = network.edges.tolist()
    return edges if network.directed else edges + [edge[::-1] for edge in edges]


def private_penalties():
    """Neither a bound that is not reached nor a weight ever arrives at another rank."""
    bound = 7.11
    weight = 0.0789
    penalty = dg.Box(-bound, bound) + dg.L1(weight) if RANK == SIZE - 1 else dg.L1(0.01)
    problem = dg.Problem([make_shards("logistic", [30] * SIZE)[RANK]], dg.Logistic(), penalty, 0.01)
    secrets = [
        spelling
        for value in (bound, -bound, weight, -weight)
        for spelling in (struct.pack("<d", value), struct.pack(">d", value), repr(value).encode())
    ]
    for method in ("auto", "interior", "accelerated", "dipgm", "tripd"):
        tap = Wiretap()
        assert mpi.solve(problem, dg.Network.path(SIZE), method, comm=tap.comm).converged
        assert tap.heard
        if RANK == 0:
            assert not any(
                one in message for one in secrets for message in tap.heard + tap.housekeeping
            )


def over_tcp():
    traffic()
    lines = Path("/proc/self/net/tcp").read_text().splitlines()[1:]
    established = {line.split()[9] for line in lines if line.split()[3] == "01"}
    links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    assert any(f"socket:[{inode}]" in link for inode in established for link in links)
    # A rank that ends closes its sockets.
    MPI.COMM_WORLD.Barrier()


def in_pieces():
    """Rows that would pass MPI's limit on a message are collected in several."""
    ranks._MOST_COLLECTED = 7  # noqa: SLF001
    rows = np.arange(7.0 * 5).reshape(7, 5)
    whole = Ranks(MPI.COMM_WORLD.Dup()).collect(rows[OWN])
    np.testing.assert_array_equal(whole, rows[OWN] if RANK else rows)


def faults():
    shards = make_shards(sizes=SIZES)[OWN]
    last = RANK == SIZE - 1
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


def leaving(how):
    """One rank leaves by this statement, while the others wait for it to solve."""
    if RANK == 1:
        exec(how)
    mpi.solve(dg.Problem(make_shards(sizes=SIZES)[OWN], dg.LeastSquares()), NETWORK)


def ending_apart():
    """Ranks may end at different times, also while one takes messages from any other."""
    assert mpi.solve(
        dg.Problem(make_shards(sizes=SIZES)[OWN], dg.LeastSquares()), NETWORK
    ).converged
    # This is what pytest leaves behind after an expected failure.
    sys.last_value = AssertionError()
    if RANK:
        time.sleep(1.5 * (RANK - 1))
        MPI.COMM_WORLD.send(RANK, 0)
    else:
        assert [MPI.COMM_WORLD.recv() for _ in range(1, SIZE)] == list(range(1, SIZE))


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
    unbroken = mpi.solve(problem, NETWORK, method, tol=0, max_iter=last)
    seen = []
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


def standard_errors():
    for loss, intercept in ((dg.Logistic, True), (dg.Poisson, "agent"), (dg.Cox, False)):
        shards = Study(loss, 3).shards
        whole, part = (
            dg.Problem(shards[own], loss(), intercept=intercept, agent_weights="rows")
            for own in (slice(7), OWN)
        )
        alone = dg.solve(whole, NETWORK, tol=1e-10)
        shared = mpi.solve(part, NETWORK, tol=1e-10)
        if intercept == "agent":
            np.testing.assert_allclose(shared.intercepts, alone.intercepts[OWN], rtol=1e-6)
        for covariance in ("model", "robust", "clustered"):
            expected = dg.infer(whole, NETWORK, alone, covariance)
            found = mpi.infer(part, NETWORK, shared, covariance)
            np.testing.assert_allclose(found.standard_errors, expected.standard_errors, rtol=1e-6)
            assert found.n_hops == expected.n_hops


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    print("done", flush=True)
