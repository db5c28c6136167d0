"""The rivals: D-iPGM in batched NumPy, tuned as far as NumPy goes, and in JAX; and tvopt's NIDS."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from .timing import best_times
from .workloads import Case

Operator = Callable[..., Any]


def batched_gradient(case: Case) -> Operator:
    """Stacked Gram matrices for least squares. For logistic, the faster of stacked BLAS and a
    sparse product.
    """
    rows = np.array([X.toarray() for X, _ in case.shards])
    labels = np.array([y for _, y in case.shards])
    scaled = np.ascontiguousarray(rows.mT) / labels.shape[1]
    if case.loss == "squares":
        hessians = scaled @ rows + case.l2 * np.eye(rows.shape[2])
        pulls = (scaled @ labels[:, :, None])[:, :, 0]
        return lambda x: (hessians @ x[:, :, None])[:, :, 0] - pulls
    # With the labels folded into the rows, a gradient is two products and one expit.
    rows = -labels[:, :, None] * rows
    scaled = -labels[:, None, :] * scaled
    forward = sp.block_diag([sp.csr_array(block) for block in rows], format="csr")
    backward = sp.csr_array(forward.T / labels.shape[1])
    ways: list[Operator] = [
        lambda x: (scaled @ expit(rows @ x[:, :, None]))[:, :, 0] + case.l2 * x,
        lambda x: (backward @ expit(forward @ x.ravel())).reshape(x.shape) + case.l2 * x,
    ]
    point = np.full(rows.shape[::2], 0.1)
    return ways[int(np.argmin(best_times(lambda: ways[0](point), lambda: ways[1](point))))]


class NumPyDipgm:
    """The paper's recipe: its steps and, for the generalized lasso, cold C-V with ε = ‖Δx‖/ln k."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._gradient = batched_gradient(case)
        W = case.built[1].mixing_matrix.toarray()
        self._half_laplacian = (np.eye(len(W)) - W) / 2
        self._dual_steps = 1.485 / np.linalg.svd(case.D, compute_uv=False)[:, :1] ** 2

    def _inner_loop(self, v: Any, start: Any, tolerance: Any) -> Any:
        D = self._case.D
        bound = self._case.tau * self._case.weight
        x = start.copy()
        w = np.zeros(D.shape[:2])
        unfinished = np.ones((len(v), 1), bool)
        while unfinished.any():
            move = 0.5 * (v - x - (w[:, None] @ D)[:, 0])
            w = (w + self._dual_steps * (D @ (x + 2 * move)[:, :, None])[:, :, 0]).clip(
                -bound, bound
            )
            x += unfinished * move
            unfinished &= np.linalg.norm(move, axis=1, keepdims=True) > tolerance
        return x

    def run(self, rounds: int | None = None) -> tuple[Any, int]:
        """For that many rounds, or to a relative error of 1e-5."""
        case = self._case
        tau = self._case.tau
        bound = self._case.tau * self._case.weight
        x, scaled_dual = np.zeros((2, *case.D.shape[::2]))
        goal = 0.0 if rounds else 1e-5 * np.linalg.norm(case.optimum) * np.sqrt(len(x))
        previous = x + np.inf
        for k in itertools.count(1):
            v = x - tau * self._gradient(x) + scaled_dual
            if case.penalty == "general":
                moved = np.linalg.norm(x - previous, axis=1, keepdims=True)
                trial = self._inner_loop(v, x, np.maximum(moved / np.log(k + 1), 1e-14))
            else:
                trial = v - v.clip(-bound, bound)
            correction = self._half_laplacian @ trial
            scaled_dual -= correction
            previous = x
            x = trial - correction
            if k == rounds or (goal and np.linalg.norm(x - case.optimum) <= goal):
                break
        return x, k


def tvopt_nids(case: Case, loss: float = 0.0) -> Callable[[int], Any]:
    from tvopt import costs, distributed_solvers, networks, sets

    n = case.D.shape[2]

    class SparseLogistic(costs.Cost):
        """tvopt's own logistic cost loops over rows in Python."""

        def __init__(self, X: Any, y: Any) -> None:
            super().__init__(sets.R(n, 1))
            self.smooth = 2
            self._signed = sp.csr_array(X.multiply(-y[:, None]))
            self._back = sp.csr_array(self._signed.T / len(y))

        def gradient(self, x: Any) -> Any:
            return self._back @ expit(self._signed @ x) + case.l2 * x

    def quadratic(X: Any, y: Any) -> Any:
        return costs.Quadratic(
            (X.T @ X).toarray() / len(y) + case.l2 * np.eye(n), (X.T @ -y)[:, None] / len(y)
        )

    W = case.built[1].mixing_matrix.toarray()
    smooth = quadratic if case.loss == "squares" else SparseLogistic
    links = np.sign(W) - np.eye(len(W))
    problem = {
        "f": costs.SeparableCost([smooth(*shard) for shard in case.shards]),
        "g": costs.SeparableCost([costs.Norm_1(n, case.weight)] * len(W)),
        "network": networks.LossyNetwork(links, loss, W) if loss else networks.Network(links, W),
    }
    return lambda rounds: distributed_solvers.nids(problem, case.tau, num_iter=rounds)


def jax_dipgm(case: Case) -> Callable[[int], Any]:
    """The l1 rounds as one compiled loop, in double precision."""
    import jax

    jax.config.update("jax_enable_x64", True)
    arrays = jax.numpy
    tau = case.tau
    W = case.built[1].mixing_matrix.toarray()
    rows = np.array([X.toarray() for X, _ in case.shards])
    labels = np.array([y for _, y in case.shards])
    half = (np.eye(len(W)) - W) / 2
    m = labels.shape[1]
    pulls = np.einsum("arj,ar->aj", rows, labels) / m
    stored = arrays.asarray(
        rows.mT @ rows / m if case.loss == "squares" else -labels[:, :, None] * rows
    )

    @jax.jit
    def loop(count: int, data: Any) -> Any:
        def one_round(_: int, state: Any) -> Any:
            x, scaled_dual = state
            image = arrays.einsum("arj,aj->ar", data, x)
            slope = (
                image - pulls
                if case.loss == "squares"
                else arrays.einsum("arj,ar->aj", data, jax.nn.sigmoid(image)) / m
            )
            point = x - tau * (slope + case.l2 * x) + scaled_dual
            trial = point - point.clip(-tau * case.weight, tau * case.weight)
            spread = half @ trial
            return trial - spread, scaled_dual - spread

        return jax.lax.fori_loop(
            0, count, one_round, (arrays.zeros(pulls.shape), arrays.zeros(pulls.shape))
        )[0]

    return lambda rounds: np.asarray(loop(rounds, stored))
