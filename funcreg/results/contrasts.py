"""Bands for contrasts, with the test of their regions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.data import Curves
from funcreg.exceptions import DataError, ModelError, warn
from funcreg.fitting.fit import Fit
from funcreg.fitting.recipe import one_of
from funcreg.inference import contrasts
from funcreg.inference.analysis import Analysis
from funcreg.inference.bands import check_level
from funcreg.inference.contrasts import Contrast, Setting, error_rows
from funcreg.inference.covariance import Covariance
from funcreg.inference.regions import Detection, Scores, detect
from funcreg.results.functions import Band, Context, as_ratios
from funcreg.results.labels import short_number, spell
from funcreg.results.stretches import closes
from funcreg.tuning import TUNING

_MOST_LEVELS = 30
Evidence: TypeAlias = tuple[list[Scores], Array] | str | None


def ratio_name(fit: Fit) -> str | None:
    """Name the exponential of a difference of links, if it has a meaning."""
    return "ratio" if _logged(fit) else fit.estimate.family.ratio


def _logged(fit: Fit) -> str | None:
    """Return y if the response is log(y), whose differences are logs of ratios of geometric means."""
    expression = fit.design.response.expression
    is_log = not fit.family and re.fullmatch(r"(np\.)?log\((\w+|`[^`]*`)\)", expression.text)
    return expression.variables[0] if is_log else None


def response_name(fit: Fit) -> str:
    """Name the response, with the level that counts as the event if it is text."""
    label, levels = fit.design.response.expression.label, fit.recipe.outcome.levels
    return f"{label} = {levels[1]}" if levels else label


def link_name(fit: Fit) -> str:
    """Name the scale on which the terms add up."""
    return fit.estimate.family.scale_label(response_name(fit))


def outcome_name(fit: Fit, scale: str) -> str:
    """Name what goes up or down when a contrast on some scale does."""
    name = response_name(fit)
    if scale == "ratio":
        noun = str(ratio_name(fit)).removesuffix("ratio")
        return f"{noun}of {name}" if noun else _logged(fit) or name
    if scale == "link":
        return link_name(fit)
    return f"probability of {name}" if fit.estimate.family.name == "binomial" else name


def contrast_band(
    analysis: Analysis, a: Any, b: Any, t: Any, alpha: float, simultaneous: bool, scale: str
) -> Band:
    """Read the user's two sides, and return the band for their difference."""
    fit, times = analysis.fit, analysis.fit.design.response.points(t)
    sides = [contrasts.read_setting(fit, side) for side in ([a] if b is None else [a, b])]
    if b is None and scale == "ratio":
        raise ModelError("A ratio needs two sides. Give b, or another scale.")
    warn(dict.fromkeys(note for side in sides for note in extrapolations(analysis, side)))
    contrast = Contrast(fit, tuple(zip((1.0, -1.0), sides, strict=False)), times)
    title = " against ".join(describe(side) for side in sides)
    return family_bands(analysis, [contrast], [title], alpha, simultaneous, scale)[0]


def pairwise_bands(analysis: Analysis, variable: str, t: Any, alpha: float, scale: str) -> dict[tuple, Band]:
    """Compare every two levels of a variable."""
    fit, design = analysis.fit, analysis.fit.design
    levels, times = (
        contrasts.levels_of(design, contrasts.check_variable(design, variable)),
        design.response.points(t),
    )
    if levels is None:
        raise DataError(
            f"{variable} has no levels to compare. Use contrast with two of its values, or write "
            f"C({variable})."
        )
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{variable} has {len(levels):,} levels, and pairwise takes {_MOST_LEVELS}. Use contrast for the "
            "pairs that matter."
        )
    pairs = [(later, earlier) for earlier, later in combinations(levels, 2)]
    family = [Contrast(fit, ((1.0, {variable: a}), (-1.0, {variable: b})), times) for a, b in pairs]
    titles = [f"{variable} = {a} against {b}" for a, b in pairs]
    return dict(zip(pairs, family_bands(analysis, family, titles, alpha, True, scale), strict=True))


