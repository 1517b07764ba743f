"""Contrasts as they are written on the command line, such as ``group=b,age=60 vs group=a``."""

import os
import re
from argparse import Namespace
from typing import Any

import pandas as pd

from funcreg.cli.files import given
from funcreg.data.files.layouts import read_times
from funcreg.data.files.options import Options
from funcreg.data.files.reader import read_source
from funcreg.exceptions import DataError
from funcreg.inference.contrasts import check_variable, levels_of, listing, read_curves
from funcreg.results.contrasts import region_rows
from funcreg.results.functions import Band
from funcreg.results.labels import p_text, plain, short_number
from funcreg.results.results import Results


def chosen_bands(args: Namespace, results: Results) -> dict[str, Band]:
    """Return the band for each contrast asked for. A bare name stands for all pairs of its levels."""
    options = given(args, "alpha", "scale") | {"t": times(args, "at")}
    bands: dict[str, Band] = {}
    for text in getattr(args, "contrast", ()):
        if "=" not in text or text in results._fit.design.formula.predictor_variables:
            if "pointwise" in args:
                raise DataError(
                    f"All pairs of {text} share one error rate. Leave --pointwise out, or name a pair."
                )
            pairs = results.pairwise(text, **options)
            bands |= {f"{text}={a} vs {text}={b}": band for (a, b), band in pairs.items()}
        else:
            sides = _sides(results, text)
            bands[text] = results.contrast(*sides, simultaneous="pointwise" not in args, **options)
    return bands


def times(args: Namespace, option: str) -> Any:
    """Read the times of an option, if it was given."""
    return (
        read_times(pd.Index(getattr(args, option)), Options(**given(args, "dayfirst")))
        if option in args
        else None
    )


def _sides(results: Results, text: str) -> list[dict[str, Any]]:
    design = results._fit.design
    # Only a separator before "NAME=" counts, so that a level may hold a comma.
    halves = re.split(r"\s+vs\s+(?=[^=]+=)", text)
    if len(halves) > 2:
        raise DataError(f"{text!r} has more than two sides. Write one contrast as 'group=b vs group=a'.")
    sides = []
    for half in halves:
        pairs = [[part.strip() for part in item.split("=", 1)] for item in re.split(r",(?=[^,=]+=)", half)]
        if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) != len(pairs):
            raise DataError(
                f"Cannot read {half!r}. Name each predictor once on each side, as in 'group=b,age=60'."
            )
        sides.append({name: _value(results, check_variable(design, name), value) for name, value in pairs})
    return sides


def _value(results: Results, name: str, text: str) -> Any:
    fit = results._fit
    if name not in fit.design.axes:
        return text if levels_of(fit.design, name) is not None else number_or_text(text)
    if os.path.isfile(text):
        layout = fit.recipe.layout
        return read_curves(fit, name, read_source([text], Options(layout.id, layout.time), [name]))
    labels = fit.sample.data.index.map(str) if fit.training else pd.Index([])
    if (labels == text).sum() != 1:
        choice = f", or one training subject: {listing(labels)}" if len(labels) else ""
        raise DataError(f"{name} is a curve, so {text!r} must name a file that holds one curve{choice}.")
    return fit.sample.data.curves[name].take(labels == text)


def number_or_text(text: str) -> Any:
    """Return a number if the text is one."""
    try:
        return float(text)
    except ValueError:
        # A variable inside an expression, as in I(site == "a"), has no levels of its own.
        return text


def describe(args: Namespace, name: str, band: Band) -> dict[str, Any]:
    """Return a contrast's regions, average and notes, for JSON."""
    window = times(args, "window")
    facts = {
        "contrast": name,
        "scale": band._context.label,
        "alpha": band.alpha,
        "simultaneous": band.simultaneous,
    }
    facts |= {"regions": band._regions, "notes": band.notes}
    if window is not None:
        average, time = band.average(*window), band._context.arguments[-1]
        start, end = time.labels(time.axis.to_numbers(window))
        facts["average"] = {"start": start, "end": end} | vars(average)
    elif not band.grids:
        facts["average"] = vars(band.average())
    return facts


def as_text(args: Namespace, name: str, band: Band) -> str:
    """Return the same for a person to read."""
    facts, level = describe(args, name, band), f"{100 * (1 - band.alpha):g}%"
    lines = [f"{name}: {facts['scale']}"]
    if band.grids:
        table = region_rows(band)
        lines.append(
            table.to_string(index=False) if len(table) else f"No region was found at alpha = {band.alpha:g}."
        )
    if average := facts.get("average"):
        estimate, lower, upper = (short_number(average[key], 4) for key in ("estimate", "lower", "upper"))
        what = "Average from {} to {}".format(*args.window) if band.grids else "Estimate"
        lines.append(f"{what}: {estimate} ({level} interval {lower} to {upper}, {p_text(average['pvalue'])})")
    return plain("\n".join([*lines, *(f"Note: {note}" for note in band.notes)]))
