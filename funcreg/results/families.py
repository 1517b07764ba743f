"""The diagnostics of a family, labelled by subject and time."""

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.data.curves import trusted_curves
from funcreg.fitting.fit import Fit
from funcreg.fitting.recipe import one_of
from funcreg.inference import family_diagnostics as diagnostics
from funcreg.inference.analysis import Analysis


def points(fit: Fit) -> tuple[Array, Array, Array]:
    """Return the (n, m) training response, its fitted mean, and its mass, which is 0 at gaps."""
    data = fit.sample.data
    values, times = fit.design.response.observed(data)
    seen, given = ~np.isnan(values), fit.recipe.outcome.mass(data, times)
    mass = (1.0 if given is None else given) * (1.0 if fit.weights is None else fit.weights[:, None])
    with one_thread():
        return np.where(seen, values, 0.0), fit.mean(fit.link(data, times)), np.where(seen, mass, 0.0)


def dispersion(analysis: Analysis) -> float:
    """Return Pearson's estimate of the dispersion."""
    fit = analysis.fit
    return diagnostics.dispersion(fit.estimate.family, *points(fit), analysis.measures.edf.sum())


def residuals(analysis: Analysis, kind: str) -> pd.DataFrame | pd.Series:
    """Return one kind of residual for the training subjects."""
    fit, kind = analysis.fit, one_of("kind", kind, diagnostics.RESIDUALS)
    family, response, data = fit.estimate.family, fit.design.response, fit.sample.data
    y, mean, mass = points(fit)
    if kind == "quantile":
        scale = diagnostics.dispersion(family, y, mean, mass, analysis.measures.edf.sum())
        rng = np.random.default_rng([analysis.seed, 5])
        values = diagnostics.quantile_residuals(family, y, mean, _trials(fit, y, mass), scale, rng)
    elif kind == "response":
        values = np.where(mass > 0, y - mean, np.nan)
    else:
        compute = diagnostics.pearson_residuals if kind == "pearson" else diagnostics.deviance_residuals
        values = compute(family, y, mean, mass)
    if response.time is None:
        return pd.Series(values[:, 0], data.index, name=response.expression.label)
    return trusted_curves(values, response.observed(data)[1], data.index, response.time.axis).to_frame()


def _trials(fit: Fit, y: Array, mass: Array) -> Array:
    """Leave out of a binomial's mass the weights that count repeats or people, and not trials."""
    if fit.recipe.family.name != "binomial":
        return mass
    if "trials" in (outcome := fit.recipe.outcome).options:
        data = fit.sample.data
        return np.where(mass > 0, outcome.values("trials", data, fit.design.response.observed(data)[1]), 0.0)
    return mass if np.any((y > 0) & (y < 1)) else 1.0 * (mass > 0)


def calibration(analysis: Analysis, bins: int) -> pd.DataFrame:
    """Return the observed and the fitted mean in bins of the fitted mean."""
    return diagnostics.calibration(
        analysis.fit.estimate.family, *points(analysis.fit), analysis.fit.units, bins
    )
