import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from funcreg.covariance.components import estimate_components
from funcreg.covariance.random_effects import Level
from funcreg.exceptions import DataError

LME4 = json.loads((Path(__file__).parents[1] / "reference/lme4.json").read_text())
DATA = pd.DataFrame(LME4["data"]).assign(one=1.0)
DATA = DATA.assign(slow=DATA.pace == "slow", b=DATA.arm == "b", cell=3 * DATA.subject + DATA.visit)
GROUPS = {"subject": "subject", "item": "item", "visit:subject": "cell", "subject:visit": "cell"}


def level(name, codes, *slopes):
    codes = np.unique(codes, return_inverse=True)[1]
    return Level(name, codes, np.column_stack([np.ones(len(codes)), *slopes]))


def cosines(t, k):
    return np.cos(np.pi * t[..., None] * np.arange(k))


def curves(rng, n, t):
    return rng.normal(size=(n, 5)) / np.arange(1, 6) @ cosines(t, 5).T


def estimate(levels, y, fixed=None, weights=None, **more):
    n, m = y.shape
    fixed, weights = np.ones((n, 1)) if fixed is None else fixed, np.ones(n) if weights is None else weights
    return estimate_components(levels, y, np.linspace(0, 1, m), np.eye(m), fixed, weights, **more)


def frozen(name):
    model = LME4["models"][name]
    slope = DATA.slow if name == "factor_slope" else DATA.x
    levels = [
        level(key, DATA[GROUPS[key]], *[slope] * (len(value) - 1))
        for key, value in model["times"][0]["covariances"].items()
    ]
    fixed = DATA[["one", "x", "b", "slow"][: len(model["times"][0]["coef"])]].to_numpy(float)
    return model, levels, fixed, (DATA.w if model["weighted"] else DATA.one).to_numpy()


@pytest.mark.parametrize("name", LME4["models"])
def test_a_scalar_response_gives_lme4s_reml(name):
    model, levels, fixed, weights = frozen(name)
    for y, truth in zip(np.transpose(model["y"]), model["times"], strict=True):
        roots, remainder = estimate(levels, y[:, None], fixed, weights)
        for root, expected in zip(roots, truth["covariances"].values(), strict=True):
            assert_allclose(root[:, 0] @ root[:, 0].T, expected, rtol=2e-3, atol=3e-4)
        assert np.mean(weights * remainder[:, 0] ** 2) == pytest.approx(truth["residual"], rel=1e-3)


@pytest.mark.parametrize("name", ["nested", "crossed", "slope", "factor_slope", "everything"])
def test_curves_agree_with_lme4_at_each_time(name):
    model, levels, fixed, weights = frozen(name)
    roots, remainder = estimate(levels, np.array(model["y"]), fixed, weights)
    for own, root in zip(levels, roots, strict=True):
        expected = np.array([np.diag(time["covariances"][own.name]) for time in model["times"]]).T
        assert_allclose(np.sum(root**2, axis=2), expected, atol=0.2 * expected.mean())
    assert_allclose(weights @ remainder**2 / len(weights), [t["residual"] for t in model["times"]], rtol=0.05)


def test_a_balanced_design_gives_the_analysis_of_variance():
    rng, subject = np.random.default_rng(0), np.arange(120) // 3
    y = rng.normal(size=(40, 4))[subject] * 2 + rng.normal(size=(120, 4)) @ rng.normal(size=(4, 4)) / 2
    means = y.reshape(40, 3, 4).mean(axis=1)
    within = (y - means[subject]).T @ (y - means[subject]) / 80
    (root,), remainder = estimate([level("g", subject)], y)
    assert_allclose(root[0] @ root[0].T, np.cov(means.T) - within / 3, atol=1e-5)
    assert_allclose(remainder.T @ remainder / 120, within, atol=1e-5)


