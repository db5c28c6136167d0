import csv
import io
import json

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import dipgm_fast as dg
from dipgm_fast._comparison import reproduce
from dipgm_fast._methods.registry import METHODS

from ..samples import distinct_lassos, make_shards, relative_error

RING = dg.Network.ring(5)
LABEL = "=a|b_$1 & 50% <i>\n\\x"


@pytest.fixture(scope="module")
def problem():
    return dg.Problem(make_shards(), dg.LeastSquares(), distinct_lassos(5), 0.1)


@pytest.fixture(scope="module")
def comparison(problem):
    methods = {
        LABEL: "dipgm",
        "auto": "auto",
        "too fast": ("pg-extra", {"tau": 50}),
        "extra": "extra",
    }
    return dg.compare(problem, RING, methods, seeds=2)


def test_rows_hold_each_methods_counts_and_fate(problem, comparison):
    first, _, diverged, refused = comparison.rows[:4]
    alone = dg.solve(problem, RING, "dipgm", x_ref=comparison.x_ref, tol=1e-5)
    assert [first[name] for name in ("n_rounds", "n_inner", "n_gradients")] == [
        alone.n_iter,
        alone.n_inner,
        5 * alone.n_iter,
    ]
    assert first["relative_error"] == pytest.approx(
        relative_error(alone.x_agents, comparison.x_ref)
    )
    assert diverged["status"].startswith("diverged") and refused["status"].startswith("refused")
    assert [row["seed"] for row in comparison.rows] == [0] * 4 + [1] * 4


def test_users_text_stays_text(comparison):
    assert json.loads(comparison.table("json"), parse_constant=pytest.fail)[0]["method"] == LABEL
    assert next(csv.DictReader(io.StringIO(comparison.table("csv"))))["method"] == "'" + LABEL
    assert r"=a\|b\_\$1 \& 50% &lt;i\>\\n\\x" in comparison.table("markdown")
    assert (
        r"=a\textbar{}b\_\$1 \& 50\% \textless{}i\textgreater{}\textbackslash{}n"
        in comparison.table("latex")
    )
    assert len(str(comparison).splitlines()) == 6


def test_plots(problem, comparison, tmp_path):
    figure = comparison.plot(tmp_path / "methods.png")
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "rounds",
        "hops",
        "seconds",
        "rounds",
        "rounds",
        "",
    ]
    result = dg.solve(problem, RING, history=True)
    drawn = result.plot(tmp_path / "result.pdf").axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, result.history["residual"])
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def test_the_step_search_only_helps():
    problem = dg.Problem(make_shards("logistic"), dg.Logistic(), dg.L1(0.01), 0.01)
    plain, tuned = (
        dg.compare(problem, RING, ["dipgm", "diging", "pg-admm"], tune=tune)
        for tune in (False, True)
    )
    assert all(
        after["n_rounds"] < before["n_rounds"]
        for before, after in zip(plain.rows, tuned.rows, strict=True)
    )


def test_the_command_compares_every_method(dipgm, libsvm_file, tmp_path):
    outs = [
        argument
        for ending in ("csv", "md", "tex")
        for argument in ("--out", tmp_path / f"table.{ending}")
    ]
    options = [
        "--penalty",
        "l1:0.01",
        "--l2",
        0.1,
        "--agents",
        5,
        "--partition",
        "dirichlet",
        "--seeds",
        2,
    ]
    status, output, _ = dipgm("compare", libsvm_file, *options, "--methods", "all", "--json", *outs)
    failed = {row["method"] for row in json.loads(output) if not row["converged"]}
    unsuited = {name for name, one in METHODS.items() if one.penalties == "none" or not one.exact}
    assert status == 0
    assert len(json.loads(output)) == 2 * len(METHODS)
    assert failed <= unsuited
    assert (tmp_path / "table.tex").read_text().startswith("\\begin{tabular}")


def test_reproduce_names_missing_files(dipgm, tmp_path):
    (tmp_path / "a9a").touch()
    status, _, errors = dipgm("reproduce", "--data", tmp_path)
    assert status == 2 and "covtype, ijcnn1" in errors and reproduce.SOURCE in errors


def test_reproduce_writes_every_figure_and_table(dipgm, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "_TABLE_ROUNDS", 30)
    for name in ("a9a", "covtype", "ijcnn1"):
        dump_svmlight_file(
            *make_shards("logistic", [200], 20)[0], str(tmp_path / name), zero_based=False
        )
    status, output, _ = dipgm("reproduce", "--data", tmp_path, "--out", tmp_path / "out")
    assert status == 0 and output.count("## ") == 4 and output.count("dipgm, ε") == 20
    assert len(list((tmp_path / "out").glob("figure*.png"))) == 4


