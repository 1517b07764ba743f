import gzip
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from funcreg.data import Layout, as_dataset, read_table
from funcreg.exceptions import DataError, FuncregWarning

pytestmark = pytest.mark.filterwarnings("error")

LONG = "id,t,x,age\nZürich,1,1234.5,30\nZürich,2,-2.25,30\nBern,1,,40\nBern,2,4.5,40\n"
WIDE = "id,1,2\nZürich,1234.5,-2.25\nBern,,4.5\n"
VALUES = [[1234.5, -2.25], [np.nan, 4.5]]
KEYS = {"id": "id", "time": "t"}


@pytest.fixture
def save(tmp_path):
    def write(content, name="x.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_standard(data, scalars=(), **keys):
    data = as_dataset(data, curves=["x"], scalars=scalars, layout=Layout(**keys))
    assert list(data.index) == ["Zürich", "Bern"]
    assert_array_equal(data.curves["x"].values, VALUES)
    assert_array_equal(data.curves["x"].grid, [1, 2])
    assert all(data.scalars[name].tolist() == [30, 40] for name in scalars)


def european(text):
    return text.replace(",", ";").replace(".", ",")


RESAVED = {
    "clean": lambda s: s,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf16": lambda s: s.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": lambda s: s.encode("utf-16-be"),
    "gzip": lambda s: gzip.compress(s.encode()),
    "crlf": lambda s: s.replace("\n", "\r\n"),
    "cr": lambda s: s.replace("\n", "\r"),
    "decimal commas": european,
    "thousands": lambda s: s.replace("1234.5", '"1,234.5"'),
    "european thousands": lambda s: european(s).replace("1234", "1.234"),
    "spaced thousands": lambda s: european(s).replace("1234", "1\u202f234"),
    "declared separator": lambda s: "sep=|\n" + s.replace(",", "|"),
    "title": lambda s: "Weather, Switzerland\n\n" + s,
    "padded title": lambda s: "Weather,,\n" + s,
    "blank rows": lambda s: s.replace("\n", "\n\n,,\n"),
    "spaces": lambda s: s.replace(",", " , "),
    "space separated": lambda s: s.replace(",,", ",NA,").replace(",", "  "),
    "trailing separator": lambda s: s.replace("\n", ",\n"),
    "typeset minus": lambda s: s.replace("-", "−"),
    "joined files": lambda s: s.replace("Bern", s.split()[0] + "\nBern", 1),
    **{
        f"missing {na}": lambda s, na=na: s.replace(",,", f",{na},")
        for na in ("NA", "#N/A", ".", "-", "null")
    },
}


@pytest.mark.parametrize("form", RESAVED)
def test_resaved_files_give_the_same_data(form, save):
    path = save(RESAVED[form](LONG))
    assert_standard(path, ["age"], **KEYS)
    assert_standard(read_table(path, **KEYS), ["age"])
    assert_standard(read_table(path), ["age"], **KEYS)
    assert_standard(save(RESAVED[form](WIDE)))


@pytest.mark.parametrize(
    "text",
    [
        '"","X1","X2"\n"Zürich",1234.5,-2.25\n"Bern",NA,4.5\n',
        '"X1" "X2"\n"Zürich" 1234.5 -2.25\n"Bern" NA 4.5\n',
        "id,Feb,Jan\nZürich,-2.25,1234.5\nBern,4.5,\n",
        WIDE.replace(",1,2", ",x_1,x_2"),
    ],
)
def test_wide_headers(text, save):
    assert_standard(read_table(save(text), id="id" if text.startswith("id") else None))


@pytest.mark.parametrize(
    ("encoding", "names"), [("cp1252", ["Zürich", "Genève"]), ("cp932", ["札幌", "東京"])]
)
def test_code_pages_are_guessed_aloud(encoding, names, save):
    path = save(WIDE.replace("Zürich", names[0]).replace("Bern", names[1]).encode(encoding))
    with pytest.warns(FuncregWarning, match=f"encoding='{encoding}'"):
        assert list(read_table(path)["x"].index) == names
    assert list(read_table(path, encoding=encoding)["x"].index) == names


def dated(first, second):
    return LONG.replace(",1,", f",{first},").replace(",2,", f",{second},")


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            dated("01/02/2024", "02/01/2024"),
            "row 2, column 't'.*dayfirst=True",
            {"dayfirst": True},
            [-2.25, 1234.5],
        ),
        (LONG + "Zürich,2,4.25,30\n", "rows 3 and 6.*duplicates='mean'", {"duplicates": "mean"}, [1234.5, 1]),
        (LONG + "Zürich,2,4.25,30\n", "rows 3 and 6", {"duplicates": "last"}, [1234.5, 4.25]),
        (LONG.replace("4.5,40", "lost,40"), "row 5, column 'x'.*na=", {"na": "lost"}, VALUES[0]),
        ('id,t,x\na,1,"1,234"\na,2,5\n', "row 2, column 'x'.*decimal=", {"decimal": "."}, [1234, 5]),
        ("id;t;x\na;1;1.234\na;2;5\n", "row 2, column 'x'.*decimal=", {"decimal": ","}, [1234, 5]),
    ],
)
def test_ambiguity_names_its_place_and_the_option_that_settles_it(text, message, option, expected, save):
    with pytest.raises(DataError, match="x.csv, " + message):
        as_dataset(save(text), curves=["x"], scalars=[], layout=Layout(**KEYS))
    data = as_dataset(read_table(save(text), **KEYS, **option), curves=["x"], scalars=[])
    assert data.curves["x"].values[0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("4.5,40", "4.5,41"), "varies within id 'Bern'.*x.csv, row 5, column 'age'"),
        (LONG.replace("4.5,40", "4.5,4O"), "row 5, column 'age': '4O'.*text="),
        (LONG.replace("0\n", "0%\n"), "row 2, column 'age': '30%'"),
        (LONG.replace("-2.25", '"-2,25"'), "row 3, column 'x'.*decimal='.'"),
        (LONG.replace("-2.25", "-2,25"), "row 3 has 5 cells"),
        (LONG.replace("Bern,2", ",2"), "row 5, column 'id' is empty"),
        (LONG.replace("Bern,2", "Bern,two"), "row 5, column 't'"),
        (LONG.replace("Bern,1", '"Bern,1'), "quote"),
        (dated("2024-01-31", "2024-02-31"), "row 3, column 't'.*not a valid date"),
        (LONG.replace("Bern", "Bérn").encode() + b"\xff", "row 6: the text is not valid utf-8"),
        ("id,1,2,3x,4\na,1,2,3,4\n", "header: '3x'"),
        ("id,,2,3,4\na,1,2,3,4\n", "header: column 2 holds numbers"),
        ("3.1,2.4,5.5\n3.0,2.5,5.1\n3.3,2.2,5.9\n", "header_row=0"),
        ("age\n1,5\n2,5\n", "sep=';'"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_faults_name_their_cause(content, message, save):
    with pytest.raises(DataError, match=message):
        as_dataset(save(content), curves=["x"], scalars=["age"], layout=Layout(**KEYS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("-2.25", "-999"), "na=-999"),
        (LONG.replace("Bern,1", "bern,1"), "different subjects"),
        (LONG + "Source: a survey\n", "left out, from row 6"),
        (LONG.replace("4.5,40", "4.5"), "fewer cells"),
        (WIDE + "Total,1234.5,2.25\n", "'Total' was read as a subject"),
        ("id,Janury,Feb,Mar\na,1,2,3\n", "'Janury' is not a time"),
    ],
)
def test_doubts_are_warned_of(text, message, save):
    with pytest.warns(FuncregWarning, match=message):
        read_table(save(text), **KEYS)


