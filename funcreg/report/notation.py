"""The model in mathematical notation, as HTML that needs no script or font."""

import re
from collections import Counter
from dataclasses import dataclass

from markupsafe import Markup

from funcreg.design.design import Design
from funcreg.fitting.fit import Fit
from funcreg.formula import Term
from funcreg.plotting.effect import factors_of, letters_of
from funcreg.results.summary import option_label
from funcreg.terms import Factor

_NOTATION = re.compile(r"(?P<sign>∫)?(\[(?P<limits>.*?)\])? ?(?P<body>.*?)(?P<measure> d\{s\})?")
_MEAN = Markup("<sup>c</sup>")


@dataclass(frozen=True)
class Equation:
    """The left side, each term's summand and symbol by name, the error, and what the symbols mean."""

    left: Markup
    summands: dict[str, Markup]
    symbols: dict[str, Markup]
    error: Markup | None
    remarks: list[Markup]


def write_equation(fit: Fit) -> Equation:
    """Return the model as it is drawn, that is, expanded around the mean predictor curves."""
    design = fit.design
    at = Markup("(<i>t</i>)") if design.response.time else Markup()
    left = Markup("{}{}").format(design.response.expression.label, at)
    if fit.family:
        left = Markup("{} E({})").format(fit.recipe.family.link_name.replace("identity", ""), left)
    letters = {term.name: _letter(design, term) for term in design.formula.terms}
    symbols, summands, seen = {}, {}, Counter[str]()
    for term in design.formula.terms:
        seen[letter := letters[term.name]] += 1
        index = (
            Markup("<sub>{}</sub>").format(seen[letter]) if list(letters.values()).count(letter) > 1 else ""
        )
        arguments = [_argument(name) for name in letters_of(design, term.name)]
        arguments += [Markup.escape(f.label) for f in factors_of(design, term.name) if f.takes_several]
        arguments += [_argument("t")] * bool(design.response.time and not term.constant)
        listed = Markup("({})").format(Markup(", ").join(arguments)) if arguments else ""
        symbols[term.name] = Markup("<i>{}</i>{}{}").format(letter, index, listed)
        summands[term.name] = _summand(design, term, symbols[term.name])
    for option, form in (("offset", "{}"), ("exposure", "log({})")):
        if expression := fit.recipe.outcome.options.get(option):
            summands[f" {option}"] = Markup(form).format(option_label(option, expression))
    return Equation(left, summands, symbols, None if fit.family else Markup("<i>ε</i>") + at, _remarks(fit))


def _letter(design: Design, term: Term) -> str:
    factors = factors_of(design, term.name)
    if order := sum(factor.takes_curve for factor in factors):
        return "βγδ"[min(order, 3) - 1]
    if factors:
        return "b" if factors[0].is_grouping else "g"
    return "β" if term.scalars else "α"


def _argument(name: str) -> Markup:
    if match := re.fullmatch(r"([rst])(\d*)", name):
        return Markup("<i>{}</i><sub>{}</sub>" if match[2] else "<i>{}</i>").format(*match.groups())
    return Markup.escape(name)


def _summand(design: Design, term: Term, symbol: Markup) -> Markup:
    """Gather the factors' integral signs in front, and their differentials behind."""
    signs, bodies, measures = [], [], list[Markup]()
    letters = iter(letters_of(design, term.name))
    for special in term.specials:
        factor = design.factors[special.name]
        parts = _NOTATION.fullmatch(factor.notation)
        assert parts is not None
        names = {
            "x": factor.label + _MEAN * (special.name in design.centrable and factor.takes_curve),
            "s": _argument(next(letters)) if factor.argument else "",
        }
        if parts["sign"]:
            limits = _fill(_limits(factor, parts["limits"] or ""), names)
            signs.append(Markup('<span class="integral">∫</span><sub>{}</sub>').format(limits))
        bodies.append(_fill(parts["body"], names) if not factor.takes_several else Markup())
        measures.insert(0, _fill((parts["measure"] or "").strip(), names))
    scalars = [design.coding.factors[text].label for text in term.scalars]
    return Markup(" ").join(filter(None, [*scalars, Markup().join(signs), *bodies, symbol, *measures]))


def _limits(factor: Factor, limits: str) -> str:
    lag = factor.window
    return f"t − {lag:g} ≤ {limits}" if lag else limits


def _fill(template: str, names: dict) -> Markup:
    return Markup(re.sub(r"\bt\b", "<i>t</i>", template)).format(**names)


def _remarks(fit: Fit) -> list[Markup]:
    design, errors, remarks = fit.design, None if fit.recipe.is_learned else fit.estimate.kernel, []
    if any(design.factors[name].takes_curve for name in design.centrable):
        remarks.append(Markup("A curve marked {} is its difference from the mean curve.").format(_MEAN))
    if any(len(labels) > 1 for labels in design.coding.labels.values()):
        remarks.append(Markup("A term with several columns, such as a factor, has a coefficient for each."))
    if not fit.family and errors is None:
        remarks.append(
            Markup("The covariance of the error <i>ε</i> over time is learned from the residuals.")
        )
    elif not fit.family and errors is not None:
        text = "The errors <i>ε</i> are independent with variance <i>ν</i><sub>3</sub>."
        if errors.kind != "iid":
            text = (
                "The error <i>ε</i> is a Gaussian process (kernel “{}”) with variance <i>ν</i><sub>1</sub> "
                "and rate of decay <i>ν</i><sub>2</sub>, plus independent noise with variance "
                "<i>ν</i><sub>3</sub>."
            )
        remarks.append(Markup(text).format(errors.kind))
    return remarks
