"""What a fit found, in plain sentences: for each term where, which way and by how much."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.design.design import Design
from funcreg.exceptions import FuncregError
from funcreg.fitting.fit import Fit
from funcreg.inference.contrasts import Contrast, variables_of
from funcreg.results.contrasts import family_bands, link_name, outcome_name, ratio_name
from funcreg.results.functions import Average, Band
from funcreg.results.labels import at_moment, joined, p_text, percent, short_number, span
from funcreg.results.moves import Move, is_kernel, moves_of
from funcreg.results.stretches import patches
from funcreg.terms.variables import Argument

if TYPE_CHECKING:
    from funcreg.results.results import Results

ALPHA = 0.05
CURVATURE = "Curvature"
_MOST_CONTRASTS, _MOST_STRETCHES = 15, 3
_TENTATIVE = "Take this finding as tentative."


@dataclass(frozen=True, eq=False)
class Finding:
    """What can be said of one term.

    Attributes
    ----------
    term : str
    sentences : list of str
        The first is the finding's short form.
    warnings : list of str
    band : Band or None
        The contrast that the first sentence describes, and the `moves` that make it up.
    """

    term: str
    sentences: list[str]
    warnings: list[str] = field(default_factory=list)
    band: Band | None = None
    moves: tuple[Move, ...] = ()

    @property
    def is_tentative(self) -> bool:
        """Whether a region was found that the term's own test does not back."""
        return any(warning.endswith(_TENTATIVE) for warning in self.warnings)


@dataclass(frozen=True, eq=False)
class _Question:
    """A difference, a difference of differences, or a curvature: the mean of the ends less the middle."""

    moves: tuple[Move, ...]
    is_curved: bool = False

    @property
    def is_interaction(self) -> bool:
        return len(self.moves) > 1

    @property
    def title(self) -> str:
        names = (move.variable if move.argument else move.words for move in self.moves)
        return CURVATURE if self.is_curved else " × ".join(names)

    def contrast(self, fit: Fit) -> Contrast:
        move = self.moves[0]
        if self.is_curved:
            corners: Any = [[(0.5, move, move.high)], [(0.5, move, move.low)], [(-1.0, move, move.middle)]]
        else:
            corners = product(*([(1.0, each, each.high), (-1.0, each, each.low)] for each in self.moves))
        parts = [(prod(w for w, _, _ in own), {m.variable: v for _, m, v in own}) for own in corners]
        return Contrast(fit, tuple(parts), fit.design.response.points())

    def sentence(self, outcome: str, change: str) -> str:
        """Put the change that was found after its subject."""
        move = self.moves[0]
        if self.is_curved:
            ends = "the middle of a pattern, its two extremes"
            if not move.argument:
                middle, low, high = (short_number(v, 6) for v in (move.middle, move.low, move.high))
                ends = f"{middle}, the values {low} and {high}"
            return (
                f"The association with {move.variable} is curved: compared with {ends} together go with "
                f"{change}."
            )
        if self.is_interaction:
            others = joined(each.words for each in self.moves[1:])
            return f"With {others}, the change in {outcome} that goes with {move.words} is {change}."
        return f"{'A' + move.words[1:] if move.argument else move.words} goes with {change}."

    def way(self, sign: float, outcome: str) -> str:
        """Say which way the change goes."""
        if self.is_interaction:
            return "more positive" if sign > 0 else "more negative"
        return f"{'higher' if sign > 0 else 'lower'} {outcome}".strip()


def as_saved(findings: Sequence[Finding]) -> tuple:
    """Return the words alone, which stand in for the findings in a model saved without its data."""
    return tuple((each.term, tuple(each.sentences), tuple(each.warnings)) for each in findings)


def find_all(results: "Results") -> list[Finding]:
    """Return a finding for every term but the intercept."""
    fit, pvalues = results._fit, results.term_tests()["pvalue"]
    if fit.training is None and "findings" in results._analysis.known:
        saved = results._analysis.known["findings"]
        return [
            Finding(str(term), [*map(str, words)], [*map(str, warnings)]) for term, words, warnings in saved
        ]
    moves: dict[str, list[Move]] = {}
    with one_thread():
        terms = [term.name for term in fit.design.formula.terms if term.key]
        return [_find(results, term, pvalues[term], moves) for term in terms]


