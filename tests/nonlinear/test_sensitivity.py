"""Sensitivities against coefficient functions, and against finite differences of predictions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import sample, take

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

DATA = sample(n=60, m=25, seed=3, noise=0.3)
DATA["p"] = np.exp(DATA["x"] / 3)
GRID = DATA["x"].columns.to_numpy(float)
BUMP = 1 + np.sin(4 * GRID)


@cache
def fitted(formula, family="gaussian"):
    # The likelihood keeps every term, so that each one's derivative is put to the test.
    return fr.fosr(formula, DATA, family=family, errors="iid").fit(criterion="reml")


def difference(result, data, variable, direction, **options):
    """Return the mean derivative of the predictions along a direction."""
    above, below = (
        np.asarray(result.predict(data | {variable: data[variable] + h * direction}, **options))
        for h in (1e-4, -1e-4)
    )
    return np.mean(above - below, axis=0) / 2e-4


def along_bump(result, variable, at=None, **options):
    s = np.linspace(0, 1, 481)
    estimate = result.sensitivity(variable, at, s=s, simultaneous=False, **options).estimate
    return np.trapezoid(estimate.T * np.interp(s, GRID, BUMP), s)


def assert_near(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("term", ["f(x)", "hist(x, lag=0.4)", "conc(x)", "age"])
def test_a_linear_terms_sensitivity_is_its_coefficient_with_the_same_band(term):
    result = fitted(f"y ~ {term} + C(region)")
    band = result.sensitivity("age" if term == "age" else "x")
    coefficient = result.conf_int(term, simultaneous=True)
    for part in ("estimate", "se", "upper"):
        assert_near(getattr(band, part), getattr(coefficient, part), 1e-6)
    assert_near(band.average(0.2, 0.7).se, coefficient.average(0.2, 0.7).se, 1e-6)


@pytest.mark.parametrize(
    ("formula", "variable", "family"),
    [
        ("y ~ f(x)**3", "x", "gaussian"),
        ("y ~ f(x) + nl(x)", "x", "gaussian"),
        ("y ~ f(x) * age + f(z) + f(x):f(z)", "x", "gaussian"),
        ("y ~ nl(z, x, age, region)", "x", "gaussian"),
        ("level ~ nl(x) * C(region)", "x", "gaussian"),
        ("level ~ f(log(p)) + nl(log(p), z)", "p", "gaussian"),
        ("y ~ hist(x, k=4)**2", "x", "gaussian"),
        ("y ~ f(x) + conc(x)**2", "x", "gaussian"),
        ("count ~ f(x) + nl(x) + age", "x", "poisson"),
    ],
)
def test_the_sensitivity_to_a_curve_is_the_derivative_of_predict(formula, variable, family):
    result, one = fitted(formula, family), take(DATA, [7])
    assert_near(along_bump(result, variable), difference(result, DATA, variable, BUMP), 0.02)
    assert_near(along_bump(result, variable, one), difference(result, one, variable, BUMP), 0.02)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ f(x) * age + f(z) + f(x):f(z)", "gaussian"),
        ("y ~ nl(z, x, age, region)", "gaussian"),
        ("y ~ s(age) + conc(x):np.log(age)", "gaussian"),
        ("count ~ f(x) + nl(x) + age", "poisson"),
    ],
)
def test_the_sensitivity_to_a_scalar_is_the_derivative_of_predict(formula, family):
    result, some = fitted(formula, family), take(DATA, np.argsort(DATA["age"])[5:20])
    assert_near(result.sensitivity("age", some).estimate, difference(result, some, "age", 1.0), 1e-4)


def test_variables_left_out_of_at_are_averaged_over_the_training_subjects():
    result = fitted("y ~ nl(z, x, age, region)")
    aged = DATA | {"age": pd.Series(30.0, DATA["age"].index)}
    assert_near(along_bump(result, "x", {"age": 30}), difference(result, aged, "x", BUMP), 0.02)


def test_a_familys_band_is_that_of_the_delta_method():
    result = fitted("count ~ f(x) + nl(x) + age", "poisson")
    at = {"x": DATA["x"].iloc[4], "age": 35.0}
    # A contrast over a short step has the derivative's estimate and error, by another route.
    gap = result.contrast(at | {"age": 35.005}, at | {"age": 34.995})
    band = result.sensitivity("age", at)
    np.testing.assert_allclose([band.estimate, band.se], [gap.estimate * 100, gap.se * 100], rtol=1e-4)
    np.testing.assert_allclose(
        result.sensitivity("age", scale="link").estimate, result.coef("age").values, 1e-6
    )


def test_without_the_training_data_only_an_average_that_needs_them_is_refused(tmp_path):
    result, one = fitted("y ~ f(x) * age + f(z) + f(x):f(z)"), take(DATA, [2])
    result.save(tmp_path / "model", data=False)
    loaded = fr.load(tmp_path / "model")
    assert_near(loaded.sensitivity("x", one).upper, result.sensitivity("x", one).upper, 1e-3)
    with pytest.raises(fr.ModelError, match="averages age, z over the training subjects"):
        loaded.sensitivity("x")


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("height", {}, "no predictor 'height'"),
        ("region", {}, "region is categorical"),
        ("age", {"s": [0.5]}, "age is a scalar, so there is no s"),
        ("x", {"s": [3.0]}, "does not extrapolate"),
        ("x", {"at": {"height": 1}}, "no predictor 'height'"),
        ("x", {"at": 3}, "at must map predictors"),
        ("x", {"at": {"region": "east"}}, "'east'"),
        ("x", {"scale": "ratio"}, "scale"),
    ],
)
def test_a_question_without_an_answer_is_refused(variable, options, message):
    with pytest.raises(fr.FuncregError, match=message):
        fitted("y ~ nl(z, x, age, region)").sensitivity(variable, **options)
