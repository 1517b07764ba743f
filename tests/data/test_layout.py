"""Aligning subjects' clocks, cutting logs and unwrapping angles, in training and in prediction."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import funcreg as fr
from funcreg.data import Axis, Layout, as_dataset
from funcreg.exceptions import DataError

nan = np.nan
KEYS = {"id": "id", "time": "t"}


def read(data, **layout):
    return as_dataset(data, curves=["x"], scalars=[], layout=Layout(**layout))


def read_new(data, trained, **layout):
    x = trained.curves["x"]
    axis = Axis(**json.loads(json.dumps(dataclasses.asdict(x.axis))))
    layout = Layout(**json.loads(json.dumps(dataclasses.asdict(Layout(**layout)))))
    grids = {"x": x.grid} if x.has_common_grid else {}
    return as_dataset(data, curves=["x"], scalars=[], layout=layout, axes={"x": axis}, grids=grids).curves[
        "x"
    ]


def recordings(starts, steps):
    tables = [
        pd.DataFrame({"id": i, "t": start + steps, "x": np.arange(len(steps)) + 100.0 * i})
        for i, start in enumerate(starts)
    ]
    return pd.concat(tables)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.sets(st.integers(0, 10**6), min_size=3, max_size=6),
    st.sampled_from([0.1, 1 / 256, 900.0]),
    st.booleans(),
)
def test_time_since_each_start_gives_one_grid(offsets, step, as_dates):
    starts, steps = 1.7e9 + 1001.37 * np.array(list(offsets)), step * np.arange(80)
    if as_dates:
        starts, steps = pd.to_datetime(starts, unit="s"), pd.to_timedelta(steps, "s")
    x = read(recordings(starts, steps), **KEYS, align="start").curves["x"]
    assert x.is_complete
    assert_allclose(x.grid * (3600 if as_dates else 1), step * np.arange(80), atol=2e-5)
    assert_array_equal(x.values[1], 100 + np.arange(80))


def test_recordings_on_separate_days_draw_a_note_unless_aligned():
    table = recordings(pd.date_range("2024", periods=5, freq="9D"), pd.to_timedelta(range(6), "h"))
    (note,) = read(table, **KEYS).notes
    assert "do not overlap" in note and "align='start'" in note
    assert read(table, **KEYS, align="start").notes == ()
    assert read(recordings([9, 10, 11, 12, 13, 14], np.arange(3)), **KEYS).notes == ()


def test_variables_of_a_long_table_share_the_subjects_ends():
    table = pd.DataFrame({"id": 1, "t": [5, 6, 7, 9, 10], "x": [nan, 1, 2, 3, nan], "y": [1, 2, 3, 4, nan]})
    assert read(table, **KEYS, align="percent").curves["x"].grid.tolist() == [25, 50, 100]
    apart = {"x": table[["x"]].T, "y": table[["y"]].T.set_axis(["x"])}
    (note,) = as_dataset(apart, curves=["x", "y"], scalars=[], layout=Layout(align="percent")).notes
    assert "aligned by its own ends" in note


STRIDES = [np.linspace(0, 100, size) for size in (21, 26, 33, 41, 57)]


@pytest.mark.parametrize("form", ["list", "padded", "long", "padded long"])
def test_trials_are_rescaled_without_losing_or_making_a_point(form):
    padded = pd.DataFrame(map(pd.Series, STRIDES))
    long = padded.rename_axis(index="id", columns="t").melt(ignore_index=False, value_name="x").reset_index()
    data = {"list": {"x": STRIDES}, "padded": {"x": padded}, "long": long.dropna(), "padded long": long}[form]
    trained = read(data, **KEYS, align="percent")
    assert trained.notes == () and trained.curves["x"].counts.tolist() == list(map(len, STRIDES))
    for x in (
        trained.curves["x"],
        read_new({"x": np.linspace(0, 100, 70)}, trained, **KEYS, align="percent"),
    ):
        seen = ~np.isnan(x.values)
        assert_allclose(np.broadcast_to(x.grid, seen.shape)[seen], x.values[seen], atol=1e-7)
    if form == "list":
        with pytest.raises(DataError, match="align='percent'"):
            read(data)
    else:
        assert "align='percent'" in read(data, **KEYS).notes[0]


@pytest.mark.parametrize("align", [None, "start", "percent"])
def test_a_bare_array_is_read_as_the_training_columns_were(align):
    frame = pd.DataFrame([[nan, 1, 2, 3], [4, 5, 6, 7], [8, nan, 9, 1]], columns=[40, 10, 25, 12])
    trained = read({"x": frame}, align=align)
    assert (
        read_new({"x": frame.to_numpy()}, trained, align=align)
        .to_frame()
        .equals(trained.curves["x"].to_frame())
    )


def log(start, periods, freq="h", tz=None):
    return pd.DataFrame(
        {"t": pd.date_range(start, periods=periods, freq=freq, tz=tz), "x": np.arange(periods)}
    )


@pytest.mark.parametrize(
    ("table", "cut", "first", "shape", "start"),
    [
        (log("2024-01-01 22:00", 50), "day", "2024-01-01", (3, 24), 2),
        (log("2024-01-01 22:00", 18), "8h", "2024-01-01 16:00", (3, 8), 2),
        (log("2024-01-06", 16, "D"), "week", "2024-01-01", (3, 7), 2),
        (log("2024-01-30", 33, "D"), "month", "2024-01-01", (3, 31), 2),
        (log("2023-11-01", 26, "ME"), "year", "2023-01-01", (3, 12), 2),
        (pd.DataFrame({"t": np.arange(8, 30) / 10, "x": range(22)}), 1, 0, (3, 10), 2),
    ],
)
def test_a_log_is_cut_into_periods(table, cut, first, shape, start):
    for data, time in ((table, "t"), (table[::-1].to_dict("series"), "t"), (table.set_index("t"), "t")):
        x = read(data, time=time, cut=cut).curves["x"]
        assert x.index[0] == (pd.Timestamp(first) if first else 0)
        assert (x.values.shape, x.values[1, 0], x.counts.sum()) == (shape, start, len(table))


def test_logs_of_several_owners_and_their_scalars():
    table = pd.concat([log("2024-01-01", 48).assign(id=name) for name in "ab"]).assign(
        day=lambda d: d.t.dt.day
    )
    data = as_dataset(table, curves=["x"], scalars=["id", "day"], layout=Layout(**KEYS, cut="day"))
    assert data.scalars.to_numpy().tolist() == [["a", 1], ["a", 2], ["b", 1], ["b", 2]]
    assert data.index[1] == ("a", pd.Timestamp("2024-01-02"))
    assert "cut='day'" in read(log("2024", 99).assign(id=1), **KEYS).notes[0]


def test_days_follow_the_local_clock():
    spring = read(log("2024-03-31", 23, tz="Europe/Berlin").set_index("t"), cut="day")
    assert spring.curves["x"].grid.tolist() == [0, 1, *range(3, 24)]
    autumn = read(log("2024-10-27", 25, tz="Europe/Berlin"), time="t", cut="day")
    assert autumn.curves["x"].values.tolist() == [[0, 1, 2, *range(4, 25)]]
    assert "Left out 1 row" in autumn.notes[0]


@pytest.mark.parametrize(("turn", "low"), [(360, -180), (360, 0), (2 * np.pi, -np.pi)])
def test_angles_that_wrap(turn, low):
    true = low + turn * (1 + 0.1 * np.sin(np.linspace(0, 6, 40) + np.arange(6)[:, None]))
    true[0, :3] = true[1, 7] = nan
    true[5] = low + 0.95 * turn
    wrapped = (true - low) % turn + low
    (note,) = read({"x": wrapped}).notes
    assert note.startswith("5 of 6 curves of 'x' (0, 1, 2, 3, 4) jump") and note.endswith("unwrap='x'.")
    trained = read({"x": wrapped}, unwrap="x")
    values = trained.curves["x"].values
    assert_allclose(values, true + turn * round((values - true)[2, 0] / turn))
    for row in range(6):
        assert_allclose(read_new({"x": wrapped[row]}, trained, unwrap="x").values[0], values[row])


def test_other_data_in_the_range_of_angles_draw_no_note():
    rng = np.random.default_rng(0)
    for x in (
        rng.uniform(0, 360, (30, 50)),
        rng.integers(0, 2, (30, 50)) * 6,
        rng.uniform(-3.1, 3.1, (30, 50)),
    ):
        assert read({"x": x}).notes == ()


@pytest.mark.parametrize(
    ("data", "layout", "message"),
    [
        (log("2024", 9), {"time": "t"}, "cut='day'"),
        (log("2024", 9), {}, "cut='day'"),
        (log("2024", 9), {"time": "t", "cut": 24}, "needs times that are numbers"),
        (log("2024", 9).assign(t=range(9)), {"time": "t", "cut": "day"}, "needs dates"),
        (log("2024", 9), {"cut": "day"}, "with time="),
        (log("2024", 9), {"cut": "fortnight"}, "not a period"),
        (log("2024", 9), {"cut": 0}, "not a period"),
        ({"x": [[1, 2], [3]]}, {"align": "percent"}, "Subject 1 is observed at one time only"),
        ({"x": [[1, 2]]}, {"align": "end"}, "align='start'"),
        ({"x": [[1, 2]]}, {"unwrap": "xx"}, "Did you mean 'x'"),
        ({"x": [[1, 2]]}, {"unwrap": True}, "must name variables"),
    ],
)
def test_bad_options(data, layout, message):
    with pytest.raises(DataError, match=message):
        read(data, **layout)


@pytest.mark.parametrize(
    "options", [KEYS | {"align": "start"}, KEYS | {"align": "percent"}, {"time": "t", "cut": "day"}]
)
def test_a_model_reads_new_data_as_it_read_its_own(options):
    rng = np.random.default_rng(0)
    table = recordings(pd.date_range("2024", periods=10, freq="3D"), pd.to_timedelta(range(6), "h"))
    table = table.assign(x=rng.normal(size=60), y=rng.normal(size=60))
    res = fr.fosr("y ~ f(x, k=4)", table, k=4, errors="iid", **options).fit(lam=0.1)
    later = table.drop(columns="y").assign(t=table.t + pd.Timedelta(days=400))
    assert_allclose(res.predict(later), res.fittedvalues)
