"""Terms with two ordered arguments: heat maps and surfaces."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from funcreg._typing import Array
from funcreg.data import Axis
from funcreg.plotting.axes import set_axis
from funcreg.plotting.effect import Dimension, Effect
from funcreg.plotting.style import INK, PALE, scale_ticks
from funcreg.plotting.text import write
from funcreg.plotting.view import Panel, View
from funcreg.results.labels import short_number, spell
from funcreg.terms.variables import Argument

_DOTS = 26


@dataclass(frozen=True, eq=False)
class Plane:
    """Values over two dimensions, and how far the simultaneous band stays from zero there."""

    x: Dimension
    y: Dimension
    values: Array
    clearance: Array


def colour_bar(ax: Axes, values: Array, levels: Array, colours: Array) -> None:
    """Draw the key to a diverging scale on the right of some axes.

    It ends in points if some values lie beyond it. Matplotlib's own bar would cost as much as the map.
    """
    left, right, tip = 1.03, 1.07, 0.04 * bool((np.abs(values) > levels[-1]).any())
    heights = np.linspace(tip, 1 - tip, len(levels))
    cells = [[(left, a), (right, a), (right, b), (left, b)] for a, b in pairwise(heights)]
    cells[0].insert(1, ((left + right) / 2, heights[0] - tip))
    cells[-1].insert(3, ((left + right) / 2, 1))
    style: dict = {"transform": ax.transAxes, "clip_on": False}
    ax.add_collection(PolyCollection(cells, color=colours, linewidth=0.2, gid="key", **style), autolim=False)
    for level in scale_ticks(levels):
        height = np.interp(level, levels, heights)
        ax.text(right + 0.02, height, short_number(level), va="center", fontsize="small", **style)


def paint(ax: Axes, plane: Plane, levels: Array, colours: Array, dots: int = _DOTS) -> None:
    """Fill the contours, and outline and dot the parts where the simultaneous band excludes zero."""
    x, y, values, clearance = plane.x.points, plane.y.points, plane.values.T, plane.clearance.T
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]], facecolor=PALE)
    if not np.nan_to_num(values).any():
        ax.contourf(x, y, np.ma.masked_invalid(values), levels=[-1, 1], colors="white")
        return
    inside = np.clip(values, 0.9999 * levels[0], 0.9999 * levels[-1])
    filled = ax.contourf(x, y, np.ma.masked_invalid(inside), levels=levels, colors=colours)
    filled.set(edgecolor=(0, 0, 0, 0.16), linewidth=0.35, antialiased=True)
    if (clearance > 0).any():
        ax.contour(x, y, np.ma.masked_invalid(clearance), levels=[0], colors=INK, linewidths=1)
        # The dots lie on an even lattice, whatever the spacing of the points.
        across, up = (np.linspace(p[0], p[-1], 2 * dots + 1)[1::2] for p in (x, y))
        rows = np.array([np.interp(across, x, row) for row in clearance])
        i, j = np.nonzero(np.array([np.interp(up, y, column) for column in rows.T]) > 0)
        ax.plot(across[i], up[j], "o", color=INK, markersize=1.3, markeredgewidth=0, gid="excludes-zero")


def marking(effect: Effect) -> str:
    """Return the sentences on colours and dots."""
    band = f"the {effect.level} simultaneous band"
    dots = (
        f"Dotted outlines mark where {band} excludes zero."
        if (effect.clearance > 0).any()
        else f"Nowhere does {band} exclude zero, so do not read much into any one patch."
    )
    grey = " Grey is out of the term's reach." if np.isnan(effect.values).any() else ""
    beyond = np.nanmax(np.abs(effect.values)) > effect.scale[0][-1]
    peak = f" A part lies beyond the scale. {extremes(effect)}" if beyond else ""
    return f"Red is positive and blue is negative. {dots}{grey}{peak}"


def extremes(effect: Effect) -> str:
    """Say where a function is largest in size."""
    if effect.is_zero:
        return "The function is zero everywhere."
    peak = np.unravel_index(np.nanargmax(np.abs(effect.values)), effect.values.shape)
    where = [
        f"{d.letter} = {spell(d.argument, d.points[[j]])[0]}"
        for d, j in zip(effect.dimensions, peak, strict=True)
    ]
    return f"The function is furthest from zero, {short_number(effect.values[peak])}, at {', '.join(where)}."


def heatmap_view(effect: Effect) -> View:
    """Show a function of two arguments from above."""

    def draw(ax: Axes) -> None:
        plane, scale = _plane(effect), effect.scale
        paint(ax, plane, *scale)
        for axis, dimension in ((ax.xaxis, plane.x), (ax.yaxis, plane.y)):
            set_axis(axis, dimension.argument, dimension.label)
        if effect.is_zero:
            ax.text(0.5, 0.5, "Set to zero", ha="center", va="center", color=INK, transform=ax.transAxes)
        else:
            colour_bar(ax, effect.values, *scale)

    alt = f"Heat map of the coefficient of {effect.term}. {extremes(effect)}"
    return View([Panel(effect.term, draw, alt, "map")], marking(effect))


def surface_view(effect: Effect) -> View:
    """Show a function of two arguments in perspective."""

    def draw(ax: Any) -> None:
        plane, (levels, colours) = _plane(effect), effect.scale
        x, y = np.meshgrid(plane.x.points, plane.y.points, indexing="ij")
        ax.plot_surface(
            x, y, plane.values, rcount=27, ccount=27, cmap=ListedColormap(colours),
            norm=BoundaryNorm(levels, len(colours)), edgecolor=(0, 0, 0, 0.25), linewidth=0.2,
        )  # fmt: skip
        for axis, dimension in ((ax.xaxis, plane.x), (ax.yaxis, plane.y)):
            set_axis(axis, dimension.argument, None, 4)
            write(axis.set_label_text, dimension.label, 28)
        ax.zaxis.set_major_locator(MaxNLocator(4))
        ax.zaxis.set_major_formatter(lambda value, _: short_number(value))
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.set_pane_color((0, 0, 0, 0.02))
        ax.tick_params(labelsize="small", pad=0)
        ax.tick_params("z", pad=5)
        ax.view_init(30, -125)
        ax.set_box_aspect(None, zoom=0.92)

    alt = f"The coefficient of {effect.term} as a surface. {extremes(effect)}"
    return View([Panel(effect.term, draw, alt, "3d")], "The same function as a surface, in the same colours.")


def _plane(effect: Effect) -> Plane:
    """Return the function; for a short window, against the lag, as it would otherwise be a thin diagonal."""
    x, y = effect.dimensions
    if not effect.window:
        return Plane(x, y, effect.values, effect.clearance)
    # Steps in the lag as long as those in time give a straight edge where the past runs out.
    steps = round(effect.window / np.diff(y.points).mean())
    lags = np.linspace(0, effect.window, steps + 1 if steps > 5 else 25)

    def by_lag(values: Array) -> Array:
        sheared = np.full((len(lags), len(y.points)), np.nan)
        for j, time in enumerate(y.points):
            if (inside := ~np.isnan(values[:, j])).any():
                sheared[:, j] = np.interp(time - lags, x.points[inside], values[inside, j])
        past = y.points - lags[:, None]
        return np.where(np.abs(past - past.clip(*x.argument.domain)) < 1e-6 * lags[-1], sheared, np.nan)

    unit = {"date": " (days)", "time": " (hours)", "duration": " (hours)"}.get(x.argument.axis.kind, "")
    lag = replace(
        x, argument=Argument(x.argument.variable, Axis(f"lag{unit}"), lags), letter="t − s", points=lags
    )
    return Plane(lag, y, by_lag(effect.values), by_lag(effect.clearance))
