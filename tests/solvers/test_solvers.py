"""Each solver against one dense system of all observed points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference.stacked import ERRORS, LAYOUTS, stacked

from funcreg.solvers import pose
from funcreg.solvers.dense import DenseProblem, DenseSystem
from funcreg.solvers.equations import Factorization, accumulate
from funcreg.solvers.ridge import INACTIVE, Columns
from funcreg.solvers.split import IterativeSystem, SplitProblem, SplitSystem

CASES = {
    "separate modes": ({}, SplitSystem),
    "more columns than curves": ({"wide": 20}, SplitSystem),
    "no wide columns": ({"wide": 0}, SplitSystem),
    "units": ({"n": 24, "size": 2}, SplitSystem),
    "learned covariance": ({"errors": "matrix"}, IterativeSystem),
    "gaps": ({"layout": "gaps", "errors": "kernel", "n": 40}, IterativeSystem),
    "own times": ({"layout": "own times", "n": 40}, IterativeSystem),
    "a family's weights": ({"errors": "point weights", "n": 40}, IterativeSystem),
    "varying": ({"varying": 2, "errors": "kernel"}, DenseSystem),
    "varying with gaps": ({"varying": 2, "layout": "gaps"}, DenseSystem),
    "groups by mode": ({"random": ["subject", "visit"], "size": 4, "n": 24}, DenseSystem),
    "crossed by mode": ({"random": ["item", "subject"], "size": 3, "n": 18}, DenseSystem),
    "slopes": ({"random": ["subject"], "size": 3, "n": 18, "errors": "matrix"}, DenseSystem),
    "nested": ({"random": ["subject", "visit"], "size": 4, "n": 24, "layout": "gaps"}, DenseSystem),
    "crossed": (
        {"random": ["item", "subject"], "size": 3, "n": 18, "varying": 1, "layout": "own times"},
        DenseSystem,
    ),
}
EXACT = [name for name, (_, solver) in CASES.items() if solver is not IterativeSystem]
# The iterative solver's leverages are those of curves that all have the mean information.
APPROXIMATE = [name for name in CASES if name not in EXACT]


def solved(name):
    options, solver = CASES[name]
    case = stacked(**options)
    system = pose(case.obs, case.weighting, case.shares, case.levels, case.roots).system(case.penalty)
    assert type(system) is solver and system.converged
    return case, system


def hat_diagonal(case):
    """Return the diagonal of the hat matrix, and the edf of each coefficient and random effect."""
    design = np.hstack([case.X, *case.B])
    penalty = np.r_[case.penalty.ravel(), np.ones(design.shape[1] - case.penalty.size)]
    weighted = np.linalg.solve(case.R, design).T
    smoother = np.linalg.solve(weighted @ design + np.diag(penalty), weighted)
    return np.einsum("nq,qn->n", design, smoother), np.einsum("qn,nq->q", smoother, design)


def folds_of(system):
    obs = system.problem.obs
    if isinstance(system, DenseSystem):
        return [rows for rows, _ in system.problem.folds]
    return obs.folds(10) if obs.is_clustered else np.arange(obs.count)[:, None]


@pytest.mark.parametrize("name", CASES)
def test_the_coefficients_the_inverse_and_its_determinant(name):
    case, system = solved(name)
    assert_allclose(system.theta.ravel(), case.theta, atol=1e-6)
    assert_allclose(system.residuals[case.seen], case.y - case.X @ case.theta, atol=1e-6)
    assert not system.residuals[~case.seen].any()
    for count in (1, 30):
        right = np.random.default_rng(0).standard_normal((count, *case.penalty.shape))
        assert_allclose(
            system.solve(right).reshape(count, -1), right.reshape(count, -1) @ case.inverse, atol=1e-7
        )
    positive = case.penalty[case.penalty > 0]
    groups = np.linalg.slogdet(case.V)[1] - np.linalg.slogdet(case.R)[1]
    assert_allclose(system.log_ratio, groups - np.linalg.slogdet(case.inverse)[1] - np.log(positive).sum())


@pytest.mark.parametrize("name", EXACT)
def test_degrees_of_freedom_and_leverages(name):
    case, system = solved(name)
    hat, edf = hat_diagonal(case)
    fixed, *levels = np.split(edf, np.cumsum([part.shape[1] for part in (case.X, *case.B)])[:-1])
    assert_allclose(system.edf.ravel(), fixed, atol=1e-8)
    assert_allclose(system.level_edf, [level.sum() for level in levels], rtol=1e-7)
    assert_allclose(system.leverage(system.problem), np.bincount(case.curves, hat), rtol=1e-7)
    weighted = case.X * (case.W @ (case.y - case.X @ case.theta))[:, None]
    scores = np.eye(case.obs.count)[:, case.curves] @ weighted
    norms = system.score_norms(system.problem, system.residuals)
    assert_allclose(norms, np.sum(scores @ case.inverse * scores, axis=1), rtol=1e-6)


@pytest.mark.parametrize("name", EXACT)
def test_held_out_residuals_are_those_of_refits_without_whole_units(name):
    case, system = solved(name)
    folds = folds_of(system)
    assert sum(len(set(case.obs.units[rows])) for rows in folds) == case.obs.n_units
    assert_allclose(system.held_out(system.problem)[case.seen], case.held_out(folds), atol=1e-7)


@pytest.mark.parametrize("name", APPROXIMATE)
def test_the_iterative_solvers_leverages_are_close(name):
    case, system = solved(name)
    hat, edf = hat_diagonal(case)
    assert_allclose(system.edf.sum(), edf.sum(), rtol=0.05)
    assert_allclose(system.leverage(system.problem).sum(), hat.sum(), rtol=0.05)
    found, expected = system.held_out(system.problem)[case.seen], case.held_out(folds_of(system))
    assert_allclose(found @ found, expected @ expected, rtol=0.12 if name == "own times" else 0.06)
    # Most of what leaving a curve out adds to its residuals is found.
    assert np.linalg.norm(found - expected) < 0.5 * np.linalg.norm(system.residuals[case.seen] - expected)


@pytest.mark.parametrize("name", ["groups by mode", "slopes", "nested", "crossed"])
def test_the_groups_curves_are_their_conditional_means(name):
    case, system = solved(name)
    expected = case.R @ case.W @ (case.y - case.X @ case.theta)
    assert_allclose(system.problem.within_groups(system.residuals)[case.seen], expected, atol=1e-7)


@pytest.mark.parametrize("name", ["separate modes", "learned covariance", "varying", "nested"])
def test_drawn_scores_have_the_information_as_their_covariance(name):
    case, system = solved(name)
    draws = system.draw_scores(np.random.default_rng(0), 20_000).reshape(20_000, -1)
    scale = np.sqrt(np.outer(np.diag(case.gram), np.diag(case.gram)))
    assert_allclose(draws.T @ draws / len(draws) / scale, case.gram / scale, atol=0.05)


@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(ERRORS),
    st.integers(4, 20),
    st.integers(2, 7),
    st.integers(0, 12),
    st.integers(0, 999),
)
def test_every_solver_that_can_take_a_problem_gives_the_same_fit(layout, errors, n, m, wide, seed):
    case = stacked("complete" if errors == "matrix" else layout, errors, n, m, min(m, 5), wide, seed=seed)
    split, dense = SplitProblem(case.obs, case.weighting, case.shares), DenseProblem(case.obs, case.weighting)
    systems = [
        split.system(case.penalty),
        SplitProblem(case.obs, case.weighting, np.zeros_like(case.shares)).system(case.penalty),
        IterativeSystem(split, case.penalty, None, 1e-8),
        IterativeSystem(split, case.penalty, np.ones(case.penalty.shape), 1e-9),
        DenseSystem(dense, case.penalty, np.arange(case.penalty.size)),
    ]
    for system in systems:
        assert_allclose(system.theta.ravel(), case.theta, atol=1e-5)


@pytest.mark.parametrize("name", ["separate modes", "gaps", "varying"])
def test_coefficients_that_the_prior_empties_are_left_out_at_no_cost(name):
    case = stacked(**CASES[name][0])
    case.penalty[4:6] *= INACTIVE
    case.penalty[:, -1] *= 1e9
    system = pose(case.obs, case.weighting, case.shares).system(case.penalty)
    assert_allclose(system.theta.ravel(), case.theta, atol=1e-6)
    assert not system.theta[4:6].any() and not system.lost_edf
    assert_allclose(system.edf.sum(), np.trace(case.inverse @ case.gram), rtol=0.03)


@pytest.mark.parametrize("some", [False, True], ids=["all", "some"])
@pytest.mark.parametrize("varying", [0, 2])
@pytest.mark.parametrize(
    ("layout", "errors"), [(a, b) for a in LAYOUTS for b in ERRORS if b != "matrix" or a == "complete"]
)
def test_every_route_to_the_information(layout, errors, varying, some):
    case = stacked(layout, errors, varying=varying)
    size = case.penalty.size
    positions = np.sort(np.random.default_rng(0).choice(size, size // 4 if some else size, replace=False))
    found = accumulate(case.obs, case.weighting, positions)
    assert_allclose(found, case.gram[np.ix_(positions, positions)], atol=1e-8)


@given(st.integers(2, 15), st.integers(0, 12), st.integers(0, 4), st.booleans(), st.integers(0, 999))
def test_ridges_are_one_regression_for_each_mode(n, wide, narrow, repeats, seed):
    rng = np.random.default_rng(seed)
    Z, Y = rng.standard_normal((n, wide + narrow + 1)), rng.standard_normal((n, 3))
    Z[:, -1] = Z[:, 0] if repeats else Z[:, -1]
    shares = rng.permutation(Z.shape[1]) < wide
    penalty = np.exp(2 * rng.standard_normal((Z.shape[1], 3)))
    penalty[shares] = np.outer(penalty[shares, 0], [0.3, 2, 40])
    columns = Columns(Z, shares)
    # The second penalty must not be served by the decomposition of the first.
    columns.factorize(penalty * np.linspace(1, 2, len(penalty))[:, None])
    ridges, (inside, outside) = columns.factorize(penalty), columns.project(Y)
    inverses = np.linalg.inv([Z.T @ Z + np.diag(own) for own in penalty.T])
    expected = np.einsum("lab,bl->al", inverses, Z.T @ Y)
    theta, left = ridges.fit(inside)
    assert_allclose(theta, expected, atol=1e-8)
    assert_allclose(np.sum(left**2, axis=0) + outside, np.sum((Y - Z @ expected) ** 2, axis=0), atol=1e-8)
    assert_allclose(ridges.solve(Z.T @ Y), expected, atol=1e-7)
    assert_allclose(ridges.edf, np.einsum("lab,ba->al", inverses, Z.T @ Z), atol=1e-8)
    remainders = 1 - np.einsum("na,lab,nb->nl", Z, inverses, Z)
    assert_allclose(ridges.remainders(columns.coordinates(Z)), remainders, atol=1e-8)
    assert_allclose(ridges.remainders(columns.coordinates(Z[:-1])), remainders[:-1], atol=1e-8)
    assert_allclose(
        ridges.log_ratios.sum(), -np.linalg.slogdet(inverses)[1].sum() - np.log(penalty).sum(), atol=1e-7
    )


def test_a_singular_matrix_gets_a_generalized_inverse():
    rows = np.random.default_rng(0).standard_normal((4, 7))
    gram = rows.T @ rows
    factor = Factorization(gram, np.zeros(7))
    assert_allclose(factor.solve(gram) @ gram, gram, atol=1e-9)
    assert factor.root.shape == (7, 4)
