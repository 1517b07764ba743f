"""Headers, orientation, and what each format of file has of its own."""

import bz2
import datetime as dt
import gzip
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

from funcreg.data import Layout, as_dataset, read_table
from funcreg.data.files import delimited
from funcreg.data.files.numerals import Numerals, read_number
from funcreg.exceptions import DataError, FuncregWarning

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).normal(size=(6, 8)).round(2)
KEYS = {"id": "id", "time": "t"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(content, name="x.csv"):
    if isinstance(content, list):
        content = "".join(",".join(map(str, row)) + "\n" for row in content)
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def workbook(rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save("x.xlsx")
    return "x.xlsx"


def scalar(path, name):
    return as_dataset(path, curves=[], scalars=[name]).scalars[name]


def test_a_second_scale_of_time_is_no_subject():
    first, second = np.arange(400, 408), (1e7 / np.arange(400, 408)).round()
    path = save([["nm", *first], ["cm-1", *second], *([f"s{i}", *row] for i, row in enumerate(X))])
    with pytest.warns(FuncregWarning, match="row 2 was read as a second header row.*header_row=2"):
        found = read_table(path)
    for table, times in (
        (found, first),
        (read_table(path, header_rows=2), first),
        (read_table(path, header_row=2), second),
    ):
        assert_array_equal(table["x"], X)
        assert_array_equal(table["x"].columns, times)
    assert len(read_table(path, header_rows=1)["x"]) == 7


def test_an_odd_first_curve_among_rising_ones_is_kept():
    heights = np.sort(1 + np.abs(X)) * [[100], *[[1]] * 5]
    with pytest.warns(FuncregWarning, match="header_rows=2"):
        assert_array_equal(read_table(save([range(8), *heights]))["x"], heights)


def test_a_row_of_units():
    with pytest.warns(FuncregWarning, match="row 2 was read as the units"):
        assert read_table(save("id,t,x\n,s,mV\na,1,5\na,2,6\n"), **KEYS)["x"].tolist() == [5, 6]


@pytest.mark.parametrize("top", ["id,x,x,y,y", "id,x,,y,", ",x,,y,"])
def test_variables_above_their_times(top):
    path = save(f"{top}\n{'id' * top.startswith(',')},1,2,1,2\na,1,2,3,4\nb,5,6,7,8\n")
    assert read_table(path, id="id").loc["b"].to_dict() == {"x_1": 5, "x_2": 6, "y_1": 7, "y_2": 8}


@pytest.mark.parametrize("form", ["numbered", "unnamed", "framed"])
def test_one_curve_to_a_column(form):
    times = 900.5 + 2 * np.arange(8)
    table = pd.DataFrame(X.T, pd.Index(times, name=None if form == "unnamed" else "Wavelength (nm)"))
    table = table if form == "unnamed" else table.reset_index()
    table.to_csv("x.csv", index_label="Frame" if form == "framed" else None)
    with pytest.raises(DataError, match="transpose=True"):
        read_table("x.csv")
    assert len(read_table("x.csv", transpose=False)["x"]) == 8
    if form == "framed":
        with pytest.warns(FuncregWarning, match="'Frame' before it was left out"):
            found = read_table("x.csv", transpose=True)["x"]
    else:
        found = read_table("x.csv", transpose=True)["x"]
    assert_array_equal(found, X)
    assert_array_equal(found.columns, times)


def test_named_curves_in_columns():
    pd.DataFrame(X.T, pd.Index(range(8), name="time"), list("abcdef")).to_csv("x.csv")
    with pytest.raises(DataError, match="transpose=True"):
        as_dataset("x.csv", curves=["x"], scalars=[])
    pd.read_csv("x.csv").to_parquet("x.parquet")
    for path in ("x.csv", "x.parquet"):
        assert read_table(path, transpose=True)["x"].loc["b"].tolist() == X[1].tolist()
    assert_array_equal(read_table(save(X.T.tolist()), transpose=True, header_row=0)["x"], X)


@pytest.mark.parametrize("cell", ["a;b", "a|b;c", '"a|b"', '"a, b, c,\nd"', "a\tb"])
@pytest.mark.parametrize("name", ["note", "a;b"])
def test_separators_inside_cells(cell, name):
    table = read_table(save(f"id,z,{name}\n" + "".join(f"{i},{i + 1},{cell}\n" for i in range(4))))
    assert table["z"].tolist() == [1, 2, 3, 4] and set(table[name]) == {cell.strip('"')}


@pytest.mark.parametrize("rows", ['2,"oops\n3,ok\n', '2,ok\n3,"oops', '2,"oops\n3,"ok"\n'])
def test_stray_quotes_swallow_no_row(rows):
    with pytest.raises(DataError, match="quote"):
        read_table(save("z,note\n1,ok\n" + rows))


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_numpy_writes_its_header_as_a_comment(delimiter):
    np.savetxt("x.csv", X[:, :2], delimiter=delimiter, header=f"A study\nage{delimiter}y")
    assert_array_equal(read_table("x.csv")[["age", "y"]], X[:, :2])


PARTS = (
    ["", "-", "+"],
    ["", "0", "7", "123", "1234"],
    ["", ".", ","],
    ["", "5", "250", "1234"],
    ["", "", "e-2", "\n"],
)
NUMERALS = st.tuples(*map(st.sampled_from, PARTS)).map("".join)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(NUMERALS | st.floats(0, 9), min_size=1))
def test_numerals_in_bulk_agree_with_one_by_one(cells):
    column = Numerals.read(np.array(cells, dtype=object), ())
    for mark, readings in column.readings.items():
        assert_array_equal(readings[column.codes], [read_number(cell, mark) for cell in cells])


LATE = [
    "",
    "NA",
    "-",
    "1.234",
    "1,5",
    '"1,234"',
    "inf",
    "True",
    "lost",
    "-999",
    " 7 ",
    '"',
    "1e999",
    "007",
    "1_0",
    "0x1",
]


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read_table(path, **options)
            found = table.to_csv(), table.dtypes.tolist(), table.attrs
        except DataError as error:
            return str(error)
    return found, {str(warning.message) for warning in caught}


@settings(max_examples=120, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    st.sampled_from(["{:.2f}", "{:.3f}", "{:.0f}"]),
    st.lists(st.sampled_from(LATE), min_size=2, max_size=2).map(lambda cells: ["z", *cells, "u"])
    | st.sampled_from(
        [
            ["z", "1", "2", "u"],
            ["id", "a", "b", "g"],
            [""] * 4,
            [""],
            ["z", "1"],
            ["# note"],
            ["007", "1", "2", " u "],
        ]
    ),
    st.sampled_from([{}, {"id": "id"}, {"na": ["lost", -999]}, {"text": "a"}, {"decimal": ","}]),
)
def test_a_long_file_read_in_bulk_is_read_as_a_short_one(monkeypatch, marks, form, late, options):
    rows = [
        [f"s{i}", *(form.format(v + 5).replace(".", marks[1]) for v in X[i % 6, :2]), "u"] for i in range(12)
    ]
    path = save("".join(marks[0].join(row) + "\r\n" for row in [["id", "a", "b", "g"], *rows, late, rows[0]]))
    monkeypatch.setattr(delimited, "FIRST_ROWS", 100)
    expected = outcome(path, options)
    monkeypatch.setattr(delimited, "FIRST_ROWS", 10)
    assert outcome(path, options) == expected


def test_a_regular_long_file_is_not_split_cell_by_cell(monkeypatch):
    monkeypatch.setattr("funcreg.data.files.columns.split_fully", pytest.fail)
    values = np.random.default_rng(0).normal(size=(300, 4))
    pd.DataFrame(values).to_csv("x.csv", sep=";", decimal=",")
    assert_array_equal(read_table("x.csv")["x"], values)


def test_booleans():
    for path in (
        workbook([["a", "b"], [True, 1], [False, 2], [None, 3]]),
        save("a,b\nTrue,1\nfalse,2\nNA,3\n"),
    ):
        assert scalar(path, "a").tolist() == [True, False, pd.NA]


@pytest.mark.parametrize("others", [["u", "v"], [1.5, 2.5], ["#REF!", 1.5]])
def test_a_spreadsheets_error_is_no_value(others):
    rows = [["z", "g"], [1, others[0]], [2, others[1]], [3, "#REF!"]]
    for path in (workbook(rows), save(rows)):
        with pytest.raises(DataError, match="column 'g': '#REF!'"):
            scalar(path, "g")
        assert scalar(read_table(path, na="#REF!"), "g").isna().iloc[-1]
        with pytest.raises(DataError, match="spreadsheet's error"):
            read_table(path, id="g")


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_formulas_that_were_never_calculated(engine):
    with pd.ExcelWriter("x.xlsx", engine=engine) as book:
        pd.DataFrame({"a": [1, 2]}).to_excel(book, sheet_name="good", index=False)
        pd.DataFrame({"b": [2, "=A2*2"]}).to_excel(book, sheet_name="bad", index=False)
    with pytest.raises(DataError, match="sheet 'bad', cell A3: a formula has no stored result"):
        read_table("x.xlsx", sheet="bad")
    assert read_table("x.xlsx", sheet="good")["a"].tolist() == [1, 2]


def test_durations_long_identifiers_and_a_merged_title():
    hours = [-0.5, 0, 30, 1200.25]
    rows = [["Title"], [], ["id", "t", "x"], *([2**52 + 1, dt.timedelta(hours=h), h] for h in hours)]
    path = workbook(rows, lambda book: book.active.merge_cells("A1:C2"))
    x = as_dataset(path, curves=["x"], scalars=[], layout=Layout(**KEYS)).curves["x"]
    assert x.grid.tolist() == x.values[0].tolist() == hours and x.index[0] == 2**52 + 1


def test_parquet_parts_and_stored_index(tmp_path):
    long = pd.DataFrame({"id": np.repeat(range(12), 2), "t": [1, 2] * 12, "x": np.arange(24.0)})
    (tmp_path / "parts").mkdir()
    for part, rows in long.groupby("id"):
        rows.set_index(["id", "t"]).to_parquet(f"parts/part.{part}.parquet")
    save("", "parts/_SUCCESS")
    long.pivot(index="id", columns="t", values=["x"]).to_parquet("pivot.parquet")
    long.pivot(index="id", columns="t", values="x").to_parquet("x.parquet")
    for path in ("parts", "pivot.parquet", "x.parquet"):
        data = as_dataset(path, curves=["x"], scalars=[])
        assert data.index.name == "id"
        assert_array_equal(data.curves["x"].values.ravel(), long["x"])
    long[["id"]].to_parquet("parts/part.12.parquet")
    with pytest.raises(DataError, match="their columns differ"):
        read_table("parts")


def test_parquet_files_of_one_shape_stay_separate_variables(tmp_path):
    for name, values in (("x", X), ("y", -X)):
        pd.DataFrame(values).rename(columns=str).to_parquet(f"{name}.parquet")
    assert_array_equal(read_table(tmp_path)["y"], -X)


def test_matlab_cells_and_structs():
    trials = np.array(
        [(X[0, :5], 70.0, "f"), (X[1], 80.0, "m")], dtype=[(key, object) for key in ("x", "kg", "sex")]
    )
    savemat("a.mat", {"trials": trials, "cube": np.ones((2, 2, 2))}, do_compression=True)
    with pytest.warns(FuncregWarning, match="'cube' was left out"):
        data = as_dataset("a.mat", curves=["x"], scalars=["kg", "sex"], layout=Layout(align="percent"))
    assert data.curves["x"].counts.tolist() == [5, 8]
    assert data.scalars.to_numpy().tolist() == [[70, "f"], [80, "m"]]
    savemat("a.mat", {"x": X.T, "t": 2 * np.arange(8)})
    with pytest.raises(DataError, match="transpose=True"):
        as_dataset("a.mat", curves=["x"], scalars=[], layout=Layout(time="t"))
    assert_array_equal(read_table("a.mat", transpose=True)["x"], X)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (lambda path: save(gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), path), "an R data file"),
        (lambda path: save(b"MATLAB 7.3 MAT-file".ljust(512, b"\0"), path), "MATLAB 7.3"),
        (lambda path: pd.DataFrame({"a": [1]}).to_feather(path), "Feather"),
        (lambda path: pd.DataFrame({"a": [1]}).to_stata(path, version=118), "Stata"),
        (lambda path: pd.DataFrame({"a": [1]}).to_json(path), "JSON"),
        (lambda path: pd.DataFrame({"a": [1]}).to_html(path), "HTML"),
        (lambda path: np.savez(path + ".npz", x=X) or save(Path(path + ".npz").read_bytes(), path), "NumPy"),
        (lambda path: save(pickle.dumps(X), path), "pickle"),
        (lambda path: save(bz2.compress(b"a,b"), path), "bzip2"),
    ],
)
def test_other_formats_are_refused_by_name(write, name):
    write("data")
    with pytest.raises(DataError, match=f"data is .*{name}.*does not read"):
        read_table("data")


def test_size_limits_of_every_format():
    table = pd.DataFrame(X)
    table.to_excel("a.ods"), savemat("a.mat", {"x": X}, do_compression=True)
    book = xlwt.Workbook()
    book.add_sheet("a").write(40, 40, 1), book.save("a.xls")
    for path in ("a.ods", "a.mat", "a.xls"):
        with pytest.raises(DataError, match="limit of 40 cells"):
            read_table(path, max_cells=40)
    with pytest.raises(DataError, match="limit of 20,000,000 cells"):
        read_table(workbook([[1]], lambda book: book.active.cell(50_000, 1000, 1)))
    savemat("a.mat", {"s": {"x": np.zeros(10**6)}}, do_compression=True)
    with zipfile.ZipFile("a.ods", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("filler", bytes(2**21))
    for path in ("a.mat", "a.ods"):
        with pytest.raises(DataError, match="bytes unpacked"):
            read_table(path, max_cells=100)
