"""Newton's root starts the threads itself, while Python holds the pool for it."""

# ruff: noqa: SLF001

import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._machine import threads

RING = dg.Network.ring(4)
pytestmark = pytest.mark.skipif(threads.usable_threads(2) < 2, reason="needs two threads")


def problem_with(n_rows):
    rng = np.random.default_rng(n_rows)
    X = rng.normal(size=(n_rows, 20))
    y = X @ rng.normal(size=20) > rng.logistic(size=n_rows)
    return dg.Problem(dg.partition(X, y, 4), dg.Logistic(), dg.L1(1e-3))


def is_pool_free():
    def take():
        is_taken = threads._Pool.lock.acquire(blocking=False)
        if is_taken:
            threads._Pool.lock.release()
        return is_taken

    with ThreadPoolExecutor(1) as other:
        return other.submit(take).result()


@pytest.fixture
def invitations(monkeypatch):
    """The threads from which the workers were invited."""
    seen = []
    invite = threads._Invitation._invite

    def noting(self):
        seen.append(threading.current_thread())
        invite(self)

    monkeypatch.setattr(threads._Invitation, "_invite", noting)
    return seen


@pytest.mark.parametrize("n_rows", [20_000, 100_000])
def test_the_bits_are_those_of_one_thread_and_the_pool_is_given_back(invitations, n_rows):
    problem = problem_with(n_rows)
    alone = dg.solve(problem, RING, n_threads=1)
    assert not invitations
    setting = numba.get_num_threads()
    were_free = []
    shared = dg.solve(
        problem, RING, n_threads=2, callback=lambda _: were_free.append(is_pool_free())
    )
    assert invitations and shared.converged
    assert np.array_equal(shared.x, alone.x)
    assert were_free == [True] * shared.n_iter
    assert numba.get_num_threads() == setting


def test_a_solve_runs_alone_while_another_has_the_pool(invitations):
    problem = problem_with(100_000)
    expected = dg.solve(problem, RING, n_threads=1).x
    with threads._Pool.lock, ThreadPoolExecutor(1) as other:
        result = other.submit(dg.solve, problem, RING, n_threads=2).result()
    assert invitations
    assert np.array_equal(result.x, expected)


def test_the_pool_is_given_back_after_an_error(monkeypatch):
    invite = threads._Invitation._invite

    def failing(self):
        invite(self)
        raise RuntimeError("after the pool was taken")

    monkeypatch.setattr(threads._Invitation, "_invite", failing)
    with pytest.raises(RuntimeError, match="pool was taken"):
        dg.solve(problem_with(100_000), RING, n_threads=2)
    assert is_pool_free()
