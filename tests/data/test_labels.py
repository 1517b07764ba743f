"""Labels with units, blocks of times without a name, and names that nearly match."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import funcreg as fr
from funcreg.data import Curves, Layout, as_dataset, read_table
from funcreg.exceptions import DataError, FuncregWarning

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(12.0).reshape(4, 3) % 5
OCTANE = [85.5, 87.0, 86.5, 88.0]


def read(data, **layout):
    return as_dataset(data, curves=["nir"], scalars=[], either=["octane"], layout=Layout(**layout))


@pytest.mark.parametrize(
    ("labels", "numbers", "unit"),
    [
        (["900 nm", "902.5nm"], [900, 902.5], "nm"),
        (["400 cm-1", "4000 cm-1"], [400, 4000], "cm-1"),
        (["998 nm", "1,002 nm"], [998, 1002], "nm"),
        (["5%", "10 %"], [5, 10], "%"),
        (["t=-0.5s", "t=2s"], [-0.5, 2], "s"),
        (["0,5 µm", "1,250 µm"], [0.5, 1.25], "μm"),
        (["1 day", "2 days"], [1, 2], "day"),
        (["Day-1", "Day-2"], [1, 2], ""),
        (["t-2", "t-1"], [-2, -1], ""),
        (["CO2 at 1 m", "CO2 at 5 m"], [1, 5], "m"),
        (["X900.nm", "X902.5.nm"], [900, 902.5], "nm"),
        (["12 am", "1 pm"], [0, 13], ""),
        (["-1 days +23:30:00", "1 days 00:00:00"], [-0.5, 24], ""),
    ],
)
def test_the_number_in_a_label_is_the_time(labels, numbers, unit):
    curves = Curves([[1, 2]], labels)
    assert (curves.grid.tolist(), curves.values.tolist(), curves.axis.unit) == (numbers, [[1, 2]], unit)


@pytest.mark.parametrize(
    "labels", [["30 s", "1 min"], ["0-5 cm", "5-15 cm"], ["1,002 nm", "1,004 nm"], ["1 m", "2 ms"]]
)
def test_labels_without_one_clear_number_are_refused(labels):
    with pytest.raises(DataError, match="one unit|one clear number"):
        Curves([[1, 2]], labels)


def test_new_data_in_another_unit_are_refused():
    axes = {"x": Curves([[1, 2]], ["1 s", "2 s"]).axis}
    with pytest.raises(DataError, match="in 'ms', but 's' is needed"):
        as_dataset(
            {"x": pd.DataFrame([[1, 2]], columns=["1 ms", "2 ms"])}, curves=["x"], scalars=[], axes=axes
        )


@pytest.mark.parametrize("label", ["{}", "{} nm", "X{}", "nir_{}nm", "wavelength {}", "t={}s"])
@pytest.mark.parametrize("stem", ["gasoline", "octane"])
def test_the_one_unknown_curve_takes_the_block(label, stem, tmp_path):
    table = pd.DataFrame(X, columns=[label.format(time) for time in (900, 902, 904)])
    table.insert(0, "octane", OCTANE)
    table.to_csv(path := tmp_path / f"{stem}.csv", index=False)
    for data in (table, path, read_table(path)):
        found = read(data)
        assert (found.curves["nir"].grid.tolist(), found.notes) == ([900, 902, 904], ())
        assert_array_equal(found.curves["nir"].values, X)
        assert found.scalars["octane"].tolist() == OCTANE


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["octan", 900, 902, 904], "Did you mean 'octan'"),
        (["octane", "uv_1", "uv_2", "uv_3"], "no variable 'nir'"),
        (["octane", 900, "9O2", 904], "'9O2'"),
        (["octane", "1 s", "2 s", "Jan", "Feb"], "could be the columns from '1 s' or those from 'Jan'"),
        (["Wavelength (nm)", "octane", 0, 1, 2], "transpose"),
    ],
)
def test_a_doubtful_block_is_not_taken(columns, message):
    with pytest.raises(DataError, match=message):
        read(pd.DataFrame(np.arange(4.0 * len(columns)).reshape(4, -1), columns=columns))


def test_a_block_that_is_a_small_part_of_the_table_is_named():
    table = pd.DataFrame(np.ones((3, 6)), columns=["octane", "uv_1", "uv_2", "uv_3", "2020", "2021"])
    assert "the columns '2020' to '2021' were taken" in read(table).notes[0]


@pytest.mark.parametrize("label", ["9OO", "about 900", "inf"])
def test_a_damaged_first_time_is_not_dropped_silently(label, tmp_path):
    table = pd.DataFrame(np.ones((3, 5)), columns=["octane", label, 902, 904, 906])
    assert "the columns 902 to 906 were taken" in read(table).notes[0]
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(FuncregWarning, match=f"'{label}' is not a time"):
        read(tmp_path / "a.csv")


def test_a_misspelt_response_does_not_take_the_block(tmp_path):
    table = pd.DataFrame(X, columns=[900, 902, 904]).assign(octane=OCTANE, age=OCTANE)
    table.to_csv(tmp_path / "a.csv", index=False)
    for data in (table, tmp_path / "a.csv"):
        with pytest.raises(DataError, match="Did you mean 'octane'"):
            as_dataset(data, curves=[], scalars=["age"], either=["octan"])


def test_files_named_after_curves_with_worded_labels(tmp_path):
    for name in "xy":
        pd.DataFrame(X, columns=["Day 1", "Day 2", "Day 7"]).to_csv(tmp_path / f"{name}.csv", index=False)
    assert read_table(tmp_path)["y"].columns.tolist() == [1, 2, 7]


def test_names_match_but_for_case_and_spaces(tmp_path):
    long = pd.DataFrame(
        {"ID": [1, 1, 2, 2], " T": [1, 2, 1, 2], "NIR ": [5, 6, 7, 8], "Octane": [3, 3, 4, 4]}
    )
    wide = pd.DataFrame({"ID": [1, 2], "NIR_1": [5, 7], "NIR_2": [6, 8], "Octane": [3, 4]})
    long.to_csv(tmp_path / "long.csv", index=False), wide.to_csv(tmp_path / "wide.csv", index=False)
    long.to_parquet(tmp_path / "long.parquet")
    named = {"NIR": pd.DataFrame({"ID": [1, 2], 1: [5, 7], 2: [6, 8]}), "Octane": [3, 4]}
    for data in (long, long.set_index(["ID", " T"]), long.to_dict("list"), wide, named, *tmp_path.iterdir()):
        found = read(data, id="id", time="t")
        assert found.curves["nir"].to_frame().loc[2].tolist() == [7, 8]
        assert {
            f"The data have no {a!r}, so {b!r} was used." for a, b in [("octane", "Octane"), ("id", "ID")]
        } < set(found.notes)
    assert list(long.columns) == ["ID", " T", "NIR ", "Octane"]
    with pytest.warns(FuncregWarning, match="'ID' was used"):
        assert read_table(tmp_path / "wide.csv", id="id").index.name == "id"


def test_one_column_does_not_stand_for_two_names():
    with pytest.raises(DataError, match="no variable 'X'"):
        as_dataset({"x": [1, 2]}, curves=[], scalars=["x", "X"])


@pytest.mark.parametrize("falling", [False, True])
def test_float32_maps_are_not_copied(falling, tmp_path):
    values = np.memmap(tmp_path / "values", dtype=np.float32, mode="w+", shape=(40_000, 96))
    grid = np.arange(96)[:: -1 if falling else 1]
    frame = pd.DataFrame(values, columns=grid, copy=False)
    tracemalloc.start()
    data = as_dataset({"x": Curves(values, grid), "y": frame, "z": values}, curves=list("xyz"), scalars=[])
    x = data.curves["x"]
    new = as_dataset({"x": values}, curves=["x"], scalars=[], axes={"x": x.axis}, grids={"x": x.grid})
    block = as_dataset(frame, curves=["x"], scalars=[], layout=Layout(align="start"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for curves in (*data.drop_unusable().curves.values(), new.curves["x"], block.curves["x"]):
        assert np.shares_memory(curves.values, values)
    assert peak < values.size  # less than one mask of booleans


@pytest.mark.parametrize(
    ("labels", "seam"),
    [(["22:00", "23:00", "00:00", "01:00"], "midnight"), (["Nov", "Dec", "Jan", "Feb"], "December")],
)
def test_columns_that_run_past_the_end_of_the_clock_draw_a_note(labels, seam):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 4)), columns=labels)
    with pytest.warns(fr.FuncregWarning, match=f"run past {seam}"):
        fr.fosr("y ~ 1", {"y": y}).fit()
    for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
        assert not fr.fosr("y ~ 1", {"y": y.iloc[:, order]}).fit().notes
