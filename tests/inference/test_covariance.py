import numpy as np
import pytest
from scipy import stats
from synthetic import sample

import funcreg as fr
from funcreg.inference import covariance, robust
from funcreg.tuning import TUNING

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
T = np.linspace(0, 1, 7)


def test_model_covariance_is_that_of_least_squares():
    data = sample(40)
    res = fr.fosr("level ~ age + w", data).fit(lam=0, cov_type="model")
    x = np.c_[np.ones(40), data["age"], data["w"]]
    expected = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * np.mean(res.resid**2))
    bands = [res.conf_int(term) for term in ("Intercept", "age", "w")]
    np.testing.assert_allclose([band.se for band in bands], expected, rtol=1e-6)
    np.testing.assert_allclose(
        bands[1].upper - bands[1].estimate, stats.norm.ppf(0.975) * expected[1], rtol=1e-6
    )


def test_cluster_covariance_is_the_jackknife_sandwich():
    data = sample(40)
    res = fr.fosr("level ~ age", data).fit(lam=1e-9, cov_type="cluster")
    x = np.c_[np.ones(40), data["age"]]
    bread = np.linalg.inv(x.T @ x)
    scores = x * (res.resid.to_numpy() / (1 - np.sum(x @ bread * x, axis=1)))[:, None]
    assert res.conf_int("age").se == pytest.approx(
        np.sqrt((bread @ scores.T @ scores @ bread)[1, 1]), rel=1e-6
    )


@pytest.mark.parametrize(
    ("formula", "gaps"), [("y ~ f(x)", 0), ("y ~ f(x)", 0.3), ("y ~ conc(x) + re(subject)", 0)]
)
def test_sampled_model_covariance_agrees_with_the_exact_one(formula, gaps, monkeypatch):
    model = fr.fosr(formula, sample(24, m=8, gaps=gaps), weights="w")
    exact = np.diag(model.fit(lam=0.5).cov_params("model"))
    monkeypatch.setattr(covariance, "_EXACT_COEFFICIENTS", 0)
    ratios = np.diag(model.fit(lam=0.5).cov_params("model")) / exact
    assert ratios.min() > 0.78 and ratios.max() < 1.25 and abs(ratios.mean() - 1) < 0.05


@pytest.mark.parametrize("cov_type", ["robust", "model", "cluster"])
def test_bands_follow_from_cov_params(cov_type):
    res = fr.fosr("y ~ f(x)**2", sample(25, m=7), max_products=6).fit(cov_type=cov_type)
    matrix, theta = res.cov_params().to_numpy(), res._fit.estimate.theta
    kept = theta.copy()
    for term in res.terms:
        maps = []
        for unit in np.eye(theta.size):
            theta[:] = unit.reshape(theta.shape)
            maps.append(res.coef(term, t=T[:3], centered=False).values.ravel())
        theta[:] = kept
        maps = np.array(maps)
        band = res.conf_int(term, t=T[:3], centered=False)
        np.testing.assert_allclose(band.se.ravel() ** 2, np.sum(maps * (matrix @ maps), axis=0), rtol=1e-6)


def test_simultaneous_critical_value_is_the_quantile_of_the_maximum():
    res = fr.fosr("y ~ age", sample(40, m=7), k=7).fit(cov_type="model")
    psi = res._fit.design.response.basis(T)
    matrix = psi @ res.cov_params().to_numpy()[7:, 7:] @ psi.T
    draws = np.random.default_rng(1).multivariate_normal(0 * T, matrix, 50_000) / np.sqrt(np.diag(matrix))
    band = res.conf_int("age", simultaneous=True)
    assert (band.upper - band.estimate) / band.se == pytest.approx(
        np.quantile(np.abs(draws).max(axis=1), 0.95), abs=0.15
    )


def test_bands_repeat_with_a_seed_and_nest():
    model = fr.fosr("y ~ f(x)", sample(25))
    first, again, other = (model.fit(seed=seed).conf_int("f(x)", simultaneous=True) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.upper, again.upper)
    assert not np.array_equal(first.upper, other.upper)
    np.testing.assert_allclose(first.se, other.se, rtol=0.15)
    res = model.fit()
    uppers = [res.conf_int("f(x)", alpha, whole).upper for alpha, whole in ((0.2, False), (0.05, False))]
    uppers += [first.upper, res.conf_int("f(x)", 1e-5, True).upper]
    assert np.all(np.diff(uppers, axis=0) > 0)


def test_an_inactive_term_still_has_a_band():
    res = fr.fosr("y ~ f(x) + f(z)**2", sample(30), max_products=10).fit()
    band = res.conf_int("f(z):f(z)", s=T, t=T)
    assert not band.estimate.any() and np.all(band.se > 0)


