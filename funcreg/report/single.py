"""The variables of the report on one fit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from funcreg.exceptions import ModelError
from funcreg.plotting.bands import band_view
from funcreg.plotting.catalogue import DIAGNOSTIC_KINDS, sample_views
from funcreg.report import provenance
from funcreg.report.notation import write_equation
from funcreg.report.sections import ALPHA, Room, term_sections
from funcreg.report.wording import accuracy, default_title, methods, term_findings
from funcreg.results.contrasts import region_rows
from funcreg.results.functions import Band
from funcreg.results.labels import percent
from funcreg.results.results import Results
from funcreg.results.summary import describe_fit, describe_sample, remarks, term_table

_MOST_REGIONS = 30


def describe_model(results: Results, importance: bool = False) -> dict[str, Any]:
    """Return the text about a fit, which a comparison shows for each of its fits too."""
    table = term_table(results, importance).rename(
        columns={"pvalue": "p-value", "partial R-sq.": "partial R²"}
    )
    return {
        "formula": results.formula,
        "equation": write_equation(results._fit),
        "term_table": table,
        "remarks": [line for line in remarks(results) if line not in results.notes],
    }


def named_bands(contrasts: Any) -> list[tuple[str, Band]]:
    """Check the contrasts that the user chose, and give each a heading."""
    if not isinstance(contrasts, Mapping):
        contrasts = dict(enumerate(contrasts if isinstance(contrasts, Iterable) else [contrasts]))
    if not all(isinstance(band, Band) for band in contrasts.values()):
        raise ModelError("contrasts must hold bands. Make them with contrast or pairwise.")
    return [
        (key if isinstance(key, str) else band._context.title or "Band", band)
        for key, band in contrasts.items()
    ]


def _contrast_section(title: str, band: Band, room: Room) -> dict[str, Any]:
    view = band_view(band)
    level = f"{100 * (1 - band.alpha):g}% {'simultaneous' if band.simultaneous else 'pointwise'}"
    view = replace(view, caption=f"The {band._context.label}, with its {level} band and any regions marked.")
    table = region_rows(band)
    return {
        "title": title,
        "plate": room.plate(view),
        "regions": table.iloc[:_MOST_REGIONS],
        "more": max(len(table) - _MOST_REGIONS, 0),
        "notes": band.notes,
    }


def single_report(
    results: Results, title: str | None, contrasts: list[tuple[str, Band]], importance: bool
) -> dict[str, Any]:
    """Work out every sentence, table and figure."""
    room, offer = Room(), sample_views(results, ALPHA)
    chosen = [_contrast_section(*each, room) for each in contrasts]
    plates = {
        kind: room.plate(offer[kind]()) for kind in (*DIAGNOSTIC_KINDS, "fitted", "examples") if kind in offer
    }
    data = room.plate(offer["data"]()) if "data" in offer else None
    held_out, kind = results._analysis.explained.held_out, "deviance R²" if results._fit.family else "R²"
    order = (
        "fitted",
        "residuals",
        "observed",
        "rsquared",
        "covariance",
        "qq",
        "influence",
        "smoothing",
        "examples",
    )
    sections = term_sections(results, room, len(results.terms))
    by_term = term_findings(results, {section.name: section.coefficient for section in sections})
    # The first finding with a region is drawn on the first screen too.
    plates_of = {section.name: section.finding for section in sections}
    clear = [f.term for f in results._findings if f.band and f.band.grids and f.band._signs.any()]
    for each in by_term:
        plate = plates_of[each["term"]] if [each["term"]] == clear[:1] else None
        each["image"] = plate and plate.images[-1]
    beside = {note for each in by_term for note in each["warnings"]} | {*results._rough_notes.values()}
    return describe_model(results, importance) | {
        "title": default_title(results._fit) if title is None else title,
        "results": results,
        "findings": [accuracy(results)],
        "term_findings": by_term,
        "contrasts": chosen,
        "methods": methods(results),
        "warnings": [note for note in results.notes if note not in beside],
        "headlines": {
            f"held-out {kind}": percent(held_out) if held_out > -10 else "–",
            f"fitted {kind}": percent(results.rsquared),
            "curves" if results._fit.design.response.time else "subjects": f"{results.nobs:,}",
            "effective df": f"{results.edf:.1f}",
        },
        "variables": provenance.variables(results),
        "data": data,
        "terms": sections,
        "diagnostics": [plates[kind] for kind in order if plates.get(kind)],
        "settings": describe_sample(results),
        "criteria": describe_fit(results),
        "call": provenance.call(results),
        "versions": provenance.versions(),
    }
