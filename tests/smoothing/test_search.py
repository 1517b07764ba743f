"""The marginal likelihood against a dense density, its derivatives, and the search that climbs it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.stacked import stacked
from scipy.optimize import minimize
from synthetic import at_own_times, sample

import funcreg as fr
from funcreg.smoothing.prior import SIZE
from funcreg.smoothing.search import Posterior, maximize
from funcreg.solvers import pose

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
# Those whose likelihood is exact. With coupled modes the fast solver's is an approximation.
PROBLEMS = {
    "separate modes": {},
    "more columns than curves": {"wide": 20},
    "units": {"n": 24, "size": 2},
    "varying": {"varying": 2, "errors": "kernel", "layout": "gaps"},
    "random curves": {"random": ["subject", "visit"], "size": 4, "n": 24, "errors": "matrix"},
}
MODELS = {
    "several terms": ("y ~ f(x) + f(z) + region", 0.0),
    "quadratic": ("y ~ f(x)**2", 0.0),
    "gaps": ("y ~ f(x) + age", 0.2),
    "in time": ("y ~ hist(x, k=4) + conc(z) + const(age)", 0.0),
    "scalar": ("level ~ f(x) + s(age)", 0.0),
}


def marginal_of(name):
    case = stacked(**PROBLEMS[name])
    problem = pose(case.obs, case.weighting, case.shares, case.levels, case.roots)
    return case, problem, problem.marginal(problem.system(case.penalty), None)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_evidence_is_the_density_of_the_data_and_states_its_own_gradient(name):
    case, _, marginal = marginal_of(name)
    rng = np.random.default_rng(1)
    columns, modes = (rng.standard_normal((1, size)) for size in case.penalty.shape)
    change = columns.T * modes
    here, there = (marginal.evidence(case.penalty * np.exp(step * change)) for step in (0, 1))
    before, low, high, after = (case.deviance(case.penalty * np.exp(x * change)) for x in (0, -0.01, 0.01, 1))
    assert_allclose(there.deviance - here.deviance, after - before, atol=1e-4)
    slope = np.sum(((here.squares - here.edf) * change)[case.penalty > 0])
    assert_allclose(slope, (high - low) / 0.02, rtol=1e-3)
    shift = case.X @ (change.ravel() * case.theta)
    left = case.W - case.W @ case.X @ case.inverse @ case.X.T @ case.W
    assert_allclose(here.curvature(columns, modes), shift @ left @ shift, rtol=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_search_scores_the_errors_of_refits(name):
    case, problem, marginal = marginal_of(name)
    case, obs = replace(case, penalty=3 * case.penalty), case.obs
    folds = (
        obs.folds(10) if obs.is_clustered or case.obs.regressors.varying is not None else np.c_[: obs.count]
    )
    expected = obs.weights * np.bincount(case.curves, case.held_out(folds) ** 2)
    # Separate regressions do not see what lies outside the response basis, which no penalty changes.
    outside = np.linalg.lstsq(obs.psi.values, obs.y.T)[1] * obs.weights if problem.is_separable else 0.0
    assert_allclose(marginal.held_out(case.penalty) + outside, expected, rtol=1e-6)


@cache
def posterior_of(name):
    """Return the log posterior as a function of a step away from the prior's centre, and its parts."""
    formula, gaps = MODELS[name]
    nu = (0.1, 12.0, 0.02) if formula.startswith("y") else (0, 0, 0.1)
    solution = fr.fosr(formula, sample(40, 7, gaps=gaps)).fit(lam=0.01, nu=nu)._fit.solution
    marginal, prior = solution.problem.marginal(solution.system, None), solution.penalty.prior
    coordinates = prior.coordinates(prior.centre)

    def at(parameters):
        return Posterior(prior, parameters, coordinates, marginal.evidence(prior.precision(parameters)))

    centre = at(prior.centre)
    return lambda step: at(centre.moved(step)), marginal, prior, len(coordinates)


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_in_the_parameters_matches_finite_differences(name):
    posterior, *_, size = posterior_of(name)
    point, steps = np.random.default_rng(1).uniform(-0.5, 0.5, size), 1e-4 * np.eye(size)
    numerical = [(posterior(point + e).deviance - posterior(point - e).deviance) / 2e-4 for e in steps]
    gradient, hessian = posterior(point).derivatives()
    assert_allclose(gradient, numerical, rtol=1e-3, atol=1e-4)
    assert np.linalg.eigvalsh(hessian).min() > 0


@pytest.mark.parametrize("name", MODELS)
def test_the_search_ends_as_high_as_a_general_optimizer(name):
    posterior, marginal, prior, size = posterior_of(name)
    found, reached = maximize(marginal, prior, prior.centre)
    best = minimize(
        lambda x: (posterior(x).deviance, posterior(x).derivatives()[0]), np.zeros(size), jac=True
    )
    # A deviance of 2 is the price of one parameter.
    start = posterior(np.zeros(size)).deviance
    assert reached and found.deviance - best.fun < min(2, (start - best.fun) / 2)


def test_a_term_that_is_not_needed_is_shrunk_and_a_needed_one_is_not():
    res = fr.fosr("y ~ f(x) + f(z)", sample(80)).fit()
    parts = [res.coef(term).values for term in ("f(x)", "f(z)")]
    assert np.abs(parts[1]).max() < 0.05 * np.abs(parts[0]).max()
    assert res.lam.iloc[2, SIZE] > 30 * res.lam.iloc[1, SIZE]


def test_gic_with_own_times_predicts_as_the_default_does():
    data, new = sample(40, 10), sample(200, 10, seed=1)
    model = fr.fosr("y ~ f(x)", {name: at_own_times(data[name], seed) for seed, name in enumerate("xy")})
    fits = [model.fit(criterion=criterion) for criterion in ("gic", "cv")]
    errors = [np.mean((res.predict({"x": new["x"]}, t=new["y"].columns) - new["y"]) ** 2) for res in fits]
    assert fits[0].converged and errors[0] < 1.05 * errors[1]


# The response depends on the whole predictor, so its past alone has less to gain.
@pytest.mark.parametrize(
    ("formula", "gaps", "bound"),
    [("y ~ hist(x)", 0, 1.0), ("y ~ f(x)**2", 0, 0.9), ("y ~ f(x)**2", 0.3, 0.9)],
)
def test_five_curves_are_not_interpolated_and_predict_new_ones_better_than_their_mean(formula, gaps, bound):
    new, ratios = sample(200, 8, seed=99), []
    for seed in range(6):
        data = sample(5, 8, seed=seed, gaps=gaps)
        res = fr.fosr(formula, data).fit()
        assert res.rsquared < 0.999
        misses = res.predict(new) - new["y"], data["y"].mean().fillna(0) - new["y"]
        ratios.append(np.divide(*(np.mean(miss**2) for miss in misses)))
    assert np.exp(np.mean(np.log(ratios))) < bound and max(ratios) < 1.5, ratios
