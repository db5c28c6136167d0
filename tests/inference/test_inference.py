"""Standard errors, against statsmodels on the pooled rows and by simulation."""

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm

import dipgm_fast as dg

from ..studies import Study

FAMILIES = {
    dg.LeastSquares: sm.families.Gaussian(),
    dg.Logistic: sm.families.Binomial(),
    dg.Poisson: sm.families.Poisson(),
    dg.Gamma: sm.families.Gamma(sm.families.links.Log()),
}


def inferred(study, loss, covariance="model", shards=None, **settings):
    settings = {"intercept": loss is not dg.Cox, "agent_weights": "rows"} | settings
    problem = dg.Problem(shards or study.shards, loss(), **settings)
    return dg.infer(problem, study.network, dg.solve(problem, study.network, tol=1e-10), covariance)


def pooled(study, loss, covariance="model", X=None, **settings):
    options = {
        "model": {},
        "robust": {"cov_type": "HC0"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": study.site}},
    }
    X = sm.add_constant(study.X, prepend=False) if X is None else X
    return sm.GLM(study.y, X, FAMILIES[loss], **settings).fit(tol=1e-12, **options[covariance])


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=1e-9)


@pytest.mark.parametrize("covariance", ["model", "robust", "clustered"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_errors_and_deviance_with_offsets(loss, covariance):
    study = Study(loss, 1)
    offset = 0.2 * np.sin(np.arange(len(study.y)))
    ours = inferred(study, loss, covariance, offset=study.by_site(offset))
    theirs = pooled(study, loss, covariance, offset=offset)
    assert_close(ours.x, theirs.params)
    assert_close(ours.standard_errors, theirs.bse)
    assert_close(ours.deviance, theirs.deviance)
    if covariance != "clustered":
        assert_close(ours.intervals(0.9), theirs.conf_int(0.1))
        np.testing.assert_allclose(ours.p_values, theirs.pvalues, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("covariance", ["model", "robust", "clustered"])
@pytest.mark.parametrize("agent_weights", ["rows", "equal"])
@pytest.mark.parametrize("loss", [dg.LeastSquares, dg.Logistic])
def test_sample_weights_count_as_repeats(loss, agent_weights, covariance):
    study = Study(loss, 2)
    counts = study.by_site(np.random.default_rng(0).integers(0, 4, len(study.y)))
    repeated = [
        (np.repeat(X, own, axis=0), np.repeat(y, own))
        for (X, y), own in zip(study.shards, counts, strict=True)
    ]
    weighted = inferred(study, loss, covariance, sample_weight=counts, agent_weights=agent_weights)
    expected = inferred(study, loss, covariance, repeated, agent_weights=agent_weights)
    assert_close(weighted.standard_errors, expected.standard_errors)
    assert_close(weighted.deviance, expected.deviance)


def test_equally_weighted_sites_get_the_covariance_of_that_estimate():
    study = Study(dg.Logistic, 3)
    ours = inferred(study, dg.Logistic, agent_weights="equal")
    A = sm.add_constant(study.X, prepend=False)
    weights = 1 / np.bincount(study.site)[study.site]
    variances = 0.25 / np.cosh(A @ ours.x / 2) ** 2
    inverse = np.linalg.inv(A.T * (weights * variances) @ A)
    assert_close(ours.covariance, inverse @ (A.T * (weights**2 * variances) @ A) @ inverse)


@pytest.mark.parametrize("covariance", ["model", "robust"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_errors_with_an_intercept_for_each_site(loss, covariance):
    study = Study(loss, 4)
    ours = inferred(study, loss, covariance, intercept="agent")
    theirs = pooled(study, loss, covariance, np.hstack((study.X, study.indicators)))
    assert_close(np.append(ours.x, ours.result.intercepts), theirs.params)
    assert_close(ours.standard_errors, theirs.bse[:3])


def test_coxs_errors():
    study = Study(dg.Cox, 5)
    model = sm.PHReg(study.y[:, 0], study.X, study.y[:, 1], strata=study.site, ties="efron")
    theirs = model.fit()
    ours = inferred(study, dg.Cox)
    assert_close(ours.standard_errors, theirs.bse)
    assert_close(ours.deviance, -2 * theirs.llf)
    assert "hazard ratio" in ours.table()


def test_sparse_rows_and_columns_far_from_zero():
    study = Study(dg.Poisson, 6)
    moved = [(sp.csr_array(X + [1e6, 0, 0]), y) for X, y in study.shards]
    ours = inferred(study, dg.Poisson, shards=moved)
    assert_close(ours.standard_errors[:3], pooled(study, dg.Poisson).bse[:3])


@pytest.mark.parametrize(
    "loss, covariance, settings",
    [
        (dg.Logistic, "model", {"agent_weights": "equal"}),
        (dg.Poisson, "robust", {"intercept": "agent"}),
        (dg.LeastSquares, "clustered", {}),
        (dg.Cox, "robust", {}),
    ],
)
def test_intervals_cover_the_truth_95_times_in_100(loss, covariance, settings):
    hits = []
    for seed in range(150):
        study = Study(loss, seed, baseline=0.0, n_sites=20 if covariance == "clustered" else 5)
        low, high = inferred(study, loss, covariance, **settings).intervals()[:3].T
        hits += list((low < study.truth) & (study.truth < high))
    # The standard error of a share of 0.95 among 450 is 0.01.
    assert 0.915 < np.mean(hits) < 0.985


def test_the_sum_is_counted():
    found = inferred(Study(dg.Logistic, 0), dg.Logistic)
    assert found.n_hops > 0
    # Each of six agents sends at least one triangle of a 4 by 4 matrix.
    assert found.numbers_sent >= 6 * 10


@pytest.mark.parametrize("penalty, l2", [(dg.L1(0.1), 0), (dg.Box(0, None), 0), (None, 0.1)])
def test_a_penalty_is_refused_and_a_refit_is_labelled(penalty, l2):
    study = Study(dg.Logistic, 7, unit=True)
    problem = dg.Problem(
        study.shards, dg.Logistic(), penalty, l2, intercept=True, agent_weights="rows"
    )
    result = dg.solve(problem, study.network, tol=1e-9)
    with pytest.raises(ValueError, match="refit=True"):
        dg.infer(problem, study.network, result)
    refit = dg.infer(problem, study.network, result, refit=True)
    kept = np.append(result.coef != 0, True)
    theirs = pooled(study, dg.Logistic, X=sm.add_constant(study.X, prepend=False)[:, kept])
    assert_close(refit.standard_errors[kept], theirs.bse)
    assert np.isnan(refit.standard_errors[~kept]).all()
    assert all("refit" in refit.table(format) for format in ("text", "csv", "latex", "markdown"))


def test_dependent_columns_are_named():
    study = Study(dg.LeastSquares, 8)
    shards = [(np.column_stack((X, 1 - X[:, 1])), y) for X, y in study.shards]
    names = ["age", "smokes", "dose", "abstains"]
    with pytest.raises(ValueError, match="'smokes', 'abstains'.* are dependent"):
        inferred(study, dg.LeastSquares, shards=shards, feature_names=names)


def test_a_result_that_is_no_optimum_of_the_problem_is_refused():
    study = Study(dg.Logistic, 9)
    problem = dg.Problem(study.shards, dg.Logistic(), intercept=True)
    with pytest.warns(dg.ConvergenceWarning):
        early = dg.solve(problem, study.network, "dipgm", max_iter=3)
    with pytest.raises(ValueError, match="not converged"):
        dg.infer(problem, study.network, early)
    other = dg.Problem(Study(dg.Logistic, 10).shards, dg.Logistic(), intercept=True)
    with pytest.raises(ValueError, match="not the optimum"):
        dg.infer(problem, study.network, dg.solve(other, study.network))


def write_sites(folder, study, header):
    folder.mkdir()
    for k, (X, y) in enumerate(study.shards):
        rows = np.column_stack((X, y))
        np.savetxt(folder / f"site{k}.csv", rows, delimiter=",", header=header, comments="")


@pytest.mark.parametrize("suffix", ["csv", "md", "tex"])
def test_the_command_prints_writes_and_draws_the_table(dipgm, tmp_path, suffix):
    study = Study(dg.Cox, 11)
    write_sites(tmp_path / "sites", study, "age,smokes,dose,days,died")
    status, output, _ = dipgm(
        *("solve", tmp_path / "sites", "--time", "days", "--event", "died", "--summary"),
        *("--agent-weights", "rows", "--out", tmp_path / f"table.{suffix}"),
        *("--plot", tmp_path / "forest.png"),
    )
    ratio = np.exp(inferred(study, dg.Cox).x[1])
    assert status == 0
    assert f"{ratio:.4g}" in output
    assert "hazard ratio" in (tmp_path / f"table.{suffix}").read_text()
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_says_how_uneven_sites_are_weighted(dipgm, tmp_path):
    write_sites(tmp_path / "sites", Study(dg.Logistic, 12), "age,smokes,dose,y")
    command = ("solve", tmp_path / "sites", "--loss", "logistic", "--site-intercepts", "--summary")
    status, output, _ = dipgm(*command)
    assert status == 0
    assert "odds ratio" in output
    assert "--agent-weights rows" in output
    status, _, errors = dipgm(*command, "--min-rows", 30)
    assert status != 0
    assert "'smokes'" in errors


def test_a_reference_level_is_left_out(dipgm, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "sites").mkdir()
    for k in range(3):
        lines = [f"{rng.choice(['a', 'b', 'c'])},{rng.normal()}" for _ in range(40)]
        (tmp_path / "sites" / f"{k}.csv").write_text("\n".join(["arm,y", *lines]))
    command = ("solve", tmp_path / "sites", "--categorical", "arm", "--intercept", "--summary")
    assert "--reference" in dipgm(*command)[2]
    status, output, _ = dipgm(*command, "--reference", "arm=b")
    assert status == 0
    assert ["arm=a" in output, "arm=b" in output, "arm=c" in output] == [True, False, True]
