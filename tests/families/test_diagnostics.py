"""Residuals and calibration, on data drawn from a known distribution."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from funcreg.families import find_family
from funcreg.inference import family_diagnostics as diagnostics

SHAPE = (200, 30)


def tweedie(rng, mean, scale):
    jumps = rng.poisson(2 * np.sqrt(mean) / scale)
    return rng.gamma(jumps, scale * np.sqrt(mean) / 2)


@pytest.mark.parametrize(
    ("option", "trials", "scale", "draw"),
    [
        ("poisson", 1, 1, lambda rng, mean: rng.poisson(mean)),
        ("binomial", 1, 1, lambda rng, mean: rng.binomial(1, mean)),
        ("binomial", 7, 1, lambda rng, mean: rng.binomial(7, mean) / 7),
        (
            sm.families.NegativeBinomial(alpha=2),
            1,
            1,
            lambda rng, m: rng.negative_binomial(0.5, 1 / (1 + 2 * m)),
        ),
        ("gamma", 1, 0.25, lambda rng, mean: rng.gamma(4, mean / 4)),
        ("inversegaussian", 1, 0.5, lambda rng, mean: rng.wald(mean, 2)),
        ("tweedie", 1, 1.5, lambda rng, mean: tweedie(rng, mean, 1.5)),
        ("tweedie", 1, 0.002, lambda rng, mean: tweedie(rng, mean, 0.002)),
    ],
)
def test_quantile_residuals_are_normal_only_under_the_true_mean(option, trials, scale, draw):
    rng, family = np.random.default_rng(0), find_family(option)
    mean, mass = rng.uniform(0.1, 0.9, SHAPE), trials * (rng.random(SHAPE) < 0.9)
    y = draw(rng, mean) * (mass > 0)
    right, wrong = (
        diagnostics.quantile_residuals(family, y, m, mass, scale, rng) for m in (mean, 0.7 * mean)
    )
    assert np.array_equal(np.isnan(right), mass == 0)
    assert stats.kstest(right[mass > 0], "norm").pvalue > 0.01
    assert stats.kstest(wrong[mass > 0], "norm").pvalue < 1e-6
    assert diagnostics.dispersion(family, y, mean, mass, 0) == pytest.approx(scale, rel=0.15)


def test_calibration_counts_curves_and_not_points():
    rng = np.random.default_rng(0)
    mean, y = np.repeat([[0.2], [0.6]], 50, axis=0), 1.0 * (rng.random((100, 1)) < 0.5)
    single, copies = (
        diagnostics.calibration(
            find_family("binomial"), np.tile(y, m), np.tile(mean, m), np.ones((100, m)), np.arange(100), 10
        )
        for m in (1, 20)
    )
    assert single["fitted"].tolist() == pytest.approx([0.2, 0.6])
    assert single["observed"].tolist() == pytest.approx([y[:50].mean(), y[50:].mean()])
    assert copies["se"].tolist() == pytest.approx([stats.sem(y[:50, 0]), stats.sem(y[50:, 0])])
