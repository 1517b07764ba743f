"""Offsets, exposures, trials, weights and outcomes in text, through the public interface."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
F, RNG = sm.families, np.random.default_rng(0)
IDS, HOURS = pd.Index([f"s{i}" for i in range(40)], name="id"), np.arange(0, 24, 4)


def frame(values):
    return pd.DataFrame(values, IDS, HOURS)


Z = pd.Series(RNG.normal(size=40), IDS)
LINK = np.sin(HOURS / 4) / 2 + np.outer(Z, np.cos(HOURS / 8)) / 3
MINUTES, TRIES = frame(RNG.uniform(1, 4, LINK.shape)), frame(RNG.integers(1, 9, LINK.shape))
DATA = {
    "z": Z,
    "minutes": MINUTES,
    "tries": TRIES,
    "steps": frame(RNG.poisson(MINUTES * np.exp(LINK))),
    "hits": frame(RNG.binomial(TRIES, expit(LINK))),
    "awake": frame(RNG.random(LINK.shape) < expit(LINK)),
    "level": frame(RNG.gamma(9, np.exp(LINK) / 9)),
}
LONG = pd.DataFrame({name: each.stack() for name, each in DATA.items() if name != "z"})
LONG = LONG.rename_axis(["id", "hour"]).reset_index().assign(z=np.repeat(Z.to_numpy(), len(HOURS)))


def fit(response="steps", data=DATA, family="poisson", **options):
    """With a function for each time and no penalty, this is one GLM at each time."""
    return fr.fosr(f"{response} ~ z", data, family=family, k=len(HOURS), **options).fit(lam=0)


def by_glm(y, family, **options):
    return np.transpose(
        [
            sm.GLM(1.0 * y[hour], sm.add_constant(Z), family, **{k: v[hour] for k, v in options.items()})
            .fit(tol=1e-12)
            .fittedvalues
            for hour in HOURS
        ]
    )


RATES = by_glm(DATA["steps"], F.Poisson(), exposure=MINUTES)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("awake", F.Binomial(F.links.CLogLog())),
        ("steps", F.Poisson(F.links.Sqrt())),
        ("steps", F.NegativeBinomial(alpha=0.3)),
        ("steps", F.Tweedie(var_power=1.3)),
        ("level", F.Gamma()),
        ("level", F.Gaussian(F.links.Log())),
        ("level", F.Gaussian()),
        ("level", F.InverseGaussian(F.links.Log())),
    ],
)
def test_curves_and_scalars_agree_with_statsmodels(response, family):
    expected = by_glm(DATA[response], family, offset=MINUTES / 20)
    res = fit(response, family=family, offset="I(minutes / 20)")
    assert_allclose(res.fittedvalues, expected, rtol=2e-5)
    band = res.get_prediction().conf_int()
    assert np.all((band.lower < band.estimate) & (band.estimate < band.upper))
    scalar = fr.fosr("y ~ z", {"y": DATA[response][8], "z": Z}, family=family, offset=MINUTES[8] / 20)
    assert_allclose(scalar.fit(lam=0).fittedvalues, expected[:, 2], rtol=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": "minutes"},
        {"offset": "log(minutes)"},
        {"exposure": MINUTES.iloc[::-1, ::-1]},
        {"exposure": MINUTES.to_numpy()},
        {"exposure": fr.Curves(MINUTES / 2), "offset": np.log(2)},
        {"exposure": MINUTES.div(Z.abs(), axis=0), "offset": np.log(Z.abs())[::-1]},
        {"exposure": MINUTES / (1 + HOURS), "offset": np.log(1 + HOURS)},
        {"exposure": "minutes", "data": LONG, "id": "id", "time": "hour"},
        {"offset": np.log(LONG["minutes"])[::-1], "data": LONG, "id": "id", "time": "hour"},
        {"exposure": MINUTES, "data": LONG, "id": "id", "time": "hour"},
    ],
)
def test_every_way_to_give_an_exposure(options):
    assert_allclose(fit(**options).fittedvalues, RATES, rtol=1e-6)


def test_predictions_take_their_own_exposure():
    named, given = fit(exposure="minutes"), fit(exposure=MINUTES)
    assert_allclose(named.predict({"z": Z, "minutes": 2 * MINUTES.to_numpy()}), 2 * RATES, rtol=1e-6)
    for res in (named, given):
        assert_allclose(res.predict({"z": Z}, exposure=MINUTES[::-1]), RATES, rtol=1e-6)
        assert_allclose(res.predict(exposure=1), RATES / MINUTES, rtol=1e-6)
        assert_allclose(res.predict(scale="link", offset=1), np.log(RATES) + 1, atol=1e-6)
        rates = res.predict({"z": [0]}, t=[1, 2], exposure=1)
        assert_allclose(
            res.predict({"z": [0]}, t=[1, 2], exposure=np.array([[0, 3]])), rates * [0, 3], atol=1e-99
        )
        with pytest.raises(fr.DataError, match="exposure=1 for a rate"):
            res.predict({"z": Z})
        with pytest.raises(fr.DataError, match="cannot be negative"):
            res.predict({"z": Z}, exposure=-1)


def test_successes_out_of_trials():
    shares = DATA["hits"] / TRIES
    expected = by_glm(shares, F.Binomial(), var_weights=TRIES)
    for response, options in [
        ("hits", {"trials": "tries"}),
        ("hits", {"trials": TRIES}),
        ("I(hits / tries)", {"weights": "tries"}),
        ("I(hits / tries)", {"weights": TRIES}),
    ]:
        res = fit(response, family="binomial", **options)
        assert_allclose(res.predict({"z": Z}), expected, rtol=1e-6)
        assert_allclose(res.resid, shares - expected, atol=1e-6)


def changed(name, value):
    values = DATA[name].astype(float)
    values.loc["s3", 8] = value
    return {name: values}


@pytest.mark.parametrize("exposure", [0, np.nan])
def test_a_point_without_exposure_is_left_out_with_a_note(exposure):
    with pytest.warns(fr.FuncregWarning, match=r"Left out 1 points of steps .*'s3'"):
        res = fit(data=DATA | changed("steps", 0) | changed("minutes", exposure), exposure="minutes")
    expected = fit(data=DATA | changed("steps", np.nan), exposure="minutes")
    assert_allclose(res.predict(exposure=1), expected.predict(exposure=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA | changed("steps", -2)}, "subject 's3' has -2 at time 8"),
        ({"data": DATA | changed("awake", 1.2), "response": "awake", "family": "binomial"}, "1.2 at"),
        ({"data": DATA | changed("hits", 20), "response": "hits", "family": "binomial", "trials": "tries"},
         "is 20 for subject 's3' at time 8, but trials"),
        ({"data": DATA | changed("steps", 2) | changed("minutes", 0), "exposure": "minutes"}, "= is 0"),
        ({"data": DATA | changed("minutes", -1), "exposure": "minutes"}, "negative, but subject 's3'"),
        ({"data": DATA | {"minutes": MINUTES.to_numpy()}, "exposure": "minutes"}, "the same times"),
        ({"response": "I(hits / tries)", "family": "binomial", "trials": "tries"}, "must count successes"),
        ({"exposure": "minute"}, "Did you mean 'minutes'"),
        ({"exposure": np.ones(39)}, "39 rows, but there are 40"),
        ({"exposure": MINUTES[1:]}, "lack some of the subjects"),
        ({"response": "level", "family": "gaussian", "exposure": 2}, "needs the log link"),
        ({"trials": 5}, "needs family='binomial'"),
    ],
)  # fmt: skip
def test_bad_input_is_named(options, message):
    with pytest.raises(fr.FuncregError, match=message):
        fit(**options)


def test_the_later_of_two_words_is_the_event(tmp_path):
    expected, words = by_glm(DATA["awake"], F.Binomial()), DATA["awake"].map(lambda up: "Yes" if up else "no")
    table = LONG.assign(awake=words.stack().to_numpy())
    table.to_csv(tmp_path / "long.csv", index=False)
    long = {"id": "id", "time": "hour", "family": "binomial"}
    assert_allclose(fit("awake", DATA | {"awake": words}, "binomial").fittedvalues, expected, rtol=1e-6)
    assert_allclose(fit("awake", tmp_path / "long.csv", **long).fittedvalues, expected, rtol=1e-6)
    table["awake"] = pd.Categorical(table["awake"], ["Yes", "no"])
    assert_allclose(fit("awake", table, **long).fittedvalues, 1 - expected, rtol=1e-6)
    assert_allclose(fit('I(awake != "no")', table, **long).fittedvalues, expected, rtol=1e-6)
    with pytest.raises(fr.DataError, match="never 'yes'. Did you mean 'Yes'"):
        fit('I(awake == "yes")', table, **long)
    with pytest.raises(fr.DataError, match=r"has 3: 'a', 'b', 'c'.*I\(y == 'c'\)"):
        fr.fosr("y ~ z", {"y": ["a", "b", "c", "a"] * 10, "z": Z}, family="binomial")


def test_survey_weights_do_not_pass_for_trials():
    weights, data = RNG.uniform(2e4, 4e4, 40), {"y": DATA["awake"][0], "z": Z}
    scaled = fr.fosr("y ~ z", data, family="binomial", weights=weights / weights.mean()).fit()
    with pytest.warns(fr.FuncregWarning, match="taken as survey weights"):
        res = fr.fosr("y ~ z", data, family="binomial", weights=weights).fit()
    assert_allclose([res.edf, res.llf], [scaled.edf, scaled.llf], rtol=1e-6)
    with pytest.warns(fr.FuncregWarning, match="If they are survey weights"):
        fr.fosr("y ~ z", data, family="binomial", weights=weights.round()).fit()


def test_an_exposure_explains_nothing_by_itself():
    res = fit(exposure="minutes")
    null = MINUTES * DATA["steps"].sum() / MINUTES.sum()
    left, total = (F.Poisson().deviance(DATA["steps"].to_numpy(), np.asarray(m)) for m in (RATES, null))
    assert res.rsquared == pytest.approx(1 - left / total)
    alone = fr.fosr("steps ~ 1", DATA, family="poisson", exposure="minutes", k=len(HOURS)).fit(lam=0)
    assert alone.cross_validate(3).rsquared == pytest.approx(0, abs=1e-6)


def test_a_prediction_that_its_link_cannot_express_draws_a_note():
    res = fit("level", family="gamma:identity")
    with pytest.warns(fr.FuncregWarning, match="outside the range of the family"):
        assert res.predict({"z": [-50, 50]}).min().min() == 0
