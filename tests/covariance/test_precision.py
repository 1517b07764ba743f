"""The precision operator against literal dense algebra and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funcreg.covariance import KERNELS, ErrorModel, Precision, Sampling
from funcreg.covariance import sampling as sampling_module
from funcreg.exceptions import ModelError

NU2 = {"gp": 30.0, "exponential": 3.0, "matern": 5.0}
# The factorizations that each layout is meant to exercise.
SHORT = {"complete": {"Dense"}, "gaps": {"Dense", "WithGaps"}, "repeated": {"Dense"}, "own": {"Dense"}}
LONG = {"long": {"Inducing"}, "long gaps": {"Inducing"}, "long own": {"Dense", "Inducing"}}


def model(kind, period=None):
    return ErrorModel(kind, (0, 0, 0.3) if kind == "iid" else (1.7, NU2[kind], 0.3), period)


def draw(layout, seed=0):
    rng = np.random.default_rng(seed)
    n, m = (3, 700) if layout in LONG else (100, 14) if layout == "repeated" else (7, 24)
    times = rng.uniform(size=(n, m) if "own" in layout else m)
    observed = rng.uniform(size=(n, m)) < (0.95 if layout in LONG else 0.75)
    if layout == "repeated":
        observed[10:] = observed[9]
    elif layout in SHORT:
        observed[0], observed[1], observed[2] = np.arange(m) == 5, False, True
    if "own" in layout:
        observed[0, 20:] = False
        times[~observed] = np.nan
    if layout in ("complete", "long"):
        observed[:] = True
    sampling = Sampling(times, None if observed.all() else observed)
    return sampling, observed, rng.normal(size=(n, m)) * observed, rng.uniform(0.5, 2, n)


def covariance(errors, t):
    d = np.abs(t[:, None] - t)
    if errors.period:
        d = errors.period / np.pi * np.abs(np.sin(np.pi * d / errors.period))
    nu1, nu2, nu3 = errors.nu
    a = np.sqrt(3) * nu2 * d
    shapes = {"gp": np.exp(-nu2 * d**2 / 2), "exponential": np.exp(-nu2 * d), "matern": (1 + a) * np.exp(-a)}
    return nu1 * shapes.get(errors.kind, 0) + nu3 * np.eye(len(t))


def assert_close(actual, expected, tolerance):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def check_against_dense(layout, errors, tolerance, seed=0):
    sampling, observed, residuals, weights = draw(layout, seed)
    (n, m), rng = observed.shape, np.random.default_rng(1)
    rows = rng.normal(size=(n, m, 2))
    solved, shared, loglik = np.zeros_like(rows), np.zeros((n, 2, 2)), np.zeros(n)
    for i, seen in enumerate(observed):
        sigma = covariance(errors, np.broadcast_to(sampling.times, (n, m))[i, seen])
        inverse, r = np.linalg.inv(sigma), residuals[i, seen]
        solved[i, seen], shared[i] = inverse @ rows[i, seen], rows[0, seen].T @ inverse @ rows[0, seen]
        loglik[i] = -(np.linalg.slogdet(2 * np.pi * sigma / weights[i])[1] + weights[i] * r @ inverse @ r) / 2
    precision, before = Precision(sampling, errors), rows.copy()
    assert_close(precision.apply(rows), solved, tolerance)
    assert_close(precision.apply(rows[..., 0]), solved[..., 0], tolerance)
    assert not precision.apply(rows)[~observed].any()
    assert_close(precision.loglik(residuals, weights), loglik, tolerance)
    own = rows.transpose(0, 2, 1) @ solved
    assert_close(precision.information(rows), own, tolerance)
    assert_close(precision.information(rows[0]), shared[: 1 if sampling.observed is None else n], tolerance)
    for curves in (slice(2, 3), np.array([2, 0, 2]), np.arange(n) != 1):
        assert_close(precision.apply(rows[curves], curves), precision.apply(rows)[curves], 1e-9)
        assert_close(precision.information(rows[curves], curves), own[curves], tolerance)
    np.testing.assert_array_equal(rows, before)
    return precision


@pytest.mark.parametrize("layout", SHORT | LONG)
def test_layouts_cover_every_factorization(layout):
    sampling = draw(layout)[0]
    blocks = sampling.blocks(sampling.shape(KERNELS["gp"], None, 1.0, 1.0))
    assert {block.method.__name__ for block in blocks} == (SHORT | LONG)[layout]
    assert layout != "repeated" or any(len(block.mask) == 1 < len(block.rows) for block in blocks)


@pytest.mark.parametrize("period", [None, 1.1])
@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("layout", SHORT)
def test_short_curves_are_exact(layout, kind, period):
    assert check_against_dense(layout, model(kind, period), 1e-11).is_exact


@pytest.mark.parametrize(
    ("layout", "kind", "period", "tolerance"),
    [
        ("long", "gp", None, 1e-6),
        ("long gaps", "matern", 0.7, 1e-3),
        ("long own", "gp", 1.1, 1e-6),
        ("long own", "exponential", None, 0.05),
    ],
)
def test_long_curves_are_close(layout, kind, period, tolerance):
    assert not check_against_dense(layout, model(kind, period), tolerance).is_exact


@given(st.sampled_from(["gaps", "own"]), st.floats(-3, 8), st.floats(-8, 8), st.integers(0, 1000))
def test_any_parameters_match_dense_algebra(layout, log_nu2, log_nu3, seed):
    check_against_dense(layout, ErrorModel("gp", (1, np.exp(log_nu2), np.exp(log_nu3))), 1e-7, seed)


def test_blocks_that_are_not_kept_give_the_same(monkeypatch):
    monkeypatch.setattr(sampling_module, "KEPT_FLOATS", 0)
    monkeypatch.setattr(sampling_module, "_BLOCK_FLOATS", 200)
    check_against_dense("gaps", model("gp"), 1e-11)


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("layout", SHORT | LONG)
def test_derivatives_match_finite_differences(layout, kind):
    sampling, _, residuals, weights = draw(layout)
    errors, h = model(kind, 1.1 if "gaps" in layout else None), 1e-4
    exact = Precision(sampling, errors).derivatives(residuals, weights)

    def moved(j, step):
        nu = np.array(errors.nu) * np.exp(step * (np.arange(3) == j))
        precision = Precision(sampling, ErrorModel(kind, nu, errors.period))
        gradient = precision.derivatives(residuals, weights).scores.sum(axis=0)
        return precision.loglik(residuals, weights), gradient, -weights[:, None] * precision.apply(residuals)

    assert exact.hessian.shape == (errors.n_parameters,) * 2
    for place, j in enumerate(errors.free):
        analytic = exact.scores[:, place], exact.hessian[place], exact.mixed[place]
        for value, up, down in zip(analytic, moved(j, h), moved(j, -h), strict=True):
            assert_close(value, (up - down) / (2 * h), 1e-5)


@pytest.mark.parametrize("kind", KERNELS)
def test_covariance(kind):
    errors, t = model(kind, 1.1), np.array([0.0, 0.3, 0.3, 1.0])
    assert_close(errors.covariance(t), covariance(errors, t), 1e-14)
    assert errors.variance == pytest.approx(covariance(errors, t)[0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("matren", (1, 1, 1)), "Did you mean 'matern'"),
        (("gp", (1, 1)), "three positive"),
        (("gp", 1.0), "three positive"),
        (("gp", "123"), "three positive"),
        (("gp", (1, np.nan, 1)), "three positive"),
        (("gp", (1, 1, 0)), "three positive"),
        (("iid", (1, 1, 1)), "0, 0, variance"),
        (("gp", (1, 1, 1), -2), "period"),
    ],
)
def test_invalid_models_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        ErrorModel(*arguments)


def test_singular_covariance_names_the_remedy():
    precision = Precision(Sampling(np.linspace(0, 1, 50), None), ErrorModel("gp", (1, 1, 1e-30)))
    with pytest.raises(ModelError, match="Raise nu3"):
        precision.apply(np.ones((1, 50)))
