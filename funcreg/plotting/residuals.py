"""Diagnostics that compare the observed values with the fitted ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from funcreg._typing import Array
from funcreg.inference import family_diagnostics
from funcreg.inference.bands import spaced
from funcreg.plotting.axes import frame
from funcreg.plotting.data import curves_panel
from funcreg.plotting.sample import Sample, pick
from funcreg.plotting.style import BLUE, GREY, ORANGE, zero_line
from funcreg.plotting.view import Panel, View
from funcreg.results.families import _trials

_DOTS, _STRETCHES = 1200, 24


def scatter(ax: Axes, x: Array, y: Array) -> None:
    """Draw dots, smaller and paler if there are many."""
    size, alpha = (4.5, 0.7) if len(x) < 300 else (3, 0.4)
    ax.plot(x, y, "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=alpha)


def _diagonal(ax: Axes, through: float) -> None:
    ax.axline((through, through), slope=1, color=GREY, linewidth=1)


def _points(sample: Sample, *arrays: Array) -> tuple[list[Array], str]:
    """Return the values at some of the observed points, and a sentence if others are left out."""
    seen = ~np.isnan(sample.observed)
    kept = pick(int(seen.sum()), _DOTS)
    is_part = len(kept) < int(seen.sum()) or len(sample.rows) < len(sample.fit.sample.data)
    return [values[seen][kept] for values in arrays], f" A random {len(kept):,} points are drawn." * is_part


def _scaled(sample: Sample) -> Array:
    """Return residuals that have one variance whatever the weights: for a family, those of the deviance."""
    if sample.fit.family:
        return family_diagnostics.deviance_residuals(sample.fit.estimate.family, *sample.points)
    return sample.residuals * np.sqrt(sample.points[2])


def _quantile_residuals(sample: Sample, edf: float) -> Array:
    fit, (y, mean, mass) = sample.fit, sample.points
    scale = family_diagnostics.dispersion(
        fit.estimate.family, y, mean, mass, edf * len(y) / len(fit.sample.data)
    )
    trials = _trials(replace(fit, training=fit.sample.take(sample.rows)), y, mass)
    return family_diagnostics.quantile_residuals(
        fit.estimate.family, y, mean, trials, scale, np.random.default_rng(0)
    )


def observed_view(sample: Sample) -> View:
    """Show observed against fitted values."""
    name = sample.fit.design.response.expression.label
    (fitted, observed), remark = _points(sample, sample.fitted, sample.observed)

    def draw(ax: Axes) -> None:
        scatter(ax, fitted, observed)
        _diagonal(ax, fitted.mean())
        if sample.fit.family:
            bins = int(np.clip(np.count_nonzero(sample.points[2]) // 20, 2, 10))
            family, units = sample.fit.estimate.family, sample.fit.units[sample.rows]
            table = family_diagnostics.calibration(family, *sample.points, units, bins)
            low, high = (table["observed"] + way * 2 * table["se"] for way in (-1, 1))
            ax.vlines(table["fitted"], low, high, color=ORANGE, linewidth=1.2)
            ax.plot(table["fitted"], table["observed"], "s-", color=ORANGE, markersize=4)
        frame(ax, f"fitted {name}", f"observed {name}")

    caption = "A good fit keeps close to the diagonal, and a bend suggests a missing term or a transform."
    if sample.fit.family:
        caption = (
            "Squares average the points with similar fitted values, with bars of two standard errors. "
            "A calibrated model keeps them on the diagonal."
        )
    return View(
        [Panel("Observed against fitted", draw, f"Observed against fitted {name}.")], caption + remark
    )


def residuals_view(sample: Sample, span: Array | None = None) -> View:
    """Show the residual curves, or a scalar response's residuals against its fitted values."""
    if time := sample.fit.design.response.time:
        is_deviance = bool(sample.fit.family) and span is None
        axis = replace(time, variable="deviance residual" if is_deviance else "observed − fitted")
        times, values = sample.times, _scaled(sample) if is_deviance else sample.residuals
        caption = (
            "They should scatter evenly about zero. A shape that many share is one that the model misses."
        )
        if sample.is_binary and len(times) > 2 * _STRETCHES:
            # The residuals of single events only jump between two lines.
            axis = replace(time, variable="observed − fitted")
            stretch = np.arange(len(times)) * _STRETCHES // len(times)
            times = pd.Series(times).groupby(stretch).mean().to_numpy()
            values = pd.DataFrame(sample.residuals.T).groupby(stretch).mean().to_numpy().T
            caption = f"Averages over {_STRETCHES} stretches of time. {caption}"
        panel = curves_panel(sample, "Residual curves", axis, times, values, span=span)
        return View([panel], caption + sample.remark)
    (fitted, residuals), remark = _points(sample, sample.fitted, _scaled(sample))

    def draw(ax: Axes) -> None:
        zero_line(ax)
        scatter(ax, fitted, residuals)
        kind = "deviance " if sample.fit.family else "" if sample.fit.weights is None else "weighted "
        frame(ax, f"fitted {sample.fit.design.response.expression.label}", f"{kind}residual")

    caption = "A funnel means that the variance changes with the mean, and a curve that a term is missing."
    if sample.fit.family:
        caption = "Each possible outcome makes a stripe. Look for subjects far from zero."
    return View(
        [Panel("Residuals against fitted", draw, "Residuals against fitted values.")], caption + remark
    )


def qq_view(sample: Sample, edf: float = 0.0) -> View:
    """Show the residuals' quantiles against those of a normal distribution."""

    def draw(ax: Axes) -> None:
        values = _quantile_residuals(sample, edf) if sample.fit.family else _scaled(sample)
        values = np.sort(values[sample.points[2] > 0])
        if not sample.fit.family:
            values = (values - values.mean()) / (values.std() or 1)
        normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
        # Even steps in the normal quantile keep every point of the tails.
        even = np.searchsorted(normal, np.linspace(normal[0], normal[-1], 250)).clip(max=len(values) - 1)
        kept = np.union1d(even, spaced(len(values), 40))
        scatter(ax, normal[kept], values[kept])
        _diagonal(ax, 0)
        frame(ax, "normal quantile", "quantile residual" if sample.fit.family else "standardized residual")

    caption = "Normal errors follow the line. Bent ends show heavy tails or skew, which a transform may cure."
    if sample.fit.family:
        caption = (
            "Quantile residuals, randomized for counts, follow the line if the family is right. A steeper "
            "slope shows more variation than it allows. The default bands do not rely on the family's "
            "variance."
        )
    return View([Panel("Normal quantiles", draw, "Quantiles of the residuals against normal ones.")], caption)
