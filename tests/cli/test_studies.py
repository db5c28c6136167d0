"""A study's files on the command line, against statsmodels on the same rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dipgm_fast as dg

COX = ("--time", "days", "--event", "died")
COLUMNS = ("--columns", "age,arm", "--categorical", "arm", "--reference")


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.normal(size=93), "arm": rng.choice(list("abc"), 93)})
    rows["days"] = rng.exponential(np.exp(-0.5 * rows.age))
    rows["died"] = (rng.random(93) < 0.6).astype(int)
    rows["site"] = rng.choice(["north", "south", "west"], 93)
    rows.to_csv("t.csv", index=False)
    return rows


def fitted(dipgm, *arguments):
    status, output, errors = dipgm("solve", "t.csv", *arguments, "--json", "--tol", 1e-9)
    assert status == 0, errors
    found = json.loads(output)
    return dict(zip(found["feature_names"], found["x"], strict=False))


def plain_cox(rows):
    return (
        smf.phreg("days ~ age + arm", rows, status=rows.died, ties="efron").fit().params[[2, 0, 1]]
    )


@pytest.mark.parametrize("split", [(), ("--seed", 3), ("--agents", 7, "--partition", "uneven")])
def test_a_random_split_never_changes_the_model(dipgm, trial, split):
    assert list(fitted(dipgm, *COX, *COLUMNS, *split).values()) == pytest.approx(plain_cox(trial))
    right = smf.ols("days ~ age", trial).fit().params["age"]
    for how in (["--site-intercepts"], ["--intercept", "--summary"]):
        found = fitted(dipgm, "--target", "days", "--columns", "age", *how, *split)
        assert found["age"] == pytest.approx(right)
    clustered = ("--summary", "--covariance", "clustered")
    assert "--by" in dipgm("solve", "t.csv", *COX, *COLUMNS, *split, *clustered)[2]


def test_every_saved_table_states_its_design(dipgm, trial, tmp_path):
    outs = ["a.csv", "b.md", "c.tex", "d.txt", "fit.npz"]
    options = [word for out in outs for word in ("--out", out)]
    assert dipgm("solve", "t.csv", *COX, *COLUMNS, "--by", "site", "--summary", *options)[0] == 0
    for out in outs[:4]:
        text = (tmp_path / out).read_text()
        for fact in (
            "3 sites",
            "every site counts equally",
            "a for arm",
            "93",
            str(trial.died.sum()),
        ):
            assert fact in text
    assert dg.load_result("fit.npz").converged


@pytest.mark.parametrize(
    ("codes", "option"), [(["No", "Yes"], None), ([1, 2], "2"), (["alive", "Dead"], "dead")]
)
def test_events_in_other_codes(dipgm, trial, codes, option):
    trial.assign(died=np.array(codes)[trial.died]).to_csv("t.csv", index=False)
    given = ["--event-value", option] if option else []
    assert list(fitted(dipgm, *COX, *COLUMNS, *given).values()) == pytest.approx(plain_cox(trial))
    if option:
        errors = dipgm("solve", "t.csv", *COX, *COLUMNS)[2]
        assert "'died'" in errors and "--event-value" in errors
    assert "no event coded '9'" in dipgm("solve", "t.csv", *COX, *COLUMNS, "--event-value", 9)[2]


def test_messages_use_the_users_names(dipgm, trial):
    by_site = ("solve", "t.csv", "--columns", "age", "--by", "site")
    trial.loc[trial.site == "west", "died"] = 0
    trial.to_csv("t.csv", index=False)
    logistic = ("--target", "died", "--loss", "logistic", "--site-intercepts")
    assert "site 'west' has only one class" in dipgm(*by_site, *logistic)[1]
    n_events = trial[trial.site == "north"].died.sum()
    errors = dipgm(*by_site, *COX, "--min-rows", n_events + 1)[2]
    assert f"site 'north' has {n_events} events" in errors
    trial.loc[50, "days"] = -3
    trial.to_csv("t.csv", index=False)
    for model in (COX, ("--target", "days", "--loss", "poisson")):
        assert "t.csv, line 52: column 'days'" in dipgm(*by_site, *model)[2]


@pytest.mark.parametrize("text", ["arm,AGE\n0,9\n", ",weight\narm,0\nage,9\n"])
def test_a_file_of_weights_goes_by_name(dipgm, trial, tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    found = fitted(dipgm, *COX, *COLUMNS, "--penalty", "l1:w.csv")
    assert [value != 0 for value in found.values()] == [False, True, True]
    (tmp_path / "w.csv").write_text(text.replace("arm", "other"))
    assert "'other'" in dipgm("solve", "t.csv", *COX, *COLUMNS, "--penalty", "l1:w.csv")[2]


@pytest.mark.parametrize("penalty", [("--penalty", "l1:9"), ("--l2", 1e9)])
def test_an_unpenalized_column_is_fitted_alone(dipgm, trial, penalty):
    right = smf.phreg("days ~ arm", trial, status=trial.died, ties="efron").fit().params
    found = fitted(dipgm, *COX, *COLUMNS, *penalty, "--unpenalized", "arm")
    assert list(found.values()) == pytest.approx([0, *right], abs=1e-6)


def test_unpenalized_in_python_outlasts_a_pickle_and_a_new_penalty(trial):
    shards = dg.load_shards(["t.csv"], target="days", columns=["age", "died"])
    problem = dg.Problem(shards, dg.LeastSquares(), dg.L1(1), unpenalized=["died"])
    again = pickle.loads(pickle.dumps(problem)).with_penalty(dg.GroupLasso([[0, 1]], 99))
    x = dg.solve(again, dg.Network.path(1)).x
    assert x == pytest.approx([0, trial.days[trial.died == 1].mean()])
    with pytest.raises(ValueError, match="ties the features"):
        problem.with_penalty(dg.LInf(1))


def test_an_interaction_is_fitted_and_predicted(dipgm, trial):
    right = smf.ols("days ~ age * arm", trial).fit()
    model = ("--target", "days", *COLUMNS, "--interaction", "age:arm", "--intercept", "--agents", 1)
    found = fitted(dipgm, *model, "--out", "fit.npz")
    assert found["age:arm=c"] == pytest.approx(right.params["age:arm[T.c]"])
    predicted = np.array(dipgm("predict", "fit.npz", "t.csv")[1].split(), float)
    np.testing.assert_allclose(predicted, right.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(dg.load_result("fit.npz").predict(trial), predicted)


def test_no_option_or_row_is_lost(dipgm, trial):
    model = ("--target", "days", "--drop", "died", "--categorical", "arm,site")
    found = fitted(dipgm, *model, "--reference", "arm=c", "--reference", "--out", "fit.npz")
    assert list(found) == ["age", "arm=a", "arm=b", "site=south", "site=west"]
    whole = dipgm("predict", "fit.npz", "t.csv")[1].split()
    trial.loc[4, "age"] = None
    trial.to_csv("new.csv", index=False)
    gapped = dipgm("predict", "fit.npz", "new.csv", "--missing", "drop")[1].split()
    whole[4] = "nan"
    np.testing.assert_allclose(np.array(gapped, float), np.array(whole, float))


def test_every_figure_that_is_asked_for_is_drawn(dipgm, trial, tmp_path):
    fitted(dipgm, *COX, *COLUMNS, "--plot", "a.png", "--plot", "b.svg")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "b.svg").read_text()
