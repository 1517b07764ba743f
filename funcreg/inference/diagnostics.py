"""How well a fit describes its own curves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.covariance.models import LearnedErrors
from funcreg.design.design import Design
from funcreg.families import GAUSSIAN, Family
from funcreg.fitting.criteria import CRITERIA
from funcreg.fitting.fit import Fit
from funcreg.fitting.solution import as_residuals
from funcreg.inference.bands import spaced
from funcreg.smoothing.penalties import AdaptivePenalty
from funcreg.solvers.observations import Observations, observe_curves
from funcreg.solvers.problem import Problem
from funcreg.tuning import TUNING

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
    nodes = np.linspace(*obs.sampling.domain, int(np.clip(obs.n_points // _POINTS_PER_NODE, 2, most)))
    return nodes, np.interp(np.nan_to_num(times), nodes, np.arange(len(nodes))).round().astype(int)


def mean_curve(obs: Observations, family: Family = GAUSSIAN) -> Array:
    """Return the weighted mean curve at each point, with any offset, smoothed if times are not shared."""
    mass = obs.mass
    if obs.offset is not None:
        seen, cells = mass > 0, _cells(obs, 25)[1]
        levels = family.levels(obs.y[seen], mass[seen], obs.offset[seen], cells[seen])
        return family.mean(obs.offset + levels.take(cells, mode="clip"))
    if obs.sampling.times.ndim == 1:
        totals = mass.sum(axis=0)
        return np.broadcast_to(np.sum(mass * obs.y, axis=0) / np.where(totals > 0, totals, 1), obs.y.shape)
    nodes, cells = _cells(obs, 25)
    totals, sums = (np.bincount(cells.ravel(), part.ravel(), len(nodes)) for part in (mass, mass * obs.y))
    return np.interp(
        np.nan_to_num(obs.sampling.times), nodes[totals > 0], sums[totals > 0] / totals[totals > 0]
    )


def explained(fit: Fit) -> Explained:
    """Return R-squared overall, held out, and along t."""
    solution, obs, family = fit.solution, fit.observations, fit.estimate.family
    if obs.pooled:
        # The first row of sufficient statistics holds the mean, and the others the variation around it.
        losses = solution.residuals**2, np.vstack([0 * obs.y[:1], obs.y[1:]]) ** 2
    else:
        means = solution.means(solution.residuals), mean_curve(obs, family)
        losses = (
            obs.mass * family.unit_deviance(obs.y, means[0]),
            obs.mass * family.unit_deviance(obs.y, means[1]),
        )
    times, cells = _cells(obs, 25)
    left, total, size = (
        np.bincount(cells.ravel(), part.ravel(), len(times)) for part in (*losses, obs.mass * obs.y**2)
    )
    # Where all curves agree, what is left of their variation is rounding.
    by_time = 1 - np.divide(
        left, total, out=np.full(len(times), np.nan), where=total > 1e-24 * size + 1e-28 * total.max()
    )
    held_out, curves = solution.held_out_losses.sum(), solution.problem.curves
    if obs.pooled:
        held_out *= left.sum() / max(
            solution.losses(curves.residuals(solution.system.theta), curves).sum(), 1e-300
        )
    return Explained(1 - left.sum() / total.sum(), 1 - held_out / total.sum(), times, by_time)


def _parts(fit: Fit) -> Iterator[Problem]:
    """Yield the problem on all the training curves, a part at a time if they were pooled."""
    problem = fit.solution.problem
    if not problem.obs.pooled:
        yield problem
        return
    for rows in chunks(len(fit.sample.data), fit.design.width + problem.obs.y.shape[1]):
        weights = None if fit.weights is None else fit.weights[rows]
        yield problem.on(observe_curves(fit.design, fit.sample.data.take(rows), weights))


def influence(fit: Fit) -> dict[str, Array]:
    """Return each curve's leverage, Cook's distance, and root mean square residuals."""
    solution, system, columns = fit.solution, fit.solution.system, []
    for part in _parts(fit):
        held_out, residuals = system.held_out(part), part.within_groups(part.residuals(system.theta))
        norms = system.score_norms(part, held_out)
        sizes = [np.sum(rows**2, axis=1) / part.obs.sampling.counts for rows in (residuals, held_out)]
        columns.append([system.leverage(part), norms / solution.edf / _mean_noise(fit), *np.sqrt(sizes)])
    return dict(zip(("leverage", "cooks_distance", "rmse", "held_out_rmse"), np.hstack(columns), strict=True))


def _mean_noise(fit: Fit) -> float:
    edf, penalty = fit.solution.system.edf, fit.solution.penalty
    noise = np.broadcast_to(penalty.noise if isinstance(penalty, AdaptivePenalty) else 1.0, edf.shape)
    return float(np.average(noise, weights=edf + 1e-12))


def residual_covariance(fit: Fit) -> tuple[Array, Array, Array]:
    """Return some times, the covariance there of the leverage-corrected residuals, and the fitted one."""
    solution = fit.solution
    obs = solution.problem.curves.obs
    values = solution.system.corrected if solution.remainder is None else solution.remainder
    model: ErrorModel | LearnedErrors = fit.errors
    if solution.errors.is_working:
        model = LearnedErrors(period=fit.recipe.period).updated(as_residuals(solution.problem.obs, values))
    if fit.observations.pooled:
        values = solution.problem.curves.residuals(solution.system.theta)
    residuals = as_residuals(obs, values).values * np.sqrt(obs.weights)[:, None]
    times, cells = _cells(obs, 15)
    # Each curve gives a node its first point there, since an average would shrink the variance.
    values, counts = np.zeros((2, len(residuals), len(times)))
    rows, columns = (axis[::-1] for axis in np.nonzero(_seen(obs)))
    values[rows, cells[rows, columns]], counts[rows, cells[rows, columns]] = residuals[rows, columns], 1
    kept = spaced(len(times), _COVARIANCE_NODES)
    values, pairs = values[:, kept], counts[:, kept].T @ counts[:, kept]
    observed = np.divide(values.T @ values, pairs, out=np.full(pairs.shape, np.nan), where=pairs > 1)
    return times[kept], observed, model.covariance(times[kept])


def criterion_at(fit: Fit, multiplier: float) -> float:
    """Return the criterion with the penalties of all active terms scaled together."""
    solution = fit.solution
    return CRITERIA[fit.recipe.criterion](
        solution.with_penalty(solution.penalty.scaled(multiplier)), fit.estimate.n_nu
    )


def identification_notes(design: Design, units: int) -> list[str]:
    """Report coefficient functions whose shape the data cannot pin down, given the independent units."""
    notes = [
        f"The curves of {factor.expression.label} vary in only {share:.0%} of the smoothest directions, "
        f"so the coefficient function of {name} is weakly identified: its shape is partly the penalty's. "
        "Predictions for similar curves do not suffer."
        for name, factor in design.factors.items()
        if (share := factor.identified_share()) < 0.75
    ]
    return notes + [
        f"{units} subjects cannot show the fine detail of {block.name}. Its estimate and bands take that "
        "detail to be small, and can miss a rough surface. Its test and predictions suffer less."
        for block in design.fixed
        if block.reductions and 0 < units < TUNING.units_per_product * len(block.monomials)
    ]
