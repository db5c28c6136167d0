"""Centralized solvers.

Each gets the pooled rows in its own layout, and returns a timed function.
"""

import functools
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import linear_model, svm

from .models import GROUP_SIZE, Model, Points
from .timing import time_alone

Fit = Callable[[float], Points]
"""From the peer's own tolerance."""
# Of the objective. A peer runs at the loosest tolerance that comes this close to ours.
ACCURACY = 1e-7
# A peer that is not yet accurate after so many times the best one's seconds is dropped.
_HOPELESS = 2


def _in_columns(X: Any) -> Any:
    return sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)


def _estimator(estimator: Any, X: Any, y: Any) -> Fit:
    def fit(tol: float) -> Points:
        estimator.set_params(tol=tol).fit(X, y)
        return [(np.squeeze(estimator.coef_), np.squeeze(estimator.intercept_))]

    return fit


def _net(model: Model) -> dict[str, float]:
    total = model.weights[0] + model.l2
    return {"alpha": total, "l1_ratio": model.weights[0] / total}


def _logistic(solver: str, model: Model) -> Fit:
    X, y = model.rows
    net = _net(model)
    estimator = linear_model.LogisticRegression(
        C=1 / (net["alpha"] * len(y)),
        l1_ratio=net["l1_ratio"],
        fit_intercept=model.intercept,
        solver=solver,
        max_iter=10_000,
    )
    return _estimator(estimator, X, y)


def _linear_svc(model: Model) -> Fit:
    estimator = svm.LinearSVC(
        C=1 / model.ridge,
        loss="hinge" if model.loss == "plain hinge" else "squared_hinge",
        fit_intercept=model.intercept,
        max_iter=10_000,
    )
    return _estimator(estimator, *model.rows)


def _libsvm(model: Model) -> Fit:
    estimator = svm.SVC(C=1 / model.ridge, kernel="linear")

    def fit(tol: float) -> Points:
        coef = estimator.set_params(tol=tol).fit(*model.rows).coef_
        return [(sp.csr_array(coef).toarray()[0], estimator.intercept_[0])]

    return fit


def _sklearn_net(model: Model) -> Fit:
    X, y = model.rows
    has_small_gram = not sp.issparse(X) and len(y) > X.shape[1]
    estimator = linear_model.ElasticNet(**_net(model), precompute=has_small_gram, max_iter=10_000)
    return _estimator(estimator, _in_columns(X), y)


def _skglm(model: Model) -> Fit:
    from skglm import ElasticNet

    X, y = model.rows
    return _estimator(ElasticNet(**_net(model)), _in_columns(X), y)


def _celer(model: Model) -> Fit:
    from celer import GroupLasso

    X, y = model.rows
    return _estimator(GroupLasso(groups=GROUP_SIZE, alpha=model.weights[0]), _in_columns(X), y)


def _sortedl1(model: Model) -> Fit:
    from sortedl1 import Slope

    X, y = model.rows
    return _estimator(Slope(lam=model.ranks(), alpha=model.weights[0]), _in_columns(X), y)


def _cyanure(model: Model) -> Fit:
    from cyanure.estimators import Classifier

    X, y = model.rows

    def fit(tol: float) -> Points:
        estimator = Classifier(
            loss="logistic" if model.loss == "logistic" else "multiclass-logistic",
            penalty=model.penalty or "l2",
            lambda_1=_net(model)["alpha"],
            fit_intercept=model.intercept,
            tol=tol,
            max_iter=300,
            n_threads=2,
            verbose=False,
        ).fit(X, y)
        return [(np.squeeze(estimator.coef_).T, np.squeeze(estimator.intercept_))]

    return fit


