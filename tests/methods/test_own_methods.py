"""Methods that users write under @dg.method."""

import functools
import itertools
import pickle

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS, TracedMethod
from docs.examples.own_method import relaxed_dipgm

from .. import convex
from ..engine.test_saving import assert_same_run
from ..samples import distinct_lassos, make_shards, relative_error

RING = dg.Network.ring(5)
SHARDS = make_shards()
W = RING.mixing_matrix.toarray()


def lasso():
    return dg.Problem(SHARDS, dg.LeastSquares(), dg.L1(0.05))


def gradient(x):
    return np.array([X.T @ (X @ own - y) / len(y) for (X, y), own in zip(SHARDS, x, strict=True)])


def shrink(v, step):
    return v - np.clip(v, -0.05 * step, 0.05 * step)


def test_the_example_follows_its_equations():
    x, dual = np.zeros((2, 5, 8))
    for _ in range(20):
        trial = shrink(x - 0.2 * (gradient(x) - dual), 0.2)
        change = 2.5 * (trial - W @ trial)
        x = x + 1.1 * (trial - 0.2 * change - x)
        dual = dual - 1.1 * change
    result = dg.solve(
        lasso(), RING, functools.partial(relaxed_dipgm, relaxation=1.1), tau=0.2, tol=0, max_iter=20
    )
    np.testing.assert_allclose([result.x_agents, result.dual], [x, dual], rtol=0, atol=1e-13)
    assert (result.method, result.n_exchanges, result.n_gradients) == ("relaxed_dipgm", 20, 100)


def test_the_example_reaches_the_optimum_and_resumes_with_the_same_bits(tmp_path):
    problem = dg.Problem(SHARDS, dg.LeastSquares(), distinct_lassos(5))
    method = pickle.loads(pickle.dumps(relaxed_dipgm))
    dg.solve(problem, RING, method, tol=0, max_iter=9, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, method, checkpoint=tmp_path / "state")
    assert_same_run(resumed, dg.solve(problem, RING, method))
    assert (
        relative_error(resumed.x, convex.optimum(SHARDS, dg.LeastSquares(), distinct_lassos(5))[0])
        < 1e-5
    )
    with pytest.raises(ValueError, match="another method"):
        dg.solve(
            problem, RING, functools.partial(method, relaxation=1.2), checkpoint=tmp_path / "state"
        )


@pytest.mark.parametrize(
    "name", [name for name, method in METHODS.items() if isinstance(method, TracedMethod)]
)
def test_each_published_method_passes_as_a_users_own(name):
    problem = dg.Problem(
        SHARDS, dg.LeastSquares(), None if METHODS[name].penalties == "none" else dg.L1(0.05)
    )
    built_in, own = (
        dg.solve(problem, RING, one, tol=0, max_iter=9) for one in (name, METHODS[name].function)
    )
    assert_same_run(own, built_in)


class PlainOps:
    """The same interface on NumPy arrays."""

    def __init__(self):
        self.x = np.zeros((5, 8))
        self.gradient = gradient
        self.prox = shrink
        self.state = lambda name: np.zeros((5, 8))
        self.rounds = lambda: range(3)
        self.laplacian = lambda v: v - W @ v
        self.mix = lambda v: W @ v


@pytest.mark.parametrize("seed", range(40))
def test_random_programs_mean_what_they_would_in_numpy(seed):
    def program(ops):
        states = [ops.x, ops.state("a"), ops.state("b")]
        states[1][:], states[2][:] = ops.gradient(ops.x), ops.mix(ops.gradient(ops.x))
        for _ in ops.rounds():
            rng = np.random.default_rng(seed)
            vectors = list(states)
            for _ in range(25):
                a, b = (vectors[k] for k in rng.integers(len(vectors), size=2))
                mixed = rng.uniform(-1, 1, (5, 1)) * a - b / 2
                choice = rng.integers(7)
                if choice < 2:
                    states[rng.integers(3)][:] = (mixed, a)[choice]
                else:
                    new = (
                        ops.gradient,
                        ops.laplacian,
                        ops.mix,
                        lambda v: -v,
                        lambda v: ops.prox(v, 0.5),
                    )[choice - 2]
                    vectors.append(new(mixed if rng.random() < 0.5 else a))
            ops.x += ops.prox(vectors[-1] + states[1], 0.1)

    program(plain := PlainOps())
    result = dg.solve(lasso(), RING, dg.method(program), tol=0, max_iter=3, n_threads=2)
    np.testing.assert_allclose(result.x_agents, plain.x, rtol=1e-10, atol=1e-12)


