import dataclasses
import datetime as dt
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funcreg.data import Curves, as_dataset
from funcreg.datasets import canadian_weather
from funcreg.exceptions import DataError

nan = np.nan


@pytest.mark.parametrize(
    ("labels", "kind", "numbers"),
    [
        ([3, 10], "number", [3, 10]),
        ([0.5, 1.0], "number", [0.5, 1]),
        (["Feb", "Dec"], "month", [2, 12]),
        (["2月", "10月"], "month", [2, 10]),
        (["12:30 am", "1:15 PM"], "time", [0.5, 13.25]),
        ([dt.time(6), dt.time(18, 20)], "time", [6, 18 + 1 / 3]),
        (pd.DatetimeIndex(["1970-01-02 00:00", "1971-01-01 06:00"]), "date", [1, 365.25]),
        (pd.DatetimeIndex(["1970-01-01 09:00", "1970-01-02 09:00"], tz="Asia/Tokyo"), "date", [0, 1]),
        (pd.to_timedelta(["30min", "2D"]), "duration", [0.5, 48]),
    ],
)
def test_times_become_numbers_and_come_back(labels, kind, numbers):
    curves = Curves([[1, 2]], labels)
    assert curves.axis.kind == kind
    assert_allclose(curves.grid, numbers)
    assert list(map(str, curves.to_frame().columns)) == list(map(str, labels))
    assert_allclose(curves.axis.to_numbers(labels), numbers)
    assert_array_equal(curves.axis.to_numbers([1.5]), [1.5])


@pytest.mark.parametrize(
    ("labels", "numbers"),
    [
        (["X2", "X10"], [2, 10]),
        (["X.5", "X5"], [-5, 5]),
        (["1", " 2.5"], [1, 2.5]),
        (["02/01/1970", "13/01/1970"], [1, 12]),
        (["1/2/1970", "1/13/1970"], [1, 12]),
        (["2-Jan-70", "Feb 1, 1970"], [1, 31]),
    ],
)
def test_times_in_text(labels, numbers):
    assert_array_equal(Curves([[1, 2]], labels).grid, numbers)


@pytest.mark.parametrize(
    ("values", "grid", "message"),
    [
        ([[1, 2, 3]], [2, 1, 2], "repeats the time 2.*mean"),
        ([[1], [2, 3]], [[1], [5, 5]], "Subject 1 repeats the time 5"),
        ([[1, 2], [3, np.inf]], [4, 7], "Subject 1 has an infinite value at time 7"),
        ([[1, "two"]], None, "'two' is not a number"),
        ([[1], [2, 3]], None, "its own times"),
        ([[1], [2, 3]], [[1], [2]], "2 values but 1 times"),
        ([[1, 2]], [1, nan], "missing or infinite"),
        (np.ones((2, 2)), np.array([[1, 2], [1, nan]]), "have no time"),
        (np.ones((3, 2)), [1, 2, 3], "transpose"),
        ([1, 2], None, "a row for each subject"),
        ([[1, 2]], ["01/02/2024", "01/03/2024"], "dayfirst=True"),
        ([[1, 2, 3]], ["Jan", "Feb", "Mrch"], "'Mrch'"),
    ],
)
def test_bad_curves(values, grid, message):
    with pytest.raises(DataError, match=message):
        Curves(values, grid)


@given(st.lists(st.lists(st.integers(0, 999), min_size=1, unique=True), min_size=1, max_size=30))
def test_own_times_keep_every_point_and_normalise_once(times):
    curves = Curves([[t + 1000.0 * i for t in row] for i, row in enumerate(times)], times)
    grid = np.broadcast_to(curves.grid, curves.values.shape)
    for i, row in enumerate(times):
        seen = ~np.isnan(curves.values[i])
        assert_array_equal(grid[i, seen], sorted(row))
        assert_array_equal(curves.values[i, seen] - 1000 * i, sorted(row))
    assert_array_equal(curves.counts, list(map(len, times)))
    for copy in (dataclasses.replace(curves), pickle.loads(pickle.dumps(curves))):
        assert_array_equal(copy.values, curves.values)
        assert_array_equal(copy.grid, curves.grid)


def test_own_times_merge_only_when_they_mostly_coincide():
    merged = Curves([[1, 2], [3]], [[1, 2], [2]])
    assert_array_equal(merged.values, [[1, 2], [nan, 3]])
    assert merged.has_common_grid and not merged.is_complete and merged.take(slice(1)).is_complete
    times = np.arange(100.0).reshape(50, 2)
    own = Curves(times, times)
    assert own.take(np.array([3])).grid.tolist() == [[6, 7]]
    assert own.domain == (0, 99)
    assert own.to_frame().iloc[3].tolist() == [1, 3, 3]


def test_large_input_is_neither_copied_nor_matched_by_temporaries(tmp_path):
    values = np.memmap(tmp_path / "values", dtype=float, mode="w+", shape=(40_000, 96))
    frame = pd.DataFrame(values, copy=False)
    tracemalloc.start()
    data = as_dataset({"x": values, "y": frame}, curves=["x", "y"], scalars=[]).drop_unusable()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(np.shares_memory(curves.values, values) for curves in data.curves.values())
    assert peak < values.size  # less than one mask of booleans


def test_masked_values_are_gaps():
    assert_array_equal(Curves(np.ma.masked_equal([[1, -9]], -9)).values, [[1, nan]])


def test_canadian_weather():
    data = canadian_weather()
    assert data["temp"].shape == data["precip"].shape == (35, 365)
    assert (data["temp"].index.name, data["temp"].columns.name) == ("station", "day")
    assert data["temp"].loc["St. Johns", 1] == -3.6
    assert data["temp"].mean(axis=1).idxmin() == data["latitude"].idxmax() == "Resolute"
    assert data["precip"].sum(axis=1).idxmax() == "Pr. Rupert"