def describe(setting: Setting) -> str:
    """Name a setting."""
    parts = (f"{name} = {_shown(value)}" for name, value in setting.items())
    return ", ".join(parts) or "the average subject"


def _shown(value: Any) -> str:
    if isinstance(value, Curves):
        return value.index[0] if isinstance(value.index[0], str) else "a given curve"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def extrapolations(analysis: Analysis, setting: Setting) -> list[str]:
    """Return the notes on a setting that lies outside the training data."""
    design, before = analysis.fit.design, contrasts.anyone(analysis.fit)
    notes = [
        [*design.notes(d), *analysis.reach.notes(design, d)]
        for d in (before, contrasts.with_setting(before, setting))
    ]
    return [note for note in notes[1] if note not in notes[0]]


def family_bands(
    analysis: Analysis,
    family: Sequence[Contrast],
    titles: Sequence[str],
    alpha: float,
    simultaneous: bool,
    scale: str,
) -> list[Band]:
    """Return bands and regions that hold for several contrasts at once."""
    fit, alpha = analysis.fit, check_level(alpha)
    if one_of("scale", scale, ("response", "link", "ratio")) == "ratio" and not ratio_name(fit):
        raise ModelError(
            "scale='ratio' needs a log or a logit link, or log(y) as the response. Leave scale out."
        )
    covariance, nonlinear = analysis.covariance(), bool(fit.family) and scale == "response"
    with one_thread():
        linear = [c.response() if nonlinear else (c.link(), c.weights) for c in family]
        errors, maxima = [], np.zeros(1)
        for contrast, (_, weights) in zip(family, linear, strict=True):
            rows = error_rows(covariance, weights, contrast.psi)
            errors.append(se := np.linalg.norm(rows, axis=0))
            if simultaneous:
                scales = np.divide(1, se, out=np.zeros_like(se), where=se > 1e-12 * se.max())
                maxima = np.maximum(maxima, np.abs(covariance.draws(rows * scales)).max(axis=1))
        is_joint = simultaneous and len(family) * len(family[0].times) > 1
        critical = float(covariance.simultaneous(maxima, alpha)) if is_joint else covariance.pointwise(alpha)
        found = _evidence(family, simultaneous, nonlinear)
        detections, reasons = _test(analysis, family, found if simultaneous else None, alpha, nonlinear)
    if (nonlinear or len(family[0].parts) == 1) and {"offset", "exposure"} & set(fit.recipe.outcome.options):
        reasons.append("The means are those at an offset of 0, and for one unit of exposure.")
    time, times, bands = fit.design.response.time, family[0].times, []
    for j, (contrast, title, (estimate, weights), se) in enumerate(
        zip(family, titles, linear, errors, strict=True)
    ):
        raw = None
        if isinstance(found, tuple) and found[0][j].scale and not fit.family and len(contrast.parts) > 1:
            raw = found[0][j], found[1]
        parts = [estimate, se, estimate - critical * se, estimate + critical * se]
        if scale == "ratio":
            parts = as_ratios(parts)
        elif nonlinear and len(contrast.parts) == 1:
            # A mean's band is laid out on the scale of the link, so that it stays within the range.
            link, half = fit.family.link(estimate), critical * se * fit.family.link.deriv(estimate)
            parts[2:] = np.sort([fit.mean(link - half), fit.mean(link + half)], axis=0)
        context = Context(
            title, _label(contrast, scale), (time,) if time else (), (times,) if time else (), covariance,
            partial(_summed_errors, covariance, weights, contrast.psi), scale == "ratio", detections[j], raw,
        )  # fmt: skip
        grids = (time.labels(times).rename("t"),) if time else ()
        estimate, se, lower, upper = (part.reshape([len(grid) for grid in grids]) for part in parts)
        band = Band(estimate, se, lower, upper, grids, alpha, bool(simultaneous), context)
        bands.append(replace(band, notes=(*reasons, *_disagreements(band))))
    return bands


def _label(contrast: Contrast, scale: str) -> str:
    fit = contrast.fit
    if scale == "ratio":
        return str(ratio_name(fit))
    name = outcome_name(fit, scale)
    return name if len(contrast.parts) == 1 else f"difference in {name}"


