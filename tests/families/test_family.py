"""The family layer, against statsmodels' GLM and SciPy's distributions."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import funcreg as fr
from funcreg.families import Family, find_family

F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
OBJECTS = [
    *(F.Binomial(link()) for link in (L.Logit, L.Probit, L.CLogLog, L.LogLog, L.Cauchy, L.Log, L.LogC)),
    *(F.Poisson(link()) for link in (L.Log, L.Identity, L.Sqrt)),
    *(F.Gamma(link()) for link in (L.Log, L.InversePower, L.Identity)),
    F.NegativeBinomial(alpha=0.4),
    F.NegativeBinomial(L.Power(0.3), alpha=0.4),
    F.NegativeBinomial(L.NegativeBinomial(0.4), alpha=0.4),
    F.Gaussian(L.Log()),
    F.InverseGaussian(),
    F.Tweedie(var_power=1.4),
]
every_family = pytest.mark.parametrize("glm", OBJECTS, ids=lambda glm: str(find_family(glm)))


def draw(glm, n=300):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    if isinstance(glm, F.Binomial):
        y = rng.random(n) < expit(x / 2)
    elif isinstance(glm, F.Poisson | F.NegativeBinomial | F.Tweedie):
        y = rng.negative_binomial(2.5, 2.5 / (2.5 + np.exp(1 + x / 2)))
    else:
        y = rng.gamma(5, np.exp(x / 2) / 5)
    return np.c_[np.ones(n), x], 1.0 * y[:, None]


def irls(family, x, y, mass):
    link = family.start(y, mass, 0.0)
    for _ in range(60):
        response, weight = family.linearize(y, link)
        root = np.sqrt(weight * mass)
        beta = np.linalg.lstsq(x * root, response * root, rcond=None)[0]
        link = link + family.step(link, x @ beta, mass) * (x @ beta - link)
        family = family.update(y, link, mass, 0.0)
    return family, beta[:, 0], link


@every_family
def test_reweighting_reaches_the_estimate_of_statsmodels(glm):
    x, y = draw(glm)
    mass = np.ones(y.shape)
    mass[::7] = y[::7] = 0
    family, beta, link = irls(find_family(glm), x, y, mass)
    seen = mass[:, 0] > 0
    theirs = sm.GLM(y[seen, 0], x[seen], glm).fit(tol=1e-13)
    assert beta == pytest.approx(theirs.params, abs=1e-5)
    assert np.sum(mass * family.unit_deviance(y, family.mean(link))) == pytest.approx(theirs.deviance)
    scale = family.least_dispersion or theirs.deviance / seen.sum()
    expected = glm.loglike(y[seen, 0], theirs.mu, scale=scale)
    assert family.loglik(y, family.mean(link), mass) == pytest.approx(expected)


@every_family
def test_any_linear_predictor_gives_finite_weights_and_means_in_range(glm):
    family, link = find_family(glm), np.array([[-1e6, -800, -40, -1, 0, 1, 40, 800, 1e6]] * 2)
    y = np.broadcast_to([[0.0], [1.0]], link.shape)
    response, weight = family.linearize(y, link)
    assert np.isfinite(response).all() and np.isfinite(weight).all() and (weight > 0).all()
    means = family.mean(link)
    assert ((means >= family.kind.low) & (means <= family.kind.high)).all()
    assert np.isfinite(family.unit_deviance(y, np.minimum(means, 1e9))).all()
    assert 0 < family.step(family.start(y, np.ones(y.shape)), link) < 1


@every_family
def test_a_family_survives_json_and_pickle(glm):
    family = find_family(glm)
    assert Family.from_description(json.loads(json.dumps(family.describe()))) == family
    assert pickle.loads(pickle.dumps(family)) == family == find_family(family.glm)


def test_alpha_is_the_maximum_likelihood_estimate():
    x, y = draw(F.Poisson())
    family, beta, _ = irls(find_family("negativebinomial"), x, y, np.ones(y.shape))
    theirs = sm.NegativeBinomial(y[:, 0], x).fit(method="newton", disp=0).params
    assert [*beta, family.glm.alpha] == pytest.approx(theirs, rel=1e-5)


def test_the_binomial_likelihood_counts_trials():
    y, mean, trials = np.array([[0, 0.4, 1]]), np.array([[0.2, 0.5, 0.7]]), np.array([[3, 5, 2]])
    expected = stats.binom.logpmf(y * trials, trials, mean).sum()
    assert find_family("binomial").loglik(y, mean, trials) == pytest.approx(expected)


def test_the_gaussian_family_does_not_import_statsmodels():
    code = "import sys, funcreg.families as f; f.GAUSSIAN.glm; print('statsmodels' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("poison", "Did you mean 'poisson'"),
        ("binomial:probt", "Did you mean 'probit'"),
        ("poisson:logit", "for probabilities"),
        (F.Poisson, r"Write Poisson\(\)"),
        (F.Binomial(L.CDFLink(stats.t(3))), "not supported"),
        (F.Tweedie(var_power=0.5), "between 1 and 2"),
        (None, "is not known"),
    ],
)
def test_a_wrong_family_is_explained(option, message):
    with pytest.raises(fr.ModelError, match=message):
        find_family(option)


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [("poisson", -1, "NaN"), ("binomial", 1.5, "trials="), ("gamma", 0, "tweedie")],
)
def test_a_value_out_of_range_names_subject_and_time(name, value, remedy):
    values = np.array([[1, np.nan, 1], [1, 1, value]])
    with pytest.raises(fr.DataError, match=f"subject 'b' has {value} at time 30.*{remedy}"):
        find_family(name).check(values, "y", pd.Index(["a", "b"]), pd.Index([10, 20, 30]))


def test_notes_name_empty_hours_and_empty_levels_but_not_chance_zeros():
    rng, family, hours = np.random.default_rng(0), find_family("poisson"), np.arange(24)
    rare, mean = rng.poisson(0.04, (30, 24)), np.ones((30, 24))
    assert not rare.any(axis=0).all() and family.notes(rare, mean, None, "y", hours) == []
    y, arm = rng.poisson(2, (30, 24)) * (hours > 4), np.repeat(["a", "b", "c"], 10)
    y[arm == "b"], y[arm == "c", 20:] = 0, 0
    hourly, levels = family.notes(y, mean, None, "y", hours, {"arm": arm})
    assert "0 in every curve at times 0 to 4." in hourly
    assert "arm is 'b'; 'c' at times 20 to 23 (separation)" in levels


def test_a_gaussian_fit_is_told_its_family():
    rng, notes = np.random.default_rng(0), find_family("gaussian").notes
    assert "'binomial'" in notes(rng.integers(0, 2, (20, 9)), None, None)[0]
    assert "'poisson'" in notes(rng.poisson(1.5, (20, 9)), None, None)[0]
    assert notes(rng.poisson(40, (20, 9)), None, None) == notes(rng.random((20, 9)), None, None) == []