def test_unused_columns_cause_no_error(save):
    assert_standard(save(LONG.replace("4.5,40", "4.5,forty")), **KEYS)


def test_ids_are_kept_as_written(save):
    table = read_table(save("id,1,2\n007,1,2\n7,3,4\nNA,5,6\n"), id="id")
    assert list(table["x"].index) == ["007", "7", "NA"]


def test_a_file_for_each_variable(save, tmp_path):
    paths = [save(WIDE), save("id,age\nBern,40\nZürich,30\n", "meta.csv")]
    for source in (tmp_path, paths, {"x": paths[0], "age": paths[1]}):
        assert_standard(source, ["age"])
        assert_standard(read_table(source, id="id"), ["age"], id="id")
    save(LONG.replace("age", "other"))
    assert_standard(paths, ["age"], **KEYS)


def test_files_without_ids_are_matched_by_position_only_when_that_is_safe(save, tmp_path):
    save("1,2\n1,2\n,\n3,4\n5,6\n")
    save("1,2\n1,2\n3,4\n", "y.csv")
    with pytest.raises(DataError, match="has 3 rows and .*y.csv has 2"):
        read_table(tmp_path)
    assert len(as_dataset(tmp_path, curves=["x"], scalars=[])) == 3
    save("1,2\n1,2\n3,4\n,\n5,6\n", "y.csv")
    with pytest.raises(DataError, match="blank rows in different places"):
        read_table(tmp_path)
    save("key,1,2\n1,1,2\n2,3,4\n"), save("key,1,2\n2,1,2\n1,3,4\n", "y.csv")
    with pytest.warns(FuncregWarning), pytest.raises(DataError, match="give id='key'"):
        read_table(tmp_path)


