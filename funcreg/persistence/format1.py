"""Reads the files of release 0.1.0, whose records are tagged, into the description of format 2.

Both sides are frozen formats, so nothing here depends on the rest of the package.
"""

import re
from typing import Any

import numpy as np

from funcreg._typing import Array

Record = dict[str, Any]

# The fields that format 2 calls by another word, or by none. The others keep their names.
_RENAMED: dict[str, dict[str, str | None]] = {
    "argument": {},
    "axis": {"kind": "counts"},
    "basis": {},
    "block": {
        "monomials": "products",
        "weights": "product_weights",
        "mixing": "scalar_mixing",
        "spills": "margin_mixing",
        "start": "first_column",
        "means": "centres",
        "varies_in_time": "varying",
        "is_grouping": "random",
    },
    "calibration": {"nodes": "times"},
    "covariance": {"factor": "root", "freedom": "df", "is_sample": "draws"},
    "curve_moments": {},
    "curve_prior": {},
    "curves": {"index": "subjects"},
    "dataset": {"index": "subjects"},
    "design": {"blocks": "terms", "formula": None, "paper": None},
    "error_model": {"kind": "kernel"},
    "estimate": {
        "theta": "coefficients",
        "penalty": "smoothing",
        "n_nu": "estimated_nu",
        "iterations": None,
        "notes": None,
    },
    "explained": {},
    "factor": {"expression": "variable", "rotation": "modes", "means": "centres", "source": "times"},
    "fit": {},
    "measures": {"count": "curves", "n_points": "points", "loglik": "llf"},
    "reach": {},
    "recipe": {},
    "response": {"expression": None},
    "scalar_coding": {},
    "scalar_factor": {"state": "transforms"},
    "smoother": {"name": "variable", "source": "law"},
    "training": {"data": "variables"},
}
_RESULTS = {"explained": "rsquared", "fingerprint": "digest"}
_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
# The log size that stood for an inactive term.
_INACTIVE = 70.0
_EARLIER_PRIOR = (
    "This is a fit of funcreg 0.1.0, whose default estimator could flatten sharp effects and those in "
    "filtered curves. Its lam is on that release's scale, and any refit uses today's estimator. Fit it "
    "again if you can."
)

_COUNTS_SUBJECTS = re.compile(r"(Left out )?\d+ (of \d+ )?(subjects|curves)\b")
# Labels can hold brackets themselves, so all goes up to the last one. A variable's name can too.
_LABELS = re.compile(r"""^(.*?(?:['"]|domain)|.*?) \((.*)\)(.*)""", re.DOTALL)


def read_record(tag: str, fields: Record) -> Any:
    """Return the description of a tagged record, whose own fields have been read. The last is the model."""
    if tag in ("formula", "expression"):
        return fields["text"]
    if tag == "analysis":
        return _model(**fields)
    group, _, kind = tag.partition(".")
    if group not in _RENAMED:
        raise ValueError(f"it holds a {tag!r}, which this version of funcreg does not know")
    words = _RENAMED[group]
    record = {word: value for name, value in fields.items() if (word := words.get(name, name))}
    kind = tag.removeprefix("curve_") if tag.startswith("curve_") else kind
    return {"kind": kind, **record} if kind else record


def _model(fit: Record, cov_type: str, seed: int, known: Record) -> Record:
    options, design, estimate = fit["recipe"], fit["design"], fit["estimate"]
    formula, notes = options.pop("formula"), list(fit["notes"])
    family = {"name": options["family"], "link": _LINKS[options["family"]], "parameters": {}}
    family |= {"link_parameter": None, "estimates_alpha": False}
    options |= {
        "layout": {"id": options.pop("id"), "time": options.pop("time")},
        "family": family,
        "scalar_response": design["response"]["time"] is None,
    }
    estimate |= {"family": family, "weighting": "kernel"}
    for term in design["terms"]:
        term["order"] = max(len(term["factors"]), 1)
    if options["penalty"] == "adaptive":
        estimate |= {"smoothing": _from_logs(estimate["smoothing"]), "metric": "information"}
        notes.append(_EARLIER_PRIOR)
    return {
        "formula": formula,
        "options": options,
        "design": design,
        "estimate": estimate,
        "notes": tuple(map(_note, notes)),
        "data": fit["training"],
        "cov_type": cov_type,
        "seed": seed,
        "results": {_RESULTS.get(name, name): value for name, value in known.items()},
    }


def _from_logs(logs: Array) -> Array:
    return np.where(logs >= _INACTIVE, np.inf, np.exp(logs))


def _note(text: str) -> Record:
    """Take the labels out of a note that counts subjects, and lists them in brackets."""
    if not _COUNTS_SUBJECTS.match(text):
        return {"text": text, "subjects": ()}
    wording, subjects = "", []
    for part in re.split(r"(?<=\))(?=; \d+ with no )", text):
        if found := _LABELS.match(part):
            subjects.append((len(wording + found[1]), (found[2],)))
        wording += found[1] + found[3] if found else part
    return {"text": wording, "subjects": tuple(subjects)}
