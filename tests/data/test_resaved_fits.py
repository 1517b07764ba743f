"""A file gives the same fit however it was saved, and in whichever layout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import sample

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")

SITES, MONTHS = [f"Zürich {j}" for j in range(12)], ["Jan", "Feb", "Mar", "Apr", "May"]
WIDE = {
    name: (1000 * sample(n=12, m=5)[name]).round(2).set_axis(SITES).set_axis(range(1, 6), axis=1)
    for name in "yx"
}
WIDE["y"].iloc[2, 3] = np.nan
LONG = pd.concat({name: frame.unstack() for name, frame in WIDE.items()}, axis=1)
LONG = LONG.rename_axis(["t", "id"]).reset_index()
KEYS = {"id": "id", "time": "t"}


def fitted(data, **keys):
    res = fr.fosr("y ~ f(x, k=4)", data, k=4, errors="iid", **keys).fit(lam=0.01)
    return res.fittedvalues.loc[SITES].to_numpy()


def text(table, **options):
    return table.to_csv(**{"index": False} | options)


def grouped(table, form):
    return table.map(lambda cell: form(cell) if isinstance(cell, float) and cell == cell else cell)


FORMS = {
    "excel utf-8": lambda table: text(table, lineterminator="\r\n").encode("utf-8-sig"),
    "unicode text": lambda table: text(table, sep="\t").encode("utf-16"),
    "german": lambda table: text(table, sep=";", decimal=",").encode("cp1252"),
    "thousands": lambda table: text(grouped(table, "{:,.2f}".format)).encode(),
    "title and blanks": lambda table: ("Rainfall\n\n" + text(table).replace("\n", " \n\n")).encode(),
    "from R": lambda table: text(table, index=True, na_rep="NA", quoting=2).encode(),
    "shuffled": lambda table: text(table.sample(frac=1, random_state=len(table.columns))).encode(),
}


@pytest.fixture(scope="module")
def clean():
    return fitted(WIDE)


@pytest.mark.parametrize("form", FORMS)
def test_resaved_files(form, clean, tmp_path):
    one_table = pd.concat([frame.add_prefix(f"{name}_") for name, frame in WIDE.items()], axis=1)
    tables = {
        name: frame.rename_axis("id").reset_index() for name, frame in (WIDE | {"wide": one_table}).items()
    }
    for name, table in (tables | {"long": LONG}).items():
        (tmp_path / f"{name}.csv").write_bytes(FORMS[form](table))
    assert_allclose(fitted(tmp_path / "long.csv", **KEYS), clean, rtol=1e-6)
    assert_allclose(fitted(tmp_path / "wide.csv", id="id"), clean, rtol=1e-6)
    assert_allclose(fitted([tmp_path / "y.csv", tmp_path / "x.csv"], id="id"), clean, rtol=1e-6)


@pytest.mark.parametrize(
    "times", [MONTHS, [f"2024-03-0{j}" for j in range(1, 6)], [f"{j}:00" for j in range(8, 13)]]
)
def test_times_in_other_terms(times, clean, tmp_path):
    LONG.assign(t=np.array(times)[LONG["t"] - 1])[::-1].to_csv(tmp_path / "long.csv", index=False)
    assert_allclose(fitted(tmp_path / "long.csv", **KEYS), clean, rtol=1e-6)


def test_workbook_and_parquet(clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, frame in WIDE.items():
            frame.to_excel(book, sheet_name=name)
    LONG.to_parquet(tmp_path / "long.parquet")
    assert_allclose(fitted(tmp_path / "book.xlsx"), clean, rtol=1e-6)
    assert_allclose(fitted(tmp_path / "long.parquet", **KEYS), clean, rtol=1e-6)
