"""Designs in which a sandwich calls noise significant. Each error is right, or is withheld."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dipgm_fast as dg


def table(X, y, site, loss, covariance="model", weight=None, **settings):
    sites = [np.flatnonzero(site == k) for k in range(site.max() + 1)]
    if weight is not None:
        settings["sample_weight"] = [weight[rows] for rows in sites]
    settings = {"intercept": not isinstance(loss, dg.Cox), "agent_weights": "rows"} | settings
    problem = dg.Problem([(X[rows], y[rows]) for rows in sites], loss, **settings)
    network = dg.Network.star(len(sites))
    return dg.infer(problem, network, dg.solve(problem, network, max_iter=20_000), covariance)


def noise_design(name, rng):
    """Return the arguments of `table`, in which the first column has no effect."""
    kind, number = name
    X = rng.normal(size=(240, 2))
    y = rng.normal(size=240)
    site = np.arange(240) % 12
    if kind == "corner":
        return (X, 1e4 * y, site, dg.Huber(number), "robust"), {}
    if kind == "treated sites":
        X[:, 0] = site < number
        return (X, y + rng.normal(size=12)[site], site, dg.LeastSquares(), "clustered"), {}
    if kind == "treated rows":
        X[:, 0] = np.arange(240) < number
        return (X, y, site, dg.LeastSquares(), "robust"), {}
    return (X, y, np.arange(240) // number, dg.LeastSquares(), kind), {"intercept": "agent"}


@pytest.mark.parametrize(
    ("name", "is_given"),
    [
        (("corner", 1.35), False),
        (("corner", 100), None),
        (("corner", 600), None),
        (("corner", 1e4), True),
        (("treated sites", 1), False),
        (("treated sites", 2), None),
        (("treated sites", 6), True),
        (("treated rows", 1), False),
        (("treated rows", 3), None),
        (("treated rows", 40), True),
        (("robust", 2), True),
        (("robust", 4), True),
        (("clustered", 2), True),
        (("clustered", 3), True),
    ],
    ids=str,
)
def test_noise_is_seldom_called_significant_without_a_caution(name, is_given):
    rng = np.random.default_rng(0)
    scores = []
    n_false = 0
    for _ in range(60):
        arguments, settings = noise_design(name, rng)
        found = table(*arguments, **settings)
        is_doubted = any("'x0'" in note for note in found.notes)
        n_false += bool(found.p_values[0] < 0.05) and not is_doubted
        scores.append(found.x[0] / found.standard_errors[0])
    assert n_false <= 8
    if is_given is not None:
        assert np.isfinite(scores).mean() == pytest.approx(float(is_given), abs=0.05)
    if is_given:
        assert 0.8 < np.std(scores) < 1.3


@pytest.mark.parametrize("loss", [dg.Logistic(), dg.Poisson(), dg.Cox()], ids=str)
@pytest.mark.parametrize("n_events", [2, 4, 40])
def test_a_sandwich_on_few_events_is_doubted(loss, n_events):
    """Unwarned, noise would be significant in three runs of ten with two events."""
    rng = np.random.default_rng(0)
    events = 1.0 * (np.arange(200) < n_events)
    y = np.column_stack((rng.random(200), events)) if loss == dg.Cox() else events
    found = table(rng.normal(size=(200, 2)), y, np.arange(200) % 2, loss, "robust")
    assert any("'x0'" in note for note in found.notes) == (n_events < 40)
    assert np.isnan(found.standard_errors[0]) == (n_events == 2)


@pytest.mark.parametrize("covariance", ["robust", "clustered"])
def test_pairs_get_the_error_of_their_differences(covariance):
    x, y = np.random.default_rng(0).normal(size=(2, 400))
    right = sm.OLS(y[::2] - y[1::2], x[::2] - x[1::2]).fit(cov_type="HC1").bse[0]
    site = np.arange(400) // 2
    found = table(x[:, None], y, site, dg.LeastSquares(), covariance, intercept="agent")
    assert found.standard_errors[0] == pytest.approx(right, rel=0.02)


def test_a_withheld_error_keeps_its_row_and_spares_the_others():
    rng = np.random.default_rng(0)
    site = np.arange(400) % 20
    X = np.column_stack((site == 0, rng.normal(size=400)))
    y = rng.normal(size=400)
    found = table(X, y, site, dg.LeastSquares(), "clustered")
    right = sm.OLS(y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": site})
    assert found.withheld == (0,)
    assert found.standard_errors[1] == pytest.approx(right.bse[2])
    assert "'x0' are withheld" in found.table()
    rows = pd.read_csv(io.StringIO(found.table("csv")))
    assert rows["p-value"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize("covariance", ["model", "robust", "clustered"])
@pytest.mark.parametrize("intercept", [True, "agent"])
@pytest.mark.parametrize("level", [0, 1e6])
def test_a_perfect_fit_has_no_errors(covariance, intercept, level):
    X = np.random.default_rng(1).normal(size=(120, 3))
    y = level + 0.3 * X[:, 0]
    with pytest.raises(ValueError, match="perfect"):
        table(X, y, np.arange(120) % 4, dg.LeastSquares(), covariance, intercept=intercept)


@pytest.fixture
def survival():
    rng = np.random.default_rng(0)
    y = np.column_stack((rng.exponential(size=150), rng.random(150) < 0.7))
    return rng.normal(size=(150, 2)), y, np.arange(150) % 3


@pytest.mark.parametrize("loss", [dg.Cox(), dg.Logistic(), dg.Poisson()], ids=repr)
def test_events_at_one_site_give_no_clustered_error(survival, loss):
    X, y, site = survival
    y[site > 0, 1] = 0
    with pytest.raises(ValueError, match="at one site"):
        table(X, y if loss == dg.Cox() else y[:, 1], site, loss, "clustered")


@pytest.mark.parametrize("is_cox", [True, False])
def test_a_column_that_is_constant_at_each_site_but_for_rounding(survival, is_cox):
    X, y, site = survival
    age = np.round(np.random.default_rng(1).uniform(40, 80, 150), 1)
    X[:, 1] = (age + np.array([0.1, 0.7, 0.3])[site]) - age
    given = (y, site, dg.Cox()) if is_cox else (y[:, 0], site, dg.LeastSquares())
    with pytest.raises(ValueError, match="'x1' are dependent, or constant"):
        table(X, *given, intercept=not is_cox and "agent")


def test_coxs_cautions(survival):
    X, y, site = survival
    assert "tied events" in table(X, y, site, dg.Cox(), weight=1.0 + site).table()
    with pytest.raises(ValueError, match="robust errors are too small"):
        table(X, y, np.arange(150) // 2, dg.Cox(), "robust")
    with pytest.warns(UserWarning, match="each of the 4 shards is a stratum"):
        dg.Problem(dg.partition(X, y, 4), dg.Cox())
    y[:, 1] = 0
    with pytest.warns(UserWarning, match="event"), pytest.raises(ValueError, match="no row has an"):
        table(X, y, site, dg.Cox())
