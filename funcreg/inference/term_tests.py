"""Score tests of whether a term is needed, given all the others."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.penalty import IDLE, SIZE, AdaptivePenalty, typical_logs
from funcreg.estimation.solution import Solution
from funcreg.inference.scores import error_proxies, held_out_errors, unit_scores

# The term is tried at these penalties per curve: from its main direction alone to many.
_SIZES = (0.3, 0.01, 0.0003)
_MOST_UNITS = 150
_SMALLEST = 1e-300


def term_tests(solution: Solution, blocks: Sequence[Block]) -> Array:
    """Return each term's statistic, on the scale of a standard normal, and its p-value."""
    pvalues = [
        _groups(solution, block)
        if block.is_grouping
        else _columns(solution, block, _shape(solution, blocks, block))
        for block in blocks
    ]
    return np.c_[-ndtri(np.clip(pvalues, _SMALLEST, 1 - 1e-12)), pvalues]


def _shape(solution: Solution, blocks: Sequence[Block], block: Block) -> Array:
    """Return the penalty of size one under which a term is tried: typical, and not fitted to it."""
    problem, logs = solution.problem, typical_logs([block])
    logs[0, SIZE] = 0.0
    shape = AdaptivePenalty([block], problem.roughness).matrix(logs)
    if block.is_intercept:
        return np.maximum(shape, 1.0)
    others = [other for other in blocks if not (other is block or other.is_intercept or other.is_grouping)]
    if not others or not problem.shares_t(problem.obs.regressors.n_fixed):
        return shape
    # A large model is solved quickly only if all terms are smoothed alike along t.
    along_t = solution.system.penalty[others[0].start]
    return shape[:, :1] * along_t / along_t[0]


def _refit(solution: Solution, block: Block, own: Array | float) -> Solution:
    """Return the fit with another penalty on one term."""
    n_fixed = solution.problem.obs.regressors.n_fixed
    penalty = solution.system.penalty[: n_fixed + 1].copy()
    penalty[block.columns] = own
    return Solution(solution.problem, solution.problem.system(penalty), 0)


def _columns(solution: Solution, block: Block, shape: Array) -> float:
    """Test by the fall in penalized deviance that the term would bring, against its spread over units.

    The fall's expectation comes from the residuals without the term. Its variance comes from held-out ones
    with the term, since a real effect would inflate the former and hide itself.
    """
    null, problem, obs = _refit(solution, block, np.exp(IDLE) * shape), solution.problem, solution.problem.obs
    scores = unit_scores(null, error_proxies(null), _MOST_UNITS)
    total = np.zeros_like(scores[:1])
    total[0, : obs.regressors.n_fixed] = obs.regressors.total_score(
        problem.weigh(null.residuals), problem.psi
    )
    mass, pvalues = obs.count if obs.summary else obs.weights.sum(), []
    observed, expected = _falls(null, total), _falls(null, scores)
    for size in _SIZES:
        trial = _refit(solution, block, size * mass * shape)
        excess = observed(trial)[0, 0] - np.trace(expected(trial))
        between = _falls(null, unit_scores(trial, held_out_errors(trial), _MOST_UNITS))(trial)
        # With the diagonal, a few dominant units make the tail longer, as they should.
        skew = _skew(np.sum(between**2), np.sum(between @ between * between))
        np.fill_diagonal(between, 0)
        pvalues.append(_tail(excess, np.sum(between**2), skew))
    return _combine(np.array(pvalues))


def _falls(null: Solution, scores: Array) -> Callable[[Solution], Array]:
    """Return, for any fit with the term, the products of scores in the part of the inverse that it adds."""
    without = null.system.solve_roughly(scores)

    def falls(trial: Solution) -> Array:
        products = np.tensordot(scores, trial.system.solve_roughly(scores) - without, axes=((1, 2), (1, 2)))
        return (products + products.T) / 2

    return falls


def _groups(solution: Solution, block: Block) -> float:
    """Test whether the residuals of a group's curves resemble each other."""
    null, problem = _refit(solution, block, np.exp(IDLE)), solution.problem
    scores = problem.direction_scores(null.residuals) / np.sqrt(1 + problem.roughness)
    groups, moments = np.asarray(problem.obs.clusters), np.zeros(3)
    for rows in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
        own = scores[rows]
        gram, norms = own.T @ own, np.sum(own**2, axis=1)
        cube = (
            np.sum(gram @ gram * gram) - 3 * norms @ np.sum(own @ gram * own, axis=1) + 2 * np.sum(norms**3)
        )
        moments += np.sum(own.sum(axis=0) ** 2) - norms.sum(), np.sum(gram**2) - norms @ norms, cube
    return _tail(moments[0], moments[1], _skew(*moments[1:]))


def _skew(square: float, cube: float) -> float:
    """Return a quadratic form's skewness over that of one squared normal, from its matrix's power traces."""
    return max(cube / square**1.5, 0.01) if square > _SMALLEST**0.5 else 1.0


def _tail(excess: float, square: float, skew: float) -> float:
    """Return the upper tail of a centred quadratic form with variance ``2 * square``, as of a chi-square."""
    if not square > _SMALLEST:
        return 1.0
    return float(chdtrc(skew**-2, max(skew**-2 + excess / skew / np.sqrt(square), 0)))


def _combine(pvalues: Array) -> float:
    """Combine dependent p-values by Liu and Xie's (2020) Cauchy rule."""
    cotangent = np.mean(1 / np.tan(np.pi * np.clip(pvalues, _SMALLEST, 0.99)))
    return float(np.arctan2(1, cotangent) / np.pi)
