"""Seeded problems of every kind, and a judge of the default's answers that shares no code with it.

`python -m tests.generated FIRST LAST` runs those seeds, prints each that falls short, and counts.
"""

import collections
import contextlib
import dataclasses
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

import dipgm_fast as dg

from . import convex
from .samples import make_penalties

LOSSES = (
    *("least-squares", "logistic", "huber", "squared-hinge", "poisson", "negative-log"),
    *("gamma", "multinomial", "quadratic"),
)
KINDS = (*make_penalties(), "none", "equality", "ridge", "non-negative")
# On both sides of the sizes at which the default changes its ways.
THRESHOLDS = (24, 128, 199, 256, 600)
# CVXPY's forms of these grow with the square of the features, and would take minutes.
MOST_FEATURES = {"oscar": 48, "latent": 260, "tall-D": 130, "nested": 130, "graph-tv": 130}
TIMES_AS_LONG = 20


@dataclasses.dataclass
class Case:
    name: str
    loss: str
    shards: list
    penalties: list
    l2: float
    intercept: bool
    weights: list | None
    offsets: list | None
    by_rows: bool
    delta: float
    n_classes: int
    clashes: bool

    def problem(self):
        options = {"intercept": self.intercept, "sample_weight": self.weights}
        options |= {"offset": self.offsets, "agent_weights": "rows" if self.by_rows else "equal"}
        loss = {
            "least-squares": dg.LeastSquares,
            "logistic": dg.Logistic,
            "huber": lambda: dg.Huber(self.delta),
            "squared-hinge": dg.SquaredHinge,
            "poisson": dg.Poisson,
            "negative-log": dg.NegativeLog,
            "gamma": dg.Gamma,
            "multinomial": dg.Multinomial,
            "quadratic": dg.Quadratic,
        }[self.loss]()
        return dg.Problem(self.shards, loss, self.penalties, self.l2, **options)

    def pooled(self):
        """X, y, the offsets, and weights under which the rows' sum is the agents'."""
        X = np.vstack([X.toarray() if sp.issparse(X) else X for X, _ in self.shards])
        y = np.concatenate([y for _, y in self.shards])
        given = self.weights or [np.ones(len(y)) for _, y in self.shards]
        totals = np.array([own.sum() for own in given])
        totals = np.full(len(totals), totals.mean()) if self.by_rows else totals
        weights = np.concatenate([own / total for own, total in zip(given, totals, strict=True)])
        return X, y, np.concatenate(self.offsets or [0 * weights]), weights

    @property
    def holdings(self):
        return collections.Counter(penalty for penalty in self.penalties if penalty is not None)


