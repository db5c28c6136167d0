import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import on_compile

import dipgm_fast as dg

from ..samples import make_shards

RING = dg.Network.ring(3)
COUNTS = [
    (np.random.default_rng(k).poisson(0.8, (20, 6)).astype(float), np.arange(20.0) % 2)
    for k in range(3)
]


def fit(shards):
    return dg.solve(
        dg.Problem(shards, dg.Logistic(), dg.L1(0.01), 0.1), RING, tol=0, max_iter=30
    ).x_agents


@pytest.mark.parametrize(
    ("rows", "n", "density"),
    [
        (50, 8, None),
        (5, 200, None),
        (400, 30, 0.1),
        (30, 3000, 0.01),
        (500, 400, None),
        (2000, 2500, 0.002),
    ],
)
def test_lipschitz_constants_are_tight_upper_bounds(rows, n, density):
    shards = make_shards("logistic", (rows, rows // 2), n, density=density)
    squares = [
        sp.linalg.svds(X, 1, return_singular_vectors=False, rng=0)[0] ** 2 / len(y)
        for X, y in shards
    ]
    for loss, factor in ((dg.LeastSquares(), 1), (dg.Logistic(), 0.25)):
        ratio = (dg.Problem(shards, loss, l2=0.5).lipschitz - 0.5) / factor / squares
        assert ratio.min() >= 1 and ratio.max() <= (1.5 if rows > 1500 else 1.002)


@pytest.mark.parametrize("seed", range(40))
def test_lipschitz_constants_of_mixed_and_weighted_shards(seed):
    """Dense and sparse columns side by side, in each layout, and on either side of each order."""
    rng = np.random.default_rng(seed)
    n = rng.choice([70, 330, 1100])
    shares = rng.choice([[1.0], [0.04], [1.0, 0.1, 0.0]][seed % 3], n)
    scales = 10 ** rng.normal(size=n) if seed % 2 else np.ones(n)
    shards = []
    for n_rows in rng.choice([1, 3, 22, 50, 101, 345], 3):
        entries = rng.normal(size=(n_rows, n)) * scales if seed % 5 else 1.0
        X = entries * (rng.random((n_rows, n)) < shares)
        shards.append((X, rng.choice([-1, 1], n_rows)))
    weights = [np.append(1, rng.integers(3, size=len(y) - 1)) for _, y in shards]
    loss, factor = [(dg.Logistic(), 0.25), (dg.LeastSquares(), 1)][seed % 4 // 2]
    problem = dg.Problem(shards, loss, intercept=True, sample_weight=weights)
    for (X, y), weight, bound in zip(shards, weights, problem.lipschitz, strict=True):
        rows = np.column_stack((X, np.ones(len(y)))) * np.sqrt(weight / weight.sum())[:, None]
        assert 1 <= bound / (factor * np.linalg.norm(rows, 2) ** 2) <= 1.0011


def test_objective_is_the_sum_over_agents():
    shards = make_shards(sizes=(4, 9, 30))
    x = np.linspace(-1, 1, 8)
    expected = (
        sum(np.mean((X @ x - y) ** 2) / 2 + 0.15 * x @ x for X, y in shards) + np.abs(x).sum() + 2
    )
    problem = dg.Problem(shards, dg.LeastSquares(), [dg.L1(1), None, dg.LInf(2)], 0.3)
    assert problem.objective(x) == pytest.approx(expected)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def unsorted_duplicates(X):
    columns = np.tile(np.arange(6)[::-1], 2 * len(X))
    return sp.csr_matrix(
        (np.tile(X[:, ::-1] / 2, 2).ravel(), columns, 12 * np.arange(len(X) + 1)), shape=X.shape
    )


FORMS = {
    **{
        str(kind): lambda X, kind=kind: X.astype(kind)
        for kind in ("f2", "f4", "i1", "i8", "u2", ">f8", object)
    },
    **{
        kind: lambda X, kind=kind: sp.coo_array(X).asformat(kind)
        for kind in ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
    },
    "sparse float32": lambda X: sp.csr_matrix(X, dtype=np.float32),
    "fortran": np.asfortranarray,
    "view": lambda X: X.repeat(2, axis=1)[:, ::2],
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "64-bit indices": wide_indices,
    "unsorted duplicates": unsorted_duplicates,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_bits_without_compiling(form):
    clean = fit(COUNTS)
    compiled = []
    shards = [(FORMS[form](X), read_only(y.astype(np.int8))) for X, y in COUNTS]
    before = pickle.dumps(shards)
    token = on_compile.set(lambda: compiled.append(form))
    try:
        np.testing.assert_array_equal(fit(shards), clean)
    finally:
        on_compile.reset(token)
    assert not compiled and pickle.dumps(shards) == before


def test_booleans_and_memory_maps(tmp_path):
    np.testing.assert_array_equal(
        fit([(X > 0, y > 0) for X, y in COUNTS]), fit([(np.sign(X), y) for X, y in COUNTS])
    )
    np.save(tmp_path / "X.npy", [X for X, _ in COUNTS])
    mapped = zip(np.load(tmp_path / "X.npy", mmap_mode="r"), [y for _, y in COUNTS], strict=True)
    np.testing.assert_array_equal(fit(mapped), fit(COUNTS))


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), ("no", "yes"), (-7.5, -2.0)])
def test_the_larger_label_is_positive(labels):
    np.testing.assert_array_equal(
        fit([(X, np.array(labels)[y.astype(int)]) for X, y in COUNTS]), fit(COUNTS)
    )


def test_a_problem_keeps_its_own_copy_and_can_be_pickled():
    shards = make_shards(sizes=(9, 9, 9))
    problem = dg.Problem(
        shards, dg.LeastSquares(), dg.L1(0.1) + dg.GeneralizedLasso(np.ones((1, 8)), 0.1)
    )
    first = dg.solve(problem, RING)
    shards[0][0][:] = np.nan
    np.testing.assert_array_equal(dg.solve(*pickle.loads(pickle.dumps((problem, RING)))).x, first.x)


X = np.ones((4, 3))
Y = np.array([0.0, 1, 0, 1])


def broken_indices():
    matrix = sp.csr_matrix(X)
    matrix.indices[5] = 99
    return matrix


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ((X[:, :2], Y), {}, "agent 1's X has 2 features"),
        ((X, Y[:3]), {}, "agent 1's y has shape"),
        ((X[:0], Y[:0]), {}, "agent 1's shard is empty"),
        ((X * [1, np.nan, 1], Y), {}, "agent 1's X has NaN or infinity in row 0, column 1"),
        ((sp.csr_matrix(X * np.inf), Y), {}, "agent 1's X has NaN or infinity"),
        ((broken_indices(), Y), {}, "agent 1's X has a sparse index out of range"),
        ((X, Y * np.nan), {}, "agent 1's y contains NaN"),
        ((X, Y + 1), {}, "two labels"),
        ((X * 1j, Y), {}, "real numbers"),
        ((X, -Y), {"loss": dg.Poisson()}, "agent 1's y has a negative"),
        ((X, Y), {"loss": dg.Logistic}, "the class Logistic"),
        ((X, Y), {"loss": dg.Quadratic()}, "shapes"),
        ((X, Y), {"l2": -1}, "l2"),
        ((X, Y), {"penalty": [dg.L1(1)]}, "1 penalties for 2 agents"),
        ((X, Y), {"penalty": [None, dg.GroupLasso([[3]], 1)]}, "agent 1's penalty.*out of range"),
        ((X, Y), {"penalty": 0.1}, "must be a penalty"),
        ((X, Y), {"sample_weight": [Y, -Y]}, "agent 1's sample_weight has a negative"),
        ((X, Y), {"sample_weight": [Y, 0 * Y]}, "agent 1's sample_weight is all zero"),
    ],
)
def test_bad_problems(second, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.Problem([(X, Y), second], **{"loss": dg.Logistic()} | options)


@pytest.mark.parametrize(
    ("H", "message"), [([[1, 1], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "semidefinite")]
)
def test_bad_quadratics(H, message):
    with pytest.raises(ValueError, match=message):
        dg.Problem([(H, [0, 0])], dg.Quadratic())


@pytest.mark.parametrize(
    ("n_agents", "n", "message"), [(2, 2_000_000_000, "limit"), (50_000, 90_000_000, "memory")]
)
def test_sizes_past_the_limits_are_refused(n_agents, n, message):
    with pytest.raises(ValueError, match=message):
        dg.Problem([(sp.csr_matrix((1, n)), [1.0])] * n_agents, dg.LeastSquares())


@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Logistic()])
def test_many_small_shards_are_stored_as_few_would_be(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3, 4)) * (rng.random((300, 3, 4)) < 0.5)
    y = rng.integers(2, size=(300, 3))
    options = {"l2": 0.1, "intercept": True, "sample_weight": list(rng.random((300, 3)))}
    forms = (X, y), [(rows.tolist(), targets) for rows, targets in zip(X, y, strict=True)]
    joined, apart = (
        dg.solve(dg.Problem(one, loss, **options), dg.Network.star(300), "dipgm", tol=0, max_iter=5)
        for one in forms
    )
    np.testing.assert_array_equal(joined.x_agents, apart.x_agents)
    X[17, 1, 2] = np.nan
    with pytest.raises(ValueError, match="agent 17's X has NaN or infinity in row 1, column 2"):
        dg.Problem((X, y), loss)
