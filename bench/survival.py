"""Cox's loss with l1 on one stratum, beside glmnet and skglm.

`python -m bench.survival` prints each ratio. Building the problem is timed. Each peer gets the
loosest tolerance at which its objective is within 1e-7 of ours.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import dipgm_fast as dg

from .timing import time_alone

SHAPES = {"tall": (20_000, 50), "square": (2000, 500), "wide": (300, 5000)}
# The weight is this share of the least at which all coefficients are 0.
SHARE = {"tall": 0.02, "square": 0.1, "wide": 0.3}


def _data(n_rows: int, n_columns: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)) + 0.5 * rng.normal(size=(n_rows, 1))
    risks = np.exp(X[:, :10] @ rng.normal(scale=0.3, size=10))
    days = np.ceil(365 * rng.exponential(1 / risks))
    return X, np.column_stack((days, rng.random(n_rows) < 0.7))


def _glmnet(X: Any, y: Any, weight: float, tol: float) -> Any:
    import glmnet
    import pandas as pd
    from glmnet.cox import CoxFamily
    from glmnet.paths.fastnet import FastNetControl

    model = glmnet.CoxNet(
        family=CoxFamily(tie_breaking="efron", event_id="time", status_id="status"),
        lambda_values=np.array([weight]),
        standardize=False,
        control=FastNetControl(thresh=tol * tol, fdev=0, devmax=1),
    )
    return model.fit(X, pd.DataFrame({"time": y[:, 0], "status": y[:, 1]})).coefs_[-1]


def _skglm(X: Any, y: Any, weight: float, tol: float) -> Any:
    from skglm import CoxEstimator

    return CoxEstimator(weight, l1_ratio=1.0, method="efron", tol=tol).fit(X, y).coef_


def _seconds(fit: Callable[[float], Any], objective: Callable[[Any], float], best: float) -> float:
    for tol in 10.0 ** -np.arange(2, 10):
        if objective(fit(tol)) <= best + 1e-7 * abs(best):
            return time_alone(functools.partial(fit, tol), 3)
    return np.inf


def speed_ups(shape: str) -> dict[str, float]:
    """Return each peer's time over ours."""
    X, y = _data(*SHAPES[shape])
    network = dg.Network.path(1)
    path = dg.solve_path(dg.Problem([(X, y)], dg.Cox(), dg.L1(1.0)), network, n_weights=1)
    weight = SHARE[shape] * float(path.weights[0])

    def build() -> dg.Problem:
        return dg.Problem([(X, y)], dg.Cox(), dg.L1(weight))

    problem = build()
    best = dg.solve(problem, network).objective
    ours = time_alone(lambda: dg.solve(build(), network))
    in_columns = np.asfortranarray(X)
    with warnings.catch_warnings(action="ignore"):
        return {
            name: _seconds(functools.partial(fit, in_columns, y, weight), problem.objective, best)
            / ours
            for name, fit in (("glmnet", _glmnet), ("skglm", _skglm))
        }


if __name__ == "__main__":
    for name in SHAPES:
        print(name, {peer: round(ratio, 2) for peer, ratio in speed_ups(name).items()}, flush=True)
