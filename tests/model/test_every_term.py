"""Every kind of term goes through everything that a user does with a fit."""

import html

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import sample, take

import funcreg as fr
from funcreg.terms import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
# A report takes a second or two, so the kinds share a few models.
MODELS = {
    "y ~ f(x, k=4)**2 + region + re(subject)": {"weights": "w"},
    "y ~ hist(x, k=3, lag=0.5) + conc(x):age + s(age, k=4)": {},
    "case ~ f(x) + f(x):f(z)": {"family": "binomial"},
    "y ~ hist(x, k=3)**2 + conc(z)**2": {},
    "count ~ f(x)": {"family": "poisson"},
    "level ~ f(x)**2 + nl(z)": {},
    "y ~ f(x) + nl(x, age, region)": {},
}


def test_no_kind_is_left_out():
    assert all(any(f" {kind}(" in formula for formula in MODELS) for kind in KINDS)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("formula", MODELS)
def test_fit_predict_summarize_plot_report_save_and_load(formula, gaps, tmp_path):
    data = sample(15, 5, gaps=gaps)
    res = fr.fosr(formula, data, **MODELS[formula]).fit()
    predicted, summary = res.predict(data), str(res.summary())
    assert np.isfinite(predicted.to_numpy()).all()
    assert_allclose(predicted, res.fittedvalues, atol=1e-10)
    assert_allclose(res.predict(take(data, [4])), predicted.iloc[[4]], atol=1e-9)
    assert_allclose(res.resid + predicted, data[formula.split()[0]], atol=1e-10)

    figure = res.plot(res.terms[-1])
    assert any(axes.has_data() for axes in figure.axes)
    plt.close(figure)
    assert all(term in summary for term in res.terms)
    if gaps:
        res.report(tmp_path / "report.html")
        page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
        assert all(term in page for term in res.terms)

    res.save(tmp_path / "model.funcreg")
    loaded = fr.load(tmp_path / "model.funcreg")
    assert loaded.formula == formula
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.predict(data)), pd.DataFrame(predicted))
