import datetime as dt
import enum
import io
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from synthetic import at_own_times, sample

import funcreg as fr
from funcreg.persistence import archive
from funcreg.persistence.codec import decode, encode

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

DATA = sample(n=18, m=7)
DATA |= {"own": at_own_times(DATA["y"]), "gappy": sample(n=18, m=7, gaps=0.1)["x"]}
DATA |= {
    "fine": sample(n=18, m=45)["x"],
    "events": np.exp(DATA["y"] / 2).round(),
    "half": pd.Series(np.arange(18) // 9),
}
MODELS = {
    "quadratic": ("y ~ f(x, k=4)**2 + C(region, contr.sum) + bs(age, df=4)", {"k": 4}, {}),
    "every factor": ("y ~ conc(x) + hist(z, k=3) + s(age, k=3) + re(subject)", {"k": 3}, {}),
    "irregular": ("own ~ f(gappy, k=4):scale(age)", {"k": 4, "weights": "w"}, {"cov_type": "cluster"}),
    "paper": ("y ~ f(x, k=3, basis='fourier')", {"k": 4}, {"penalty": "paper", "lam": 0.01}),
    "binomial": ("case ~ f(x, k=3) + poly(age, 2)", {"family": "binomial"}, {}),
    "fine grid": ("level ~ f(fine)**2", {"max_products": 6}, {"groups": "subject"}),
    "levels": ("y ~ const(age) + (1 + w | subject) + re(region/half)", {"k": 3}, {}),
    "counts": ("events ~ f(x, k=3)", {"k": 3, "family": "negativebinomial", "exposure": "w"}, {}),
}


@cache
def fitted(name):
    formula, model, fit = MODELS[name]
    return fr.fosr(formula, DATA, **model).fit(**fit)


def assert_same_results(found, expected):
    assert [str(table) for table in found.summary().tables] == [str(t) for t in expected.summary().tables]
    assert found.predict(DATA).equals(expected.predict(DATA))
    for term in expected.terms:
        assert_frame_equal(*(res.conf_int(term).to_frame() for res in (found, expected)), rtol=1e-9)
    obs = expected.predict(DATA).ndim == 2
    bands = (res.get_prediction(DATA).conf_int(obs=obs, simultaneous=True) for res in (found, expected))
    assert_frame_equal(*(band.to_frame() for band in bands), rtol=1e-9)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_gives_the_same_results_and_the_same_file(name, data, tmp_path):
    fitted(name).save(tmp_path / "first", data=data)
    loaded = fr.load(tmp_path / "first")
    assert_same_results(loaded, fitted(name))
    assert loaded.notes == fitted(name).notes or not data
    loaded.save(tmp_path / "second", data=data)
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


@pytest.mark.parametrize("name", ["quadratic", "binomial"])
def test_results_pickle(name):
    assert_same_results(pickle.loads(pickle.dumps(fitted(name))), fitted(name))


def test_a_fresh_process_gives_the_same_results(tmp_path):
    fitted("quadratic").save(tmp_path / "model")
    code = (
        "import funcreg, json; res = funcreg.load('model'); "
        "print(json.dumps([str(res.summary()), res.get_prediction().conf_int().upper.values.tolist()]))"
    )
    summary, upper = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    assert summary == str(fitted("quadratic").summary())
    assert_allclose(upper, fitted("quadratic").get_prediction().conf_int().upper, rtol=1e-9)


def test_the_options_for_reading_data_apply_after_loading(tmp_path):
    rng, steps = np.random.default_rng(0), np.arange(9)
    turns = rng.normal(350, 8, (12, 1)) + 3 * steps
    log = pd.DataFrame(
        {
            "trial": np.repeat(np.arange(12), 9),
            "second": (rng.uniform(0, 99, (12, 1)) + rng.uniform(1, 2, (12, 1)) * steps).ravel(),
            "angle": turns.ravel() % 360,
            "force": (turns / 10 + rng.normal(0, 0.1, turns.shape)).ravel(),
        }
    )
    res = fr.fosr(
        "force ~ conc(angle)", log, id="trial", time="second", align="percent", unwrap="angle"
    ).fit()
    res.save(tmp_path / "model", data=False)
    new = log.assign(second=5 + 3 * log["second"])
    assert_allclose(fr.load(tmp_path / "model").predict(new), res.fittedvalues, rtol=1e-6)


def test_a_bootstrap_is_kept(tmp_path):
    res = fitted("paper").bootstrap(10)
    res.save(tmp_path / "model")
    assert_frame_equal(fr.load(tmp_path / "model").cov_params(), res.cov_params(), check_exact=True)


def test_without_data_no_curve_or_subject_label_remains(tmp_path):
    index = pd.Index([f"Patient (no. {j}) O'Hara" for j in range(18)])
    y, x, w = (DATA[name].set_axis(index).copy() for name in ("y", "x", "w"))
    y.iloc[0], x.iloc[1], x.iloc[2, 3:], w.iloc[3] = np.nan, np.nan, np.nan, 0
    y.iloc[4] *= 1000
    res = fr.fosr("`y (mm)` ~ f(`x (s)`, k=3)", {"y (mm)": y, "x (s)": x, "w": w}, weights="w", k=3).fit()
    assert all(f"no. {j}" in " ".join(res.notes) for j in range(5))

    def traces(data):
        res.save(tmp_path / "model", data=data)
        with zipfile.ZipFile(tmp_path / "model") as file:
            content = b"".join(map(file.read, file.namelist()))
        values = np.r_[y.iloc[4:].to_numpy().ravel(), x.iloc[4:].to_numpy().ravel()]
        return [text in content for text in (b"Patient", b"Hara", *(value.tobytes() for value in values))]

    assert all(traces(True))
    assert not any(traces(False))
    loaded = fr.load(tmp_path / "model")
    assert "1 with no value of 'y (mm)'; 1 with no value of 'x (s)'." in " ".join(loaded.notes)
    assert "curves of x (s) cover only part of its domain. " in " ".join(loaded.notes)
    with pytest.raises(fr.ModelError, match="not saved"):
        loaded.predict()


def through_file(value, folder):
    archive.write(folder / "value", *encode(value))
    with archive.reading(folder / "value", 10**7) as content:
        return decode(*content[1:])


INDEXES = [
    pd.Index(["札幌", "\ud800", None], dtype=object),
    pd.Index(["a", None, "c"], name=("a", 1)),
    pd.Index(["a", None, "c"], dtype="string"),
    pd.Index([1, "1", 1.5]),
    pd.Index([1, 2, 3], dtype=object),
    pd.Index([(1, "a"), (2, "b"), (3,)], tupleize_cols=False),
    pd.Index([2**63, 2, 3], dtype="uint64"),
    pd.Index([0.1, np.nan, np.inf], dtype="float32"),
    pd.Index([True, None, False], dtype="boolean"),
    pd.Index([dt.date(2024, 1, 1), dt.time(1, 2), Decimal("0.10")]),
    pd.RangeIndex(5, 2, -1),
    pd.CategoricalIndex([3, None, 1], [3, 2, 1], ordered=True),
    pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 4, 10])),
    pd.to_datetime(["2024-10-27 00:30", "2024-10-27 01:30", None], utc=True).tz_convert("Europe/Berlin"),
    pd.date_range("2024", periods=3, tz=dt.timezone(dt.timedelta(hours=5.5))),
    pd.date_range("2024", periods=3, tz="UTC"),
    pd.to_timedelta([1, 2, None], "h"),
    pd.period_range("2024-01", periods=3, freq="M"),
    pd.interval_range(0, 3),
    pd.MultiIndex.from_arrays([["a", None, "b"], pd.date_range("2024", periods=3)], names=["site", "day"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_labels_and_columns_keep_their_type(index, tmp_path):
    column = index.to_flat_index()
    frame = pd.DataFrame({"a": pd.Series(column.array, dtype=column.dtype), 2: [1, 2, 3]})
    found = through_file((index, frame), tmp_path)
    assert found[0].equals(index)
    assert (type(found[0]), found[0].dtype, found[0].names) == (type(index), index.dtype, index.names)
    assert_frame_equal(found[1], frame)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('a@"é')


@given(
    st.recursive(
        LEAVES,
        lambda inner: (
            st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.just("@") | LEAVES, inner)
        ),
        max_leaves=6,
    )
)
def test_plain_values_come_back(value):
    assert repr(decode(json.loads(json.dumps(encode(value)[0], allow_nan=False)), None)) == repr(value)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("old")
    index = pd.Index(list(enum.Enum("Site", [f"s{j}" for j in range(18)])))
    odd = fr.fosr("level ~ age", {name: DATA[name].set_axis(index) for name in ("level", "age")}).fit()
    with pytest.raises(fr.StorageError, match="holds a Site .* text, numbers or dates"):
        odd.save(path)

    def full(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(fr.StorageError, match="No space left"):
        fitted("paper").save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_file_is_readable_without_funcreg(tmp_path):
    fitted("paper").save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as file:
        model = json.loads(file.read("funcreg.json"))["model"]
        theta = np.load(io.BytesIO(file.read(model["estimate"]["coefficients"]["file"])), allow_pickle=False)
    assert model["formula"] == MODELS["paper"][0]
    assert theta.ravel().tolist() == fitted("paper").params.tolist()
