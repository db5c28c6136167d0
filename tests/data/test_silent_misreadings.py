"""Ordinary tables that could be read as other numbers without a word."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import dipgm_fast as dg
from dipgm_fast.estimators import DecentralizedRegressor

ROWS = pd.DataFrame({"a": [1.5, 2, 3, 4], "b": [0.5, 1, 0, 2], "y": [1.5, 2, 3, 5]})


@pytest.mark.parametrize("role", ["X", "y", "label", "by"])
def test_a_null_in_a_dictionary_column_is_missing(role):
    column = pa.chunked_array([pa.array([1.0, 2, None, 1]).dictionary_encode()])
    X = pa.table({"a": column}) if role == "X" else ROWS[["a"]]
    y = column if role in ("y", "label") else ROWS.y
    with pytest.raises(ValueError, match="NaN|missing"):
        shards = dg.partition(X, y, by=column) if role == "by" else [(X, y)]
        dg.Problem(shards, dg.Logistic() if role == "label" else dg.LeastSquares())


@pytest.mark.parametrize("wrap", [pa.array, memoryview, lambda v: pd.Series(v, copy=False)])
def test_a_stream_may_refill_its_buffers(wrap):
    def stream():
        x, y = np.zeros((2, 6))
        for k in (1, 2):
            x[:] = k * np.arange(6)
            y[:] = k * k * np.arange(6)
            yield pa.table({"a": x}), wrap(y)

    result = dg.solve(dg.Problem(stream(), dg.LeastSquares()), dg.Network.path(2))
    assert result.x == pytest.approx(9 / 5)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet"])
def test_a_decimal_comma_applies_to_text_alone(tmp_path, name):
    rows = pd.DataFrame({"a": [1.234, 2.125], "b": ["2,5", "1.003,5"], "y": [0.125, 2]})
    write = rows.to_excel if name.endswith("xlsx") else rows.to_parquet
    write(tmp_path / name, index=False)
    X, y = dg.load_data(tmp_path / name, decimal=",")
    assert X.tolist() == [[1.234, 2.5], [2.125, 1003.5]] and y.tolist() == [0.125, 2]


def test_row_numbers_and_codes_are_no_silent_features(tmp_path):
    ROWS.rename_axis("rownames").to_csv(tmp_path / "r.csv")
    with pytest.warns(UserWarning, match="rownames"):
        assert dg.load_data(tmp_path / "r.csv")[0].shape == (4, 2)
    coded = ROWS.assign(b=pd.Categorical([10, 20, 30, 10]))
    coded.to_parquet(tmp_path / "c.parquet")
    for read in (
        lambda: dg.load_data(tmp_path / "c.parquet"),
        lambda: dg.Problem([(coded[["a", "b"]], coded.y)], dg.LeastSquares()),
        lambda: dg.partition(coded[["a", "b"]], coded.y, 2),
    ):
        with pytest.warns(UserWarning, match="'b' is (declared )?categorical"):
            read()


def test_levels_that_are_one_and_that_may_be(tmp_path):
    def levels(*sites):
        for k, cells in enumerate(sites):
            ROWS.assign(b=cells).to_csv(tmp_path / f"{k}.csv", index=False)
        return dg.load_shards(tmp_path, categorical="b")

    shards = levels([1.0, 2, 3, 3], [1, 2, 2, 4])
    assert shards.feature_names == ["a", "b=1", "b=2", "b=3", "b=4"]
    assert shards[0][0][:, 1:].argmax(axis=1).tolist() == [0, 1, 2, 2]
    with pytest.warns(UserWarning, match="'placebo' and 'placebo.'"):
        levels(["placebo", "A+", "A-", "1.5"], ["placebo.", "A+", "A-", "15"])


def test_partition_keys(tmp_path):
    rows = ROWS.assign(site=["n", "n", "s", None], year=[2020, 2021, 2020, 2020])
    settings = {"format": "parquet", "partitioning_flavor": "hive"}
    ds.write_dataset(pa.table(rows), tmp_path, partitioning=["site", "year"], **settings)
    with pytest.raises(ValueError, match="'site' is missing"):
        dg.load_shards(tmp_path)
    with pytest.warns(UserWarning) as caught:
        dg.load_shards(tmp_path, missing="drop")
    assert "'year' is no feature" in str(caught[-1].message)
    with pytest.warns(UserWarning, match="left out"):
        shards = dg.load_shards(tmp_path, missing="drop", columns=["a", "year"], categorical="site")
    assert [X.tolist() for X, _ in shards] == [
        [[1.5, 2020, 1, 0]],
        [[2, 2021, 1, 0]],
        [[3, 2020, 0, 1]],
    ]


def test_parts_without_rows_or_values(tmp_path):
    ROWS.to_parquet(tmp_path / "0.parquet")
    ROWS[:0].to_parquet(tmp_path / "1.parquet")
    pq.write_table(pa.table(dict.fromkeys("aby", [None] * 2)), tmp_path / "2.parquet")
    (ROWS * np.nan).to_parquet(tmp_path / "3.parquet")
    with pytest.warns(UserWarning, match="no agent"):
        assert len(dg.load_shards(tmp_path)) == 1
    ROWS.assign(b=None).to_parquet(tmp_path / "4.parquet")
    ROWS.assign(y=np.nan).to_parquet(tmp_path / "5.parquet")
    assert dg.load_data(tmp_path, missing="drop")[1].tolist() == ROWS.y.tolist()


def test_an_absent_index_and_binary_labels(tmp_path):
    whole = pa.Table.from_pandas(ROWS.assign(y=[b"no", b"yes", b"no", b"yes"]).iloc[[0, 1, 3]])
    pq.write_table(whole.select(["a", "y"]), tmp_path / "t.parquet")
    assert dg.load_data(tmp_path / "t.parquet")[1].tolist() == ["no", "yes", "yes"]


def test_row_names_and_codes_in_an_estimators_frame():
    numbered = ROWS.rename_axis("rownames").reset_index().drop(columns="y")
    with pytest.warns(UserWarning, match="'rownames' names the rows"):
        dg.Problem([(numbered, ROWS.y)], dg.LeastSquares())
    with pytest.warns(UserWarning, match="'rownames' names the rows"):
        DecentralizedRegressor().fit(numbered, ROWS.y)
    coded = ROWS[["a"]].assign(b=pd.Categorical([10, 20, 30, 10]))
    with pytest.warns(UserWarning, match="'b' is categorical"):
        DecentralizedRegressor().fit(coded, ROWS.y)


@pytest.mark.parametrize("role", ["X", "y", "agents", "new X"])
def test_an_estimator_sees_a_null_in_a_dictionary_column(role):
    column = pa.chunked_array([pa.array([1.0, 2, None, 1]).dictionary_encode()])
    given = {"X": pa.table({"a": ROWS.a}), "y": ROWS.y, "agents": [0, 0, 1, 1]}
    given["new X"] = given["X"]
    given[role] = pa.table({"a": column}) if "X" in role else column
    new_rows = given.pop("new X")
    with pytest.raises(ValueError, match="NaN|missing"):
        DecentralizedRegressor().fit(**given).predict(new_rows)


def test_the_pieces_of_one_table_are_no_silent_strata(tmp_path):
    for k in range(2):
        (ROWS + k).to_parquet(tmp_path / f"part-0000{k}.snappy.parquet")
    with pytest.warns(UserWarning, match="depends on how the rows were split"):
        dg.Problem(dg.load_shards(tmp_path), dg.LeastSquares(), intercept="agent")
