"""Norms, entrywise functions, the round's number, coins and blocks, against NumPy."""

import contextlib
import itertools
import random

import numpy as np
import pytest

import dipgm_fast as dg

from ..samples import make_shards

RING = dg.Network.ring(5)
W = RING.mixing_matrix.toarray()
inexact = dg.method(penalties="none", exact=False, tolerates=["batch_size"])


def run(method, n=8, **options):
    problem = dg.Problem(make_shards(sizes=(9,) * 5, n=n), dg.LeastSquares())
    return dg.solve(problem, RING, method, **{"tol": 0, "max_iter": 7} | options)


class PlainOps:
    """The same interface on arrays. A block that is skipped has its writes undone."""

    def __init__(self, n):
        self._shards = make_shards(sizes=(9,) * 5, n=n)
        self._states = []
        self.x = self.state("x")
        self.mix = W.__matmul__
        self.norm = lambda v: np.linalg.norm(v, axis=1, keepdims=True)
        self.dot = lambda u, v: (u * v).sum(axis=1, keepdims=True)
        self.prox = lambda v, step: v + 0

    def state(self, name, start=0.0):
        self._states.append(np.full((5, self._shards[0][0].shape[1]), start))
        return self._states[-1]

    def gradient(self, x):
        return np.array([X.T @ (X @ u - y) / 9 for (X, y), u in zip(self._shards, x, strict=True)])

    def rounds(self):
        return np.arange(1.0, 8)

    @contextlib.contextmanager
    def when(self, flag):
        before = np.array(self._states)
        yield
        for state, old in zip(self._states, before, strict=True):
            state[:] = state if flag else old


EXPRESSIONS = [
    lambda ops, a, b, k: a * b / (1 + abs(a * b)),
    lambda ops, a, b, k: a / np.maximum(1.0, ops.norm(a)),
    lambda ops, a, b, k: np.clip(a - b, -0.3, ops.norm(b)),
    lambda ops, a, b, k: np.sign(a) * np.sqrt(np.abs(b) + 0.5),
    lambda ops, a, b, k: np.log(2 + a**2) - np.exp(-(b**2)),
    lambda ops, a, b, k: np.where((a > b + 0.01) & ~(b <= 0.1), a, 0.5 - b),
    lambda ops, a, b, k: np.where(ops.dot(a, b) < 0.01, -a, b) / np.sqrt(k),
    lambda ops, a, b, k: np.minimum(a, np.arange(5.0)[:, None] / k) + np.cos(k),
    lambda ops, a, b, k: (1 + abs(a)) ** -0.3 + (a != b) + 1 / (2 + ops.norm(a) ** 2),
    lambda ops, a, b, k: ops.mix(a) - 0.1 * ops.gradient(b),
    lambda ops, a, b, k: ops.prox(a - b / 2, 1 / k),
]


@pytest.mark.parametrize("seed", range(40))
def test_random_programs_mean_what_they_would_in_numpy(seed):
    n = [1, 3, 8, 21, 770, 1543][seed % 6]
    draws = np.random.default_rng(seed).integers(1000, size=400).tolist()

    def body(ops, states, vectors, k, choices, depth):
        vectors = list(vectors)
        for _ in range(4):
            a, b = (vectors[next(choices) % len(vectors)] for _ in range(2))
            new = EXPRESSIONS[next(choices) % len(EXPRESSIONS)](ops, a, b, k)
            vectors.append(new)
            states[next(choices) % 3][:] = np.clip(new, -2, 2)
            if depth < 2 and next(choices) % 3 == 0:
                with ops.when(k % (2 + depth) == next(choices) % 2):
                    body(ops, states, vectors, k, choices, depth + 1)

    def program(ops):
        states = [ops.x, ops.state("a"), ops.state("b", start=0.3)]
        constant = ops.state("constant", start=0.7)
        for k in ops.rounds():
            body(ops, states, [*states, constant, ops.gradient(ops.x)], k, iter(draws), 0)
            ops.x += 0.1 * (states[1] - states[2])

    program(plain := PlainOps(n))
    result = run(inexact(program), n, n_threads=2)
    np.testing.assert_allclose(result.x_agents, plain.x, rtol=1e-8, atol=1e-10)


@inexact
def local_sgd(ops, chance=0.25):
    for _ in ops.rounds():
        ops.x -= 0.05 * ops.gradient(ops.x)
        with ops.when(ops.coin(chance)):
            ops.x[:] = ops.mix(ops.x)


