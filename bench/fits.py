"""Ordinary fits, with an intercept and no ridge, by the default on 50 agents and by centralized
solvers.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

from .timing import time_alone
from .workloads import LOSSES, N_AGENTS, load

ACCURACY = 1e-8
Points = list[tuple[Any, float]]


@functools.cache
def table(name: str) -> tuple[Any, Any]:
    if name != "correlated":
        return load(name)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 10_001))
    X = 0.9 * X[:, 1:] + 0.45 * X[:, :-1]
    return X, np.sign(X[:, ::400].sum(axis=1) + rng.normal(size=500))


@dataclasses.dataclass(frozen=True)
class Fit:
    """l1 fits at these shares of the strongest useful weight."""

    data: str
    loss: str
    shares: tuple[float, ...]

    @functools.cached_property
    def weights(self) -> Any:
        X, y = table(self.data)
        return (
            np.array(self.shares)
            * np.abs(X.T @ (y - y.mean())).max()
            / len(y)
            / (1 + (self.loss == "logistic"))
        )

    @functools.cached_property
    def _agents(self) -> tuple[list[Any], dg.Network]:
        return dg.partition(*table(self.data), N_AGENTS), dg.Network.random(N_AGENTS, 0.1)

    @functools.cached_property
    def _pooled(self) -> tuple[Any, Any]:
        """In the layout that the peers are fastest on."""
        X, y = table(self.data)
        is_sparse = sp.issparse(X) and X.nnz < 0.15 * X.shape[0] * X.shape[1]
        return sp.csc_matrix(X) if is_sparse else np.asfortranarray(
            X.toarray() if sp.issparse(X) else X
        ), y

    def ours(self) -> dg.Path:
        problem = dg.Problem(
            self._agents[0], LOSSES[self.loss], intercept=True, agent_weights="rows"
        )
        return dg.solve_path(problem, self._agents[1], [dg.L1(weight) for weight in self.weights])

    def _along(self, model: Any) -> Points:
        fits = (model.set_params(alpha=weight).fit(*self._pooled) for weight in self.weights)
        return [(fit.coef_.ravel().copy(), np.ravel(fit.intercept_)[0]) for fit in fits]

    def glum(self, tol: float) -> Points:
        from glum import GeneralizedLinearRegressor

        X, y = self._pooled
        family = "normal" if self.loss == "squares" else "binomial"
        alpha = (
            {"alpha": list(self.weights), "alpha_search": True}
            if self.shares[1:]
            else {"alpha": self.weights[0]}
        )
        model = GeneralizedLinearRegressor(family=family, l1_ratio=1, gradient_tol=tol, **alpha)
        model.fit(X, y if self.loss == "squares" else 1.0 * (y > 0))
        if self.shares[1:]:
            return list(zip(model.coef_path_, model.intercept_path_, strict=True))
        return [(model.coef_, model.intercept_)]

    def skglm(self, tol: float) -> Points:
        import skglm

        model = skglm.Lasso if self.loss == "squares" else skglm.SparseLogisticRegression
        return self._along(model(tol=tol, warm_start=True, max_epochs=1000))

    def celer(self, tol: float) -> Points:
        import celer

        return self._along(celer.Lasso(tol=tol, warm_start=True, max_epochs=1000))

    def _objectives(self, points: Points) -> Any:
        X, y = self._pooled
        z = np.array([X @ coef + level for coef, level in points])
        losses = np.square(z - y) / 2 if self.loss == "squares" else np.logaddexp(0, -y * z)
        return losses.mean(axis=1) + self.weights * [np.abs(coef).sum() for coef, _ in points]

    def speedup(self, *peers: str) -> float:
        """Over the fastest peer, each at the loosest tolerance that is accurate enough."""
        own = self._objectives([(result.coef, result.intercept) for result in self.ours()])
        runs = list[Callable[[], Any]]()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for peer in peers:
                for tol in 10.0 ** -np.arange(3, 11):
                    theirs = self._objectives(getattr(self, peer)(tol))
                    assert (own <= theirs * (1 + ACCURACY)).all(), f"{peer} found a lower objective"
                    if (theirs <= own * (1 + ACCURACY)).all():
                        break
                runs.append(functools.partial(getattr(self, peer), tol))
            ours, *others = (time_alone(run) for run in (self.ours, *runs))
        return min(others) / ours


def _fits(data: tuple[str, ...], *shares: tuple[float, ...]) -> list[Fit]:
    return [Fit(name, loss, one) for name in data for loss in LOSSES for one in shares]


SUITES = {
    "tall": _fits(("a9a", "covtype", "ijcnn1", "w8a"), (0.1,), (0.01,), (0.001,)),
    "wide": _fits(("rcv1_sample", "correlated"), (0.2,), (0.05,)),
    "path": _fits(("a9a", "ijcnn1", "rcv1_sample"), tuple(np.geomspace(0.9, 0.02, 20))),
}


def peers_of(fit: Fit) -> list[str]:
    rows, columns = table(fit.data)[0].shape
    return (
        ["glum"] if rows > columns else ["skglm", "celer"] if fit.loss == "squares" else ["skglm"]
    )
