"""The contributions of independent units to the normal equations."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.fitting.solution import Solution
from funcreg.inference.crossed import crossed_scores
from funcreg.solvers.problem import DESIGN_MODES, Problem, System

# A unit with less leverage than this never rests on few others.
_SMALL_LEVERAGE = 0.05
# With fewer degrees of freedom than this, a curve borrows the shapes of the residuals of so many others.
_FEW, _LENDERS = 5, 20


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
    obs, units = curves.obs, curves.obs.units
    weighted = curves.weigh(residuals) * np.sqrt(problem.obs.count / obs.count)
    if obs.n_units <= most:
        return curves.unit_scores(weighted, units, modes)
    weighted *= np.where(np.random.default_rng(0).random(obs.n_units) < 0.5, 1, -1)[units, None]
    if obs.regressors.varying is not None:
        return curves.unit_scores(weighted, units % most, modes)
    # One product for each merged unit spares forming every curve's scores.
    by_mode = obs.psi.first(modes or obs.psi.size).contract(weighted)
    members = np.split(np.argsort(units % most), np.cumsum(np.bincount(units % most))[:-1])
    return np.array([obs.regressors.static[rows].T @ by_mode[rows] for rows in members])


def jackknife_scores(solution: Solution, most: int, modes: int | None = None) -> Array:
    """Return the units' scores of their held-out residuals."""
    return unit_scores(solution.problem, solution.held_out, most, modes)


def small_sample_scores(solution: Solution, columns: Array, most: int, modes: int) -> Array:
    """Return the units' scores of held-out residuals, made to hold where few units decide an effect.

    The variance of the contrast between a small group and the rest depends on that group's few residuals.
    They are enlarged, to turn the whole fit's critical value into that for the group's degrees of freedom.
    As two or three curves may all be near zero by chance, half their variance has the shape of the other
    curves, and that half is never less than the variance of those.
    """
    problem, obs = solution.problem, solution.problem.curves.obs
    freedom, left = _unit_freedom(solution.problem.curves, columns)
    is_few = (freedom < _FEW) & (not obs.is_clustered and obs.y.shape[1] > 1)
    is_few &= 2 * is_few.sum() <= len(is_few)
    # The jackknife has already enlarged the variance by 1 / left.
    factors = stdtrit(freedom, 0.975) / stdtrit(residual_freedom(solution), 0.975) * np.sqrt(left)
    residuals = solution.held_out * np.maximum(factors, 1)[obs.units, None]
    if not len(few := np.flatnonzero(is_few[obs.units])):
        return unit_scores(problem, residuals, most, modes)
    residuals[few] *= np.sqrt(0.5)
    others = np.flatnonzero(~is_few[obs.units])
    others = others[np.argsort(obs.units[others])][:: len(others) // _LENDERS + 1]
    lent = solution.held_out[others] * np.sqrt(obs.weights[others, None])
    own, weighting = obs.take(few), problem.curves.weighting.take(few)
    shapes = own.mask(np.repeat(lent[:, None], len(few), axis=1))
    sizes = np.sum(residuals[few] ** 2, axis=1) / np.maximum(np.sum(shapes**2, axis=(0, 2)), 1e-300)
    sizes = np.maximum(sizes, 1 / (len(others) * own.weights))
    weighted = weighting.apply(shapes * np.sqrt(sizes)[:, None])
    borrowed = [own.regressors.scores(rows, own.psi.first(modes)) for rows in weighted]
    scale = np.sqrt(problem.obs.count / obs.count)
    return np.concatenate([unit_scores(problem, residuals, most, modes), scale * np.concatenate(borrowed)])


def _unit_freedom(curves: Problem, columns: Array) -> tuple[Array, Array]:
    """Return Satterthwaite's freedom of each unit's contrast with the rest, and 1 - its leverage."""
    obs, roots = curves.obs, np.sqrt(curves.curve_weights / curves.curve_weights.sum())
    values = obs.regressors.static[:, columns] * roots[:, None]
    vectors, sizes, _ = np.linalg.svd(values - np.outer(roots, roots @ values), full_matrices=False)
    vectors = vectors[:, sizes > 1e-7 * np.linalg.norm(values)]
    freedom, left = np.full(obs.n_units, 1e9), np.ones(obs.n_units)
    for unit in np.flatnonzero(np.bincount(obs.units, np.vecdot(vectors, vectors)) > _SMALL_LEVERAGE):
        own = obs.units == unit
        contrast = vectors @ vectors[own].mean(axis=0)
        if (shares := np.bincount(obs.units, contrast**2)).sum() > 1e-12:
            left[unit] = max(1 - contrast[own].sum() - np.sum(roots[own] ** 2), 0.5)
            freedom[unit] = max(left[unit] * shares.sum() ** 2 / (shares @ shares), 1)
    return freedom, left


def design_effects(solution: Solution, blocks: Sequence[Block]) -> Array:
    """Return for each column how many times more its term's scores vary over units than over curves."""
    problem, edf = solution.problem, solution.system.edf
    if not problem.has_loose_groups:
        return np.ones(len(edf))
    modes, weighted = min(edf.shape[1], DESIGN_MODES), problem.weigh(solution.held_out)
    sizes = [
        np.sum(problem.unit_scores(weighted, units, modes) ** 2, axis=0)
        for units in (problem.obs.units, np.random.default_rng(0).permutation(problem.obs.units))
    ]
    ratios, shares = sizes[0] / np.maximum(sizes[1], np.finfo(float).tiny), edf[:, :modes] + 1e-12
    effects = [
        np.exp(np.average(np.log(ratios[b.columns] + 1e-12), weights=shares[b.columns])) for b in blocks
    ]
    return np.repeat(np.maximum(effects, 1), [block.width for block in blocks])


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
    """Return the degrees of freedom of a sandwich variance: those left in the mode that uses the most."""
    units, used = solution.outcomes.n_units, solution.system.edf.sum(axis=0).max()
    return float(max(units - used, units / 2, 2))
