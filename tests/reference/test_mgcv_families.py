"""Count, binary and positive curves against mgcv, frozen with their data by make_families.R."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore:.*weakly identified")
REFERENCE = json.loads(Path(__file__).with_name("families.json").read_text())
DATA = {name: np.array(values) for name, values in REFERENCE["data"].items()}
OPTIONS = {"count": {"exposure": DATA["exposure"]}, "hits": {"trials": DATA["trials"]}}


@pytest.mark.parametrize("case", REFERENCE["fits"], ids=lambda c: f"{c['response']}-{c['family']}-{c['lam']}")
def test_a_family_agrees_with_gam(case):
    y = fr.Curves(np.where(DATA["gaps"] * case["gaps"], np.nan, DATA[case["response"]]), DATA["t"])
    family = sm.families.NegativeBinomial(alpha=0.5) if case["response"] == "burst" else case["family"]
    res = fr.fosr(
        "y ~ f(x, k=4, presmooth=False)",
        {"y": y, "x": fr.Curves(DATA["x"], DATA["s"])},
        k=5,
        family=family,
        **OPTIONS.get(case["response"], {}),
    ).fit(penalty="paper", lam=case["lam"])
    assert res.converged
    assert_allclose(res.fittedvalues.to_numpy()[:2].ravel(), case["fitted"], rtol=1e-5)
    assert_allclose(np.nansum(res.residuals() ** 2), case["deviance"], rtol=1e-6)
    assert_allclose(res.edf, case["edf"], rtol=1e-5)
    if case["family"] != "gamma":  # The two estimate its shape differently.
        assert_allclose(res.llf, case["llf"], rtol=1e-6)
