import mpmath
import numba
import numpy as np
from dipgm_kernels.algebra.exponential import exp
from dipgm_kernels.smooth.losses import Targets, logistic_slopes


@numba.njit(error_model="numpy")
def exps(points):
    out = np.empty_like(points)
    for k in range(points.size):
        out[k] = exp(points[k])
    return out


def test_within_two_ulp_over_the_whole_range():
    rng = np.random.default_rng(0)
    edges = np.log(2) * (np.arange(-1074, 1024) + 0.5)
    points = np.concatenate(
        (
            rng.uniform(-745, 709.7, 8000),
            rng.normal(size=4000),
            10 ** rng.uniform(-20, 0, 500),
            edges,
        )
    )
    with mpmath.workdps(40):
        errors = [
            abs(mpmath.exp(x) - y) / mpmath.mpf(np.spacing(y))
            for x, y in zip(points, exps(points), strict=True)
        ]
    assert max(errors) <= 2


def test_the_ends():
    points = np.array([-np.inf, -1e300, -746, 0, 709.79, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(exps(points), [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan])


def test_the_sigmoid_is_within_a_few_ulp():
    x = np.concatenate(
        (np.random.default_rng(0).uniform(-40, 40, 3000), np.linspace(-700, 700, 1001))
    )
    slopes = x.copy()
    rows = Targets(target=np.ones(len(x)), weight=-np.ones(len(x)), cap=np.zeros(0), parameter=0.0)
    logistic_slopes(rows, slopes, 0)
    with mpmath.workdps(40):
        exact = np.array([float(1 / (1 + mpmath.exp(value))) for value in x])
    assert np.abs(slopes / exact - 1).max() < 7e-16
