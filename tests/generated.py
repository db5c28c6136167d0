"""Seeded problems of every kind, on the usual scales and far off them. `oracle.py` judges them.

`python -m tests.generated FIRST LAST` runs those seeds, prints each that falls short, and counts.
"""

import argparse
import collections
import dataclasses
import time
import warnings

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

from . import oracle
from .samples import make_penalties

LOSSES = (
    *("least-squares", "logistic", "huber", "squared-hinge", "poisson", "negative-log"),
    *("gamma", "multinomial", "quadratic"),
)
KINKED = ("quantile", "hinge")
CLASSIFYING = ("logistic", "squared-hinge", "hinge")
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
    intercept: bool | str
    weights: list | None
    offsets: list | None
    by_rows: bool
    delta: float
    n_classes: int
    clashes: bool
    gap: float = 1.0
    """By what share of their size the constraints clash, if they do."""
    free_l1: float | None = None
    """The l1 weight on the first feature of a quadratic, if nothing else holds that."""
    start: np.ndarray | None = None
    level: float = 0.5
    """The quantile loss's q."""
    tol: float = 1e-6
    twists: list = dataclasses.field(default_factory=list)
    _known: dict = dataclasses.field(default_factory=dict)

    def once(self, function):
        """The list of what a function of the finished case yields."""
        if function not in self._known:
            self._known[function] = list(function(self))
        return self._known[function]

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
            "cox": dg.Cox,
            "quantile": lambda: dg.Quantile(self.level),
            "hinge": dg.Hinge,
        }[self.loss]()
        return dg.Problem(self.shards, loss, self.penalties, self.l2, **options)

    def pooled(self):
        """X, y, the offsets, and weights under which the rows' sum is the agents'.

        Rows of weight 0 are left out.
        """
        return self.once(Case._pool)[:4]

    def sites(self):
        return self.once(Case._pool)[4]

    @property
    def n_intercepts(self):
        return len(self.shards) if self.intercept == "agent" else 1

    def indicators(self):
        return np.eye(self.n_intercepts)[self.sites() % self.n_intercepts]

    def _pool(self):
        X = np.vstack([X.toarray() if sp.issparse(X) else X for X, _ in self.shards])
        y = np.concatenate([y for _, y in self.shards])
        given = self.weights or [np.ones(len(y)) for _, y in self.shards]
        totals = np.array([own.sum() for own in given])
        totals = np.full(len(totals), totals.mean()) if self.by_rows else totals
        weights = np.concatenate([own / total for own, total in zip(given, totals, strict=True)])
        offsets = np.concatenate(self.offsets or [0 * weights])
        sites = np.repeat(np.arange(len(given)), list(map(len, given)))
        return [column[weights > 0] for column in (X, y, offsets, weights, sites)]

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
    if loss == "cox":
        return np.column_stack((np.ceil(8 * rng.exponential(np.exp(-z))), rng.random(m) < 0.7))
    if loss in CLASSIFYING:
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


def generate(seed, shared_kinds=None, loss=None, most_features=np.inf):
    """Consecutive seeds run through all pairs of a loss and a penalty, or of these shared ones."""
    rng = np.random.default_rng(seed)
    loss = loss or LOSSES[seed % len(LOSSES)]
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
    n = int(min([n, most_features, *limits]))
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
        intercept=has_rows and rng.random() < 0.7 and loss != "cox",
        weights=[rng.uniform(0.1, 3, len(own)) for own in owners] if has_weights else None,
        offsets=[0.3 * rng.normal(size=len(own)) for own in owners] if has_offsets else None,
        by_rows=has_rows and rng.random() < 0.5,
        delta=y.std() * rng.choice([1e-3, 0.1, 1]),
        n_classes=n_classes,
        clashes=clashes,
        level=rng.choice([0.02, 0.5, 0.8]),
    )


# Problems off the usual scales


