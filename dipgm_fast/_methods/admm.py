"""Methods of multipliers.

K is the plain graph Laplacian, d_i the degree, and the dual is λ = −p.
"""

import numpy as np

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Factor, State, Symbol
from .steps import INSIDE_BOUND, reciprocal, worst


def default_penalty(ops: Ops) -> float:
    """Return the c at which an average agent's neighbours pull with a quarter of its curvature."""
    network = ops.network
    return ops.smallest(ops.levelled) / (4 * max(2 * network.n_edges / network.n_agents, 1))


def _pull(ops: Ops, c: float) -> State:
    """Return the state that keeps cKx from the round before."""
    pull = ops.state("pull")
    if not ops.starts_at_zero:
        pull[:] = c * ops.laplacian(ops.x, "unit")
    return pull


def _linearized(ops: Ops, c: float, step: Factor, exchanges_first: bool) -> None:
    """s = cKx; p += s; x = prox(x − step·(∇F + p + s)). The two articles begin their round at
    different lines.
    """
    x = ops.x
    dual = ops.dual(unit=step)
    kept = None if exchanges_first else _pull(ops, c)

    def exchange() -> Symbol:
        pull = c * ops.laplacian(x, "unit")
        if kept is not None:
            kept[:] = pull
        dual[:] = dual - (pull if kept is None else kept)
        return pull

    for _ in ops.rounds():
        pull = exchange() if kept is None else kept
        x[:] = ops.prox(x - step * (ops.gradient(x) - dual + pull), step)
        if kept is not None:
            exchange()


@method
def pg_admm(ops: Ops) -> None:
    """The distributed proximal gradient ADMM (Aybat, Wang, Lin and Ma)."""
    beta = ops.beta(2 * default_penalty(ops))
    limit = reciprocal(ops.lipschitz + beta * ops.degrees)
    tau = ops.tau(
        INSIDE_BOUND / (ops.levelled + beta * ops.degrees), limit, "tau_i < 1/(L_i + beta·d_i)"
    )
    _linearized(ops, beta / 2, tau, exchanges_first=False)


@method
def ic_admm(ops: Ops) -> None:
    """Inexact consensus ADMM (Chang, Hong and Wang), with beta = c and tau_i = 1/r_i."""
    c = ops.beta(default_penalty(ops))
    r = 1 / ops.tau(1 / ops.levelled, 2 * reciprocal(ops.lipschitz), "tau_i < 2/L_i")
    _linearized(ops, c, 1 / (r + 2 * c * ops.degrees), exchanges_first=True)


@method(penalties="none")
def dlm(ops: Ops) -> None:
    """The decentralized linearized ADMM (Ling, Shi, Wu and Ribeiro), which is ic-admm without a
    penalty.
    """
    ic_admm(ops)


@method
def d_admm(ops: Ops) -> None:
    """Decentralized ADMM (Shi, Ling, Yuan, Wu and Yin), with beta = c. Each round solves the local
    problems.
    """
    c = ops.beta(default_penalty(ops))
    step = 1 / (2 * c * np.maximum(ops.degrees, 1))
    x = ops.x
    dual = ops.dual(unit=step)
    pull = _pull(ops, c)
    for _ in ops.rounds():
        x[:] = ops.local_minimum(x + (dual - pull) * step, step)
        pull[:] = c * ops.laplacian(x, "unit")
        dual -= pull


@method(exact=False)
def pad(ops: Ops, epsilon: float = 1e-6) -> None:
    """The penalty ADMM (Zhang, Liu, So and Ling). Its distance from the optimum shrinks with
    epsilon.
    """
    beta = ops.beta(0.5 * worst(ops))
    epsilon = checks.real("epsilon", epsilon, positive=True)
    limit = 1 / (worst(ops) + beta * ops.largest_eigenvalue)
    tau = ops.tau(INSIDE_BOUND * limit, limit, "tau < 1/(L_F + beta·λ_max(I − W))", common=True)
    x = ops.x
    dual = ops.dual(unit=tau)
    pull = ops.state("pull")
    if not ops.starts_at_zero:
        pull[:] = beta * ops.laplacian(x)
    for _ in ops.rounds():
        x[:] = ops.prox(x - tau * (ops.gradient(x) - dual + pull), tau)
        disagreement = ops.laplacian(x)
        z = 1 / (beta + 1 / epsilon) * (beta * disagreement - dual)
        pull[:] = beta * (disagreement - z)
        dual -= pull
