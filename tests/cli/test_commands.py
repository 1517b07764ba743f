import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import sample

import funcreg as fr
from funcreg.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

FORMULA, KEYS = "y ~ f(x, k=4)", ["--id", "site", "--time", "month"]
SITES = ["=1+1", "@a", "-b", "+c", "-5", "札幌", "a,b", "\x1b[2J", *"efghijkl"]


def long_table():
    data = sample(n=len(SITES), m=6)
    curves = {name: data[name].set_axis(SITES).set_axis(range(1, 7), axis=1).stack() for name in "yx"}
    table = pd.DataFrame(curves).round(4).rename_axis(["site", "month"]).reset_index()
    table["level"] = np.repeat(data["level"].round(4).to_numpy(), 6)
    table.loc[table["site"] == "l", "y"] = np.nan
    return table


TABLE = long_table()


@pytest.fixture(scope="module")
def res():
    return fr.fosr(FORMULA, TABLE, id="site", time="month", k=4).fit()


@pytest.fixture(autouse=True)
def folder(res, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    res.save("model.funcreg")


@pytest.fixture
def run(capsys):
    def call(*argv, code=0):
        found = main(argv)
        out, err = capsys.readouterr()
        assert found == code, err
        return out, err

    return call


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def process(*argv, flags=(), environment=None, **options):
    return subprocess.run(
        [sys.executable, *flags, "-m", "funcreg", *argv], env=os.environ | (environment or {}), **options
    )


def test_from_a_file_to_a_summary_a_model_and_a_report(run, res):
    out, err = run("fit", FORMULA, *KEYS, "data.csv", "--k", "4", "--save", "m", "--report", "r.html")
    assert out == f"{res.summary().as_text()}\n"
    note = "Left out 1 of 16 subjects: 1 with no value of 'y' ('l')."
    assert f"funcreg: warning: {note}\n" in err and err.endswith("Wrote m\nWrote r.html\n")
    assert_allclose(fr.load("m").params, res.params, rtol=1e-6, atol=1e-9)
    assert "Left out 1 of 16 subjects" in Path("r.html").read_text(encoding="utf-8")


def test_model_options_reach_the_fit(run):
    options = "--k 3 --basis fourier --period 6 --errors iid --penalty paper --lam 0.5 --nu 0,0,2"
    out, _ = run("fit", FORMULA, "data.csv", *KEYS, *options.split(), "--json", "--save", "m", "--no-data")
    model = fr.fosr(FORMULA, TABLE, id="site", time="month", k=3, basis="fourier", period=6, errors="iid")
    found = strict(out)
    assert found["llf"] == pytest.approx(model.fit(penalty="paper", lam=0.5, nu=(0, 0, 2)).llf)
    assert (found["lam"], found["nu"], found["nobs"]) == (0.5, [0, 0, 2], 15)
    assert [row["term"] for row in found["terms"]] == ["Intercept", "f(x)"]
    assert "saved without its data" in run("predict", "m", code=1)[1]


def test_a_file_for_each_variable(run, res):
    for name, file in {"y": "a.csv", "x": "b.csv"}.items():
        TABLE.pivot(index="site", columns="month", values=name).to_csv(file, sep=";", decimal=",")
    out, _ = run("fit", FORMULA, "y=a.csv", "--k", "4", "x=b.csv", "--json")
    assert strict(out)["llf"] == pytest.approx(res.llf, rel=1e-5)


@pytest.mark.parametrize("band", ["mean", "curve"])
def test_predictions_with_bands(band, run, res):
    options = ["--band", band, "--alpha", "0.2", "--simultaneous", "--at", "2,3.5"]
    found = pd.read_csv(io.StringIO(run("predict", "model.funcreg", *options, "data.csv")[0]))
    expected = res.get_prediction(TABLE, [2, 3.5]).conf_int(0.2, band == "curve", True).to_frame()
    assert list(found) == ["site", "month", "estimate", "se", "lower", "upper"]
    assert_allclose(found.iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-9)


def test_csv_is_safe_in_a_spreadsheet(run, res):
    assert run("predict", "model.funcreg", "--wide", "-o", "p.csv", "-q") == ("", "")
    header, *rows = csv.reader(io.StringIO(Path("p.csv").read_text(encoding="utf-8")))
    assert header == ["\ufeffsite", *"123456"]
    assert [row[0] for row in rows[:7]] == ["'=1+1", "'@a", "'-b", "'+c", "-5", "札幌", "a,b"]
    assert_allclose(np.array(rows)[:, 1:].astype(float), res.predict())


def test_new_data_may_name_their_columns_differently_and_lack_a_predictor(run, res):
    new = TABLE.assign(x=TABLE["x"].mask(TABLE["site"] == "@a")).rename(columns={"site": "place"})
    new.to_csv("new.csv", index=False, na_rep="lost")
    out, err = run(
        "predict", "model.funcreg", "new.csv", "--id", "place", "--na", "lost", "--json", "--at", "1"
    )
    first, second, *_ = strict(out)
    assert first == {"place": "=1+1", "month": 1, "estimate": pytest.approx(res.predict().iloc[0, 0])}
    assert second["estimate"] is None and "lack a predictor ('@a')" in err


def test_following_a_message_settles_an_ambiguity(run):
    dated = TABLE.assign(month=[f"0{day}/02/2024" for day in TABLE["month"]])
    pd.concat([dated, dated[:1]]).to_csv("data.csv", index=False)
    fit = ["fit", "y ~ level", "data.csv", *KEYS, "--errors", "iid", "--save", "m"]
    assert "with --dayfirst or --monthfirst." in run(*fit, code=1)[1]
    assert "give --duplicates mean," in run(*fit, "--dayfirst", code=1)[1]
    run(*fit, "--dayfirst", "--duplicates", "mean")
    assert (
        strict(run("predict", "m", "--at", "02/03/2024", "--monthfirst", "--json")[0])[0]["month"]
        == "2024-02-03"
    )


def test_a_scalar_response(run):
    run("fit", "level ~ f(x, k=4)", "data.csv", *KEYS, "--save", "m")
    found = pd.read_csv(io.StringIO(run("predict", "m", "--band", "mean")[0]))
    assert list(found) == ["site", "estimate", "se", "lower", "upper"]
    assert_allclose(found["estimate"], fr.load("m").fittedvalues)


def test_report_and_demo_ask_for_the_right_page(run, monkeypatch):
    def write(self, path, title=None):
        Path(path).write_text(f"{self.formula}: {title}")

    monkeypatch.setattr(fr.Results, "report", write)
    assert FORMULA in run("report", "model.funcreg", "--title", "Ours")[0]
    assert Path("model.html").read_text() == f"{FORMULA}: Ours"
    assert "model.html exists" in run("report", "model.funcreg", code=1)[1]
    summary = run("demo")[0]
    assert "f(temp):f(temp)" in summary and "period 12" in summary and "Dec" in summary
    assert Path("funcreg-demo.html").read_text().startswith("log(precip) ~ f(temp, period=12)")


def test_compare(run, res):
    mean = fr.fosr("y ~ 1", TABLE, id="site", time="month", k=4).fit()
    mean.save("mean.funcreg")
    rows = strict(run("compare", "model.funcreg", "mean.funcreg", "--folds", "2", "--json")[0])
    assert [row["cv_error"] for row in rows] == pytest.approx(
        list(fr.compare(res, mean, folds=2)["cv_error"])
    )
    out, _ = run("compare", "model.funcreg", "mean.funcreg", "--folds", "0")
    assert "mean.funcreg: y ~ 1" in out and f"{mean.aic:.5g}" in out and "cv_error" not in out


FIT = ["fit", FORMULA, "data.csv", *KEYS]


@pytest.mark.parametrize(
    ("argv", "code", "message"),
    [
        (["fti"], 2, "invalid choice"),
        (["fit", FORMULA], 2, "required: DATA"),
        ([*FIT, "--k", "4,a"], 2, "comma-separated int"),
        ([*FIT, "--no-data"], 2, "without --save"),
        (["predict", "model.funcreg", "--wide", "--band", "mean"], 2, "no room"),
        (["fit", "y ~ f(xx)", "data.csv", *KEYS], 1, "Did you mean 'x'?"),
        (["fit", FORMULA, "none.csv"], 1, "none.csv"),
        (["fit", FORMULA, ""], 1, "file name is empty"),
        (["fit", FORMULA, "data.csv"], 1, "with --id and --time"),
        (["fit", FORMULA, "data.csv", "x=data.csv"], 1, "NAME=FILE for every file"),
        ([*FIT, "--errors", "sep=1"], 1, "--errors 'sep=1' is not"),
        ([*FIT, "--max-cells", "5"], 1, "raise --max-cells 5"),
        (["predict", "data.csv"], 1, "not a saved funcreg model"),
        (["predict", "model.funcreg", "--max-bytes", "9"], 1, "raise --max-bytes."),
        (["predict", "model.funcreg", "--at", "99"], 1, "99"),
    ],
)
def test_a_mistake_is_one_line(argv, code, message, run):
    out, err = run(*argv, code=code)
    assert not out and err.count("\n") == 1 and err.startswith("funcreg") and message in err


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([*FIT, "--report", "./data.csv"], "an input"),
        ([*FIT, "--save", "same.csv"], "an input"),
        (["fit", FORMULA, ".", "--save", "data.csv"], "an input"),
        (["fit", FORMULA, "x=data.csv", "--save", "data.csv"], "an input"),
        (["predict", "model.funcreg", "-o", "model.funcreg"], "an input"),
        (["compare", "model.funcreg", "--report", "model.funcreg"], "an input"),
        ([*FIT, "--save", "a", "--report", "a"], "another output"),
        ([*FIT, "--save", "none/a"], "folder is missing"),
        ([*FIT, "--save", "."], "is a folder"),
        ([*FIT, "--report", "a", "--templates", "none"], "not a folder"),
    ],
)
def test_outputs_are_checked_before_the_fit(argv, message, run, monkeypatch):
    os.link("data.csv", "same.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(fr.Model, "fit", lambda *args, **options: pytest.fail("fitted"))
    assert message in run(*argv, code=1)[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interrupt_is_quiet(run, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(fr.Model, "fit", interrupt)
    assert run(*FIT, code=130) == ("", "")


def test_a_terminal_gets_escapes_for_what_it_cannot_or_should_not_show(monkeypatch):
    name = "雪\x1b[2J"
    TABLE.rename(columns={"x": name}).to_csv("odd.csv", index=False)
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["fit", f"level ~ f(`{name}`, k=3)", "odd.csv", *KEYS]) == 0
    assert rb"\u96ea\x1b[2J" in out.buffer.getvalue()
    assert main(["predict", "model.funcreg"]) == 0
    assert "札幌".encode() in out.buffer.getvalue()


def test_help_and_version_import_nothing_heavy(run):
    done = process("fit", "--help", flags=["-X", "importtime"], capture_output=True, text=True, check=True)
    assert "--dayfirst" in done.stdout and "argparse" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "pandas", "scipy", "matplotlib"))
    assert run("--version")[0] == f"funcreg {fr.__version__}\n"
    assert "examples:" in run(code=2)[1]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        done = process("--help", environment={"PYTHONUNBUFFERED": ""}, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_log_is_cut_into_days_and_a_file_is_transposed(run):
    times = pd.date_range("2024", periods=72, freq="4h")
    pd.DataFrame({"at": times, "x": np.sin(np.arange(72) ** 2), "y": np.cos(np.arange(72))}).to_csv("log.csv")
    assert "--cut day" in run("fit", FORMULA, "log.csv", "--time", "at", code=1)[1]
    out, _ = run("fit", FORMULA, "log.csv", "--time", "at", "--cut", "day", "--align", "start", "--json")
    assert strict(out)["nobs"] == 12
    sample(n=9, m=6)["y"].reset_index(drop=True).T.rename_axis("Time (s)").to_csv("y.csv")
    assert "give --transpose" in run("fit", "y ~ 1", "y.csv", code=1)[1]
    assert strict(run("fit", "y ~ 1", "y.csv", "--transpose", "--json")[0])["nobs"] == 9


@pytest.fixture
def groups():
    table = TABLE.dropna().assign(kind=lambda rows: np.where(rows["site"] < "e", "=a,1", "<b>"))
    table["y"] += 9 * (table["kind"] == "<b>") * (table["month"] > 3)
    results = fr.fosr("y ~ kind + level", table, id="site", time="month").fit()
    results.save("groups.funcreg")
    return results


def test_a_contrast_gives_the_librarys_regions_and_average(run, groups):
    text, band = (
        "kind=<b>,level=1 vs kind==a,1",
        groups.contrast({"kind": "<b>", "level": 1}, {"kind": "=a,1"}),
    )
    (found,) = json.loads(
        run("contrast", "groups.funcreg", text, "--window", "4,6", "--json", "-o", "b.csv")[0]
    )
    assert found["regions"] == band.regions().to_dict("records") != []
    assert found["average"] == pytest.approx({"start": 4, "end": 6} | vars(band.average(4, 6)))
    assert_allclose(pd.read_csv("b.csv")["lower"], band.lower)


def test_pairs_are_printed_and_drawn(run, groups):
    assert (
        "kind==a,1 vs kind=<b>: difference in y" in run("report", "groups.funcreg", "--contrast", "kind")[0]
    )
    assert "kind==a,1 vs kind=&lt;b&gt;" in Path("groups.html").read_text(encoding="utf-8")
    assert "Choose from '<b>', '=a,1'" in run("contrast", "groups.funcreg", "kind=c vs kind=<b>", code=1)[1]
    assert "start and an end" in run("contrast", "groups.funcreg", "kind", "--window", "4", code=2)[1]


def test_curves_are_named_by_subject_or_by_file(run, res):
    TABLE[TABLE["site"] == "f"].to_csv("one.csv", index=False)
    run("contrast", "model.funcreg", "x=e vs x=one.csv", "-o", "b.csv")
    assert_allclose(pd.read_csv("b.csv")["estimate"], res.fittedvalues.loc["e"] - res.fittedvalues.loc["f"])
    assert "an input" in run("contrast", "model.funcreg", "x=e vs x=one.csv", "-o", "one.csv", code=1)[1]


def test_counts_with_an_exposure_and_groups_go_from_a_file_to_rate_ratios(run):
    rng, rows = np.random.default_rng(0), pd.MultiIndex.from_product([range(40), range(6)], names=["id", "t"])
    table = rows.to_frame(index=False).assign(dose=lambda d: d.id % 2, cage=lambda d: d.id // 2)
    table["minutes"] = rng.integers(1, 9, len(table))
    table["licks"] = rng.poisson(table["minutes"] * 3.0 ** table["dose"])
    table.to_csv("licks.csv", index=False)
    options = [
        "--family",
        "poisson",
        "--exposure",
        "minutes",
        "--groups",
        "cage",
        "--id",
        "id",
        "--time",
        "t",
    ]
    out = run("fit", "licks ~ dose", "licks.csv", *options, "--save", "m", "--report", "r.html", "--json")[0]
    assert (
        json.loads(out)["groups"] == {"cage": 20} and "a rate ratio" in json.loads(out)["findings"][0]["text"]
    )
    (found,) = json.loads(
        run("contrast", "m", "dose=1 vs dose=0", "--scale", "ratio", "--window", "0,5", "--json")[0]
    )
    assert found["average"]["lower"] < 3 < found["average"]["upper"] < 4
    predicted = pd.read_csv(io.StringIO(run("predict", "m", "licks.csv")[0]))
    assert_allclose(predicted["estimate"], fr.load("m").fittedvalues.to_numpy().ravel())
    rates = pd.read_csv(io.StringIO(run("predict", "m", "licks.csv", "--exposure", "1")[0]))
    assert_allclose(rates["estimate"] * table["minutes"], predicted["estimate"])


def test_trials_may_be_one_number(run):
    hits = np.random.default_rng(0).binomial(20, np.repeat([0.2, 0.5], 30))
    pd.DataFrame({"hits": hits, "dose": np.repeat([0, 1], 30)}).to_csv("hits.csv", index=False)
    run("fit", "hits ~ dose", "hits.csv", "--family", "binomial", "--trials", "20", "--save", "m")
    found = [row["estimate"] for row in strict(run("predict", "m", "--json")[0])]
    assert [found[0], found[-1]] == pytest.approx(hits.reshape(2, 30).mean(axis=1) / 20, abs=0.01)
