"""What a release offered still works, and what it stored still opens."""

import dataclasses
import json
import pickle

import joblib
import numpy as np
import pytest

import dipgm_fast as dg

from .. import interface, pinned
from ..engine.test_saving import RING, STORED, stored_problem
from ..processes import python, run

NOW = json.loads(interface.as_text(interface.describe()))
X = (np.arange(240).reshape(60, 4) ** 3 % 11 - 5) / 4


def stored(name):
    return joblib.load(STORED / f"{name}-a77f50c.joblib")


@pytest.fixture(params=["a77f50c", "2b4eeb6", "bd35482"])
def released(request):
    return json.loads((STORED / f"interface-{request.param}.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def later():
    return pickle.loads((STORED / "others-2b4eeb6.pickle").read_bytes())


@pytest.fixture(scope="module")
def third():
    return pickle.loads((STORED / "others-bd35482.pickle").read_bytes())


@pytest.fixture(scope="module")
def others():
    return pickle.loads((STORED / "others-a77f50c.pickle").read_bytes())


# `directed` was False unless given, so a file's declared direction was lost. It is now None unless
# given, which reads every other file as before. True and False mean what they did.
def with_the_released_default_of_directed(parameters):
    return [
        [*one[:2], "False"] if one == ["directed", "KEYWORD_ONLY", "None"] else one
        for one in parameters
    ]


def test_every_name_keeps_its_parameters_their_order_and_their_defaults(released):
    for name, old in released["python"].items():
        new = NOW["python"][name]
        if old is None:
            continue
        if name == "dipgm_fast.load_network":
            old, new = map(with_the_released_default_of_directed, (old, new))
        # A parameter may gain a default.
        required = {one[0] for one in old if one[2] is None}
        new = [[one[0], one[1], None if one[0] in required else one[2]] for one in new]
        positional = [one for one in old if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(one in new for one in old), name
        assert all(
            default or kind.startswith("VAR")
            for _, kind, default in (p for p in new if p not in old)
        ), name


def test_every_flag_keeps_its_arguments_default_and_choices(released):
    for flag, old in released["command"].items():
        new = NOW["command"][flag]
        assert new["takes"] == old["takes"] and set(old["choices"]) <= set(new["choices"]), flag


def test_every_named_method_penalty_and_network_remains(released):
    for kind, names in released["words"].items():
        assert set(names) <= set(NOW["words"][kind]), kind


def test_pickled_estimators_predict_and_fit_again():
    y = X @ [1, -2, 0, 0.5] + np.arange(60) % 3
    for name, target in (
        ("regressor", y),
        ("classifier", np.array(["a", "b", "c"])[np.digitize(y, [0, 2])]),
    ):
        model = stored(name)
        assert model.score(X, target) > 0.6 and all(result.converged for result in model.results_)
        np.testing.assert_allclose(stored(name).fit(X, target).coef_, model.coef_, atol=1e-6)


def test_a_pickled_problem_and_network_give_the_same_bits_as_new_ones():
    old, new = (
        dg.solve(*pair, "dipgm", tol=0, max_iter=20)
        for pair in ((stored("problem"), stored("network")), (stored_problem(), RING))
    )
    np.testing.assert_array_equal(old.x_agents, new.x_agents)
    assert stored("network").spectral_gap == pytest.approx(RING.spectral_gap)


def test_a_pickled_result_predicts_saves_and_starts_a_solve(tmp_path):
    result = stored("result")
    result.save(tmp_path / "again")
    np.testing.assert_array_equal(dg.load_result(tmp_path / "again").predict(X), result.predict(X))
    again = dg.solve(stored_problem(), RING, x0=result)
    assert again.converged and again.n_iter < result.n_iter
    np.testing.assert_allclose(again.x, result.x, atol=1e-6)


@pytest.mark.parametrize("name", ["rows", "counts", "quadratic"])
def test_pickled_problems_keep_their_data_in_every_layout(others, name):
    problem = others["problems"][name]
    for copy in (problem, pickle.loads(pickle.dumps(problem))):
        point = np.full(copy.n_features + copy.intercept, 0.05)
        assert copy.objective(point) == pytest.approx(others["objectives"][name], rel=1e-13)
        assert dg.solve(copy, dg.Network.path(3)).converged


def test_every_other_public_object_unpickles(others):
    for name, penalty in others["penalties"].items():
        assert penalty.value(np.full(8, 0.01)) == pytest.approx(others["values"][name])
    assert dg.Huber(0.7) in others["losses"] and others["inner"] == dg.Inner("dx/k", "cv")
    assert others["progress"].n_iter == 1 and others["certified"].x.tolist() == [1.0]
    assert [type(warning) for warning in others["warnings"]] == [
        dg.ConvergenceWarning,
        dg.StepSizeWarning,
    ]
    assert "converged" in others["comparison"].table()


@pytest.mark.parametrize("name", ["result", "problem"])
def test_a_pickle_loads_before_the_package_is_imported(name):
    done = run(
        python(
            "import sys, joblib; print(joblib.load(sys.argv[1]))", STORED / f"{name}-a77f50c.joblib"
        )
    )
    assert done.stdout.startswith(f"{name.title()}(")


CHECKPOINTS = {f"v2-{name}": call for name, call in pinned.CHECKPOINTS.items()}
CHECKPOINTS |= {f"v3-{name}": call for name, call in pinned.LATER_CHECKPOINTS.items()}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_each_routes_checkpoint_resumes(name, tmp_path):
    pose, network, options, written_at = CHECKPOINTS[name]
    path = tmp_path / "state"
    path.write_bytes((STORED / f"checkpoint-{name}.npz").read_bytes())
    seen = []
    resumed = dg.solve(pose(), network, checkpoint=path, callback=seen.append, **options)
    assert resumed.converged
    assert seen[0].n_iter == written_at + 1
    assert len(resumed.history["bits_sent"]) == resumed.n_iter
    assert resumed.history["bits_sent"][-1] == resumed.bits_sent
    assert (np.diff(resumed.history["bits_sent"]) >= 0).all()
    assert resumed.objective == pytest.approx(dg.solve(pose(), RING, tol=1e-9).objective, rel=1e-7)


@pytest.mark.parametrize("ending", ["npz", "json"])
def test_results_of_format_2_open_whole(later, ending):
    result = dg.load_result(STORED / f"result-v2.{ending}")
    np.testing.assert_equal(dataclasses.asdict(result), dataclasses.asdict(later["result"]))
    assert len(result.history["objective"]) == result.n_iter
    assert result.simulated_seconds(1, np.inf) > 0
    again = dg.solve(pinned.private(), RING, x0=result)
    np.testing.assert_allclose(again.x, result.x, atol=1e-6)


def test_comparisons_of_format_1_open_print_plot_and_save(later, tmp_path):
    for comparison in (dg.load_comparison(STORED / "comparison-v1.npz"), later["comparison"]):
        assert [row["method"] for row in comparison.rows] == ["auto", "dipgm"] * 2
        assert "converged" in comparison.table()
        assert comparison.plot().axes
        comparison.save(tmp_path / "again.npz")
        assert dg.load_comparison(tmp_path / "again.npz").table("csv") == comparison.table("csv")


def test_the_second_releases_problems_unpickle(later):
    for name, problem in later["problems"].items():
        result = dg.solve(problem, later["networks"][0])
        assert result.objective == pytest.approx(later["objectives"][name], rel=1e-7)


def test_the_second_releases_other_objects_unpickle(later):
    for name, penalty in later["penalties"].items():
        assert penalty.value(np.full(8, 0.01)) == pytest.approx(later["values"][name])
    assert later["networks"][1].directed
    assert later["losses"] == [dg.Gamma(), dg.Multinomial(), dg.Huber(0.7)]
    assert later["conditions"][1] == dg.Conditions(0.5, 0.1, 2, 0.1, dg.TopK(0.5), seed=3)
    assert later["inner"] == dg.Inner("dx/k", "cv")
    assert later["progress"].n_iter == 1
    assert later["path"].coefs.shape == (3, 4)
    assert later["validation"].result.converged
    assert "dipgm" in later["sweep"].table()


def test_the_second_releases_estimators_predict(later):
    y = X @ [1, -2, 0, 0.5] + np.arange(60) % 3
    labels = np.array(["a", "b", "c"])[np.digitize(y, [0, 2])]
    assert all(model.score(X, y) > 0.6 for model in later["regressors"])
    assert all(model.score(X, labels) > 0.6 for model in later["classifiers"])


@pytest.mark.parametrize("ending", ["npz", "json"])
def test_results_of_format_4_open_whole(third, ending):
    result = dg.load_result(STORED / f"result-v4.{ending}")
    np.testing.assert_equal(dataclasses.asdict(result), dataclasses.asdict(third["result"]))
    again = dg.solve(pinned.sparse_sites(), RING, "nids", x0=result)
    assert again.n_iter < result.n_iter
    np.testing.assert_allclose(again.intercepts, result.intercepts, atol=1e-4)


def test_comparisons_of_format_2_open_print_and_plot(third):
    comparison = dg.load_comparison(STORED / "comparison-v2.npz")
    assert comparison.table("csv") == third["comparison"].table("csv")
    assert comparison.plot().axes


def test_the_third_releases_problems_unpickle(third):
    for name, problem in third["problems"].items():
        result = dg.solve(problem, RING)
        assert result.objective == pytest.approx(third["objectives"][name], rel=1e-7)


def test_the_third_releases_other_objects_unpickle(third):
    assert "x0" in str(third["inference"])
    assert third["path"].coefs.shape == (3, 4)
    assert third["validation"].result.converged
    assert third["progress"].n_iter == 1
    assert third["outcome"] is dg.Outcome.NO_OPTIMUM
    assert third["loss"] == dg.Cox()


def test_the_third_releases_estimators_predict_and_fit_again(third):
    y = X @ [1, -2, 0, 0.5] + np.arange(60) % 3
    labels = np.array(["a", "b", "c"])[np.digitize(y, [0, 2])]
    for kind, target in (("regressors", y), ("classifiers", labels)):
        for model in third[kind]:
            assert model.score(X, target) > 0.6
            assert model.fit(X, target).score(X, target) > 0.6


def test_a_checkpoint_of_strata_that_were_centred_on_an_outlier_resumes(tmp_path):
    path = tmp_path / "state"
    path.write_bytes((STORED / "checkpoint-v3-outlier-sites.npz").read_bytes())
    resumed = dg.solve(pinned.outlier_sites(), RING, checkpoint=path)
    assert resumed.objective == pytest.approx(dg.solve(pinned.outlier_sites(), RING).objective)


def test_a_checkpoint_whose_steps_came_from_released_lipschitz_constants_resumes(tmp_path):
    path = tmp_path / "state"
    path.write_bytes((STORED / "checkpoint-v3-derived-steps.npz").read_bytes())
    problem = pinned.wide()
    options = {"tau": 1.5 / problem.lipschitz, "tol": 0, "max_iter": 30}
    with pytest.raises(ValueError, match="another method"):
        dg.solve(problem, RING, "nids", checkpoint=path, **options)
    seen = []
    with pytest.warns(UserWarning, match="another choice of steps.*all the same"):
        resumed = dg.solve(problem, RING, "dipgm", checkpoint=path, callback=seen.append, **options)
    assert seen[0].n_iter == 11
    unbroken = dg.solve(problem, RING, "dipgm", **options)
    np.testing.assert_allclose(resumed.x_agents, unbroken.x_agents, atol=1e-4)
    with pytest.raises(ValueError, match="another choice of steps"):
        dg.solve(problem, RING, "dipgm", checkpoint=path, tau=1 / problem.lipschitz)


def test_a_checkpoint_of_a_users_method_on_wide_shards_resumes(tmp_path):
    path = tmp_path / "state"
    path.write_bytes((STORED / "checkpoint-v3-own-method-wide.npz").read_bytes())
    call = pinned.wide(), RING, pinned.diffusion
    with pytest.warns(UserWarning, match="another method.*all the same"):
        resumed = dg.solve(*call, tol=0, max_iter=30, checkpoint=path)
    unbroken = dg.solve(*call, tol=0, max_iter=30)
    assert not np.array_equal(resumed.x_agents, unbroken.x_agents)
    np.testing.assert_allclose(resumed.x_agents, unbroken.x_agents, atol=1e-4)