def test_leaving_out_faint_coefficients_keeps_the_bands(monkeypatch):
    monkeypatch.setattr(covariance, "_LEAST_DRAWS", covariance.DRAWS)
    # Where a function counts as rough depends a little on the modes that are kept.
    monkeypatch.setattr(TUNING, "even_share", 1.0)
    data = sample(30, m=150)
    data["z"] = data["z"].iloc[:, ::4]
    model = fr.fosr("y ~ age + f(z)", data)
    short = model.fit()
    assert short._analysis.covariance().detail is not None
    monkeypatch.setattr(robust, "_FEW_COEFFICIENTS", np.inf)
    whole = model.fit()
    for term in whole.terms:
        ratios = short.conf_int(term).se / whole.conf_int(term).se
        assert np.mean(ratios) == pytest.approx(1, abs=0.06), term
    ratios = short.get_prediction(data).conf_int().se / whole.get_prediction(data).conf_int().se
    assert np.mean(np.asarray(ratios)) == pytest.approx(1, abs=0.04)


def test_copies_within_groups_do_not_narrow_the_bands():
    data = sample(40, m=8)
    rows = np.repeat(np.arange(40), 5)
    copies = {name: data[name].iloc[rows].reset_index(drop=True) for name in ("y", "age")}

    def ratio(groups, lam):
        once = fr.fosr("y ~ age", data).fit(lam=lam).conf_int("age").se
        return np.mean(fr.fosr("y ~ age", copies).fit(groups=groups, lam=lam).conf_int("age").se / once)

    assert ratio(rows, 1e-6) == pytest.approx(1, abs=0.05)
    assert ratio(None, 1e-6) == pytest.approx(5**-0.5, abs=0.07)
    assert ratio(rows, None) > 0.95


def test_merged_units_keep_the_sandwich(monkeypatch):
    model = fr.fosr("y ~ age", sample(1200, m=5))
    exact = model.fit(lam=1e-6).conf_int("age", cov_type="cluster").se
    monkeypatch.setattr(covariance, "_EXACT_UNITS", 500)
    np.testing.assert_allclose(model.fit(lam=1e-6).conf_int("age", cov_type="cluster").se, exact, rtol=0.1)


def test_bootstrap_agrees_with_the_sandwich_and_not_with_the_number_of_jobs():
    res = fr.fosr("y ~ age", sample(150, m=6)).fit(lam=1e-6)
    booted = res.bootstrap(120)
    assert "bootstrap" in str(booted.summary())
    for term in res.terms:
        np.testing.assert_allclose(
            booted.conf_int(term).se, res.conf_int(term, cov_type="cluster").se, rtol=0.2
        )
    alone, shared = (res.bootstrap(10, n_jobs=jobs).conf_int("age").se for jobs in (1, 2))
    np.testing.assert_allclose(alone, shared, rtol=1e-6)


def test_bootstrap_resamples_whole_groups():
    """With a predictor that is constant within groups, the groups' means are the independent data."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 6)
    dose = rng.normal(size=40)
    y = (dose + rng.normal(size=40))[subject] + 0.3 * rng.normal(size=240)
    res = fr.fosr("y ~ dose + re(subject)", {"y": y, "dose": dose[subject], "subject": subject}).fit()
    expected = stats.linregress(dose, y.reshape(40, 6).mean(axis=1)).stderr
    assert res.bootstrap(50).conf_int("dose").se == pytest.approx(expected, rel=0.3)


def test_bootstrap_of_counts_gives_the_poisson_standard_error():
    rng, treated = np.random.default_rng(0), np.arange(200) % 2
    y = rng.poisson(np.exp(1 + 0.5 * treated))
    res = fr.fosr("y ~ treated", {"y": y, "treated": treated}, family="poisson").fit()
    expected = np.sqrt(np.sum(1 / np.bincount(treated, y)))
    assert res.bootstrap(60).conf_int("treated").se == pytest.approx(expected, rel=0.25)


def test_sufficient_statistics_give_the_same_uncertainty(monkeypatch):
    model = fr.fosr("y ~ age + w", sample(900, m=6))
    whole = model.fit()
    monkeypatch.setattr("funcreg.solvers.observations.SAMPLE_CURVES", 400)
    pooled = model.fit()
    assert pooled._fit.observations.pooled
    np.testing.assert_allclose(pooled.conf_int("age").se, whole.conf_int("age").se, rtol=0.25)
    np.testing.assert_allclose(pooled.rsquared_by_time(), whole.rsquared_by_time(), atol=2e-3)
    np.testing.assert_allclose(pooled.influence()["rmse"], whole.influence()["rmse"], rtol=0.05)
    assert pooled.term_tests().pvalue["age"] < 1e-3 < pooled.term_tests().pvalue["w"]
    booted = model.fit(lam=1e-6).bootstrap(60).conf_int("age").se
    np.testing.assert_allclose(booted, model.fit(lam=1e-6).conf_int("age", cov_type="cluster").se, rtol=0.3)


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", np.nan])
def test_bad_alpha(alpha):
    with pytest.raises(fr.ModelError, match="alpha must lie between 0 and 1"):
        fr.fosr("y ~ age", sample(10)).fit(lam=1).conf_int("age", alpha)


def test_a_wide_mixed_model_has_bands():
    res = fr.fosr("y ~ f(z)**2 + re(subject)", sample(24, m=20)).fit()
    assert np.all(res.conf_int("f(z)").se > 0)
