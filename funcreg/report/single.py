"""The variables of the report on one fit."""

from typing import Any

from funcreg.plotting.catalogue import DIAGNOSTIC_KINDS, sample_views
from funcreg.report import provenance
from funcreg.report.notation import write_equation
from funcreg.report.sections import ALPHA, Room, term_sections
from funcreg.report.wording import default_title, findings, percent
from funcreg.results.results import Results
from funcreg.results.summary import describe_fit, describe_sample, remarks, term_table


def describe_model(results: Results) -> dict[str, Any]:
    """Return the text about a fit, which a comparison shows for each of its fits too."""
    table = term_table(results).rename(columns={"pvalue": "p-value"})
    return {
        "formula": results.formula,
        "equation": write_equation(results._fit),
        "term_table": table,
        "remarks": [line for line in remarks(results) if line not in results.notes],
    }


def single_report(results: Results, title: str | None) -> dict[str, Any]:
    """Work out every sentence, table and figure."""
    room, offer = Room(), sample_views(results, ALPHA)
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
    return describe_model(results) | {
        "title": default_title(results._fit) if title is None else title,
        "results": results,
        "findings": findings(results),
        "warnings": results.notes,
        "headlines": {
            f"held-out {kind}": percent(held_out) if held_out > -10 else "–",
            f"fitted {kind}": percent(results.rsquared),
            "curves" if results._fit.design.response.time else "subjects": f"{results.nobs:,}",
            "effective df": f"{results.edf:.1f}",
        },
        "variables": provenance.variables(results),
        "data": data,
        "terms": term_sections(results, room, len(results.terms)),
        "diagnostics": [plates[kind] for kind in order if plates.get(kind)],
        "settings": describe_sample(results),
        "criteria": describe_fit(results),
        "call": provenance.call(results),
        "versions": provenance.versions(),
    }