@pytest.mark.parametrize("faults", [{}, {"loss": 1e-12}])
@pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
def test_a_block_runs_in_just_the_rounds_that_count_it(faults):
    result = run(local_sgd, max_iter=800, conditions=dg.Conditions(**faults))
    talks = np.diff(result.history["n_hops"], prepend=0)
    plain = PlainOps(8)
    x = plain.x
    for does_talk in talks:
        x = x - 0.05 * plain.gradient(x)
        x = W @ x if does_talk else x
    np.testing.assert_allclose(result.x_agents, x, atol=1e-12)
    assert abs(talks.mean() - 0.25) < 0.05
    assert result.numbers_sent == talks.sum() * 10 * 8
    assert result.n_gradients == 800 * 5


def test_coins_follow_the_seed_and_are_independent():
    @inexact
    def counting(ops):
        for _ in ops.rounds():
            ops.x += ops.coin(0.5) & ops.coin(0.5)

    counts = [
        run(counting, max_iter=4000, conditions=dg.Conditions(seed=k)).x[0] for k in (0, 0, 1)
    ]
    assert counts[0] == counts[1] != counts[2]
    np.testing.assert_allclose(counts, 1000, rtol=0.1)


def test_the_short_forms_equal_what_they_stand_for():
    @inexact
    def skipping(ops):
        for _ in ops.rounds():
            ops.x -= 0.05 * ops.gradient(ops.x)
            ops.x -= ops.laplacian(ops.x, chance=0.25)

    @inexact
    def diminishing(ops, is_short=True):
        for k in ops.rounds():
            g = ops.gradient(ops.x)
            ops.x[:] = ops.diminishing_step(g, 0.1, 0.5) if is_short else ops.x - 0.1 / k**0.5 * g

    short, long = (run(method, max_iter=50) for method in (skipping, local_sgd))
    np.testing.assert_allclose(short.x_agents, long.x_agents, atol=1e-14)
    assert short.numbers_sent == long.numbers_sent
    short, long = (run(diminishing, is_short=flag) for flag in (True, False))
    np.testing.assert_allclose(short.x_agents, long.x_agents, atol=1e-14)


def test_a_difference_of_gradients_on_other_rows_gets_a_warning():
    @inexact
    def storm(ops, is_shared=False):
        before = ops.state("before")
        for _ in ops.rounds():
            rows = ops.batch() if is_shared else None
            change = ops.gradient(ops.x, batch=rows) - ops.gradient(before, batch=rows)
            ops.x[:] = change + ops.gradient(before, batch="all")

    with pytest.warns(dg.StepSizeWarning, match="different rows"):
        run(storm, batch_size=2)
    shared = run(storm, batch_size=2, is_shared=True, max_iter=1)
    np.testing.assert_allclose(shared.x_agents, PlainOps(8).gradient(np.zeros((5, 8))))
    assert shared.rows_touched == 5 * (2 + 2 + 9)


class Holder:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.count = 0

    def tick(self):
        self.count += 1
        return self.count


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "flag",
    [
        lambda held, counter: held.rng.random() < 0.001,
        lambda held, counter: np.random.rand() < 0.001,
        lambda held, counter: random.random() < 0.001,
        lambda held, counter: np.random.default_rng().random() < 0.1,
        lambda held, counter: next(counter) % 100 == 99,
        lambda held, counter: held.tick() % 100 == 99,
    ],
)
def test_a_branch_on_pythons_own_state_is_refused(flag, seed):
    held = Holder(seed)
    counter = itertools.count()

    @inexact
    def frozen(ops):
        for _ in ops.rounds():
            ops.x -= 0.1 * ops.gradient(ops.x)
            if flag(held, counter):
                ops.x[:] = ops.mix(ops.x)

    with pytest.raises(ValueError, match="ops.coin"):
        run(frozen)


def leaks(ops, k):
    with ops.when(k > 3):
        inner = ops.mix(ops.x)
    return inner


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (leaks, "after that block"),
        (lambda ops, k: ops.when(ops.norm(ops.x) > 1), "all agents must know"),
        (lambda ops, k: ops.x if k % 2 else -ops.x, "ops.when"),
        (lambda ops, k: ops.coin(1.5), "between 0 and 1"),
        (lambda ops, k: ops.gradient(ops.x, batch=3), "ops.batch"),
        (lambda ops, k: ops.prox(ops.x, ops.x), "not a vector"),
        (lambda ops, k: ops.prox(ops.x, 3 - k), "in round 3"),
        (lambda ops, k: ops.mix(ops.norm(ops.x)), "not a number"),
    ],
)
def test_misuse_is_named(body, message):
    @inexact
    def method(ops):
        for k in ops.rounds():
            ops.x[:] = body(ops, k)

    with pytest.raises((TypeError, ValueError), match=message):
        run(method)
