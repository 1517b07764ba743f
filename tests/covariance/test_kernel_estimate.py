"""Maximum likelihood for nu: recovery, optimality, invariances and awkward data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from funcreg.covariance import (
    KERNELS,
    ErrorModel,
    Precision,
    Sampling,
    candidate_errors,
    estimate_errors,
)
from funcreg.covariance import estimate as estimate_module
from funcreg.exceptions import ModelError

TRUTH = {"gp": (2, 40, 0.5), "exponential": (2, 4, 0.5), "matern": (2, 6, 0.5), "iid": (0, 0, 0.5)}
LAYOUTS = ["complete", "gaps", "own"]


def simulate(errors, layout, n, m, seed=0):
    rng = np.random.default_rng(seed)
    times = rng.uniform(size=(n, m)) if layout == "own" else np.linspace(0, 1, m)
    roots = np.linalg.cholesky([errors.covariance(t) for t in np.atleast_2d(times)])
    residuals = (roots @ rng.normal(size=(n, m, 1)))[..., 0]
    if layout == "complete":
        return times, None, residuals
    observed = rng.uniform(size=(n, m)) < 0.75
    return np.where(observed, times, np.nan) if layout == "own" else times, observed, residuals * observed


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_known_parameters_are_recovered_at_a_maximum(layout, kind):
    truth = ErrorModel(kind, TRUTH[kind], 1.05 if layout == "gaps" else None)
    times, observed, residuals = simulate(truth, layout, 300, 24)
    sampling, weights = Sampling(times, observed), np.linspace(0.2, 5, 300)
    residuals /= np.sqrt(weights)[:, None]
    fit = estimate_errors(kind, truth.period, sampling, residuals, weights, tolerance=1e-12)
    assert fit.converged
    np.testing.assert_allclose(fit.errors.nu, truth.nu, rtol=0.15)
    derivatives = Precision(sampling, fit.errors).derivatives(residuals, weights)
    assert np.abs(np.linalg.solve(derivatives.hessian, derivatives.scores.sum(axis=0))).max() < 1e-4
    assert np.linalg.eigvalsh(derivatives.hessian).max() < 0


@pytest.mark.parametrize("layout", ["complete", "gaps"])
def test_long_curves_recover_known_parameters(layout):
    times, observed, residuals = simulate(ErrorModel("gp", (2, 900, 0.5)), layout, 14, 900)
    sampling = Sampling(times, observed)
    fit = estimate_errors("gp", None, sampling, residuals)
    assert fit.converged and not Precision(sampling, fit.errors).is_exact
    np.testing.assert_allclose(fit.errors.nu, (2, 900, 0.5), rtol=0.2)


def test_agrees_with_a_general_optimizer_under_a_wrong_kernel():
    times, _, residuals = simulate(ErrorModel("exponential", (1, 2, 0.01)), "complete", 50, 15)

    def deviance(x):
        sigma = np.exp(x[0] - np.exp(x[1]) * (times[:, None] - times) ** 2 / 2) + np.exp(x[2]) * np.eye(15)
        return 50 * np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, residuals.T @ residuals))

    expected = minimize(deviance, [0, 2, -2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x
    fit = estimate_errors("gp", None, Sampling(times, None), residuals, tolerance=1e-12)
    np.testing.assert_allclose(fit.errors.nu, np.exp(expected), rtol=1e-4)


@given(
    st.sampled_from(LAYOUTS), st.floats(-12, 12), st.floats(-12, 12), st.floats(-99, 99), st.integers(0, 99)
)
def test_units_origin_and_order_do_not_matter(layout, log_y, log_t, origin, seed):
    times, observed, residuals = simulate(ErrorModel("gp", TRUTH["gp"]), layout, 30, 20, seed)
    y, t, order = np.exp(log_y), np.exp(log_t), np.random.default_rng(seed).permutation(30)
    first = estimate_errors("gp", None, Sampling(times, observed), residuals, tolerance=1e-4)
    moved = Sampling((times + origin) * t, observed).take(order)
    second = estimate_errors("gp", None, moved, y * residuals[order], tolerance=1e-4)
    np.testing.assert_allclose(second.errors.nu, np.array([y**2, t**-2, y**2]) * first.errors.nu, rtol=1e-7)


def test_subsample_ignores_order_and_thorough_uses_everything(monkeypatch):
    times, observed, residuals = simulate(ErrorModel("gp", TRUTH["gp"]), "own", 300, 12)
    sampling, order = Sampling(times, observed), np.random.default_rng(0).permutation(300)
    whole = estimate_errors("gp", None, sampling, residuals).errors.nu
    monkeypatch.setattr(estimate_module, "_WORK_BUDGET", sampling.work / 3)
    part = estimate_errors("gp", None, sampling, residuals).errors.nu
    assert not np.allclose(part, whole, rtol=1e-3) and np.allclose(part, whole, rtol=0.2)
    assert estimate_errors("gp", None, sampling.take(order), residuals[order]).errors.nu == pytest.approx(
        part
    )
    thorough = estimate_errors("gp", None, sampling, residuals, thorough=True)
    assert thorough.errors.nu == pytest.approx(whole, rel=2e-3)


@pytest.mark.parametrize("kind", ["gp", "iid"])
def test_square_root_of_the_scatter_stands_for_the_curves(kind):
    times, _, residuals = simulate(ErrorModel("gp", TRUTH["gp"]), "complete", 19, 10)
    sampling = Sampling(times, None)
    fit = estimate_errors(kind, None, sampling, np.linalg.qr(residuals, mode="r"), n_curves=19)
    assert fit.errors.nu == pytest.approx(estimate_errors(kind, None, sampling, residuals).errors.nu)


def test_two_optima_are_found_and_ranked():
    times = np.linspace(0, 1, 40)
    scatter = sum(ErrorModel("gp", nu).covariance(times) for nu in [(1, 2, 0.02), (0.13, 900, 0.02)])
    sampling, residuals = Sampling(times, None), np.sqrt(40) * np.linalg.cholesky(scatter).T
    best, second = candidate_errors("gp", None, sampling, residuals)
    assert abs(np.log(best.nu[1] / second.nu[1])) > 2
    heights = [Precision(sampling, errors).loglik(residuals).sum() for errors in (best, second)]
    assert heights[0] > heights[1]
    assert estimate_errors("gp", None, sampling, residuals, thorough=True).errors == best
    local = estimate_errors("gp", None, sampling, residuals, start=second)
    assert local.errors.nu == pytest.approx(second.nu, rel=1e-2)


@pytest.mark.parametrize("nu", [(1, 4, 1e-6), (1e-6, 4, 1), (1, 0.02, 1), (1e4, 150, 1e4)])
def test_a_start_on_a_plateau_is_left(nu):
    times, _, residuals = simulate(ErrorModel("exponential", TRUTH["exponential"]), "complete", 60, 20)
    arguments = ("exponential", None, Sampling(times, None), residuals)
    fit = estimate_errors(*arguments, start=ErrorModel("exponential", nu), tolerance=1e-5)
    assert fit.errors.nu == pytest.approx(estimate_errors(*arguments).errors.nu, rel=0.1)


def awkward_cases():
    noise, grid = np.random.default_rng(0).normal(size=(12, 20)), np.arange(20.0)
    single, lone = np.eye(12, 20, dtype=bool), np.arange(12)[:, None] == 3
    return {
        "zero": (grid, None, 0 * noise),
        "one time": (grid[:1], None, noise[:, :1]),
        "one curve": (grid, None, noise[:1]),
        "one point each": (grid, single, noise * single),
        "one nonzero curve": (grid, noise > -1, noise * (noise > -1) * lone),
        "white": (grid, None, noise),
        "constant": (grid, None, noise[:, :1] + 0 * grid),
        "smooth with gaps": (grid, noise > -1, noise[:, :1] * np.sin(grid / 5) * (noise > -1)),
        "tied": (grid // 4, None, noise),
        "all tied": (0 * grid, None, noise + noise[:, :1]),
    }


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("case", awkward_cases())
def test_awkward_data_converge_and_do_no_worse_than_independence(case, kind):
    times, observed, residuals = awkward_cases()[case]
    sampling = Sampling(times, observed)
    independent = Precision(sampling, estimate_errors("iid", None, sampling, residuals).errors)
    for thorough in (False, True):
        fit = estimate_errors(kind, None, sampling, residuals, thorough=thorough, tolerance=1e-12)
        assert fit.converged
        loglik = Precision(sampling, fit.errors).loglik(residuals).sum()
        assert loglik >= independent.loglik(residuals).sum() - 1e-2


def test_infinite_residuals_are_refused():
    with pytest.raises(ModelError, match="not finite"):
        estimate_errors("gp", None, Sampling(np.arange(2.0), None), np.array([[1, np.inf]]))
