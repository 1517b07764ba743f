"""Cross-validation that repeats the whole fit, smoothing and all."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.exceptions import DataError, FuncregError
from funcreg.fitting.fit import Fit, fit_model
from funcreg.fitting.progress import in_parallel
from funcreg.fitting.recipe import whole_number
from funcreg.fitting.training import Training, by_subject
from funcreg.inference.analysis import curve_keys


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The errors of predicting each curve from a fit without its fold.

    Attributes
    ----------
    error : float
        The weighted mean squared error over all points; for a family, the mean deviance.
    se : float
        Its standard error over curves, or groups.
    rsquared : float
        One minus the ratio of `error` to that of the other folds' mean curve.
    by_curve : DataFrame
        Each curve's ``fold`` and ``error``.
    """

    error: float
    se: float
    rsquared: float
    by_curve: pd.DataFrame

    def __repr__(self) -> str:
        return f"<CrossValidation: error {self.error:.4g} ± {self.se:.2g}, R² {self.rsquared:.3f}>"


def independent_units(fit: Fit, groups: Any) -> Array:
    """Number the curves, or their groups, in an order that does not depend on the order of the rows."""
    data = fit.sample.data
    if isinstance(groups, str):
        if groups not in data.scalars:
            raise DataError(f"groups={groups!r} is not a scalar of this model. Pass its values, as a Series.")
        groups = data.scalars[groups].to_numpy()
    labels = fit.units if fit.observations.is_clustered else None
    labels = labels if groups is None else by_subject(groups, data, "groups")
    if labels is not None and pd.isna(labels).any():
        raise DataError("groups has missing values. Give every subject a group.")
    order, units = np.argsort(curve_keys(fit), kind="stable"), np.empty(len(data), dtype=int)
    units[order] = np.arange(len(data)) if labels is None else pd.factorize(labels[order])[0]
    return units


def cross_validate(
    fit: Fit, units: Array, folds: int, seed: int, n_jobs: int, progress: bool | None
) -> CrossValidation:
    """Refit without each fold of whole units."""
    count = int(units.max()) + 1
    if count < 2:
        raise DataError("Cross-validation needs at least 2 groups, but all curves are in one.")
    folds = min(whole_number("folds", folds, 2), count)
    assigned = np.random.default_rng(whole_number("seed", seed, 0)).permutation(count)[units] % folds
    held = [assigned == fold for fold in range(folds)]
    sums = np.empty((3, len(units)))
    for rows, part in zip(
        held, in_parallel(partial(_score, fit), held, n_jobs, "Folds", progress), strict=True
    ):
        sums[:, rows] = part
    weights = np.ones(len(units)) if fit.weights is None else fit.weights
    (losses, baseline), points = sums[:2] * weights, sums[2]
    error = losses.sum() / points.sum()
    se = np.bincount(units, losses - error * points).std(ddof=1) * np.sqrt(count) / points.sum()
    by_curve = pd.DataFrame({"fold": assigned, "error": sums[0] / points}, fit.sample.data.index)
    return CrossValidation(float(error), float(se), float(1 - losses.sum() / baseline.sum()), by_curve)


def _score(fit: Fit, held: Array) -> Array:
    """Return the held-out curves' losses, those of the mean curve, and their numbers of points."""
    training, test = fit.sample.take(~held), fit.sample.data.take(held)
    values, times = fit.design.response.observed(test)
    try:
        refit = fit_model(fit.recipe, training)
        inside = times if fit.recipe.period else np.clip(times, *refit.design.response.basis.domain)
        predicted = refit.mean(refit.link(test, inside))
    except FuncregError as error:
        raise type(error)(f"A fold of the cross-validation failed, so try more folds. {error}") from error
    mean, seen = _mean_curve(fit, training, test, times), ~np.isnan(values)
    mass = 1.0 if (trials := fit.recipe.outcome.mass(test, times)) is None else trials
    deviances = (refit.estimate.family.unit_deviance(np.where(seen, values, m), m) for m in (predicted, mean))
    return np.array([*(np.sum(mass * each, axis=1, where=seen) for each in deviances), seen.sum(axis=1)])


def _mean_curve(fit: Fit, training: Training, test: Dataset, at: Array) -> Array:
    """Return the mean of some curves for others, from up to 25 stretches if their times differ."""
    outcome, family = fit.recipe.outcome, fit.estimate.family
    values, times = fit.design.response.observed(training.data)
    seen, trials = ~np.isnan(values), outcome.mass(training.data, times)
    weights = 1.0 if training.weights is None else training.weights[:, None]
    mass = np.broadcast_to(weights if trials is None else weights * trials, values.shape)[seen]
    points = np.broadcast_to(times, values.shape)[seen]
    cells = (
        np.nonzero(seen)[1]
        if times.ndim == 1
        else np.digitize(points, np.linspace(points.min(), points.max(), 26)[1:-1])
    )
    totals, values = np.bincount(cells, mass), values[seen]
    if family.kind.discrete:
        # Half an event stands in at a time without any, where the first one would have an endless deviance.
        half = np.minimum(0.5 / totals[cells], 0.5)
        values = values + half * (np.bincount(cells, values) == 0)[cells]
        values = values - half * (np.bincount(cells, values != family.kind.high) == 0)[cells]
    centres, means = (np.bincount(cells, mass * x)[totals > 0] / totals[totals > 0] for x in (points, values))
    offset, ahead = outcome.offset(training.data, times), outcome.offset(test, at)
    if offset is None or ahead is None:
        return np.atleast_2d(np.interp(at, centres, means))
    levels = family.levels(values, mass, np.broadcast_to(offset, seen.shape)[seen], cells)
    return family.mean(np.interp(at, centres, levels[totals > 0]) + ahead)
