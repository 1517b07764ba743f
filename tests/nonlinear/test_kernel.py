"""nl(): its likelihood and eigenfunctions against dense algebra, and its fits against a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from synthetic import at_own_times, sample, take, with_gaps

import funcreg as fr
from funcreg.terms import kernel

T = np.linspace(0, 1, 12)
FULL = "y ~ f(x) + nl(x)"


def draw(n, seed, strength=1.0):
    """Return data that are linear in x, plus a wave in its level; and the true mean curves."""
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((2, n, 4))
    x, z = scores / np.arange(1, 5) @ np.cos(np.pi * np.arange(4)[:, None] * T)
    mean = np.outer(scores[0, :, 1], T) + strength * np.outer(np.cos(2 * scores[0, :, 0]), 2 - T)
    curves = {"x": x, "z": z, "y": mean + 0.3 * rng.standard_normal(mean.shape)}
    data = {name: pd.DataFrame(values, columns=T) for name, values in curves.items()}
    return data | {"age": pd.Series(rng.uniform(20, 60, n))}, mean


DATA, (NEW, TRUTH) = draw(120, 0)[0], draw(40, 1)


@cache
def fitted(formula=FULL):
    return fr.fosr(formula, DATA).fit()


def miss(result, new=NEW, truth=TRUTH):
    return np.mean((np.asarray(result.predict(new, t=T)) - truth) ** 2) / truth.var()


def factor(result):
    return next(each for each in result._fit.design.factors.values() if each.kind == "nl")


def test_the_likelihood_is_that_of_contrasts_and_has_its_gradient():
    rng = np.random.default_rng(0)
    scores, response = rng.standard_normal((25, 3)) * [1, 0.4, 1], rng.standard_normal((25, 2))
    variances, other = np.array([0.8, 0.2, 1.0]), np.outer(scores[:, 2], scores[:, 2])
    likelihood = kernel._Likelihood(scores, variances, np.array([0, 0, 1]), response, [other])
    contrasts = np.linalg.svd(np.ones((25, 1)))[0][:, 1:]

    def dense(steps):
        first, second, whitening, _, shape, size, noise = likelihood.centre + steps * likelihood.spread
        own = (variances[:2] / 0.8 + 1e-4) ** -whitening
        weights = np.r_[np.exp(first) * own / (own @ variances[:2]), np.exp(second)] / 4
        k = (1 + cdist(scores, scores, "sqeuclidean", w=weights) / np.exp(shape)) ** -np.exp(shape)
        covariance = k / (1 - k.mean()) + np.exp(size) * other + np.exp(noise) * np.eye(25)
        covariance, y = contrasts.T @ covariance @ contrasts, contrasts.T @ response
        misfit = np.trace(y.T @ np.linalg.solve(covariance, y))
        return 24 * np.log(misfit) + np.linalg.slogdet(covariance)[1] + steps @ steps + np.log(25)

    steps = 0.4 * rng.standard_normal(7)
    value, gradient = likelihood(steps)
    assert value == pytest.approx(dense(steps), rel=1e-7)
    np.testing.assert_allclose(gradient, approx_fprime(steps, dense, 1e-6), atol=1e-3)


def test_the_features_multiply_to_the_centred_kernel():
    result = fr.fosr("y ~ nl(x, age, k=30)", take(DATA, slice(30))).fit()
    own, data = factor(result), result._fit.sample.data
    points, centring = own.scores(data) * own.stretch, np.eye(30) - 1 / 30
    expected = centring @ (1 + cdist(points, points, "sqeuclidean") / own.shape) ** -own.shape @ centring
    features = own.features(data, T)
    np.testing.assert_allclose(own.variance * features @ features.T, expected, atol=1e-7)


def test_it_learns_what_a_quadratic_cannot_and_its_test_says_so():
    assert miss(fitted()) < 0.03 < 0.3 < miss(fitted("y ~ f(x)**2"))
    assert fitted().term_tests().loc["nl(x)", "pvalue"] < 1e-4


def test_beside_it_the_linear_terms_hold_the_average_slope():
    result = fitted("y ~ f(x) + age + nl(x, age)")
    for term, variable in (("f(x)", "x"), ("age", "age")):
        np.testing.assert_allclose(result.sensitivity(variable).estimate, result.coef(term).values, atol=1e-6)
    s = np.linspace(0, 1, 201)
    found = np.trapezoid(result.coef("f(x)", s=s).values.T * np.cos(np.pi * s) / 2, s)
    np.testing.assert_allclose(found, T, atol=0.15)


def test_the_band_of_the_linear_term_is_that_of_the_average_slope():
    result = fitted()
    assert factor(result).kept_slope.any()
    np.testing.assert_allclose(result.conf_int("f(x)").se, result.sensitivity("x").se, rtol=1e-5)


def test_it_is_no_second_linear_term_for_the_minor_components_of_spectra():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((60, 6))
    x = scores * 0.15 ** np.arange(6) @ np.cos(np.pi * np.arange(6)[:, None] * T)
    result = fr.fosr(FULL, {"x": x, "y": scores.sum(axis=1) + 0.2 * rng.standard_normal(60)}).fit()
    own, data = factor(result), result._fit.sample.data
    straight = own.scores(data) @ own.kept_slope
    assert straight.var(axis=0).sum() < 1.01 * (own.features(data, T) - straight).var(axis=0).sum()
    assert result.term_tests().loc["nl(x)", "pvalue"] > 0.05


def test_alone_it_keeps_a_weak_effect_as_a_linear_term_would():
    rng, level = np.random.default_rng(0), DATA["x"].mean(axis=1).to_numpy()
    for noise in rng.standard_normal((4, 120)):
        data = {"x": DATA["x"], "y": 0.2 * level + noise}
        alone, linear = (fr.fosr(f"y ~ {term}(x)", data).fit() for term in ("nl", "f"))
        assert alone.fittedvalues.std() > 0.3 * linear.fittedvalues.std()


def test_it_drops_out_of_a_linear_truth():
    data, (new, truth) = draw(120, 2, 0.0)[0], draw(40, 3, 0.0)
    full, linear = (fr.fosr(formula, data).fit() for formula in (FULL, "y ~ f(x)"))
    assert full.term_tests().loc["nl(x)", "edf"] == 0
    assert miss(full, new, truth) == pytest.approx(miss(linear, new, truth), rel=0.04)


def test_variables_that_do_nothing_get_little_weight():
    own = factor(result := fitted("y ~ f(x) + nl(z, x, age)"))
    spread = (own.scores(result._fit.sample.data) * own.stretch).var(axis=0)
    z, x, age = np.add.reduceat(spread, np.cumsum([0, *(item.axes.shape[1] for item in own.inputs[:2])]))
    assert max(z, age) < 0.05 * x and miss(result) < 0.04


def test_a_sample_of_landmarks_depends_on_neither_the_rows_order_nor_the_units(monkeypatch):
    for name, count in {"_SEARCHED": 50, "_LANDMARKS": 60, "_POOLED": 100}.items():
        monkeypatch.setattr(kernel, name, count)
    formula, other = "y ~ f(x) + nl(x, age)", take(DATA, np.random.default_rng(0).permutation(120))

    def converted(data):
        return data | {"x": 1000 * data["x"] + 273, "age": data["age"] * 12}

    first, second = fr.fosr(formula, DATA).fit(), fr.fosr(formula, converted(other)).fit()
    np.testing.assert_allclose(first.predict(NEW), second.predict(converted(NEW)), atol=1e-3)
    assert len(factor(first).landmarks) <= 60 and miss(first) < 0.05


@pytest.mark.filterwarnings("ignore:.*cover only part")
@pytest.mark.parametrize("spoil", [with_gaps, at_own_times])
def test_gaps_and_own_times_cost_little(spoil):
    result = fr.fosr(FULL, DATA | {"x": spoil(DATA["x"]), "y": spoil(DATA["y"], seed=1)}).fit()
    assert miss(result, {"x": spoil(NEW["x"])}) < 0.06
    assert miss(fitted(), {"x": spoil(NEW["x"])}) < 0.06


@pytest.mark.parametrize(("formula", "options"), [(FULL, {"groups": "g"}), (f"{FULL} + (1 | g)", {})])
def test_it_does_not_recognize_groups_by_their_curves(formula, options):
    rng, (data, mean), groups = np.random.default_rng(4), draw(20, 5, 0.0), np.arange(100) // 5
    x = data["x"].to_numpy()[groups] + 0.02 * rng.standard_normal((100, 12))
    y = (mean + rng.standard_normal((20, 1)))[groups] + 0.1 * rng.standard_normal((100, 12))
    data = {"x": fr.Curves(x, T), "y": fr.Curves(y, T), "g": groups}
    aware = fr.fosr(formula, data).fit(**options)
    with pytest.warns(fr.FuncregWarning, match="groups"):
        unaware = fr.fosr(FULL, data).fit()
    assert unaware.term_tests().loc["nl(x)", "pvalue"] < 0.01 < aware.term_tests().loc["nl(x)", "pvalue"]


def test_counts_and_categories():
    rng = np.random.default_rng(6)
    sign, level = rng.choice([-1, 1], 120), DATA["x"].mean(axis=1)
    rate = np.exp(2 + sign * np.sin(level))
    data = {"x": DATA["x"], "side": np.where(sign > 0, "left", "right"), "n": rng.poisson(rate)}
    result = fr.fosr("n ~ f(x) + C(side) + nl(x, side)", data, family="poisson").fit()
    assert np.mean((result.fittedvalues - rate) ** 2) < 0.1 * rate.var()


def test_far_from_the_training_curves_bands_widen_and_a_note_says_so():
    result, levels = fitted("y ~ nl(x)"), [0, 4, 12]
    with pytest.warns(fr.FuncregWarning, match=r"1 of 3 .* extrapolations"):
        prediction = result.get_prediction({"x": pd.DataFrame(np.outer(levels, np.ones(12)), columns=T)})
    band = prediction.conf_int()
    near, edge, far = band.se.mean(axis=1)
    assert 3 * near < edge < far
    truth = np.outer(np.cos(2 * np.array(levels)), 2 - T)
    assert np.all((band.lower.to_numpy() < truth)[1:] & (truth < band.upper.to_numpy())[1:])


def test_a_subject_between_two_clusters_is_an_extrapolation_too():
    x = DATA["x"].add(np.where(np.arange(120) % 2, 12.0, -12.0), axis=0)
    result = fr.fosr(FULL, DATA | {"x": x}).fit()
    result.predict({"x": NEW["x"] + 12})
    with pytest.warns(fr.FuncregWarning, match="1 of 1 subjects resemble no training subject in x"):
        result.predict({"x": NEW["x"][:1] * 0})


def test_it_is_saved_with_its_data_and_refuses_to_be_saved_without(tmp_path):
    data = sample(40)
    result = fr.fosr("y ~ f(x) + nl(x, age, region)", data).fit()
    result.save(tmp_path / "model")
    loaded = fr.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(data), result.predict(data))
    np.testing.assert_allclose(loaded.sensitivity("x").upper, result.sensitivity("x").upper)
    with pytest.raises(fr.FuncregError, match="cannot be saved without their data"):
        result.save(tmp_path / "bare", data=False)
    assert not (tmp_path / "bare").exists()


def test_the_papers_penalty_takes_it():
    assert miss(fr.fosr("y ~ f(x) + nl(x, k=20)", DATA).fit(penalty="paper", criterion="cv")) < 0.1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ nl(x, one)", "one is the same for every subject"),
        ("y ~ two + nl(two)", r"nl\(two\) can add nothing"),
        ("y ~ nl(x, k=0)", r"k for nl\(x\)"),
        ("y ~ nl(x)**2", "adds nothing"),
    ],
)
def test_a_term_without_meaning_is_refused(formula, message):
    with pytest.raises(fr.FuncregError, match=message):
        fr.fosr(formula, DATA | {"one": np.ones(120), "two": np.arange(120) % 2}).fit()


def test_it_has_no_coefficient_function():
    with pytest.raises(fr.ModelError, match="Use sensitivity"):
        fitted().coef("nl(x)")
