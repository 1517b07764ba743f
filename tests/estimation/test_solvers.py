"""The solvers against each other and against dense algebra, and their objectives' gradients."""

from dataclasses import replace

import numpy as np
import pytest
from funcreg.estimation import observations
from funcreg.estimation.dense import DenseProblem
from funcreg.estimation.descent import Coordinates
from funcreg.estimation.gappy import GappyProblem
from funcreg.estimation.objectives import from_evidence, from_validation
from funcreg.estimation.penalty import AdaptivePenalty, typical_logs
from funcreg.estimation.solution import pose
from funcreg.estimation.split import SplitProblem
from numpy.testing import assert_allclose
from reference.literal import literal_of
from synthetic import at_own_times, sample

import funcreg as fr
from funcreg.covariance import Precision, Sampling

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
NU = (0.1, 12.0, 0.02)
COMPLETE, GAPPY = sample(18, 8), sample(18, 8, gaps=0.3)
OWN_TIMES = COMPLETE | {"y": at_own_times(GAPPY["y"])}
CASES = {
    "split": ("f(x, k=4)**2 + age", COMPLETE, SplitProblem),
    "wide": ("f(x, k=7)**2", COMPLETE, SplitProblem),
    "no intercept": ("f(x, k=4) + age - 1", COMPLETE, SplitProblem),
    "gaps": ("f(x, k=4) + age", GAPPY, GappyProblem),
    "own times": ("f(x, k=4) + age", OWN_TIMES, GappyProblem),
    "hist": ("hist(x, k=4) + age", COMPLETE, DenseProblem),
    "groups": ("f(x, k=4) + re(subject)", GAPPY, DenseProblem),
    "conc and groups": ("conc(x) + re(subject)", OWN_TIMES, DenseProblem),
}


@pytest.fixture(scope="module", params=CASES)
def res(request):
    right, data, solver = CASES[request.param]
    res = fr.fosr(f"y ~ {right}", data, k=5, weights="w").fit(lam=0.3, nu=NU)
    assert type(res._fit.solution.problem) is solver
    return res


def test_the_solution_is_that_of_the_stacked_equations(res):
    solution, literal = res._fit.solution, literal_of(res)
    problem, system, obs = solution.problem, solution.system, solution.problem.obs
    right = np.random.default_rng(0).standard_normal(system.theta.shape)
    assert_allclose(system.theta.ravel(), literal.theta, atol=1e-6)
    assert_allclose(system.solve(right).ravel(), np.linalg.solve(literal.matrix, right.ravel()), atol=1e-6)
    assert_allclose(res.llf, literal.logliks(literal.nu).sum(), rtol=1e-7)
    dense = DenseProblem(obs, problem.precision)
    exact = dense.system(system.penalty[: obs.regressors.n_fixed + (obs.clusters is not None)])
    assert_allclose(exact.theta @ dense.rotation.T, res._fit.estimate.theta, atol=1e-6)
    if isinstance(problem, GappyProblem):
        problem, system = dense, exact
    inverse, diagonal = np.linalg.inv(literal.matrix), np.diag(literal.penalty)
    scores = literal.scores(literal.nu)
    assert_allclose(system.edf.ravel(), 1 - np.diag(inverse) * diagonal, atol=1e-7)
    assert_allclose(problem.leverage(system), np.einsum("ab,nab->n", inverse, literal.sums[0]), rtol=1e-6)
    assert_allclose(
        problem.score_norms(system, solution.residuals), np.sum(scores @ inverse * scores, 1), rtol=1e-5
    )
    assert_allclose(
        system.log_ratio, -np.linalg.slogdet(inverse)[1] - np.log(diagonal[diagonal > 0]).sum(), rtol=1e-7
    )


def test_held_out_residuals_are_those_of_refits(res):
    solution, obs = res._fit.solution, res._fit.observations
    folds = obs.folds if isinstance(solution.problem, DenseProblem) else np.arange(18)[:, None]
    expected = np.concatenate(literal_of(res).held_out(folds))
    found = (
        solution.held_out.ravel()
        if obs.sampling.observed is None
        else solution.held_out[obs.sampling.observed]
    )
    if isinstance(solution.problem, GappyProblem):
        assert np.linalg.norm(found - expected) < 0.25 * np.linalg.norm(expected)
    else:
        assert_allclose(found, expected, atol=1e-6)
    if obs.clusters is not None:
        assert sum(len(set(obs.clusters[rows])) for rows in folds) == len(set(obs.clusters))


def assert_gradient(objective, space, logs):
    point = space.vector(logs) + np.random.default_rng(1).uniform(-0.5, 0.5, len(space.typical))
    steps = 1e-4 * np.eye(len(point))
    numerical = [objective(space.logs(point + e))[0] - objective(space.logs(point - e))[0] for e in steps]
    analytic = space.gradient(objective(space.logs(point))[1]())
    assert_allclose(analytic, np.array(numerical) / 2e-4, rtol=1e-3, atol=1e-4 * np.abs(analytic).max())


