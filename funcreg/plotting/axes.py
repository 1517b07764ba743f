"""Axes in the user's own names, units and dates."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from funcreg._typing import Array
from funcreg.inference.bands import spaced
from funcreg.plotting.text import literal, write
from funcreg.results.labels import MONTHS, duration_unit, spell
from funcreg.terms.variables import Argument

_ROUND = [1, 2, 5, 10]


def ticks(argument: Argument, most: int = 6) -> tuple[Array, list[str]]:
    """Return round points inside the domain, and their labels."""
    (low, high), kind = argument.domain, argument.axis.kind
    if kind == "date":
        return _date_ticks(argument, most)
    if kind == "month":
        points = np.arange(np.ceil(low), high + 0.5)
        points = points[:: -(-len(points) // most)]
        return points, [name[:3] if name.isascii() else name for name in spell(argument, points)]
    unit = 60 if kind == "time" and high - low < 3 else duration_unit(argument)[0]
    steps = [1, 1.5, 2, 3, 6, 10] if kind == "time" else _ROUND
    locator = MaxNLocator(most - (kind == "time"), steps=steps, integer=argument.axis.whole or kind == "time")
    points = np.asarray(locator.tick_values(low * unit, high * unit)) / unit
    points = points[(points >= low - 1e-9 * (high - low)) & (points <= high + 1e-9 * (high - low))]
    return points, spell(argument, points)


def _date_ticks(argument: Argument, most: int) -> tuple[Array, list[str]]:
    first, last = argument.axis.to_dates(np.array(argument.domain)).to_pydatetime()
    zone = first.tzinfo or dt.UTC
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=12)
    numbers = np.asarray(locator.tick_values(first.replace(tzinfo=zone), last.replace(tzinfo=zone)))
    epoch = dates.date2num(pd.Timestamp(0))
    numbers = numbers[(numbers - epoch >= argument.domain[0]) & (numbers - epoch <= argument.domain[1])]
    numbers = numbers[:: max(-(-len(numbers) // min(most, 5)), 1)]
    stamps = argument.axis.to_dates(numbers - epoch).tz_localize(None)
    if (stamps == stamps.normalize()).all() and (stamps.day > 1).any():
        # Matplotlib names the month only on its first day, which may not be among these.
        return numbers - epoch, [f"{stamp.day} {MONTHS[stamp.month - 1]}" for stamp in stamps]
    return numbers - epoch, dates.ConciseDateFormatter(locator, zone).format_ticks(list(numbers))


def time_name(argument: Argument, letter: str = "t") -> str:
    """Return the name of a curve's axis."""
    kind = argument.axis.kind
    return argument.axis.name or {"number": letter, "time": "time of day", "duration": "time"}.get(kind, kind)


def argument_label(argument: Argument, letter: str) -> str:
    """Return the label of a coefficient function's axis, such as "s: day of temp"."""
    if letter == argument.variable and argument.axis.name == letter:
        return letter
    name = time_name(argument, "")
    return f"{letter}: {name} of {argument.variable}" if name else f"{letter}, along {argument.variable}"


def set_axis(axis: Any, argument: Argument, label: str | None, most: int = 6) -> None:
    """Give the x or y axis the ticks and the label of an argument."""
    if argument.axis.kind == "number":
        axis.set_major_locator(MaxNLocator(most, steps=_ROUND, integer=argument.axis.whole))
    else:
        name_ticks(axis, *ticks(argument, most))
    if label:
        write(axis.set_label_text, label + f" ({argument.axis.unit})" * bool(argument.axis.unit))


def name_ticks(axis: Any, points: Array, names: Sequence[object]) -> None:
    """Put names at some points of an axis."""
    texts, style = literal(names, 26)
    axis.set_ticks(points, texts, **style)


def frame(ax: Axes, x: str | Argument, y: str) -> None:
    """Label and tidy a line or scatter plot, whose horizontal axis may be that of a curve."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=_ROUND))
    write(ax.set_ylabel, y, 36)
    if isinstance(x, str):
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=_ROUND))
        write(ax.set_xlabel, x)
    else:
        set_axis(ax.xaxis, x, time_name(x))
        ax.set_xlim(x.domain)


def own_points(argument: Argument, most: int) -> Array:
    """Return up to `most` of the data's own points, spread over the domain."""
    grid = argument.grid
    if len(grid) <= most:
        return grid
    nearest = np.interp(np.linspace(*argument.domain, most), grid, np.arange(len(grid))).round()
    found = np.unique(nearest.astype(int))
    return grid[found if 2 * len(found) > most else spaced(len(grid), most)]


def line_points(argument: Argument, most: int) -> Array:
    """Return the points of a line: the data's own, unless they are so few that it would look angular."""
    return own_points(argument, most) if len(argument.grid) >= 20 else smooth_points(argument, min(most, 61))


def smooth_points(argument: Argument, about: int) -> Array:
    """Return the data's own points, thinned or filled in to about so many."""
    points = own_points(argument, about)
    pieces = np.maximum(np.round(np.diff(points) * (about - 1) / np.ptp(points) - 0.01), 1).astype(int)
    filled = [
        np.linspace(a, b, n, endpoint=False) for a, b, n in zip(points, points[1:], pieces, strict=False)
    ]
    return np.concatenate([*filled, points[-1:]])
