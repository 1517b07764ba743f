"""Plain sentences that are computed from a fit."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg._version import __version__
from funcreg.design.design import Design
from funcreg.fitting.fit import Fit
from funcreg.inference.contrasts import variables_of
from funcreg.plotting.effect import Effect, factors_of, letters_of
from funcreg.plotting.sensitivity import Sensitivity
from funcreg.results.contrasts import link_name, ratio_name
from funcreg.results.findings import at_origin
from funcreg.results.labels import joined, percent, short_number, span
from funcreg.results.results import Results
from funcreg.results.stretches import patches
from funcreg.results.summary import describe_sample, group_counts, remarks
from funcreg.terms.variables import Argument

_CRITERIA = {"cv": "cross-validation", "reml": "marginal likelihood"}
_POSITIVE = "Where the coefficient is positive,"


def default_title(fit: Fit) -> str:
    """Name the response and the predictors."""
    design = fit.design
    specials = [each for each in design.formula.specials if not design.factors[each.name].is_grouping]
    names = [expression.label for special in specials for expression in special.expressions]
    names = list(dict.fromkeys([*names, *design.formula.scalar_variables]))
    response = design.response.expression.label
    if not names:
        return f"The mean of {response}"
    return f"{response} in relation to {joined(names) if len(names) < 5 else f'{len(names)} predictors'}"


def _units(results: Results) -> str:
    """Name the rows of the data."""
    return "curves" if results._fit.design.response.time else "rows" if group_counts(results) else "subjects"


def accuracy(results: Results) -> str:
    """Say how well the model predicts."""
    fit, held_out = results._fit, results._analysis.explained.held_out
    label, is_curve = fit.design.response.expression.label, fit.design.response.time is not None
    units, mean = _units(results), "the mean curve" if is_curve else "the mean"
    new = f"held-out {units}"
    if groups := group_counts(results):
        name = min(groups, key=groups.__getitem__)
        new = f"the {units} of a held-out {'group' if name == 'groups' else name}"
    spread = "deviance" if fit.family else "variation"
    fitted = f"{percent(results.rsquared)} for the {results.nobs:,} {units} that it was fitted to"
    if not np.isfinite(held_out):
        first = f"Its error on {new} cannot be worked out. The model explains {fitted}."
    elif held_out < 0.005:
        first = f"The model predicts {label} for {new} no better than {mean} does"
        first += f", though it explains {fitted}." if results.rsquared >= 0.05 else "."
    else:
        first = (
            f"For {new}, the model explains {percent(held_out)} of the {spread} in {label}, against {fitted}."
        )
        if fit.recipe.chooses_lam:
            first += f" The first figure is a little optimistic, as the same {units} chose the smoothing."
    return first


def term_findings(results: Results, coefficients: Mapping[str, str]) -> list[dict[str, Any]]:
    """Return each term's sentences, with the place of its figures and the warnings that bear on it."""
    design = results._fit.design
    rows: list[dict[str, Any]] = []
    few = [line for line in remarks(results) if line.startswith("With only")]
    about = {
        note: _terms_in(design, note) for note in results.notes if note not in results._rough_notes.values()
    }
    for finding in results._findings:
        notes = [note for note, terms in about.items() if finding.term in terms]
        rows.append(
            {
                "term": finding.term,
                "number": results.terms.index(finding.term) + 1,
                "lead": finding.sentences[0],
                "rest": " ".join([*finding.sentences[1:], coefficients.get(finding.term, "")]).strip(),
                "warnings": [*finding.warnings, *notes, *few * (not rows)],
            }
        )
    return rows


def _terms_in(design: Design, note: str) -> list[str]:
    """Return the terms that a note names or, if it names none, those whose variables it does."""

    def names(text: str) -> bool:
        return bool(re.search(rf"(?<![\w:]){re.escape(text)}(?!\w|:\S)", note))

    terms = [term.name for term in design.formula.terms if term.key]
    named = [term for term in terms if names(term) and term not in design.formula.predictor_variables]
    return named or [term for term in terms if any(map(names, variables_of(design, term)))]


def coefficient_finding(effect: Effect) -> str:
    """Say which part of a predictor curve the coefficient singles out, if any."""
    factors = factors_of(effect.mapping.design, effect.term)
    if len(factors) != 1 or not (factors[0].takes_curve and factors[0].argument) or effect.is_zero:
        return ""
    if len(effect.ordered) < len(effect.dimensions):
        return ""
    name, values = factors[0].expression.label, np.nan_to_num(effect.values)
    signs = (np.sign(values) * (effect.clearance > 0)).astype(int)
    axes = [(d.argument, d.points, d.letter) for d in effect.dimensions]
    part = _clearest(effect.results._fit, name, axes, values, signs)
    if not part:
        return f"The data do not single out one part of the {name} curve."
    return f"With the rest of the curve fixed, the clearest part is that {part}."


