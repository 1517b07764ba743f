import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from funcreg.data import Axis, Layout, as_dataset
from funcreg.exceptions import DataError

nan = np.nan
X = pd.DataFrame(np.arange(6.0).reshape(3, 2), index=list("abc"), columns=[10, 20])
AGE = pd.Series([30, 40, 50], index=X.index)
LONG = pd.DataFrame(
    {"id": list("aabbcc"), "t": [10, 20] * 3, "x": np.arange(6.0), "age": np.repeat([30, 40, 50], 2)}
)
WIDE = pd.DataFrame(
    {"id": list("abc"), "x_20": [1, 3, 5], "x_10": [0, 2, 4], "x_max": 9, "age": [30, 40, 50]}
)
TRAINED = {"axes": {"x": Axis("t", whole=True)}, "grids": {"x": np.array([10.0, 20])}}


def read(data, id=None, time=None, **options):
    return as_dataset(data, layout=Layout(id, time), **{"curves": ["x"], "scalars": ["age"]} | options)


def assert_standard(data):
    assert list(data.index) == list("abc")
    assert_array_equal(data.curves["x"].values, X)
    assert_array_equal(data.curves["x"].grid, [10, 20])
    assert data.scalars["age"].tolist() == [30, 40, 50]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({"x": X, "age": AGE[::-1], "unused": object()}, {}),
        ({"x": X.rename(columns=str), "age": [30, 40, 50]}, {}),
        ({"x": X.reset_index(names="id"), "age": AGE}, {"id": "id"}),
        (LONG, {"id": "id", "time": "t"}),
        (LONG.to_dict("list"), {"id": "id", "time": "t"}),
        (LONG.set_index(["id", "t"]), {}),
        (LONG.set_index(["id", "t"]), {"id": "id", "time": "t"}),
        (WIDE, {"id": "id"}),
        (WIDE, {"id": "id", "time": "t"}),
    ],
)
def test_every_form_gives_the_same_data(data, options):
    assert_standard(read(data, **options))
    assert_standard(read(data, curves=[], scalars=[], either=["x", "age"], **options))
    assert_standard(read(read(data, **options)))
    assert list(read(data, curves=[], scalars=[], **options).index) == list("abc")


@given(st.permutations(range(6)))
def test_row_order_of_a_long_table_only_orders_the_subjects(order):
    shuffled = LONG.iloc[order]
    data = read(shuffled, id="id", time="t")
    assert list(data.index) == list(shuffled["id"].unique())
    assert_standard(data.take(data.index.argsort()))


def test_variables_of_a_long_table_keep_their_own_times_and_types():
    table = LONG.assign(
        z=[1, nan, 2, nan, nan, nan], age=pd.Categorical([None, "u", "v", "v", "u", None], ["v", "u"])
    )
    data = read(table, curves=["x", "z"], id="id", time="t")
    assert data.curves["z"].grid.tolist() == [10]
    assert data.scalars["age"].tolist() == ["u", "v", "u"]
    assert list(data.scalars["age"].cat.categories) == ["v", "u"]


def test_missing_subjects_are_counted_and_named():
    data = read({"x": X[:2], "age": AGE[1:]})
    assert data.usable().tolist() == [False, True, False]
    kept = data.drop_unusable()
    assert kept.notes == (
        "Left out 2 of 3 subjects: 1 with no value of 'x' ('c'); 1 with no value of 'age' ('a').",
    )
    assert kept.curves["x"].values.tolist() == [[2, 3]] and kept.scalars["age"].tolist() == [40]
    assert kept.drop_unusable() is kept
    assert X.notna().all(axis=None)


def test_identical_indexes_may_repeat():
    data = read({"x": X.set_axis(list("aab")), "age": AGE.set_axis(list("aab"))})
    assert data.scalars["age"].tolist() == [30, 40, 50]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"x": X, "agee": AGE}, {}, "Did you mean 'agee'"),
        ({"x": X, "AGE": AGE, "Age": AGE}, {}, "could mean 'AGE' or 'Age'"),
        ({"x": X, "age": X}, {}, r"write f\(age\)"),
        ({"x": AGE, "age": AGE}, {}, "without f"),
        ({"x": X, "age": AGE.set_axis(list("aab"))}, {}, "repeats the label 'a'"),
        ({"x": X, "age": AGE.reset_index(drop=True)}, {}, "no subject in common"),
        ({"x": X, "age": AGE[::-1], "z": [1, 2, 3]}, {"either": ["z"]}, "'z' has no labels"),
        ({"x": X.to_numpy().T, "age": AGE}, {}, r"\(3,\).*\(2, 3\).*transpose"),
        ({"x": X.T, "age": AGE}, {}, r"transpose \(2, 3\) to \(3, 2\)"),
        ({"x": pd.DataFrame(X.to_numpy().T), "age": pd.Series([1, 2, 3])}, {}, "transpose"),
        ({"x": X, "age": [1, np.inf, 3]}, {}, "infinite for subject 'b'"),
        (LONG, {}, "id= and time="),
        (LONG, {"time": "t"}, "needs id="),
        (LONG, {"id": "id", "time": "tt"}, "Did you mean 't'"),
        (LONG.assign(t=10), {"id": "id", "time": "t"}, "Subject 'a' repeats the time 10"),
        (LONG.assign(age=range(6)), {"id": "id", "time": "t"}, "varies within id 'a'"),
        (LONG.assign(x=LONG.age), {"id": "id", "time": "t"}, "constant within every id"),
        (LONG.assign(t=[1, 2, nan, 2, 1, 2]), {"id": "id", "time": "t"}, "'t' is empty.*row 2"),
        (LONG.assign(id=[None, *"abbcc"]), {"id": "id", "time": "t"}, "'id' is empty"),
        ({"x": np.ones((3, 4)), "age": AGE}, TRAINED, "grid has 2 points"),
        ({"x": X.set_axis(["8:00", "9:00"], axis=1), "age": AGE}, TRAINED, "fitted to numbers"),
        (np.ones((2, 2)), {}, "dict of named variables"),
    ],
)
def test_bad_data(data, options, message):
    with pytest.raises(DataError, match=message):
        read(data, **options)


@pytest.mark.parametrize("x", [[2, 3], np.array([[2, 3]]), X.loc["b"], pd.Series([2, 3])])
def test_one_new_curve_takes_the_training_grid(x):
    data = read({"x": x, "age": 40}, **TRAINED)
    assert data.curves["x"].to_frame().to_dict("list") == {10: [2], 20: [3]}


def test_new_scalars_need_no_id_or_time():
    assert len(read(pd.DataFrame({"age": [1, 2]}), curves=[], id="id", time="t")) == 2