def test_noise_at_many_times_is_not_counted_as_variance():
    rng, subject = np.random.default_rng(0), np.arange(40) // 4
    y = 0.3 * curves(rng, 10, np.linspace(0, 1, 200))[subject] + rng.normal(size=(40, 200))
    means = y.reshape(10, 4, -1).mean(axis=1)
    anova = means.var(axis=0, ddof=1).mean() - np.sum((y - means[subject]) ** 2) / (30 * 200 * 4)
    (root,), _ = estimate([level("g", subject)], y)
    assert np.sum(root**2) / 200 == pytest.approx(anova, rel=0.1) and root.shape[2] < 10


@pytest.mark.parametrize("size", [0, 1])
def test_a_level_with_no_variance_is_zero(size):
    y = np.random.default_rng(0).normal(size=(10, 4, 6)) * size
    y = (y - y.mean(axis=1, keepdims=True)).reshape(40, 6)
    (root,), remainder = estimate([level("g", np.arange(40) // 4)], y)
    assert root.shape == (1, 6, 0) and np.mean(remainder**2) == pytest.approx(np.sum(y**2) / (39 * 6))


def test_identical_repeats_leave_no_residual():
    y = np.random.default_rng(0).normal(size=(10, 3))
    (root,), remainder = estimate([level("g", np.arange(40) // 4)], np.repeat(y, 4, axis=0))
    assert_allclose(root[0] @ root[0].T, np.cov(y.T), atol=1e-3)
    assert np.abs(remainder).max() < 1e-2


@pytest.mark.parametrize("kind", ["scattered", "cut short", "own times", "working weights"])
def test_incomplete_curves_recover_the_complete_answer(kind):
    rng, t, subject = np.random.default_rng(0), np.linspace(0, 1, 30), np.arange(900) // 6
    levels, noise = [level("g", subject)], 0.5 * rng.normal(size=(900, 30))
    y = curves(rng, 150, t)[subject] + 0.7 * curves(rng, 900, t) + noise
    ones, times, psi, point_weights = np.ones(900), t, cosines(t, 12), None
    (whole,), rest = estimate_components(levels, y, t, psi, ones[:, None], ones)
    columns = np.broadcast_to(np.arange(30), y.shape)
    if kind == "scattered":
        y[rng.random(y.shape) < 0.5] = np.nan
    elif kind == "cut short":
        y[t > rng.uniform(0.4, 1.6, 150)[subject, None]] = np.nan
    elif kind == "own times":
        columns = np.sort(rng.random(y.shape).argsort(axis=1)[:, :5], axis=1)
        y, times, psi = np.take_along_axis(y, columns, 1), t[columns], psi[columns]
    else:
        point_weights = rng.lognormal(size=y.shape)
        y += noise * (point_weights**-0.5 - 1)
    (root,), remainder = estimate_components(levels, y, times, psi, ones[:, None], ones, point_weights)
    found, expected = (cosines(t, 12) @ x[0] @ x[0].T @ cosines(t, 12).T for x in (root, whole))
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)
    assert np.array_equal(np.isnan(remainder), np.isnan(y))
    extra = 0 if point_weights is None else 0.25 * np.mean(1 / point_weights - 1)
    assert np.nanmean(remainder**2) == pytest.approx(np.mean(rest**2) + extra, rel=0.1)


ROW = np.arange(48)


@pytest.mark.parametrize(
    ("levels", "fixed", "message"),
    [
        ([level("re(a)", ROW // 4), level("re(a:b)", ROW)], 0, r"re\(a:b\) cannot be told from the residual"),
        ([level("re(a)", ROW // 4), level("re(b)", -(ROW // 4))], 0, r"re\(b\) cannot be told from re\(a\)"),
        ([level("re(a)", ROW // 2, ROW % 2)], 0, "from the residual"),
        ([level("re(a)", ROW // 4, ROW // 24)], 0, "does not vary within"),
        ([level("re(a)", ROW // 4, 0 * ROW + 2)], 0, "is constant"),
        ([level("re(a)", ROW // 12)], ROW // 12, "from the fixed terms"),
    ],
)
def test_levels_that_cannot_be_told_apart(levels, fixed, message):
    with pytest.raises(DataError, match=message):
        estimate(levels, np.random.default_rng(0).normal(size=(48, 3)), np.eye(4)[fixed + 0 * ROW])
