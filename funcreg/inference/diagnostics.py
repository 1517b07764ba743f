"""How well a fit describes its own curves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.observations import Observations, observe_curves
from funcreg.estimation.penalty import IDLE, SIZE
from funcreg.estimation.solution import Solution
from funcreg.fitting.fit import Fit
from funcreg.inference.bands import spaced
from funcreg.inference.scores import held_out_errors

# Curves with their own times are pooled around nodes that hold at least so many points.
_POINTS_PER_NODE = 40
_COVARIANCE_NODES = 60


@dataclass(frozen=True, eq=False)
class Explained:
    """The share of the variation around the mean curve that a fit explains.

    Attributes
    ----------
    overall, held_out : float
        For the training curves, and for each when left out. For a family, of the deviance.
    times, by_time : ndarray
    """

    overall: float
    held_out: float
    times: Array
    by_time: Array


def _seen(obs: Observations) -> Array:
    return np.ones(obs.y.shape, dtype=bool) if obs.sampling.observed is None else obs.sampling.observed


def _cells(obs: Observations, most: int) -> tuple[Array, Array]:
    """Return some times, and for each point the position of the nearest."""
    times = obs.sampling.times
    if times.ndim == 1:
        return times, np.broadcast_to(np.arange(len(times)), obs.y.shape)
    nodes = np.linspace(*obs.basis.domain, int(np.clip(obs.n_points // _POINTS_PER_NODE, 2, most)))
    return nodes, np.interp(np.nan_to_num(times), nodes, np.arange(len(nodes))).round().astype(int)


def around_mean(obs: Observations) -> Array:
    """Return the curves' differences from the weighted mean curve, smoothed if times are not shared."""
    mass = obs.weights[:, None] * _seen(obs)
    if obs.sampling.times.ndim == 1:
        totals = mass.sum(axis=0)
        return obs.mask(obs.y - np.sum(mass * obs.y, axis=0) / np.where(totals > 0, totals, 1))
    rows = obs.psi[_seen(obs)] * np.sqrt(mass[_seen(obs)])[:, None]
    coefficients = np.linalg.lstsq(rows, (obs.y * np.sqrt(mass))[_seen(obs)])[0]
    return obs.mask(obs.y - obs.psi @ coefficients)


def explained(fit: Fit) -> Explained:
    """Return R-squared overall, held out, and along t."""
    solution, obs = fit.solution, fit.observations
    if fit.family:
        y = obs.y[:, 0]
        null = fit.family.deviance(y, np.full_like(y, np.average(y, weights=obs.weights)), obs.weights)
        share = 1 - solution.deviance / null
        return Explained(
            share, 1 - solution.held_out_error * obs.count / null, np.zeros(1), np.array([share])
        )
    # The first row of sufficient statistics holds the mean, and the others the variation around it.
    centred = np.vstack([0 * obs.y[:1], obs.y[1:]]) if obs.summary else around_mean(obs)
    times, cells = _cells(obs, 25)
    left, total = (
        np.bincount(cells.ravel(), (obs.weights[:, None] * rows**2).ravel(), len(times))
        for rows in (solution.residuals, centred)
    )
    by_time = 1 - np.divide(left, total, out=np.full(len(times), np.nan), where=total > 0)
    growth = (
        solution.held_out_error * solution.curves.problem.obs.n_points / max(solution.curves.deviance, 1e-300)
    )
    return Explained(1 - left.sum() / total.sum(), 1 - growth * left.sum() / total.sum(), times, by_time)


def _parts(fit: Fit) -> Iterator[Solution]:
    """Yield the fit on all the training curves, a part at a time if they were summarized."""
    if not fit.observations.summary:
        yield fit.solution
        return
    for rows in chunks(len(fit.sample.data), fit.design.width + fit.observations.y.shape[1]):
        weights = None if fit.weights is None else fit.weights[rows]
        yield fit.solution.on(observe_curves(fit.design, fit.sample.data.take(rows), weights))


def influence(fit: Fit) -> dict[str, Array]:
    """Return each curve's leverage, Cook's distance, and root mean square residuals."""
    columns = []
    for part in _parts(fit):
        problem, system = part.problem, part.system
        cooks = problem.score_norms(system, held_out_errors(part)) / part.edf
        sizes = [
            np.sum(rows**2, axis=1) / problem.obs.sampling.counts for rows in (part.residuals, part.held_out)
        ]
        columns.append([problem.leverage(system), cooks, *np.sqrt(sizes)])
    return dict(zip(("leverage", "cooks_distance", "rmse", "held_out_rmse"), np.hstack(columns), strict=True))


def residual_covariance(fit: Fit) -> tuple[Array, Array, Array]:
    """Return some times, the covariance there of the leverage-corrected residuals, and the fitted kernel."""
    curves = fit.solution.curves
    obs = curves.problem.obs
    residuals = curves.problem.corrected(curves.system) * np.sqrt(obs.weights)[:, None]
    times, cells = _cells(obs, 15)
    # Each curve gives a node its first point there, since an average would shrink the variance.
    values, counts = np.zeros((2, len(residuals), len(times)))
    rows, columns = (axis[::-1] for axis in np.nonzero(_seen(obs)))
    values[rows, cells[rows, columns]], counts[rows, cells[rows, columns]] = residuals[rows, columns], 1
    kept = spaced(len(times), _COVARIANCE_NODES)
    values, pairs = values[:, kept], counts[:, kept].T @ counts[:, kept]
    observed = np.divide(values.T @ values, pairs, out=np.full(pairs.shape, np.nan), where=pairs > 1)
    return times[kept], observed, fit.estimate.errors.covariance(times[kept])


def criterion_at(fit: Fit, multiplier: float) -> float:
    """Return the criterion with the penalty of all terms that are not idle scaled together."""
    penalty = fit.estimate.penalty.copy()
    if fit.design.paper:
        penalty *= multiplier
    else:
        penalty[penalty[:, SIZE] < IDLE, SIZE] += np.log(multiplier)
    return CRITERIA[fit.recipe.criterion](fit.solve(penalty))


def identification_notes(fit: Fit) -> list[str]:
    """Report predictors that vary in too few directions to pin their coefficient functions down."""
    return [
        f"The curves of {factor.expression.label} vary in only {share:.0%} of the smoothest directions, "
        f"so the coefficient function of {name} is weakly identified: its shape is partly the penalty's. "
        "Predictions for similar curves do not suffer."
        for name, factor in fit.design.factors.items()
        if (share := factor.identified_share()) < 0.75
    ]