def test_tuning_covers_own_methods_or_says_why_not():
    def descent(agents, x, tau=0.01):
        while True:
            yield (
                x := np.tile(
                    agents.prox(x - tau * agents.gradient(x).mean(axis=0), tau).mean(axis=0), (5, 1)
                )
            )

    plain, tuned = (
        dg.compare(lasso(), RING, [relaxed_dipgm, descent], tune=tune).rows
        for tune in (False, True)
    )
    assert all(
        after["n_rounds"] < before["n_rounds"] for before, after in zip(plain, tuned, strict=True)
    )
    with pytest.warns(UserWarning, match="not tuned"):
        dg.compare(lasso(), RING, [lambda agents, x: descent(agents, x)], tune=True)


def in_round(body):
    def method(ops):
        before = ops.gradient(ops.x)
        counter = itertools.count(1)
        for k in ops.rounds():
            ops.x[:] = ops.prox(body(ops=ops, x=ops.x, k=k, before=before, counter=counter), 0.1)

    return dg.method(method)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda x, **_: x if x else -x, "branch on a symbol"),
        (lambda x, **_: x if x > 0 else -x, "branch on a symbol"),
        (lambda x, **_: x if x == 0 else -x, "branch on a symbol"),
        (lambda x, **_: x / np.linalg.norm(x), "NumPy's norm.*ops.norm"),
        (lambda x, **_: np.tanh(x), "NumPy's tanh"),
        (lambda x, **_: x.mean(), r"\.mean of a symbol"),
        (lambda x, **_: x[0], "look into"),
        (lambda x, **_: W @ x, "matmul"),
        (lambda x, **_: np.ones(8) * x, "one for each of 5 agents"),
        (lambda x, **_: np.nan * x, "NaN"),
        (lambda x, **_: np.zeros((5, 8)), "argument of prox must be a vector"),
        (lambda x, counter, **_: x / next(counter), "second round"),
        (lambda x, before, **_: x - before, "keep it in"),
        (lambda ops, **_: ops.state("late"), "states before"),
        (lambda ops, x, **_: ops.prox(x, -1), "positive"),
        (lambda ops, x, **_: ops.laplacian(x, np.ones((3, 3))), "5×5"),
    ],
)
def test_misuse_of_a_symbol_is_named(body, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dg.solve(lasso(), RING, in_round(body))


def no_loop(ops):
    ops.x[:] = ops.prox(ops.x, 1)


def breaks(ops):
    for _ in ops.rounds():
        break


def renames(ops):
    for _ in ops.rounds():
        _ = ops.prox(ops.x, 1)


def forgets_the_dual(ops):
    dual = ops.dual(unit=1)
    for _ in ops.rounds():
        ops.x[:] = ops.prox(ops.x + dual, 1)


def forgets_the_prox(ops):
    for _ in ops.rounds():
        ops.x -= 0.1 * ops.gradient(ops.x)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (no_loop, "to its end"),
        (breaks, "to its end"),
        (renames, "never changes x"),
        (forgets_the_dual, "never changes dual"),
        (forgets_the_prox, "ignore the problem's penalty"),
    ],
)
def test_a_misshapen_method_is_named(method, message):
    with pytest.raises(ValueError, match=message):
        dg.solve(lasso(), RING, dg.method(method))


def test_declarations_are_checked():
    with pytest.raises(TypeError, match="under @dipgm_fast.method"):
        dg.solve(lasso(), RING, lambda ops: None)
    with pytest.raises(TypeError, match="ops.tau"):
        dg.method(lambda ops, tau=1: None)
    with pytest.raises(TypeError, match="its own options are relaxation"):
        dg.solve(lasso(), RING, relaxed_dipgm, relax=1)
    with pytest.raises(ValueError, match="same penalty"):
        dg.solve(
            lasso().with_penalty(distinct_lassos(5)),
            RING,
            dg.method(penalties="equal")(lambda ops: None),
        )
