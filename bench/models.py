"""Every kind of model that the default offers, on 50 agents, and the peers of each kind."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.special import log_softmax, xlogy

import dipgm_fast as dg

from .datasets import table
from .workloads import N_AGENTS

Points = list[tuple[Any, Any]]
"""For each weight, the coefficients and the intercept."""
GROUP_SIZE = 5
_LOSSES = {
    "squares": dg.LeastSquares,
    "logistic": dg.Logistic,
    "hinge": dg.SquaredHinge,
    "plain hinge": dg.Hinge,
    "poisson": dg.Poisson,
    "multinomial": dg.Multinomial,
}


@dataclasses.dataclass(frozen=True)
class Model:
    """`penalty` is "l1", "groups", "oscar" or "", at these shares of its strongest
    useful weight.
    """

    data: str
    loss: str
    peers: tuple[str, ...]
    penalty: str = ""
    shares: tuple[float, ...] = (0.0,)
    ridge: float = 0.0
    """As scikit-learn's alpha, which is 1/C."""
    intercept: bool = True

    @property
    def rows(self) -> tuple[Any, Any]:
        X, y = table(self.data)
        has_labels = self.loss in ("logistic", "hinge", "plain hinge")
        return X, np.where(y > 0, 1.0, -1.0) if has_labels else y

    @property
    def l2(self) -> float:
        return self.ridge / len(self.rows[1])

    @functools.cached_property
    def weights(self) -> Any:
        X, y = self.rows
        if self.loss == "multinomial":
            y = np.equal.outer(y, np.unique(y))
        slopes = np.abs(X.T @ (y - y.mean(axis=0))) / len(y) / (2 if self.loss == "logistic" else 1)
        if self.penalty == "groups":
            slopes = np.linalg.norm(slopes.reshape(-1, GROUP_SIZE), axis=1)
        return slopes.max() * np.array(self.shares)

    def ranks(self) -> Any:
        """OSCAR's weights for the entries from the largest down, which fall from about 2 to 1."""
        n = self.rows[0].shape[1]
        return 1 + np.arange(n)[::-1] / n

    def _penalty(self, weight: float) -> dg.Penalty | None:
        n = self.rows[0].shape[1]
        if self.penalty == "groups":
            return dg.GroupLasso(np.arange(n).reshape(-1, GROUP_SIZE), weight)
        if self.penalty == "oscar":
            return dg.OSCAR(weight, weight / n)
        return dg.L1(weight) if self.penalty else None

    def ours(self) -> functools.partial[list[dg.Result]]:
        """The fit that is timed, which includes building the Problem."""
        shards = dg.partition(*self.rows, N_AGENTS)
        penalties = list(map(self._penalty, self.weights))
        return functools.partial(self._fit, shards, dg.Network.random(N_AGENTS, 0.1), penalties)

    def _fit(self, shards: Any, network: dg.Network, penalties: list[Any]) -> list[dg.Result]:
        options: dict[str, Any] = {"intercept": self.intercept, "agent_weights": "rows"}
        problem = dg.Problem(shards, _LOSSES[self.loss](), penalties[0], self.l2, **options)
        if len(penalties) == 1:
            return [dg.solve(problem, network)]
        return list(dg.solve_path(problem, network, penalties))

    def _mean_loss(self, z: Any, y: Any) -> Any:
        match self.loss:
            case "squares":
                return np.mean((z - y) ** 2) / 2
            case "logistic":
                return np.mean(np.logaddexp(0, -y * z))
            case "hinge":
                return np.mean(np.maximum(1 - y * z, 0) ** 2)
            case "plain hinge":
                return np.mean(np.maximum(1 - y * z, 0))
            case "poisson":
                return np.mean(np.exp(z) - y * z - y + xlogy(y, y))
        return -np.mean(log_softmax(z, axis=1)[np.arange(len(y)), y])

    def _norm(self, coef: Any) -> Any:
        if self.penalty == "groups":
            return np.linalg.norm(coef.reshape(-1, GROUP_SIZE), axis=1).sum()
        if self.penalty == "oscar":
            return -np.sort(-np.abs(coef)) @ self.ranks()
        return np.abs(coef).sum()

    def objectives(self, points: Points) -> Any:
        X, y = self.rows
        values = [
            self._mean_loss(X @ coef.T + level, y)
            + weight * self._norm(coef)
            + self.l2 * np.sum(coef**2) / 2
            for (coef, level), weight in zip(points, self.weights, strict=True)
        ]
        return np.array(values)


