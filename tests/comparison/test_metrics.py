"""Metrics, budgets, the tuning of options, and exports."""

import json
import pickle
import time

import numpy as np
import pytest

import dipgm_fast as dg

from ..samples import make_shards

RING = dg.Network.ring(5)
SHARDS = make_shards("logistic")
SMOOTH = dg.Problem(SHARDS, dg.Logistic(), l2=0.02)
LASSO = SMOOTH.with_penalty(dg.L1(0.02))
ALL = ["error", "gap", "objective", "gradient", "consensus"]


def first_entry(x_agents):
    return x_agents[0, 0]


def test_metrics_are_those_of_the_iterates_and_change_no_count():
    start = np.ones(8)
    found = dg.compare(
        SMOOTH, RING, ["nids"], metrics=[*ALL, first_entry], tol=0, max_iter=900, x0=start
    )
    (curves,) = found.curves["nids"]
    assert curves["round"][:3].tolist() == [1, 2, 3] and curves["round"][-1] == 900
    assert len(curves["round"]) < 250
    for place in (0, 20, -1):
        alone = dg.solve(SMOOTH, RING, "nids", tol=0, max_iter=curves["round"][place], x0=start)
        x = alone.x_agents
        mean = x.mean(axis=0)
        expected = {
            "error": np.linalg.norm(x - found.x_ref) / np.linalg.norm(found.x_ref) / 5**0.5,
            "gap": SMOOTH.objective(mean) - SMOOTH.objective(found.x_ref),
            "objective": SMOOTH.objective(mean),
            "gradient": np.linalg.norm(SMOOTH.gradient(mean)),
            "consensus": np.linalg.norm(x - mean) / np.linalg.norm(x),
            "first_entry": x[0, 0],
            "bits_sent": alone.bits_sent,
        }
        assert {name: curves[name][place] for name in expected} == pytest.approx(expected)
    assert {name: found.rows[0][name] for name in expected} == pytest.approx(expected)


def test_metrics_are_not_timed():
    def slow(x_agents):
        time.sleep(0.02)
        return 1.0

    (row,) = dg.compare(SMOOTH, RING, ["dipgm"], metrics=[slow], tol=0, max_iter=20).rows
    assert row["seconds"] < 0.2


@pytest.mark.parametrize("problem", [SMOOTH, LASSO])
def test_a_run_ends_at_its_goal_without_a_reference(problem):
    found = dg.compare(problem, RING, ["auto", "dipgm"], metrics=["gradient"], tol=1e-6)
    assert found.x_ref is None
    for row in found.rows:
        assert row["converged"] and row["gradient"] <= 1e-6
        assert found.curves[row["method"]][0]["gradient"][-2] > 1e-6
        x = found.results[row["method"]].x
        np.testing.assert_allclose(x, dg.reference_solution(problem), atol=1e-4)


@pytest.mark.parametrize(("cost", "column"), [("hops", "n_hops"), ("rows", "rows_touched")])
def test_a_budget_ends_each_run_in_the_round_that_spends_it(cost, column):
    budget = 300 if cost == "hops" else 30_000
    options = {"tol": 0, "cost": cost, "budget": budget, "batch_size": 4}
    found = dg.compare(SMOOTH, RING, ["dgd", "pmgt-lsvrg", "gt-sarah"], **options)
    for result in found.results.values():
        assert result.history[column][-2] < budget <= result.history[column][-1]
        assert result.outcome is dg.Outcome.OUT_OF_BUDGET


@dg.method(tunes={"mixes": [1, 2, 4, 8]})
def repeated(ops, mixes=8):
    tau = ops.tau(1 / ops.largest(ops.lipschitz))
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        mixed = trial = ops.prox(ops.x - tau * (ops.gradient(ops.x) - dual), tau)
        for _ in range(mixes):
            mixed = ops.computed(mixed - ops.laplacian(mixed) / 2)
        dual -= (trial - mixed) / tau
        ops.x[:] = mixed


@pytest.mark.parametrize("method", [repeated, "dapg", "pmgt-saga"])
def test_tuning_lowers_the_chosen_cost_and_says_how(method):
    fixed = {str(k): (method, {"mixes": k}) for k in (1, 2, 4, 8)}
    by_hand = dg.compare(LASSO, RING, fixed, tune=True).rows
    assert all("mixes" not in row["tuned"] for row in by_hand)
    found = dg.compare(LASSO, RING, [method], tune=True, cost="hops")
    (row,) = found.rows
    assert row["n_hops"] <= 1.3 * min(one["n_hops"] for one in by_hand if one["converged"])
    assert f"mixes={row['tuned']['mixes']}" in found.table()