def columns(rng, style, m, n):
    X = rng.normal(size=(m, n))
    if style == "correlated":
        X = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 10 ** rng.uniform(-2, 0) * X
    elif style == "raw":
        X = (X + rng.normal(size=n) * 10 ** rng.uniform(0, 2, n)) * 10 ** rng.uniform(-2, 2, n)
    elif style == "one-hot":
        for group in np.array_split(np.arange(n), max(n // 6, 1)):
            X[:, group] = np.eye(len(group))[rng.integers(len(group), size=m)]
    elif style == "sparse":
        X *= rng.random((m, n)) < 0.2
    return X


def targets(rng, loss, X, n_classes):
    m, n = X.shape
    standard = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    truth = rng.normal(size=(n, n_classes)) * (rng.random((n, 1)) < min(0.7, 8 / n))
    z = standard @ truth
    z /= z.std() or 1
    if loss == "multinomial":
        labels = (2 * z + rng.gumbel(size=z.shape)).argmax(axis=1)
        labels[:n_classes] = np.arange(n_classes)
        return labels
    z = z[:, 0]
    if loss in ("logistic", "squared-hinge"):
        labels = np.sign(z + rng.choice([0.1, 1]) * rng.logistic(size=m))
        labels[:2] = -1, 1
        return labels
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(0.7 * z + rng.choice([-1, 1, 4])))
    if loss in ("gamma", "negative-log"):
        return rng.gamma(2, np.exp(0.5 * z))
    return (z + rng.choice([0.01, 0.5]) * rng.standard_t(3, m) + rng.normal()) * rng.choice(
        [1, 100]
    )


def penalty_of(kind, n, seed, weight):
    """All constraints hold at 0.01 in every feature."""
    A = np.random.default_rng(seed).normal(size=(2, n))
    if kind in ("none", "equality", "ridge", "non-negative"):
        return {
            "none": None,
            "equality": dg.LinearEquality(A, 0.01 * A.sum(axis=1)),
            "ridge": dg.ElasticNet(0, weight),
            "non-negative": dg.Box(0, None) + dg.L1(weight),
        }[kind]
    return make_penalties(n, seed, weight / (n if "oscar" in kind else 1), only=kind)[kind]


def generate(seed, shared_kinds=None):
    """Consecutive seeds run through all pairs of a loss and a penalty, or of these shared ones."""
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % len(LOSSES)]
    kinds = [KINDS[seed // len(LOSSES) % len(KINDS)]]
    n_agents = int(rng.integers(1, 7))
    holding = rng.choice(["shared", "own weights", "own kinds", "sum"], p=[0.4, 0.2, 0.25, 0.15])
    kinds += list(rng.choice(KINDS, {"own kinds": n_agents - 1, "sum": 1}.get(holding, 0)))
    if shared_kinds:
        holding = "shared"
        kinds = [shared_kinds[seed // len(LOSSES) % len(shared_kinds)]]
    n_classes = int(rng.integers(3, 5)) if loss == "multinomial" else 1
    n = int(rng.integers(6, 45))
    if rng.random() < 0.15:
        n = rng.choice(THRESHOLDS, p=[0.3, 0.25, 0.15, 0.27, 0.03]) // n_classes + rng.integers(2)
    limits = [most for word, most in MOST_FEATURES.items() if any(word in kind for kind in kinds)]
    n = int(min([n, *limits]))
    shape = rng.choice(["tall", "wide", "deficient"])
    m = max(min(n // 2, 60) if shape == "wide" else min(4 * n, 160 + n), 2 * n_agents, 6)
    style = rng.choice(["plain", "correlated", "raw", "one-hot", "sparse"])
    X = columns(rng, style, m, n)
    if loss == "negative-log":
        X = np.abs(X) + 0.05 * (np.abs(X).sum(axis=1, keepdims=True) == 0)
    if shape == "deficient":
        X[:, :3] = np.column_stack(
            (X[:, 3], X[:, 4] + X[:, 5], 0 * X[:, 0] + (loss == "negative-log"))
        )
    y = targets(rng, loss, X, n_classes)

    is_regression = loss in ("least-squares", "quadratic")
    weight = 10 ** rng.uniform(-3, -0.5) * (y.std() if is_regression else 1)
    if holding == "own kinds":
        penalties = [penalty_of(kind, n, seed + k, weight) for k, kind in enumerate(kinds)]
    elif holding == "own weights":
        seeds = [seed + k * ("equality" not in kinds) for k in range(n_agents)]
        penalties = [penalty_of(kinds[0], n, own, weight * rng.uniform(0.3, 3)) for own in seeds]
    else:
        parts = list(filter(None, (penalty_of(kind, n, seed, weight) for kind in kinds)))
        penalties = [sum(parts) if parts else None] * n_agents
    clashes = rng.random() < 0.02 and n_agents > 1
    if clashes:
        row = rng.normal(size=(1, n))
        penalties[0], penalties[-1] = dg.Polyhedron(row, [-0.1]), dg.Polyhedron(-row, [0])

    owners = np.array_split(rng.permutation(m), n_agents)
    has_rows = loss != "quadratic"
    shards = [(sp.csr_array(X[own]) if style == "sparse" else X[own], y[own]) for own in owners]
    if not has_rows:
        X[:, rng.random(n) < rng.choice([0, 0.3, 1])] = 0
        tilt = rng.normal(size=n) * y.std() * rng.integers(2)
        shards = [
            (X[own].T @ X[own] / len(own), tilt - y[own] @ X[own] / len(own)) for own in owners
        ]
        box = dg.Box(-5, 5)
        penalties = [box if penalty is None else penalty + box for penalty in penalties]
    has_weights = has_rows and rng.random() < 0.3
    has_offsets = has_rows and loss not in ("multinomial", "negative-log") and rng.random() < 0.3
    return Case(
        name=f"{loss}, {'/'.join(kinds)} ({holding}), {shape} {style} {m} x {n}, {n_agents} agents",
        loss=loss,
        shards=shards,
        penalties=penalties,
        l2=0.0 if rng.random() < 0.6 and loss != "negative-log" else 10 ** rng.uniform(-4, -1),
        intercept=has_rows and rng.random() < 0.7,
        weights=[rng.uniform(0.1, 3, len(own)) for own in owners] if has_weights else None,
        offsets=[0.3 * rng.normal(size=len(own)) for own in owners] if has_offsets else None,
        by_rows=has_rows and rng.random() < 0.5,
        delta=y.std() * rng.choice([1e-3, 0.1, 1]),
        n_classes=n_classes,
        clashes=clashes,
    )


# The objective in plain NumPy


def penalty_value(penalty, w):
    """Its finite part, and the most by which a constraint is missed, as a share of its terms."""

    def missed(excess, terms):
        return 0.0, float(np.max(excess / (terms + 1e-6 * np.abs(w).max() + 1e-12), initial=0))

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
            return missed(np.maximum(penalty.lower - w, w - penalty.upper), np.abs(w))
        case dg.Ball():
            return missed(np.linalg.norm(w) - penalty.radius, penalty.radius)
        case dg.Polyhedron():
            return missed(penalty.A @ w - penalty.b, abs(penalty.A) @ np.abs(w) + abs(penalty.b))
        case dg.LinearEquality():
            return missed(
                abs(penalty.A @ w - penalty.b), abs(penalty.A) @ np.abs(w) + abs(penalty.b)
            )
    values, misses = zip(*(penalty_value(part, w) for part in penalty.penalties), strict=True)
    return np.dot(values, penalty.factors), max(misses)


def objective(case, W, b):
    """For a row of W and an intercept for each class: the objective, its terms'
    size, and the miss.
    """
    if case.loss == "quadratic":
        terms = np.array([[W[0] @ H @ W[0] / 2, q @ W[0]] for H, q in case.shards])
    else:
        X, y, offset, weights = case.pooled()
        Z = X @ W.T + b
        z = Z[:, 0] + offset
        slope = np.clip(z - y, -case.delta, case.delta)
        losses = {
            "least-squares": lambda: (z - y) ** 2 / 2,
            "logistic": lambda: np.logaddexp(0, -y * z),
            "huber": lambda: slope * (z - y - slope / 2),
            "squared-hinge": lambda: np.maximum(1 - y * z, 0) ** 2,
            "poisson": lambda: np.exp(z) - y * z,
            "negative-log": lambda: np.where(z > 0, y * z - np.log(np.abs(z)), np.inf),
            "gamma": lambda: z + y * np.exp(-z),
            "multinomial": lambda: logsumexp(Z, axis=1) - Z[np.arange(len(y)), y],
        }
        terms = weights * losses[case.loss]()
    found = [(0.0, 0.0)]
    for penalty, count in case.holdings.items():
        found += [np.multiply(penalty_value(penalty, w), (count, 1)) for w in W]
    values, misses = np.transpose(found)
    terms = np.append(terms, [*values, len(case.shards) * case.l2 * np.sum(W**2) / 2])
    return terms.sum(), np.abs(terms).sum(), misses.max()


# Clarabel's answer


def clarabel(case):
    """Its W and b, or None, and the seconds that it took through CVXPY and on its own."""
    began = time.perf_counter()
    n = case.shards[0][0].shape[1]
    U = cp.Variable((case.n_classes, n))
    c = cp.Variable((1, case.n_classes))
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
        mean = X.mean(axis=0) * case.intercept
        spread = np.sqrt(np.mean((X - mean) ** 2, axis=0))
        spread[spread < 1e-9] = 1
        Z = (X - mean) / spread @ U.T + np.ones((len(y), 1)) @ c
        z = Z[:, 0] + offset
        if case.loss == "multinomial":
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
        with contextlib.suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            break
    else:
        return None, time.perf_counter() - began, np.nan
    seconds = time.perf_counter() - began, problem.solver_stats.solve_time
    if U.value is None:
        return None, *seconds
    W = U.value / spread
    return (W, c.value[0] - W @ mean), *seconds


def recession(penalty, d):
    """Constraints that say that the penalty does not grow along d."""
    match penalty:
        case dg.Box():
            lower, upper = (
                np.isfinite(np.broadcast_to(side, d.shape))
                for side in (penalty.lower, penalty.upper)
            )
            return [cp.multiply(lower, d) >= 0, cp.multiply(upper, d) <= 0]
        case dg.Polyhedron():
            return [penalty.A @ d <= 0]
        case dg.LinearEquality():
            return [penalty.A @ d == 0]
        case dg.GeneralizedLasso():
            return [penalty.D @ d == 0]
        case dg.L1():
            return [cp.multiply(np.broadcast_to(penalty.weight, d.shape) > 0, d) == 0]
        case dg.FusedLasso() if not np.any(penalty.l1):
            return [cp.diff(d) == 0]
    if hasattr(penalty, "penalties"):
        return [one for part in penalty.penalties for one in recession(part, d)]
    return [d == 0]


def has_no_optimum(case):
    """By a linear program for a direction along which no row's loss rises, and some row's falls."""
    if case.loss not in ("logistic", "poisson", "multinomial"):
        return False
    X, y, _, _ = case.pooled()
    spread = np.sqrt(np.mean(X**2, axis=0)) + (np.abs(X).sum(axis=0) == 0)
    U = cp.Variable((case.n_classes, X.shape[1]))
    c = cp.Variable((1, case.n_classes))
    Z = X / spread @ U.T + np.ones((len(y), 1)) @ c * case.intercept
    constraints = [U == 0] if case.l2 else []
    for penalty in case.holdings:
        constraints += [
            one for k in range(case.n_classes) for one in recession(penalty, U[k] / spread)
        ]
    if case.loss == "multinomial":
        own = cp.sum(cp.multiply(np.eye(case.n_classes)[y], Z), axis=1, keepdims=True)
        gains = own @ np.ones((1, case.n_classes)) - Z
    else:
        gains = cp.multiply(y if case.loss == "logistic" else -np.ones(len(y)), Z[:, 0])
        constraints += [cp.multiply(y > 0, gains) == 0] * (case.loss == "poisson")
    problem = cp.Problem(cp.Maximize(cp.sum(gains)), [*constraints, gains >= 0, gains <= 1])
    return problem.solve(cp.SCIPY) > 0.5


def judge(seed, method="auto", patience=30, shared_kinds=None, **options):
    """The verdict, which is "right" if all is well; a line about it; and three times in seconds."""
    case = generate(seed, shared_kinds)
    network = dg.Network.ring(len(case.shards))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        began = time.perf_counter()
        options |= {"callback": lambda _: time.perf_counter() - began > patience}
        result = dg.solve(case.problem(), network, method, callback_every=100, **options)
        seconds = time.perf_counter() - began
        found, *peer_seconds = clarabel(case)
        verdict, detail = _verdict(case, result, found)
    line = f"{seed} {case.name}: {result.status[:24]} in {result.n_iter} rounds by {result.route}"
    return verdict, f"{line}{detail}", (seconds, *peer_seconds)


def _verdict(case, result, found):
    truth = "infeasible" if case.clashes else "no optimum" if has_no_optimum(case) else "converged"
    claim = result.status.partition(":")[0].partition(";")[0]
    if claim not in ("infeasible", "no optimum", "converged"):
        return "unfinished", f", not {truth}"
    if claim != truth:
        return "wrong" if result.converged else "false status", f", not {truth}"
    if not result.converged:
        return "right", ""
    value, size, miss = objective(case, np.atleast_2d(result.coef), result.intercept)
    at_zero = objective(case, np.zeros((case.n_classes, result.n_features)), 1.0)[1]
    allowed = 1e-6 * size + 1e-12 * at_zero
    if miss > 1e-5 or not abs(result.objective - value) <= allowed:
        return "wrong", f", objective {result.objective} for {value}, missing by {miss:.1e}"
    if found is None:
        return "unjudged", ""
    best = objective(case, *found)[0]
    if value > best + allowed and not _owes_to_a_miss(case, found, value - best, size):
        return "wrong", f", objective {value:.10g}, and Clarabel's {best:.10g}"
    return "right", ""


def _owes_to_a_miss(case, found, lead, size):
    """Whether Clarabel's lead is so slight that its own miss of a constraint explains it."""
    return objective(case, *found)[2] > 1e-7 and lead <= 1e-5 * size + 1e-7


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, line, (seconds, through_cvxpy, alone) = judge(seed)
        if seconds > TIMES_AS_LONG * through_cvxpy and verdict == "right":
            # It may have been compiling.
            verdict, line, (seconds, through_cvxpy, alone) = judge(seed)
            verdict = "slow" if seconds > TIMES_AS_LONG * through_cvxpy else verdict
        counts[verdict] += 1
        counts["within that of Clarabel without CVXPY"] += bool(seconds <= TIMES_AS_LONG * alone)
        counts["faster than Clarabel through CVXPY"] += seconds <= through_cvxpy
        if verdict != "right":
            print(f"{verdict}: {line}; {seconds:.2f} s against {through_cvxpy:.2f}", flush=True)
    print(dict(counts))
