import warnings

import numpy as np
import pandas as pd
import pytest
from synthetic import at_own_times, sample, take

import funcreg as fr


@pytest.fixture(scope="module")
def data():
    return sample(700, m=8)


@pytest.fixture(scope="module")
def res(data):
    return fr.fosr("y ~ f(x)**2 + age", take(data, slice(200)), max_products=10).fit()


def inside(band, values):
    return (np.asarray(band.lower) <= np.asarray(values)) & (np.asarray(values) <= np.asarray(band.upper))


@pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
@pytest.mark.parametrize("own_times", [False, True])
def test_bands_for_new_curves_hold_for_skewed_errors_that_grow_with_time(data, own_times):
    y = data["y"] + np.random.default_rng(0).exponential(size=(700, 8)) * np.linspace(0.1, 2, 8)
    train = take(data | {"y": y}, slice(200))
    train["y"] = at_own_times(train["y"]) if own_times else train["y"]
    prediction = (
        fr.fosr("y ~ f(x) + age", train).fit().get_prediction(take(data, slice(200, None)), t=y.columns)
    )
    points = inside(prediction.conf_int(0.1, obs=True), y[200:])
    assert 0.87 < points.mean() < 0.94 and points.mean(axis=0).min() > 0.82
    assert (
        0.84
        < inside(prediction.conf_int(0.1, obs=True, simultaneous=True), y[200:]).all(axis=1).mean()
        < 0.96
    )


def test_bands_nest_and_keep_the_labels(res, data):
    new = take(data, [205, 203, 204])
    prediction = res.get_prediction(new)
    mean, whole, curve = (prediction.conf_int(obs=obs, simultaneous=s) for obs, s in ((0, 0), (0, 1), (1, 0)))
    assert (mean.upper < whole.upper).all(axis=None) and (mean.upper < curve.upper).all(axis=None)
    pd.testing.assert_frame_equal(mean.estimate, res.predict(new))
    table = curve.to_frame()
    assert list(table) == ["id", "t", "estimate", "se", "lower", "upper"]
    assert table.set_index(["id", "t"]).loc[(203, 1.0), "lower"] == curve.lower.loc[203, 1.0]


def test_a_subject_without_a_predictor_keeps_its_row(res, data):
    new = take(data, [1, 2, 3])
    new["age"] = new["age"].mask(new["age"].index == 2)
    with pytest.warns(fr.FuncregWarning, match="1 of 3 subjects lack a predictor") as caught:
        band = res.get_prediction(new).conf_int(obs=True)
    assert caught[0].filename == __file__
    assert band.lower.isna().all(axis=1).tolist() == [False, True, False]


def test_far_predictors_are_flagged_and_ordinary_ones_are_not(res, data):
    new = take(data, slice(200, 300))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res.predict(new)
    new["x"] = new["x"].copy()
    new["x"].loc[250] *= 30
    with pytest.warns(
        fr.FuncregWarning, match=r"1 of 100 curves of x lie far outside the training curves \(250\)"
    ):
        res.predict(new)


def test_a_level_beyond_the_sample_is_flagged(res):
    with pytest.warns(fr.FuncregWarning, match="too few to calibrate"):
        res.get_prediction().conf_int(0.001, obs=True, simultaneous=True)


@pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
def test_a_known_group_has_a_narrower_band_than_a_new_one():
    data = sample(90, m=6)
    data["y"] = data["y"].add(3 * np.sin(data["subject"]), axis=0)
    res = fr.fosr("y ~ f(x) + re(subject)", data).fit()
    new = take(data, [0, 1]) | {"subject": pd.Series([0, 999])}
    band = res.get_prediction(new).conf_int(obs=True)
    known, fresh = (band.upper - band.lower).mean(axis=1)
    assert known < fresh / 2


def test_binomial_bands_stay_probabilities():
    prediction = fr.fosr("case ~ f(x)", sample(60), family="binomial").fit().get_prediction()
    band = prediction.conf_int()
    assert (
        (band.lower > 0) & (band.lower < band.estimate) & (band.estimate < band.upper) & (band.upper < 1)
    ).all()
    new = prediction.conf_int(obs=True)
    assert ((new.lower >= 0) & (new.upper <= 1)).all()


@pytest.mark.parametrize("formula", ["y ~ f(x) + region", "level ~ f(x) + age"])
def test_many_subjects_get_the_errors_that_a_few_do(formula):
    data = sample(150)
    res = fr.fosr(formula, data).fit()
    many, few = (res.get_prediction(new).conf_int().se for new in (data, take(data, [0, 1])))
    np.testing.assert_allclose(many.iloc[:2], few, rtol=1e-8)
