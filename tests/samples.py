"""Seeded problems that several test files share."""

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

LOSSES = {
    "least-squares": dg.LeastSquares(),
    "logistic": dg.Logistic(),
    "huber": dg.Huber(0.7),
    "squared-hinge": dg.SquaredHinge(),
    "poisson": dg.Poisson(),
    "negative-log": dg.NegativeLog(),
}


def make_shards(loss="least-squares", sizes=(30, 30, 30, 30, 30), n=8, seed=0, density=None):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=n) * (rng.random(n) < 0.7)
    shards = []
    for m in sizes:
        X = rng.normal(size=(m, n)) * (1 if density is None else rng.random((m, n)) < density)
        y = X @ truth + 0.3 * rng.normal(size=m)
        if loss in ("logistic", "squared-hinge"):
            y = np.where(y + rng.normal(size=m) > 0, 1.0, -1.0)
        elif loss == "poisson":
            y = rng.poisson(np.exp(0.4 * X @ truth)).astype(float)
        elif loss == "negative-log":
            X = np.abs(X) + 0.05
            y = rng.exponential(1 / (X @ (0.1 + np.abs(truth))))
        shards.append((X if density is None else sp.csr_matrix(X), y))
    return shards


def make_penalties(n=8, seed=0, weight=0.05, only=None):
    """One of every kind, for at least six features. The constraints all hold at 0.01 in every
    feature.
    """
    rng = np.random.default_rng(seed)
    disjoint = np.array_split(rng.permutation(n), 3)
    chained = [list(range(start, min(start + 3, n))) for start in range(0, n - 1, 2)]
    wide = rng.normal(size=(3, n))
    A = rng.normal(size=(5, n))
    polyhedron = dg.Polyhedron(A, 0.01 * A.sum(axis=1) + rng.uniform(0.05, 0.5, 5))
    makers = {
        "l1": lambda: dg.L1(weight),
        "weighted-l1": lambda: dg.L1(weight * rng.integers(0, 4, n)),
        "l2-norm": lambda: dg.L2Norm(3 * weight),
        "linf": lambda: dg.LInf(4 * weight),
        "elastic-net": lambda: dg.ElasticNet(weight, 0.3),
        "groups": lambda: dg.GroupLasso(disjoint, weight * np.array([1, 2, 6])),
        "overlapping-groups": lambda: dg.GroupLasso(chained, 2 * weight),
        "nested-groups": lambda: dg.GroupLasso([range(k, n) for k in range(0, n, 2)], weight),
        "latent-groups": lambda: dg.LatentGroupLasso(chained, 3 * weight),
        "fused": lambda: dg.FusedLasso(weight / 2, 2 * weight),
        "weighted-fused": lambda: dg.FusedLasso(
            weight * rng.random(n), 3 * weight * rng.random(n - 1)
        ),
        "oscar": lambda: dg.OSCAR(weight / 2, weight / 3),
        "wide-D": lambda: dg.GeneralizedLasso(wide, 2 * weight),
        "tall-D": lambda: dg.GeneralizedLasso(rng.normal(size=(2 * n, n)), weight / 2),
        "rank-deficient-D": lambda: dg.GeneralizedLasso(
            np.vstack((wide, wide[0], wide[1] - wide[2], np.zeros(n))), weight
        ),
        "trend": lambda: dg.GeneralizedLasso(dg.difference_matrix(n, 2), weight),
        "graph-tv": lambda: dg.GeneralizedLasso(
            dg.incidence_matrix(dg.Network.random(n, 0.5, seed).edges, n), weight
        ),
        "box": lambda: dg.Box(-0.2, rng.uniform(0.1, 0.6, n)),
        "ball": lambda: dg.Ball(0.6),
        "polyhedron": lambda: polyhedron,
        "l1+groups": lambda: dg.L1(weight) + dg.GroupLasso(disjoint, 2 * weight),
        "l1+linf": lambda: dg.LInf(2 * weight) + dg.L1(weight),
        "l1+overlapping": lambda: dg.L1(weight) + dg.GroupLasso(chained, weight),
        "l1+offset-box": lambda: dg.L1(weight) + dg.Box(0.005, 0.5),
        "l1+D": lambda: dg.L1(weight) + dg.GeneralizedLasso(wide, weight),
        "norm+D": lambda: dg.L2Norm(weight) + dg.GeneralizedLasso(wide, weight),
        "l1+box+ball": lambda: dg.L1(weight) + dg.Box(0, None) + dg.Ball(0.6),
        "oscar+polyhedron": lambda: dg.OSCAR(weight / 2, weight / 3) + polyhedron,
        "latent+fused": lambda: dg.LatentGroupLasso(chained, weight) + dg.FusedLasso(0, weight),
    }
    return {kind: make() for kind, make in makers.items() if only in (None, kind)}


def distinct_lassos(n_agents, n=8, seed=0, weight=0.05):
    rng = np.random.default_rng(seed)
    return [dg.GeneralizedLasso(rng.normal(size=(3, n)), weight) for _ in range(n_agents)]


def correlated_classes(m=2000, n=120, n_classes=8):
    """Columns that share a few factors, on which conjugate gradients need many steps."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, 10)) @ rng.normal(size=(10, n)) + 0.3 * rng.normal(size=(m, n))
    X *= np.linspace(0.05, 1, n)
    margins = X @ rng.normal(size=(n, n_classes))
    return X, (2 * margins / margins.std() + rng.gumbel(size=margins.shape)).argmax(axis=1)


def relative_error(x, optimum):
    """Of one point, or of one per agent."""
    x = np.atleast_2d(x)
    return np.linalg.norm(x - optimum) / np.sqrt(len(x)) / (np.linalg.norm(optimum) or 1.0)
