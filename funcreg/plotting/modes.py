"""The readable view of a nonlinear term: move the predictor, and watch the prediction."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from funcreg._typing import Array
from funcreg.fitting.fit import Fit
from funcreg.inference.contrasts import variables_of
from funcreg.plotting.axes import frame, line_points, time_name
from funcreg.plotting.effect import factors_of
from funcreg.plotting.style import BLUE, INK, ORANGE, STEPS, zero_line
from funcreg.plotting.text import legend, write
from funcreg.plotting.variation import Mode, change, find_modes, has_modes, linear_change
from funcreg.plotting.view import Panel, View
from funcreg.results.contrasts import link_name
from funcreg.results.labels import short_number
from funcreg.results.moves import is_kernel
from funcreg.terms.variables import Argument

_MODES = 3


def moved_variables(fit: Fit, term: str) -> tuple[str, ...]:
    """Return the one or two predictors whose modes show a term, or none if it is linear in the curves."""
    if is_kernel(fit.design, term):
        return tuple(name for name in variables_of(fit.design, term) if name in fit.design.axes)[:1]
    names = [factor.expression.label for factor in factors_of(fit.design, term) if factor.takes_curve]
    distinct = tuple(dict.fromkeys(names))[:2]
    return distinct if len(names) > 1 and all(has_modes(fit, name) for name in distinct) else ()


def modes_view(fit: Fit, variables: Sequence[str]) -> View:
    """Show one predictor's modes beside the linear part, or how two predictors change each other's effect."""
    time = fit.design.response.time
    times = line_points(time, 122) if time else fit.design.response.points()
    panels = []
    if len(variables) == 1:
        for number, mode in enumerate(find_modes(fit, variables[0], times, _MODES), start=1):
            scores = _scores(mode, time)
            changes = {
                "Whole model": change(fit, times, mode, scores),
                "Linear part alone": linear_change(fit, times, mode, scores),
            }
            panels += _row(fit, times, mode, number, changes)
        story = (
            "beside what the linear part alone would do. Where they differ, the nonlinear terms are at work."
        )
    else:
        pair = [find_modes(fit, name, times, 1)[0] for name in variables]
        for mode, other in (pair, pair[::-1]):
            scores, name = _scores(mode, time), other.argument.variable
            changes = {
                f"With {name} at {_deviations(at / 2)}": change(fit, times, mode, scores, (other, at / 2))
                for at in other.reach
            }
            panels += _row(fit, times, mode, 1, changes)
        story = "with the other predictor low and high on its own first mode. They differ by the interaction."
    scalars = "their averages" if fit.training else "zero or their reference levels"
    caption = (
        "Each row moves a predictor from its mean curve (dashed) along one of the main ways in which the "
        "subjects differ, by up to two standard deviations (SD). It then shows how the predicted "
        f"{link_name(fit)} changes, {story}"
        + f" Scalars are held at {scalars}."
        * bool(fit.design.coding.parts)
    )
    return View(panels, caption, 3 if time else 2)


def _steps(mode: Mode) -> Array:
    return np.array([mode.reach[0], mode.reach[0] / 2, mode.reach[1] / 2, mode.reach[1]])


def _scores(mode: Mode, time: Argument | None) -> Array:
    return _steps(mode) if time else np.linspace(*mode.reach, 41)


def _deviations(score: float) -> str:
    return f"{'+' * int(score > 0)}{short_number(round(score, 1))} SD"


def _row(fit: Fit, times: Array, mode: Mode, number: int, changes: dict[str, Array]) -> list[Panel]:
    time, label, variable = fit.design.response.time, f"change in {link_name(fit)}", mode.argument.variable
    share = f"{mode.share:.0%}" if 0.01 <= mode.share < 0.99 else f"{mode.share:.2%}"
    along = f"along mode {number} of {variable}"
    title = f"Mode {number} of {variable}: {share} of variance"
    panels = [Panel(title, partial(_draw_mode, mode), f"The mean curve, and curves moved {along}.")]
    if time is None:
        draw = partial(_draw_against_score, _scores(mode, None), changes, label)
        return [*panels, Panel(f"Prediction along mode {number}", draw, f"The {label} {along}.")]
    every = np.array(list(changes.values()))
    for name, rows in changes.items():
        draw = partial(_draw_changes, time, times, rows, (every.min(), every.max()), label)
        span = f"from {short_number(rows.min())} to {short_number(rows.max())}"
        panels.append(Panel(name, draw, f"{name}: the {label} {along} runs {span}."))
    return panels


def _draw_mode(mode: Mode, ax: Axes) -> None:
    ax.plot(mode.points, mode.mean, color=INK, linewidth=1, linestyle="--")
    steps = _steps(mode)
    lines = [
        ax.plot(mode.points, mode.mean + score * mode.shape, color=colour, linewidth=1.4)[0]
        for score, colour in zip(steps, STEPS, strict=True)
    ]
    frame(ax, mode.argument, mode.argument.variable)
    write(ax.set_xlabel, time_name(mode.argument, "s"))
    legend(ax, lines, [_deviations(score) for score in steps], 2)


def _draw_changes(time: Argument, times: Array, rows: Array, span: tuple, label: str, ax: Axes) -> None:
    zero_line(ax)
    for row, colour in zip(rows, STEPS, strict=True):
        ax.plot(times, row, color=colour, linewidth=1.6)
    ax.update_datalim([(times[0], span[0]), (times[0], span[1])])
    frame(ax, time, label)


def _draw_against_score(scores: Array, changes: dict[str, Array], label: str, ax: Axes) -> None:
    zero_line(ax)
    lines = [
        ax.plot(scores, rows[:, 0], style, color=colour, linewidth=1.8)[0]
        for rows, colour, style in zip(changes.values(), (BLUE, ORANGE), ("-", "--"), strict=True)
    ]
    frame(ax, "score on the mode (SD)", label)
    legend(ax, lines, list(changes))
