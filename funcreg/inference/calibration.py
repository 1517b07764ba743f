"""Bands for a new curve, calibrated on the residuals of curves that the fit did not see."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.basis.modes import Modes
from funcreg.design.functions import functions_at
from funcreg.fitting.solution import Solution
from funcreg.inference.bands import spaced
from funcreg.inference.covariance import Covariance
from funcreg.inference.mixed import random_variances
from funcreg.solvers.observations import Observations

_MOST_CURVES = 2000
# With more units the mean's own variance matters less, and one draw in (units / this) gives it well enough.
_UNITS_PER_STEP = 150
_MOST_SCORES = 20_000
_NODES = 101
# The variance at a time is averaged over a window that holds about so many residuals.
_WINDOW_POINTS = 150


@dataclass(frozen=True, eq=False)
class Calibration:
    """How far curves fall from their predictions, in units of ``sqrt(variance(t) + se(t)^2)``.

    Attributes
    ----------
    nodes, variances : ndarray
        The variance of the residuals along t.
    by_point, by_curve : ndarray
        Sorted standardized residuals: of single points, and the largest of each curve.
    """

    nodes: Array
    variances: Array
    by_point: Array
    by_curve: Array

    def scale(self, times: Array, errors: Array) -> Array:
        """Return the standard deviation of new curves around predictions with these standard errors."""
        return np.sqrt(np.interp(times, self.nodes, self.variances) + errors**2)

    def resolves(self, alpha: float) -> bool:
        """Tell whether there are enough curves to measure the level of a simultaneous band."""
        return alpha * (len(self.by_curve) + 1) >= 1

    def critical(self, alpha: float, simultaneous: bool) -> float:
        """Return the conformal quantile, continued with a normal tail beyond the largest score."""
        scores = self.by_curve if simultaneous else self.by_point
        rank = int(np.ceil((1 - alpha) * (len(scores) + 1) - 1e-9))
        beyond = ndtri(0.5 / (len(scores) + 1)) - ndtri(alpha / 2)
        value = float(scores[max(rank, 1) - 1] if rank <= len(scores) else scores[-1] + beyond)
        return max(value, self.critical(alpha, False)) if simultaneous else value


def calibrate(
    solution: Solution, basis: Basis, covariance: Covariance, tuned: int
) -> tuple[Calibration, ...]:
    """Return the calibration for a new subject and, if there are groups, for another curve of a known group.

    The held-out residuals chose the penalty of `tuned` terms, and are enlarged as for so many parameters.
    """
    obs = solution.problem.curves.obs
    rows = np.argsort(obs.units, kind="stable")[spaced(len(obs.y), _MOST_CURVES)]
    covariance = covariance.thinned(min(obs.n_units, _MOST_CURVES) // _UNITS_PER_STEP)
    times = obs.sampling.take(rows).times
    psi = functions_at(basis, times, Modes(covariance.modes, np.empty(0)))
    variances = np.empty((len(rows), obs.y.shape[1]))
    for part in chunks(len(rows), len(covariance.factor) * obs.y.shape[1], floats=2**23):
        errors = covariance.predict(obs.regressors.take(rows[part]), psi.take(part))
        variances[part] = np.einsum("rnm,rnm->nm", errors, errors)
    optimism = np.sqrt(1 + tuned / (obs.units.max() + 1))
    if not solution.family.is_linear:
        parts = [part for part in (solution.held_out, solution.remainder) if part is not None]
        return tuple(_from_residuals(obs, rows, _deviances(solution, part) * optimism, 0.0) for part in parts)
    if solution.remainder is None:
        return (_from_residuals(obs, rows, solution.held_out * optimism, variances),)
    # The levels' variances depend on a subject's slopes, and on which of its groups are new.
    levels = [replace(x, codes=x.codes[rows], columns=x.columns[rows]) for x in solution.problem.levels]
    variances += sum(random_variances(levels, solution.roots, obs.psi.take(rows)))
    known = _from_residuals(obs, rows, solution.remainder, 0.0)
    variances += np.interp(np.nan_to_num(times), known.nodes, known.variances) / obs.weights[rows, None]
    scores = np.abs(solution.held_out[rows]) * optimism / np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    by_point = np.sort(scores[obs.mass[rows] > 0])
    by_point, by_curve = by_point[spaced(len(by_point), _MOST_SCORES)], np.sort(scores.max(axis=1))
    return replace(known, by_point=by_point, by_curve=by_curve), known


def _deviances(solution: Solution, residuals: Array) -> Array:
    """Return the roots of the unit deviances at some working residuals, to be multiplied by the weights'."""
    obs = solution.outcomes
    return np.sqrt(solution.family.unit_deviance(obs.y, solution.means(residuals)) / obs.weights[:, None])


def _from_residuals(
    obs: Observations, rows: Array, residuals: Array, variances: Array | float
) -> Calibration:
    residuals, sampling = residuals[rows] * np.sqrt(obs.weights[rows, None]), obs.sampling
    seen = np.ones(residuals.shape, dtype=bool) if sampling.observed is None else sampling.observed[rows]
    common = sampling.times.ndim == 1
    times = np.broadcast_to(sampling.times if common else sampling.times[rows], seen.shape)[seen]
    nodes = np.unique(times)
    nodes = nodes[spaced(len(nodes), _NODES)]
    cell = np.interp(times, nodes, np.arange(len(nodes))).round().astype(int)
    cell += len(nodes) * np.nonzero(seen)[0]
    shape = (len(rows), len(nodes))
    sums, counts = (np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (residuals[seen] ** 2, None))
    width = max(0.02 * len(nodes), _WINDOW_POINTS / 2.5 * len(nodes) / len(times) / 2, 0.3)
    window = np.exp(-0.5 * ((np.arange(len(nodes)) - np.arange(len(nodes))[:, None]) / width) ** 2) + 1e-9
    sums, counts = sums @ window, counts @ window
    # A curve is standardized by the others' variance, as a new one will be.
    others = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts)
    scores = np.zeros(seen.shape)
    total = others.ravel()[cell] + np.broadcast_to(variances, seen.shape)[seen]
    scores[seen] = np.abs(residuals[seen]) / np.sqrt(np.maximum(total, np.finfo(float).tiny))
    by_point = np.sort(scores[seen])
    by_point = by_point[spaced(len(by_point), _MOST_SCORES)]
    return Calibration(nodes, sums.sum(axis=0) / counts.sum(axis=0), by_point, np.sort(scores.max(axis=1)))