def _scale_columns(case, rng):
    n = case.shards[0][0].shape[1]
    scales = {
        "all": np.full(n, 10 ** rng.uniform(-8, 12)),
        "one": np.where(np.arange(n) == rng.integers(n), 10 ** rng.uniform(-8, 12), 1),
        "each": 10 ** rng.uniform(*np.sort(rng.uniform(-8, 12, 2)), n),
    }[rng.choice(["all", "one", "each"])]
    for X, y in case.shards:
        X *= scales
        if case.loss == "quadratic":
            X *= scales[:, None]
            y *= scales


def _scale_targets(case, rng):
    if case.loss not in (*CLASSIFYING, "multinomial", "cox"):
        factor = 10 ** rng.uniform(-8, 12)
        case.delta *= factor
        for _, y in case.shards:
            y *= factor


def _mask_rows(case, rng):
    """Give some rows the weight 0, and fill them with what would spoil any sum."""
    if case.loss == "quadratic":
        return
    case.weights = case.weights or [np.ones(len(y)) for _, y in case.shards]
    for (X, y), weights in zip(case.shards, case.weights, strict=True):
        is_masked = (rng.random(len(y)) < 0.2) & (np.arange(len(y)) > 1)
        weights[is_masked] = 0
        X[is_masked] = rng.choice([0, -999, 1e20, -1e35]) * (rng.random(X.shape[1]) < 0.7)
        if case.loss in ("least-squares", "huber", "poisson", "gamma", "negative-log"):
            y[is_masked] = rng.choice([1, 1e20])


def _add_outlier(case, rng):
    if case.loss == "quadratic":
        return
    X, y = case.shards[rng.integers(len(case.shards))]
    row = rng.integers(len(y))
    size = 10 ** rng.uniform(3, 20)
    if case.loss in ("least-squares", "huber", "quantile") and rng.random() < 0.3:
        y[row] = size
    else:
        sign = 1 if case.loss == "negative-log" else rng.choice([-1, 1])
        X[row, rng.integers(X.shape[1])] = sign * size


def _narrow_constraints(case, rng):
    """Let two agents hold a feature or a sum between bounds that just meet, or just do not."""
    if len(case.shards) == 1:
        return
    n = case.shards[0][0].shape[1]
    case.gap = 10 ** rng.uniform(-10, -1)
    case.clashes = rng.random() < 0.5
    level = rng.choice([0.01, 1.0])
    top = level * (1 - case.gap if case.clashes else 1 + case.gap)
    is_first = np.arange(n) == 0
    pair = (
        dg.Box(np.where(is_first, level, -np.inf), None),
        dg.Box(None, np.where(is_first, top, np.inf)),
    )
    if rng.random() < 0.5:
        row = rng.dirichlet(np.ones(n))[None]
        pair = dg.Polyhedron(-row, [-level]), dg.Polyhedron(row, [top])
    kept = [dg.L1(0.01) if penalty else None for penalty in case.penalties[1:-1]]
    case.penalties = [pair[0], *kept, pair[1]]
    if case.loss == "quadratic":
        case.penalties[0] += dg.Box(-5, 5)
    case.free_l1 = None


def _nearly_unbounded(case, rng):
    """Add a direction along which the loss falls for ever, and perhaps something slight to stop it.

    It is a rare level of a category with one kind of target, or a tilt without curvature.
    """
    n = case.shards[0][0].shape[1]
    stopper = rng.choice(["nothing", "ridge", "l1"], p=[0.5, 0.25, 0.25])
    slight = 10 ** rng.uniform(-10, -3)
    case.l2 = slight * (stopper == "ridge" or case.loss == "negative-log")
    case.penalties = [dg.L1(slight) if stopper == "l1" else None] * len(case.shards)
    case.clashes = False
    if case.loss == "quadratic":
        for H, q in case.shards:
            H += np.eye(n)
            H[0] = H[:, 0] = 0
            q[0] = slight / 2
        case.free_l1 = None if stopper == "ridge" else slight * (stopper == "l1")
        return
    is_reference = rng.random() < 0.5 and bool(case.intercept)
    for X, y in case.shards:
        is_rare = (rng.random(len(y)) < 0.1) & (np.arange(len(y)) > 1)
        X[:, 0] = is_rare != is_reference
        if case.loss == "cox":
            y[is_rare, 1] = 0
        elif case.loss in (*CLASSIFYING, "poisson", "multinomial"):
            y[is_rare] = case.loss in CLASSIFYING


