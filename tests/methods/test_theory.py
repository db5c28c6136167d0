"""The paper's theorems, as properties of the compiled iterates."""

import numpy as np
import pytest

import dipgm_fast as dg

from .. import convex
from ..samples import LOSSES, make_shards, relative_error

NETWORKS = {
    "ring": dg.Network.ring(8),
    "star": dg.Network.star(8),
    "random": dg.Network.random(8, 0.4, 2),
}
pytestmark = [
    pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS),
    pytest.mark.parametrize(
        ("loss", "seed"), [("least-squares", 0), ("least-squares", 1), ("logistic", 2)]
    ),
]


class Path:
    """The states u = (x, α) of D-iPGM at τ_i = 1.99/L_i, scaled so that the H-norm is the Euclidean
    one.
    """

    def __init__(self, network, loss, seed):
        rng = np.random.default_rng(seed)
        shards = [
            (X * rng.uniform(0.5, 2), y)
            for X, y in make_shards(loss, rng.integers(10, 50, 8), seed=seed)
        ]
        penalties = [dg.L1(weight) for weight in rng.uniform(0, 0.1, 8)]
        problem = dg.Problem(shards, LOSSES[loss], penalties, 0.05)
        self.optimum = convex.optimum(shards, LOSSES[loss], penalties, 0.05)[0]
        tau = 1.99 / problem.lipschitz
        seen = []
        self.result = dg.solve(problem, network, "dipgm", tau=tau, tol=1e-12, callback=seen.append)
        values, vectors = np.linalg.eigh(np.eye(8) - network.mixing_matrix.toarray())
        to_alpha = (vectors[:, 1:] / np.sqrt(values[1:] * self.result.beta)).T
        self.states = np.array(
            [np.vstack((at.x_agents / np.sqrt(tau)[:, None], to_alpha @ at.dual)) for at in seen]
        )
        self.errors = np.array([relative_error(at.x_agents, self.optimum) for at in seen])


def test_convergence_at_the_longest_steps(network, loss, seed):
    path = Path(network, loss, seed)
    assert path.result.converged and path.errors[-1] < 1e-6


def test_fejer_monotonicity(network, loss, seed):
    states = Path(network, loss, seed).states
    assert np.diff(np.linalg.norm(states - states[-1], axis=(1, 2))).max() <= 1e-11


def test_successive_differences_do_not_grow(network, loss, seed):
    assert (
        np.diff(
            np.linalg.norm(np.diff(Path(network, loss, seed).states, axis=0), axis=(1, 2))
        ).max()
        <= 1e-13
    )


def test_the_rate_is_linear(network, loss, seed):
    moves = np.linalg.norm(np.diff(Path(network, loss, seed).states, axis=0), axis=(1, 2))
    first, second, third = (np.argmax(moves < level) for level in (1e-5, 1e-8, 1e-11))
    # At a rate of 1/k the second three digits would take a thousand times as long as the first
    # three.
    assert 0 < third - second < 2 * (second - first)
