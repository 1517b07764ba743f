"""What a fit found, in plain sentences: for each term where, which way and by how much."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.data import Curves
from funcreg.design.design import Design
from funcreg.exceptions import FuncregError
from funcreg.fitting.fit import Fit
from funcreg.inference import contrasts
from funcreg.inference.bands import spaced
from funcreg.inference.contrasts import Contrast
from funcreg.results.contrasts import family_bands, link_name, ratio_name
from funcreg.results.functions import Band
from funcreg.results.labels import joined, moments, p_text, percent, short_number, spell
from funcreg.results.stretches import extent, patches
from funcreg.terms.variables import Argument

if TYPE_CHECKING:
    from funcreg.results.results import Results

ALPHA = 0.05
CURVATURE = "Curvature"
# A finding rests on at most so many contrasts, a curve's on so many patterns, found from so many curves.
_MOST_CONTRASTS, _PATTERNS, _CURVES = 15, 4, 500
_MOST_STRETCHES = 3
_TENTATIVE = "Take this finding as tentative."


@dataclass(frozen=True, eq=False)
class Move:
    """A change of one predictor from `low` to `high`, in words that can be the subject of a sentence."""

    variable: str
    low: Any
    high: Any
    words: str
    # The axis of a curve, and the curve or number midway.
    argument: Argument | None = None
    middle: Any = None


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
    response, orders = design.response.expression.label, _orders(fit, term)
    if design.block(term).is_grouping:
        return _of_groups(results, term, pvalue)
    plain = Finding(term, [
        f"{response} is associated with {term} ({p_text(pvalue)})." if pvalue < ALPHA
        else f"No association of {response} with {term} was detected ({p_text(pvalue)})."
    ])  # fmt: skip
    # Beside linear terms in its variables, nl() holds only what bends.
    others = {
        name
        for each in design.fixed
        if each.name != term
        for name in contrasts.variables_of(design, each.name)
    }
    is_curved = list(orders.values()) == [2] or (
        is_kernel(design, term) and len(design.formula.find(term).key) == 1 and set(orders) <= others
    )
    if fit.training is None or not (is_curved or set(orders.values()) == {1}):
        return plain
    for name in orders:
        if name not in known:
            known[name] = moves_of(fit, name)
    is_interaction = len(orders) > 1 and len(design.formula.find(term).key) > 1
    choices: list[tuple[Move, ...]]
    if is_interaction:
        each = max(int(_MOST_CONTRASTS ** (1 / len(orders))), 1)
        choices = list(product(*(known[name][:each] for name in orders)))
    else:
        choices = [(move,) for name in orders for move in known[name][:_MOST_CONTRASTS]]
    choices = [moves for moves in choices if not is_curved or moves[0].middle is not None]
    if not choices:
        return plain
    family = [Contrast(fit, _parts(moves, is_curved), design.response.points()) for moves in choices]
    titles = [
        CURVATURE if is_curved else " × ".join(m.variable if m.argument else m.words for m in moves)
        for moves in choices
    ]
    try:
        bands = family_bands(
            results._analysis, family, titles, ALPHA, True, "ratio" if ratio_name(fit) else "link"
        )
    except FuncregError:
        # A transform may not exist at the values that were tried.
        return plain
    found = [bool(band._signs.any()) for band in bands]
    sizes = [np.mean(_linear(band, band.estimate) ** 2) for band in bands]
    sizes = [size * is_found for size, is_found in zip(sizes, found, strict=True)]
    # An earlier pattern is easier to picture, so it is preferred unless its effect is much smaller.
    enough = max(sizes) * (0.3 if choices[0][0].argument else 1)
    best = next((j for j, size in enumerate(sizes) if found[j] and size >= enough), 0)
    band, moves = bands[best], choices[best]
    warnings = [note for note in band.notes if not note.startswith("Regions are")]
    if not found[best]:
        return Finding(term, _nothing(fit, term, pvalue, bands, moves, is_curved), warnings, band, moves)
    sentences = [_something(fit, band, moves, is_curved)]
    rest = _scope(fit, moves, family[best], sum(found), len(found))
    if not pvalue < ALPHA:
        warnings.append(
            f"The term's own test is not significant ({p_text(pvalue)}). It spreads over all times and "
            f"values, so it can miss what one comparison shows. {_TENTATIVE}"
        )
    return Finding(term, [*sentences, *rest], warnings, band, moves)


def is_kernel(design: Design, term: str) -> bool:
    """Tell whether a term has a factor such as nl(), and so no coefficient function."""
    return any(design.factors[name].takes_several for name in design.block(term).factors)


def _orders(fit: Fit, term: str) -> Counter:
    """Count how often each variable is a factor of a term, where a curve may be one repeatedly."""
    design = fit.design
    orders = Counter(contrasts.variables_of(design, term))
    for special, count in Counter(design.formula.find(term).specials).items():
        orders.update(dict.fromkeys(special.variables, count - 1))
    return orders


def _of_groups(results: "Results", term: str, pvalue: float) -> Finding:
    """Say how much the groups of a random term differ."""
    fit, design = results._fit, results._fit.design
    block, time = design.block(term), design.response.time
    level, slopes = design.factors[block.factors[0]].argument, design.formula.find(term).scalars
    assert level is not None
    groups = f"between the {len(level.grid):,} groups by {level.variable}"
    what = (
        f"the association with {joined(design.coding.factors[s].label for s in slopes)}"
        if slopes
        else link_name(fit)
    )
    opening = f"{'T' + what[1:] if slopes else what} differs {groups} ({p_text(pvalue)})"
    if not pvalue < ALPHA:
        opening = f"No difference in {what} {groups} was detected ({p_text(pvalue)})"
    if fit.training is None or term not in (variances := results.variance_components()):
        return Finding(term, [f"{opening}."])
    own = variances[term].to_numpy()
    size = f"a standard deviation of {short_number(np.sqrt(own.mean()))}" + " in its slope" * bool(slopes)
    if not pvalue < ALPHA:
        return Finding(term, [f"{opening}.", f"The estimate is {size}."])
    if time:
        when = moments(time, time.grid[[own.argmax()]])[0]
        size += f" on average, and {short_number(np.sqrt(own.max()))} at {when}"
    sentences = [f"{opening}, with {size}."]
    if not fit.family and not any(design.formula.find(each.name).scalars for each in design.random):
        share = percent(own.mean() / variances.mean().sum())
        sentences.append(f"That is {share} of the variance that the fixed terms leave.")
    return Finding(term, sentences)


def _parts(moves: Sequence[Move], is_curved: bool) -> tuple:
    """Return the difference, the difference of differences, or the ends' mean less the middle."""
    if is_curved:
        move = moves[0]
        return tuple(
            (w, {move.variable: v}) for w, v in ((0.5, move.high), (0.5, move.low), (-1.0, move.middle))
        )
    corners = product(*([(1.0, move.variable, move.high), (-1.0, move.variable, move.low)] for move in moves))
    return tuple((prod(w for w, _, _ in corner), {name: v for _, name, v in corner}) for corner in corners)


