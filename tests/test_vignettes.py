"""Run each vignette, and hold its prose to what its code finds."""

import re
import runpy
import shlex
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import funcreg as fr
from funcreg.cli import main

VIGNETTES = Path(__file__).parents[1] / "vignettes"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: SimpleNamespace(**runpy.run_path(str(VIGNETTES / f"{name}.py")))
    plt.close("all")


def test_every_vignette_is_tested_and_listed():
    scripts = list(VIGNETTES.glob("*.py"))
    assert scripts
    for script in scripts:
        assert f'run("{script.stem}")' in Path(__file__).read_text(encoding="utf-8")
        assert script.name in (VIGNETTES / "README.md").read_text(encoding="utf-8")


def covers(band, truth):
    return np.all((np.ravel(band.lower) <= truth) & (truth <= np.ravel(band.upper)))


def test_first_analysis(run):
    found = run("01_first_analysis")
    assert found.res.term_tests().loc["f(temp)", "pvalue"] < 0.001
    assert found.quadratic.term_tests()["pvalue"].iloc[-1] < 0.01
    assert found.held_out["linear"] < found.held_out["quadratic"] < found.quadratic.rsquared
    assert found.held_out["quadratic"] == pytest.approx(2 / 3, abs=0.06)
    assert found.beta.idxmax() == 11 and found.beta.idxmin() in (2, 3)
    assert (found.by_month.loc[[12, 1, 2, 3, 4, 5]].mean() > found.by_month.loc[6:11].mean() + 0.05).all()
    assert "f(temp)" in Path("weather.html").read_text(encoding="utf-8")


def test_nonlinear_effects(run):
    found = run("02_nonlinear_effects")
    straight, curved, saturating = found.errors.values()
    assert straight.max() < 1.03 * straight.min()
    assert curved["quadratic"] < curved["nl"] < 0.6 * curved["linear"]
    assert saturating["nl"] < 0.8 * min(saturating["linear"], saturating["quadratic"])
    clear = [[p < 0.05 for p in study.values()] for study in found.pvalues.values()]
    assert clear == [[False, False], [True, True], [False, True]]
    gamma = found.fits["U-shaped"]["quadratic"].coef("f(x):f(x)", t=[0.9]).values.ravel()
    assert np.corrcoef(gamma, np.outer(found.pattern, found.pattern).ravel())[0, 1] > 0.85
    middle, ceiling = (band.estimate.ravel() for band in found.slopes.values())
    assert np.corrcoef(middle, found.pattern)[0, 1] > 0.9
    assert np.linalg.norm(ceiling) < 0.3 * np.linalg.norm(middle)


def test_where_groups_differ(run):
    found = run("03_where_groups_differ")
    np.testing.assert_allclose(found.plain.regions()["peak_time"], [15, 70], atol=4)
    np.testing.assert_allclose(found.gap.regions()["peak_time"], [15], atol=2)
    assert -6 < found.loading.estimate < -5 and covers(found.loading, found.true_gap[10:21].mean())
    assert covers(found.gap, found.true_gap)


def test_trials_within_subjects(run):
    found = run("04_trials_within_subjects")
    assert found.naive.term_tests().loc["drug", "pvalue"] < 0.01
    assert found.tests.loc["reward", "pvalue"] < 0.001 and found.tests.loc["drug", "pvalue"] > 0.1
    assert found.variances["re(mouse)"].mean() > found.variances["residual"].mean()
    assert found.own.std().idxmax() == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(found.effects["reward"].regions()[["start", "end"]], [[0.5, 1.5]], atol=0.21)
    assert covers(found.effects["reward"], found.peak) and found.effects["drug"].regions().empty


def test_counts_over_the_day(run):
    found = run("05_counts_over_the_day")
    np.testing.assert_allclose(found.calibration["fitted"], found.calibration["observed"], rtol=0.05)
    estimate, width = np.ravel(found.ratio.estimate), np.ravel(found.ratio.upper - found.ratio.lower)
    assert estimate[15] == pytest.approx(0.5, abs=0.06) and estimate[8] > 0.85
    assert covers(found.ratio, found.true_ratio) and width[2] > 1.5 * width[15]


def test_your_own_spreadsheet(run):
    with pytest.warns(fr.FuncregWarning, match="S003"):
        found = run("06_your_own_spreadsheet")
    assert found.check.error**0.5 == pytest.approx(0.25, abs=0.03)
    peaks = [found.nm[half][found.beta[half].argmax()] for half in (found.nm < 1800, found.nm > 1800)]
    np.testing.assert_allclose(peaks, [1510, 2050], atol=10)
    assert (
        np.mean((found.forecast["lower"] < found.measured) & (found.measured < found.forecast["upper"]))
        > 0.85
    )
    (command,) = re.findall(
        r"^# funcreg (.*)", (VIGNETTES / "06_your_own_spreadsheet.py").read_text("utf-8"), re.M
    )
    assert main(shlex.split(command)) == 0 and Path("flour.html").exists()


def test_bands_and_forecasts(run):
    found = run("07_bands_and_forecasts")
    assert found.tests.loc["f(x)", "pvalue"] < 0.001
    assert found.tests.loc["f(z)", "pvalue"] > 0.05
    assert found.clear.min() < 0.25 < found.clear.max() < 2 / 3
    shares = np.array(list(found.coverage.values()))
    np.testing.assert_allclose(shares[::2], 0.95, atol=0.065)
    assert (shares[1::2] < 0.5).all()
