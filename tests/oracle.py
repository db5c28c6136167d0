"""A judge of answers to generated problems, which shares no code with the library.

An answer is wrong if any feasible point has a clearly lower objective in plain NumPy. Clarabel
proposes such points, and so do steps of every length from the answer itself.
"""

import contextlib
import itertools
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

import dipgm_fast as dg

from . import convex

# The objective in plain NumPy


def penalty_value(penalty, w, floor):
    """Its finite part, and the most by which a constraint is missed, as a share of its terms."""

    def missed(excess, terms):
        return 0.0, float(np.max(excess / (terms + floor), initial=0))

    match penalty:
        case dg.L1():
            return np.sum(penalty.weight * np.abs(w)), 0.0
        case dg.ElasticNet():
            return np.sum(penalty.l1 * np.abs(w) + penalty.l2 * w**2 / 2), 0.0
        case dg.L2Norm():
            return penalty.weight * np.linalg.norm(w), 0.0
        case dg.LInf():
            return penalty.weight * np.abs(w).max(), 0.0
        case dg.GroupLasso():
            return np.sum(
                penalty.weight * np.array([np.linalg.norm(w[g]) for g in penalty.groups])
            ), 0.0
        case dg.LatentGroupLasso():
            size = np.abs(w).max()
            return (
                size * convex.value(penalty, w / size, 1e3 * penalty.weight) if size else 0.0
            ), 0.0
        case dg.FusedLasso():
            return np.sum(penalty.l1 * np.abs(w)) + np.sum(penalty.fusion * np.abs(np.diff(w))), 0.0
        case dg.OSCAR():
            return np.sort(np.abs(w)) @ (penalty.l1 + penalty.pairwise * np.arange(len(w))), 0.0
        case dg.GeneralizedLasso():
            return np.sum(penalty.weight * np.abs(penalty.D @ w)), 0.0
        case dg.Box():
            inside = np.clip(w, penalty.lower, penalty.upper)
            return missed(np.abs(w - inside), np.abs(w) + np.abs(inside))
        case dg.Ball():
            return missed(np.linalg.norm(w) - penalty.radius, penalty.radius)
        case dg.Polyhedron():
            return missed(penalty.A @ w - penalty.b, abs(penalty.A) @ np.abs(w) + abs(penalty.b))
        case dg.LinearEquality():
            return missed(
                abs(penalty.A @ w - penalty.b), abs(penalty.A) @ np.abs(w) + abs(penalty.b)
            )
    values, misses = zip(
        *(penalty_value(part, w, floor) for part in penalty.penalties), strict=True
    )
    return np.dot(values, penalty.factors), max(misses)


def risk_sets(case):
    """Yield each event's row, its weight in Efron's sum, and the rows at risk with their shares."""
    _, y, _, weights = case.pooled()
    for site in np.unique(case.sites()):
        own = case.sites() == site
        for moment in np.unique(y[own & (y[:, 1] > 0), 0]):
            dying = own & (y[:, 0] == moment) & (y[:, 1] > 0)
            at_risk = np.flatnonzero(own & (y[:, 0] >= moment))
            for k, row in enumerate(np.flatnonzero(dying)):
                shares = weights / weights[own].mean() * (1 - dying * k / dying.sum())
                yield row, weights[dying].mean(), at_risk, shares[at_risk]


def cox_terms(case, z):
    weights = case.pooled()[3]
    terms = [[0.0, 0.0]]
    for row, weight, at_risk, shares in case.once(risk_sets):
        top = z[at_risk].max()
        logarithm = np.log(shares @ np.exp(z[at_risk] - top))
        terms.append([weight * logarithm, weights[row] * (top - z[row])])
    return np.ravel(terms)


def objective(case, W, b, floor=1e-300):
    """Return the objective, the size of its terms, and the worst miss of a constraint.

    W has a row for each class, and b an intercept for each class or for each site.
    """
    if case.loss == "quadratic":
        terms = np.array([[W[0] @ H @ W[0] / 2, q @ W[0]] for H, q in case.shards])
    else:
        X, y, offset, weights = case.pooled()
        Z = X @ W.T + (b[case.sites(), None] if np.ndim(b) and case.intercept == "agent" else b)
        z = Z[:, 0] + offset
        slope = np.clip(z - y, -case.delta, case.delta) if case.loss == "huber" else None
        losses = {
            "least-squares": lambda: (z - y) ** 2 / 2,
            "logistic": lambda: np.logaddexp(0, -y * z),
            "huber": lambda: slope * (z - y - slope / 2),
            "squared-hinge": lambda: np.maximum(1 - y * z, 0) ** 2,
            "hinge": lambda: np.maximum(1 - y * z, 0),
            "quantile": lambda: np.maximum(case.level * (y - z), (1 - case.level) * (z - y)),
            "poisson": lambda: np.exp(z) - y * z,
            "negative-log": lambda: np.where(z > 0, y * z - np.log(np.abs(z)), np.inf),
            "gamma": lambda: z + y * np.exp(-z),
            "multinomial": lambda: logsumexp(Z, axis=1) - Z[np.arange(len(y)), y],
        }
        terms = cox_terms(case, z) if case.loss == "cox" else weights * losses[case.loss]()
    found = [(0.0, 0.0)]
    for penalty, count in case.holdings.items():
        found += [np.multiply(penalty_value(penalty, w, floor), (count, 1)) for w in W]
    values, misses = np.transpose(found)
    terms = np.append(terms, [*values, len(case.shards) * case.l2 * np.sum(W**2) / 2])
    return terms.sum(), np.abs(terms).sum(), misses.max()


