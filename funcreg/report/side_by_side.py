"""The variables of the report on several fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg.exceptions import ModelError
from funcreg.plotting.data import data_view, fitted_view
from funcreg.plotting.diagnostics import rsquared_view
from funcreg.plotting.residuals import observed_view, residuals_view
from funcreg.plotting.sample import Sample
from funcreg.plotting.view import View
from funcreg.report import provenance
from funcreg.report.sections import Room, term_sections
from funcreg.report.single import describe_model
from funcreg.report.wording import verdict
from funcreg.results.comparison import Comparison
from funcreg.results.labels import joined
from funcreg.results.results import Results
from funcreg.results.summary import number

_MOST_DRAWN = 6
_MEASURES = {
    "cv_error": "Refitted CV error", "cv_se": "Its standard error", "cv_rsquared": "Refitted CV R²",
    "rsquared": "Fitted R²", "edf": "Effective df", "llf": "Log-likelihood",
}  # fmt: skip


def comparison_report(comparison: Comparison, title: str | None) -> dict[str, Any]:
    """Work out every sentence, table and figure."""
    fits = _fits_by_row(comparison)
    names = {label: f"Model {j}" for j, label in enumerate(fits, start=1)}
    named = {names[label]: results for label, results in fits.items()}
    first, room = next(iter(fits.values())), Room()
    response = first._fit.design.response
    samples = {
        name: Sample.of(each._fit) for name, each in list(named.items())[:_MOST_DRAWN] if each._fit.training
    }
    views = _fit_views(samples) + ([rsquared_view(named)] if response.time else [])
    plates = [plate for view in views if (plate := room.plate(view))]
    fullest = max(samples, key=lambda name: len(samples[name].data.curves), default=None)
    data = room.plate(data_view(samples[fullest])) if fullest else None
    count = sum(len(each.terms) for each in fits.values())
    models: list[dict[str, Any]] = [
        describe_model(each) | {"name": name, "terms": term_sections(each, room, count, brief=True)}
        for name, each in named.items()
    ]
    terms: dict[str, list] = {}
    for model in models:
        for section in model["terms"]:
            terms.setdefault(section.name, []).append((model["name"], section))
    return {
        "title": f"Models of {response.expression.label} compared" if title is None else title,
        "comparison": comparison,
        "findings": verdict(comparison, names, "curves" if response.time else "subjects"),
        "warnings": _warnings(named),
        "models": models,
        "measures": _measures(comparison).rename(columns=names),
        "variables": provenance.variables(named[fullest]) if fullest else [],
        "data": data,
        "fits": plates,
        "undrawn": [name for name in named if name not in samples],
        "terms": terms,
        "call": "\n\n".join(
            provenance.call(each, f"results{j}") for j, each in enumerate(fits.values(), start=1)
        ),
        "versions": provenance.versions(),
    }


def _fits_by_row(comparison: Comparison) -> dict[str, Results]:
    """Match the rows to the fits by label, as the user may have sorted or dropped rows in place."""
    fits = comparison._results
    known = {each.formula: each for each in fits} | {
        f"{each.formula} [{j}]": each for j, each in enumerate(fits, 1)
    }
    if comparison.empty or not comparison.index.isin(list(known)).all() or "cv" not in comparison:
        raise ModelError("The comparison has lost its row labels or its columns. Call compare again.")
    return {label: known[label] for label in comparison.index}


def _warnings(fits: dict[str, Results]) -> list[str]:
    """Return each note once, with the models that it is about unless it is about all."""
    owners: dict[str, list[str]] = {}
    for name, results in fits.items():
        for note in results.notes:
            owners.setdefault(note, []).append(name)
    return [note if len(names) == len(fits) else f"{joined(names)}: {note}" for note, names in owners.items()]


def _measures(comparison: Comparison) -> pd.DataFrame:
    table = pd.DataFrame(comparison).select_dtypes("number").drop(columns="maic", errors="ignore")
    order = [name for name in _MEASURES if name in table]
    table = table[order + [name for name in table if name not in order]].map(number)
    return table.rename(columns=lambda name: _MEASURES.get(name, str(name).upper())).T


def _fit_views(samples: dict[str, Sample]) -> list[View]:
    """Return each model's fitted values and residuals in a row, curves on common scales."""
    if not samples:
        return []
    if next(iter(samples.values())).fit.design.response.time:
        fitted, residuals = (
            np.concatenate([getattr(each, part)[each.drawn].ravel() for each in samples.values()])
            for part in ("fitted", "residuals")
        )
        rows = [[fitted_view(s, fitted), residuals_view(s, residuals)] for s in samples.values()]
    else:
        rows = [[observed_view(s), residuals_view(s)] for s in samples.values()]
    return [
        View(
            [
                replace(v.panels[0], title=f"{name}: {v.panels[0].title.lower()}")
                for name, v in zip(samples, views, strict=True)
            ],
            views[0].caption,
            3 if len(views) % 3 == 0 else 2,
        )
        for views in zip(*rows, strict=True)
    ]
