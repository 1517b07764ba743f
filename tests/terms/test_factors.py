"""What each kind of factor makes of its variable."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from synthetic import at_own_times, errors, quadrature, sample, take, with_gaps

import funcreg as fr
from funcreg.basis import make_basis
from funcreg.basis.knotted import follow_times
from funcreg.design.monomials import count_monomials, monomial_weights, smoothest_monomials

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
DATA, FIXED = sample(20, 11), {"lam": 0.1, "nu": (0.1, 12.0, 0.02)}


@settings(max_examples=15)
@given(st.lists(st.sampled_from("ab"), min_size=2, max_size=4).map(sorted), st.integers(1, 12))
def test_monomials_keep_the_tensors_norm_and_the_smoothest_come_first(names, limit):
    features = {"a": np.array([0.3, -1.2, 0.7]), "b": np.array([1.1, 0.4])}
    roughness = [np.arange(len(features[name])) ** 2.0 for name in names]
    count = count_monomials(names, list(map(len, roughness)))
    every = smoothest_monomials(names, roughness, count)
    distinct = {
        tuple(sorted(zip(names, row, strict=True))) for row in product(*(range(len(e)) for e in roughness))
    }
    assert len(every) == count == len(distinct)
    values = monomial_weights(names, every) * np.prod(
        [features[n][k] for n, k in zip(names, every.T, strict=True)], 0
    )
    assert_allclose(values @ values, np.prod([features[name] @ features[name] for name in names]))
    some = np.sort(np.sum(smoothest_monomials(names, roughness, limit) ** 2, axis=1))
    assert len(some) >= min(limit, count)
    assert np.array_equal(some, np.sort(np.sum(every**2, axis=1))[: len(some)])


@pytest.mark.parametrize("layout", ["complete", "gaps", "own times"])
@pytest.mark.parametrize("right", ["hist(x)", "hist(x, lag=0.25)", "hist(x, k=4)**2"])
def test_changing_x_after_t_never_changes_the_prediction_at_t(right, layout):
    x = (DATA if layout == "complete" else sample(20, 11, gaps=0.3))["x"]
    x = at_own_times(x) if layout == "own times" else fr.Curves(x)
    res = fr.fosr(f"y ~ {right}", DATA | {"x": x}, k=5).fit(**FIXED)
    for t in (0.0, 0.3, 0.47, 0.9):
        before = res.predict({"x": x}, t=[t, 1])
        later = np.broadcast_to(x.grid, x.values.shape) > t + 1e-6
        changed = res.predict({"x": x.with_values(x.values + 50 * later)}, t=[t, 1])
        removed = res.predict({"x": x.with_values(np.where(later, np.nan, x.values))}, t=[t]).dropna()
        assert_allclose(changed[t], before[t], atol=1e-10)
        assert_allclose(removed[t], before[t][removed.index], atol=1e-10)
        assert np.abs(changed[1] - before[1]).max() > 1e-3


@pytest.mark.parametrize("lag", [None, 0.3, 0.35])
def test_a_historical_term_recovers_an_analytic_integral(lag):
    """For x = a + b s and a weight of 2 - u at lag u, the integral is a polynomial in the window's length."""
    (a, b), t = np.random.default_rng(0).normal(1, 1, (2, 30, 1)), np.linspace(0, 1, 11)

    def integral(t):
        window = np.minimum(t, lag or 1.0)
        return (a + b * t) * (2 * window - window**2 / 2) - b * (window**2 - window**3 / 3)

    data = {"x": fr.Curves(a + b * t, t), "y": fr.Curves(integral(t), t)}
    term = "hist(x)" if lag is None else f"hist(x, lag={lag})"
    fit = fr.fosr(f"y ~ {term}", data).fit(**FIXED)._fit
    (factor,) = fit.design.factors.values()
    lags = np.linspace(0, lag or 1, 50)
    weights = np.linalg.lstsq(factor.functions(1 - lags, 1.0), 2 - lags)[0]
    features = factor.features(fit.sample.data, t) + factor.centre(t)
    assert_allclose(features @ weights, integral(t), atol=1e-9)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(
    "grid", [np.linspace(0, 2, 120), 2 * np.linspace(0, 1, 150) ** 1.3, np.linspace(0, 2, 500)]
)
def test_a_long_curve_is_integrated_against_a_fast_wave(grid, gaps):
    a = np.random.default_rng(0).normal(1, 1, (20, 3))
    x = pd.DataFrame(a @ [np.ones(len(grid)), np.cos(np.pi * grid), np.cos(9 * np.pi * grid)], columns=grid)
    fit = fr.fosr("level ~ f(x)", DATA | {"x": with_gaps(x, gaps)}).fit()._fit
    factor = fit.design.factors["f(x)"]
    assert len(factor.roughness) == len(grid)
    wave = 1 + 3 * np.cos(9 * np.pi * grid) + np.cos(14 * np.pi * grid)
    weights = np.linalg.lstsq(factor.functions(grid, 0.0), wave, rcond=1e-4)[0]
    features = factor.features(fit.sample.data, np.zeros(1)) + factor.centre(np.zeros(1))
    assert_allclose(features @ weights, a @ [2, 0, 3], atol=0.03)


