"""Score tests of whether a term is needed, given all the others."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.penalty import IDLE, SIZE, AdaptivePenalty, typical_logs
from funcreg.estimation.solution import Solution
from funcreg.inference.scores import error_proxies, unit_scores

# The term is tried at these penalties per curve: from its main direction alone to many.
_SIZES = (0.3, 0.01, 0.0003)
_MOST_UNITS = 150
_TOLERANCE = 1e-4
_SMALLEST = 1e-300


def term_tests(solution: Solution, blocks: Sequence[Block]) -> Array:
    """Return each term's statistic, on the scale of a standard normal, and its p-value."""
    pvalues = [(_groups if block.is_grouping else _columns)(solution, block) for block in blocks]
    return np.c_[-ndtri(np.clip(pvalues, _SMALLEST, 1 - 1e-12)), pvalues]


def _refit(solution: Solution, block: Block, own: Array | float) -> Solution:
    """Return the fit with another penalty on one term."""
    n_fixed = solution.problem.obs.regressors.n_fixed
    penalty = solution.system.penalty[: n_fixed + 1].copy()
    penalty[block.columns] = own
    return Solution(solution.problem, solution.problem.system(penalty), 0)


def _without(solution: Solution, block: Block) -> Solution:
    return _refit(solution, block, np.exp(IDLE))


def _columns(solution: Solution, block: Block) -> float:
    """Test by the fall in penalized deviance that the term would bring, against random signs on the scores."""
    null, problem = _without(solution, block), solution.problem
    total = problem.obs.regressors.total_score(problem.weigh(null.residuals), problem.psi)
    scores = unit_scores(null, error_proxies(null), _MOST_UNITS)
    scores = np.concatenate([np.zeros_like(scores[:1]), scores])
    scores[0, : len(total)] = total
    family, logs = AdaptivePenalty([block], problem.roughness), typical_logs([block])
    mass = problem.obs.count if problem.obs.summary else problem.obs.weights.sum()
    before, pvalues = null.system.solve(scores, _TOLERANCE), []
    for size in _SIZES:
        logs[0, SIZE] = np.log(size * mass)
        gains = _refit(solution, block, family.matrix(logs)).system.solve(scores, _TOLERANCE) - before
        products = np.tensordot(scores, gains, axes=((1, 2), (1, 2)))
        between = (products + products.T)[1:, 1:] / 2
        excess = products[0, 0] - np.trace(between)
        np.fill_diagonal(between, 0)
        pvalues.append(_tail(excess, np.sum(between**2), np.sum(between @ between * between)))
    return _combine(np.array(pvalues))


def _groups(solution: Solution, block: Block) -> float:
    """Test whether the residuals of a group's curves resemble each other."""
    null, problem = _without(solution, block), solution.problem
    scores = problem.direction_scores(null.residuals) / np.sqrt(1 + problem.roughness)
    groups, moments = np.asarray(problem.obs.clusters), np.zeros(3)
    for rows in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
        own = scores[rows]
        gram, norms = own.T @ own, np.sum(own**2, axis=1)
        cube = (
            np.sum(gram @ gram * gram) - 3 * norms @ np.sum(own @ gram * own, axis=1) + 2 * np.sum(norms**3)
        )
        moments += np.sum(own.sum(axis=0) ** 2) - norms.sum(), np.sum(gram**2) - norms @ norms, cube
    return _tail(*moments)


def _tail(excess: float, square: float, cube: float) -> float:
    """Return the upper tail of a quadratic form in random signs, from a chi-square with its first three moments.

    `square` and `cube` are the traces of the powers of its matrix, whose diagonal is zero.
    """
    if not square > _SMALLEST:
        return 1.0
    freedom = 1 / max(cube / square**1.5, 0.01) ** 2
    return float(chdtrc(freedom, max(freedom + excess * np.sqrt(freedom / square), 0)))


def _combine(pvalues: Array) -> float:
    """Combine dependent p-values by Liu and Xie's (2020) Cauchy rule."""
    cotangent = np.mean(1 / np.tan(np.pi * np.clip(pvalues, _SMALLEST, 0.99)))
    return float(np.arctan2(1, cotangent) / np.pi)