def _find(results: "Results", term: str, pvalue: float, known: dict[str, list[Move]]) -> Finding:
    fit, design = results._fit, results._fit.design
    if design.block(term).is_grouping:
        return _of_groups(results, term, pvalue)
    response = design.response.expression.label
    plain = Finding(term, [
        f"{response} is associated with {term} ({p_text(pvalue)})." if pvalue < ALPHA
        else f"No association of {response} with {term} was detected ({p_text(pvalue)})."
    ])  # fmt: skip
    if fit.training is None or not (questions := _questions(fit, term, known)):
        return plain
    family = [question.contrast(fit) for question in questions]
    # The terms add up on the scale of the link, so only there does "no interaction" or "no curvature" hold.
    is_plain = not any(each.is_curved or each.is_interaction for each in questions)
    scale = "ratio" if ratio_name(fit) else "response" if is_plain else "link"
    try:
        bands = family_bands(results._analysis, family, [q.title for q in questions], ALPHA, True, scale)
    except FuncregError:
        # A transform may not exist at the values that were tried.
        return plain
    found, averages = [bool(band._signs.any()) for band in bands], []
    if not any(found) and pvalue < ALPHA and bands[0].grids and not bands[0]._context.detection:
        # The term's test has spent the error rate on "nothing at all", so one more look is free.
        averages = [replace(band, alpha=ALPHA / len(bands)).average() for band in bands]
        found = [average.pvalue < ALPHA / len(bands) for average in averages]
    sizes = [np.mean(_linear(band, band.estimate) ** 2) * own for band, own in zip(bands, found, strict=True)]
    # An earlier pattern is easier to picture, so it is preferred unless its effect is much smaller.
    enough = max(sizes) * (0.3 if any(each.moves[0].argument for each in questions) else 1)
    best = next((j for j, size in enumerate(sizes) if found[j] and size >= enough), 0)
    band, question, outcome = bands[best], questions[best], outcome_name(fit, scale)
    warnings = [note for note in band.notes if not note.startswith("Regions are")]
    if not found[best]:
        sentences = [_no_place(fit, term, pvalue, question), *_bound(fit, bands, questions, scale)]
        return Finding(term, sentences, warnings, band, question.moves)
    if averages:
        change = _on_average(fit, band, averages[best], question, outcome)
    else:
        change = _in_regions(fit, band, question, outcome)
    sentences = [question.sentence(outcome, change), *_scope(fit, questions, found, best, family[best])]
    if not pvalue < ALPHA:
        warnings.append(
            f"The term's own test is not significant ({p_text(pvalue)}). It spreads over all "
            f"{'times and ' * bool(band.grids)}values, so it can miss what one comparison shows. {_TENTATIVE}"
        )
    return Finding(term, sentences, warnings, band, question.moves)


def _questions(fit: Fit, term: str, known: dict[str, list[Move]]) -> list[_Question]:
    """Return the contrasts that show a term, or none if its order is too high for words."""
    design, parsed = fit.design, fit.design.formula.find(term)
    orders = Counter(variables_of(design, term))
    for special, count in Counter(parsed.specials).items():
        orders.update(dict.fromkeys(special.variables, count - 1))
    is_square, is_lone_kernel = list(orders.values()) == [2], is_kernel(design, term) and len(parsed.key) == 1
    if not is_square and set(orders.values()) != {1}:
        return []
    known.update({name: moves_of(fit, name) for name in orders if name not in known})
    if len(orders) > 1 and len(parsed.key) > 1:
        each = max(int(_MOST_CONTRASTS ** (1 / len(orders))), 1)
        return [_Question(moves) for moves in product(*(known[name][:each] for name in orders))]
    moves = [move for name in orders for move in known[name][:_MOST_CONTRASTS]]
    bends = [_Question((move,), True) for move in moves if move.middle is not None]
    others = {name for each in design.fixed if each.name != term for name in variables_of(design, each.name)}
    # Beside linear terms in its variables, nl() holds only what bends.
    if is_square or (is_lone_kernel and set(orders) <= others):
        return bends
    # The two ends of a pattern agree if the response is U-shaped along it.
    return [_Question((move,)) for move in moves] + [
        q for q in bends if is_lone_kernel and q.moves[0].argument
    ]


def at_origin(design: Design, scalars: Sequence[str]) -> str:
    """Say where the columns of some scalar factors are zero."""
    factors = [design.coding.factors[name] for name in scalars]
    origins = [
        0 if f.levels is None else "at its baseline" if f.reference is None else f.reference for f in factors
    ]
    return "where " + " and ".join(
        f"{f.label} is {origin}" for f, origin in zip(factors, origins, strict=True)
    )


