import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import dipgm_fast as dg

X = [[0.5, 0, -1.25], [0, 0, 0], [0, 2, 1500.75]]
Y = [1, -1, 1]
LIBSVM = "+1 1:0.5 3:-1.25\n-1\n+1 2:2 3:1500.75\n"
CSV = "größe,b,Label,c\n0.5,0,1,-1.25\n0,0,-1,0\n0,2,1,1500.75\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def load(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dg.load_data(tmp_path / name, **options)


def assert_clean(loaded):
    assert (sp.csr_array(loaded[0]).toarray().tolist(), loaded[1].tolist()) == (X, Y)


@pytest.mark.parametrize(
    ("name", "text"), [("data", LIBSVM), ("data.csv", CSV), ("data.txt", EUROPEAN)]
)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        *(
            lambda text, code=code: text.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        *(
            lambda text, packer=packer: packer.compress(text.encode())
            for packer in (bz2, gzip, lzma)
        ),
        *(lambda text, end=end: text.replace("\n", end) for end in ("\r\n", "\r", "\n\n", " \n")),
        str.rstrip,
        lambda text: "# written by an export\n" + text,
    ],
)
def test_ways_of_saving_text(tmp_path, name, text, save):
    assert_clean(load(tmp_path, name, save(text)))


@pytest.mark.parametrize(
    "text",
    [
        "+1 qid:4 1:0.5 3:-1.25 # first\n-1 qid:4\n+1 qid:5 2:2 3:1500.75\n",
        "1 0:0.5 2:-1.25\n-1\n1 1:2 2:1500.75\n",
        LIBSVM.replace(" ", "\t"),
    ],
)
def test_libsvm_dialects(tmp_path, text):
    assert_clean(load(tmp_path, "data", text))


@pytest.mark.parametrize(
    "text",
    [
        *(CSV.replace(",", separator) for separator in "\t;| "),
        "Survey, 2024\n\n" + CSV,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1500", "1.500"),
        CSV.replace("1500.75", '"1,500.75"'),
        CSV.replace("\n0,0", "\n,,,\n0,0"),
        CSV.replace("\n", ",\n"),
        "\n".join(f"{k or ''},{line}" for k, line in enumerate(CSV.splitlines())),
    ],
)
def test_table_dialects(tmp_path, text):
    assert_clean(load(tmp_path, "data.csv", text, target="LABEL"))


def test_a_table_without_a_header(tmp_path):
    assert_clean(load(tmp_path, "data.csv", CSV.partition("\n")[2], target=2))


def test_a_test_file_narrower_than_its_training_file(tmp_path):
    assert load(tmp_path, "test", "1 2:7\n", n_features=3)[0].toarray().tolist() == [[0, 7, 0]]


@pytest.mark.parametrize("form", [np.array, sp.csc_matrix])
def test_arrays(tmp_path, form):
    scipy.io.savemat(tmp_path / "data.mat", {"A": form(X), "b": Y})
    np.savez_compressed(tmp_path / "data.npz", X=X, y=Y)
    assert_clean(dg.load_data(tmp_path / "data.mat"))
    assert_clean(dg.load_data(tmp_path / "data.npz"))


def test_one_file_per_agent_shares_the_columns(tmp_path):
    for name, text in {"agent10": "1 2:5\n", "agent2": "1 0:3\n", "agent9": "1 1:4\n"}.items():
        (tmp_path / name).write_text(text)
    assert (
        sp.vstack([X for X, _ in dg.load_shards(tmp_path)]).toarray().tolist()
        == np.diag([3, 4, 5]).tolist()
    )


def test_agents_tables_are_matched_by_column_name(tmp_path):
    (tmp_path / "a.csv").write_text("p,q,y\n1,2,3\n")
    (tmp_path / "b.csv").write_text("Y,Q,P\n3,2,1\n")
    assert [X.tolist() for X, _ in dg.load_shards(tmp_path)] == [[[1, 2]]] * 2


