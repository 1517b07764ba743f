"""What each command does. Files are written before anything is printed, so a closed pipe cannot lose them."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg import datasets
from funcreg.cli import console, contrasts, output
from funcreg.cli.files import check_outputs, given, read_data
from funcreg.design.build import read_formula
from funcreg.design.outcome import SHIFTS, Outcome
from funcreg.exceptions import ModelError, StorageError
from funcreg.families import find_family
from funcreg.model import fosr
from funcreg.persistence import load
from funcreg.results import comparison
from funcreg.results.functions import tidy
from funcreg.results.labels import MONTHS
from funcreg.results.results import Results

_DEMO_FORMULA = "log(precip) ~ f(temp, period=12) + f(temp):f(temp)"
_FOR_LAYOUT = ("id", "time", "align", "cut", "unwrap")
_FOR_MODEL = ("k", "basis", "period", "errors", "family", "weights", "max_products")
_FOR_FIT = ("penalty", "criterion", "lam", "nu", "cov_type", "seed", "groups")


def fit(args: Namespace) -> None:
    """Fit a model to files."""
    formula = read_formula(args.formula)
    check_outputs(args, given(args, "save", "report").values())
    wanted = [*formula.response.variables, *formula.predictor_variables]
    options = _shifts(args, *SHIFTS, "trials")
    outcome = Outcome.of(find_family(getattr(args, "family", "gaussian")), **options)
    data = read_data(args, [*wanted, *outcome.variables(), *given(args, "weights", "groups").values()])
    model = fosr(args.formula, data, **given(args, *_FOR_LAYOUT, *_FOR_MODEL), **options)
    results = model.fit(**given(args, *_FOR_FIT), progress=False if args.quiet else None)
    if "save" in args:
        results.save(args.save, data="no_data" not in args)
        _announce(args, args.save)
    _present(args, results)


def predict(args: Namespace) -> None:
    """Predict from a saved model."""
    check_outputs(args, given(args, "output").values())
    results = load(args.model, **given(args, "max_bytes"))
    fitted, data, shifts = results._fit, None, _shifts(args, *SHIFTS)
    if getattr(args, "data", None):
        layout = replace(fitted.recipe.layout, **given(args, "id", "time"))
        names = fitted.recipe.outcome.shifted_by(**shifts).variables(SHIFTS)
        wanted = [*fitted.design.axes, *fitted.design.scalars, *names]
        table = read_data(args, wanted, id=layout.id, time=layout.time)
        along = [name for name in names if name in fitted.recipe.outcome.curves]
        data = fitted.design.read(table, layout, [name for name in names if name not in along], along)
    elif fitted.training is None:
        raise ModelError(f"{args.model} was saved without its data. Name a file of predictors after it.")
    prediction = results.get_prediction(data, contrasts.times(args, "at"), **shifts, **given(args, "scale"))
    mean = prediction.predicted_mean
    columns = {"estimate": mean}
    if "band" in args:
        band = prediction.conf_int(obs=args.band == "curve", **given(args, "alpha", "simultaneous"))
        columns |= {"se": band.se, "lower": band.lower, "upper": band.upper}
    grids = [mean.index.to_flat_index().rename(mean.index.name or "id")]
    if mean.ndim == 2 and "wide" in args:
        columns = {output.label(time): values for time, values in mean.items()}
    elif mean.ndim == 2:
        grids.append(mean.columns.rename(mean.columns.name or "t"))
    table = tidy(tuple(grids), {name: np.asarray(values) for name, values in columns.items()})
    path = getattr(args, "output", None)
    output.emit(output.as_json(table) if args.json else output.as_csv(table), path, marked=not args.json)
    if path:
        _announce(args, path)


def contrast(args: Namespace) -> None:
    """Compare mean curves of a saved model."""
    check_outputs(args, given(args, "output", "report").values())
    results = load(args.model, **given(args, "max_bytes"))
    bands = contrasts.chosen_bands(args, results)
    describe = contrasts.describe if args.json else contrasts.as_text
    parts = [describe(args, name, band) for name, band in bands.items()]
    if "output" in args:
        table = pd.concat({name: band.to_frame() for name, band in bands.items()}, names=["contrast"])
        output.emit(output.as_csv(table.reset_index(0)), args.output, marked=True)
        _announce(args, args.output)
    _write_report(args, results, contrasts=bands)
    output.show(output.as_json(parts) if args.json else "\n\n".join(map(str, parts)))


def report(args: Namespace) -> None:
    """Report on a saved model."""
    if "report" not in args:
        args.report = Path(args.model).stem + ".html"
        if os.path.lexists(args.report):
            raise StorageError(f"{args.report} exists. Name it with --output to replace it, or name another.")
    check_outputs(args, [args.report])
    _present(args, load(args.model, **given(args, "max_bytes")))


def compare(args: Namespace) -> None:
    """Compare saved models."""
    check_outputs(args, given(args, "report").values())
    options = given(args, "folds", "seed", "n_jobs")
    if options.get("folds") == 0:
        options["folds"] = None
    table = comparison.compare(*(load(path, **given(args, "max_bytes")) for path in args.models), **options)
    _write_report(args, table)
    rows = pd.DataFrame(table).reset_index()
    rows.insert(0, "file", args.models)
    if args.json:
        output.show(output.as_json(rows))
    else:
        legend = [f"{file}: {model}" for file, model in zip(args.models, table.index, strict=True)]
        numbers = pd.DataFrame(table).set_axis(args.models).T.to_string(float_format="{:.5g}".format)
        output.show("\n".join([*legend, "", numbers]))


def demo(args: Namespace) -> None:
    """Fit the bundled example."""
    check_outputs(args, [args.report])
    # Single days are noisy and some are dry, so the curves are monthly means, as in the paper.
    weather, months = datasets.canadian_weather(monthly=True), pd.Index(MONTHS, name="month")
    data = {name: weather[name].set_axis(months, axis=1) for name in ("precip", "temp")}
    model = fosr(_DEMO_FORMULA, data, period=12)
    args.title = "Precipitation and temperature at 35 Canadian stations"
    _present(args, model.fit(progress=False if args.quiet else None))


def _shifts(args: Namespace, *names: str) -> dict[str, Any]:
    """Return options that name a column, or give one number for all."""
    return {name: contrasts.number_or_text(text) for name, text in given(args, *names).items()}


def _present(args: Namespace, results: Results) -> None:
    bands, importance = contrasts.chosen_bands(args, results), "importance" in args
    _write_report(args, results, **given(args, "importance"), **({"contrasts": bands} if bands else {}))
    if args.json:
        chosen = [contrasts.describe(args, name, band) for name, band in bands.items()]
        output.show(output.as_json(output.describe(results, importance) | {"contrasts": chosen}))
    else:
        texts = [contrasts.as_text(args, name, band) for name, band in bands.items()]
        output.show("\n\n".join([results.summary(importance=importance).as_text(), *texts]))


def _write_report(args: Namespace, subject: Any, **options: Any) -> None:
    if "report" in args:
        subject.report(args.report, **given(args, "title", "templates"), **options)
        _announce(args, args.report)


def _announce(args: Namespace, path: str) -> None:
    if not args.quiet:
        console.tell(f"Wrote {path}")
