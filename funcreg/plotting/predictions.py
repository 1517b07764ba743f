"""Predictions with their bands."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from funcreg.exceptions import DataError
from funcreg.plotting.axes import frame, line_points, name_ticks
from funcreg.plotting.lines import shade
from funcreg.plotting.sample import Sample
from funcreg.plotting.style import BLUE, CATEGORIES, INK
from funcreg.plotting.text import legend
from funcreg.plotting.view import Panel, View
from funcreg.results.prediction import Prediction

if TYPE_CHECKING:
    from funcreg.results.results import Results

_MOST_INTERVALS = 16


def prediction_view(prediction: Prediction, alpha: float, obs: bool, simultaneous: bool) -> View:
    """Show the first few subjects that have a prediction."""
    response, times = prediction._analysis.fit.design.response, prediction._times
    if not len(prediction._data):
        raise DataError(
            "No subject has a prediction to draw, as each lacks a predictor. Fill in the new data."
        )
    is_curve, order = len(times) > 1, np.argsort(times)
    data = prediction._data.take(slice(len(CATEGORIES) if is_curve else _MOST_INTERVALS))
    few = Prediction(prediction._analysis, data, times[order], prediction._cov_type, is_new=False)
    band = few.conf_int(alpha, obs, simultaneous)
    means, lower, upper = (
        np.asarray(a).reshape(len(data), -1) for a in (band.estimate, band.lower, band.upper)
    )

    def draw(ax: Axes) -> None:
        if response.time and is_curve:
            lines = []
            for mean, low, high, colour in zip(means, lower, upper, CATEGORIES, strict=False):
                lines += ax.plot(times[order], mean, color=colour, linewidth=1.6)
                shade(ax, times[order], low, high, colour, 0.15)
            frame(ax, response.time, response.expression.label)
            ax.set_xlim(times.min(), times.max())
            legend(ax, lines, list(data.index))
        else:
            places = -np.arange(len(data))
            ax.hlines(places, lower[:, 0], upper[:, 0], color=BLUE, linewidth=2)
            ax.plot(means[:, 0], places, "o", color=BLUE)
            frame(ax, response.expression.label, "")
            name_ticks(ax.yaxis, places, list(data.index))

    kind = ("simultaneous " if simultaneous else "") + ("prediction" if obs else "confidence")
    total = len(prediction._index)
    title = f"{100 * (1 - alpha):g}% {kind} {'bands' if is_curve else 'intervals'}"
    title += f", {len(data)} of {total:,}" * (len(data) < total)
    return View([Panel(title, draw, title)], "")


def examples_view(results: "Results", everyone: Sample, alpha: float) -> View:
    """Show a well fitted curve, a typical one and the worst, each with its band for a new curve."""
    fit, time = results._fit, results._fit.design.response.time
    assert time is not None
    ranked = everyone.rows[np.argsort(np.nanmean(everyone.residuals**2, axis=1), kind="stable")]
    sample = Sample.of(fit, ranked[[len(ranked) // 10, len(ranked) // 2, -1]])
    times = line_points(time, 122)
    band = Prediction(results._analysis, sample.data, times, None, is_new=False).conf_int(alpha, obs=True)
    means, lower, upper = (np.asarray(a) for a in (band.estimate, band.lower, band.upper))

    def draw(j: int, ax: Axes) -> None:
        shade(ax, times, lower[j], upper[j], BLUE, 0.16)
        seen = np.flatnonzero(~np.isnan(sample.observed[j]))
        seen = seen[:: -(-len(seen) // 400)]
        at = np.broadcast_to(sample.times, sample.observed.shape)[j, seen]
        size = 4 if len(seen) < 60 else 2.2
        ax.plot(at, sample.observed[j, seen], "o", color=INK, ms=size, markeredgewidth=0, clip_on=False)
        ax.plot(times, means[j], color=BLUE, linewidth=1.8)
        frame(ax, time, time.variable)

    titles = [
        f"{how}: {who}" for how, who in zip(("Good", "Typical", "Worst"), sample.data.index, strict=True)
    ]
    among = f" of a random {len(ranked):,}" * (len(ranked) < results.nobs)
    caption = (
        f"The subjects at the 10th percentile, the median and the maximum of the fitting error{among}. "
        f"Dots are observed, the line is fitted, and the band should hold {100 * (1 - alpha):g}% of the "
        "points of a new curve."
    )
    panels = [
        Panel(t, partial(draw, j), f"{t}. Observed points around the fitted curve.")
        for j, t in enumerate(titles)
    ]
    return View(panels, caption, 3)
