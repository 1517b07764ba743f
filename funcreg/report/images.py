"""Panels as SVG images. Their text stays text, so that the browser finds a font for any script."""

import base64
import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from funcreg.plotting.view import Panel, View
from funcreg.report.light_axes import LightAxes

_STYLE = {
    "svg.fonttype": "none", "svg.hashsalt": "funcreg", "font.family": "DejaVu Sans", "font.size": 9.5,
    "text.color": "#1f2933", "axes.labelcolor": "#323f4b", "axes.edgecolor": "#9aa5b1", "axes.linewidth": 0.7,
    "xtick.color": "#9aa5b1", "ytick.color": "#9aa5b1", "xtick.labelcolor": "#52606d",
    "ytick.labelcolor": "#52606d", "xtick.major.size": 3, "ytick.major.size": 3, "grid.color": "#d9dee3",
    "grid.linewidth": 0.5, "axes.formatter.limits": (-4, 6), "axes.titley": 1.0,
}  # fmt: skip
_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
# Styles and warning filters belong to the process, so only one report at a time may borrow them.
_BORROWING = threading.RLock()


@dataclass(frozen=True)
class Image:
    """A panel, ready for an ``<img>``."""

    title: str
    alt: str
    source: str
    width: int
    height: int


@dataclass(frozen=True)
class Plate:
    """Images in rows of `columns`, over one caption."""

    images: list[Image]
    caption: str
    columns: int
    is_wide: bool


@contextmanager
def house_style() -> Iterator[None]:
    """Draw the same whatever the user's matplotlib settings, and put those back afterwards."""
    with _BORROWING, style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def engrave(view: View) -> Plate:
    """Draw the panels of a view."""
    size = {1: (4.5, 3.2), 2: (4.5, 3.0)}.get(view.columns, (3.4, 2.6))
    images = [_image(panel, size) for panel in view.panels]
    return Plate(images, view.caption, view.columns, view.columns > 1 or bool(view.panels[0].grid))


def _image(panel: Panel, size: tuple[float, float]) -> Image:
    # Margins are set by hand, since a layout engine would draw everything twice.
    if panel.grid:
        size = (8.6, 1.95 * panel.grid[0] + 0.5)
        figure = Figure(size)
        spare = (4 - panel.grid[1]) * 0.9
        _margins(figure, 0.68 + spare, 0.65 + spare, 0.46, 0.25)
        gaps, light = {"wspace": 0.09, "hspace": 0.2}, {"axes_class": LightAxes}
        panel.draw(axes := figure.subplots(*panel.grid, squeeze=False, gridspec_kw=gaps, subplot_kw=light))
        left = max(_left_margin(ax) for ax in axes[:, 0])
        for ax in axes.flat:
            _place_labels(ax, min(left, 0.68), 0.24)
    elif panel.form == "3d":
        figure = Figure(size := (size[0], size[1] + 0.4))
        panel.draw(figure.add_axes((0.02, 0.03, 1, 1.05), projection="3d"))
    else:
        is_map = panel.form == "map"
        figure = Figure(size := (size[0], size[1] + 0.4 * is_map))
        panel.draw(ax := figure.add_subplot(axes_class=LightAxes))
        left, right = _left_margin(ax), 0.85 if is_map else 0.25
        _margins(figure, left, right, 0.48, 0.2)
        _place_labels(ax, left, 0.27)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    source = "data:image/svg+xml;base64," + base64.b64encode(_compact(svg.getvalue()).encode()).decode()
    return Image(panel.title, panel.alt, source, round(100 * size[0]), round(100 * size[1]))


def _margins(figure: Figure, left: float, right: float, bottom: float, top: float) -> None:
    width, height = figure.get_size_inches()
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)


def _place_labels(ax: Any, left: float, below: float) -> None:
    """Put the axes' labels so many inches from their edges."""
    width, height = ax.get_position().size * ax.figure.get_size_inches()
    ax.xaxis.set_label_coords(0.5, -below / height)
    ax.yaxis.set_label_coords((0.17 - left) / width, 0.5)


def _left_margin(ax: Any) -> float:
    """Return the inches that the tick labels and the label of the vertical axis need."""
    labels = ax.yaxis.get_major_formatter().format_ticks(ax.yaxis.get_majorticklocs())
    widths = [
        sum(0.085 if character.isascii() or character == "−" else 0.135 for character in text)
        for text in labels
    ]
    return min(0.36 + max([0.17, *widths]), 2.4)


def _compact(svg: str) -> str:
    """Drop the digits that no screen shows, and name fonts that every system has."""
    svg = svg[svg.index("<svg") :].replace("'DejaVu Sans'", _FONTS)
    return re.sub(r' d="M [^"<>]*"(?= clip-path)', _shorten_path, svg)


def _shorten_path(match: re.Match) -> str:
    return re.sub(r"(?<=\.\d)\d+| \n(?=[A-Za-z])", "", match.group())