def _of_groups(results: "Results", term: str, pvalue: float) -> Finding:
    """Say how much the groups of a random term differ."""
    fit, design = results._fit, results._fit.design
    block, time, parsed = design.block(term), design.response.time, design.formula.find(term)
    level = design.factors[block.factors[0]].argument
    assert level is not None and parsed.grouping is not None
    *outer, inner = parsed.grouping.variables
    groups = f"from one {inner} to another" + f" within {' and '.join(outer)}" * bool(outer)
    test = f"({len(level.grid):,} groups, {p_text(pvalue)})"
    slopes = [design.coding.factors[text].label for text in parsed.scalars]
    what = f"the association with {joined(slopes)}" if slopes else link_name(fit)
    opening = f"{'T' + what[1:] if slopes else what} differs {groups} {test}"
    if not pvalue < ALPHA:
        opening = f"No difference in {what} {groups} was detected {test}"
    if fit.training is None or term not in (variances := results.variance_components()):
        return Finding(term, [f"{opening}."])
    own = variances[term].to_numpy()
    size = f"a standard deviation of {short_number(np.sqrt(own.mean()))}" + " in its slope" * bool(slopes)
    if time and pvalue < ALPHA:
        size += (
            f" on average, and {short_number(np.sqrt(own.max()))} {at_moment(time, time.grid[own.argmax()])}"
        )
    random = [(each.factors, design.formula.find(each.name).scalars) for each in design.random]
    if not slopes and (beside := [name for by, names in random if by == block.factors for name in names]):
        size += f", {at_origin(design, beside)}"
    if not pvalue < ALPHA:
        return Finding(term, [f"{opening}.", f"The estimate is {size}."])
    sentences = [f"{opening}, with {size}."]
    if not fit.family and not any(names for _, names in random):
        share = percent(own.mean() / variances.mean().sum())
        sentences.append(f"That is {share} of the variance that the fixed terms leave.")
    return Finding(term, sentences)


def _linear(band: Band, values: Any) -> Array:
    return np.ravel(np.log(np.maximum(values, 1e-300)) if band._context.is_ratio else values)


def _in_regions(fit: Fit, band: Band, question: _Question, outcome: str) -> str:
    """Describe a contrast's regions, the stronger direction first."""
    context, signs = band._context, np.ravel(band._signs)
    size, found = _linear(band, band.estimate), patches(context.arguments, context.points, band._signs)
    clauses: list[str] = []
    for sign in sorted(set(signs) - {0}, key=lambda sign: -np.max(sign * size[signs == sign])):
        own = [patch for patch in found if signs[patch[0]] == sign]
        top = np.flatnonzero(signs == sign)[np.argmax(sign * size[signs == sign])]
        words = question.way(sign, "" if clauses else outcome)
        if context.arguments:
            words += " " + _places(context.arguments[0], context.points[0], own, sign * size)
        varies = np.ptp(size[signs == sign]) > 1e-6 * abs(size[top])
        numbers = [np.ravel(each)[top] for each in (band.estimate, band.lower, band.upper)]
        value, interval = _amount(fit, band, question, numbers, sign, varies)
        aside = f"{at_moment(context.arguments[0], context.points[0][top])}; " if varies else ""
        aside += f"95% {'band' if context.arguments else 'interval'} {interval}"
        if context.detection and not np.ravel(band._excludes)[top]:
            is_guess = context.detection.by_shape
            aside += ", so the evidence is the test of regions" + "; the place is its best match" * is_guess
        clauses.append(f"{words}, {value} ({aside})")
    return "; and ".join(clauses)


def _on_average(fit: Fit, band: Band, average: Average, question: _Question, outcome: str) -> str:
    """Describe a contrast that is clear over the whole axis, but at no one time."""
    sign = np.sign(_linear(band, average.estimate)[0])
    numbers = [average.estimate, average.lower, average.upper]
    value, interval = _amount(fit, band, question, numbers, sign, False)
    return (
        f"{question.way(sign, outcome)} on average over the curve, {value} (95% interval {interval}), "
        "though no single time is clear"
    )


