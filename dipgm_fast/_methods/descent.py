"""Primal methods. Neither reaches the optimum in a finite run."""

import math

import numpy as np

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .steps import INEXACT_SHARE, worst


@method(exact=False, tolerates=("edge_failure", "graphs", "mixing", "batch_size"))
def dgd(ops: Ops) -> None:
    """Decentralized proximal gradient descent (Nedić and Ozdaglar). Its distance from the optimum
    shrinks with tau.
    """
    limit = (2 - ops.largest_eigenvalue) / worst(ops)
    tau = ops.tau(
        INEXACT_SHARE * min(limit, 1 / worst(ops)),
        limit,
        "tau < (1 + λ_min(W))/L_F",
        common=True,
        may_vary=True,
    )
    x = ops.x
    for _ in ops.rounds():
        x[:] = ops.prox(x - ops.laplacian(x) - tau * ops.gradient(x), tau)


@method(exact=False, tunes={"power": (0.5, 0.75, 1.0)})
def sign_dgd(ops: Ops, rho: float | None = None, power: float = 0.75) -> None:
    """Descent on the signs of neighbours' differences (Zhang, You and Başar), with steps tau /
    k^power.
    """
    tau = ops.tau(1 / worst(ops), common=True)
    checks.share("power", power)
    x = ops.x
    rho = _default_rho(ops) if rho is None else checks.real("rho", rho, positive=True)
    for k in ops.rounds():
        step = tau / k**power
        x[:] = ops.prox(x - step * (ops.gradient(x) + rho * ops.signs(x)), step)


def _default_rho(ops: Ops) -> float:
    """Edges across a cut must outweigh the gradients on one side, which for shuffled data grow as
    √N.
    """
    gradient = ops.evaluate(ops.gradient(0.0 * ops.x))
    network = ops.network
    degree = max(2 * network.n_edges / network.n_agents, 1)
    return ops.largest(np.abs(gradient)) * max(1.0, math.sqrt(network.n_agents) / degree) or 1.0
