"""Methods with a dual on each edge, which no lost message can unbalance. All take a different
penalty at each agent.
"""

from typing import Any

import numpy as np

from .._base import checks
from .._tracing.declaring import method
from .._tracing.ops import Ops
from .admm import default_penalty
from .steps import reciprocal


def _given_dual(ops: Ops, dual: Any) -> Any:
    """A warm start's dual sums to 0, so it acts as flows that the edges already hold."""
    held = ops.state("given")
    held[:] = dual
    return held


def tripd_rounds(ops: Ops, tau: Any, kappa: Any) -> None:
    """With m_ij = u_ij + κx_i, the article's mean ū_ij is (m_ij − m_ji)/2, and the next m_ij is
    ū_ij + κ(2x⁺ − x).
    """
    x = ops.x
    dual = ops.dual(unit=tau)
    reflected = ops.state("reflected")
    given = _given_dual(ops, dual)
    reflected[:] = x
    for _ in ops.rounds():
        dual[:] = given - ops.trade(reflected, kappa, sent=0.5, heard=-0.5)
        new = ops.prox(x - tau * (ops.gradient(x, saga=True) - dual), tau)
        reflected[:] = 2.0 * new - x
        x[:] = new


@method(tolerates=("activation",))
def tripd(ops: Ops) -> None:
    """TriPD-Dist (Latafat, Freris and Patrinos), with beta = κ."""
    kappa = ops.beta(2 * default_penalty(ops))
    limit = reciprocal(ops.lipschitz / 2 + kappa * ops.degrees)
    tripd_rounds(
        ops,
        ops.tau(1 / (ops.levelled + kappa * ops.degrees), limit, "tau_i < 1/(L_i/2 + beta·d_i)"),
        kappa,
    )


@method(
    tolerates=("activation", "loss", "edge_failure", "graphs", "mixing"),
    tunes={"relaxation": (0.25, 0.5, 0.75, 0.9)},
)
def relaxed_admm(ops: Ops, relaxation: float = 0.5) -> None:
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato), with beta = ρ. A round solves the
    local problems.
    """
    checks.share("relaxation", relaxation)
    rho = ops.beta(2 * default_penalty(ops))
    step = 1 / (rho * np.maximum(ops.degrees, 1))
    x = ops.x
    dual = ops.dual(unit=step)
    sent = ops.state("sent")
    given = _given_dual(ops, dual)
    sent[:] = 1 / (2 * relaxation) * x
    for _ in ops.rounds():
        held = given - ops.trade(sent, 2 * rho, sent=0.0, heard=-1.0, uptake=relaxation)
        centre = step * held + 1.0 * (ops.degrees == 0) * x
        new = ops.local_minimum(centre, step)
        dual[:] = 1 / step * (centre - new)
        x[:] = sent[:] = new
