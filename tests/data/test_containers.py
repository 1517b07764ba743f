"""One data set gives one fit, whichever library holds it and whichever format it was saved in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import xlwt
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import savemat

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("error::funcreg.FuncregWarning")
KEYS = {"id": "id", "time": "t"}


class Study:
    def __init__(self, seed, times, named, falling):
        rng, n = np.random.default_rng(seed), 12
        self.t = np.array(sorted(times, reverse=falling)) / 4
        self.ids = [f"s{i}" if named else int(i) for i in rng.permutation(n)]
        self.age = rng.normal(size=n).round(4)
        self.x = rng.normal(size=(n, len(times))).round(4)
        self.y = (np.outer(self.x.mean(axis=1) + self.age, self.t) + rng.normal(size=self.x.shape)).round(4)
        self.y[rng.integers(n), rng.integers(len(times))] = np.nan
        index = pd.Index(self.ids, name="id")
        self.frames = {name: pd.DataFrame(getattr(self, name), index, self.t) for name in "yx"}
        self.frames["age"] = pd.Series(self.age, index, name="age")
        per_subject = {"id": np.repeat(self.ids, len(times)), "age": np.repeat(self.age, len(times))}
        self.long = pd.DataFrame(
            per_subject | {"t": np.tile(self.t, n), "y": self.y.ravel(), "x": self.x.ravel()}
        )
        spread = [self.frames[name].add_prefix(f"{name}_") for name in "yx"]
        self.wide = pd.concat([self.frames["age"], *spread], axis=1).reset_index()
        self.lists = {"id": self.ids, "age": self.age, "t": [self.t.tolist()] * n}
        self.lists |= {"y": self.y.tolist(), "x": self.x.tolist()}

    def xarray(self):
        variables = {"y": (("s", "j"), self.y), "x": (("j", "s"), self.x.T), "age": ("s", self.age)}
        return xr.Dataset(variables, {"t": ("j", self.t), "id": ("s", self.ids)})

    def pivot(self):
        table = self.long.pivot(index="id", columns="t", values=["y", "x"])
        table["age", ""] = self.frames["age"]
        return table

    def fitted(self, data, **keys):
        res = fr.fosr("y ~ f(x, k=4) + age", data, k=4, errors="iid", **keys).fit(lam=0.1)
        assert list(res.fittedvalues.columns) == sorted(self.t)
        return res.fittedvalues.loc[self.ids].to_numpy()


def with_skfda(study):
    from skfda.representation import FDataGrid, FDataIrregular

    order = np.argsort(study.t)
    y, x = (FDataGrid(values[:, order], study.t[order]) for values in (study.y, study.x))
    return {"y": pd.Series(y, study.ids), "x": FDataIrregular.from_fdatagrid(x), "age": study.age}


def saved(table, path):
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for i, row in enumerate([table.columns, *table.astype(object).to_numpy()]):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell if cell == cell else None)
        book.save(path)
    else:
        write = {".csv": table.to_csv, ".gz": table.to_csv, ".parquet": table.to_parquet}
        write.get(path.suffix, table.to_excel)(path, index=False)
    return path


def written(write, path, **options):
    write(path, **options)
    return path


def in_columns(study, folder):
    for name in "yx":
        study.frames[name].T.rename_axis("t").to_csv(folder / f"{name}.csv")
    study.frames["age"].to_frame().T.to_csv(folder / "age.csv")
    return fr.read_table(folder, transpose=True, id="id")


def in_matlab(study, path):
    ids = np.array(study.ids, dtype=object)
    savemat(path, {"study": {"y": study.y, "x": study.x, "age": study.age}, "t": study.t, "id": ids})
    return path


FORMS = {
    "long": lambda s, _: s.long,
    "wide": lambda s, _: s.wide,
    "pivot": lambda s, _: s.pivot().reset_index(),
    "arrays": lambda s, _: {"y": s.y, "x": s.x, "age": s.age, "t": s.t, "id": s.ids},
    "series": lambda s, _: s.frames | {"x": [row for _, row in s.frames["x"].iterrows()]},
    "nullable": lambda s, _: s.wide.convert_dtypes(),
    "arrow dtypes": lambda s, _: s.long.convert_dtypes(dtype_backend="pyarrow"),
    "polars long": lambda s, _: pl.from_pandas(s.long).lazy(),
    "polars wide": lambda s, _: pl.from_pandas(s.wide),
    "polars lists": lambda s, _: pl.DataFrame(s.lists),
    "arrow long": lambda s, _: pa.Table.from_pandas(s.long),
    "arrow lists": lambda s, _: pa.record_batch(s.lists),
    "xarray": lambda s, _: s.xarray(),
    "scikit-fda": lambda s, _: with_skfda(s),
    **{
        f"{shape}.{suffix}": lambda s, at, shape=shape, suffix=suffix: saved(
            getattr(s, shape), at / f"a.{suffix}"
        )
        for shape in ("long", "wide")
        for suffix in ("csv", "csv.gz", "xlsx", "xls", "ods", "parquet")
    },
    "pivot.csv": lambda s, at: written(s.pivot().to_csv, at / "a.csv"),
    "pivot.xlsx": lambda s, at: written(s.pivot().to_excel, at / "a.xlsx"),
    "merged.xlsx": lambda s, at: written(s.long.set_index(["id", "t"]).to_excel, at / "a.xlsx"),
    "indexed.parquet": lambda s, at: written(
        s.long.set_index(["id", "t"], drop=False).to_parquet, at / "a.parquet"
    ),
    "partitioned parquet": lambda s, at: written(s.long.to_parquet, at / "a", partition_cols=["id"]),
    "lists.parquet": lambda s, at: written(pl.DataFrame(s.lists).write_parquet, at / "a.parquet"),
    "curves in columns": in_columns,
    "a.mat": lambda s, at: in_matlab(s, at / "a.mat"),
}


@settings(max_examples=4, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.integers(0, 999), st.sets(st.integers(0, 60), min_size=5, max_size=7), st.booleans(), st.booleans())
def test_every_container_and_format_gives_the_same_fit(tmp_path_factory, seed, times, named, falling):
    study = Study(seed, times, named, falling)
    expected = study.fitted(study.frames)
    for name, form in FORMS.items():
        try:
            found = study.fitted(form(study, tmp_path_factory.mktemp("form")), **KEYS)
        except Exception as error:
            error.add_note(f"In the form {name!r}")
            raise
        assert_allclose(found, expected, rtol=1e-6, atol=1e-8, err_msg=name)