def _summed_errors(covariance: Covariance, weights: Array, psi: Array, along: Array) -> Array:
    return error_rows(covariance, weights, psi) @ along


def _evidence(family: Sequence[Contrast], simultaneous: bool, nonlinear: bool) -> Evidence:
    """Return what the raw curves say of the contrasts, or why they cannot, or None if it has no use."""
    fit = family[0].fit
    # A mean on the response's scale is not zero where its link is.
    if not (fit.design.response.time and family[0].terms) or (nonlinear and len(family[0].parts) == 1):
        return None
    return contrasts.evidence(family) if simultaneous or not fit.family else None


def _test(
    analysis: Analysis, family: Sequence[Contrast], found: Evidence, alpha: float, nonlinear: bool
) -> tuple[Sequence[Detection | None], list[str]]:
    """Return the test of each contrast's regions, or else why the band decides alone."""
    time, none = analysis.fit.design.response.time, [None] * len(family)
    if time is None or found is None:
        return none, []
    if isinstance(found, str):
        return none, [
            f"Regions are where the band excludes zero. The more powerful test does not apply, as {found}."
        ]
    scores, cells = found
    detections = detect(scores, alpha, closes(time, family[0].times), analysis.seed)
    notes = []
    if detections[0].freedom is not None and (least := min(each.freedom for each in scores)) < 20:
        notes.append(
            f"A contrast here has only about {least:.0f} degrees of freedom, as few independent subjects "
            "bear on it. Only a large effect can be found, and a region's extent is rough."
        )
    pairs = zip(scores, detections, strict=True)
    if any(abs(each.skewness) > TUNING.skewed_contrast and found.signs.any() for each, found in pairs):
        notes.append(
            "The residuals are skewed, and the two sides differ in size or spread. A false region is then up "
            "to three times as likely as alpha says. Transform the response, for example by log()."
        )
    # Under a link such as the inverse, the mean falls as the linear predictor rises.
    way = int(np.sign(analysis.fit.family.link.deriv(0.5))) if nonlinear else 1
    return [replace(each, signs=way * each.signs[cells]) for each in detections], notes


def _disagreements(band: Band) -> list[str]:
    """Say where the regions and the band do not tell the same story."""
    detection, null = band._context.detection, "one" if band._context.is_ratio else "zero"
    if detection is None:
        return []
    if band._is_unconfirmed:
        return [
            f"The band excludes {null} at some times, but no region is reported, as a test that rests on "
            f"fewer assumptions does not confirm it (p = {detection.pvalue:.2g})."
        ]
    table, notes = band._regions, []
    if (band._signs != band._excludes).any():
        notes.append(
            f"The band includes {null} within a region. The test of regions pools neighbouring times and "
            "does not shrink the estimate, so it finds weaker effects."
        )
    if (table["evidence"] == "shape").any():
        notes.append(
            "The effect shows only against the rest of the curve. That there is one is established, but its "
            "place and sign are the best match and no more."
        )
    size = table["sign"] * (table["peak"] - band._context.is_ratio)
    if (size <= 1e-3 * np.mean(band.se)).any():
        notes.append(
            "Smoothing has removed from the estimate an effect that the test finds in the raw curves."
        )
    return notes


def region_rows(band: Band) -> pd.DataFrame:
    """Return a band's regions as text."""
    table, context = band._regions, band._context
    table = table.dropna(axis=1, how="all") if len(table) else table
    times = dict.fromkeys(("start", "end", "peak_time"), context.arguments[-1]) if context.arguments else {}
    for argument, grid in zip(context.arguments[:-1], band.grids, strict=False):
        times |= dict.fromkeys((f"{grid.name}_start", f"{grid.name}_end", f"peak_{grid.name}"), argument)
    columns = {
        name: spell(times[name], times[name].axis.to_numbers(column))
        if name in times and len(column)
        else column.map(str)
        for name, column in table.items()
    }
    columns |= {
        "sign": table["sign"].map({1: "higher", -1: "lower"}),
        "peak": table["peak"].map(short_number),
    }
    return pd.DataFrame(columns, table.index)
