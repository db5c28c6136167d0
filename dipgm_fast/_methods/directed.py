"""Gradient tracking on directed graphs. C is column-stochastic and R row-stochastic."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from .._base import checks
from .._model.network import Network, graph_of
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .steps import DAMPINGS, worst


def _least_eigenvalue(network: Network) -> float:
    """Return about the least eigenvalue of C = (I + A)(I + D)⁻¹, for links that go both ways."""
    arcs = graph_of(network).arcs
    scale = sp.diags_array(1 / np.sqrt(1 + arcs.sum(axis=1)))
    similar = scale @ (arcs + sp.eye_array(network.n_agents)) @ scale
    start = np.random.default_rng(0).normal(size=network.n_agents)
    (least,) = eigsh(similar, 1, which="SA", v0=start, tol=1e-4, return_eigenvectors=False)
    # All processes must find the same step.
    return math.floor(1000 * least) / 1000


def _step(ops: Ops, mixes_gradients: bool = False) -> float:
    """No usable bound is known. The step must shrink with the graph's gap.

    If new gradients are mixed at once, it must also be stable on equal quadratics, where an
    eigenvalue c < 0 of C allows τ·L < (1 + c)²/(2c²).
    """
    network = ops.network
    share = min(network.spectral_gap if network.n_agents > 1 else 1.0, 0.5) / 2
    if mixes_gradients and network.n_agents > 2 and not network.directed:
        least = _least_eigenvalue(network)
        share = min(share, (1 + least) ** 2 / (4 * least**2)) if least < 0 else share
    return ops.tau(share / worst(ops), common=True)


@method(penalties="equal", tolerates=("edge_failure", "graphs"), tunes={"alpha": DAMPINGS})
def push_sonata(ops: Ops, alpha: float = 1.0) -> None:
    """SONATA with push-sum (Sun, Daneshmand and Scutari). The tracker φy is the last gradient less
    the dual.
    """
    tau = _step(ops, mixes_gradients=True)
    alpha = checks.share("alpha", alpha)
    x = ops.x
    dual = ops.dual(unit=tau)
    gradient = ops.state("gradient")
    mass = ops.state("mass", start=1.0)
    gradient[:] = ops.gradient(x)
    for _ in ops.rounds():
        trial = ops.prox(x - tau * ((gradient - dual) / mass), tau)
        pushed = ops.push(mass * (x + alpha * (trial - x)), "x")
        mass[:] = ops.push(mass, "mass", is_number=True)
        x[:] = pushed / mass
        gradient[:] = ops.gradient(x)
        dual[:] = gradient - ops.push(gradient - dual, "tracker")


@method(penalties="none")
def push_pull(ops: Ops) -> None:
    """Push-Pull (Pu, Shi, Xu and Nedić). The tracker y is the last gradient less the dual."""
    tau = _step(ops)
    x = ops.x
    dual = ops.dual(unit=tau)
    gradient = ops.state("gradient")
    gradient[:] = ops.gradient(x)
    for _ in ops.rounds():
        tracker = ops.computed(gradient - dual)
        x[:] = ops.pull(x - tau * tracker)
        dual[:] = gradient - ops.push(tracker, "tracker")
        gradient[:] = ops.gradient(x)