# Clarabel's answer


def typical_sizes(X):
    """The median size of each column's entries that are not 0."""
    return np.array([np.median(np.abs(own[own != 0])) if own.any() else 1.0 for own in X.T])


def clarabel(case):
    """Its W and b, or None, and the seconds that it took through CVXPY and on its own."""
    began = time.perf_counter()
    n = case.shards[0][0].shape[1]
    U = cp.Variable((case.n_classes, n))
    c = cp.Variable((case.n_intercepts, case.n_classes))
    constraints = [] if case.intercept else [c == 0]
    if case.loss == "quadratic":
        H, q = (sum(parts) for parts in zip(*case.shards, strict=True))
        mean = np.zeros(n)
        spread = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))
        total = (
            cp.quad_form(U[0], cp.psd_wrap(H / np.outer(spread, spread))) / 2 + q / spread @ U[0]
        )
    else:
        X, y, offset, weights = case.pooled()
        mean = np.median(X, axis=0) * bool(case.intercept)
        spread = typical_sizes(X - mean)
        Z = (X - mean) / spread @ U.T + case.indicators() @ c
        z = Z[:, 0] + offset
        if case.loss == "cox":
            losses = -cp.multiply(y[:, 1], z)
            for _, weight, at_risk, shares in risk_sets(case):
                losses += weight / weights.sum() * cp.log_sum_exp(z[at_risk] + np.log(shares))
        elif case.loss == "multinomial":
            own = cp.sum(cp.multiply(np.eye(case.n_classes)[y], Z), axis=1)
            losses = cp.log_sum_exp(Z, axis=1) - own
            constraints += [cp.sum(c) == 0]
        elif case.loss == "gamma":
            losses = z + cp.multiply(y, cp.exp(-z))
        else:
            losses = convex.loss_terms(case.problem().loss, z, y)
        total = weights @ losses
    for k in range(case.n_classes):
        w = U[k] / spread
        total += len(case.shards) * case.l2 / 2 * cp.sum_squares(w)
        for penalty, count in case.holdings.items():
            value, more = convex.penalty_terms(penalty, w, bound=np.inf)
            total += count * value
            constraints += more
    problem = cp.Problem(cp.Minimize(total), constraints)
    for tol in (1e-10, 1e-8, 1e-7):
        with contextlib.suppress(cp.SolverError, ValueError):
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            break
    else:
        return None, time.perf_counter() - began, np.nan
    seconds = time.perf_counter() - began, problem.solver_stats.solve_time
    if U.value is None:
        return None, *seconds
    W = U.value / spread
    # Clarabel holds an absent intercept at 0 only to its tolerance, which tiny margins can exploit.
    return (W, np.ravel(c.value - W @ mean) * bool(case.intercept)), *seconds


def recession(penalty, u, spread):
    """Constraints that say that the penalty does not grow along u / spread."""

    def rows(matrix):
        dense = (matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)) / spread
        return dense / np.maximum(np.abs(dense).max(axis=1, keepdims=True), 1e-300) @ u

    match penalty:
        case dg.Box():
            lower, upper = (
                np.isfinite(np.broadcast_to(side, u.shape))
                for side in (penalty.lower, penalty.upper)
            )
            return [cp.multiply(lower, u) >= 0, cp.multiply(upper, u) <= 0]
        case dg.Polyhedron():
            return [rows(penalty.A) <= 0]
        case dg.LinearEquality():
            return [rows(penalty.A) == 0]
        case dg.GeneralizedLasso():
            return [rows(penalty.D) == 0]
        case dg.L1():
            return [cp.multiply(np.broadcast_to(penalty.weight, u.shape) > 0, u) == 0]
        case dg.FusedLasso() if not np.any(penalty.l1):
            return [rows(np.diff(np.eye(len(spread)), axis=0)) == 0]
    if hasattr(penalty, "penalties"):
        return [one for part in penalty.penalties for one in recession(part, u, spread)]
    return [u == 0]


