"""Each place where the paper's print is corrected, in the order of docs/methods.md."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.literal import Literal, covariance, differences, quadratic_columns, splines
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from synthetic import errors, sample

import funcreg as fr
from funcreg.covariance import KERNELS

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
DATA, KX, KY, LAM = sample(25, 8), 4, 5, 1e-3
T = DATA["y"].columns.to_numpy(float)


def model(data=DATA):
    return fr.fosr(f"y ~ f(x, k={KX}, presmooth=False)**2", data, k=KY)


@pytest.fixture(scope="module")
def res():
    return model().fit(penalty="paper", lam=LAM)


@pytest.fixture(scope="module")
def literal(res):
    return Literal.paper(DATA["y"], DATA["x"], KX, KY, LAM, res.nu)


def test_1_nu3_is_a_variance():
    y = fr.Curves(errors(np.random.default_rng(0), 1500, T, (0.5, 10, 0.09)), T)
    res = fr.fosr("y ~ 1", {"y": y}, k=4).fit(lam=0)
    assert_allclose(res.nu, (0.5, 10, 0.09), rtol=0.06)
    assert_allclose(res.llf, multivariate_normal(cov=covariance(res.nu, T)).logpdf(res.resid).sum())


def test_2_the_second_derivative_in_nu2():
    nu, step, d = np.array([0.7, 9.0, 0.1]), np.array([0, 1e-2, 0]), np.abs(T[:, None] - T)
    numerical = (covariance(nu + step, T) - 2 * covariance(nu, T) + covariance(nu - step, T)) / step[1] ** 2
    in_logs = [KERNELS["gp"](d, nu[1], order) for order in (1, 2)]
    assert_allclose(nu[0] * (in_logs[1] - in_logs[0]) / nu[1] ** 2, numerical, atol=1e-8)
    assert_allclose(nu[0] / 4 * d**4 * np.exp(-nu[1] * d**2 / 2), numerical, atol=1e-8)
    assert numerical.min() > -1e-10, "the printed one is negative"


def test_3_q_is_the_mean_of_the_curves_score_products(res, literal):
    R, scores = literal.derivatives((0, 1, 2))
    total = scores.sum(axis=0)
    penalized = total - np.r_[literal.penalty @ literal.theta, 0, 0, 0]
    printed = np.trace(np.linalg.solve(R, np.outer(penalized, total) / len(scores)))
    assert abs(printed) < 1e-3, "as printed, GIC would not charge for any parameter"
    assert_allclose(
        res.criteria["gic"], literal.criteria((0, 1, 2), [[i] for i in range(25)])["gic"], atol=1e-3
    )


def test_4_gcv_counts_points(res):
    assert res.edf > res.nobs, "the printed denominator has passed through zero"
    assert_allclose(res.criteria["gcv"], np.mean(res.resid**2) / (1 - (res.edf + 3) / res.resid.size) ** 2)


def test_5_gbic_is_the_marginal_likelihood_if_zeta_is_the_null_space(res, literal):
    # With nu known, Laplace's method is exact. A wide Gaussian prior stands for the flat one.
    values, vectors = np.linalg.eigh(literal.penalty)
    null, width = values < 1e-10 * values[-1], 1e7
    X = np.vstack(literal.designs) @ vectors
    marginal = X * np.where(null, width, 1 / np.abs(values + null)) @ X.T + np.kron(
        np.eye(25), covariance(res.nu, T)
    )
    y = np.concatenate(literal.values)
    deviance = np.linalg.slogdet(2 * np.pi * marginal)[1] + y @ np.linalg.solve(marginal, y)
    gbic = model().fit(penalty="paper", lam=LAM, nu=res.nu).criteria["gbic"]
    assert_allclose(gbic, deviance - null.sum() * np.log(2 * np.pi * width), atol=0.01)
    assert null.sum() == 12 != np.sum(~null)


def test_6_distinct_products_give_the_fit_of_the_singular_system(res):
    full = Literal.paper(DATA["y"], DATA["x"], KX, KY, LAM, res.nu, symmetric=False)
    assert np.linalg.matrix_rank(full.matrix) < len(full.matrix)
    theta = np.linalg.lstsq(full.matrix, full.sums[1].sum(axis=0))[0]
    assert len(res.params) == (1 + KX + KX * (KX + 1) // 2) * KY
    assert_allclose(res.fittedvalues, np.array(full.designs) @ theta, atol=1e-7)
    assert_allclose(res._fit.solution.roughness, theta @ full.penalty @ theta, rtol=1e-6)


def test_7_the_order_of_the_kronecker_factors(res, literal):
    along_s, along_t = quadratic_columns(DATA["x"], KX)[1], differences(KY)
    theta = literal.theta.reshape(-1, KY)
    traces = np.trace(theta.T @ along_s @ theta) + np.trace(theta @ along_t @ theta.T)
    printed = np.kron(np.eye(KY), along_s) + np.kron(along_t, np.eye(len(along_s)))
    assert_allclose(res._fit.solution.roughness, 25 * LAM * traces, rtol=1e-6)
    assert theta.ravel() @ printed @ theta.ravel() > 2 * traces


def test_8_the_higher_of_two_optima_in_nu_is_found():
    t, rng = np.linspace(0, 1, 16), np.random.default_rng(0)
    y = errors(rng, 12, t, (1.0, 2.0, 0.01)) + errors(rng, 12, t, (0.1, 150.0, 0.001))
    literal = Literal.of([splines(t, 4)] * 12, y, t, np.zeros((4, 4)), (1, 1, 1))
    optima = [
        -minimize(lambda logs: -literal.at(np.exp(logs)).height, np.log(start), method="L-BFGS-B").fun
        for start in [(1, 2, 0.1), (0.5, 80, 0.01)]
    ]
    assert np.ptp(optima) > 0.5
    assert_allclose(
        fr.fosr("y ~ 1", {"y": pd.DataFrame(y, columns=t)}, k=4).fit(lam=0).llf, max(optima), atol=1e-3
    )
