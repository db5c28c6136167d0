"""Compiled code takes numba's pool of threads itself, and leaves no mark on it."""

# ruff: noqa: SLF001

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Integers, Record
from dipgm_kernels.runtime import regions

import dipgm_fast as dg
from dipgm_fast._machine import threads
from dipgm_fast._machine.chunks import even_bounds

RING = dg.Network.ring(4)
pytestmark = pytest.mark.skipif(threads.usable_threads(2) < 2, reason="needs two threads")


def problem_with(n_rows):
    rng = np.random.default_rng(n_rows)
    X = rng.normal(size=(n_rows, 20))
    y = X @ rng.normal(size=20) > rng.logistic(size=n_rows)
    return dg.Problem(dg.partition(X, y, 4), dg.Logistic(), dg.L1(1e-3))


def is_pool_free():
    return threads._Pool.record.state[0] == regions.FREE


@pytest.fixture
def new_regions(monkeypatch):
    """The regions that have been set up."""
    seen = []
    new_region = threads._new_region

    def noting(*arguments):
        seen.append(new_region(*arguments))
        return seen[-1]

    monkeypatch.setattr(threads, "_new_region", noting)
    return seen


@pytest.fixture
def taken_pool():
    threads._Pool.record.state[0] = regions.TAKEN
    yield
    assert not is_pool_free()
    threads._Pool.record.state[0] = regions.FREE


@pytest.mark.parametrize("n_rows", [20_000, 100_000])
def test_the_bits_are_those_of_one_thread_and_the_pool_is_given_back(new_regions, n_rows):
    problem = problem_with(n_rows)
    new_regions.clear()
    alone = dg.solve(problem, RING, n_threads=1)
    assert not new_regions
    were_free = []
    shared = dg.solve(
        problem, RING, n_threads=2, callback=lambda _: were_free.append(is_pool_free())
    )
    assert shared.converged
    assert max(region.turn for region in new_regions) >= shared.n_iter
    assert np.array_equal(shared.x, alone.x)
    assert were_free == [True] * shared.n_iter


@pytest.mark.parametrize("method", ["newton", "dipgm"])
def test_the_hosts_count_of_threads_is_put_back(new_regions, method):
    setting = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        dg.solve(problem_with(20_000), RING, method, n_threads=2, tol=0, max_iter=5)
        assert numba.get_num_threads() == 1
    finally:
        numba.set_num_threads(setting)
    assert any(region.turn for region in new_regions)


@pytest.mark.parametrize("method", ["newton", "dipgm"])
def test_a_solve_runs_alone_while_another_has_the_pool(taken_pool, new_regions, method):
    problem = problem_with(20_000)
    options = {"tol": 0, "max_iter": 5}
    expected = dg.solve(problem, RING, method, n_threads=1, **options).x
    new_regions.clear()
    result = dg.solve(problem, RING, method, n_threads=2, **options)
    assert any(region.turn for region in new_regions)
    assert np.array_equal(result.x, expected)


def test_solves_on_many_threads_of_the_host_compete_for_the_pool():
    problem = problem_with(20_000)
    expected = dg.solve(problem, RING, n_threads=1).x
    with ThreadPoolExecutor(4) as host:
        results = list(host.map(lambda _: dg.solve(problem, RING, n_threads=2), range(24)))
    assert all(np.array_equal(result.x, expected) for result in results)
    assert is_pool_free()


class Visits(Record):
    counts: Integers
    """By thread, and last those of a thread that was alone."""


def count_visit(op: Visits, thread: int, turn: int) -> None:
    op.counts[thread] += 1


def note_wait(pool: regions.Pool, began: int, done_at: int, ended: int) -> None:
    regions.note_wait(pool, began, done_at, ended)


def new_pool(**times):
    return regions.Pool(state=np.array([regions.FREE]), **times)


@pytest.mark.parametrize(
    "seconds_ago, expected", [(0, [0, 0, 1]), (120, [1, 1, 0]), (-3600, [1, 1, 0])]
)
def test_a_pause_lasts_its_time_even_if_the_clock_is_set_back(seconds_ago, expected):
    visits = Visits(counts=np.zeros(3, np.int64))
    job = regions.Job.bind(kernel(count_visit, cache=False), visits)
    pool = new_pool(paused_at=time.time_ns() - seconds_ago * 10**9, pause=60 * 10**9)
    regions.run_region(regions.Region(job=job, n_threads=2, pool=pool))
    assert visits.counts.tolist() == expected


def test_only_stalls_pause_the_pool_and_for_longer_while_they_go_on():
    noting = kernel(note_wait, cache=False)
    pool = new_pool()
    millisecond = 10**6

    def pause_after(idle, work, wait):
        began = pool.paused_at + pool.pause + int(idle * millisecond)
        done_at = began + int(work * millisecond)
        noting(pool, began, done_at, done_at + int(wait * millisecond))
        return pool.pause / millisecond

    assert pause_after(idle=1, work=0.01, wait=0.1) == 0
    assert pause_after(idle=1, work=500, wait=20) == 0
    # The gains excuse a few stalls, but not many.
    assert [pause_after(idle=1, work=0.1, wait=3) for _ in range(4)] == [0, 0, 0, 20]
    assert [pause_after(idle=1, work=0.1, wait=3) for _ in range(5)] == [80, 320, 1280, 2000, 2000]
    assert pause_after(idle=60_000, work=1, wait=5000) == 20


@pytest.mark.parametrize("seed", range(20))
def test_even_bounds_cover_all_items_with_runs_of_about_equal_cost(seed):
    rng = np.random.default_rng(seed)
    n_items = rng.integers(1, 200)
    costs = rng.lognormal(size=n_items) * (rng.random(n_items) < 0.7)
    n_runs = rng.integers(1, 70)
    bounds = even_bounds(costs, n_runs)
    assert bounds[0] == 0 and bounds[-1] == n_items
    assert (np.diff(bounds) >= 0).all()
    heaviest = max(costs[first:last].sum() for first, last in itertools.pairwise(bounds))
    assert heaviest <= costs.sum() / n_runs + costs.max() + 1e-9
