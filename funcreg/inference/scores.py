"""The contributions of independent units to the normal equations."""

import numpy as np
from scipy.special import stdtrit

from funcreg._typing import Array
from funcreg.fitting.solution import Solution
from funcreg.inference.crossed import crossed_scores
from funcreg.solvers.problem import Problem, System

# A unit with less leverage than this never rests on few others.
_SMALL_LEVERAGE = 0.05


def error_proxies(system: System) -> Array:
    """Return residuals of actual curves, enlarged so that their scores vary as those of the errors do."""
    problem, curves = system.problem, system.problem.curves
    if problem.is_separable and not problem.obs.pooled and not problem.obs.is_clustered:
        return system.corrected
    # Halfway to the held-out residual is the same correction to first order, and needs no leverages.
    return (curves.residuals(system.theta) + system.held_out(curves)) / 2


def unit_scores(problem: Problem, residuals: Array, most: int, modes: int | None = None) -> Array:
    """Return the (units, p, L) scores of residuals, whose outer products estimate the total score's variance.

    Units are merged until at most `most` remain, with signs that keep their means from adding up.
    """
    curves = problem.curves
    if curves.crossed:
        return crossed_scores(curves, residuals, most)[..., :modes]
    units, count = curves.obs.units, curves.obs.n_units
    if count > most:
        units = np.where(np.random.default_rng(0).random(count)[units] < 0.5, units % most, -1 - units % most)
    return curves.unit_scores(curves.weigh(residuals), units, modes) * np.sqrt(
        problem.obs.count / curves.obs.count
    )


def jackknife_scores(solution: Solution, most: int, modes: int | None = None) -> Array:
    """Return the units' scores of their held-out residuals."""
    return unit_scores(solution.problem, solution.held_out, most, modes)


def small_sample_factors(solution: Solution, columns: Array) -> Array:
    """Return how much each curve's held-out residual must grow for bands to hold where few units decide.

    The variance of a small group's mean rests on its own few residuals, and so has Satterthwaite's few degrees
    of freedom. The factor turns the critical value of the whole fit into that of the group.
    """
    obs = solution.problem.curves.obs
    values = obs.regressors.static[:, columns] * np.sqrt(solution.problem.curves.curve_weights)[:, None]
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    vectors = vectors[:, sizes > 1e-9 * sizes[:1]]
    factors, usual = np.ones(obs.n_units), stdtrit(residual_freedom(solution), 0.975)
    leverages = np.vecdot(vectors, vectors)
    for unit in np.flatnonzero(np.bincount(obs.units, leverages) > _SMALL_LEVERAGE):
        shares = np.bincount(obs.units, (vectors @ vectors[obs.units == unit].mean(axis=0)) ** 2)
        effective = max(shares.sum() ** 2 / (shares @ shares), 2)
        # The jackknife has already enlarged the variance by effective / (effective - 1).
        factors[unit] = stdtrit(effective - 1, 0.975) / usual * np.sqrt(1 - 1 / effective)
    return np.maximum(factors, 1)[obs.units]


def score_spread(solution: Solution) -> Array:
    """Return how many times larger the scores of each mode are than the working precision says."""
    problem = solution.problem.curves
    scores = problem.obs.psi.contract(problem.weigh(error_proxies(solution.system)))
    ratios = np.sum(scores**2, axis=0) / (problem.mode_information * problem.curve_weights.sum())
    if problem.obs.regressors.varying is not None:
        # Such terms tie the modes together, and unequal scales would describe data that cannot occur.
        ratios[:] = np.average(ratios, weights=np.maximum(solution.system.edf.sum(axis=0), 1e-12))
    return np.sqrt(np.maximum(ratios, 1e-6 * ratios.mean()))


def residual_freedom(solution: Solution) -> float:
    """Return the degrees of freedom of a sandwich variance.

    They are half of those left in the mode that uses the most, as scores have heavier tails than errors.
    """
    units, used = solution.outcomes.n_units, solution.system.edf.sum(axis=0).max()
    return float(max((units - used) / 2, units / 4, 2))
