"""The default covariance: draws of the estimate's error that allow for the errors, the bias and the prior.

docs/inference.md gives the construction and its measured coverage.
"""

from collections.abc import Sequence

import numpy as np

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.fitting.solution import Solution
from funcreg.inference.covariance import (
    DRAW_TOLERANCE,
    Covariance,
    count_draws,
    in_modes,
)
from funcreg.inference.scores import residual_freedom, score_spread, small_sample_factors, unit_scores
from funcreg.smoothing.penalties import AdaptivePenalty
from funcreg.smoothing.prior import SIZE
from funcreg.smoothing.search import maximize
from funcreg.solvers.ridge import is_active
from funcreg.tuning import TUNING

_PRIORS = 8
_MOST_UNITS = 1000
# The roughest modes are not drawn while, under any of the priors, they add up to less edf than this.
_NEGLIGIBLE_EDF = 0.05


def robust_covariance(solution: Solution, blocks: Sequence[Block], seed: int) -> Covariance:
    """Return the default covariance."""
    rng, penalty, fixed = (
        np.random.default_rng(seed),
        solution.penalty,
        [b for b in blocks if not b.is_grouping],
    )
    is_chosen = isinstance(penalty, AdaptivePenalty) and penalty.is_chosen
    penalties, noise = [solution.system.penalty], score_spread(solution) ** 2
    if isinstance(penalty, AdaptivePenalty) and is_chosen:
        noise = np.broadcast_to(penalty.noise, solution.system.theta.shape)
        penalties = [penalty.prior.precision(each) * noise for each in _plausible(solution, penalty, rng)]
    problem = solution.problem.first(_count_modes(solution, penalties))
    modes, width = problem.obs.psi.size, sum(block.width for block in fixed)
    scalars = np.concatenate([np.full(block.width, not block.factors) for block in fixed])
    factors = small_sample_factors(solution, np.flatnonzero(scalars))
    count = count_draws(width * modes) // len(penalties)
    scores = unit_scores(
        solution.problem, solution.held_out * factors[:, None], count * len(penalties), modes
    )
    discounted = np.concatenate([np.full(b.width, is_chosen and len(b.roughness) > 1) for b in fixed])
    errors = np.empty((len(penalties), count, width, modes))
    for own, each in zip(errors, penalties, strict=True):
        each, theta = each[:, :modes], solution.system.theta[:, :modes]
        is_own = modes == solution.system.theta.shape[1] and not is_chosen
        system = solution.system if is_own else problem.system(each, theta, 1e-3)
        right = np.tensordot(rng.standard_normal((count, len(scores))), scores, axes=1)
        # The share varies between draws, which widens simultaneous bands where they rest on the prior.
        shares = np.where(
            discounted[:, None], TUNING.surface_share * rng.exponential(size=(count, 1, 1)), 1.0
        )
        spread = np.sqrt(each * noise[..., :modes]) * is_active(each / problem.mode_information)[:, None]
        right += np.sqrt(shares) * spread * rng.standard_normal(right.shape) + each * system.theta
        draws = system.solve(right, DRAW_TOLERANCE) + (system.theta - theta)
        own[:] = draws
    return in_modes(solution, errors.reshape(-1, width, modes), residual_freedom(solution), True, seed)


def _count_modes(solution: Solution, penalties: Sequence[Array]) -> int:
    """Return how many modes have a variance worth drawing."""
    problem = solution.problem
    if problem.obs.regressors.varying is not None or not isinstance(solution.penalty, AdaptivePenalty):
        return problem.obs.psi.size
    information = np.outer(problem.curve_weights @ problem.obs.regressors.static**2, problem.mode_information)
    shares = np.mean([information / (information + each) for each in penalties], axis=0)
    return max(int(np.count_nonzero(np.cumsum(shares.sum(axis=0)[::-1]) > _NEGLIGIBLE_EDF)), 1)


def _plausible(solution: Solution, penalty: AdaptivePenalty, rng: np.random.Generator) -> list[Array]:
    """Draw the prior's parameters from their posterior, with every term active and none more shrunk."""
    prior, problem = penalty.prior, solution.problem
    start = penalty.parameters - penalty.correction
    inactive = np.isinf(start[:, SIZE])
    start[inactive, SIZE] = prior.centre[inactive, SIZE]
    last = solution.system
    if inactive.any():
        last = problem.system(prior.precision(start) * penalty.noise, last.theta, 1e-2)
    is_measured = solution.errors.is_working and np.ndim(penalty.noise) > 0
    # A prior that is flat in each term's standard deviation does not take a weak effect for none.
    found = maximize(problem.marginal(last, 0.0 if is_measured else None), prior, start, tilt=1.0)[0]
    if not found.coordinates:
        return [penalty.parameters]
    root = np.linalg.cholesky(2 * np.linalg.inv(found.derivatives()[1]))
    steps = rng.standard_normal((_PRIORS // 2, len(root))) @ root.T
    return [found.moved(step) + penalty.correction for step in (*steps, *-steps)]
