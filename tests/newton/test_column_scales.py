"""Shifted, scaled and repeated columns: the answer is right, or the status says that it is not."""

import warnings

import numpy as np
import pytest

import dipgm_fast as dg

from .. import convex
from ..samples import LOSSES, make_shards


def distorted(seed, reaches=(2, 6, 12)):
    """A problem on wild columns, its standardised rows, and the optimal margins, found on those.

    Scales and shifts span up to one of the `reaches`, in powers of ten.
    """
    rng = np.random.default_rng(seed)
    name = rng.choice(["least-squares", "least-squares", "logistic", "huber", "poisson"])
    n = int(rng.integers(2, 7))
    ((X, y),) = make_shards(name, [160], n, seed)
    X = X + rng.choice([0, 0.5, 5]) * X[:, :1]
    reach = rng.choice(reaches)
    scale = 10 ** rng.uniform(-reach, reach, n) if rng.random() < 0.7 else np.ones(n)
    X = scale * (X + 10 ** rng.uniform(0, reach, n) * (rng.random(n) < 0.5))
    y_scale = 1.0
    y_shift = 0.0
    if name in ("least-squares", "huber"):
        y_scale = 10 ** rng.uniform(-reach, reach)
        y_shift = y_scale * 10 ** rng.uniform(0, reach) * rng.integers(2)
        y = y * y_scale + y_shift
    centred = X - X[0]
    spread = centred.std(axis=0)
    weight = rng.choice([0, 0.02])
    loss = dg.Huber(0.7 * y_scale) if name == "huber" else LOSSES[name]
    tame = [(centred / spread, (y - y_shift) / y_scale)]
    margins = (
        y_scale
        * (centred / spread)
        @ convex.optimum(tame, LOSSES[name], dg.L1(weight), intercept=True)[0][:-1]
    )
    columns = np.append(np.arange(n), rng.integers(n, size=rng.integers(3)))
    penalty = dg.L1(weight * y_scale * spread[columns])
    problem = dg.Problem(dg.partition(X[:, columns], y, 4), loss, penalty, intercept=True)
    return problem, centred[:, columns], margins, y_scale


def solve_and_check(seed, method, reaches=(2, 6, 12), **options):
    problem, centred, margins, unit = distorted(seed, reaches)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.ConvergenceWarning)
        result = dg.solve(problem, dg.Network.ring(4), method, **options)
    if result.converged:
        assert np.std(centred @ result.coef - margins) <= 1e-4 * np.std(margins) + 1e-6 * unit
    else:
        assert result.status.startswith(("stalled: rounding", "stopped at max_iter"))
    return result


@pytest.mark.parametrize("seed", range(120))
def test_the_default_is_right(seed):
    assert solve_and_check(seed, "auto").converged


# How many of 30 must converge, on wild columns and on mildly distorted ones. A method with one step
# for all features cannot cope with the first, and can only be held to saying so.
LEAST_CONVERGED = {
    "accelerated": (11, 29),
    "dipgm": (0, 23),
    "nids": (0, 23),
    "pg-extra": (0, 21),
    "diging": (0, 13),
}


@pytest.mark.parametrize("method", LEAST_CONVERGED)
def test_first_order_methods_are_right_or_say_so(method):
    wild = [solve_and_check(seed, method, max_iter=5000) for seed in range(30)]
    mild = [solve_and_check(seed, method, (0.1, 0.3), max_iter=30_000) for seed in range(30)]
    for results, least in zip((wild, mild), LEAST_CONVERGED[method], strict=True):
        assert sum(result.converged for result in results) >= least
