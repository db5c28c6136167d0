"""Prints the default's seconds as the features, the agents and the classes grow.

Run it as `python -m bench.cliffs`. A fit that has not converged in its time is marked with "!".
"""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

PATIENCE = 4.0
LOSSES: dict[str, dg.Loss] = {
    "squares": dg.LeastSquares(),
    "logistic": dg.Logistic(),
    "huber": dg.Huber(1.0),
    "hinge": dg.SquaredHinge(),
    "poisson": dg.Poisson(),
    "gamma": dg.Gamma(),
    "multinomial": dg.Multinomial(),
}
# From a tenth of the strongest l1 weight, the number of features and that of agents.
PENALTIES: dict[str, Callable[[float, int, int], Any]] = {
    "ridge": lambda weight, n, count: None,
    "bounds": lambda weight, n, count: dg.Box(0, None),
    "l1": lambda weight, n, count: dg.L1(weight),
    "groups": lambda weight, n, count: dg.GroupLasso(np.arange(n).reshape(-1, 5), 1.5 * weight),
    "own l1": lambda weight, n, count: [dg.L1(weight * (0.5 + k / count)) for k in range(count)],
    "oscar": lambda weight, n, count: dg.OSCAR(weight, weight / n),
    "fused": lambda weight, n, count: dg.FusedLasso(weight, weight),
}


class Size(NamedTuple):
    n_rows: int = 5000
    n_features: int = 50
    n_agents: int = 10
    n_classes: int = 3


def _table(loss: str, size: Size) -> tuple[Any, Any]:
    """Each row has up to 20 entries, and the first columns are the most common."""
    rng = np.random.default_rng(0)
    m = size.n_rows
    n = size.n_features
    per_row = min(n, 20)
    values = rng.random(m * per_row) + 0.5
    columns = (n * rng.random(m * per_row) ** 2).astype(int)
    X = sp.csr_array((values, columns, per_row * np.arange(m + 1)), shape=(m, n))
    X.sum_duplicates()
    margins = X @ rng.normal(size=(n, size.n_classes))
    margins = (margins - margins.mean(axis=0)) / margins.std()
    z = margins[:, 0]
    targets = {
        "squares": z + rng.normal(size=m),
        "huber": z + rng.standard_t(3, m),
        "logistic": (labels := np.sign(2 * z + rng.logistic(size=m))),
        "hinge": labels,
        "poisson": 1.0 * rng.poisson(np.exp(z / 2)),
        "gamma": rng.gamma(2, np.exp(z / 2)),
        "multinomial": (2 * margins + rng.gumbel(size=margins.shape)).argmax(axis=1),
    }
    return X, targets[loss]


def seconds(loss: str, family: str, size: Size) -> tuple[float, bool]:
    """And whether it converged."""
    X, y = _table(loss, size)
    wanted = np.equal.outer(y, np.arange(size.n_classes)) if loss == "multinomial" else y
    strongest = np.abs(X.T @ (wanted - wanted.mean(axis=0))).max() / size.n_rows
    strongest /= 2 if loss in ("logistic", "gamma") else 1
    penalty = PENALTIES[family](strongest / 10, size.n_features, size.n_agents)
    l2 = 1 / size.n_rows if family in ("ridge", "bounds") else 0
    shards = dg.partition(X, y, size.n_agents)
    network = dg.Network.random(size.n_agents, min(1, 6 / size.n_agents))
    began = time.perf_counter()
    result = dg.solve(
        dg.Problem(shards, LOSSES[loss], penalty, l2, intercept=True),
        network,
        callback=lambda _: time.perf_counter() > began + PATIENCE,
        callback_every=5,
    )
    return time.perf_counter() - began, result.converged


def _print_sweep(title: str, loss: str, family: str, sizes: Iterable[Size]) -> None:
    seconds(loss, family, Size(200))  # Compiles.
    print(f"{title:9}{loss:12}{family:7}", end="")
    for size in sizes:
        taken, converged = seconds(loss, family, size)
        print(f"{taken:8.3f}", end=" " if converged else "!", flush=True)
        if not converged:
            break
    print()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dg.ConvergenceWarning)
    for family in PENALTIES:
        for loss in LOSSES:
            _print_sweep("features", loss, family, (Size(n_features=10**k) for k in range(1, 6)))
        networks = (Size(20_000, 100, count) for count in (2, 10, 100, 1000, 10_000))
        _print_sweep("agents", "logistic", family, networks)
        _print_sweep(
            "classes", "multinomial", family, (Size(n_classes=k) for k in (3, 10, 30, 100))
        )