@pytest.mark.parametrize(
    "text", ["0 1\n1 2\n", "from,to\r\n1,2\r\n2,3\r\n", "# a path\n0\t1 {}\n2\t1 {}\n1 0\n"]
)
def test_edge_lists(tmp_path, text):
    (tmp_path / "edges").write_text(text)
    assert dg.load_network(tmp_path / "edges").edges.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("cell", ["NaN", "n/a", "#DIV/0!", "about 0", "0.5", "-1"])
def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path, cell):
    (tmp_path / "edges").write_text(f"from,to\n{cell},1\n1,2\n2,0\n")
    with pytest.raises(ValueError, match="line 2"):
        dg.load_network(tmp_path / "edges")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d", LIBSVM + "\n1 2:x\n", "line 5"),
        ("d", LIBSVM + "1 2:\n", "line 4"),
        ("d", LIBSVM + "1 2:1 2:3\n", "line 4"),
        ("d", LIBSVM + "1 2:nan\n", "line 4: a value is NaN"),
        ("d", LIBSVM + "1 2000000000:1\n", "line 4: a feature index exceeds the limit"),
        ("d", LIBSVM + "1 99999999999999:1\n", "line 4.*limit"),
        ("d", "", "empty"),
        ("d.bz2", bz2.compress(LIBSVM.encode())[:-9], "truncated"),
        ("d.csv", CSV + "1,,1,2\n", "line 5: column 'b': the cell is missing"),
        ("d.csv", CSV + "1,2,1\n", "line 5: a cell is missing"),
        ("d.csv", CSV + "1,2,1,2,3\n", "line 5: there are too many cells"),
        ("d.csv", CSV.replace("0.5", "NA"), "line 2: column 'größe': 'NA' is not a number"),
        ("d.csv", "a;y\n1,234;1\n2;0\n", "line 2.*ambiguous"),
        ("d.csv", CSV.replace("Label", "price"), "which column is the target"),
        ("d.csv", "#DIV/0!,1,2\n3,4,5\n", "has no header"),
        ("d.npz", "not an archive", "damaged"),
        ("d.mat", "not a matrix", "damaged"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load(tmp_path, name, content)


def test_an_archive_that_expands_without_end_is_refused(tmp_path):
    with pytest.raises(ValueError, match="expands"):
        load(tmp_path, "d.bz2", bz2.compress(b"1 1:1\n" * 2**16 + b" " * 2**23) * 4000)


def test_an_array_file_that_claims_more_than_memory_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "d.npz", "w") as archive, archive.open("X.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        )
    with pytest.raises(ValueError, match="d.npz"):
        dg.load_data(tmp_path / "d.npz")


@pytest.mark.parametrize("scheme", ["iid", "sorted", "dirichlet", "uneven"])
@pytest.mark.parametrize("n_agents", [1, 7, 60])
def test_partitions_use_every_row_once(scheme, n_agents):
    rows = np.arange(60)[:, None]
    labels = np.arange(60) % 3
    shards = dg.partition(rows, labels, n_agents, 1, scheme=scheme, alpha=0.1)
    assert len(shards) == n_agents and all(len(y) and (X[:, 0] % 3 == y).all() for X, y in shards)
    assert sorted(np.concatenate([X[:, 0] for X, _ in shards])) == list(range(60))


def test_partitions_have_their_own_skew():
    rows = np.arange(600)[:, None] % 5
    labels = np.arange(600) % 2

    def spread(measure, **options):
        return np.std([measure(y) for _, y in dg.partition(rows, labels, 6, **options)])

    assert (
        spread(np.mean)
        < 0.1
        < spread(np.mean, scheme="dirichlet")
        < spread(np.mean, scheme="sorted")
        == 0.5
    )
    assert spread(len) == 0 < spread(len, scheme="uneven")
    assert [set(X[:, 0]) for X, _ in dg.partition(rows, labels, by=0)] == [{k} for k in range(5)]
