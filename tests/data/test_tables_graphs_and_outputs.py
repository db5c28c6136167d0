"""Tables, frames and graphs as people save them, and the files that the command writes."""

import csv
import gzip
import json
import lzma
import os
import stat
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._cli.main import main

NAMES = ["Größe", "rain", "wind", "sun"]
X = np.random.default_rng(5).normal(size=(30, 4)).round(4)
Y = (X @ [2, 0, -1, 0.5] + 0.3 * np.sin(np.arange(30))).round(4)
TABLE = pd.DataFrame(X, columns=NAMES).assign(y=Y)
FIT = np.linalg.lstsq(X, Y)[0]
KITE = nx.krackhardt_kite_graph()


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)


@pytest.fixture
def run(capsys):
    def call(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out) if "--json" in line else out

    return call


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_are_matched_by_name(frame):
    def part(rows, order):
        return frame({NAMES[k]: X[rows, k] for k in order})

    shards = [(part(slice(15), [0, 1, 2, 3]), Y[:15]), (part(slice(15, 30), [3, 0, 2, 1]), Y[15:])]
    dg.solve(dg.Problem(shards, dg.LeastSquares()), dg.Network.path(2)).save("r.npz")
    result = dg.load_result("r.npz")
    assert result.feature_names == NAMES
    np.testing.assert_allclose(result.predict(part(slice(30), [2, 1, 3, 0])), X @ FIT, atol=1e-8)
    with pytest.raises(ValueError, match="no column 'sun'"):
        dg.Problem([shards[0], (part(slice(15), [0, 1, 2]), Y[:15])], dg.LeastSquares())


