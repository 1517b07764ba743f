"""Every family from a file to a saved model, with every kind of term, and at the edge of its range."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import funcreg as fr
from funcreg.cli import main

RNG, HOURS, COUNT = np.random.default_rng(0), np.arange(12), 60
Z, GROUP, MINUTES = RNG.normal(size=COUNT), np.arange(COUNT) // 5, RNG.uniform(1, 3, COUNT)
X = RNG.normal(size=(COUNT, 12)) / (1 + HOURS) @ np.cos(np.pi * np.outer(HOURS, HOURS + 0.5) / 12)
BASE = np.sin(HOURS / 2) / 2
LINK = BASE + np.outer(Z, 0.6 + 0.2 * np.cos(HOURS / 4))


def draw(family, link, seed=1):
    rng, mean = np.random.default_rng(seed), np.exp(link)
    if family == "binomial":
        return rng.binomial(1, expit(link))
    if family == "negativebinomial":
        return rng.negative_binomial(2, 2 / (2 + mean))
    return rng.poisson(mean) if family == "poisson" else rng.gamma(4, mean / 4)


def fit(y, family, terms="z", times=HOURS, **options):
    data = {"y": y if y.ndim == 1 else fr.Curves(y, times), "z": Z, "x": fr.Curves(X, HOURS), "g": GROUP}
    return fr.fosr(f"y ~ {terms}", data | {"arm": np.where(Z > 0, "a", "b")}, family=family).fit(**options)


@pytest.mark.parametrize(
    ("family", "option", "words"),
    [
        ("poisson", "exposure", "rate ratio"),
        ("negativebinomial", "exposure", "rate ratio"),
        ("binomial", "trials", "odds ratio"),
        ("gamma", "offset", "ratio"),
    ],
)
def test_the_round_trip(family, option, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    extra = {"exposure": MINUTES, "offset": np.log(MINUTES), "trials": np.full(COUNT, 3)}[option]
    y = draw(family, LINK + np.log(MINUTES)[:, None])
    y = sum(draw(family, LINK, seed) for seed in range(3)) if option == "trials" else y
    table = pd.DataFrame({"id": range(COUNT), "z": Z, "extra": extra}).merge(
        pd.Series(HOURS, name="t"), "cross"
    )
    table.assign(y=y.ravel()).to_csv("data.csv", index=False)
    options = f"--id id --time t --family {family} --{option} extra --save model --report report.html --json"
    assert main(["fit", "y ~ z", "data.csv", *options.split()]) == 0
    res = fr.fosr("y ~ z", "data.csv", id="id", time="t", family=family, **{option: "extra"}).fit()
    assert json.loads(capsys.readouterr().out)["llf"] == pytest.approx(res.llf)
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert res.family.split(",")[0] in res.summary().as_text()
    assert np.abs(res.coef("z").values - (LINK - BASE)[0] / Z[0]).max() < 0.25

    res.save("small", data=False)
    for obs in (False, True):
        band = res.get_prediction(table).conf_int(obs=obs)
        assert band.lower.min().min() >= 0 and (family != "binomial" or band.upper.max().max() <= 1)
        for name in ("model", "small"):
            again = fr.load(name)
            assert again.family == res.family
            assert_allclose(again.get_prediction(table).conf_int(obs=obs).upper, band.upper, rtol=1e-5)
    assert main(["predict", "small", "data.csv"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"]
    assert_allclose(predicted, res.fittedvalues.to_numpy().ravel(), rtol=1e-5)
    assert res.get_prediction(table[:24]).plot(obs=True).axes


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
@pytest.mark.parametrize(
    ("terms", "effect"),
    [
        ("f(x)**2", np.tanh(X.mean(axis=1, keepdims=True)) + 0.4 * X.mean(axis=1, keepdims=True) ** 2),
        ("conc(x)", X / 2),
        ("hist(x)", X.cumsum(axis=1) / 8),
        ("s(z)", np.sin(2 * Z)[:, None]),
        ("const(z) + re(g)", Z[:, None] / 2 + RNG.normal(size=(12, 1))[GROUP]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_term_recovers_its_effect_despite_gaps(family, terms, effect):
    link = BASE + effect
    y = np.where(np.random.default_rng(2).random(link.shape) < 0.15, np.nan, draw(family, link))
    error = np.mean((fit(y, family, terms).predict(scale="link").to_numpy() - link) ** 2)
    assert error < effect.var() * (0.4 if family == "binomial" else 0.15)


def test_a_band_for_new_curves_holds_for_overdispersed_counts():
    band = fit(draw("negativebinomial", LINK + 3), "poisson").get_prediction().conf_int(0.1, obs=True)
    new = np.array([draw("negativebinomial", LINK + 3, seed) for seed in range(2, 8)])
    assert 0.86 < np.mean((band.lower.to_numpy() <= new) & (new <= band.upper.to_numpy())) < 0.94


def test_alpha_is_estimated_without_a_penalty_too():
    y = draw("negativebinomial", LINK + 2)[:, 0]
    theirs = sm.NegativeBinomial(y, sm.add_constant(Z)).fit([2, 0.8, 0.5], "newton", disp=0)
    res = fit(y, "negativebinomial", lam=0)
    # Ours allows for the two coefficients, and so is a little larger.
    assert 1 < float(res.family.split()[-1]) / theirs.params[-1] < 1.1
    assert res.aic == pytest.approx(theirs.aic, abs=0.2)


def test_the_unit_of_a_positive_response_does_not_matter():
    y = draw("gamma", LINK)
    assert_allclose(fit(y * 1e-20, "gamma").fittedvalues * 1e20, fit(y, "gamma").fittedvalues, rtol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_empty_hours_give_finite_estimates_and_a_note(family):
    own = np.sort(np.random.default_rng(3).uniform(0, 11, LINK.shape))
    for times, when in ((HOURS, "0 to 3"), (own, "0.2.* to 3")):
        with pytest.warns(fr.FuncregWarning, match=f"0 in every curve at times {when}"):
            res = fit(draw(family, LINK) * (times > 3.7), family, times=times)
        assert np.isfinite(res.conf_int("z").upper).all() and res.predict(t=[1]).mean().item() < 0.03


@pytest.mark.parametrize(
    ("y", "terms", "note"),
    [
        (Z > 0.3, "z", "separate the outcomes"),
        (np.where(HOURS > 6, Z[:, None] > 0.3, draw("binomial", LINK)), "z", "separate the outcomes"),
        (draw("binomial", LINK) * (Z[:, None] > 0), "arm", "always 0 where arm is 'b'"),
    ],
)
def test_separation_gives_finite_estimates_and_a_note(y, terms, note):
    with pytest.warns(fr.FuncregWarning) as caught:
        res = fit(1.0 * y, "binomial", terms)
    assert any(note in str(each.message) for each in caught)
    assert np.isfinite(res.conf_int(terms).upper).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_gaussian_fit_names_the_family(family):
    with pytest.warns(fr.FuncregWarning, match=f"fitted as Gaussian. family='{family}'"):
        fit(draw(family, LINK), "gaussian")


def test_diagnostics_tell_the_right_family_from_a_wrong_one():
    y = draw("negativebinomial", LINK + 2)
    right, wrong = fit(y, "negativebinomial"), fit(y, "poisson")
    assert right.dispersion == pytest.approx(1, abs=0.15) and wrong.dispersion > 4
    assert right.residuals("quantile").stack().std() == pytest.approx(1, abs=0.07)
    assert wrong.residuals("quantile").stack().std() > 1.8
    table = right.calibration(5)
    assert (
        table["points"].sum() == y.size
        and ((table["observed"] - table["fitted"]).abs() < 3 * table["se"]).all()
    )
