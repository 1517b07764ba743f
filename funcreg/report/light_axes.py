"""Axes that are quick to make and draw, for pictures that are drawn once.

Matplotlib builds five artists for every tick, which takes most of the time of a small panel. These axes draw
all their tick marks as one line, and write their labels straight into the SVG.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator

# The height of a tall letter, over the font's size.
_ASCENT = 0.76


class _Light(Axis):
    """An axis on the left or at the bottom, with major ticks alone."""

    axis_name: str
    label_style: dict[str, Any] = {}  # noqa: RUF012 (replaced, never changed)

    def set_tick_params(self, which: str = "major", reset: bool = False, **settings: Any) -> None:
        if "labelsize" in settings:
            self.label_style = self.label_style | {"fontsize": settings["labelsize"]}

    def set_ticklabels(self, labels: Any, *, minor: bool = False, **style: Any) -> list:
        self.set_major_formatter(FixedFormatter(list(labels)))
        self.label_style = self.label_style | style
        return []

    def set_ticks(self, ticks: Any, labels: Any = None, *, minor: bool = False, **style: Any) -> list:
        self.set_major_locator(FixedLocator(ticks))
        return [] if labels is None else self.set_ticklabels(labels, **style)

    def set_clip_path(self, path: Any, transform: Any = None) -> None:
        pass

    def get_children(self) -> list:
        return [self.label]

    def _setting(self, name: str) -> Any:
        key: Any = f"{self.axis_name}tick.{name}"
        return rcParams[key]

    def _write(self, renderer: Any, texts: Sequence[str], places: Any, anchor: str, drop: float) -> None:
        """Write labels as SVG, lowered by a share of their height. The browser measures and aligns them."""
        size = FontProperties(size=self.label_style.get("fontsize")).get_size_in_points()
        style = (
            f"font: {size:.3g}px 'DejaVu Sans'; fill: {self._setting('labelcolor')}; text-anchor: {anchor}"
        )
        renderer.writer.start("g", style=style)
        for text, (x, y) in zip(texts, places, strict=True):
            y = renderer.height - y + drop * _ASCENT * size
            renderer.writer.element("text", text, x=f"{x:.1f}", y=f"{y:.1f}")
        renderer.writer.end("g")

    def draw(self, renderer: Any) -> None:
        if not self.get_visible():
            return
        along, formatter = "xy".index(self.axis_name), self.get_major_formatter()
        places, (low, high) = np.asarray(self.get_majorticklocs()), sorted(self.get_view_interval())
        labels, box = formatter.format_ticks(list(places)), self.axes.bbox
        shown = np.flatnonzero(np.abs(places - (low + high) / 2) <= (high - low) * (0.5 + 1e-9))
        feet = np.tile(box.p0, (len(shown), 1))
        feet[:, along] = self.axes.transData.transform(np.c_[places, places][shown])[:, along]
        outward = -renderer.points_to_pixels(1.0) * np.eye(2)[1 - along]
        size, pad = self._setting("major.size"), self._setting("major.pad")
        strokes = np.stack([feet, feet + size * outward, np.nan * feet], axis=1).reshape(-1, 2)
        Line2D(*strokes.T, color=self._setting("color"), linewidth=0.8, figure=self.figure).draw(renderer)
        starts = feet + (size + pad) * outward
        self._write(
            renderer, [labels[j] for j in shown], starts, "end" if along else "middle", 0.5 if along else 1
        )
        if offset := formatter.get_offset():
            corner = (box.x0, box.y1 + 4) if along else (box.x1, box.y0 - 19)
            self._write(renderer, [offset], [corner], "start" if along else "end", 0 if along else 1)
        self.label.draw(renderer)


class _LightX(_Light, XAxis):
    pass


class _LightY(_Light, YAxis):
    pass


class LightAxes(Axes):
    """Plain axes whose labels stay where `set_label_coords` puts them."""

    def __init__(self, *place: Any, **settings: Any) -> None:
        super().__init__(*place, **settings)
        # Otherwise the first tick would place them.
        self.spines[:].set_position(("outward", 0))

    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _LightX(self, clear=False), _LightY(self, clear=False)
        for side, spine in self.spines.items():
            spine.register_axis(self.yaxis if side in ("left", "right") else self.xaxis)
