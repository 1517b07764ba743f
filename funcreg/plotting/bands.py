"""Any band with its regions marked, and the contrast behind a finding."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import Locator, MaxNLocator, NullLocator

from funcreg._typing import Array
from funcreg.plotting.axes import frame, name_ticks, set_axis, time_name
from funcreg.plotting.effect import Dimension
from funcreg.plotting.lines import shade
from funcreg.plotting.maps import Plane, colour_bar, paint
from funcreg.plotting.style import BLUE, GREY, ORANGE, PURPLE, STEPS, diverging_scale
from funcreg.plotting.text import legend, write
from funcreg.plotting.view import Panel, View
from funcreg.results.findings import CURVATURE, Finding
from funcreg.results.functions import Band
from funcreg.results.labels import moments, short_number, spell
from funcreg.results.moves import Move

_MOST_PANELS, _MOST_INTERVALS = 6, 30


def band_view(band: Band, scale: tuple[Array, Array] | None = None) -> View:
    """Show a band as curves, maps or intervals, by its axes. Further axes are sliced."""
    context, shape = band._context, np.shape(band.estimate)
    spanned = [j for j, argument in enumerate(context.arguments) if argument.levels is None and shape[j] > 1]
    if not spanned:
        return View([Panel(context.title, partial(_draw_intervals, band), context.title)], "")
    spanned, held = spanned[:2], [j for j in range(len(shape)) if j not in spanned[:2]]
    slices = list(np.ndindex(*(shape[j] for j in held)))
    if len(slices) > _MOST_PANELS and any(context.arguments[j].levels is None for j in held):
        slices = [slices[j] for j in np.linspace(0, len(slices) - 1, _MOST_PANELS).round().astype(int)]
    total, panels = int(np.prod([shape[j] for j in held])), []
    for at in slices[:_MOST_PANELS]:
        index = tuple(
            at[held.index(j)] if j in held else np.argsort(context.points[j]) for j in range(len(shape))
        )
        names = [
            moments(context.arguments[j], context.points[j][[i]], str(band.grids[j].name))[0]
            for j, i in zip(held, at, strict=True)
        ]
        title = ", ".join(filter(None, [context.title, *names])) + f" (1 of {total:,})" * (
            total > _MOST_PANELS
        )
        draw = partial(_draw_curve if len(spanned) == 1 else partial(_draw_map, scale), band, spanned, index)
        panels.append(
            Panel(title, draw, f"{title}: the estimate and its band.", "map" if spanned[1:] else "plain")
        )
    return View(panels, "")


def _slice(values: object, index: tuple) -> Array:
    """Take one position of each held axis, and put the others in order."""
    values = np.asarray(values)
    for axis in reversed(range(len(index))):
        values = values.take(index[axis], axis)
    return values


def _draw_curve(band: Band, spanned: list[int], index: tuple, ax: Axes) -> None:
    context, axis = band._context, spanned[0]
    x = context.points[axis][index[axis]]
    estimate, lower, upper, signs, excludes = (
        _slice(each, index) for each in (band.estimate, band.lower, band.upper, band._signs, band._excludes)
    )
    ax.plot(x, estimate, color=BLUE, linewidth=1.8)
    kind = "simultaneous" if band.simultaneous else "pointwise"
    keys = {f"{100 * (1 - band.alpha):g}% {kind}": shade(ax, x, lower, upper, BLUE, 0.2)}
    if (
        context.is_ratio
        or context.label.startswith(("difference", "coefficient", "sensitivity"))
        or not signs.all()
    ):
        ax.axhline(float(context.is_ratio), color=GREY, linewidth=0.8, zorder=1)
    marks: dict[str, tuple[Array, dict]] = {}
    for sign, name, colour in ((1, "higher", ORANGE), (-1, "lower", PURPLE)):
        marks[name] = (signs == sign) & (excludes == sign), {"facecolor": colour, "alpha": 0.18}
        marks[f"{name}, pooled"] = (signs == sign) & (excludes != sign), {"facecolor": colour, "alpha": 0.07}
    marks["unconfirmed"] = excludes * (signs == 0), {"facecolor": GREY, "alpha": 0.2}
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
    # The shading stops below the legend, which takes a row for every two keys.
    top = 0.9 - 0.07 * (sum(where.any() for where, _ in marks.values()) // 2)
    for name, (where, style) in marks.items():
        steps = np.flatnonzero(np.diff(np.r_[0, where, 0]))
        runs = [(edges[i], edges[j]) for i, j in zip(steps, steps[1:], strict=False) if where[i]]
        if runs:
            boxes = [[(a, 0), (b, 0), (b, top), (a, top)] for a, b in runs]
            marked = PolyCollection(
                boxes, transform=ax.get_xaxis_transform(), linewidth=0, zorder=0, gid=name, **style
            )
            keys[name] = ax.add_collection(marked, autolim=False)
    frame(ax, context.arguments[axis], context.label)
    set_axis(
        ax.xaxis, context.arguments[axis], time_name(context.arguments[axis], str(band.grids[axis].name))
    )
    ax.set_xlim(x[0], x[-1])
    if context.is_ratio and lower.min() > 0 and upper.max() < np.inf:
        # A half and a double are equally far from no effect.
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(_RatioTicks())
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(lambda value, _: short_number(value))
    legend(ax, list(keys.values()), list(keys), 2)


class _RatioTicks(Locator):
    """A few round numbers on a logarithmic axis, however short or long it is."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 6 * low:
            points = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        else:
            powers = np.arange(np.floor(np.log10(low)), np.log10(high))
            points = np.outer(
                10 ** powers[powers % (1 + len(powers) // 7) == 0], [1, 2, 5] if high < 300 * low else 1
            )
        return [float(point) for point in points.flat if low <= point <= high]


def _draw_map(
    scale: tuple[Array, Array] | None, band: Band, spanned: list[int], index: tuple, ax: Axes
) -> None:
    context = band._context
    x, y = (
        Dimension(context.arguments[j], str(band.grids[j].name), context.points[j][index[j]]) for j in spanned
    )
    estimate, lower, upper, se = (
        _slice(each, index) for each in (band.estimate, band.lower, band.upper, band.se)
    )
    # Where a historical term does not reach, it has neither a value nor an error.
    estimate = np.where((se == 0) & (estimate == 0) & se.any(), np.nan, estimate)
    scale = scale or diverging_scale(np.asarray(band.estimate))
    paint(ax, Plane(x, y, estimate, np.maximum(lower, -upper) + 0 * estimate), *scale)
    for axis, dimension in ((ax.xaxis, x), (ax.yaxis, y)):
        set_axis(axis, dimension.argument, dimension.label)
    colour_bar(ax, estimate, *scale)


def _draw_intervals(band: Band, ax: Axes) -> None:
    context = band._context
    estimate, lower, upper, signs = (
        np.ravel(each)[:_MOST_INTERVALS] for each in (band.estimate, band.lower, band.upper, band._signs)
    )
    places, colours = -np.arange(len(estimate)), np.where(signs, ORANGE, BLUE).tolist()
    ax.axvline(float(context.is_ratio), color=GREY, linewidth=0.8)
    ax.hlines(places, lower, upper, color=colours, linewidth=2)
    ax.scatter(estimate, places, color=colours)
    total = np.size(band.estimate)
    frame(ax, context.label, f"first {len(places)} of {total:,}" * (total > len(places)))
    axes = [
        spell(argument, points) for argument, points in zip(context.arguments, context.points, strict=True)
    ]
    positions = list(np.ndindex(*np.shape(band.estimate)))[: len(places)]
    name_ticks(
        ax.yaxis, places, [", ".join(names[j] for names, j in zip(axes, at, strict=True)) for at in positions]
    )
    ax.set_ylim(places[-1] - 0.7, 0.7)


def finding_view(finding: Finding) -> View | None:
    """Show the curves that a finding compares, and the band for what goes with them."""
    panels = [
        Panel(f"The two curves of {move.variable} compared", partial(_draw_move, move), f"{move.words}.")
        for move in finding.moves
        if move.argument
    ]
    caption = [
        "The curves compared lie one standard deviation either side of the mean, along a principal component."
    ] * bool(panels)
    if finding.band and finding.band.grids:
        context, draw = finding.band._context, band_view(finding.band).panels[0].draw
        if context.title == CURVATURE:
            title = "Their average, against the middle"
        else:
            title = "What goes with them" if panels else context.title
        caption += [f"The {context.label} for {context.title}."] * (not panels and context.title != CURVATURE)
        panels.append(Panel(title, draw, finding.sentences[0]))
        caption.append("The band holds at all times at once, and for every comparison that was tried.")
        caption.append("Regions are shaded." if finding.band._signs.any() else "No region was found.")
    return View(panels, " ".join(caption), min(len(panels), 3)) if panels else None


def _draw_move(move: Move, ax: Axes) -> None:
    assert move.argument is not None
    x, high, low = move.argument.grid, move.high.values[0], move.low.values[0]
    # A pattern that is small beside the curves themselves shows only as a difference.
    if np.abs(high - low).max() < 0.1 * np.ptp(high):
        ax.plot(x, high - low, color=STEPS[-1], linewidth=1.6)
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        frame(ax, move.argument, f"difference in {move.variable}")
    else:
        lines = [
            ax.plot(x, each, color=c, linewidth=1.6)[0] for each, c in ((high, STEPS[-1]), (low, STEPS[0]))
        ]
        frame(ax, move.argument, move.variable)
        legend(ax, lines, ["this curve", "rather than this"])
    write(ax.set_xlabel, time_name(move.argument, "s"))