def moves_of(fit: Fit, name: str) -> list[Move]:
    """Return the changes of a predictor that its findings try, the most natural first."""
    design = fit.design
    if name in design.axes:
        return _patterns(fit, name)
    column, levels = fit.sample.data.scalars[name], contrasts.levels_of(design, name)
    if levels is None and column.nunique() == 2:
        levels = sorted(column.unique().tolist())
    if levels is not None:
        pairs = list(combinations(levels, 2))
        return [Move(name, a, b, f"{name} {b} rather than {a}") for a, b in pairs]
    if column.dtype.kind not in "iuf":
        return []
    uses = [f.text for f in design.coding.factors.values() if name in f.text and f.label != name]
    is_straight = not uses and not any(name in special.variables for special in design.formula.specials)
    values = column.quantile([0.25, 0.75] if is_straight else [0.1, 0.5, 0.9]).to_numpy()
    values = values if np.ptp(values) else np.array([column.min(), column.max()])
    values = np.unique(
        values.round(1 - int(np.floor(np.log10(np.ptp(values) or 1)))).clip(column.min(), column.max())
    )
    pairs = sorted(combinations(values.tolist(), 2), key=lambda pair: pair[0] - pair[1])
    return [
        Move(name, a, b, f"{name} {short_number(b, 6)} rather than {short_number(a, 6)}", None, (a + b) / 2)
        for a, b in pairs
    ]


def _patterns(fit: Fit, name: str) -> list[Move]:
    """Move a curve along each principal component, from a standard deviation below the mean to one above."""
    design, curves = fit.design, fit.sample.data.curves[name]
    grid, curves = contrasts.grid_of(design, name), curves.take(spaced(len(curves), _CURVES))
    values = filled_curves(curves, grid)
    mean, roots = values.mean(axis=0), np.sqrt(np.gradient(grid)) if len(grid) > 1 else np.ones(1)
    _, sizes, shapes = np.linalg.svd((values - mean) * roots, full_matrices=False)
    periods = (
        f.argument.period for f in design.factors.values() if f.argument and name in f.expression.variables
    )
    argument, moves = Argument(name, design.axes[name], grid, next(periods, None)), []
    for size, shape in zip(sizes[:_PATTERNS], shapes / roots, strict=False):
        if size > 1e-4 * sizes[0]:
            step = size / np.sqrt(len(values)) * shape * np.sign(shape[np.abs(shape).argmax()])
            low, high = (np.clip(mean + way * step, values.min(), values.max()) for way in (-1, 1))
            ends = [contrasts.one_curve(design, name, each) for each in (low, high, (low + high) / 2)]
            moves.append(
                Move(name, ends[0], ends[1], _pattern_words(argument, high - low), argument, ends[2])
            )
    return moves


