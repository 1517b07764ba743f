"""Data that are legitimate, but tiny, exact, collinear or badly scaled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from synthetic import Waves, sample

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning", "error::RuntimeWarning")
DATA = sample(24, 8)
T = DATA["y"].columns
ONE_POINT = np.arange(8) != np.arange(24)[:, None] % 8
AWKWARD = {
    "three curves": sample(3, 8),
    "five curves with gaps": sample(5, 8, gaps=0.3),
    "two times": sample(24, 2),
    "one-point responses": DATA | {"y": DATA["y"].mask(ONE_POINT)},
    "one-point predictors": DATA | {"x": DATA["x"].mask(ONE_POINT)},
    "empty columns": DATA
    | {name: DATA[name].reindex(columns=T[[1, 2, 4, 5, 6]]).reindex(columns=T) for name in "xy"},
    "flat curves": DATA | {"y": (DATA["y"] * 0).add(DATA["level"], axis=0)},
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ f(x)**2", {}), ("y ~ conc(x)", {"lam": 1}), ("y ~ f(x)", {"penalty": "paper", "lam": 0.1})],
)
def test_the_fit_stays_within_reach_of_the_data(case, formula, options):
    data = AWKWARD[case]
    res = fr.fosr(formula, data).fit(**options)
    assert np.abs(res.fittedvalues.to_numpy()).max() < 3 * data["y"].abs().max(axis=None)
    assert np.isfinite([res.llf, *res.nu, res.criteria["cv"]]).all()
    assert 0 < res.edf <= data["y"].size


@pytest.mark.parametrize("options", [{}, {"penalty": "paper"}, {"lam": 0}])
def test_a_response_without_noise_is_reproduced_and_reported(options):
    y = pd.DataFrame(np.outer(DATA["age"], T), columns=T)
    res = fr.fosr("y ~ age", DATA | {"y": y}).fit(**options)
    assert_allclose(res.coef("age").values, T, atol=1e-6)
    assert "The fit is exact" in " ".join(res.notes)


@pytest.mark.parametrize(("options", "tolerance"), [({"lam": 1e-7}, 1e-3), ({"lam": 0}, 1e-5)])
def test_collinear_scalars_are_reported_and_predict_as_one(options, tolerance):
    data = DATA | {"months": 12 * DATA["age"], "y": DATA["y"].add(DATA["age"] / 2, axis=0)}
    with pytest.warns(fr.FuncregWarning, match="The columns of age, months are collinear"):
        res = fr.fosr("y ~ age + months + region", data).fit(**options)
    assert_allclose(
        res.fittedvalues, fr.fosr("y ~ age + region", data).fit(**options).fittedvalues, atol=tolerance
    )


def test_separated_classes():
    data = DATA | {"old": DATA["age"] > 40}
    model = fr.fosr("old ~ age", data, family="binomial")
    res = model.fit()
    assert res.converged and np.mean((res.fittedvalues > 0.5) == data["old"]) > 0.9
    with pytest.warns(fr.FuncregWarning, match="separate the outcomes"):
        assert not model.fit(lam=0).converged


def test_the_search_for_a_binomial_penalty_does_not_run_away():
    rng = np.random.default_rng(5)
    x, s = Waves(360, rng), np.linspace(0, 1, 25)
    curves = x(s) + 0.1 * rng.standard_normal((360, 25))
    chances = expit(6 * x.integral(lambda s: 2 * np.sin(3 * s) + np.cos(8 * s)) - 13.2)
    y = rng.random(360) < chances
    res = fr.fosr("y ~ f(x)", {"y": y[:60], "x": curves[:60]}, family="binomial").fit()
    predicted = res.predict({"x": curves[60:]})
    assert -np.log(np.where(y[60:], predicted, 1 - predicted) + 1e-15).mean() < 0.4


def test_booleans_are_zeros_and_ones():
    fits = [
        fr.fosr("case ~ f(x)", DATA | {"case": DATA["case"].astype(kind)}, family="binomial").fit()
        for kind in (int, bool, "boolean")
    ]
    assert_allclose([res.fittedvalues for res in fits[1:]], [fits[0].fittedvalues] * 2)


def test_huge_counts():
    small, large = (
        fr.fosr("n ~ age", DATA | {"n": DATA["count"] * unit}, family="poisson").fit(lam=0)
        for unit in (1, 10**15)
    )
    assert_allclose(large.fittedvalues / 1e15, small.fittedvalues)


@pytest.mark.parametrize(
    ("change", "unit"),
    [
        (lambda frame: frame.astype("float32"), 1),
        (lambda frame: frame * 1e50, 1e50),
        (lambda frame: frame * 1e-50, 1e-50),
    ],
    ids=["float32", "huge", "tiny"],
)
def test_precision_and_scale(change, unit):
    plain = fr.fosr("y ~ f(x)**2", DATA).fit()
    res = fr.fosr("y ~ f(x)**2", DATA | {name: change(DATA[name]) for name in "xy"}).fit()
    assert_allclose(res.fittedvalues / unit, plain.fittedvalues, atol=1e-4)
    assert np.isfinite(list(res.criteria.values())).all()
