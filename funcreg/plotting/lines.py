"""Terms with at most one ordered argument: curves with bands, and numbers with intervals."""

from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from funcreg._typing import Array
from funcreg.inference.bands import spaced
from funcreg.plotting.axes import frame, name_ticks
from funcreg.plotting.effect import Effect
from funcreg.plotting.style import BLUE, CATEGORIES, GREY, by_rank, zero_line
from funcreg.plotting.text import legend, write
from funcreg.plotting.view import Panel, View
from funcreg.results.contrasts import link_name
from funcreg.results.labels import moments, short_number, spell

_MOST_CURVES = 80
_MOST_NAMES = 16
_MOST_INTERVALS = 150


def shade(ax: Axes, x: Array, lower: Array, upper: Array, colour: str, alpha: float) -> object:
    """Fill a band."""
    return ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def curve_view(effect: Effect) -> View:
    """Show a function of one argument, or one for each category."""
    along, count = effect.dimensions[-1], effect.values.size // len(effect.dimensions[-1].points)
    if count == 1:
        low, high = moments(
            along.argument, along.points[[effect.values.argmin(), effect.values.argmax()]], along.letter
        )
        alt = (
            f"The coefficient of {effect.term} is lowest at {low} ({short_number(effect.values.min())}) "
            f"and highest at {high} ({short_number(effect.values.max())})."
        )
        caption = (
            f"The dark band is the {effect.level} interval at each point. The light one holds for the "
            "whole curve at once: where it leaves out zero, the sign is clear."
        )
    else:
        alt = f"{count} coefficient curves of {effect.term}."
        caption = f"Each curve has its {effect.level} interval at each point."
        if not effect.has_bands:
            shown = f"{_MOST_CURVES} of the {count:,}" if count > _MOST_CURVES else f"The {count}"
            caption = (
                f"{shown} curves, coloured by their average. Their spread shows how much the term matters."
            )
    return View([Panel(_title(effect), partial(_draw_curves, effect), alt)], caption)


def _title(effect: Effect) -> str:
    """Name a factor of two levels by its one column, which says the level."""
    labels = effect.mapping.design.coding.labels.get(effect.term, ())
    return labels[0] if len(labels) == 1 and not effect.mapping.block.factors else effect.term


def _draw_curves(effect: Effect, ax: Axes) -> None:
    along = effect.dimensions[-1]
    x, rows = along.points, effect.values.reshape(-1, len(along.points))
    handles: list = []
    if not effect.has_bands:
        rows = rows[np.argsort(rows.mean(axis=1), kind="stable")[spaced(len(rows), _MOST_CURVES)]]
        lines = [np.c_[x, row] for row in rows]
        ax.add_collection(LineCollection(lines, colors=by_rank(rows.mean(axis=1)), linewidths=0.8))
        ax.autoscale_view()
    elif len(rows) == 1:
        ax.plot(x, rows[0], color=BLUE, linewidth=1.8)
        for half, alpha in ((effect.pointwise, 0.28), (effect.simultaneous, 0.12)):
            handles.append(shade(ax, x, rows[0] - half, rows[0] + half, BLUE, alpha))
        names = [f"{effect.level} pointwise", f"{effect.level} simultaneous"]
    else:
        for row, half, colour in zip(rows, effect.pointwise.reshape(rows.shape), CATEGORIES, strict=False):
            handles += ax.plot(x, row, color=colour, linewidth=1.6)
            shade(ax, x, row - half, row + half, colour, 0.14)
        names = [
            ", ".join(at) for at in product(*(spell(d.argument, d.points) for d in effect.dimensions[:-1]))
        ]
    if not effect.mapping.block.is_intercept:
        zero_line(ax)
    response = link_name(effect.results._fit)
    frame(ax, along.argument, response if effect.mapping.block.is_intercept else "coefficient")
    if along.letter != "t":
        write(ax.set_xlabel, along.label)
    if handles:
        legend(ax, handles, names)


def interval_view(effect: Effect) -> View:
    """Show the plain numbers that a scalar response has for its scalar terms."""
    values, half = effect.values.ravel(), effect.pointwise.ravel()
    caption = f"Estimates with their {effect.level} intervals."
    if len(values) == 1:
        low, high = (short_number(values[0] + sign * half[0]) for sign in (-1, 1))
        caption = (
            f"The estimate is {short_number(values[0])}, with a {effect.level} interval from {low} to {high}."
        )
    elif len(values) > _MOST_NAMES:
        caption = f"{min(len(values), _MOST_INTERVALS)} of {len(values):,} estimates in order of size, with "
        caption += f"their {effect.level} intervals."

    def draw(ax: Axes) -> None:
        named = len(values) <= _MOST_NAMES
        shown = np.arange(len(values)) if named else np.argsort(values)[spaced(len(values), _MOST_INTERVALS)]
        places = -np.arange(len(shown))
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.hlines(places, (values - half)[shown], (values + half)[shown], color=BLUE, lw=2 if named else 0.5)
        ax.plot(values[shown], places, "o", color=BLUE, markersize=6 if named else 2)
        frame(ax, "coefficient", "")
        axes = [spell(each.argument, each.points) for each in effect.dimensions if named]
        names = [", ".join(at) for at in product(*axes)] if axes else []
        name_ticks(ax.yaxis, places[: len(names)], names)
        ax.set_ylim(places[-1] - 0.7, 0.7)

    return View([Panel(_title(effect), draw, f"{effect.term}. {caption}")], caption)
