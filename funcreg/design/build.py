"""Choose the sizes of a design from the data, check them, and freeze it."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array
from funcreg._work import in_threads
from funcreg.basis import Basis, make_basis
from funcreg.basis.knotted import distinct_times, follow_times
from funcreg.basis.modes import full_basis
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.data import Curves, Dataset, Layout, as_dataset
from funcreg.design import margins
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.design.memory import check_size
from funcreg.design.monomials import count_monomials, monomial_weights, smoothest_monomials
from funcreg.design.response import Response
from funcreg.exceptions import DataError, FormulaError, ModelError
from funcreg.formula import Formula, ScalarCoding, Term, parse_formula
from funcreg.terms import KINDS, Factor, Setting
from funcreg.terms.variables import Argument, count_points, evaluate_curves, observed_times
from funcreg.tuning import TUNING

MAX_COLUMNS = 6000
_PAPER_RESPONSE_SIZE = 10
# Sparse curves get a response function for so many points in all, up to a size that a dense solve can take.
_POINTS_PER_FUNCTION, _SPARSE_SIZE = 20, 40
# The principal components of a product's factors come from at most so many curves.
_COMPONENT_CURVES = 2000
# A term's centre and scale only set the origin and unit of its prior, so they come from at most so many.
_SCALING_CURVES = 5000


@dataclass(frozen=True)
class Sizes:
    """The user's choices for the response basis and the products; None leaves one to the data."""

    k: int | None = None
    basis: str = "bspline"
    period: float | None = None
    max_products: int | None = None


def read_formula(text: str) -> Formula:
    """Parse a formula, and refuse products that have no meaning."""
    several = tuple(name for name, kind in KINDS.items() if kind.takes_several)
    formula = parse_formula(text, {name: kind.options for name, kind in KINDS.items()}, several=several)
    for term in formula.terms:
        for special, power in Counter(term.specials).items():
            if power > 1 and not KINDS[special.kind].repeats:
                raise FormulaError(
                    f"{term.name} adds nothing to {special.name}, which is already curved. Remove it."
                )
    if all(term.grouping for term in formula.terms):
        name = formula.terms[0].name
        raise FormulaError(f"{name} describes departures from a population. Keep the intercept.")
    return formula


def read_data(
    formula: Formula,
    data: Any,
    layout: Layout,
    extra: tuple[str, ...] = (),
    others: tuple[str, ...] = (),
    prepare: Callable[[Any], Any] = lambda data: data,
) -> Dataset:
    """Take the variables of a formula, some `extra` scalars, and `others` of either kind from the data."""
    curves: list[str] = []
    scalars, either = [*formula.scalar_variables, *extra], [*formula.response.variables, *others]
    for special in formula.specials:
        names, kind = special.variables, KINDS[special.kind]
        if not (kind.takes_curve or kind.takes_several):
            scalars += names
        elif len(names) == 1 and kind.takes_curve:
            curves += names
        else:
            either += names
    either = [name for name in dict.fromkeys(either) if name not in curves + scalars]
    curves, scalars = list(dict.fromkeys(curves)), list(dict.fromkeys(scalars))
    return as_dataset(data, curves=curves, scalars=scalars, either=either, layout=layout, prepare=prepare)