def filled_curves(curves: Curves, points: Array) -> Array:
    """Return curves at common points, joined by lines where they have no value."""
    if curves.is_complete and np.array_equal(curves.grid, points):
        return curves.values.astype(float)
    rows = zip(np.broadcast_to(curves.grid, curves.values.shape), curves.values, strict=True)
    return np.array([np.interp(points, at[~np.isnan(row)], row[~np.isnan(row)]) for at, row in rows])


def _pattern_words(argument: Argument, change: Array) -> str:
    curve, grid = f"a curve of {argument.variable} that is", argument.grid
    if change.min() > 0:
        return f"{curve} higher throughout (by {short_number(change.mean(), 2)} on average)"
    signs = (np.sign(change) * (np.abs(change) > 0.3 * change.max())).astype(int)
    clauses = []
    for sign, word in ((1, "higher"), (-1, "lower")):
        if own := [patch for patch in patches([argument], [grid], signs) if signs[patch[0]] == sign]:
            main = max(own, key=lambda patch: np.abs(change[patch]).max())
            place = span(argument, grid, main, "t" if argument.axis.name else "s")
            clauses.append(f"up to {short_number(np.abs(change[main]).max(), 2)} {word} {place}")
    return f"{curve} {' and '.join(clauses)}"


def span(argument: Argument, points: Array, positions: Array, letter: str = "t") -> str:
    """Say where some consecutive points lie. Without a letter, the axis is not named."""
    if len(np.unique(positions)) == len(points) > 1:
        return "throughout"
    first, last = extent(argument, points, positions)
    start = (moments(argument, np.array([first]), letter) if letter else spell(argument, np.array([first])))[
        0
    ]
    return f"at {start}" if first == last else f"from {start} to {spell(argument, np.array([last]))[0]}"


def _linear(band: Band, values: Any) -> Array:
    return np.ravel(np.log(np.maximum(values, 1e-300)) if band._context.is_ratio else values)


def _outcome(fit: Fit) -> str:
    """Name what goes up or down."""
    label = fit.design.response.expression.label
    names = {
        "odds ratio": f"odds of {label}",
        "rate ratio": f"rate of {label}",
        "risk ratio": f"risk of {label}",
        "ratio": label,
    }
    return names.get(ratio_name(fit) or "", link_name(fit))


def _something(fit: Fit, band: Band, moves: Sequence[Move], is_curved: bool) -> str:
    """Describe a contrast's regions."""
    context, signs, outcome = band._context, np.ravel(band._signs), _outcome(fit)
    size, found = _linear(band, band.estimate), patches(context.arguments, context.points, band._signs)
    clauses: list[str] = []
    for sign in sorted(set(signs) - {0}, key=lambda sign: -np.max(sign * size[signs == sign])):
        own = [patch for patch in found if signs[patch[0]] == sign]
        top = np.flatnonzero(signs == sign)[np.argmax(sign * size[signs == sign])]
        words = (("lower", "higher") if len(moves) == 1 else ("more negative", "more positive"))[
            int(sign > 0)
        ]
        words += f" {outcome}" * (len(moves) == 1 and not clauses)
        if context.arguments:
            words += " " + _places(context.arguments[0], context.points[0], own, sign * size)
        clauses.append(f"{words}, {_amount(fit, band, top, sign, len(moves) > 1)}")
    change = "; and ".join(clauses)
    if is_curved:
        ends = "the middle of one pattern, its two extremes"
        if not moves[0].argument:
            middle, low, high = (short_number(v, 6) for v in (moves[0].middle, moves[0].low, moves[0].high))
            ends = f"{middle}, the values {low} and {high}"
        return (
            f"The association with {moves[0].variable} is curved: against {ends} on average go with {change}."
        )
    if len(moves) > 1:
        others = joined(move.words for move in moves[1:])
        return f"With {others}, the change in {outcome} that goes with {moves[0].words} is {change}."
    subject = "A" + moves[0].words[1:] if moves[0].argument else moves[0].words
    return f"{subject} goes with {change}."


