"""Plain sentences that are computed from a fit."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from funcreg.fitting.fit import Fit
from funcreg.plotting.effect import factors_of, letters_of
from funcreg.plotting.sample import link_name
from funcreg.plotting.style import short_number
from funcreg.results.results import Results
from funcreg.results.statistics import idle_terms
from funcreg.results.summary import pvalue

_LEVEL = 0.05
_POSITIVE = "Where the coefficient is positive,"


def joined(names: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    """Format a share so that it does not round to everything."""
    return f"{share:.{0 if share < 0.985 else 1 if share < 0.9995 else 2}%}".replace("-", "−")


def default_title(fit: Fit) -> str:
    """Name the response and the predictors."""
    design = fit.design
    names = [f.expression.label for f in design.factors.values() if not f.is_grouping]
    names = list(dict.fromkeys([*names, *design.formula.scalar_variables]))
    response = design.response.expression.label
    if not names:
        return f"The mean of {response}"
    return f"How {response} depends on {joined(names) if len(names) < 5 else f'{len(names)} predictors'}"


def findings(results: Results) -> list[str]:
    """Say how well the model predicts, and which terms matter."""
    fit, held_out = results._fit, results._analysis.explained.held_out
    label, is_curve = fit.design.response.expression.label, fit.design.response.time is not None
    units, mean = ("curves", "the mean curve") if is_curve else ("subjects", "the mean")
    new = f"held-out {units}"
    if grouping := fit.design.grouping:
        new = f"the {units} of a held-out {fit.design.factors[grouping.factors[0]].expression.label}"
    spread = "deviance" if fit.family else "variation"
    fitted = f"{percent(results.rsquared)} for the {results.nobs:,} {units} that it was fitted to"
    if not np.isfinite(held_out):
        first = f"Its error on {new} cannot be worked out. The model explains {fitted}."
    elif held_out < 0.005:
        first = (
            f"The model predicts {label} for {new} no better than {mean} does, though it explains {fitted}."
        )
    else:
        first = (
            f"For {new}, the model explains {percent(held_out)} of the {spread} in {label}, against {fitted}."
        )
        if fit.recipe.chooses_lam:
            first += f" The first figure is a little optimistic, as the same {units} chose the smoothing."
    return [first, *_term_findings(results)]


def _term_findings(results: Results) -> list[str]:
    tests, idle = results.term_tests()["pvalue"].drop("Intercept", errors="ignore"), idle_terms(results)
    active = tests.drop(idle, errors="ignore")

    def listed(values: pd.Series) -> str:
        return joined(f"{name} ({p_text(p)})" for name, p in values.items())

    sentences = []
    if len(clear := active[active < _LEVEL]):
        sentences.append(
            f"There is evidence that {listed(clear)} {'matters' if len(clear) == 1 else 'matter'}."
        )
    if len(unclear := active[~(active < _LEVEL)]):
        sentences.append(f"Given the other terms, the data do not show a need for {listed(unclear)}.")
    if len(zero := tests[tests.index.isin(idle)]):
        verb = "was" if len(zero) == 1 else "were"
        sentences.append(f"{listed(zero)} did not clearly improve the predictions, and {verb} set to zero.")
    return sentences


def p_text(value: float) -> str:
    """Return "p = 0.012" or "p < 0.001"."""
    if np.isnan(value):
        return "not tested"
    text = pvalue(value)
    return f"p\xa0<\xa0{text[1:]}" if text.startswith("<") else f"p\xa0=\xa0{text}"


def reading(fit: Fit, name: str) -> str:
    """Say what a term's coefficient function means."""
    design, term = fit.design, fit.design.formula.find(name)
    factors, letters = factors_of(design, name), iter(letters_of(design, name))
    response = link_name(fit) + " at t" * bool(design.response.time)
    scalars = [design.coding.factors[text].label for text in term.scalars]
    labels = design.coding.labels.get(name, ())
    step = f"for one unit more of {' × '.join(scalars)}"
    if len(labels) > 1 or any("[" in label for label in labels):
        step = f"for one unit more of {labels[0] if len(labels) == 1 else 'each of its columns'}"
        if scalars[0] in design.coding.reference_levels and len(scalars) == 1 and "[T." in labels[0]:
            level = labels[0].split("[T.", 1)[1][:-1] if len(labels) == 1 else "each other level"
            step = f"when {scalars[0]} goes from {design.coding.reference_levels[scalars[0]]} to {level}"
    if not factors and not scalars:
        curves = [key for key, factor in design.factors.items() if factor.takes_curve]
        where = ["every predictor curve is at its mean"] * bool(curves)
        if not set(curves) <= set(design.centrable):
            where = ["every curve in the equation is zero"]
        where += ["scalars are zero or at their reference levels"] * bool(design.coding.parts)
        return f"The predicted {response}" + (f" when {joined(where)}." if where else ".")
    if not factors:
        return f"The change in {response} {step}."
    subjects = {
        f.reading: dict.fromkeys(g.expression.label for g in factors if g.reading == f.reading)
        for f in factors
    }
    clauses = [
        form.format(x="each of " * (len(names) > 1) + joined(names)) for form, names in subjects.items()
    ]
    text = f"In this term, {joined(clauses)}."
    places = [(f, next(letters) if f.argument else "t") for f in factors]
    points = [f"{f.expression.label} at {letter}" for f, letter in places if f.takes_curve]
    if len(points) == 1:
        text += f" {_POSITIVE} a higher {points[0]} goes with a higher {response}."
    elif len(points) == 2 and points[0] == points[1]:
        text += f" {_POSITIVE} {response} bends upwards on both sides of a typical {points[0]}."
    elif len(points) == 2:
        text += f" {_POSITIVE} {joined(points)} raise {response} if both are high or both low."
    elif points:
        text += f" The coefficient weighs the product of {joined(points)}."
    return text + f" What is drawn is the change in this effect {step}." * bool(scalars)


def verdict(table: pd.DataFrame, names: Mapping[str, str], units: str) -> list[str]:
    """Say which of the compared models predicts best, and by how much."""
    column = "cv_error" if "cv_error" in table else "cv"
    errors = table[column].dropna().sort_values(kind="stable")
    if errors.empty:
        return [f"The error on held-out {units} cannot be worked out for these models."]
    best = errors.index[0]
    text = f"{names[best]} predicts held-out {units} best, with an error of {short_number(errors.iloc[0])}"
    if "cv_rsquared" in table:
        text += f" and an R² of {percent(table.loc[best, 'cv_rsquared'])}"
    sentences = [text + "."]
    for label, error in errors.iloc[1:].items():
        excess = error - errors.iloc[0]
        if excess <= 0.005 * errors.iloc[0]:
            sentences.append(f"{names[label]} does about as well.")
            continue
        text = f"The error of {names[label]} is {excess / max(errors.iloc[0], 1e-300):.0%} higher"
        if "cv_se" in table:
            than = "less" if excess < table.loc[best, "cv_se"] else "more"
            text += f", a gap of {than} than one standard error"
        sentences.append(text + ".")
    how = "Every model was refitted on the same folds, smoothing and all."
    return [
        *sentences,
        how
        if column == "cv_error"
        else "The models were not refitted, so the errors are a little optimistic.",
    ]
