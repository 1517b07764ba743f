"""Run each vignette, and hold its prose to what its code finds."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import funcreg as fr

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


def test_first_analysis(run):
    found = run("01_first_analysis")
    assert found.res.term_tests().loc["f(temp)", "pvalue"] < 0.001
    assert 0.33 < found.check.rsquared < 0.47 < found.res.rsquared < 0.6
    assert found.late_winter < 0 < found.autumn
    assert found.winter > found.summer + 0.2
    assert found.hardest.index[0] == "Pr. Rupert"
    assert found.res.resid.loc["Pr. Rupert"].mean() > 0.5
    assert "f(temp)" in Path("weather.html").read_text(encoding="utf-8")


def test_quadratic_effects(run):
    found = run("02_quadratic_effects")
    ratios = {
        name: table["cv_error"].iloc[1] / table["cv_error"].iloc[0]
        for name, table in found.comparisons.items()
    }
    assert found.pvalues["plain"] > 0.05
    assert found.pvalues["curved"] < 0.001
    assert ratios["plain"] == pytest.approx(1, abs=0.03)
    assert ratios["curved"] == pytest.approx(0.75, abs=0.05)
    assert found.share > 0.9
    assert np.corrcoef(found.pattern, found.imbalance(found.s))[0, 1] > 0.95
    rises = found.expected.iloc[[0, -1]] - found.expected.iloc[10]
    assert (rises.iloc[:, 1:] > 0).all(axis=None)
    assert rises.mean().is_monotonic_increasing


def test_your_own_data(run):
    with pytest.warns(fr.FuncregWarning, match="cover only part"):
        found = run("03_your_own_data")
    naive, adjusted = found.gains["naive"], found.gains["adjusted"]
    assert naive["estimate"] > 10
    assert 0.35 < adjusted["estimate"] / naive["estimate"] < 0.65
    assert 0 < adjusted["lower"] < 5 < adjusted["upper"]
    # The generating formula, for a new plot with a mean moisture of 25.
    np.testing.assert_allclose(found.forecast.loc["P81"], [47.5, 90], atol=2)


def test_bands_tests_prediction(run):
    found = run("04_bands_tests_prediction")
    assert found.tests.loc["f(x)", "pvalue"] < 0.001
    assert found.tests.loc["f(z)", "pvalue"] > 0.05
    assert found.clear.min() < 0.25 < found.clear.max() < 2 / 3
    shares = np.array(list(found.coverage.values()))
    np.testing.assert_allclose(shares[::2], 0.95, atol=0.065)
    assert (shares[1::2] < 0.5).all()