def sensitivity_finding(fit: Fit, bands: Sequence[Sensitivity]) -> str:
    """Say where the response is most clearly sensitive to each predictor of a nonlinear term."""
    sentences = []
    for name in dict.fromkeys(each.variable for each in bands):
        parts = []
        for each in (each for each in bands if each.variable == name):
            band, context = each.band, each.band._context
            axes = list(
                zip(context.arguments, context.points, (str(grid.name) for grid in band.grids), strict=True)
            )
            if part := _clearest(fit, name, axes, np.asarray(band.estimate), band._signs):
                parts.append(f"Through all terms and {each.where}, {part}.")
        sentences += parts[:1]
    return " ".join(sentences)


def _clearest(
    fit: Fit, name: str, axes: Sequence[tuple[Argument, Array, str]], values: Array, signs: Array
) -> str:
    """Describe the patch of a coefficient or a derivative that holds most of it, if it has any."""
    found = patches([axis[0] for axis in axes], [axis[1] for axis in axes], signs)
    if not found:
        return ""
    main = max(found, key=lambda patch: np.abs(np.ravel(values)[patch]).sum())
    places = {
        letter: span(
            argument,
            argument.grid,
            _nearest(argument.grid, points[at]),
            "t" if argument.axis.name else letter,
        )
        for (argument, points, letter), at in zip(
            axes, np.unravel_index(main, signs.shape or (1,)), strict=False
        )
    }
    way = "higher" if np.ravel(signs)[main[0]] > 0 else "lower"
    words = ["higher", name, places.get("s"), "goes with", way, link_name(fit), places.get("t")]
    return " ".join(filter(None, words))


def _nearest(grid: Array, points: Array) -> Array:
    """Return the positions of the data's own points that some others cover."""
    return np.interp(points, grid, np.arange(len(grid))).round().astype(int)


def methods(results: Results) -> str:
    """Return a paragraph for the methods section of a paper."""
    fit, facts = results._fit, describe_sample(results)
    design, recipe = fit.design, fit.recipe
    response, is_curve = design.response.expression.label, design.response.time is not None
    sample = f"{results.nobs:,} {_units(results)}"
    groups = group_counts(results)
    sample += (
        f" in {joined(f'{count:,} groups by {name}' for name, count in groups.items())}" if groups else ""
    )
    family = f" for the {link_name(fit)} ({results.family})" if fit.family else ""
    sentences = [
        f"We modelled {response} ({sample}) by functional regression (Matsui), with the formula "
        f"{results.formula}{family}, in funcreg {__version__}."
    ]
    if is_curve:
        period = f" with period {recipe.period:g}" if recipe.period else ""
        sentences.append(f"Along t, the coefficients were expanded in {results.k} basis functions{period}.")
    if facts["Penalty"].startswith("none"):
        sentences.append("They were estimated by maximum likelihood.")
    else:
        how = (
            f"chosen by {_CRITERIA.get(recipe.criterion, recipe.criterion.upper())}"
            if recipe.chooses_lam
            else "fixed beforehand"
        )
        sentences.append(f"Estimates were penalized for roughness, with the smoothing {how}.")
    units = "groups" if groups else "curves" if is_curve else "subjects"
    kind = "simultaneous bands" if is_curve else "intervals"
    sentences.append(
        f"We report 95% {kind} from the {results._analysis.cov_type} covariance, with {units} as the "
        "independent units, adjusted for the comparisons within each term and not across terms."
    )
    if not fit.family and ratio_name(fit):
        sentences.append("Differences of logarithms are given as ratios of geometric means.")
    if any(each.band and each.band._context.detection for each in results._findings):
        sentences.append(
            "Regions of difference were found from unsmoothed contrasts over windows of several widths, "
            "with a cluster-robust t statistic whose maximum was calibrated by a wild bootstrap of whole "
            f"{units} (with very few of them, by Simes' rule). A region locates an effect, but not its "
            "edges."
        )
    return " ".join(sentences)


def reading(fit: Fit, name: str) -> str:
    """Say what a term's coefficient function means."""
    design, term = fit.design, fit.design.formula.find(name)
    factors, letters = factors_of(design, name), iter(letters_of(design, name))
    response = link_name(fit) + (" at all times" if term.constant else " at t") * bool(design.response.time)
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
        products = [
            other for other in design.formula.terms if set(term.key) < set(other.key) and not other.grouping
        ]
        if partners := [
            *dict.fromkeys(n for other in products for n in other.scalars if n not in term.scalars)
        ]:
            step += f", {at_origin(design, partners)}. The test and the finding are for the average instead"
        return f"The change in {response} {step}."
    subjects = {
        f.reading: dict.fromkeys(
            g.argument.variable if g.is_grouping and g.argument else g.label
            for g in factors
            if g.reading == f.reading
        )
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
        text += f" {_POSITIVE} {joined(points)} go with a higher {response} if both are high or both low."
    elif points:
        text += f" The coefficient weighs the product of {joined(points)}."
    if term.grouping and scalars:
        return f"Each group's own departure from the population in the change {step}, shrunk towards zero."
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
