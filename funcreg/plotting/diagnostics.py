"""Diagnostics of the model: where it fits, its errors, its influential subjects and its smoothing."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from funcreg._linalg import one_thread
from funcreg.exceptions import ModelError
from funcreg.inference.diagnostics import criterion_at
from funcreg.plotting.axes import frame, line_points, name_ticks, set_axis, time_name
from funcreg.plotting.maps import colour_bar
from funcreg.plotting.residuals import scatter
from funcreg.plotting.sample import pick
from funcreg.plotting.style import BLUE, CATEGORIES, GREY, INK, ORANGE, PALE, diverging_scale, zero_line
from funcreg.plotting.text import legend, write
from funcreg.plotting.view import Panel, View
from funcreg.results.contrasts import link_name

if TYPE_CHECKING:
    from funcreg.results.results import Results


def rsquared_view(fits: Mapping[str, "Results"]) -> View:
    """Show R² along t, for one fit or for several by name."""
    time = next(iter(fits.values()))._fit.design.response.time
    assert time is not None

    def draw(ax: Axes) -> None:
        lines = []
        for results, colour in zip(fits.values(), cycle(CATEGORIES if len(fits) > 1 else [BLUE])):
            explained = results._analysis.explained
            known = np.isfinite(explained.by_time)
            width = 1.8 if known.sum() < 150 else 1
            lines += ax.plot(explained.times[known], explained.by_time[known], color=colour, linewidth=width)
        zero_line(ax)
        ax.set_ylim(max(ax.get_ylim()[0], -1), 1.03 + 0.12 * (len(fits) > 1) * -(-len(fits) // 3))
        frame(ax, time, "R²")
        if len(fits) > 1:
            legend(ax, lines, list(fits))
            ax.set_yticks([tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= 1.001])

    caption = "The share of the variation between the training curves that is explained at each point."
    return View([Panel("R² along the curve", draw, f"R² against {time_name(time)}.")], caption)


def variance_view(results: "Results") -> View:
    """Show the variance of each random term, and of the residual, along t."""
    design, time = results._fit.design, results._fit.design.response.time
    times = line_points(time, 122) if time else None
    table = results.variance_components(t=times)
    plain = {term.name for term in design.formula.terms if not term.scalars} | {"residual"}
    parts = {"Variance by level": [name for name in table if name in plain]}
    parts["Variance of the slopes"] = [name for name in table if name not in plain][: len(CATEGORIES)]

    def draw(names: list[str], ax: Axes) -> None:
        if time is None or times is None:
            ax.barh(-np.arange(len(names)), table[names].to_numpy()[0], 0.6, color=BLUE)
            frame(ax, "variance", "")
            name_ticks(ax.yaxis, -np.arange(len(names)), names)
            return
        lines = [
            ax.plot(
                times, table[name].to_numpy(), color=GREY if name == "residual" else colour, linewidth=1.7
            )[0]
            for name, colour in zip(names, cycle(CATEGORIES))
        ]
        ax.update_datalim([(times[0], 0)])
        frame(ax, time, "variance")
        legend(ax, lines, names)
        ax.set_ylim(bottom=0)

    panels = [
        Panel(title, partial(draw, names), f"{title}: {', '.join(names)}.")
        for title, names in parts.items()
        if names
    ]
    caption = f"How much the groups at each level differ in {link_name(results._fit)}, and what is left."
    return View(
        panels, caption + " A slope's variance is that of its coefficient." * (len(panels) > 1), len(panels)
    )


def covariance_view(results: "Results") -> View:
    """Show the residuals' covariance above the diagonal, and the fitted kernel below it."""
    time = results._fit.design.response.time
    assert time is not None

    def draw(ax: Axes) -> None:
        observed, kernel = results.residual_covariance()
        times, above = time.axis.to_numbers(observed.index), np.tri(len(observed), dtype=bool)
        both = np.where(above, observed, kernel)
        levels, colours = diverging_scale(both)
        scale: dict = {"cmap": ListedColormap(colours), "norm": BoundaryNorm(levels, len(colours))}
        ax.pcolormesh(times, times, both, shading="nearest", rasterized=True, **scale)
        colour_bar(ax, both, levels, colours)
        ax.plot(time.domain, time.domain, color=INK, linewidth=0.8)
        ax.set(xlim=time.domain, ylim=time.domain, facecolor=PALE)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2}
        style: dict = {"transform": ax.transAxes, "fontsize": "small", "bbox": box, "color": INK}
        ax.text(0.03, 0.96, "residuals", va="top", **style)
        ax.text(0.97, 0.04, "fitted", ha="right", **style)
        for axis in (ax.xaxis, ax.yaxis):
            set_axis(axis, time, time_name(time))

    caption = (
        "If the error model is right, the two triangles mirror each other up to noise. "
        "The default bands do not rely on that, but the likelihood and its criteria do."
    )
    alt = "The covariance of the residuals above the diagonal, and the fitted one below it."
    return View([Panel("Residual covariance", draw, alt, "map")], caption)


def influence_view(results: "Results") -> View:
    """Show each subject's Cook's distance against its leverage, and name the largest."""
    table = results.influence()
    leverage, distance = table["leverage"].to_numpy(), table["cooks_distance"].to_numpy()
    order = np.argsort(-distance, kind="stable")
    top, shown = order[:3], np.union1d(order[:200], pick(len(table), 800))

    def draw(ax: Axes) -> None:
        scatter(ax, leverage[shown], distance[shown])
        ax.plot(leverage[top], distance[top], "o", color=ORANGE, markersize=5)
        ax.margins(0.06, 0.1)
        (left, right), (low, high), height = ax.get_xlim(), ax.get_ylim(), np.inf
        for j in top:
            # Each name is set at least a line below the one before.
            height, side = (
                min(distance[j], height - 0.065 * (high - low)),
                1 - 2 * (leverage[j] > (left + right) / 2),
            )
            place = partial(ax.text, leverage[j] + side * 0.02 * (right - left), height)
            write(
                place, table.index[j], 24, fontsize="small", va="center", ha="left" if side > 0 else "right"
            )
        frame(ax, "leverage", "Cook's distance")

    names = ", ".join(str(name) for name in table.index[top])
    caption = "Subjects on the right have unusual predictors. Those at the top move the fit most."
    caption += " The 200 highest and a random 800 are drawn." * (len(shown) < len(table))
    return View(
        [Panel("Influence", draw, f"Cook's distance against leverage. It is largest for {names}.")], caption
    )


def smoothing_view(results: "Results") -> View:
    """Show the criterion with the whole penalty made weaker and stronger."""
    name, powers = results._fit.recipe.criterion.upper(), np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])

    def draw(ax: Axes) -> None:
        values = np.full(len(powers), np.nan)
        for j, multiplier in enumerate(10.0**powers):
            # A weak penalty may leave the equations singular, which shows as a gap.
            with suppress(np.linalg.LinAlgError, ModelError), one_thread():
                values[j] = criterion_at(results._fit, multiplier)
        ax.plot(powers, values, "o-", color=BLUE, markersize=3.5, linewidth=1.6)
        ax.plot(0, values[powers == 0], "o", color=ORANGE, markersize=8)
        frame(ax, "penalty, relative to this fit", name)
        name_ticks(ax.xaxis, np.arange(-3, 4), [f"{10.0**power:g}" for power in range(-3, 4)])

    caption = (
        "All penalties are scaled together, and the orange dot is this fit. Lower is better, and a flat "
        "stretch means that the choice matters little."
    )
    return View(
        [Panel("Criterion against smoothing", draw, f"{name} against the size of the penalty.")], caption
    )