def _places(argument: Argument, points: Array, stretches: Sequence[Array], size: Array) -> str:
    main = sorted(sorted(stretches, key=lambda patch: -size[patch].max())[:_MOST_STRETCHES], key=min)
    more = len(stretches) - len(main)
    rest = [f"in {more} more {'stretch' if more == 1 else 'stretches'}"] * bool(more)
    spans = [span(argument, points, patch, "" if j else "t") for j, patch in enumerate(main)]
    return joined([*spans, *rest])


def _amount(fit: Fit, band: Band, top: int, sign: int, is_interaction: bool) -> str:
    """Give the estimate at a point with its interval."""
    context, way = band._context, 1 if band._context.is_ratio else sign
    value, *ends = (way * np.ravel(each)[top] for each in (band.estimate, band.lower, band.upper))
    sizes = np.ravel(band.estimate)[np.ravel(band._signs) == sign]
    varies = np.ptp(sizes) > 1e-6 * np.abs(sizes).max()
    lead = "by up to" if varies else "by"
    if context.is_ratio:
        name = "factor" if is_interaction else str(ratio_name(fit))
        lead = f"with {'an' if name[0] == 'o' else 'a'} {name} {'reaching' if varies else 'of'}"
    when = f"at {moments(context.arguments[0], context.points[0][[top]])[0]}; " if varies else ""
    interval = (
        f"95% {'band' if context.arguments else 'interval'} {' to '.join(map(short_number, sorted(ends)))}"
    )
    pooled = "" if np.ravel(band._excludes)[top] else ", so the evidence is from pooling times"
    return f"{lead} {short_number(value)} ({when}{interval}{pooled})"


def _scope(fit: Fit, moves: Sequence[Move], contrast: Contrast, found: int, tried: int) -> list[str]:
    """Say what else was tried, and what the contrast averages over."""
    clauses = [f"The pattern leads to {moves[0].words}."] * bool(
        len(contrast.parts) == 3 and moves[0].argument
    )
    if tried > 1:
        kind = "patterns" if all(move.argument for move in moves) else "comparisons"
        verb = "shows" if found == 1 else "show"
        clauses.append(
            f"Of {tried} {kind} tried, {found} {verb} an association; the interval allows for that."
        )
    moved = {move.variable for move in moves}
    others = [
        n for name in contrast.terms for n in contrasts.variables_of(fit.design, name) if n not in moved
    ]
    if others:
        clauses.append(f"It is an average over {joined(dict.fromkeys(others))}.")
    return clauses


def _nothing(
    fit: Fit, term: str, pvalue: float, bands: Sequence[Band], moves: Sequence[Move], is_curved: bool
) -> list[str]:
    """Say that no region was found, and how large an effect the data exclude."""
    response, band = fit.design.response.expression.label, bands[0]
    names = joined(contrasts.variables_of(fit.design, term))
    what = f"curvature in {names}" if is_curved else f"interaction of {names}" if len(moves) > 1 else ""
    if pvalue < ALPHA:
        first = (
            f"The term's test finds {'' if is_curved else 'an '}"
            f"{what or f'association with {names}'} ({p_text(pvalue)}), but it pools all times and values, "
            "and no single comparison is clear by itself."
        )
    else:
        first = f"No {what or f'association of {response} with {names}'} was detected ({p_text(pvalue)})."
    low, high = np.min(band.lower), np.max(band.upper)
    # A term that the penalty has removed may have no band of its own.
    if np.ptp(_linear(band, [low, high])) <= 1e-9 * np.abs(fit.estimate.theta).max():
        return [first]
    measure = ratio_name(fit) or ("departure from a straight line" if is_curved else "difference")
    when = " at any time" * bool(band.grids)
    change = ", together with ".join(move.words for move in moves)
    measure = "further " * (len(moves) > 1) + measure
    return [
        first,
        f"For {change}, the data exclude {'an' if measure[0] == 'o' else 'a'} {measure} below "
        f"{short_number(low)} or above {short_number(high)}{when} (95% {'band' if when else 'interval'}).",
    ]


def region_rows(band: Band) -> pd.DataFrame:
    """Return a band's regions as text."""
    table, context = (
        band._regions.dropna(axis=1, how="all") if len(band._regions) else band._regions,
        band._context,
    )
    times = dict.fromkeys(("start", "end", "peak_time"), context.arguments[-1]) if context.arguments else {}
    for argument, grid in zip(context.arguments[:-1], band.grids, strict=False):
        times |= dict.fromkeys((f"{grid.name}_start", f"{grid.name}_end", f"peak_{grid.name}"), argument)
    columns = {
        name: spell(times[name], times[name].axis.to_numbers(column))
        if name in times and len(column)
        else column.map(str)
        for name, column in table.items()
    }
    columns |= {
        "sign": table["sign"].map({1: "higher", -1: "lower"}),
        "peak": table["peak"].map(short_number),
    }
    return pd.DataFrame(columns, table.index)
