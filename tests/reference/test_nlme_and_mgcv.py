"""Fits against values from R, frozen with their data by make_reference.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
DATA = {name: np.array(values) for name, values in REFERENCE["data"].items()}
X = fr.Curves(DATA["x"], DATA["s"])


def model(case, **options):
    y = fr.Curves(np.where(DATA["gaps"] * case["gaps"], np.nan, DATA["y"]), DATA["t"])
    return fr.fosr(f"y ~ f(x, k=4, presmooth=False)**{case['order']}", {"y": y, "x": X}, k=5, **options)


@pytest.mark.parametrize("case", REFERENCE["nlme"])
def test_maximum_likelihood_agrees_with_gls(case):
    res = model(case, errors=case["errors"], weights=DATA["w"] if case["weighted"] else None).fit(lam=0)
    assert res.converged
    assert_allclose([res.llf, res.aic], [case["llf"], case["aic"]], rtol=0, atol=1e-5)
    assert_allclose(res.nu, case["nu"], rtol=1e-3)
    assert_allclose(res.fittedvalues.to_numpy()[:3].ravel(), case["fitted"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("case", REFERENCE["mgcv"])
def test_the_papers_penalty_agrees_with_gam(case):
    res = model(case).fit(penalty="paper", lam=case["lam"], nu=case["nu"])
    assert_allclose(res.edf, case["edf"], rtol=1e-7)
    assert_allclose(res.fittedvalues.to_numpy()[:3].ravel(), case["fitted"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("case", REFERENCE["mgcv_scalar"], ids=lambda case: case["response"])
def test_a_scalar_response_agrees_with_gam(case):
    gaussian, data = case["family"] == "gaussian", {"y": DATA[case["response"]], "x": X}
    res = fr.fosr(
        "y ~ f(x, k=6, presmooth=False)", data, family=case["family"], weights=DATA.get(case["weights"])
    ).fit(penalty="paper", lam=case["lam"], nu=(0, 0, 1) if gaussian else None)
    assert_allclose(res.fittedvalues[:10], case["fitted"], rtol=1e-6)
    assert_allclose([res.edf, res.rsquared], [case["edf"], case["explained"]], rtol=1e-6)
    if not gaussian:
        assert_allclose(res.llf, case["llf"], rtol=1e-7)