def write_row_names(path):
    Path(path).write_text(
        " ".join(TABLE.columns) + "\n" + TABLE.rename("r{}".format).to_csv(sep=" ", header=False)
    )


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("a.txt", write_row_names, {}),
        (
            "a.txt",
            lambda path: np.savetxt(path, TABLE, header=" ".join(TABLE.columns), encoding="utf-8"),
            {},
        ),
        (
            "a.csv",
            lambda path: TABLE.assign(memo="seen, twice", gap="").to_csv(path, index=False),
            {"drop": "memo"},
        ),
        (
            "a.csv",
            lambda path: TABLE.assign(z=1).to_csv(path, index=False),
            {"columns": ["Gro\u0308ße", *NAMES[1:]]},
        ),
        (
            "a.csv",
            lambda path: (
                TABLE.reindex([-1, *range(31)])
                .assign(sun=[1, *X[:, 3], 1])
                .to_csv(path, index=False)
            ),
            {"missing": "drop"},
        ),
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False, startrow=3, startcol=1), {}),
        ("a.parquet", TABLE.to_parquet, {}),
        (
            "a.mat",
            lambda path: scipy.io.savemat(
                path, {"X": X, "y": Y, "note": "hello", "more": {"a": 1}}
            ),
            {},
        ),
    ],
)
def test_tables(name, write, options):
    write(name)
    rows, targets = dg.load_data(name, **options)
    np.testing.assert_array_equal(rows, X)
    np.testing.assert_array_equal(targets, Y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1\n0.5,1.5\n2.5,3.25\n", "header"),
        ("?,?,1\n1,2,3\n4,5,6\n", "missing"),
        ("a,memo,y\n1,fine,2\n3,odd,4\n", "drop"),
    ],
)
def test_what_is_ambiguous_names_its_option(text, cause):
    Path("a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        dg.load_data("a.csv", target=-1)


def test_a_sparse_logical_matrix():
    ones = sp.random(3000, 200_000, 1e-5, "csc", rng=0).astype(bool)
    scipy.io.savemat("a.mat", {"X": ones, "y": np.arange(3000.0)})
    assert (dg.load_data("a.mat")[0] != ones).nnz == 0


def test_agents_agree_on_levels_and_predict_remembers_them(run):
    table = TABLE.assign(soil=["clay"] * 10 + ["sand"] * 10 + ["loam"] * 10)
    table[:15].to_csv("a.csv", index=False)
    table[15:].iloc[:, ::-1].to_csv("b.csv", index=False)
    assert run("solve a.csv b.csv --categorical soil --json --out r.json")["feature_names"][4:] == [
        "soil=clay",
        "soil=loam",
        "soil=sand",
    ]
    wide = np.column_stack((X, pd.get_dummies(table.soil))).astype(float)
    expected = wide @ np.linalg.lstsq(wide, Y)[0]
    np.testing.assert_allclose(
        run("predict r.json b.csv --json")["predictions"], expected[15:], atol=1e-6
    )
    np.testing.assert_allclose(dg.load_result("r.json").predict(table), expected, atol=1e-6)
    table.assign(soil="peat").to_csv("c.csv", index=False)
    assert "'peat'" in run("predict r.json c.csv", 2)


def test_offsets_follow_their_rows(run):
    TABLE.assign(base=np.arange(30.0), y=Y + np.arange(30)).to_csv("a.csv", index=False)
    np.testing.assert_allclose(
        run("solve a.csv --offset base --agents 3 --json --out r.npz")["x"], FIT, atol=1e-6
    )
    np.testing.assert_allclose(
        run("predict r.npz a.csv --json")["predictions"], X @ FIT + np.arange(30), atol=1e-6
    )


@pytest.mark.parametrize(
    "labels", [["@home", 'a,"b"\nc'], [True, False], ["007", "010"], ["x", "y", "z"]]
)
def test_labels_come_back_as_they_were_written(run, labels):
    TABLE.assign(
        y=[labels[k] for k in np.digitize(Y, [-1, 1] if len(labels) == 3 else [0])]
    ).to_csv("a.csv", index=False)
    run(
        f"solve a.csv --loss {'multinomial' if len(labels) == 3 else 'logistic'} --l2 0.01"
        " --intercept --out r.npz"
    )
    cells = [cell for (cell,) in csv.reader(run("predict r.npz a.csv").splitlines(keepends=True))]
    assert len(cells) == 30
    assert set(cells) == {str(label).replace("@", "'@") for label in labels}


def test_the_suffix_chooses_the_format(run):
    assert "wind" in run("solve t.csv --agents 3 --out r.csv")
    written = pd.read_csv("r.csv")
    assert written.feature.tolist() == NAMES
    np.testing.assert_allclose(written.coefficient, FIT, atol=1e-6)
    run("solve t.csv --agents 3 --out r.json")
    run("solve t.csv --agents 3 --out r.npz")
    text = dg.load_result("r.json")
    packed = dg.load_result("r.npz")
    np.testing.assert_array_equal(text.dual, packed.dual)
    np.testing.assert_array_equal(json.loads(Path("r.json").read_text())["x"], packed.x)
    for name in ("old.json", "old.csv"):
        packed.save(name)
        np.testing.assert_array_equal(dg.load_result(name).x, packed.x)


@pytest.mark.parametrize(
    "line",
    [
        "solve t.csv --out link.csv",
        "solve . --out t.csv",
        "solve t.csv --checkpoint t.csv",
        "solve t.csv --network e.txt --out e.txt",
        "path t.csv --penalty l1:w{agent}.txt --out w1.txt",
        "compare t.csv --out t.csv",
        "predict e.txt t.csv --out e.txt",
    ],
)
def test_no_input_is_overwritten(run, line):
    os.link("t.csv", "link.csv")
    for name in ("e.txt", "w1.txt"):
        Path(name).write_text("0 1\n")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert "is an input file" in run(line, 2)
    assert before == {file: file.read_bytes() for file in Path().iterdir()}


def test_a_file_keeps_its_mode_and_a_stream_its_past(run):
    Path("r.npz").touch(0o600)
    run("solve t.csv --out r.npz")
    assert stat.S_IMODE(os.stat("r.npz").st_mode) == 0o600
    os.chmod("r.npz", 0o400)
    assert "read-only" in run("solve t.csv --out r.npz", 2)
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        words = [
            sys.executable,
            "-m",
            "dipgm_fast",
            "predict",
            "r.npz",
            "t.csv",
            "--out",
            "/dev/stdout",
        ]
        subprocess.run(words, stdout=log, check=True)
    assert Path("log").read_text().startswith("earlier\n")
    assert len(Path("log").read_text().split()) == 31


def test_penalty_files(run):
    def fit(penalty):
        return run(f"solve t.csv --agents 2 --json --penalty {penalty}")["x"]

    Path("labels").write_text("wet\nwet\ndry\nwet\n")
    Path("lists").write_text("0 1 3\n2\n")
    np.testing.assert_allclose(
        fit("group-lasso:labels,0.5"), fit("group-lasso:lists,0.5"), atol=1e-6
    )
    Path("low.txt").write_text("-inf\n-inf\n0\n-Inf\n")
    assert fit("box:low.txt,inf")[2] == 0
    stack = np.random.default_rng(0).normal(size=(3, 4, 2))
    scipy.io.savemat("D.mat", {"D": stack})
    for agent in range(2):
        np.save(f"D{agent}.npy", stack[:, :, agent])
    assert fit("generalized-lasso:D.mat,0.1") == fit("generalized-lasso:D{agent}.npy,0.1")
    for kind in ("csr", "csc", "coo", "bsr", "dia"):
        sp.save_npz("D.npz", sp.csr_array(stack[:, :, 0]).asformat(kind))
        assert fit("generalized-lasso:D.npz,0.1") == fit("generalized-lasso:D0.npy,0.1")
    scipy.io.mmwrite("D.mtx", stack[:, :, 0])
    Path("D.mtx.xz").write_bytes(lzma.compress(Path("D.mtx").read_bytes()))
    np.testing.assert_allclose(
        fit("generalized-lasso:D.mtx.xz,0.1"), fit("generalized-lasso:D0.npy,0.1"), atol=1e-9
    )


def listed(top, pattern, name):
    return lambda path: Path(path).write_text(
        top + "".join(pattern.format(name(i), name(j)) for i, j in KITE.edges)
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        (
            "out.kite",
            listed("% sym positive\n% 18 10 10\n", "{} {} 3 1700000000\n", lambda k: k + 1),
        ),
        ("a.txt", listed("# Nodes: 10\n50\t50\n", "{}\t{}\n", lambda k: 50 + 11 * k)),
        ("a.txt", listed("10 18\n", "{} {}\n", int)),
        ("a.csv", listed("from,to,km\n", "{},{},0.5\n", lambda k: f"town {k}")),
        ("a.mtx", lambda path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(KITE))),
        (
            "a.csv",
            lambda path: nx.to_pandas_adjacency(nx.relabel_nodes(KITE, "n{}".format)).to_csv(path),
        ),
        ("a.graphml", lambda path: nx.write_graphml(KITE, path)),
    ],
)
def test_graphs(name, write):
    write(name)
    assert sorted(map(tuple, dg.load_network(name).edges.tolist())) == sorted(KITE.edges)


