import json

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import dipgm_fast as dg
from dipgm_fast._cli.terms import PENALTIES, TOPOLOGIES

from .. import convex
from ..processes import DIPGM, run
from ..samples import LOSSES, make_shards

GROUPS = [[0, 1, 2], [2, 3], [4, 5]]
D = np.arange(12.0).reshape(2, 6) % 5 - 2
SPELLINGS = {
    "l1:0.02": dg.L1(0.02),
    "equality:D.csv,b.txt": dg.LinearEquality(D, [-0.5, -1]),
    "l2-norm:0.02": dg.L2Norm(0.02),
    "linf:0.02": dg.LInf(0.02),
    "elastic-net:0.02,0.1": dg.ElasticNet(0.02, 0.1),
    "group-lasso:groups.txt,0.02": dg.GroupLasso(GROUPS, 0.02),
    "latent-group-lasso:groups.txt,0.02": dg.LatentGroupLasso(GROUPS, 0.02),
    "fused-lasso:0.01,0.02": dg.FusedLasso(0.01, 0.02),
    "oscar:0.01,0.002": dg.OSCAR(0.01, 0.002),
    "generalized-lasso:D.csv,0.02": dg.GeneralizedLasso(D, 0.02),
    "generalized-lasso:D{agent}.npy,0.02": [
        dg.GeneralizedLasso(D + agent, 0.02) for agent in range(4)
    ],
    "trend-filter:2,0.02": dg.GeneralizedLasso(np.diff(np.eye(6), 2, axis=0), 0.02),
    "graph-tv:edges.txt,0.02": dg.GeneralizedLasso([[1, 0, 0, 0, 0, -1]], 0.02),
    "box:-0.1,inf": dg.Box(-0.1, None),
    "ball:0.3": dg.Ball(0.3),
    "polyhedron:D.csv,b.txt": dg.Polyhedron(D, [-0.5, -1]),
    "l1:1e-2+ball:3e-1": dg.L1(0.01) + dg.Ball(0.3),
}


def solved(dipgm, *arguments):
    status, output, errors = dipgm("solve", *arguments, "--json", "--quiet")
    assert (status, errors) == (0, "")
    return json.loads(output)


def test_every_penalty_is_spelled_here():
    assert {spelling.partition(":")[0] for spelling in SPELLINGS} == set(PENALTIES)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_penalties(dipgm, libsvm_file, table, spelling, monkeypatch):
    monkeypatch.chdir(libsvm_file.parent)
    for name, text in {
        "groups.txt": "0 1 2\n2,3\n4 5\n",
        "edges.txt": "0 5\n",
        "b.txt": "-0.5\n-1\n",
    }.items():
        (libsvm_file.parent / name).write_text(text)
    np.savetxt("D.csv", D, delimiter=",")
    for agent in range(4):
        np.save(f"D{agent}.npy", D + agent)
    found = solved(
        dipgm, libsvm_file, "--loss", "logistic", "--penalty", spelling, "--l2", 0.05, "--agents", 4
    )
    optimum, value = convex.optimum(
        dg.partition(*table, 4), dg.Logistic(), SPELLINGS[spelling], 0.05
    )
    np.testing.assert_allclose(found["x"], optimum, atol=1e-5)
    assert found["converged"] and found["objective"] == pytest.approx(value) and found["n_iter"] > 0


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_from_one_file_per_agent(dipgm, tmp_path, loss):
    shards = make_shards(loss)
    for agent, (X, y) in enumerate(shards):
        np.savez(tmp_path / f"agent{agent}.npz", X=X, y=y)
    found = solved(dipgm, tmp_path, "--loss", loss.replace("huber", "huber:0.7"), "--l2", 0.1)
    np.testing.assert_allclose(
        found["x"], convex.optimum(shards, LOSSES[loss], None, 0.1)[0], atol=1e-5
    )


def test_quadratic_loss(dipgm, tmp_path):
    np.savez(tmp_path / "terms.npz", H=[np.eye(2), 3 * np.eye(2)], q=[[-4, 0], [0, 8]])
    np.testing.assert_allclose(
        solved(dipgm, tmp_path / "terms.npz", "--loss", "quadratic")["x"], [1, -2], rtol=1e-6
    )