def _places(argument: Argument, points: Array, stretches: Sequence[Array], size: Array) -> str:
    main = sorted(sorted(stretches, key=lambda patch: -size[patch].max())[:_MOST_STRETCHES], key=min)
    more = len(stretches) - len(main)
    rest = [f"in {more} more {'stretch' if more == 1 else 'stretches'}"] * bool(more)
    spans = [span(argument, points, patch, "" if j else "t") for j, patch in enumerate(main)]
    return joined([*spans, *rest])


def _amount(
    fit: Fit, band: Band, question: _Question, numbers: Sequence[float], sign: float, is_peak: bool
) -> tuple[str, str]:
    """Write an estimate, and its limits. A difference is given by its size, as the words have its sign."""
    value, *ends = (number if band._context.is_ratio else sign * number for number in numbers)
    lead = "by up to" if is_peak else "by"
    if band._context.is_ratio:
        name = "factor" if question.is_interaction else str(ratio_name(fit))
        lead = f"with {_with_article(name)} {'of' if not is_peak else 'of up to' if sign > 0 else 'down to'}"
    return f"{lead} {short_number(value)}", " to ".join(map(short_number, sorted(ends)))


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeio' else 'a'} {noun}"


def _scope(
    fit: Fit, questions: Sequence[_Question], found: Sequence[bool], best: int, contrast: Contrast
) -> list[str]:
    """Say what else was tried, and what the contrast averages over."""
    moves, clauses = questions[best].moves, []
    moved = {move.variable for move in moves}
    if questions[best].is_curved and moves[0].argument:
        clauses.append(f"Against one extreme, the other is {moves[0].words}.")
    if len(found) > 1:
        kind = (
            "patterns"
            if all(q.moves[0].argument and not q.is_interaction for q in questions)
            else "comparisons"
        )
        count = "1 shows" if sum(found) == 1 else f"{sum(found)} show"
        clauses.append(f"Of {len(found)} {kind} tried, {count} an association; the interval allows for that.")
    also = [m.variable for q, own in zip(questions, found, strict=True) if own for m in q.moves]
    if also := [name for name in dict.fromkeys(also) if name not in moved]:
        clauses.append(f"They include changes in {joined(also)}.")
    names = (name for term in contrast.terms for name in variables_of(fit.design, term))
    if others := [name for name in dict.fromkeys(names) if name not in moved]:
        clauses.append(f"The estimate is an average over {joined(others)}.")
    return clauses


def _no_place(fit: Fit, term: str, pvalue: float, question: _Question) -> str:
    """Give the term's own test, where no comparison is clear."""
    response, names = fit.design.response.expression.label, joined(variables_of(fit.design, term))
    what, claim = f"association of {response} with {names}", f"{response} is associated with {names}"
    if question.is_curved:
        what, claim = f"curvature in {names}", f"The association with {names} is curved"
    elif question.is_interaction:
        what, claim = f"interaction of {names}", f"There is an interaction of {names}"
    if not pvalue < ALPHA:
        return f"No {what} was detected ({p_text(pvalue)})."
    return (
        f"{claim} ({p_text(pvalue)}), but the data do not show where or which way: the test pools all "
        f"{'times and ' * bool(fit.design.response.time)}values, and no single comparison is clear."
    )


def _bound(fit: Fit, bands: Sequence[Band], questions: Sequence[_Question], scale: str) -> list[str]:
    """Say how large an effect the data exclude."""
    question, band = questions[0], bands[0]
    change = ", together with ".join(move.words for move in question.moves)
    # The first pair of a factor's levels is no more telling than the others.
    if len(bands) > 1 and all(len(q.moves) == 1 and q.moves[0].middle is None for q in questions):
        change = f"each of the {len(bands)} pairs of levels compared"
    else:
        bands = bands[:1]
    low, high = min(np.min(each.lower) for each in bands), max(np.max(each.upper) for each in bands)
    # A term that the penalty has removed may have no band of its own.
    if np.ptp(_linear(band, [low, high])) <= 1e-9 * np.abs(fit.estimate.theta).max():
        return []
    measure = "departure from a straight line" if question.is_curved else "difference"
    if scale == "ratio":
        measure = str(ratio_name(fit)) + " of the extremes to the middle" * question.is_curved
    elif fit.family:
        measure += f" in {outcome_name(fit, scale)}"
    when = " at any time" * bool(band.grids)
    return [
        f"For {change}, the data exclude {_with_article('further ' * question.is_interaction + measure)} "
        f"below {short_number(low)} or above {short_number(high)}{when} "
        f"(95% {'band' if when else 'interval'})."
    ]