def _gains(case, Z):
    """What must not be negative for no row's loss to rise, and what must be 0."""
    _, y, _, _ = case.pooled()
    z = Z[:, 0]
    if case.loss == "multinomial":
        own = cp.sum(cp.multiply(np.eye(case.n_classes)[y], Z), axis=1, keepdims=True)
        return own @ np.ones((1, case.n_classes)) - Z, []
    if case.loss == "logistic":
        return cp.multiply(y, z), []
    return (-z if case.loss == "poisson" else z), [cp.multiply(y > 0, z) == 0]


def has_no_optimum(case):
    """By a linear program for a direction along which no row's loss rises, and some row's falls."""
    if case.loss not in ("logistic", "poisson", "multinomial", "cox", "negative-log"):
        return case.free_l1 is not None and case.shards[0][1][0] > case.free_l1
    X = case.pooled()[0]
    spread = typical_sizes(X)
    U = cp.Variable((case.n_classes, X.shape[1]))
    c = cp.Variable((case.n_intercepts, case.n_classes))
    A = np.column_stack((X / spread, case.indicators() * bool(case.intercept)))
    if case.loss == "cox":
        pairs = [A[row] - A[at_risk] for row, _, at_risk, _ in risk_sets(case)]
        A = np.vstack([0 * A[:1], *pairs])
    Z = A / np.maximum(np.abs(A).max(axis=1, keepdims=True), 1e-300) @ cp.vstack((U.T, c))
    gains, constraints = (Z, []) if case.loss == "cox" else _gains(case, Z)
    constraints += [U == 0] if case.l2 else []
    for penalty, k in itertools.product(case.holdings, range(case.n_classes)):
        constraints += recession(penalty, U[k], spread)
    problem = cp.Problem(cp.Maximize(cp.sum(gains)), [*constraints, gains >= 0, gains <= 1])
    return problem.solve(cp.SCIPY) > 0.5


# The verdict


def _nearby(case, W, b):
    """Yield points at every distance from this one: along each feature, and towards 0."""
    if case.loss == "quadratic":
        spread = typical_sizes(np.diag(np.sqrt(sum(H for H, _ in case.shards).diagonal())))
    else:
        spread = typical_sizes(case.pooled()[0])
    size = np.abs(W * spread).max() or 1.0
    lengths = np.outer([-1, 1], np.unique([1e-3, 0.1, 1e-3 * size, 0.1 * size])).ravel()
    for j, length in itertools.product(range(min(W.shape[1], 16)), lengths):
        moved = W.copy()
        moved[0, j] += length / spread[j]
        yield moved, b
    for factor in (0, 0.5, 0.99, 1.01):
        yield factor * W, b


def verdict(case, result, found):
    """Return "right", "unfinished", "unjudged", "false status" or "wrong", and any detail."""
    claim = result.outcome.value.partition(":")[0]
    if claim not in ("infeasible", "no optimum", "converged"):
        return "unfinished", ""
    is_excused = case.clashes and case.gap <= 2e-5 and claim != "infeasible"
    if case.clashes and not is_excused:
        truth = "infeasible"
    else:
        try:
            truth = "no optimum" if has_no_optimum(case) else "converged"
        except (cp.SolverError, TypeError):
            return "unjudged", ""
    if claim != truth:
        return "wrong" if result.converged else "false status", f", not {truth}"
    return _judge_optimum(case, result, found) if result.converged else ("right", "")


def _judge_optimum(case, result, found):
    W = np.atleast_2d(result.coef)
    b = result.intercepts if case.intercept == "agent" else result.intercept
    value, size, miss = objective(case, W, b)
    at_zero = objective(case, 0 * W, 1.0)[1]
    share = max(10 * case.tol, 1e-6) if case.tol > 1e-6 else 1e-6
    allowed = share * size + share**2 * at_zero
    # The objective is known only as well as the margins, which a far start can spoil.
    rounding = abs(objective(case, W * (1 + 1e-15 * np.cos(np.arange(W.shape[1]))), b)[0] - value)
    if miss > 10 * share or not abs(result.objective - value) <= allowed + 10 * rounding:
        return "wrong", f", objective {result.objective} for {value}, missing by {miss:.1e}"
    if case.twists:
        rivals = [] if found is None else [found, (np.where(W == 0, 0, found[0]), found[1])]
        for point in [*rivals, *_nearby(case, W, b)]:
            best, _, rivals_miss = objective(case, *point)
            if value > best + allowed + 10 * rounding and rivals_miss <= 1e-12:
                return "wrong", f", objective {value:.10g}, and {best:.10g} elsewhere"
        return "right", ""
    if found is None:
        return "unjudged", ""
    best, _, rivals_miss = objective(case, *found, floor=1e-6 * np.abs(found[0]).max() + 1e-12)
    # Clarabel's own miss of a constraint may explain a slight lead.
    is_explained = rivals_miss > 1e-7 and value - best <= 1e-5 * size + 1e-7
    if value > best + allowed and not is_explained:
        return "wrong", f", objective {value:.10g}, and Clarabel's {best:.10g}"
    return "right", ""