def _start_far(case, rng):
    n = case.n_classes * (case.shards[0][0].shape[1] + (case.intercept is True))
    is_far = (rng.random(n) < rng.choice([0, 1])) | (np.arange(n) == 0)
    case.start = 10 ** rng.uniform(1, 10) * rng.normal(size=n) * is_far


def _change_tolerance(case, rng):
    case.tol = rng.choice([1e-1, 1e-2, 1e-3, 1e-10, 1e-12, 1e-14])


# They are applied in this order.
TWISTS = {
    "nearly unbounded": _nearly_unbounded,
    "nearly infeasible": _narrow_constraints,
    "columns": _scale_columns,
    "targets": _scale_targets,
    "outlier": _add_outlier,
    "zero weights": _mask_rows,
    "far start": _start_far,
    "tolerance": _change_tolerance,
}


def generate_extreme(seed, loss=None):
    """A small problem, which may be Cox's or have site intercepts, with one or two twists."""
    rng = np.random.default_rng([seed, 1])
    is_cox = rng.random() < 0.1
    kinds = [rng.choice(["none", "l1"])] if rng.random() < 0.4 else None
    case = generate(seed, kinds, loss or ("cox" if is_cox else None), most_features=16)
    if case.loss not in ("quadratic", "multinomial", "cox", *KINKED) and rng.random() < 0.25:
        case.intercept = "agent"
    is_sparse = sp.issparse(case.shards[0][0])
    case.shards = [(X.toarray() if is_sparse else X, y) for X, y in case.shards]
    drawn = rng.choice(list(TWISTS), rng.integers(1, 3), replace=False)
    case.twists = [name for name in TWISTS if name in drawn]
    for name in case.twists:
        TWISTS[name](case, rng)
    case.shards = [(sp.csr_array(X) if is_sparse else X, y) for X, y in case.shards]
    case.name += f", intercept={case.intercept}, {' and '.join(case.twists)}"
    return case


def judge(case, method="auto", patience=30, **options):
    """The verdict, which is "right" if all is well; a line about it; and three times in seconds."""
    network = dg.Network.ring(len(case.shards))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        began = time.process_time()
        options |= {"callback": lambda _: time.process_time() - began > patience}
        options |= {"x0": case.start, "tol": case.tol, "callback_every": 20}
        result = dg.solve(case.problem(), network, method, **options)
        seconds = time.process_time() - began
        found, *peer_seconds = oracle.clarabel(case)
        verdict, detail = oracle.verdict(case, result, found)
    line = f"{case.name}: {result.status[:24]} in {result.n_iter} rounds by {result.route}"
    return verdict, f"{line}{detail}", (seconds, *peer_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="+", help="as for range()")
    parser.add_argument("--extreme", action="store_true", help="draw off the usual scales")
    parser.add_argument("--kinked", action="store_true", help="draw quantile and hinge losses")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--patience", type=float, default=30, help="seconds for each solve")
    arguments = parser.parse_args()
    draw = generate_extreme if arguments.extreme else generate
    counts = collections.Counter()
    for seed in range(*arguments.seeds):
        case = draw(seed, loss=KINKED[seed % 2] if arguments.kinked else None)
        verdict, line, times = judge(case, arguments.method, arguments.patience)
        seconds, through_cvxpy, _ = times
        counts[verdict] += 1
        counts[f"over {TIMES_AS_LONG} times Clarabel's time"] += (
            seconds > TIMES_AS_LONG * through_cvxpy
        )
        if verdict != "right":
            print(f"{verdict}: {seed} {line}; {seconds:.2f} s", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
