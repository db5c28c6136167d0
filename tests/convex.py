"""The losses and penalties again in CVXPY, as an independent reference."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg


def loss_terms(loss, z, b):
    match loss:
        case dg.LeastSquares():
            return cp.square(z - b) / 2
        case dg.Logistic():
            return cp.logistic(-cp.multiply(b, z))
        case dg.SquaredHinge():
            return cp.square(cp.pos(1 - cp.multiply(b, z)))
        case dg.Hinge():
            return cp.pos(1 - cp.multiply(b, z))
        case dg.Quantile():
            return cp.maximum(loss.q * (b - z), (1 - loss.q) * (z - b))
        case dg.Huber():
            return cp.huber(z - b, loss.delta) / 2
        case dg.Poisson():
            return cp.exp(z) - cp.multiply(b, z)
        case dg.NegativeLog():
            return cp.multiply(b, z) - cp.log(z)
    raise NotImplementedError(loss)


def penalty_terms(penalty, x, bound=1e4):
    """The value and the constraints."""
    n = x.shape[0]

    def l1(weight, v):
        return cp.sum(cp.multiply(weight, cp.abs(v)))

    match penalty:
        case None:
            return 0, []
        case dg.L1():
            return l1(penalty.weight, x), []
        case dg.L2Norm():
            return penalty.weight * cp.norm(x), []
        case dg.LInf():
            return penalty.weight * cp.norm(x, "inf"), []
        case dg.ElasticNet():
            return l1(penalty.l1, x) + cp.sum(cp.multiply(penalty.l2, cp.square(x))) / 2, []
        case dg.GroupLasso():
            weights = np.broadcast_to(penalty.weight, len(penalty.groups))
            return sum(w * cp.norm(x[g]) for w, g in zip(weights, penalty.groups, strict=True)), []
        case dg.LatentGroupLasso():
            weights = np.broadcast_to(penalty.weight, len(penalty.groups))
            parts = [cp.Variable(len(g)) for g in penalty.groups]
            total = sum(np.eye(n)[:, g] @ v for g, v in zip(penalty.groups, parts, strict=True))
            return sum(w * cp.norm(v) for w, v in zip(weights, parts, strict=True)), [x == total]
        case dg.FusedLasso():
            return l1(penalty.l1, x) + l1(penalty.fusion, cp.diff(x)), []
        case dg.OSCAR():
            j, k = np.triu_indices(n, 1)
            return penalty.l1 * cp.norm1(x) + penalty.pairwise * cp.sum(
                cp.maximum(cp.abs(x[j]), cp.abs(x[k]))
            ), []
        case dg.GeneralizedLasso():
            return l1(penalty.weight, penalty.D @ x), []
        case dg.Box():
            lower = np.broadcast_to(penalty.lower, n)
            upper = np.broadcast_to(penalty.upper, n)
            sides = (1, np.maximum(lower, -bound)), (-1, np.minimum(upper, bound))
            return 0, [sign * (x - side) >= 0 for sign, side in sides if np.isfinite(side).all()]
        case dg.Ball():
            return 0, [cp.norm(x) <= penalty.radius]
        case dg.Polyhedron():
            return 0, [penalty.A @ x <= penalty.b]
        case dg.LinearEquality():
            return 0, [penalty.A @ x == penalty.b]
    values, constraints = zip(
        *(penalty_terms(part, x, bound) for part in penalty.penalties), strict=True
    )
    scaled = (factor * own for factor, own in zip(penalty.factors, values, strict=True))
    return sum(scaled), sum(constraints, [])


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (1e-13, 1e-11, 1e-9):
            try:
                problem.solve(
                    cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_iter=400
                )
                return problem.value
            except cp.SolverError:
                continue
    raise AssertionError("CVXPY could not solve the reference problem")


def value(penalty, point, exactness=1e3):
    x = cp.Variable(len(point))
    terms, constraints = penalty_terms(penalty, x)
    return minimise(terms + exactness * cp.norm1(x - point), constraints)


def prox(penalty, v, step):
    x = cp.Variable(len(v))
    value, constraints = penalty_terms(penalty, x)
    minimise(step * value + cp.sum_squares(x - v) / 2, constraints)
    return x.value


def optimum(shards, loss, penalty=None, l2=0.0, intercept=False):
    """x and the objective. Columns are scaled inside, which an interior-point solver needs on raw
    data.
    """
    dense = [
        (X.toarray() if sp.issparse(X) else np.asarray(X, float), np.asarray(y)) for X, y in shards
    ]
    scale = 1 / np.maximum(np.sqrt(np.mean(np.vstack([X for X, _ in dense]) ** 2, axis=0)), 1e-6)
    x = cp.multiply(scale, cp.Variable(len(scale)))
    offset = cp.Variable() if intercept else 0.0
    larger = max(y.max() for _, y in dense)
    objective = len(dense) * l2 / 2 * cp.sum_squares(x)
    constraints = []
    for X, y in dense:
        b = (
            np.where(y == larger, 1.0, -1.0)
            if isinstance(loss, dg.Logistic | dg.SquaredHinge | dg.Hinge)
            else y
        )
        objective += cp.sum(loss_terms(loss, X @ x + offset, b)) / len(b)
    own, copies = (penalty, 1) if isinstance(penalty, list) else ([penalty], len(dense))
    for one in own:
        value, more = penalty_terms(one, x)
        objective = objective + copies * value
        constraints = constraints + more
    value = minimise(objective / len(dense), constraints) * len(dense)
    return (np.append(x.value, offset.value) if intercept else x.value), value