@pytest.mark.parametrize("network", [*TOPOLOGIES, "file"])
def test_networks(dipgm, libsvm_file, table, network):
    edges = libsvm_file.with_name("edges")
    edges.write_text("0 1\n1 2\n2 3\n3 4\n4 5\n")
    options = ["--network", edges] if network == "file" else ["--network", network, "--agents", 6]
    np.testing.assert_allclose(
        solved(dipgm, libsvm_file, *options)["x"], np.linalg.lstsq(*table)[0], atol=1e-5
    )


def test_agents_by_a_column_and_predictions_by_name(dipgm, tmp_path):
    (tmp_path / "train.csv").write_text("site,a,b,price\nx,1,0,2\nx,0,1,3\ny,1,1,5\ny,2,1,7\n")
    (tmp_path / "new.csv").write_text("B;A\n10;1\n")
    solved(
        dipgm,
        tmp_path / "train.csv",
        "--target",
        "Price",
        "--by",
        "site",
        "--out",
        tmp_path / "fit",
    )
    assert len(dg.load_result(tmp_path / "fit").x_agents) == 2
    assert float(dipgm("predict", tmp_path / "fit", tmp_path / "new.csv")[1]) == pytest.approx(32)


def test_predict_on_a_narrower_file(dipgm, libsvm_file, table, tmp_path):
    x = solved(dipgm, libsvm_file, "--loss", "logistic", "--l2", 0.1, "--out", tmp_path / "fit")[
        "x"
    ]
    X = table[0] * [0, 1, 1, 1, 1, 0]
    dump_svmlight_file(X, table[1], str(tmp_path / "test"), zero_based=False)
    status, output, errors = dipgm("predict", tmp_path / "fit", tmp_path / "test")
    assert status == 0 and "accuracy" in errors
    assert output.split() == ["1" if margin > 0 else "-1" for margin in X @ x]


def test_an_unfinished_run_exits_1_and_can_go_on(dipgm, libsvm_file, tmp_path):
    status, output, errors = dipgm("solve", libsvm_file, "--max-iter", 1, "--out", tmp_path / "fit")
    assert status == 1 and "max_iter" in output and "warning" in errors
    assert solved(dipgm, libsvm_file, "--warm-start", tmp_path / "fit")["converged"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--loss", "logit"], "--loss"),
        (["--penalty", "l1"], "l1:WEIGHT"),
        (["--penalty", "l1:-1"], "non-negative"),
        (["--penalty", "group-lasso:absent,1"], "absent"),
        (["--agents", 0], "--agents"),
        (["--agents", 61], "60 rows"),
        (["--agents", "many"], "--agents"),
        (["--method", "simplex"], "--method"),
        (["--network", "mesh"], "--network"),
        (["--inner", "often"], "--inner"),
        (["--l2", "nan"], "l2"),
        (["--seed", -1], "seed"),
        (["--out", "absent/fit"], "--out"),
        (["--out", "."], "--out"),
        (["--checkpoint", "absent/state"], "checkpoint"),
        (["--option", "tol=1"], "tol"),
        (["absent.svm"], "absent.svm"),
    ],
)
def test_bad_input_is_one_line_and_status_2(dipgm, libsvm_file, arguments, message):
    status, output, errors = dipgm("solve", libsvm_file, *arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1) and message in errors


def test_the_input_is_never_overwritten(dipgm, libsvm_file):
    before = libsvm_file.read_bytes()
    assert dipgm("solve", libsvm_file, "--out", libsvm_file)[0] == 2
    assert libsvm_file.read_bytes() == before


def test_demo_and_info():
    demo = run([*DIPGM, "demo"])
    assert "converged" in demo.stdout
    assert "%|" not in demo.stderr
    assert {"threads", "threading layer", "cache"} <= json.loads(
        run([*DIPGM, "info", "--json"]).stdout
    ).keys()


def test_the_main_job(dipgm, data):
    status, output, errors = dipgm(
        "solve",
        data / "a9a.bz2",
        "--loss",
        "logistic",
        "--penalty",
        "l1:0.01",
        "--l2",
        1,
        "--agents",
        50,
    )
    assert (
        status == 0
        and "50 agents, 122 edges" in output
        and "converged" in output
        and "100%|" not in errors
    )