def _glmnet(model: Model) -> Fit:
    import glmnet
    from glmnet.paths.fastnet import FastNetControl

    X, y = model.rows
    X = _in_columns(X)
    kind, y = (glmnet.LogNet, 1.0 * (y > 0)) if model.loss == "logistic" else (glmnet.GaussNet, y)

    def fit(tol: float) -> Points:
        # Its tolerance is on squares, and it would else end a path early.
        control = FastNetControl(thresh=tol * tol, fdev=0, devmax=1)
        found = kind(lambda_values=model.weights, standardize=False, control=control).fit(X, y)
        return list(zip(found.coefs_, found.intercepts_, strict=True))

    return fit


def _import_adelie() -> Any:
    """Undo its marks. It pins the thread that imports it to one core, and so every later child."""
    environment = dict(os.environ)
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    import adelie

    if cores is not None:
        os.sched_setaffinity(0, cores)
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    return adelie


def _adelie(model: Model) -> Fit:
    adelie = _import_adelie()
    X, y = model.rows
    X = _in_columns(X)
    family = {"squares": "gaussian", "logistic": "binomial"}.get(model.loss, model.loss)
    y = 1.0 * (y > 0) if model.loss == "logistic" else y
    groups = np.arange(0, X.shape[1], GROUP_SIZE if model.penalty == "groups" else 1)
    net = _net(model)

    def fit(tol: float) -> Points:
        found = adelie.grpnet(
            adelie.matrix.sparse(X) if sp.issparse(X) else X,
            getattr(adelie.glm, family)(y),
            groups=groups,
            penalty=np.ones(len(groups)),
            alpha=net["l1_ratio"],
            lmda_path=model.weights + model.l2,
            intercept=model.intercept,
            tol=tol * tol,
            irls_tol=tol * tol,
            early_exit=False,
            progress_bar=False,
        )
        return list(zip(found.betas.toarray(), found.intercepts, strict=True))

    return fit


PEERS: dict[str, Callable[[Model], Fit]] = {
    "lbfgs": functools.partial(_logistic, "lbfgs"),
    "newton_cg": functools.partial(_logistic, "newton-cg"),
    "newton_cholesky": functools.partial(_logistic, "newton-cholesky"),
    "liblinear": functools.partial(_logistic, "liblinear"),
    "linear_svc": _linear_svc,
    "libsvm": _libsvm,
    "sklearn_net": _sklearn_net,
    "sklearn_ridge": lambda model: _estimator(linear_model.Ridge(model.ridge), *model.rows),
    "sklearn_poisson": lambda model: _estimator(
        linear_model.PoissonRegressor(alpha=model.l2, max_iter=10_000), *model.rows
    ),
    "skglm": _skglm,
    "celer": _celer,
    "sortedl1": _sortedl1,
    "cyanure": _cyanure,
    "glmnet": _glmnet,
    "adelie": _adelie,
}


def _seconds(run: Callable[[], Any], first: float) -> float:
    """Quick runs are repeated, as noise is a larger share of them."""
    return first if first > 2 else min(first, time_alone(run, 1 if first > 0.5 else 4))


def speedup(model: Model) -> tuple[float, str]:
    """The fastest peer's seconds over ours, and its name."""
    ours = model.ours()
    ours()
    began = time.perf_counter()
    results = ours()
    own_seconds = _seconds(ours, time.perf_counter() - began)
    assert all(result.converged for result in results)
    own = model.objectives([(result.coef, result.intercept) for result in results])
    best = np.inf, ""
    for name in model.peers:
        fit = PEERS[name](model)
        for tol in np.geomspace(1e-2, 1e-9, 8):
            with warnings.catch_warnings(action="ignore"):
                began = time.perf_counter()
                points = fit(tol)
                seconds = time.perf_counter() - began
                gaps = model.objectives(points) / own - 1
                assert gaps.min() > -ACCURACY, f"{name} found a lower objective"
                if gaps.max() <= ACCURACY:
                    best = min(best, (_seconds(functools.partial(fit, tol), seconds), name))
            if gaps.max() <= ACCURACY or seconds > _HOPELESS * best[0]:
                break
    return best[0] / own_seconds, best[1]
