"""Choose the sizes of a design from the data, check them, and freeze it."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import make_basis
from funcreg.basis.knotted import distinct_times, follow_times
from funcreg.data import Dataset, Layout, as_dataset
from funcreg.design import margins
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.design.limits import MAX_COLUMNS, check_size
from funcreg.design.monomials import count_monomials, monomial_weights, smoothest_monomials
from funcreg.design.response import Response
from funcreg.exceptions import DataError, FormulaError, ModelError
from funcreg.formula import Formula, ScalarCoding, Term, parse_formula
from funcreg.terms import KINDS, Factor, Setting
from funcreg.terms.variables import Argument, count_points, evaluate_curves, observed_times

# A dense system of this size is searched in about a second.
_COMFORTABLE_COEFFICIENTS = 700


@dataclass(frozen=True)
class Sizes:
    """The user's choices for the response basis and the products; None leaves one to the data."""

    k: int | None = None
    basis: str = "bspline"
    period: float | None = None
    max_products: int | None = None


def read_formula(text: str) -> Formula:
    """Parse a formula, and refuse products that have no meaning."""
    formula = parse_formula(text, {name: kind.options for name, kind in KINDS.items()})
    for term in formula.terms:
        for special, power in Counter(term.specials).items():
            if KINDS[special.kind].is_grouping and len(term.key) > 1:
                raise FormulaError(
                    f"{special.name} cannot be part of a product, as in {term.name}. Add it alone."
                )
            if power > 1 and not KINDS[special.kind].repeats:
                raise FormulaError(
                    f"{term.name} adds nothing to {special.name}, which is already curved. Remove it."
                )
    groupings = [special.name for special in formula.specials if KINDS[special.kind].is_grouping]
    if len(groupings) > 1:
        raise FormulaError(
            f"A model takes one grouping, not {' and '.join(groupings)}. Use C() for the others."
        )
    if groupings and len(formula.terms) == 1:
        raise FormulaError(f"{groupings[0]} describes departures from a population. Keep the intercept.")
    return formula


def read_data(formula: Formula, data: Any, layout: Layout, extra: tuple[str, ...] = ()) -> Dataset:
    """Take the variables of a formula, and some `extra` scalars, from the training data."""
    curves: list[str] = []
    scalars, either = [*formula.scalar_variables, *extra], list(formula.response.variables)
    for special in formula.specials:
        names = special.expression.variables
        if not KINDS[special.kind].takes_curve:
            scalars += names
        elif len(names) == 1:
            curves += names
        else:
            either += names
    either = [name for name in dict.fromkeys(either) if name not in curves + scalars]
    curves, scalars = list(dict.fromkeys(curves)), list(dict.fromkeys(scalars))
    return as_dataset(data, curves=curves, scalars=scalars, either=either, layout=layout)