def test_a_lag_forgets_what_came_before_it():
    res = fr.fosr("y ~ hist(x, lag=0.3)", DATA, k=5).fit(**FIXED)
    changed = res.predict({"x": DATA["x"] + 50 * (DATA["x"].columns < 0.45)}, t=[0.6, 0.8])
    assert_allclose(changed[0.8], res.predict(t=[0.8])[0.8], atol=1e-9)
    assert np.abs(changed[0.6] - res.predict(t=[0.6])[0.6]).min() > 1e-3


def test_times_that_differ_by_rounding_are_the_same_time():
    res = fr.fosr("y ~ hist(x)", DATA, k=5).fit(**FIXED)
    assert DATA["x"].columns[3] > 0.3
    assert_allclose(res.predict(t=[0.3]), res.fittedvalues.iloc[:, [3]], atol=1e-10)


def test_a_periodic_response_reads_its_predictors_within_the_period():
    res = fr.fosr("y ~ conc(x) + hist(x, k=4)", DATA, k=5, period=1.1).fit(**FIXED)
    assert_allclose(res.predict(t=[1.4, 2.9]), res.predict(t=[0.3, 0.7]), atol=1e-9)
    for term in res.terms:
        assert_allclose(*(res.coef(term, t=[t], centered=False).values for t in (1.45, 0.35)), atol=1e-9)


def test_a_new_group_is_predicted_at_the_population_level():
    res = fr.fosr("y ~ age + re(subject)", DATA, k=5).fit(**FIXED)
    with pytest.warns(fr.FuncregWarning, match="2 of 2 curves belong to a new subject"):
        new = res.predict(take(DATA, [0, 1]) | {"subject": pd.Series([98, 99])})
    population = res.coef("Intercept").values + np.outer(DATA["age"][:2], res.coef("age").values)
    assert_allclose(new, population, atol=1e-10)
    assert_allclose(res.fittedvalues[:2] - new, res.coef("re(subject)", s=[0, 1]).values, atol=1e-10)


def test_a_smooth_averages_zero_and_is_level_beyond_its_range():
    res = fr.fosr("y ~ s(age)", DATA, k=5).fit(**FIXED)
    assert_allclose(res.coef("s(age)", s=DATA["age"]).values.mean(axis=0), 0, atol=1e-10)
    with pytest.warns(fr.FuncregWarning, match="1 of 2 values of age lie outside"):
        assert_allclose(*res.predict({"age": [DATA["age"].max(), 500]}).to_numpy())


@pytest.mark.parametrize("response", ["y", "count"])
def test_a_weight_of_two_is_a_repeated_curve(response):
    twice, family = np.r_[np.arange(20), np.arange(6)], "gaussian" if response == "y" else "poisson"
    formula, weights = f"{response} ~ f(x, k=4, presmooth=False)", np.bincount(twice)
    options = {"lam": 0, "nu": FIXED["nu"] if response == "y" else None}
    weighted = fr.fosr(formula, DATA, weights=weights, family=family).fit(**options)
    repeated = fr.fosr(formula, take(DATA, twice), family=family).fit(**options)
    assert_allclose(weighted.predict(DATA), repeated.predict(DATA), atol=1e-7)


@pytest.mark.parametrize(
    "t",
    [
        np.linspace(0, 1, 24),
        np.array([0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24]) / 24,
        np.r_[np.linspace(0, 0.3, 10), np.linspace(0.8, 1, 8)],
        np.sort(np.r_[np.linspace(0, 1, 8), np.linspace(0, 1, 8) + 1e-4]),
    ],
    ids=["even", "widening", "hole", "pairs"],
)
def test_the_default_response_basis_does_not_swing_between_the_times(t):
    rng = np.random.default_rng(0)
    u, between = rng.standard_normal(100), (t[1:] + t[:-1]) / 2
    y = fr.Curves(np.outer(1 + u, np.sin(5 * t)) + errors(rng, 100, t), t)
    res = fr.fosr("y ~ u", {"y": y, "u": u}).fit()
    assert_allclose(res.coef("u", t=between).values, np.sin(5 * between), atol=0.1)


def test_knots_follow_the_times_and_keep_exact_integrals():
    times = np.geomspace(1, 9, 10)
    basis = follow_times(make_basis("bspline", 10, (1, 9)), times)
    values = np.sin(times)
    points, weights = np.hstack([quadrature(a, b, 4) for a, b in pairwise(times)])
    assert_allclose(basis(points) @ np.linalg.solve(basis(times), values), CubicSpline(times, values)(points))
    assert_allclose(basis.gram, basis(points).T * weights @ basis(points), atol=1e-12)


def test_the_effect_of_one_point_does_not_ring_at_the_ends_of_the_predictor():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, 24))
    res = fr.fosr("y ~ f(x)", {"x": x, "y": x[:, 11] + 0.1 * rng.standard_normal(300)}).fit()
    beta = res.coef("f(x)", s=np.arange(1, 24.1, 0.5)).values
    assert np.abs(np.r_[beta[:8], beta[-8:]]).max() < 0.3 * beta.max()
