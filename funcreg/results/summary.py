"""The summary of a fit, in which the user's names stay text in every format."""

import html
import re
import textwrap
from collections.abc import Callable
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import Summary

from funcreg.design.outcome import own_name
from funcreg.formula import Expression
from funcreg.results.labels import plain, pvalue
from funcreg.results.statistics import Statistics, inactive_terms

if TYPE_CHECKING:
    from funcreg.results.results import Results

_WIDTH = 78
# The level of the tests and bands is measured from about this many independent units up.
_FEW_UNITS = 12
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}  # fmt: skip


class FitSummary(Summary):
    """A statsmodels summary that escapes its text."""

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [
            table.to_html(index=s["index"], header=s["header"], border=0) for table, s in self._tables()
        ]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.extra_txt])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table that needs no packages."""
        lines = [r"\begin{table}", rf"\caption{{{_latex(self.title)}}}"] + [rf"\label{{{label}}}"] * bool(
            label
        )
        lines.append(r"\begin{center}\small")
        for table, setting in self._tables():
            cells = table.reset_index() if setting["index"] else table
            rows = [" & ".join(map(_latex, row)) + r" \\" for row in cells.to_numpy()]
            header = [" & ".join(map(_latex, cells.columns)) + r" \\ \hline"] * setting["header"]
            columns = "l" + "r" * table.shape[1] if setting["index"] else "l" * table.shape[1]
            lines += [
                rf"\begin{{tabular}}{{{columns}}} \hline",
                *header,
                *rows,
                r"\hline \end{tabular}\par\medskip",
            ]
        return "\n".join(
            [*lines, r"\end{center}", *(_latex(note) + r"\par" for note in self.extra_txt), r"\end{table}"]
        )

    def as_text(self) -> str:
        """Return the summary as plain text."""
        plain = Summary()
        plain.tables, plain.settings = self.tables, self.settings
        body = plain.as_text().strip("\n")
        width = max(_WIDTH, *map(len, body.splitlines()))
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in self.extra_txt]
        return "\n".join([textwrap.fill(self.title, width), body, *notes])

    def _tables(self) -> list[tuple[pd.DataFrame, dict]]:
        return list(zip(self.tables, self.settings, strict=True))


def _latex(text: object) -> str:
    return re.sub("|".join(map(re.escape, _LATEX)), lambda match: _LATEX[match.group()], str(text))


def number(value: float, digits: int = 4) -> str:
    """Format a number for a table."""
    if np.isnan(value):
        return "-"
    return f"{value:.1f}" if 100 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def group_counts(results: Statistics) -> dict[str, int]:
    """Return the number of groups at each level, by the name of its variables."""
    fit = results._fit
    levels = [f.argument for f in fit.design.factors.values() if f.is_grouping and f.argument]
    counts = {level.variable: len(level.grid) for level in levels}
    if fit.recipe.groups and fit.recipe.groups not in counts:
        counts[fit.recipe.groups] = results._analysis.measures.n_units
    return counts


def option_label(option: str, expression: Expression) -> str:
    """Name an offset or the like, by the option itself if it was given as values."""
    return option if expression.variables == (own_name(option),) else expression.label


def describe_sample(results: Statistics) -> dict[str, str]:
    """Return the facts about the data and the estimator."""
    fit, analysis = results._fit, results._analysis
    recipe, time = fit.recipe, fit.design.response.time
    penalty = "none (ML)" if fit.design.paper and results.lam == 0 else recipe.penalty
    facts = {"Curves" if time else "Subjects": f"{results.nobs:,}"}
    if time:
        period = f", period {recipe.period:g}" if recipe.period else ""
        facts |= {"Points": f"{analysis.measures.n_points:,}", "Basis": f"{results.k} {recipe.basis}{period}"}
    sizes = group_counts(results)
    facts |= {"Groups" if len(sizes) == 1 else f"Groups ({name})": f"{n:,}" for name, n in sizes.items()}
    if recipe.weights:
        facts["Weights"] = recipe.weights
    facts |= {"Penalty": penalty, "Smoothing": f"by {recipe.criterion}" if recipe.chooses_lam else "fixed"}
    if fit.design.paper:
        facts["lam"] = number(float(fit.estimate.penalty))
    if fit.family:
        name, link, *parameters = str(fit.estimate.family).split(", ")
        facts |= {"Family": name, "Link": link.removesuffix(" link")} | dict(
            p.split(" = ") for p in parameters
        )
    elif recipe.is_learned:
        facts["Errors"] = "learned"
    else:
        errors = fit.errors
        facts["Errors"] = errors.kind + (" (fixed)" if recipe.nu else "")
        facts |= {f"nu{j + 1}": number(errors.nu[j]) for j in errors.free}
    facts |= {
        name.capitalize(): option_label(name, expression)
        for name, expression in recipe.outcome.options.items()
    }
    return facts | {"Covariance": analysis.cov_type, "Converged": "yes" if results.converged else "NO"}


def describe_fit(results: Statistics) -> dict[str, str]:
    """Return the measures of fit."""
    kind = "Deviance R-sq." if results._fit.family else "R-squared"
    shares = {kind: results.rsquared, f"{kind} (held out)": results._analysis.explained.held_out}
    values = {"Effective df": results.edf, "Log-likelihood": results.llf, "BIC": results.bic}
    # For a large mixed model the other criteria would cost more than the fit, and they say little there.
    criteria = {"aic": results.aic} if results._fit.design.random else results.criteria
    values |= {{"maic": "AIC (mAIC)"}.get(name, name.upper()): value for name, value in criteria.items()}
    return {name: f"{v:.3f}" for name, v in shares.items()} | {name: number(v) for name, v in values.items()}


def term_table(results: "Results", importance: bool = False) -> pd.DataFrame:
    """Return the terms with their tests, and the size of their adaptive penalty, as text."""
    formats: dict[str, Callable] = {"edf": "{:.2f}".format, "statistic": "{:.2f}".format, "pvalue": pvalue}
    tests = results.term_tests()
    table = pd.DataFrame({name: tests[name].map(show) for name, show in formats.items()})
    if isinstance(lam := results.lam, pd.DataFrame):
        table.insert(1, "lam", lam["size"].map(lambda size: "inactive" if np.isinf(size) else f"{size:.3g}"))
    if importance:
        shares = results.partial_rsquared().reindex(table.index)
        table["partial R-sq."] = shares.map(lambda share: "-" if np.isnan(share) else f"{share:.3f}")
    return table


def remarks(results: Statistics) -> list[str]:
    """Return how to read the terms, and then the fit's notes."""
    lines = [
        f"The reference level of {name} is {level}."
        for name, level in results._fit.design.coding.reference_levels.items()
    ]
    if levels := results._fit.recipe.outcome.levels:
        label = results._fit.design.response.expression.label
        lines.append(f"The event is {label} = {levels[1]}, as against {levels[0]}.")
    if inactive := inactive_terms(results):
        lines.append(
            "Set to zero, as held-out curves were not clearly predicted better with it: "
            f"{', '.join(inactive)}."
        )
    sizes = group_counts(results).values()
    units, kind = (min(sizes), "groups") if sizes else (results.nobs, "subjects")
    # A mixed model has its own note, as its level is measured down to fewer groups.
    if units < _FEW_UNITS and not results._fit.design.random:
        lines.append(f"With only {units} {kind}, the tests and bands may be far from their stated level.")
    return lines + results.notes


def summarize(results: "Results", importance: bool) -> FitSummary:
    """Return the summary of a fit."""
    summary = FitSummary()
    summary.add_title(f"Functional regression: {results.formula}")
    pairs = zip_longest(describe_sample(results).items(), describe_fit(results).items(), fillvalue=("", ""))
    rows = [
        [left and left + ":", value, right and right + ":", other] for (left, value), (right, other) in pairs
    ]
    summary.add_df(pd.DataFrame(rows), index=False, header=False, float_format="%s", align="l")
    summary.add_df(term_table(results, importance), float_format="%s")
    for finding in results._findings:
        tentative = " (Tentative: the term's own test is not significant.)" * finding.is_tentative
        summary.add_text(plain(f"Finding: {finding.sentences[0]}{tentative}"))
    for note in remarks(results):
        summary.add_text(f"Note: {note}")
    return summary
