"""The default covariance: draws of the estimate's error that allow for the errors and the smoothing bias.

docs/inference.md gives the construction and its measured coverage.
"""

import numpy as np

from funcreg._linalg import chunks, window_sums
from funcreg._typing import Array
from funcreg.design.design import Design
from funcreg.fitting.solution import Solution
from funcreg.inference.covariance import DRAW_TOLERANCE, Covariance, count_draws, in_modes
from funcreg.inference.scores import (
    design_effects,
    residual_freedom,
    score_spread,
    small_sample_scores,
)
from funcreg.smoothing.penalties import AdaptivePenalty
from funcreg.smoothing.prior import SIZE
from funcreg.smoothing.search import maximize
from funcreg.solvers.problem import System
from funcreg.solvers.ridge import is_active
from funcreg.tuning import TUNING

# Coefficients are left out while they add up to less than this share of their term's variance.
_NEGLIGIBLE_SHARE = 0.01
# With fewer coefficients than this, leaving any out would save nothing.
_FEW_COEFFICIENTS = 600
# A surface's roughness is localized in so many of its modes.
_LOCAL_MODES = 40


def robust_covariance(solution: Solution, design: Design, seed: int) -> Covariance:
    """Return the default covariance."""
    rng, chosen, system = np.random.default_rng(seed), solution.penalty, solution.system
    is_chosen = isinstance(chosen, AdaptivePenalty) and chosen.is_chosen
    if isinstance(chosen, AdaptivePenalty) and is_chosen:
        noise = chosen.noise
        # A product keeps the shape that held-out error gave it, and the likelihood finds its size under that.
        correction = chosen.correction * ~chosen.prior.is_product[:, None]
        parameters, doubt = _plausible(solution, chosen, chosen.parameters - correction)
        penalty = chosen.prior.precision(parameters + correction) * noise
        # Shrinking beyond the likelihood's choice may help prediction, but is no evidence of a small effect.
        likeliest = chosen.prior.precision(parameters) * noise
        wider = np.minimum(penalty, likeliest) * np.exp(-TUNING.prior_doubt * doubt)
    else:
        penalty, wider, noise = system.penalty, system.penalty, score_spread(solution) ** 2
    noise = np.broadcast_to(noise, penalty.shape) * design_effects(solution, design.fixed)[:, None]
    information = solution.problem.information
    variances = noise * _bias_variance(information, penalty, wider)
    variances *= is_active(penalty / solution.problem.mode_information)[:, None]
    for block in design.fixed if is_chosen else ():
        variances[block.columns] *= TUNING.product_share if block.reductions else 1

    needed = _needed_modes(design, information, (noise * information + variances), penalty)
    modes = int(needed.max())
    penalty, theta, spreads = penalty[:, :modes], system.theta[:, :modes], np.sqrt(variances[:, :modes])
    if is_chosen or modes < system.theta.shape[1]:
        system = solution.problem.first(modes).system(penalty, theta, 1e-3)
    psi, gains = _local_gains(system, design, noise[:, :modes]) if is_chosen and modes > 1 else (theta, [])
    # A draw costs its coefficients, and for coupled modes also a product with their information.
    count = count_draws(theta.size * (1 if system.problem.is_separable else 1 + modes // 100))
    scalars = np.concatenate([np.full(block.width, not block.factors) for block in design.fixed])
    scores = small_sample_scores(solution, np.flatnonzero(scalars), count, modes)
    mixing = _mixing(rng, count, len(scores))

    first = _shared_modes(needed)
    detailed = np.flatnonzero(needed > first)
    drawn = np.arange(modes) < np.where(needed > first, modes, max(first, _LOCAL_MODES))[:, None]
    factor, detail = np.empty((count, len(theta), first)), np.empty((count, len(detailed), modes - first))
    for rows in chunks(count, theta.size, floats=2**21):
        right = np.zeros((rows.stop - rows.start, *theta.shape))
        right[:, drawn] = rng.standard_normal((len(right), np.count_nonzero(drawn)))
        for columns, size, gain in gains:
            own, values = right[:, columns, :size], psi[:, :size]
            change = [own.reshape(-1, size), values.T * (gain - 1) / len(gain), values]
            own += np.linalg.multi_dot(change).reshape(own.shape)
        right *= spreads
        right += np.tensordot(mixing[rows], scores, axes=1)
        right += penalty * system.theta
        draws = system.solve(right, DRAW_TOLERANCE)
        draws += system.theta - theta
        factor[rows], detail[rows] = draws[..., :first], draws[:, detailed, first:]
    return in_modes(solution, factor, residual_freedom(solution), True, seed, detail, detailed)


def _bias_variance(information: Array, penalty: Array, other: Array) -> Array:
    """Return the scores' extra variance that gives a fit at one penalty the posterior variance at another.

    That is exact for orthogonal columns, and spares a factorization.
    """
    total = information + other + np.finfo(float).tiny
    return information / total * (2 * penalty - other) + penalty / total * penalty


def _plausible(solution: Solution, penalty: AdaptivePenalty, start: Array) -> tuple[Array, Array]:
    """Return the likeliest parameters under which every term is active, and a weak effect is not none.

    With them comes the posterior standard deviation of each coefficient's log precision.
    """
    prior, problem = penalty.prior, solution.problem
    inactive = np.isinf(start[:, SIZE])
    start = start.copy()
    start[inactive, SIZE] = prior.centre[inactive, SIZE]
    last = solution.system
    if inactive.any():
        last = problem.system(prior.precision(start) * penalty.noise, last.theta, 1e-2)
    is_measured = solution.errors.is_working and np.ndim(penalty.noise) > 0
    # The tilt makes the prior of each term's standard deviation flat, in place of that of its logarithm.
    found = maximize(problem.marginal(last, 0.0 if is_measured else None), prior, start, tilt=1.0)[0]
    if not found.coordinates:
        return start, np.zeros(1)
    root = np.linalg.cholesky(2 * np.linalg.inv(found.derivatives()[1]))
    by_column, by_mode = prior.slopes(found.parameters, found.coordinates)
    variances = sum(((by_column.T * step) @ by_mode) ** 2 for step in root.T)
    return found.parameters, np.sqrt(variances)


def _needed_modes(design: Design, information: Array, scores: Array, penalty: Array) -> Array:
    """Return for each column how many of the modes are worth drawing, given the variance of their scores."""
    size = penalty.shape[1]
    is_coupled = design.paper or design.random or any(block.varies_in_time for block in design.fixed)
    if penalty.size < _FEW_COEFFICIENTS or is_coupled:
        return np.full(len(penalty), size)
    variances, needed = scores / (information + penalty + 1e-150) ** 2, np.zeros(len(penalty), dtype=int)
    for block in design.fixed:
        own = variances[block.columns]
        # They matter for the coefficient function as they are, and for predictions by their column's size.
        parts = own, own * information[block.columns, :1]
        shares = np.maximum(*(part / (part.sum() or 1) for part in parts))
        ordered = np.sort(shares, axis=None)
        least = ordered.take(np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE_SHARE), mode="clip")
        needed[block.columns] = np.max((shares >= least) * np.arange(1, size + 1), axis=1)
    return np.where(needed > 0.8 * size, size, needed)


def _shared_modes(needed: Array) -> int:
    """Return how many modes to keep for all columns, if the rest are kept only for those that need them."""
    counts = np.arange(needed.max(), 0, -1)
    sizes = len(needed) * counts + np.sum(needed > counts[:, None], axis=1) * (counts[0] - counts)
    return int(counts[np.argmin(sizes)] if sizes.min() < sizes[0] / 2 else counts[0])


def _mixing(rng: np.random.Generator, count: int, units: int) -> Array:
    """Return about standard normal multipliers with orthogonal columns, so that the sandwich is exact."""
    pairs = rng.standard_normal((count // 2, units))
    if 2 * units <= len(pairs):
        pairs = np.linalg.qr(pairs)[0] * np.sqrt(len(pairs))
    return np.vstack([pairs, -pairs])


def _local_gains(
    system: System, design: Design, noise: Array
) -> tuple[Array, list[tuple[slice, int, Array]]]:
    """Return the modes at some times, and how many times rougher than its prior each function is there.

    The prior is the same at all times, but smoothing takes most from a function where it bends most. Each
    gain comes with the function's columns, and the number of modes that it applies to.
    """
    obs, size = system.problem.obs, system.theta.shape[1]
    if obs.sampling.times.ndim == 1:
        psi = obs.psi.values[~np.all(obs.mass == 0, axis=0)]
    else:
        low, high = design.response.basis.domain
        times = low + (high - low) * (np.arange(4 * size) + 0.5) / (4 * size)
        psi = obs.modes.of(design.response.basis(times))
    psi, functions, gains, even = psi[:, :size], [], [], TUNING.even_share
    for block in design.fixed:
        if len(block.roughness) > 1:
            functions.append((block.columns, min(size, _LOCAL_MODES)))
        elif not block.constant:
            functions += [(slice(j, j + 1), size) for j in range(block.start, block.start + block.width)]
    for columns, count in functions:
        penalty, values = system.penalty[columns, :count], psi[:, :count]
        standardized = system.theta[columns, :count] * np.sqrt(penalty / noise[columns, :count])
        edf = system.edf[columns, :count] * (penalty > 0)
        # The window is about as wide as the finest detail that the fit resolves.
        width = TUNING.local_width * len(psi) / (edf.max(axis=0).sum() + 1)
        parts = np.sum((standardized @ values.T) ** 2, axis=0), values**2 @ edf.sum(axis=0) + 1e-12
        found, expected = (window_sums(part, width) for part in parts)
        gain = np.sqrt(even + (1 - even) * found / expected)
        gains.append((columns, count, np.minimum(gain, TUNING.local_gain)))
    return psi, gains