def test_on_a_budget_tuning_lowers_the_goals_last_value():
    options = {"metrics": ["objective", "gradient"], "goal": "gradient", "tol": 0, "max_iter": 60}
    methods = {"dgd": ("dgd", {"tau": lambda k: 0.01 / k**0.5}), "beer": "beer"}
    plain, tuned = (dg.compare(SMOOTH, RING, methods, tune=tune, **options) for tune in (0, 12))
    for before, after in zip(plain.rows, tuned.rows, strict=True):
        assert after["gradient"] < before["gradient"] / 2 and after["n_rounds"] == 60


def test_exports_keep_metrics_labels_and_costs(tmp_path):
    methods = {dg.Latex(r"$\beta$-NIDS"): "nids", "a_b $5": "dipgm", "refused": "beer"}
    metrics = {"gradient": "gradient", dg.Latex("$x_1$"): first_entry, "a/b": first_entry}
    found = dg.compare(LASSO, RING, methods, metrics=metrics, seeds=3, tune=3)
    found.save(tmp_path / "all.npz")
    for copy in (
        found,
        dg.load_comparison(tmp_path / "all.npz"),
        pickle.loads(pickle.dumps(found)),
    ):
        latex = copy.table("latex")
        assert latex == found.table("latex")
        for text in (r"$\beta$-NIDS", r"a\_b \$5", "$x_1$", "hops", "bits sent", "rows touched"):
            assert text in latex
        figure = copy.plot(tmp_path / "figure.pdf", ("rounds", "bits", "time"))
        assert len(figure.axes) == 9
        assert [text.get_parse_math() for text in figure.legends[0].get_texts()] == [True, False]
    assert found.table("csv", ["hops", "a/b"]).startswith("method,seed,n_hops,a/b\r\n")
    assert "bits" not in found.table("latex", columns=["rounds", "gradient"])
    with pytest.raises(ValueError, match="unknown column 'hop'"):
        found.table(columns=["hop"])


def test_a_curve_ends_where_its_median_run_does():
    found = dg.compare(
        LASSO, lambda seed: dg.Network.random(5, 0.4 + seed / 7, seed), "pg-extra", seeds=5
    )
    rounds = sorted(row["n_rounds"] for row in found.rows)
    across, up = found.plot(None, "rounds").axes[0].lines[0].get_data()
    assert across[-1] == rounds[2] < rounds[-1]
    assert up[-1] <= 1e-5 < up[-2]


def test_a_sweep_on_a_budget_plots_the_goal():
    problem = dg.Problem(SHARDS, dg.Logistic(), smooth_penalty=dg.GemanMcClure(0.05))
    options = {"metrics": ["gradient"], "tol": 0, "max_iter": 50}
    found = dg.sweep(problem, dg.Network.ring, ["beer"], vary="agents", values=[3, 6], **options)
    drawn = found.plot().axes[0].lines[0].get_ydata()
    assert drawn.tolist() == [row["gradient"] for row in found.rows]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["gradeint"]}, "did you mean 'gradient'"),
        ({"metrics": [lambda x: 1.0, lambda x: 2.0]}, "as a dict by name"),
        ({"metrics": {"seconds": first_entry}}, "'seconds' is taken"),
        ({"metrics": [np.copy]}, "'copy' must return one number"),
        ({"metrics": ["gap"], "goal": "accuracy"}, "unknown goal"),
        ({"budget": 10}, "needs its unit"),
        ({"cost": "time"}, "unknown cost"),
    ],
)
def test_bad_aims_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dg.compare(SMOOTH, RING, ["dipgm"], **options)


def test_the_command(dipgm, libsvm_file, table, tmp_path):
    np.save(tmp_path / "W.npy", np.full((3, 3), 1 / 3))
    status, output, errors = dipgm(
        *("compare", libsvm_file, "--loss", "logistic", "--smooth-penalty", "geman-mcclure:0.05"),
        *("--agents", 3, "--network", "ring", "--mixing", tmp_path / "W.npy", "--tune", 3),
        *("--methods", "diging", "--metrics", "gradient,accuracy", "--test", libsvm_file),
        *("--tol", 0, "--cost", "hops", "--budget", 40, "--json", "--out", tmp_path / "all.npz"),
    )
    assert status == 0, errors
    (row,) = json.loads(output)
    x = dg.load_comparison(tmp_path / "all.npz").results["diging"].x_agents.mean(axis=0)
    assert row["n_hops"] == 40
    assert row["accuracy"] == np.mean((table[0] @ x > 0) == (table[1] > 0))
