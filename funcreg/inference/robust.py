"""The default covariance: draws of the estimate's error that allow for the kernel, the bias and the penalty.

docs/inference.md gives the construction and its measured coverage.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.descent import PULL
from funcreg.estimation.penalty import IDLE, ROUGH_S, ROUGH_T, SIZE, typical_logs
from funcreg.estimation.problem import DRAW_TOLERANCE, System
from funcreg.estimation.search import Search
from funcreg.estimation.solution import Solution
from funcreg.inference.covariance import DRAWS, Covariance, from_draws
from funcreg.inference.scores import error_proxies, held_out_errors, residual_freedom, unit_scores

_PENALTIES = 8
_MOST_UNITS = 1000
# A surface is rarely as rough in all its arguments at once as the prior allows, so on average only this share
# of the prior's variance is counted for it.
_PRIOR_SHARE = 0.25
_UNSEEN_ROUGHNESS = -5.0
# The posterior of a log size is followed until its deviance has risen by this much, or to these limits.
_NEGLIGIBLE, _SMALLEST, _LARGEST = 7.0, -23.0, 24.0


def robust_covariance(
    solution: Solution, blocks: Sequence[Block], logs: Array | None, seed: int
) -> Covariance:
    """Return the default covariance. Without the `logs` of a searched penalty, the fit's own is held."""
    rng, problem = np.random.default_rng(seed), solution.problem
    scores = unit_scores(solution, held_out_errors(solution), _MOST_UNITS)
    n_fixed = problem.obs.regressors.n_fixed
    spread = np.ones(len(problem.roughness)) if problem.paper else _spread(solution)
    systems = iter([solution.system]) if logs is None else _plausible(solution, blocks, logs, spread, rng)
    count, errors = DRAWS // (1 if logs is None else _PENALTIES), []
    discounted = np.concatenate([np.full(b.width, logs is not None and len(b.roughness) > 1) for b in blocks])
    for system in systems:
        right = np.tensordot(rng.standard_normal((count, len(scores))), scores, axes=1)
        # The share varies between draws, which widens simultaneous bands where they rest on the prior.
        shares = np.where(discounted[:n_fixed, None], _PRIOR_SHARE * rng.exponential(size=(count, 1, 1)), 1.0)
        prior = np.sqrt(shares * system.penalty[:n_fixed]) * spread
        right[:, :n_fixed] += prior * rng.standard_normal(prior.shape)
        right[:, :n_fixed] += (system.penalty * system.theta)[:n_fixed]
        draws = system.solve(right, DRAW_TOLERANCE) + (system.theta - solution.system.theta)
        draws[:, n_fixed:] += system.group_noise(rng, count) * spread
        errors.append(draws @ problem.rotation.T)
    return from_draws(np.concatenate(errors), residual_freedom(solution), seed)


def _spread(solution: Solution) -> Array:
    """Return how many times larger the errors are in each direction than the kernel says."""
    problem = solution.curves.problem
    squares = np.sum(problem.direction_scores(error_proxies(solution)) ** 2, axis=0)
    ratios = np.maximum(squares / np.einsum("nll->l", problem.information), 1e-6)
    if problem.obs.regressors.varying is not None:
        # Such terms tie the directions together, and unequal scales would describe data that cannot occur.
        ratios[:] = np.average(ratios, weights=np.maximum(solution.system.edf.sum(axis=0), 1e-12))
    return np.sqrt(ratios)


def _plausible(
    solution: Solution, blocks: Sequence[Block], logs: Array, spread: Array, rng: np.random.Generator
) -> Iterator[System]:
    """Yield the equations with each term's size drawn from its posterior, but never above the chosen one."""
    search, typical = Search(solution.problem, blocks, "reml", solution.n_nu), typical_logs(blocks)
    fixed, idle = np.array([not block.is_grouping for block in blocks]), logs[:, SIZE] >= IDLE
    ordinary, start = fixed & [not block.is_intercept for block in blocks], logs.copy()
    start[idle] = typical[idle]
    # An effect that the search could not see may well lie in the rougher directions.
    start[idle, ROUGH_S] = _UNSEEN_ROUGHNESS
    if (ordinary & ~idle).any():
        start[idle, ROUGH_T:] = logs[ordinary & ~idle][0, ROUGH_T:]
    family, columns = search.subset(fixed)
    evidence = solution.problem.evidence(search.penalty(start), columns, spread)
    drawn = np.tile(start, (_PENALTIES, 1, 1))
    for j in np.flatnonzero(ordinary).tolist():

        def deviance(size: float, j: int = j) -> float:
            trial = start.copy()
            trial[j, SIZE] = size
            # Adding the size makes the prior flat in the term's standard deviation, so that weak is not taken
            # for none. An idle term gets twice that, since whatever it missed was counted as noise.
            prior = (1 + idle[j]) * size + PULL[SIZE] * (size - typical[j, SIZE]) ** 2
            return evidence(family.matrix(trial[fixed]))[0] + prior

        sizes = np.minimum(_quantiles(deviance, start[j, SIZE]), logs[j, SIZE])
        drawn[:, j, SIZE], start[j, SIZE] = rng.permutation(sizes), np.median(sizes)
    for each in drawn:
        yield solution.system if np.array_equal(each, logs) else search.solve(each).system


def _quantiles(deviance: Callable[[float], float], start: float) -> Array:
    """Return evenly spaced quantiles of the density ``exp(-deviance / 2)``, walking outwards from `start`."""
    values = {start: deviance(start)}
    for step in (1.5, -1.2):
        at = start
        while at == start or (values[at] < min(values.values()) + _NEGLIGIBLE and _SMALLEST < at < _LARGEST):
            at += step
            values[at] = deviance(at)
    nodes = sorted(values)
    fine = np.linspace(nodes[0], nodes[-1], 400)
    curve = Akima1DInterpolator(nodes, [values[node] for node in nodes])(fine)
    mass = np.cumsum(np.exp((curve.min() - curve) / 2))
    return fine[np.searchsorted(mass, (np.arange(_PENALTIES) + 0.5) / _PENALTIES * mass[-1])]
