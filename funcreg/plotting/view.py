"""What a figure shows, apart from where it is drawn: on the screen, on the user's axes or in a report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from funcreg.exceptions import ModelError
from funcreg.plotting.text import installed_fonts, write


@dataclass(frozen=True, eq=False)
class Panel:
    """One picture.

    Attributes
    ----------
    title : str
    draw : callable
        Takes the axes, or a two-dimensional array of them if there is a `grid`.
    alt : str
        What it shows, for those who cannot see it.
    form : {"plain", "map", "3d"}
        A map has a colour bar on its right.
    grid : tuple or None
        The rows and columns of small axes.
    """

    title: str
    draw: Callable[[Any], None]
    alt: str
    form: str = "plain"
    grid: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class View:
    """Panels that belong together, in rows of `columns`, with a caption on how to read them."""

    panels: Sequence[Panel]
    caption: str
    columns: int = 1


def show(views: Sequence[View], ax: Any) -> Figure:
    """Draw on the user's axes, or else on a new pyplot figure, and return the figure."""
    panels = [panel for view in views for panel in view.panels]
    with installed_fonts():
        if ax is None:
            return _new_figure(panels, max(view.columns for view in views))
        given = _checked(ax, panels)
        for panel in panels:
            count = prod(panel.grid or (1,))
            own, given = given[:count], given[count:]
            _draw(panel, own.reshape(panel.grid) if panel.grid else own[0])
    return np.ravel(ax)[0].figure.figure


def _draw(panel: Panel, axes: Any) -> None:
    panel.draw(axes)
    if not panel.grid:
        write(axes.set_title, panel.title, 52, fontsize="medium")


def _checked(ax: Any, panels: Sequence[Panel]) -> np.ndarray:
    given = np.ravel(np.asarray(ax, dtype=object))
    forms = [panel.form for panel in panels for _ in range(prod(panel.grid or (1,)))]
    if not all(isinstance(each, Axes) for each in given):
        raise ModelError(
            f"ax must be matplotlib axes, not {type(ax).__name__}. Make them with plt.subplots()."
        )
    if len(given) != len(forms):
        raise ModelError(
            f"This figure needs {len(forms)} axes, but ax has {len(given)}. Give as many, leave ax out, "
            "or choose a term or a kind with one panel."
        )
    if any((form == "3d") != (each.name == "3d") for form, each in zip(forms, given, strict=True)):
        raise ModelError("A surface, and nothing else, needs axes made with subplot_kw={'projection': '3d'}.")
    return given


def _new_figure(panels: Sequence[Panel], columns: int) -> Figure:
    # Only pyplot's figures appear in notebooks and under plt.show().
    from matplotlib import pyplot

    singles = [panel for panel in panels if not panel.grid]
    if columns == 1:
        columns = 2 if len(singles) == 4 else int(np.clip(len(singles), 1, 3))
    parts = ([singles] if singles else []) + [[panel] for panel in panels if panel.grid]
    heights = [2.1 * p[0].grid[0] + 0.7 if p[0].grid else 3.5 * -(-len(p) // columns) for p in parts]
    width = max(2.2 * p[0].grid[1] + 1.4 if p[0].grid else 4.3 * columns + 1 for p in parts)
    figure = pyplot.figure(figsize=(width, sum(heights)), layout="constrained")
    holders: Any = [figure] if len(parts) == 1 else figure.subfigures(len(parts), height_ratios=heights)
    for holder, part in zip(holders, parts, strict=True):
        if grid := part[0].grid:
            _draw(part[0], holder.subplots(*grid, squeeze=False))
            write(holder.suptitle, part[0].title, 80, fontsize="medium")
            continue
        cells = holder.add_gridspec(-(-len(part) // columns), columns)
        for j, panel in enumerate(part):
            _draw(panel, holder.add_subplot(cells[j], projection="3d" if panel.form == "3d" else None))
    return figure
