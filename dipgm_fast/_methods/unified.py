"""The ABC family (Xu, Tian, Sun and Scutari) and gradient tracking. All need the same penalty at
every agent.

s = Ax − τB∇F(x) − λ;   λ += Cs;   x = prox(s)
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .._tracing.symbols import Symbol
from .._tracing.weights import read_weights
from .steps import DAMPINGS, INSIDE_TIGHT_BOUND, worst

# Polynomials in L = I − W, by their coefficients of I, L and L².
_Polynomial = tuple[float, float, float]
_I = (1.0, 0.0, 0.0)
_V = (1.0, -0.5, 0.0)
_W2 = (1.0, -2.0, 1.0)
_V2 = (1.0, -1.0, 0.25)
_HALF_L = (0.0, 0.5, 0.0)
_L2 = (0.0, 0.0, 1.0)
_QUARTER_L2 = (0.0, 0.0, 0.25)

# PUDA's z = (I − C)x − τ∇F − λ, λ += B²z, x = prox(Āz) is ABC in s = Āz, with A = Ā(I − C), B = Ā
# and C = B².
PUDA_VARIANTS = {
    "prox-ed": (_V, _V, _HALF_L),
    "prox-atc-1": (_V2, _V2, _QUARTER_L2),
    "prox-atc-2": (_V2, _V, _QUARTER_L2),
}
# The rows of a user's matrix may miss their sum by this much.
_ROW_SUM_ROUNDING = 1e-9


def _polynomial_abc(ops: Ops, tau: float, A: _Polynomial, B: _Polynomial, C: _Polynomial) -> None:
    """All three products in one Horner pass over the change since the last round: one exchange per
    power of L.
    """
    powers = (2, 1) if A[2] or B[2] or C[2] else (1,)
    x = ops.x
    dual = ops.dual(unit=tau)
    sent = {power: ops.state(f"sent{power}") for power in powers}
    if ops.starts_with_dual:
        descent = tau * ops.gradient(x)
        for power in powers:
            sent[power][:] = A[power] * x - B[power] * descent
    for _ in ops.rounds():
        descent = tau * ops.gradient(x)
        change = 0.0 * x
        for power in powers:
            change = ops.laplacian(A[power] * x - B[power] * descent - sent[power] + change)
        dual += 1 / tau * change
        s = x - descent + tau * dual
        for power in powers:
            sent[power][:] = A[power] * x - B[power] * descent + C[power] * s
        x[:] = ops.prox(s, tau)


def _adapt_then_combine_step(ops: Ops) -> float:
    return ops.tau(1 / worst(ops), 2 / worst(ops), "tau < 2/L_F", common=True)


@method(penalties="equal")
def extra(ops: Ops) -> None:
    """EXTRA (Shi, Ling, Wu and Yin)."""
    limit = (2 - ops.largest_eigenvalue) / worst(ops)
    tau = ops.tau(
        min(INSIDE_TIGHT_BOUND * limit, 1 / worst(ops)),
        limit,
        "tau < (1 + λ_min(W))/L_F",
        common=True,
    )
    _polynomial_abc(ops, tau, _V, _I, _HALF_L)


@method(penalties="equal", tolerates=("batch_size",))
def exact_diffusion(ops: Ops) -> None:
    """Exact diffusion (Yuan, Ying, Zhao and Sayed)."""
    _polynomial_abc(ops, _adapt_then_combine_step(ops), _V, _V, _HALF_L)


def tracking_step(ops: Ops) -> float:
    """Tracking is unstable past (1 + λ_min(W))² / 2L_F even on equal quadratics."""
    limit = (2 - ops.largest_eigenvalue) ** 2 / (2 * worst(ops))
    return ops.tau(
        min(limit / 2, 0.5 / worst(ops)), limit, "tau < (1 + λ_min(W))²/(2 L_F)", common=True
    )


@method(penalties="equal", tolerates=("mixing", "batch_size"))
def diging(ops: Ops) -> None:
    """DIGing (Nedić, Olshevsky and Shi), which is also Qu and Li's "harnessing" method."""
    tau = tracking_step(ops)
    if ops.conditions.mixing is None:
        return _polynomial_abc(ops, tau, _W2, _I, _L2)
    # The ABC form has products of one W. The article's own tracker, gradient − dual, has none.
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        tracker = ops.computed(ops.gradient(x) - dual)
        new = ops.prox(ops.mix(x) - tau * tracker, tau)
        dual += ops.laplacian(tracker)
        x[:] = new


