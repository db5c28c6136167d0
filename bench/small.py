"""Small fits through the estimators, against scikit-learn's fastest solver that is as accurate.

`python -m bench.small` prints the ratios.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import KFold

from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedRegressor,
    DecentralizedRegressorCV,
)

from .timing import best_times

# A peer counts once its coefficients are this near to ours, which is about 1e-7 in the objective.
_ACCURACY = 3e-4
_RIDGE = 0.01

Run = Callable[[], Any]


class Contest(NamedTuple):
    ours: Run
    peers: list[Run]

    def speed_up(self) -> float:
        own, *others = best_times(self.ours, *self.peers, repeats=15)
        return min(others) / own


def _table(n_rows: int, n_columns: int) -> tuple[Any, Any]:
    """Return correlated columns, and noisy margins that rest on the first eight."""
    rng = np.random.default_rng(n_rows)
    X = rng.normal(size=(n_rows, n_columns)) + rng.normal(scale=0.5, size=(n_rows, 1))
    margins = X[:, :8] @ rng.normal(size=8)
    return X, margins / margins.std() + rng.normal(size=n_rows)


def _accurate(peers: list[Any], X: Any, y: Any, coef: Any) -> Iterator[Run]:
    for peer in peers:
        for digits in range(2, 11):
            with warnings.catch_warnings(action="ignore"):
                peer.set_params(tol=10.0**-digits).fit(X, y)
            if np.linalg.norm(peer.coef_ - coef) <= _ACCURACY * np.linalg.norm(coef):
                yield functools.partial(peer.fit, X, y)
                break


def _contest(ours: Any, peers: list[Any], X: Any, y: Any) -> Contest:
    coef = ours.fit(X, y).coef_
    return Contest(functools.partial(ours.fit, X, y), list(_accurate(peers, X, y, coef)))


def _strongest(X: Any, y: Any) -> float:
    return float(np.abs((y - y.mean()) @ X).max() / len(y))


def _lasso(n_rows: int, n_columns: int, share: float) -> Contest:
    X, y = _table(n_rows, n_columns)
    alpha = share * _strongest(X, y)
    peers = [linear_model.Lasso(alpha, precompute=has_gram) for has_gram in (False, True)]
    return _contest(DecentralizedRegressor(alpha, l1_ratio=1), peers, X, y)


def _ridge(n_rows: int, n_columns: int) -> Contest:
    peers = [linear_model.Ridge(_RIDGE * n_rows)]
    return _contest(DecentralizedRegressor(_RIDGE, l1_ratio=0), peers, *_table(n_rows, n_columns))


def _classes(n_rows: int, n_columns: int, edges: list[float]) -> Contest:
    X, margins = _table(n_rows, n_columns)
    peers = [
        linear_model.LogisticRegression(C=1 / (_RIDGE * n_rows), solver=solver)
        for solver in ("lbfgs", "newton-cg", "newton-cholesky")
    ]
    ours = DecentralizedClassifier(_RIDGE, l1_ratio=0, loss="multinomial")
    return _contest(ours, peers, X, np.digitize(margins, edges))


def _counts(n_rows: int, n_columns: int) -> Contest:
    X, margins = _table(n_rows, n_columns)
    peers = [
        linear_model.PoissonRegressor(alpha=_RIDGE, solver=solver)
        for solver in ("lbfgs", "newton-cholesky")
    ]
    ours = DecentralizedRegressor(_RIDGE, l1_ratio=0, loss="poisson")
    return _contest(ours, peers, X, np.floor(np.exp(margins / 2)))


def _folds(n_rows: int, n_columns: int) -> Contest:
    X, y = _table(n_rows, n_columns)
    alphas = _strongest(X, y) * np.logspace(0, -2, 100)
    ours = DecentralizedRegressorCV(alphas, l1_ratio=1, cv=KFold(5))
    return _contest(ours, [linear_model.LassoCV(alphas=alphas, cv=KFold(5))], X, y)


def _prediction() -> Contest:
    X, margins = _table(500, 30)
    ours, peer = (
        functools.partial(kind().fit(X, margins > 0).predict_proba, X[:1])
        for kind in (DecentralizedClassifier, linear_model.LogisticRegression)
    )
    return Contest(ours, [peer])


CONTESTS: dict[str, Callable[[], Contest]] = {
    "lasso, 400 × 10": lambda: _lasso(400, 10, 0.01),
    "lasso, 200 × 500": lambda: _lasso(200, 500, 0.1),
    "lasso, 5,000 × 50": lambda: _lasso(5000, 50, 0.01),
    "ridge, 400 × 10": lambda: _ridge(400, 10),
    "ridge, 2,000 × 100": lambda: _ridge(2000, 100),
    "logistic, 600 × 30": lambda: _classes(600, 30, [0]),
    "multinomial, 180 × 13": lambda: _classes(180, 13, [-0.6, 0.6]),
    "Poisson, 1,000 × 20": lambda: _counts(1000, 20),
    "lasso's folds, 400 × 10": lambda: _folds(400, 10),
    "lasso's folds, 2,000 × 100": lambda: _folds(2000, 100),
    "one prediction": _prediction,
}

if __name__ == "__main__":
    for name, make in CONTESTS.items():
        print(f"{name}: {make().speed_up():.2g}")
