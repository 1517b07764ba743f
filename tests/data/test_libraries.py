"""Polars, Arrow, xarray and scikit-fda objects mean what their own documentation says."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from funcreg.data import Curves, Layout, as_dataset
from funcreg.exceptions import DataError

X = np.arange(12.0).reshape(3, 4)
SQUARE = np.arange(9.0).reshape(3, 3)
TIMES = [0, 1, 4, 9]


def read(data, scalars=("age",), **layout):
    return as_dataset(data, curves=["x"], scalars=scalars, layout=Layout(**layout))


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pa.record_batch])
def test_tables_without_an_index_go_by_position(table):
    x, age = table(dict(zip("1234", X.T, strict=True))), pd.Series([5, 6, 7], index=[2, 0, 1])
    assert_array_equal(read({"x": x, "age": age}).curves["x"].values, X)
    for column in (table({"age": [5, 6, 7]}), table({"age": [5, 6, 7]})["age"]):
        assert read({"x": pd.DataFrame(X, [2, 0, 1]), "age": column}).scalars["age"].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "x", [xr.DataArray(pd.DataFrame(X)), Curves(X, index=pd.RangeIndex(3)), Curves(X, index=range(3))]
)
def test_labels_that_count_from_zero_are_labels(x):
    assert read({"x": x, "age": pd.Series([7, 5, 6], index=[2, 0, 1])}).scalars["age"].tolist() == [5, 6, 7]


def test_types_of_columns():
    grades = pl.Series(["mid", "low", "mid"], dtype=pl.Enum(["mid", "low"]))
    columns = {"id": [2**60, 2**60 + 1, None], "dose": [Decimal("0.5"), None, Decimal(2)], "grade": grades}
    table = pl.DataFrame(columns | {"x": X, "ok": [True, None, False], "unused": [{"a": 1}] * 3})
    for data in (table, table.to_pandas(use_pyarrow_extension_array=True).assign(id=pd.array(columns["id"]))):
        found = read(data, ["dose", "grade", "ok"], id="id")
        assert found.index[:2].tolist() == columns["id"][:2]
        assert_array_equal(found.scalars["dose"], [0.5, np.nan, 2])
        assert list(found.scalars["grade"].cat.categories) == ["mid", "low"]
        assert found.scalars["ok"].dtype == "boolean"
        assert_array_equal(found.curves["x"].values, X)
    with pytest.raises(DataError, match="'unused' holds lists or records"):
        read(table, ["unused"])


@pytest.mark.parametrize(
    "column", [pa.array, pl.Series, lambda rows: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(rows)))]
)
def test_a_null_in_a_list_column_is_a_gap_or_an_empty_curve(column):
    data = read({"x": column([None, [1.0, None], [3.0, 4.0]])}, [])
    assert_array_equal(data.curves["x"].values, [[np.nan, np.nan], [1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda table: pl.from_pandas(table).group_by("id").agg("t", "x").to_arrow(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.assign(t=table.t.dt.tz_convert(dt.timezone(dt.timedelta(hours=5.5)))),
        lambda table: table.assign(t=table.t.dt.tz_convert("dateutil/Asia/Kolkata")),
        lambda table: table.assign(t=table.t.astype(str)),
        lambda table: table.assign(t=table.t.astype("category")),
    ],
)
def test_the_time_zone_is_kept(convert):
    times = pd.date_range("2024-06-01 06:00", periods=2, freq="h", tz="Asia/Kolkata")
    x = read(convert(pd.DataFrame({"id": 1, "t": times, "x": [1, 2]})), [], id="id", time="t").curves["x"]
    assert_array_equal(x.axis.to_numbers(["2024-06-01 07:00"]), x.grid[1:])
    assert list(x.to_frame().columns.hour) == [6, 7]


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2023Q3", periods=4, freq="Q"),
        pd.period_range("2024-01-01", periods=4, freq="W"),
        pd.date_range("2024", periods=4, freq="3906250ns", tz="Europe/Paris"),
        pd.date_range("2024", periods=4, freq="8333us"),
        pd.timedelta_range(0, periods=4, freq="3906250ns"),
    ],
)
def test_labels_of_time_come_back_exactly(times):
    assert list(Curves(X, times).to_frame().columns) == list(times)


@pytest.mark.parametrize(
    "values",
    [
        [pd.Series(row, TIMES) for row in X],
        [pd.Series(row, TIMES)[::-1] if row[0] else pd.Series(row, TIMES) for row in X],
        [xr.DataArray(row, {"t": TIMES}) for row in X],
        {key: pd.Series(row, TIMES) for key, row in zip("abc", X, strict=True)},
        xr.DataArray(X, {"t": TIMES}, ("s", "t")),
    ],
)
def test_curves_keep_their_times(values):
    for curves in (Curves(values), read({"x": values}, []).curves["x"]):
        assert curves.grid.tolist() == TIMES
        assert_array_equal(curves.values, X)


def test_xarray_is_read_by_the_names_of_its_dimensions():
    data = xr.Dataset({"x": (("j", "s"), SQUARE.T), "age": ("s", [5, 6, 7])}, {"week": ("j", [0, 2, 9])})
    x = read(data).curves["x"]
    assert_array_equal(x.values, SQUARE)
    new = as_dataset(data[["x"]], curves=["x"], scalars=[], axes={"x": x.axis}, grids={"x": x.grid})
    assert_array_equal(new.curves["x"].values, SQUARE)
    assert read(data, [], time="week").curves["x"].grid.tolist() == [0, 2, 9]
    own = data.assign(week=(("j", "s"), SQUARE.T % 3 * 2))
    assert read(own, time="week").curves["x"].grid.tolist() == [0, 2, 4]
    with pytest.raises(DataError, match="'age' lies along 's', which is the time of 'x'"):
        read(data, id="j")
    with pytest.raises(DataError, match="Did you mean 'week'"):
        read(data, time="weak")


def test_dates_first_may_be_subjects_or_times():
    data = xr.Dataset({"x": (("when", "site"), SQUARE.T)}, {"when": pd.date_range("2024", periods=3)})
    with pytest.raises(DataError, match="id='site' or id='when'"):
        read(data, [])
    assert_array_equal(read(data, [], id="site").curves["x"].values, SQUARE)
    assert_array_equal(read(data.drop_vars("when").rename(when="depth"), []).curves["x"].values, SQUARE)
    assert_array_equal(read(data.rename(site="hour"), []).curves["x"].values, SQUARE.T)


def test_scikit_fda():
    from skfda.representation import FDataBasis, FDataGrid, FDataIrregular, basis

    named = FDataGrid(X, TIMES, sample_names=list("abc"))
    assert read({"x": named, "age": pd.Series([7, 5, 6], list("cab"))}).scalars["age"].tolist() == [5, 6, 7]
    assert read(pd.DataFrame({"x": named, "age": [5, 6, 7]})).curves["x"].grid.tolist() == TIMES
    irregular = Curves(FDataIrregular([0, 2], [[0], [1], [4]], [[5], [6], [7]]))
    assert_array_equal(irregular.values, [[5, 6, np.nan], [np.nan, np.nan, 7]])
    lines = Curves(FDataBasis(basis.MonomialBasis(domain_range=(1, 3), n_basis=2), [[1, 2]]))
    assert lines.domain == (1, 3)
    assert_allclose(lines.values[0], 1 + 2 * lines.grid)
    with pytest.raises(DataError, match="one argument and one coordinate"):
        read({"x": FDataGrid(np.ones((3, 4, 2)))}, [])