def combined_tracking_step(ops: Ops) -> float:
    """Mixing the gradients too divides that bound by λ_min(W)²."""
    least = 1 - ops.largest_eigenvalue
    bound = (2 - ops.largest_eigenvalue) ** 2 / (2 * least**2) if least < 0 else 2.0
    limit = min(2.0, bound) / worst(ops)
    return ops.tau(
        0.25 * limit, limit, "tau < min(2, (1 + λ_min(W))²/(2 λ_min(W)²))/L_F", common=True
    )


@method(penalties="equal", tolerates=("mixing",))
def aug_dgm(ops: Ops) -> None:
    """Aug-DGM (Xu, Zhu, Soh and Xie). With a W for each round it is SONATA without damping."""
    if ops.conditions.mixing is not None:
        return sonata(ops)
    _polynomial_abc(ops, combined_tracking_step(ops), _W2, _W2, _L2)


@method(penalties="equal", tunes={"variant": PUDA_VARIANTS})
def puda(ops: Ops, variant: str = "prox-ed") -> None:
    """The proximal unified decentralized algorithm (Alghunaim, Ryu, Yuan and Sayed)."""
    A, B, C = PUDA_VARIANTS[checks.choice("variant", variant, PUDA_VARIANTS)]
    limit = (2 - ops.largest_eigenvalue / 2 if variant == "prox-atc-2" else 2) / worst(ops)
    _polynomial_abc(
        ops, ops.tau(limit / 2, limit, "tau < (2 − σ_max(C))/L_F", common=True), A, B, C
    )


@method(
    penalties="equal", tolerates=("edge_failure", "graphs", "mixing"), tunes={"alpha": DAMPINGS}
)
def sonata(ops: Ops, alpha: float = 1.0) -> None:
    """SONATA (Sun, Daneshmand and Scutari), or NEXT (Di Lorenzo and Scutari), with a linearised
    local model.
    """
    tau = combined_tracking_step(ops)
    alpha = checks.share("alpha", alpha)
    # The tracker of the mean gradient is gradient − dual.
    x = ops.x
    dual = ops.dual(unit=tau)
    gradient = ops.state("gradient")
    gradient[:] = ops.gradient(x)
    for _ in ops.rounds():
        trial = alpha * ops.prox(x - tau * (gradient - dual), tau) + (1 - alpha) * x
        x[:] = trial - ops.laplacian(trial)
        gradient[:] = ops.gradient(x)
        dual += ops.laplacian(gradient - dual)


@method(penalties="equal")
def abc(ops: Ops, A: Any = None, B: Any = None, C: Any = None) -> None:
    """With the user's own N×N matrices. One that is left out is that of exact diffusion."""
    if A is None and B is None and C is None:
        return exact_diffusion(ops)
    tau = ops.tau(1 / worst(ops) if A is B is None else 0.25 / worst(ops), common=True)

    def product(name: str, given: Any, row_sum: float, v: Symbol) -> Symbol:
        if given is None:
            return row_sum * v + (0.5 - row_sum) * ops.laplacian(v)
        return row_sum * v - ops.laplacian(
            v, _off_diagonal(name, given, row_sum, ops.network.n_agents)
        )

    x = ops.x
    dual = ops.state("abc_dual", unit=1.0)
    for _ in ops.rounds():
        s = product("A", A, 1.0, x) - tau * product("B", B, 1.0, ops.gradient(x)) - dual
        change = product("C", C, 0.0, s)
        new = ops.prox(s, tau)
        dual += change
        x[:] = new


def _off_diagonal(name: str, given: Any, row_sum: float, n_agents: int) -> sp.csr_array:
    links = read_weights(given, n_agents, name)
    if np.abs(checks.sparse_matrix(name, given).sum(axis=1) - row_sum).max() > _ROW_SUM_ROUNDING:
        raise ValueError(f"{name} must be symmetric, with rows that sum to {row_sum:g}")
    if name == "C" and csgraph.connected_components(links, directed=False)[0] > 1:
        raise ValueError("C must connect all the agents, or they cannot agree")
    return links