def build_design(
    formula: Formula, data: Dataset, sizes: Sizes, paper: bool, weights: Array | None, groups: Array | None
) -> Design:
    """Return the design of a model, for the paper's penalty or the adaptive one."""
    response = _response(formula, data, sizes, paper)
    setting = Setting(paper, response.time, formula, cache(partial(response.scores, data)), groups)
    factors = {special.name: KINDS[special.kind].fit(special, data, setting) for special in formula.specials}
    predictors = formula.predictor_variables
    curves = {name: variable for name, variable in data.curves.items() if name in predictors}
    design = Design(
        formula,
        response,
        factors,
        ScalarCoding.fit(formula, data.scalars),
        blocks=(),
        centrable=(),
        paper=paper,
        axes={name: variable.axis for name, variable in curves.items()},
        grids={name: variable.grid for name, variable in curves.items() if variable.has_common_grid},
        scalars=tuple(name for name in data.scalars if name in predictors),
    )
    scalars = design.scalar_columns(data)
    design = replace(design, centrable=margins.centrable_factors(formula, scalars))
    limit = sizes.max_products or int(np.clip(len(data) // TUNING.curves_per_product, *TUNING.products))
    design = replace(design, blocks=_blocks(design, data, scalars, None if paper else limit))
    _check_size(design, data)
    return design if paper else _standardized(design, data, weights)


def _response(formula: Formula, data: Dataset, sizes: Sizes, paper: bool) -> Response:
    label = formula.response.label
    if not any(name in data.curves for name in formula.response.variables):
        if sizes.k is not None or sizes.period is not None:
            raise ModelError(f"{label} is a scalar, so k and period do not apply. Give them in f().")
        return Response(formula.response, None, make_basis("bspline", 1, (0.0, 1.0)))
    curves = evaluate_curves(formula.response, data)
    time = Argument.of(label, curves, sizes.period)
    if len(time.grid) == 1:
        raise DataError(f"{label} is observed at one time only. Pass it as a scalar.")
    if paper:
        basis = time.make_basis(sizes.basis, sizes.k or min(_PAPER_RESPONSE_SIZE, count_points(curves)))
    else:
        basis = _response_basis(time, curves, sizes)
    return Response(formula.response, time, basis)


def _response_basis(time: Argument, curves: Curves, sizes: Sizes) -> Basis:
    """Give the response a function for each time, or as many as sparse curves can support."""
    counts = curves.counts
    supported = int(np.clip(counts.sum() // _POINTS_PER_FUNCTION, 10, _SPARSE_SIZE))
    most = min(max(supported, 2 * int(np.median(counts))), MAX_BASIS_SIZE)
    if not curves.has_common_grid:
        return time.make_basis(sizes.basis, sizes.k or min(most, count_points(curves)))
    times = observed_times(curves)
    if (
        sizes.k is None
        and sizes.basis == "bspline"
        and len(times) == len(time.grid)
        and (len(times) <= most or most == MAX_BASIS_SIZE)
    ):
        return full_basis(times, time.period)
    times = distinct_times(times)
    return follow_times(time.make_basis(sizes.basis, sizes.k or min(most, len(times))), times)


def refined(design: Design, data: Dataset, blocks: Sequence[Block], limit: int | None) -> Design:
    """Return some terms alone, unscaled, for the design's factors as they now are and `limit` products."""
    terms = [design.formula.find(block.name) for block in blocks]
    factors = {name: design.factors[name] for block in blocks for name in block.factors}
    return replace(
        design, factors=factors, blocks=_blocks(design, data, design.scalar_columns(data), limit, terms)
    )


def _blocks(
    design: Design, data: Dataset, scalars: dict[str, Array], limit: int | None, terms: Sequence[Term] = ()
) -> tuple[Block, ...]:
    formula = design.formula
    components = cache(partial(_components, design, data, limit or 0))

    def factors_of(term: Term) -> list[Factor]:
        return [design.factors[name] for name in margins.special_names(term)]

    def position(term: Term) -> tuple:
        if term.grouping:
            return (True, False)
        return False, any(factor.varies_in_time for factor in factors_of(term)), len(term.key), term.key

    blocks, start = [], 0
    for term in sorted(terms or formula.terms, key=position):
        names, (is_grouping, varies, *_) = margins.special_names(term), position(term)
        reduced = {name: components(name) for name in names} if limit and len(names) > 1 else {}
        roughness = [reduced[name][1] if reduced else design.factors[name].roughness for name in names]
        count = count_monomials(names, list(map(len, roughness)))
        count = min(count, limit) if limit and reduced else count
        if not is_grouping and start + (width := count * scalars[term.name].shape[1]) > MAX_COLUMNS:
            remedy = "max_products" if reduced else "k in its factors, as in f(x, k=5),"
            raise ModelError(
                f"The model is too large: {term.name} has {width:,} columns, and "
                f"all terms together may have {MAX_COLUMNS:,}. Lower {remedy} or the order of the term."
            )
        monomials = smoothest_monomials(names, roughness, count)
        total = sum((e[k] for e, k in zip(roughness, monomials.T, strict=True)), np.zeros(len(monomials)))
        # This also refuses a constant term, whatever the penalty.
        mixing = margins.standardize(term, formula, scalars)
        if design.paper or is_grouping:
            mixing = {term.name: np.eye(scalars[term.name].shape[1])}
        blocks.append(
            Block(
                term.name,
                names,
                monomials,
                monomial_weights(names, monomials),
                np.expm1(total) if reduced else total,
                mixing,
                {} if is_grouping else margins.spills(term, formula, scalars, mixing),
                start,
                means=np.zeros(len(monomials) * mixing[term.name].shape[1]),
                scale=1.0,
                varies_in_time=varies,
                is_grouping=is_grouping,
                order=max(sum(factor.order for factor in factors_of(term)), 1),
                constant=term.constant,
                reductions={name: axes[:, : monomials.max() + 1] for name, (axes, _) in reduced.items()},
            )
        )
        start += blocks[-1].width
    return tuple(blocks)


def _components(design: Design, data: Dataset, most: int, name: str) -> tuple[Array, Array]:
    """Return the map from a factor's features to its standardized principal components, and their decay.

    The decay is the log of the first component's variance over each one's. Products of components resolve
    whatever the curves vary in, however sharp, and a large random level cannot drown their shape.
    """
    factor, times = design.factors[name], design.response.points()
    times = design.response.wrap(times[:: max(len(times) // 24, 1)])
    features = factor.features(data.take(design.response.typical_rows(data, _COMPONENT_CURVES)), times)
    features = features if design.is_centred(name) else features + factor.centre(times)
    features = features.reshape(-1, features.shape[-1])
    features = features / np.sqrt(len(features))
    if len(features) < features.shape[1]:
        variances, scores = eigenpairs(features @ features.T)
        axes = features.T @ scores / np.sqrt(np.maximum(variances, 1e-20 * variances[-1]))
    else:
        variances, axes = eigenpairs(features.T @ features)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[::-1][:most]
    return axes[:, kept] / np.sqrt(variances[kept]), np.log(variances[-1] / variances[kept])


def _check_size(design: Design, data: Dataset) -> None:
    """Refuse columns that would exhaust the memory, before they are made."""
    values, times = design.response.observed(data)
    is_pooled = design.is_static and times.ndim == 1 and not np.isnan(values[:: len(values) // 100 + 1]).any()
    # A fit that turns out to need every curve is checked again before it reads them.
    check_size(design, values, is_pooled)


@np.errstate(over="ignore", invalid="ignore")
def _standardized(design: Design, data: Dataset, weights: Array | None) -> Design:
    """Centre the columns if there is an intercept, and give each term a mean squared norm of one."""
    if len(data) > _SCALING_CURVES:
        rows = design.response.typical_rows(data, _SCALING_CURVES)
        # A term that varies in only a few curves can seem constant in a sample.
        with suppress(DataError):
            return _standardized(design, data.take(rows), None if weights is None else weights[rows])
    values, times = design.response.observed(data)

    def moments(rows: slice) -> Array:
        """Return each column's weighted sum, sum of squares and total weight."""
        part = design.regressors_of(data, times, rows)
        mass = np.ones(len(part.static)) if weights is None else weights[rows]
        pieces = [(part.static, mass)]
        if part.varying is not None:
            point_mass = (mass[:, None] * ~np.isnan(values[rows])).ravel()
            pieces.append((part.varying.reshape(len(point_mass), -1), point_mass))
        return np.hstack([[w @ x, w @ x**2, np.full(x.shape[1], w.sum())] for x, w in pieces])

    sums, squares, totals = reduce(np.add, in_threads(moments, design.chunks(data, times)))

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