@pytest.mark.parametrize("share_t", [False, True])
@pytest.mark.parametrize("kind", ["evidence", "norms", "squares"])
def test_gradients_match_finite_differences(res, kind, share_t):
    fit = res._fit
    problem, blocks = fit.solution.problem, [block for block in fit.design.blocks if not block.is_grouping]
    penalty = AdaptivePenalty(fit.design.blocks, problem.roughness).matrix(fit.estimate.penalty)
    family, columns = AdaptivePenalty(blocks, problem.roughness), np.arange(problem.obs.regressors.n_fixed)
    if kind == "evidence":
        objective = from_evidence(problem.evidence(penalty, columns), family)
    else:
        objective = from_validation(problem.validation(penalty, columns), family, 18, kind == "norms")
    assert_gradient(objective, Coordinates(family, typical_logs(blocks), share_t), typical_logs(blocks))


def test_the_gradient_for_the_groups_penalty():
    fit = fr.fosr("y ~ age + re(subject)", GAPPY, k=5).fit(lam=0.3, nu=NU)._fit
    problem, logs = fit.solution.problem, fit.estimate.penalty[-1:]
    family = AdaptivePenalty(fit.design.blocks[-1:], problem.roughness)
    objective = from_evidence(problem.group_evidence(fit.solution.system), family)
    assert_gradient(objective, Coordinates(family, logs, False), logs)


@pytest.mark.parametrize("case", ["split", "wide", "hist", "groups"])
def test_the_evidence_changes_as_the_reported_reml_does(case):
    right, data, _ = CASES[case]
    model = fr.fosr(f"y ~ {right}", data, k=5)
    first = model.fit(lam=0.3, nu=NU)
    table = first.lam
    table.loc[[term for term in first.terms if term != "re(subject)"], "size"] *= 9
    second, solution = model.fit(lam=table, nu=NU), first._fit.solution
    fixed = solution.problem.obs.regressors.n_fixed
    evidence = solution.problem.evidence(solution.system.penalty[: fixed + 1], np.arange(fixed))
    values = [evidence(res._fit.solution.system.penalty[:fixed])[0] for res in (first, second)]
    assert_allclose(values[1] - values[0], second.criteria["reml"] - first.criteria["reml"], rtol=1e-6)


def test_the_iterative_solver_on_complete_curves_is_the_split_one():
    fit = fr.fosr("y ~ f(x, k=4)**2", COMPLETE, k=5, weights="w").fit(lam=0.3, nu=NU)._fit
    obs, split = fit.observations, fit.solution
    sampling = Sampling(obs.sampling.times, np.ones(obs.y.shape, dtype=bool))
    problem = GappyProblem(replace(obs, sampling=sampling), Precision(sampling, fit.estimate.errors))
    system = problem.system(split.system.penalty)
    assert_allclose(system.theta @ problem.rotation.T, split.theta, atol=1e-7)
    assert_allclose(problem.held_out(system), split.held_out, atol=1e-6)
    assert type(pose(problem.obs, fit.estimate.errors)) is GappyProblem


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"lam": 0.3, "nu": NU}, 1e-7),
        ({"penalty": "paper", "lam": 1e-3}, 1e-5),
        ({"lam": 0}, 1e-5),
        ({}, 2e-2),
    ],
)
def test_sufficient_statistics_of_a_memory_map_give_the_fit_of_the_curves(
    options, tolerance, tmp_path, monkeypatch
):
    data, mapped = sample(400, 8), {}
    for name in ("x", "y"):
        np.save(tmp_path / f"{name}.npy", data[name].to_numpy())
        mapped[name] = fr.Curves(np.load(tmp_path / f"{name}.npy", mmap_mode="r"), data[name].columns)
    curves = fr.fosr("y ~ f(x, k=4)**2 + age", data, k=5, weights="w").fit(**options)
    monkeypatch.setattr(observations, "SAMPLE_CURVES", 200)
    summarized = fr.fosr("y ~ f(x, k=4)**2 + age", data | mapped, k=5, weights="w").fit(**options)
    assert summarized._fit.observations.summary and not curves._fit.observations.summary
    assert summarized.nobs == 400
    difference = (summarized.fittedvalues - curves.fittedvalues).to_numpy()
    assert np.sqrt(np.mean(difference**2)) < tolerance
    for measure in (lambda r: r.llf, lambda r: r.rsquared, lambda r: r.nu, lambda r: r.criteria["gcv"]):
        assert_allclose(measure(summarized), measure(curves), rtol=3 * tolerance)
