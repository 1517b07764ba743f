"""What each option does, and what is said when it is wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import sample, take

import funcreg as fr
from funcreg.fitting import progress

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
DATA, NU = sample(20, 8), (0.1, 12.0, 0.02)
ODD = {
    "same": DATA["x"] * 0 + 1,
    "once": fr.Curves(DATA["x"].iloc[:, :1]),
    "late": DATA["x"].set_axis(DATA["x"].columns + 0.5, axis=1),
    "away": DATA["x"].set_axis(DATA["x"].columns + 5, axis=1),
    "patchy": (DATA["y"] * 0 + DATA["y"].iloc[0]).mask(np.eye(20, 8) > 0),
    "one": DATA["age"] * 0 + 1,
    "huge": DATA["y"] * 1e80,
}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k for the response must be a whole number from 1 to 2000, not 0"),
        ({"k": [4, 5.5]}, "not 5.5"),
        ({"k": True}, "not True"),
        ({"k": []}, "list of values for k is empty"),
        ({"basis": "furier"}, "basis='furier' is not known. Did you mean 'fourier'"),
        ({"period": -1}, "period must be a positive number"),
        ({"period": True}, "period must be a positive number"),
        ({"period": 0.5}, "period=0.5 is shorter than the range"),
        ({"errors": "ar1"}, "errors='ar1' is not an error model"),
        ({"family": "poison"}, "family='poison' is not known"),
        ({"family": "poisson"}, "needs y to be 0 or more, but subject 2"),
        ({"max_products": 0}, "max_products must be a whole number of at least 1"),
        ({"weights": "weight"}, "'weight'"),
        ({"weights": "region"}, "weights must be finite numbers.*north"),
        ({"weights": -DATA["w"]}, "weights must be finite numbers, zero or more, but subject 0"),
        ({"weights": [1, 2]}, r"weights has shape \(2,\), but there are 20 subjects"),
        ({"weights": DATA["w"][1:]}, "labels of weights repeat, or lack"),
        ({"weights": np.arange(20) < 2}, "at least 3 subjects.*18 subjects with a weight of zero"),
    ],
)
def test_bad_arguments_of_fosr(options, message):
    with pytest.raises(fr.FuncregError, match=message):
        fr.fosr("y ~ f(x)", DATA, **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "papr"}, "Did you mean 'paper'"),
        ({"criterion": "aic"}, "Did you mean 'maic'"),
        ({"lam": -1}, "lam must be zero or positive and finite, not -1"),
        ({"lam": np.inf}, "not inf"),
        ({"lam": "1"}, "not '1'"),
        ({"lam": True}, "not True"),
        ({"lam": []}, r"not \[\]"),
        ({"lam": [1, 2]}, "lam must be a number or a fit's lam table for penalty='adaptive'"),
        ({"lam": pd.DataFrame({"size": [1.0]}, ["f(x)"])}, "A lam table needs a row for each term"),
        ({"nu": (1, 1)}, "nu must be three positive numbers"),
        ({"nu": 1}, "nu must be three positive numbers"),
        ({"nu": (0, 0, 0)}, "with a positive variance"),
        ({"cov_type": "hc3"}, "cov_type='hc3' is not known"),
        ({"seed": -1}, "seed must be a whole number of at least 0"),
        ({"progress": "yes"}, "progress must be True, False or None"),
    ],
)
def test_bad_arguments_of_fit(options, message):
    with pytest.raises(fr.ModelError, match=message):
        fr.fosr("y ~ f(x)", DATA).fit(**options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ 0", "No terms are left"),
        ("y ~ f(y)", "y is on both sides"),
        ("y ~ f(x, k=0)", r"k for f\(x\) must be a whole number"),
        ("y ~ f(x, basis='wavelet')", "Unknown basis 'wavelet'"),
        ("y ~ f(x, presmooth=1)", "must be True or False"),
        ("y ~ f(x, k=12, presmooth=False)", "too few points.*Lower k"),
        ("y ~ f(same)", "same curve for every subject"),
        ("y ~ f(once)", "one time only"),
        ("y ~ f(log(x))", r"log\(x\) is not finite for \d+ of the 160 values"),
        ("y ~ f(exp(1000 * x))", "overflows"),
        ("y ~ f(1e160 * x)**2", "too large"),
        ("y ~ hist(x, lag=0)", "positive length of time"),
        ("y ~ hist(away)", "do not overlap"),
        ("y ~ conc(late)", "needs its curve at every time of the response"),
        ("y ~ s(case)", "at least 3 different values"),
        ("y ~ s(age, k=1)", "at least 2"),
        ("y ~ s(region)", "region must hold numbers"),
        ("y ~ s(age):s(age)", "already curved"),
        ("y ~ one", "one is constant"),
        ("y ~ re(age)", "cannot be told from the residual"),
        ("y ~ re(subject):f(x)", r"re\(subject\)"),
        ("y ~ re(subject) - 1", "Keep the intercept"),
        ("level ~ conc(x)", "needs a response that is a curve"),
        ("region ~ f(x)", "region must hold numbers"),
        ("once ~ age", "one time only"),
        ("same ~ age", "same for every subject"),
        ("patchy ~ age", "same for every subject"),
        ("one ~ age", "same for every subject"),
        ("huge ~ age", "too large or too small"),
        ("log(y) ~ age", r"log\(y\) is not finite"),
    ],
)
def test_bad_terms(formula, message):
    with pytest.raises(fr.FuncregError, match=message):
        fr.fosr(formula, DATA | ODD).fit()


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        ("level ~ age", {"k": 5}, {}, "level is a scalar, so k and period do not apply"),
        ("count ~ age", {"family": "binomial"}, {}, "needs count between 0 and 1"),
        ("level ~ age", {"family": "poisson"}, {}, "needs level to be 0 or more"),
        ("case ~ age", {"family": "binomial"}, {"nu": NU}, "has no error parameters"),
        ("case ~ age", {"family": "binomial"}, {"penalty": "paper"}, "give penalty='paper' one lam"),
        ("y ~ re(subject)", {}, {"lam": 0}, "needs its own variance"),
        ("y ~ one", {}, {"lam": 0}, "one is constant"),
    ],
)
def test_options_that_do_not_go_together(formula, model, fit, message):
    with pytest.raises(fr.FuncregError, match=message):
        fr.fosr(formula, DATA | ODD, **model).fit(**fit)


@pytest.mark.parametrize(
    ("formula", "gaps", "model", "fit"),
    [
        ("y ~ f(x)**2 + f(z)", 0, {}, {}),
        ("y ~ f(x) + region", 0.2, {"weights": "w"}, {}),
        ("y ~ s(age)", 0, {}, {"groups": "subject"}),
        ("y ~ conc(x)", 0, {}, {}),
        ("y ~ hist(x, k=4) + const(age)", 0.2, {}, {}),
        ("y ~ age + re(subject)", 0, {}, {}),
        ("y ~ f(x)", 0, {"errors": "matern"}, {}),
        ("y ~ f(x)", 0.2, {"errors": "iid"}, {}),
        ("y ~ age + re(subject)", 0, {"errors": "gp"}, {}),
        ("y ~ f(x)", 0, {"period": 1.2}, {"criterion": "gcv"}),
        ("y ~ f(x, k=4)", 0, {}, {"penalty": "paper"}),
        ("level ~ f(x)", 0, {}, {}),
        ("level ~ age + re(subject)", 0, {}, {}),
        ("case ~ f(x)", 0, {"family": "binomial"}, {}),
        ("count ~ f(x)**2", 0, {"family": "negativebinomial"}, {}),
        ("exp(y) ~ age", 0, {"family": "gamma"}, {}),
    ],
)
def test_lam_and_nu_of_a_fit_reproduce_it(formula, gaps, model, fit):
    # The random curves' covariance is found by a few rounds, whose path depends on whether nu is known.
    rough = "re(" in formula and "errors" in model
    model = fr.fosr(formula, sample(20, 8, gaps=gaps), **model)
    res = model.fit(**fit)
    lam = res.lam[::-1] if isinstance(res.lam, pd.DataFrame) else res.lam
    again = model.fit(lam=lam, nu=res.nu if res.family.lower().startswith("gauss") else None, **fit)
    assert_allclose(again.fittedvalues, res.fittedvalues, atol=1e-3 if rough else 1e-6)
    assert_allclose(again.edf, res.edf, rtol=1e-3 if rough else 1e-5)
    stronger = lam * 100 if np.isscalar(lam) else lam.assign(size=100 * lam["size"])
    assert model.fit(lam=stronger, **fit).edf < res.edf


@pytest.mark.parametrize("lam", [1e15, 1e50])
def test_an_enormous_lam_leaves_the_overall_mean(lam):
    res = fr.fosr("y ~ f(x) + age", DATA).fit(lam=lam, nu=(0, 0, 1))
    assert_allclose(res.fittedvalues, DATA["y"].mean(axis=None), atol=1e-8)


def test_a_weight_of_zero_leaves_a_subject_out():
    with pytest.warns(fr.FuncregWarning, match="Left out 2 subjects with a weight of zero"):
        res = fr.fosr("y ~ f(x)", DATA, weights=np.arange(20) > 1).fit()
    assert_allclose(res.fittedvalues, fr.fosr("y ~ f(x)", take(DATA, slice(2, None))).fit().fittedvalues)


def test_max_products_bounds_a_term():
    fits = [fr.fosr("y ~ f(x)**2", DATA, max_products=most).fit(lam=1, nu=NU) for most in (3, None)]
    # x varies in seven directions, which have 28 products.
    assert [len(res.params["f(x):f(x)"]) // res.k for res in fits] == [3, 28]


@pytest.mark.parametrize(
    ("option", "patience", "terminal", "shown"),
    [
        (True, 99, False, True),
        (False, 0, True, False),
        (None, 99, True, False),
        (None, -1, False, False),
        (None, -1, True, True),
    ],
)
def test_progress(option, patience, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    fr.fosr("y ~ age", DATA).fit(progress=option)
    out, err = capsys.readouterr()
    assert not out and ("Fitting" in err) == bool(err) == shown