def build_design(formula: Formula, data: Dataset, sizes: Sizes, paper: bool, weights: Array | None) -> Design:
    """Return the design of a model, for the paper's penalty or the adaptive one."""
    kinds = [KINDS[special.kind] for special in formula.specials]
    dense = paper or any(kind.varies_in_time or kind.is_grouping for kind in kinds)
    time = None
    if any(name in data.curves for name in formula.response.variables):
        curves = evaluate_curves(formula.response, data)
        time = Argument.of(formula.response.label, curves, sizes.period)
        if len(time.grid) == 1:
            raise DataError(f"{time.variable} is observed at one time only. Pass it as a scalar.")
    setting = Setting(paper, 7 if paper else 20 if dense and time else 40, time)
    factors = {special.name: KINDS[special.kind].fit(special, data, setting) for special in formula.specials}
    coding = ScalarCoding.fit(formula, data.scalars)
    predictors = formula.predictor_variables
    curve_predictors = {name: curves for name, curves in data.curves.items() if name in predictors}
    design = Design(
        formula,
        Response(formula.response, None, make_basis("bspline", 1, (0.0, 1.0))),
        factors,
        coding,
        blocks=(),
        centrable=(),
        paper=paper,
        axes={name: curves.axis for name, curves in curve_predictors.items()},
        grids={name: curves.grid for name, curves in curve_predictors.items() if curves.has_common_grid},
        scalars=tuple(name for name in data.scalars if name in predictors),
    )
    scalars = design.scalar_columns(data)
    default_limit = 28 if dense and time else int(np.clip(len(data) // 5, 55, 120))
    blocks = _blocks(design, scalars, None if paper else sizes.max_products or default_limit)
    design = replace(design, blocks=blocks, centrable=margins.centrable_factors(formula, scalars))
    if time is not None:
        n_fixed = sum(block.width for block in blocks if not block.is_grouping)
        default = 10 if paper else int(np.clip(_COMFORTABLE_COEFFICIENTS // n_fixed, 12, 30)) if dense else 40
        if paper or not curves.has_common_grid:
            basis = time.make_basis(sizes.basis, sizes.k or min(default, count_points(curves)))
        else:
            times = distinct_times(observed_times(curves))
            basis = follow_times(time.make_basis(sizes.basis, sizes.k or min(default, len(times))), times)
        design = replace(design, response=Response(formula.response, time, basis))
    elif sizes.k is not None or sizes.period is not None:
        raise ModelError(
            f"{formula.response.label} is a scalar, so k and period do not apply. Give them in f()."
        )
    check_size(design, data, dense)
    return design if paper else _standardized(design, data, weights)


def _blocks(design: Design, scalars: dict[str, Array], limit: int | None) -> tuple[Block, ...]:
    formula = design.formula

    def factors_of(term: Term) -> list[Factor]:
        return [design.factors[name] for name in margins.special_names(term)]

    def position(term: Term) -> tuple:
        own = factors_of(term)
        return any(f.is_grouping for f in own), any(f.varies_in_time for f in own), len(term.key), term.key

    blocks, start = [], 0
    for term in sorted(formula.terms, key=position):
        names, (is_grouping, varies, *_) = margins.special_names(term), position(term)
        roughness = [factor.roughness for factor in factors_of(term)]
        count = count_monomials(names, list(map(len, roughness)))
        count = min(count, limit) if limit and len(names) > 1 else count
        if not is_grouping and start + (width := count * scalars[term.name].shape[1]) > MAX_COLUMNS:
            remedy = "max_products" if limit and len(names) > 1 else "k in its factors, as in f(x, k=5),"
            raise ModelError(
                f"The model is too large: {term.name} has {width:,} columns, and "
                f"all terms together may have {MAX_COLUMNS:,}. Lower {remedy} or the order of the term."
            )
        monomials = smoothest_monomials(names, roughness, count)
        # This also refuses a constant term, whatever the penalty.
        mixing = margins.standardize(term, formula, scalars)
        if design.paper:
            mixing = {term.name: np.eye(scalars[term.name].shape[1])}
        blocks.append(
            Block(
                term.name,
                names,
                monomials,
                monomial_weights(names, monomials),
                sum((e[k] for e, k in zip(roughness, monomials.T, strict=True)), np.zeros(len(monomials))),
                mixing,
                margins.spills(term, formula, scalars, mixing),
                start,
                means=np.zeros(len(monomials) * mixing[term.name].shape[1]),
                scale=1.0,
                varies_in_time=varies,
                is_grouping=is_grouping,
            )
        )
        start += blocks[-1].width
    return tuple(blocks)


@np.errstate(over="ignore", invalid="ignore")
def _standardized(design: Design, data: Dataset, weights: Array | None) -> Design:
    """Centre the columns if there is an intercept, and give each term a mean squared norm of one."""
    values, times = design.response.observed(data)
    sums, squares, totals = np.zeros((3, design.width))
    per_curve = design.width if design.is_static else design.width * values.shape[1]
    for rows in chunks(len(data), per_curve):
        whole = rows.stop - rows.start == len(data)
        part = design.regressors(
            data if whole else data.take(rows), times if times.ndim == 1 else times[rows]
        )
        mass, start = np.ones(len(part.static)) if weights is None else weights[rows], 0
        pieces = [(part.static, mass)]
        if part.varying is not None:
            point_mass = (mass[:, None] * ~np.isnan(values[rows])).ravel()
            pieces.append((part.varying.reshape(len(point_mass), -1), point_mass))
        for columns, column_mass in pieces:
            own = slice(start, start := start + columns.shape[1])
            sums[own] += column_mass @ columns
            squares[own] += column_mass @ columns**2
            totals[own] += column_mass.sum()

    def standardize(block: Block) -> Block:
        if block.is_intercept or block.is_grouping:
            return block
        own = block.columns
        means = sums[own] / totals[own] * design.formula.has_intercept
        second = float(np.sum(squares[own] / totals[own]))
        if not 1e-13 * second < (variance := second - means @ means) < np.inf:
            raise DataError(
                f"{block.name} is constant, or too large or small to compute. Remove it, or rescale the data."
            )
        return replace(block, means=means, scale=float(np.sqrt(variance)))

    return replace(design, blocks=tuple(map(standardize, design.blocks)))
