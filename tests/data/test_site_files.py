"""Tables from several sites, and graph files that declare what they hold."""

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import dipgm_fast as dg


def sites(folder, *texts):
    for k, text in enumerate(texts):
        (folder / f"site{k}.csv").write_text(text)
    return folder


CODES = [
    ["007", "7", "7.0", "7e0"],
    ["9007199254740992", "9007199254740993"],
    ["1", "1.10", "1.1", "A1"],
]


@pytest.mark.parametrize("codes", CODES)
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_codes_never_pass_through_a_float(tmp_path, codes, suffix):
    frame = pd.DataFrame({"code": codes, "y": np.arange(len(codes)) / 2})
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[suffix]
    write(tmp_path / f"a.{suffix}", index=False)
    write(tmp_path / f"b.{suffix}", index=False)
    names = dg.load_shards(tmp_path, categorical="code").feature_names
    assert sorted(names) == sorted(f"code={code}" for code in codes)


def test_a_code_is_one_level_at_every_site(tmp_path):
    folder = sites(tmp_path, "code,y\n042,1\n5,2\n", "code,y\nE11,1\n042,2\n")
    assert len(dg.load_shards(folder, categorical="code").feature_names) == 3


def test_a_typed_na_is_a_level(tmp_path):
    pd.DataFrame({"land": ["NA", "null", "EU"], "y": [0.5, 1, 2]}).to_parquet(
        tmp_path / "a.parquet"
    )
    assert dg.load_data(tmp_path / "a.parquet", categorical="land")[0].shape == (3, 3)


def test_labels_that_differ_in_case_between_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="'Yes'.*'yes'|'yes'.*'Yes'"):
        dg.load_shards(sites(tmp_path, "x,y\n1,Yes\n2,no\n", "x,y\n1,yes\n2,no\n"))


@pytest.mark.parametrize("row", ['1.5, 2, "a b"', '"1.5" , 2,"a b" ', "1.5,\t2 , a b"])
def test_a_file_reads_the_same_at_any_size(tmp_path, row):
    found = []
    for n_rows in (2, 200_000):
        (tmp_path / "a.csv").write_text("u, v, y\n" + f'{row}\n3, 4, "c"\n' * n_rows)
        X, y = dg.load_data(tmp_path / "a.csv")
        found.append((X[-2:].tolist(), y[-2:].tolist()))
    assert found == [([[1.5, 2], [3, 4]], ["a b", "c"])] * 2


def test_formulas_without_values_are_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "double", "y"], [1, "=2*A2", 3], [2, "=2*A3", 5]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="double"):
        dg.load_data(tmp_path / "a.xlsx")


def test_a_declared_row_of_totals_is_left_out_aloud(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 3], [2, 5], [3, 8]):
        book.active.append(row)
    book.active.add_table(
        openpyxl.worksheet.table.Table(displayName="T", ref="A1:B4", totalsRowCount=1)
    )
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(UserWarning, match="totals"):
        assert dg.load_data(tmp_path / "a.xlsx")[1].tolist() == [3, 5]


def test_a_named_index_is_left_out_aloud(tmp_path):
    frame = pd.DataFrame({"age": [31, 58, 44], "x": [1.0, 2, 4], "y": [2.0, 1, 0]})
    frame.set_index("age").to_parquet(tmp_path / "a.parquet")
    with pytest.warns(UserWarning, match="'age'"):
        assert dg.load_data(tmp_path / "a.parquet")[0].shape == (3, 1)


def test_a_column_that_one_site_left_blank_is_refused(tmp_path):
    with pytest.raises(ValueError, match="site0.*'v'"):
        dg.load_shards(sites(tmp_path, "u,v,y\n1,,3\n2,,1\n", "u,v,y\n1,2,3\n2,3,4\n"))


def test_pandas_missing_value_gets_the_message_of_none():
    messages = []
    for missing in (None, pd.NA):
        y = np.array(["a", missing, "b"], object)
        with pytest.raises(ValueError) as caught:
            dg.Problem([(np.eye(3), y)], dg.Logistic())
        messages.append(str(caught.value).replace("<NA>", "None"))
    assert messages[0] == messages[1]


def test_a_partition_is_an_agent(tmp_path):
    for site, part, y in (("a", 0, 1.5), ("a", 1, 2.5), ("b", 0, 3.5)):
        (tmp_path / f"site={site}").mkdir(exist_ok=True)
        file = tmp_path / f"site={site}" / f"part-{part}.parquet.gzip"
        pd.DataFrame({"x": [1.0], "y": [y]}).to_parquet(file, compression="gzip")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "site=a" / ".part-0.parquet.crc").touch()
    assert [y.tolist() for _, y in dg.load_shards(tmp_path)] == [[1.5, 2.5], [3.5]]


@pytest.mark.parametrize(
    "text, graph",
    [
        ("# Nodes: 4 Edges: 3\n3 2\n2 1\n1 0\n", nx.path_graph(4)),
        ("% sym unweighted\n1 2 1\n2 3 1\n3 1 1\n", nx.cycle_graph(3)),
        ("% bip unweighted\n1 1\n1 2\n2 1\n2 2\n", nx.cycle_graph(4)),
        ("% sym dynamic\n1 2 +1 0\n2 3 +1 1\n1 3 +1 2\n1 3 -1 3\n", nx.path_graph(3)),
    ],
)
def test_what_a_file_declares_outranks_a_guess(tmp_path, text, graph):
    (tmp_path / "out.graph").write_text(text)
    edges = dg.load_network(tmp_path / "out.graph").edges.tolist()
    assert nx.is_isomorphic(nx.Graph(edges), graph)


def test_a_third_column_of_zero_is_asked_about(tmp_path):
    (tmp_path / "a.txt").write_text("0 1 0\n1 2 15\n2 3 31\n3 0 47\n")
    with pytest.raises(ValueError, match="third_column"):
        dg.load_network(tmp_path / "a.txt")
    assert dg.load_network(tmp_path / "a.txt", third_column="time").n_edges == 4
    assert dg.load_network(tmp_path / "a.txt", third_column="weight").n_edges == 3


def test_graphml_keeps_its_direction(tmp_path):
    nx.write_graphml(nx.cycle_graph(4, nx.DiGraph), tmp_path / "a.graphml")
    assert dg.load_network(tmp_path / "a.graphml").directed
    assert not dg.load_network(tmp_path / "a.graphml", directed=False).directed
    nx.write_graphml(nx.path_graph(4, nx.DiGraph), tmp_path / "a.graphml")
    with pytest.raises(ValueError, match="directed=False"):
        dg.load_network(tmp_path / "a.graphml")