def test_workbooks(save, tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.read_csv(save(WIDE)).to_excel(book, sheet_name="x", index=False, startrow=2, startcol=1)
        pd.DataFrame({"id": ["Bern", "Zürich"], "age": [40, 30]}).to_excel(
            book, sheet_name="meta", index=False
        )
    assert_standard(path, ["age"])
    with pytest.raises(DataError, match="Did you mean 'meta'"):
        read_table(path, sheet="metta")
    long = pd.read_csv(save(LONG))
    long.assign(t=pd.to_datetime(long.t, unit="D")).to_excel(path)
    assert_standard(path, ["age"], **KEYS)
    with pytest.raises(DataError, match="max_cells=10"):
        read_table(path, max_cells=10)
    long.assign(x="=1+1").to_excel(path)
    with pytest.raises(DataError, match="cell D2: a formula has no stored result"):
        read_table(path)


def test_parquet(save, tmp_path):
    pytest.importorskip("pyarrow")
    path = tmp_path / "x.parquet"
    long = pd.read_csv(save(LONG))
    for table in (long, long.set_index(["id", "t"]), pd.read_csv(save(WIDE), index_col=0)):
        table.to_parquet(path)
        assert_standard(path, **KEYS)
    pd.DataFrame({"note": ["a" * 10_000] * 200}).to_parquet(path)
    with pytest.raises(DataError, match="bytes unpacked"):
        read_table(path, max_cells=1000)


def test_a_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(DataError, match=r"funcreg\[parquet\]"):
        read_table(save(b"PAR1"))


def test_limits_and_missing_files(save, tmp_path):
    with pytest.raises(DataError, match="limit of 10 cells"):
        read_table(save(LONG), max_cells=10)
    with pytest.raises(DataError, match="bytes unpacked"):
        read_table(save(gzip.compress(b"1" * 2**21)), max_cells=10)
    with pytest.raises(DataError, match="Did you mean 'x.csv'"):
        read_table(tmp_path / "xx.csv")


WORDS = '1 2 3 1.5 1,5 1.234 -999 1e999 NA id t x x_1 x_2 X1 X2 age Jan Feb 8:00 25:00 ² ١ 東 " inf'
DATES = "2024-01-31 1/2/2024 31/31/2024 0001-01-01 2024-01-01T10:00Z x_1/2/2024"
CELLS = st.sampled_from([*WORDS.split(), *DATES.split(), "", "", "9" * 400])


@st.composite
def tables(draw):
    header = draw(
        st.sampled_from([["id", "t", "x"], ["id", "1", "2"], ["", "x_1", "x_2"]])
        | st.lists(CELLS, max_size=4)
    )
    rows = draw(
        st.lists(
            st.lists(CELLS, min_size=len(header), max_size=len(header)) | st.lists(CELLS, max_size=4),
            max_size=4,
        )
    )
    return "\n".join(map(draw(st.sampled_from(",;\t ")).join, [header, *rows])).encode()


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "dayfirst": st.booleans(),
        "decimal": st.sampled_from(".,"),
        "duplicates": st.sampled_from(["mean", "first"]),
        "header_row": st.integers(0, 2),
        "header_rows": st.integers(1, 3),
        "transpose": st.booleans(),
    },
)


@settings(max_examples=150, derandomize=True)
@given(
    st.lists(tables() | st.binary(max_size=40), min_size=1, max_size=2),
    st.sampled_from([KEYS, {"id": "id"}, {}]),
    OPTIONS,
)
def test_readers_raise_only_their_own_errors(tmp_path_factory, contents, keys, options):
    paths = [tmp_path_factory.getbasetemp() / name for name in ("x.csv", "y.csv")[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FuncregWarning)
        try:
            data = as_dataset(read_table(paths, **keys, **options), curves=[], scalars=[], either=["x"])
        except DataError:
            return
    assert len(data.usable()) == len(data)
