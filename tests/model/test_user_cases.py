"""Situations in which users of similar packages got hurt, from the formula to the fit."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import sample, take

import funcreg as fr
from funcreg.fitting.loop import Tolerance

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
DATA, FIXED = sample(24, 12), {"lam": 0.1, "nu": (0.1, 12.0, 0.02)}


def fitted(formula, data=DATA, **options):
    return fr.fosr(formula, data, **options).fit(**FIXED).fittedvalues


def test_the_callers_names_have_no_effect_and_inputs_are_kept():
    def inside():
        f = C = log = age = None  # noqa: F841
        return fitted("y ~ f(x) + C(region) + log(age)", data, weights="w")

    data = sample(24, 12, gaps=0.1)
    before = copy.deepcopy(data)
    assert_allclose(inside(), fitted("y ~ f(x) + region + a", data | {"a": np.log(data["age"])}, weights="w"))
    assert all(data[name].equals(before[name]) for name in before)


def test_a_misspelt_variable_is_named_with_the_nearest():
    with pytest.raises(fr.FuncregError, match=r"'regoin'.*Did you mean 'region'"):
        fr.fosr("y ~ f(x) + regoin", DATA)


def test_names_with_spaces_and_accents():
    data = {"pluie (mm)": DATA["y"], "température à 2 m": DATA["x"], "âge": DATA["age"]}
    res = fr.fosr("`pluie (mm)` ~ f(`température à 2 m`) + âge", data).fit(**FIXED)
    assert_allclose(res.predict(data), fitted("y ~ f(x) + age"))
    assert "température à 2 m" in str(res.summary())


def test_two_factors_and_their_interaction_have_full_rank_and_a_stated_reference():
    data = DATA | {"sex": pd.Series(["f", "m"] * 12)}
    res = fr.fosr("y ~ region * sex", data, k=12).fit(lam=0, nu=FIXED["nu"])
    assert_allclose(res.edf, 6 * 12)
    assert_allclose(
        res.fittedvalues, DATA["y"].groupby([data["region"], data["sex"]]).transform("mean"), atol=1e-7
    )
    reference = DATA["y"][(data["region"] == "north") & (data["sex"] == "f")].mean()
    assert_allclose(res.coef("Intercept").values, reference, atol=1e-7)
    assert "north" in str(res.summary())


def test_predictors_keep_their_own_grids_in_any_order():
    res = fr.fosr("y ~ f(z):f(x) + f(z) + f(x)", DATA).fit(**FIXED)
    assert res.coef("f(z):f(x)").values.shape == (15, 12, 12)
    assert_allclose(res.fittedvalues, fitted("y ~ f(x) * f(z)"), atol=1e-9)


def test_every_observed_point_is_used_and_what_is_dropped_is_counted():
    data = sample(24, 12, gaps=0.3)
    data["y"].iloc[3], data["age"].iloc[5] = np.nan, np.nan
    with pytest.warns(fr.FuncregWarning, match="Left out 2 of 24 subjects"):
        res = fr.fosr("y ~ f(x) + age", data).fit(**FIXED)
    assert res.nobs == 22
    assert (
        res._fit.observations.n_points
        == res.resid.count().sum()
        == data["y"].drop(index=[3, 5]).count().sum()
    )
    assert "Left out 2 of 24" in str(res.summary())


def test_reordered_and_duplicate_labels_never_mismatch_rows():
    expected, shuffled = fitted("y ~ f(x) + age", weights="w"), DATA | {"x": DATA["x"][::-1]}
    assert_allclose(fitted("y ~ f(x) + age", shuffled, weights=DATA["w"].sample(24)).sort_index(), expected)
    repeated = {name: variable.set_axis(np.arange(24) // 2) for name, variable in DATA.items()}
    assert_allclose(fitted("y ~ f(x) + age", repeated, weights=repeated["w"]), expected)
    with pytest.raises(fr.DataError, match="repeats the label"):
        fr.fosr("y ~ f(x)", repeated | {"x": repeated["x"][::-1]})
    with pytest.raises(fr.DataError, match="weights has no labels"):
        fr.fosr("y ~ f(x)", shuffled, weights=DATA["w"].to_numpy())


@pytest.mark.parametrize("term", ["f(x)", "hist(x)", "conc(x)"])
def test_a_predictor_is_never_extrapolated_silently(term):
    res = fr.fosr(f"y ~ {term}", DATA, k=4).fit(**FIXED)
    with pytest.warns(fr.FuncregWarning, match="24 of 24 curves of x cover only part"):
        res.predict({"x": DATA["x"].iloc[:, :6]})
    with pytest.raises(fr.DataError, match="does not extrapolate"):
        res.predict({"x": DATA["x"].set_axis(2 * DATA["x"].columns, axis=1)})
    with pytest.raises(fr.DataError, match="does not extrapolate"):
        res.predict(t=[1.5])


def test_a_one_point_curve_an_empty_column_and_unsorted_or_tied_times():
    y = DATA["y"].copy()
    y.iloc[0, 1:], y.iloc[:, 4] = np.nan, np.nan
    expected = fitted("y ~ f(x)", DATA | {"y": y})
    assert expected.shape == (24, 12) and expected.notna().all(axis=None)
    assert_allclose(
        expected.drop(columns=y.columns[4]), fitted("y ~ f(x)", DATA | {"y": y.dropna(axis=1, how="all")})
    )
    long = pd.DataFrame({"y": y.stack(), "x": DATA["x"].stack()}).rename_axis(["id", "t"]).reset_index()
    long = long.sample(frac=1, random_state=0)
    found = fitted("y ~ f(x)", long, id="id", time="t").sort_index()
    assert_allclose(found, expected[found.columns], atol=1e-9)
    with pytest.raises(fr.DataError, match="duplicates|twice|more than one|[Aa]verage"):
        fr.fosr("y ~ f(x)", pd.concat([long, long[:1].assign(x=0.0)]), id="id", time="t")


def test_curves_in_columns_suggest_the_transpose():
    with pytest.raises(fr.DataError, match=r"\(24, 12\).*\(12, 24\).*transpose"):
        fr.fosr("y ~ f(x)", {"y": DATA["y"].to_numpy(), "x": DATA["x"].to_numpy().T})


@pytest.mark.parametrize(("basis", "period"), [("bspline", 12), ("fourier", 12), ("fourier", None)])
def test_months_one_to_twelve_have_period_twelve(basis, period):
    wave = np.sin(2 * np.pi * np.arange(1, 13) / 12)
    x = np.random.default_rng(0).standard_normal((24, 12))
    data = {"x": x, "y": np.outer(x @ wave, wave) + DATA["y"].to_numpy() * 1e-4}
    term = (
        f"f(x, k=12, presmooth=False, basis={basis!r}"
        + f", period={period})" * bool(period)
        + ")" * (not period)
    )
    res = fr.fosr(f"y ~ {term}", data, basis=basis, period=period).fit(lam=0, nu=(0, 0, 1))
    assert_allclose(res.coef("f(x)").values, np.outer(wave, wave), atol=0.01)
    assert (
        res._fit.design.response.basis.period == res._fit.design.factors["f(x)"].smoother.basis.period == 12
    )


def test_a_low_rank_predictor_is_stable_and_reported():
    x = pd.DataFrame(np.outer(DATA["level"], 1 + DATA["x"].columns), columns=DATA["x"].columns)
    res = fr.fosr("y ~ f(x)", DATA | {"x": x}).fit()
    assert res.converged and np.abs(res.coef("f(x)").values).max() < 3
    assert "weakly identified" in str(res.summary())


@pytest.mark.parametrize("penalty", ["adaptive", "paper"])
def test_default_bases_fit_a_short_grid(penalty):
    res = fr.fosr("y ~ f(x)", sample(24, 7)).fit(penalty=penalty, lam=0.01)
    assert res.k == 7 and len(res.params) == (1 + 7) * 7


@pytest.mark.parametrize(
    ("formula", "options", "penalty", "message"),
    [
        ("y ~ f(x, k=30)**4", {}, "paper", r"40,920 columns.*Lower k in its factors"),
        ("y ~ f(x)**20", {}, "paper", "columns.*the order"),
        ("y ~ f(x)**10", {"max_products": 10**6}, "adaptive", "Lower max_products"),
        ("y ~ f(x, k=20)**2", {"k": 40}, "paper", "9,240 coefficients.*Lower k"),
        ("y ~ hist(x, k=100)", {"k": 50}, "paper", "5,050 coefficients.*Lower k"),
    ],
)
def test_an_oversized_model_is_refused_before_anything_large_is_allocated(formula, options, penalty, message):
    model = fr.fosr(formula, sample(30, 100), **options)
    tracemalloc.start()
    try:
        with pytest.raises(fr.ModelError, match=message):
            model.fit(penalty=penalty)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_columns_that_would_exhaust_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("funcreg.design.memory.memory_limit", lambda: 200_000)
    fr.fosr("y ~ hist(x, k=6)", DATA).fit(**FIXED)
    with pytest.raises(fr.ModelError, match=r"too large.*GB.*Lower k or lag in hist"):
        fr.fosr("y ~ hist(x, k=30)", DATA).fit(**FIXED)


def test_a_singular_system_is_solved_or_explained():
    data = DATA | {"z": DATA["x"]}
    assert_allclose(
        *(fr.fosr(f, data).fit(lam=0, nu=FIXED["nu"]).fittedvalues for f in ("y ~ f(x) + f(z)", "y ~ f(x)")),
        atol=1e-6,
    )
    with pytest.raises(fr.ModelError, match="nu3"):
        fr.fosr("y ~ f(x)", DATA).fit(nu=(1, 1e-6, 1e-30))


def test_a_search_with_nothing_finite_is_reported():
    with pytest.raises(fr.ModelError, match="gcv is not finite at any lam"):
        fr.fosr("level ~ f(x)", take(DATA, slice(4))).fit(penalty="paper", criterion="gcv", lam=[1e-3, 1])
    with pytest.raises(fr.ModelError, match="gbic is not finite for any k"):
        fr.fosr("y ~ age", DATA, k=[4, 5]).fit(lam=0, criterion="gbic")


def test_converged_is_truthful(monkeypatch):
    monkeypatch.setattr("funcreg.fitting.paper._FINE", Tolerance(gain=1e-12, rounds=1))
    with pytest.warns(fr.FuncregWarning, match="did not converge"):
        assert not fr.fosr("y ~ f(x)", DATA).fit(penalty="paper", lam=1).converged


def test_an_unseen_category_is_named():
    res = fr.fosr("y ~ region", DATA).fit(**FIXED)
    with pytest.raises(fr.DataError, match="east"):
        res.predict({"region": ["north", "east"]})


@pytest.mark.parametrize("lacking", [[1], [0, 1, 2]])
@pytest.mark.parametrize("name", ["x", "age", "region"])
def test_a_nan_in_new_data_keeps_the_length_and_index(name, lacking):
    res = fr.fosr("y ~ f(x) + center(age) + region", DATA).fit(**FIXED)
    new, expected = copy.deepcopy(take(DATA, [7, 2, 5])), res.fittedvalues.iloc[[7, 2, 5]].copy()
    new[name].iloc[lacking], expected.iloc[lacking] = np.nan, np.nan
    with pytest.warns(fr.FuncregWarning, match=f"{len(lacking)} of 3 subjects lack a predictor"):
        pd.testing.assert_frame_equal(res.predict(new), expected)