_PATH = tuple(np.geomspace(1, 0.02, 100))
_LASSOS = ("sklearn_net", "glmnet", "adelie")
_NEWTON_OR_LBFGS = ("newton_cg", "lbfgs")
MODELS = {
    "lasso, covtype": Model("covtype", "squares", _LASSOS, "l1", (0.01,)),
    "lasso, ijcnn1": Model("ijcnn1", "squares", _LASSOS, "l1", (0.01,)),
    "lasso, sensors": Model("sensors", "squares", _LASSOS, "l1", (0.01,)),
    "l1 logistic, sensors": Model("sensors", "logistic", ("adelie", "glmnet"), "l1", (0.01,)),
    "ridge logistic, sensors": Model(
        "sensors", "logistic", (*_NEWTON_OR_LBFGS, "cyanure"), ridge=1
    ),
    "groups, sensors": Model("sensors", "squares", ("adelie",), "groups", (0.02,)),
    "lasso, genes": Model("genes", "squares", ("glmnet", "adelie", "skglm"), "l1", (0.05,)),
    "lasso path, genes": Model("genes", "squares", ("adelie", "glmnet"), "l1", _PATH),
    "ridge, genes": Model("genes", "squares", ("sklearn_ridge",), ridge=100),
    "groups, genes": Model("genes", "squares", ("adelie", "celer"), "groups", (0.05,)),
    "group logistic, genes": Model("genes", "logistic", ("adelie",), "groups", (0.1,)),
    "OSCAR, genes": Model("genes", "squares", ("sortedl1",), "oscar", (0.05,)),
    "weak lasso, documents": Model("documents", "squares", (*_LASSOS, "skglm"), "l1", (0.005,)),
    "elastic net, documents": Model(
        "documents", "squares", ("adelie", "sklearn_net"), "l1", (0.02,), ridge=1
    ),
    "l1 logistic, documents": Model(
        "documents", "logistic", ("liblinear",), "l1", (0.01,), intercept=False
    ),
    "ridge, documents": Model("documents", "squares", ("sklearn_ridge",), ridge=1),
    "ridge logistic, documents": Model(
        "documents", "logistic", (*_NEWTON_OR_LBFGS, "cyanure"), ridge=0.1
    ),
    "ridge hinge, documents": Model(
        "documents", "hinge", ("linear_svc",), ridge=1, intercept=False
    ),
    "l1 logistic, a9a": Model("a9a", "logistic", ("glmnet", "adelie"), "l1", (0.01,)),
    "ridge logistic, rcv1": Model("rcv1_sample", "logistic", _NEWTON_OR_LBFGS, ridge=1),
    "ridge Poisson, claims": Model("claims", "poisson", ("sklearn_poisson", "adelie"), ridge=10),
    "ridge multinomial, pictures": Model("pictures", "multinomial", _NEWTON_OR_LBFGS, ridge=1),
    "l1 multinomial, pictures": Model("pictures", "multinomial", ("cyanure",), "l1", (0.05,)),
}
# LIBLINEAR would penalise an intercept, and LIBSVM has one that is free.
SUPPORT_VECTORS = {
    "documents": Model("documents", "plain hinge", ("linear_svc",), ridge=1, intercept=False),
    "rcv1": Model("rcv1_sample", "plain hinge", ("linear_svc",), ridge=1, intercept=False),
    "rcv1, with an intercept": Model("rcv1_sample", "plain hinge", ("libsvm",), ridge=1),
}