def test_a_reference_for_thousands_of_different_weights():
    shards = make_shards(sizes=[2] * 2000)
    weights = np.linspace(0, 0.2, 2000)
    own, mean = (
        dg.Problem(shards, dg.LeastSquares(), penalty)
        for penalty in (list(map(dg.L1, weights)), dg.L1(0.1))
    )
    assert relative_error(dg.reference_solution(own), dg.reference_solution(mean)) < 1e-9


def test_a_figure_for_a_paper(problem, tmp_path):
    study = dg.compare(
        problem,
        RING,
        ["dipgm", "pg-extra"],
        seeds=3,
        conditions=dg.Conditions(edge_failure=0.2),
        latency=0.1,
    )
    figure = study.plot(tmp_path / "one.pdf", "rounds")
    figure.savefig(tmp_path / "again.pdf")
    assert all(
        b"/Type3" not in (pdf := file.read_bytes()) and b"/FontFile2" in pdf
        for file in tmp_path.iterdir()
    )
    (axes,) = figure.axes
    assert (figure.get_figwidth(), len(axes.collections)) == (3.5, 2)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["D-iPGM", "PG-EXTRA"]
    assert len({(line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 2
    counts = sorted(row["n_rounds"] for row in study.rows[::2])
    assert axes.lines[0].get_xdata()[-1] == counts[1]
    assert f"{counts[1]} ({counts[0]}–{counts[2]})" in str(study)
    assert len(study.plot(None, ["bits", "rows", "simulated"], width="column").axes) == 3


def test_tables_fit_and_mark_the_best(comparison):
    assert max(map(len, str(comparison).splitlines())) <= 100
    lines = comparison.table("latex").splitlines()
    assert (lines[1], lines[3], lines[-2]) == (r"\toprule", r"\midrule", r"\bottomrule")
    assert [r"\textbf" in line.replace(r"\&", "").split(" & ")[1] for line in lines[4:-2]] == [
        False,
        True,
        False,
        False,
    ]


def test_a_comparison_is_saved_whole(comparison, tmp_path):
    comparison.save(tmp_path / "all.npz")
    loaded = dg.load_comparison(tmp_path / "all.npz")
    assert loaded.table("csv") == comparison.table("csv")
    np.testing.assert_array_equal(loaded.results["auto"].x, comparison.results["auto"].x)
    np.testing.assert_array_equal(
        *(one.plot().axes[3].lines[0].get_xydata() for one in (loaded, comparison))
    )


def test_ctrl_c_keeps_the_finished_runs(problem):
    def impatient(agents, x):
        raise KeyboardInterrupt
        yield x

    with pytest.warns(UserWarning, match="after 1 of 3 runs"):
        partial = dg.compare(problem, RING, ["dipgm", impatient, "nids"])
    assert partial.interrupted
    assert [row["converged"] for row in partial.rows] == [True]


@pytest.mark.parametrize(
    ("vary", "values"),
    [
        ("agents", [4, 16]),
        ("connectivity", [1.0, 0.4]),
        ("activation", [1, 0.3]),
        ("batch_size", [30, 1]),
    ],
)
def test_sweeps(vary, values):
    problem = dg.Problem(make_shards("logistic"), dg.Logistic(), dg.L1(0.01), 0.1)
    found = dg.sweep(
        problem, dg.Network.path, ["dipgm", "dgd"], vary=vary, values=values, seeds=2, max_iter=4000
    )
    easy, hard = (found.comparisons[value].summary()[0]["n_rounds"] for value in values)
    exact, inexact = found.plot().axes[0].lines
    assert easy < hard
    assert sorted(exact.get_ydata()) == [easy, hard]
    assert np.isnan(inexact.get_ydata()).all()


def test_heterogeneity_skews_the_labels():
    def note_slopes(agents, x):
        spreads.append(agents.gradient(x)[:, -1].std())
        yield x

    problem = dg.Problem(make_shards("logistic", [200] * 5), dg.Logistic(), l2=0.1, intercept=True)
    spreads = []
    dg.sweep(problem, RING, [note_slopes], vary="heterogeneity", values=[100, 0.05], max_iter=1)
    assert spreads[-1] > 5 * spreads[0]


def test_the_sweep_command(dipgm, libsvm_file, tmp_path):
    options = (
        "--l2",
        0.1,
        "--agents",
        4,
        "--methods",
        "tripd",
        "--json",
        "--plot",
        tmp_path / "loss.pdf",
    )
    status, output, _ = dipgm(
        "sweep", libsvm_file, *options, "--vary", "message-loss", "--values", "0,0.7"
    )
    assert status == 0
    assert [(row["loss"], row["converged"]) for row in json.loads(output)] == [
        (0, True),
        (0.7, True),
    ]
