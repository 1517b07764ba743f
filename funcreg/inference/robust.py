"""The default covariance: draws of the estimate's error that allow for the kernel, the bias and the penalty.

Each draw refits with a penalty drawn from its posterior, with the curves' own scores in place of the model's
noise, and with the noise of the prior, which stands for what smoothing removes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import approx_fprime

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.penalty import IDLE, SIZE, typical_logs
from funcreg.estimation.problem import DRAW_TOLERANCE, System
from funcreg.estimation.search import PULL, Coordinates, Search, descend, drawn_in, from_evidence
from funcreg.estimation.solution import Solution
from funcreg.inference.covariance import DRAWS, Covariance, from_draws
from funcreg.inference.scores import error_proxies, residual_freedom, unit_scores

_PENALTIES = 16
_PROPOSALS = 48
_MOST_UNITS = 1000


def robust_covariance(
    solution: Solution, blocks: Sequence[Block], logs: Array | None, seed: int
) -> Covariance:
    """Return the default covariance. Without the `logs` of a searched penalty, the fit's own is held."""
    rng, problem = np.random.default_rng(seed), solution.problem
    proxies = error_proxies(solution)
    scores = unit_scores(solution, proxies, _MOST_UNITS)
    spread = np.ones(len(problem.roughness)) if problem.paper else _spread(solution, proxies)
    systems = iter([solution.system]) if logs is None else _plausible(solution, blocks, logs, spread, rng)
    count, n_fixed, errors = DRAWS // (1 if logs is None else _PENALTIES), problem.obs.regressors.n_fixed, []
    for system in systems:
        right = np.tensordot(rng.standard_normal((count, len(scores))), scores, axes=1)
        prior = np.sqrt(system.penalty[:n_fixed]) * spread
        right[:, :n_fixed] += prior * rng.standard_normal((count, *prior.shape))
        draws = system.solve(right, DRAW_TOLERANCE) + (system.theta - solution.system.theta)
        draws[:, n_fixed:] += system.group_noise(rng, count) * spread
        errors.append(draws @ problem.rotation.T)
    return from_draws(np.concatenate(errors), residual_freedom(solution), seed)


def _spread(solution: Solution, proxies: Array) -> Array:
    """Return how many times larger the errors are in each direction than the kernel says."""
    problem = solution.curves.problem
    squares = np.sum(problem.direction_scores(proxies) ** 2, axis=0)
    return np.sqrt(np.maximum(squares / np.einsum("nll->l", problem.information), 1e-6))


def _plausible(
    solution: Solution, blocks: Sequence[Block], logs: Array, spread: Array, rng: np.random.Generator
) -> Iterator[System]:
    """Yield the equations at penalties drawn from their posterior, by resampling a normal approximation."""
    search = Search(solution.problem, blocks, "reml", solution.n_nu)
    fixed, logs = np.array([not block.is_grouping for block in blocks]), logs.copy()
    idle = logs[:, SIZE] >= IDLE
    logs[idle] = typical_logs(blocks)[idle]
    family, columns = search.subset(fixed)
    space = Coordinates(family, logs[fixed], solution.problem.shares_t(len(columns)))
    evidence = from_evidence(solution.problem.evidence(search.penalty(logs), columns, spread), family)
    # A prior that is flat in a term's standard deviation keeps a weak term from being taken for none.
    tilt = np.outer([not block.is_intercept for block in family.blocks], np.arange(logs.shape[1]) == SIZE)

    def objective(own: Array) -> tuple:
        value, slopes = evidence(own)
        return value + np.sum(tilt * own), lambda: slopes() + tilt

    mode = space.vector(descend(objective, space, logs[fixed]).logs)
    total = drawn_in(objective, space)
    hessian = (
        np.atleast_2d(approx_fprime(mode, lambda vector: total(vector)[1], 0.05))
        if len(mode)
        else np.empty((0, 0))
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 4)
    normal = rng.standard_normal((_PROPOSALS, len(mode)))
    proposals = mode + normal / np.sqrt(np.maximum(values, 2 * PULL[SIZE])) @ vectors.T
    proposals = np.clip(proposals, *space.bounds.T)
    deviances = [
        objective(space.logs(v))[0] + PULL[SIZE] * np.sum((v - space.typical) ** 2) for v in proposals
    ]
    excess = np.array(deviances) - np.sum(normal**2, axis=1)
    # Weights are capped at the upper quartile, so that a few proposals cannot take all the draws.
    weights = np.exp(-np.maximum(excess - np.quantile(excess, 0.25), 0) / 2)
    ranks = (np.arange(_PENALTIES) + 0.5) / _PENALTIES * weights.sum()
    for position in np.searchsorted(np.cumsum(weights), ranks):
        logs[fixed] = space.logs(proposals[position])
        yield search.solve(logs).system