def test_named_nodes_meet_their_files(run):
    Path("sites").mkdir()
    for k, name in enumerate(["east", "hub", "west"]):
        TABLE[10 * k : 10 * k + 10].to_csv(f"sites/{name}.csv", index=False)
    Path("links.txt").write_text("hub east\nhub west\n")
    assert "west, hub, east" in run(
        "solve sites/west.csv sites/hub.csv sites/east.csv --network links.txt"
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.gz", lambda: gzip.compress(b"no-data-here\n" * 3_000_000, 1)),
        ("a.csv", lambda: b"x" * 30_000_000),
        ("a.mtx", lambda: b"%%MatrixMarket matrix array real general\n900000000 900000000\n1\n"),
    ],
)
def test_large_junk_is_refused(name, content):
    Path(name).write_bytes(content())
    for load in (dg.load_data, dg.load_network):
        with pytest.raises(ValueError, match=name):
            load(name)


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_gives_a_result_or_a_value_error(seed):
    rng = np.random.default_rng(seed)
    outcomes = set()
    texts = [
        TABLE[:4].to_csv(index=False),
        "1 1:0.5 3:2e-1\n-1 2:4 # note\n",
        "% kite\n1 2 .5\n2 3 1\n3 4 2\n",
    ]
    pieces = [*b',;"\n\r\t :#%-+.e09\x00\xff?']
    for _ in range(150):
        damaged = bytearray(texts[rng.integers(3)].encode())
        for place in rng.integers(len(damaged), size=rng.integers(4)):
            damaged[place : place + rng.integers(3)] = bytes(
                rng.choice(pieces, rng.integers(3)).tolist()
            )
        Path("f").write_bytes(damaged)
        for load in (dg.load_data, dg.load_network):
            try:
                outcomes.add(type(load("f")))
            except ValueError as error:
                outcomes.add(str(error).startswith("f"))
    assert outcomes == {tuple, dg.Network, True}


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": csv.QUOTE_ALL}])
def test_a_table_of_several_blocks(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120_000, 4)), columns=["a", "b", "c", "y"]).assign(
        kind=rng.choice(["p", "q"], 120_000)
    )
    table.loc[100_000, "b"] = np.nan
    table.to_csv("a.csv", index=False, **options)
    with pytest.raises(ValueError, match="line 100002"):
        dg.load_data("a.csv", drop="kind")
    rows, targets = dg.load_data("a.csv", categorical="kind", missing="drop")
    np.testing.assert_array_equal(
        np.column_stack((rows[:, :3], targets)), table.dropna().iloc[:, :4]
    )
    np.testing.assert_array_equal(rows[:, 4], table.dropna().kind == "q")
