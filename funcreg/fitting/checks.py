"""Notes on what can quietly spoil a fit: a dominant curve, repeated curves, and too small a basis.

docs/inference.md describes the checks, and ``benchmarks/notes.py`` measures how often they speak.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from funcreg._linalg import chunks, eigenpairs
from funcreg._typing import Array
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.data import Dataset
from funcreg.data.notes import Note
from funcreg.design.build import refined
from funcreg.design.design import Design
from funcreg.design.functions import Waves
from funcreg.exceptions import DataError, ModelError
from funcreg.fitting.paper import EXACT
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.solution import Solution
from funcreg.formula import Expression, Special
from funcreg.solvers.equations import Factorization
from funcreg.solvers.observations import SAMPLE_CURVES, Observations, observe_curves
from funcreg.terms import Setting
from funcreg.terms.variables import evaluate_curves, evaluate_numbers
from funcreg.tuning import TUNING

# Fewer subjects cannot show what is usual.
_FEWEST, _FEWEST_IN_RUNS = 6, 49
# The checks work on samples: of curves and times for a median, of pairs of curves, and of
# curves and numbers for a test of the residuals.
_TYPICAL_CURVES, _TIMES, _PAIRS, _TESTED_CURVES, _TESTED_FLOATS = 200, 60, 100_000, 400, 10**6
# A finer basis has so many times the functions.
_FINER = 3


def check_fit(recipe: Recipe, design: Design, data: Dataset, solution: Solution) -> list[str]:
    """Return the notes on a fit."""
    if len(data) < _FEWEST:
        return []
    predictors = dict(_predictors(design, data))
    if notes := _dominant_notes(design, data, predictors, solution):
        # The other checks would only see the same curves again.
        return notes
    if not solution.outcomes.is_clustered and recipe.groups is None:
        notes += _copy_notes(design, data, predictors, solution) or _run_notes(design, solution)
    # The paper's estimator is defined by its small bases.
    return notes if design.paper else notes + _resolution_notes(recipe, design, data, solution)


def _predictors(design: Design, data: Dataset) -> Iterator[tuple[str, tuple[Array, bool]]]:
    """Yield each numeric predictor's label, its (n, m) values, and whether the columns are shared times."""

    def read(expression: Expression) -> tuple[Array, bool]:
        if not any(name in data.curves for name in expression.variables):
            return evaluate_numbers(expression, data)[:, None], True
        curves = evaluate_curves(expression, data)
        return curves.values, curves.has_common_grid

    for special in design.formula.specials:
        if not design.factors[special.name].is_grouping:
            coded = design.factors[special.name].categories
            yield from ((each.label, read(each)) for each in special.expressions if each.label not in coded)
    if design.formula.scalar_variables:
        scalars = design.scalar_columns(data)
        for block in design.fixed:
            if not block.factors and block.width == 1 and not block.is_intercept:
                yield block.name, (scalars[block.name], True)


# Dominant curves


def _dominant_notes(
    design: Design, data: Dataset, predictors: dict[str, tuple[Array, bool]], solution: Solution
) -> list[str]:
    values, times = design.response.observed(data)
    response = design.response.expression.label
    notes: list[str] = []
    for label, (own, is_shared) in {response: (values, times.ndim == 1), **predictors}.items():
        rows, ratio = _far_rows(own, is_shared)
        reference = "the median"
        if label == response and (not len(rows) or _is_explained(design, data, solution, rows)):
            (rows, ratio), reference = _far_residuals(solution), "the fit"
        if not len(rows):
            continue
        kind, is_one = "curve" if own.shape[1] > 1 else "value", len(rows) == 1
        notes.append(
            Note(
                f"One {kind} of {label}" if is_one else f"{len(rows)} {kind}s of {label}",
                data.index[rows],
                f" {'lies' if is_one else 'lie'} {ratio:,.0f} times as far from {reference} as a typical "
                "one, and can dominate the fit. Check for other units, a code for missing values or a failed "
                f"sensor. If the values are right, transform {label}, or compare with a fit that leaves "
                f"{'it' if is_one else 'them'} out.",
            )
        )
    return notes


