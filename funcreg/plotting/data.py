"""The data, and the fitted curves."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from funcreg._typing import Array
from funcreg.plotting.axes import frame, time_name
from funcreg.plotting.sample import MOST_PREDICTORS, Sample
from funcreg.plotting.style import BLUE, PALE
from funcreg.plotting.text import write
from funcreg.plotting.view import Panel, View
from funcreg.results.labels import short_number
from funcreg.terms.variables import Argument, evaluate_curves


def data_view(sample: Sample) -> View:
    """Show the response, and each predictor that is a curve."""
    design = sample.fit.design
    name, time = design.response.expression.label, design.response.time
    is_binary = time and sample.is_binary
    if time and is_binary:
        panels = [
            Panel(f"Response: {name}", partial(_draw_events, sample, time), f"When {name} is 1, by subject.")
        ]
    elif time:
        panels = [curves_panel(sample, f"Response: {name}", time, sample.times, sample.observed)]
    else:
        values = sample.fit.design.response.observed(sample.fit.sample.data)[0][:, 0]
        panels = [Panel(f"Response: {name}", partial(_draw_histogram, values, name), f"Histogram of {name}.")]
    predictors = {r.expression.label: r.expression for f in design.factors.values() for r in f.readers}
    for label, expression in list(predictors.items())[:MOST_PREDICTORS]:
        curves = evaluate_curves(expression, sample.data)
        argument = Argument.of(label, curves)
        panels.append(curves_panel(sample, f"Predictor: {label}", argument, curves.grid, curves.values, "s"))
    caption = f"The distribution of {name}."
    if time or predictors:
        caption = (
            "Each line joins one subject's observed points. A subject keeps its colour in every panel, "
            f"from purple for the lowest {'average ' * bool(time)}{name} to yellow-green for the highest."
            f"{sample.remark}"
        )
    if is_binary:
        caption = f"Rows are subjects, dark where {name} is 1, in order of their averages.{sample.remark}"
    caption += f" Only the first {MOST_PREDICTORS} predictors are shown." * (
        len(predictors) > MOST_PREDICTORS
    )
    return View(panels, caption, 2 if len(panels) == 4 else min(len(panels), 3))


def fitted_view(sample: Sample, span: Array | None = None) -> View:
    """Show the fitted curves, on an axis that also holds the values in `span`."""
    time = sample.fit.design.response.time
    assert time is not None
    panel = curves_panel(sample, "Fitted curves", time, sample.times, sample.fitted, span=span)
    return View([panel], f"The model's curve for each subject, coloured as in the data.{sample.remark}")


def curves_panel(
    sample: Sample, title: str, argument: Argument, times: Array, values: Array, letter: str = "t",
    span: Array | None = None,
) -> Panel:  # fmt: skip
    """Return a panel with one line for each subject."""

    def draw(ax: Axes) -> None:
        if span is not None:
            ax.update_datalim([(argument.domain[0], np.nanmin(span)), (argument.domain[0], np.nanmax(span))])
        sample.draw_curves(ax, times, values)
        frame(ax, argument, argument.variable)
        write(ax.set_xlabel, time_name(argument, letter))

    low, high = (short_number(limit(values[sample.drawn])) for limit in (np.nanmin, np.nanmax))
    return Panel(title, draw, f"{title}. {len(sample.drawn)} curves with values from {low} to {high}.")


def _draw_events(sample: Sample, time: Argument, ax: Axes) -> None:
    rows = sample.observed[sample.drawn]
    rows = rows[np.argsort(np.nanmean(rows, axis=1), kind="stable")]
    colours = ListedColormap(["white", BLUE]).with_extremes(bad=PALE)
    ax.pcolormesh(
        sample.times,
        np.arange(len(rows)) + 1,
        rows,
        cmap=colours,
        vmin=0,
        vmax=1,
        shading="nearest",
        rasterized=True,
    )
    frame(ax, time, "subjects")


def _draw_histogram(values: Array, name: str, ax: Axes) -> None:
    bins: Any = int(np.clip(np.sqrt(len(values)), 5, 30))
    is_count = np.ptp(values) < 30 and np.all(values == values.round())
    if is_count:
        bins = np.arange(values.min() - 0.5, values.max() + 1)
    ax.hist(values, bins, color=BLUE, alpha=0.75, rwidth=0.92)
    frame(ax, name, "subjects")
    ax.locator_params("x", integer=is_count)