def _far_rows(values: Array, is_shared: bool) -> tuple[Array, float]:
    """Return the few rows that hold much of the variation and stand apart, and how far out they lie.

    They stand apart if the gap to the next row is wide for the tail of the others, so that skewed data pass.
    """
    typical = values[:: len(values) // _TYPICAL_CURVES + 1]
    ordered = np.sort(typical if is_shared else typical.reshape(-1, 1), axis=0)
    centre = ordered[np.sum(~np.isnan(ordered), axis=0) // 2, np.arange(ordered.shape[1])]
    squares = np.empty(len(values))
    for rows in chunks(len(values), values.shape[1], floats=2**15):
        away = np.subtract(values[rows], centre, dtype=float)
        squares[rows] = np.vecdot(away, away) / away.shape[1]
        if np.isnan(squares[rows]).any():
            squares[rows] = np.nansum(away**2, axis=1) / np.maximum(np.sum(~np.isnan(away), axis=1), 1)
    sizes = np.sort(squares[squares > 0])[::-1]
    if len(sizes) < _FEWEST:
        return np.arange(0), 1.0
    distances = np.log(sizes) / 2
    gaps = -np.diff(distances[: max(len(sizes) // 10, 1) + 1])
    count = int(np.argmax(gaps)) + 1
    others = distances[count : count + max(len(sizes) // 3, 4) + 1]
    # Hill's estimate of the tail's length. Tied values have none, so the gap must also double the distance.
    tail = np.mean(others[:-1]) - others[-1]
    is_apart = gaps[count - 1] > max(TUNING.dominant_gap * tail, np.log(2))
    if not is_apart or sizes[:count].sum() < TUNING.dominant_share * sizes.sum():
        return np.arange(0), 1.0
    return np.flatnonzero(squares >= sizes[count - 1]), float(np.sqrt(sizes[count - 1] / np.median(sizes)))


def _far_residuals(solution: Solution) -> tuple[Array, float]:
    """Return the curves that stand apart only once the terms are allowed for."""
    obs = solution.outcomes
    if obs.pooled or not solution.family.is_linear or solution.deviance < EXACT * np.sum(obs.mass * obs.y**2):
        return np.arange(0), 1.0
    residuals = np.where(obs.mass > 0, solution.system.residuals * np.sqrt(obs.mass), np.nan)
    return _far_rows(residuals, obs.sampling.times.ndim == 1)


def _is_explained(design: Design, data: Dataset, solution: Solution, rows: Array) -> bool:
    """Tell whether the fit misses some curves by less than three times as much as the others."""
    if solution.outcomes.pooled:
        own = observe_curves(design, data.take(rows), None)
        misses = np.sum((own.y - own.predict(solution.system.theta)) ** 2)
        total = solution.deviance
    else:
        losses = solution.losses(solution.system.residuals)
        misses, total = losses[rows].sum(), losses.sum()
    return bool(misses / len(rows) < 9 * (total - misses) / (len(data) - len(rows)))


# Repeated curves


def _copy_notes(
    design: Design, data: Dataset, predictors: dict[str, tuple[Array, bool]], solution: Solution
) -> list[str]:
    views = {label: values for label, (values, is_shared) in predictors.items() if is_shared}
    obs = solution.problem.curves.obs
    if obs.sampling.times.ndim == 1:
        # Clusters that the terms explain, such as those of a treatment, are not in the residuals.
        views[design.response.expression.label] = np.where(obs.mass > 0, _residuals(solution, 0.5), np.nan)
    for label, values in views.items():
        if size := _cluster_size(values[:SAMPLE_CURVES, :: values.shape[1] // _TIMES + 1]):
            return [
                f"The curves of {label} come in clusters of about {size} near copies, as repeated curves of "
                "one subject do. They were taken for independent, so the fit may be too rough, its held-out "
                "error too low and its bands too narrow. Name the subject with fit(groups=...) or --groups, "
                "or add re() for it."
            ]
    return []


def _run_notes(design: Design, solution: Solution) -> list[str]:
    """Report residuals that are alike over runs of rows. Files are mostly sorted by subject or by date."""
    obs = solution.problem.curves.obs
    # A scalar response is too often sorted by its own value.
    if obs.sampling.times.ndim == 2 or obs.y.shape[1] == 1 or len(obs.y) < _FEWEST_IN_RUNS:
        return []
    if solution.family.is_linear and solution.deviance < EXACT * np.sum(obs.mass * obs.y**2):
        return []
    residuals = _residuals(solution, 0.5)[:, :: obs.y.shape[1] // _TIMES + 1]
    residuals = residuals - residuals.mean(axis=0)
    length = math.isqrt(len(residuals))
    runs = residuals[: len(residuals) // length * length].reshape(-1, length, residuals.shape[1])
    ratio = np.sum(runs.sum(axis=1) ** 2) / (np.sum(runs**2) or 1.0)
    if ratio < TUNING.run_variance:
        return []
    return [
        f"The residuals of {design.response.expression.label} are alike in neighbouring rows, as those of "
        "one subject or of consecutive days are. They were taken for independent, so bands may need to be "
        f"{np.sqrt(ratio):.0f} times as wide, or more. Name the subject or period with fit(groups=...) or "
        "--groups, or add re() for it. If the rows are only sorted by the response, ignore this."
    ]


def _cluster_size(values: Array) -> int:
    """Return the size of a typical curve's cluster, or zero if the curves form none.

    The number of neighbours must stall at some distance, which it does not for curves that merely lie along a
    line. And the nearest must be nearer than chance, which it is not for curves of a few possible values.
    """
    seen = ~np.isnan(values)
    if len(values) < 2 * _FEWEST or values.shape[1] < 4 or seen.mean() < 0.6:
        return 0
    values = values - np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)
    for row in np.flatnonzero(~seen.all(axis=1)):
        known = np.flatnonzero(seen[row])
        values[row] = np.interp(np.arange(seen.shape[1]), known, values[row, known]) if len(known) else 0.0
    squares = _distances(values)
    ordered = np.sort(squares, axis=None)[len(squares) :]
    ordered = np.log(ordered + 1e-6 * ordered[len(ordered) // 2] + np.finfo(float).tiny)
    neighbours = np.exp(np.arange(np.log(0.8), np.log(len(values) / 4), 0.05))
    # The growth of the log distance with the log number of neighbours: before, at and after each number.
    edges = np.array([-1.15, -0.15, 0.15, 1.15])[:, None]
    slopes = np.diff(ordered[(np.exp(edges) * neighbours * len(squares)).astype(int)], axis=0) / np.diff(
        edges, axis=0
    )
    steps = slopes[1] / np.maximum(slopes[::2].max(axis=0), 1e-9)
    # A slope rests on the pairs within its window, each of which may be counted twice.
    evidence = np.log(np.where(steps > TUNING.cluster_ratio, steps, 1)) * np.sqrt(
        0.15 * neighbours * len(squares)
    )
    if evidence.max() < TUNING.cluster_evidence:
        return 0
    scores = values @ eigenpairs(values.T @ values)[1]
    shuffled = _distances(np.random.default_rng(0).permuted(np.sort(scores, axis=0), axis=0))
    nearest, chance = (np.median(np.partition(each, 1, axis=1)[:, 1]) for each in (squares, shuffled))
    return round(neighbours[np.argmax(evidence)]) + 1 if chance > TUNING.cluster_ratio**2 * nearest else 0


def _distances(values: Array) -> Array:
    """Return the squared distances from some of the rows to all of them."""
    norms, count = np.vecdot(values, values), min(len(values), _PAIRS // len(values))
    rows = np.argsort(norms)[np.linspace(0, len(values) - 1, count).astype(int)]
    return np.maximum(norms[rows, None] + norms - 2 * values[rows] @ values.T, 0)


# Structure that a basis cannot hold


def _residuals(solution: Solution, power: float) -> Array:
    """Return the residuals of actual curves around the population, times their weights to some power."""
    curves = solution.problem.curves
    mass = curves.obs.mass
    residuals = (
        curves.residuals(solution.system.theta) if solution.outcomes.pooled else solution.system.residuals
    )
    return residuals * (mass / mass[mass > 0].mean()) ** power


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some training curves, with their residuals."""

    data: Dataset
    obs: Observations
    residuals: Array

    def take(self, count: int) -> "_Sample":
        rows = self.obs.typical_rows(count)
        return _Sample(self.data.take(rows), self.obs.take(rows), self.residuals[rows])

    def real_share(self, products: Array, enlarged: Array | float = 1.0) -> float:
        """Return the share of the residuals' squares that some further columns explain, or zero if by chance.

        `products` holds the inner products of the curves' scores on orthonormal columns. Those between
        different units add up to an unbiased estimate of what is explained: a U-statistic.
        """
        optimism = np.sum(np.diag(products) * (enlarged - 1))
        if self.obs.is_clustered or len(np.unique(self.obs.units)) < len(products):
            members = (self.obs.units == np.unique(self.obs.units)[:, None]).astype(float)
            products = members @ products @ members.T
        between = products - np.diag(np.diag(products))
        explained = between.sum() - optimism
        if not explained > TUNING.lost_evidence * np.sqrt(2 * np.sum(between**2)):
            return 0.0
        return min(float(explained / np.sum(self.residuals**2)), 1.0)


def _resolution_notes(recipe: Recipe, design: Design, data: Dataset, solution: Solution) -> list[str]:
    @cache
    def sample() -> _Sample:
        curves = data.take(design.response.typical_rows(data, obs.curves.count)) if obs.pooled else data
        return _Sample(curves, solution.problem.curves.obs, _residuals(solution, 1)).take(_TESTED_CURVES)

    obs, found = solution.outcomes, []
    times, size = obs.sampling.times, design.response.basis.size
    if size < (len(times) if times.ndim == 1 else MAX_BASIS_SIZE):
        limit = f"The {size} basis functions of {design.response.expression.label}"
        found.append((_response_share(sample()), limit, _larger("k in fosr() or --k", size)))
    for special in design.formula.specials:
        factor = design.factors[special.name]
        if "k" in special.options or factor.is_limited:
            size = int(special.options.get("k", len(factor.roughness) + (not factor.takes_curve)))
            share = _factor_share(design, special, size, sample())
            remedy = _larger(f"k in {special.kind}()", size)
            found.append((share, f"The {size} basis functions of {special.name}", remedy))
    for block in design.fixed:
        is_active = solution.system.edf[block.columns].sum() > 0
        if block.reductions and (is_active or recipe.max_products) and 2 * block.width < len(data):
            size = len(block.monomials)
            finer = max(_FINER * size, TUNING.products[0])
            share = _column_share(design, refined(design, sample().data, [block], finer), sample())
            remedy = f"Raise max_products, for instance to {finer}"
            found.append((share, f"The {size} products of {block.name}", remedy))
    return [
        f"{limit} are too few: finer detail would explain about {share:.0%} of the residual variance. "
        f"Sharp effects are flattened, and the bands do not allow for that. {remedy}."
        for share, limit, remedy in found
        if share > TUNING.lost_share
    ]


def _larger(option: str, size: int) -> str:
    if size >= MAX_BASIS_SIZE:
        return "Fit shorter stretches of the curves, one at a time"
    return f"Give a larger {option}, such as {min(_FINER * size, MAX_BASIS_SIZE)}"


def _axes(columns: Array) -> Array:
    """Return the orthonormal principal components of some columns, the largest first."""
    is_wide = len(columns) < columns.shape[1]
    values, vectors = eigenpairs(columns @ columns.T if is_wide else columns.T @ columns)
    kept = np.flatnonzero(values > 1e-11 * values[-1])[::-1]
    return vectors[:, kept] if is_wide else columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _counts(most: int) -> list[int]:
    """Return how many leading components to try: few have the power, and many the reach."""
    return sorted({min(count, most) for count in (3, 12, 50, 200)} - {0})


def _projection(obs: Observations, cells: Array, counts: Array) -> Callable[[Array], Array]:
    """Return the projection on the response's basis, for curves summed in cells that hold so many points."""
    if isinstance(obs.psi, Waves) and np.all(counts == 1):
        return lambda rows: obs.psi.expand(obs.psi.contract(rows)) / len(counts)
    if obs.sampling.times.ndim == 1:
        psi = obs.psi.values
    else:
        psi, seen = np.zeros((len(counts), obs.psi.size)), obs.mass > 0
        for rows in chunks(len(seen), seen.shape[1] * obs.psi.size):
            np.add.at(psi, cells[rows][seen[rows]], obs.psi.take(rows).values[seen[rows]])
        psi /= counts[:, None] * len(seen)
    psi = psi * np.sqrt(counts)[:, None]
    factor = Factorization(psi.T @ psi, np.zeros(psi.shape[1]))
    return lambda rows: factor.solve(rows @ psi) @ psi.T


def _response_share(sample: _Sample) -> float:
    """Return what the design's columns explain of the residuals' part that is too rough for the basis."""
    obs, seen = sample.obs, sample.obs.mass > 0
    if obs.sampling.times.ndim == 1:
        cells = np.broadcast_to(np.arange(seen.shape[1]), seen.shape)
    else:
        times, count = np.nan_to_num(obs.sampling.times), 2 * _FINER * obs.psi.size
        cells = np.searchsorted(np.quantile(times[seen], np.linspace(0, 1, count + 1)[1:-1]), times)
    places = (cells + (cells.max() + 1) * np.arange(len(seen))[:, None])[seen]

    def by_cell(values: Array) -> Array:
        return np.bincount(places, values[seen], len(seen) * (cells.max() + 1)).reshape(len(seen), -1)

    counts = np.maximum(by_cell(np.ones(seen.shape)).mean(axis=0), 1e-9)
    held = _projection(obs, cells, counts)

    def products(values: Array) -> Array:
        rough = by_cell(values) / np.sqrt(counts)
        rough -= held(rough)
        return rough @ rough.T

    shares, static = [0.0], obs.regressors.static
    if static.shape[1]:
        axes, inner = _axes(static), products(sample.residuals)
        for count in _counts(min(axes.shape[1], len(axes) // 3)):
            shares.append(sample.real_share(inner * (axes[:, :count] @ axes[:, :count].T)))
    if (varying := obs.regressors.varying) is not None:
        for column in np.moveaxis(varying[..., :3], 2, 0):
            size = np.mean(column[seen] ** 2) * len(seen) or 1.0
            shares.append(sample.real_share(products(sample.residuals * column) / size))
    return max(shares)


def _factor_share(design: Design, special: Special, size: int, sample: _Sample) -> float:
    """Return what a factor would explain of the residuals with a finer basis."""
    factor, finer = design.factors[special.name], min(max(_FINER * size, 40), MAX_BASIS_SIZE)
    blocks = [block for block in design.fixed if block.factors == (special.name,)]
    if not blocks:
        return 0.0
    if factor.varies_in_time:
        sample = sample.take(max(_TESTED_FLOATS // (finer * sample.residuals.shape[1]), 30))
    options = {name: value for name, value in special.options.items() if name != "k"}
    if factor.varies_in_time or not factor.takes_curve:
        options["k"] = finer
    scores = partial(design.response.scores, sample.data)
    setting = Setting(False, design.response.time, design.formula, scores, None)
    try:
        factor = type(factor).fit(replace(special, options=options), sample.data, setting)
        richer = refined(replace(design, factors={special.name: factor}), sample.data, blocks, None)
    except (DataError, ModelError):
        return 0.0
    return _column_share(design, richer, sample)


def _column_share(design: Design, richer: Design, sample: _Sample) -> float:
    """Return what the columns of a richer form of some terms explain, beyond those that the fit has."""
    obs, residuals = sample.obs, sample.residuals
    extra, own = richer.regressors(sample.data, obs.sampling.times), obs.regressors
    if extra.varying is not None and own.varying is not None:
        seen = (obs.mass > 0)[..., None]
        new, old = ((part * seen).reshape(seen.size, -1) for part in (extra.varying, own.varying))
    else:
        names = {block.name for block in richer.blocks}
        blocks = [b for b in design.fixed if not b.varies_in_time and (b.name in names or not b.factors)]
        new, old = extra.static, np.hstack([own.static[:, block.columns] for block in blocks])
    held, size = _axes(np.c_[old, np.ones(len(old))]), np.sum(new**2)
    new = new - held @ (held.T @ new)
    if np.sum(new**2) < 1e-14 * size:
        return 0.0
    axes = _axes(new)
    counts = _counts(min(axes.shape[1], (len(held) - held.shape[1]) // 2))
    if len(axes) > len(residuals):
        # The effect may change slowly over time.
        slow = obs.psi.first(min(obs.psi.size, 3))
        scores = slow.contract(axes.T.reshape(-1, *residuals.shape) * residuals).swapaxes(0, 1)
        parts = (scores[:, :count].reshape(len(scores), -1) for count in counts)
        return max((sample.real_share(part @ part.T) for part in parts), default=0.0)
    residuals = residuals - held @ (held.T @ residuals)
    inner, enlarged = residuals @ residuals.T, 1 / np.maximum(1 - np.vecdot(held, held), 1e-3)
    return max(
        (sample.real_share(inner * (axes[:, :c] @ axes[:, :c].T), enlarged) for c in counts), default=0.0
    )
