"""Questions asked in terms of the data, turned into linear functions of the coefficients."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.data import Curves, Dataset
from funcreg.data.curves import trusted_curves
from funcreg.design.design import Design
from funcreg.design.regressors import Regressors
from funcreg.exceptions import DataError, ModelError
from funcreg.fitting.fit import Fit
from funcreg.inference.covariance import Covariance
from funcreg.inference.regions import Scores, unit_scores

# For some of the predictors, one value or one curve.
Setting: TypeAlias = Mapping[str, Any]

# The test of regions averages neighbouring times beyond this many, and beyond this many values in all.
_MOST_CELLS, _MOST_VALUES = 200, 5 * 10**6
_MOST_COLUMNS, _MOST_COMPONENTS = 200, 30


def error_rows(covariance: Covariance, weights: Array, psi: Array) -> Array:
    """Return the (rows, m) covariance factor of ``weights[j] @ theta @ psi[j]``.

    Either of the (m, p) `weights` and the (m, k) `psi` may have a single row, which then holds for every j.
    """
    used = np.flatnonzero(weights.any(axis=0))
    psi, weights = covariance.functions(psi), weights[:, used]
    parts = [
        _weighted_rows(rows, weights[:, at], psi[:, modes]) for rows, at, modes in covariance.pieces(used)
    ]
    return sum(parts[1:], parts[0])


def _weighted_rows(factor: Array, weights: Array, psi: Array) -> Array:
    if len(psi) == 1:
        return (factor @ psi[0]) @ weights.T
    if len(weights) == 1:
        return (weights[0] @ factor) @ psi.T
    rows = np.zeros((len(factor), len(psi)))
    for j in range(factor.shape[1]):
        rows += factor[:, j] @ psi.T * weights[:, j]
    return rows


def listing(names: Iterable[object]) -> str:
    """List the valid choices."""
    texts = [repr(name) for name in names]
    return ", ".join(texts[:40]) + f" and {len(texts) - 40:,} more" * (len(texts) > 40)


def variables_of(design: Design, term: str) -> tuple[str, ...]:
    """Return the names of the data that a term reads."""
    return replace(design.formula, terms=(design.formula.find(term),)).predictor_variables


def levels_of(design: Design, name: str) -> list[Any] | None:
    """Return the categories or groups of a variable, or None if it is neither."""
    for scalar in design.coding.factors.values():
        if scalar.levels is not None and scalar.label in (name, f"C({name})"):
            return list(scalar.levels)
    for factor in design.factors.values():
        if name in factor.categories:
            return factor.categories[name]
        if factor.is_grouping and factor.argument and factor.argument.variable == name:
            return list(factor.argument.labels(factor.argument.grid).tolist())
    return None


def check_variable(design: Design, name: object) -> str:
    """Refuse a name that is not a predictor."""
    known = design.formula.predictor_variables
    if name not in known:
        choice = f"Choose from {listing(known)}." if known else "It has no predictors."
        raise DataError(f"The model has no predictor {name!r}. {choice}")
    return str(name)


def read_setting(fit: Fit, given: object) -> Setting:
    """Check the user's values, and read the curves among them."""
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(
            f"Give the values of the predictors as a dict such as {{'group': 'a'}}, not a "
            f"{type(given).__name__}."
        )
    design = fit.design
    return {
        name: _curve(fit, name, value)
        if check_variable(design, name) in design.axes
        else _scalar(design, name, value)
        for name, value in given.items()
    }


def _scalar(design: Design, name: str, value: Any) -> Any:
    if pd.api.types.is_list_like(value):
        if np.size(value) != 1:
            raise DataError(f"{name} needs one value, not {np.size(value)}.")
        value = np.asarray(value, dtype=object).item()
    if pd.isna(value) or value in (np.inf, -np.inf):
        raise DataError(f"{name} is {value}. Give a value, or leave {name} out to average it.")
    levels = levels_of(design, name)
    if levels is None:
        return value
    for level in (*(each for each in levels if each == value), *(e for e in levels if str(e) == str(value))):
        return level
    raise DataError(f"{name} has no level {value!r}. Choose from {listing(levels)}.")


def _curve(fit: Fit, name: str, value: Any) -> Curves:
    design = fit.design
    if isinstance(value, pd.Series):
        value = value.to_frame().T
    elif isinstance(value, int | float | np.number):
        value = one_curve(design, name, np.full(len(grid_of(design, name)), float(value)))
    elif isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        value = np.asarray(value)[None]
    curves = read_curves(fit, name, {name: value})
    if len(curves) != 1 or not curves.counts[0]:
        raise DataError(
            f"{name} needs one curve, not {np.count_nonzero(curves.counts)}. Pick one, or take their mean."
        )
    return curves


def read_curves(fit: Fit, name: str, data: Any) -> Curves:
    """Read one predictor as `predict` would."""
    reader = replace(fit.design, axes={name: fit.design.axes[name]}, scalars=())
    return reader.read(data, fit.recipe.layout).curves[name]


def grid_of(design: Design, name: str) -> Array:
    """Return the training times of a predictor curve, or even ones if each curve had its own."""
    if name in design.grids:
        return design.grids[name]
    factors = [f for f in design.factors.values() if name in f.expression.variables and f.takes_curve]
    arguments = [f.argument for f in factors if f.argument and f.argument.levels is None]
    return arguments[0].grid if arguments else design.response.points()


def one_curve(design: Design, name: str, values: Array) -> Curves:
    """Return values at the points of `grid_of` as a predictor curve."""
    return trusted_curves(values[None], grid_of(design, name), pd.RangeIndex(1), design.axes[name])


def with_setting(data: Dataset, setting: Setting) -> Dataset:
    """Give every subject the same value of some variables."""
    curves, scalars, rows = dict(data.curves), data.scalars.copy(deep=False), np.zeros(len(data), dtype=int)
    for name, value in setting.items():
        if isinstance(value, Curves):
            curves[name] = trusted_curves(
                value.values[rows], value.grid if value.has_common_grid else value.grid[rows], data.index,
                value.axis,
            )  # fmt: skip
        else:
            scalars[name] = value
    return replace(data, curves=curves, scalars=scalars)


def anyone(fit: Fit) -> Dataset:
    """Return one subject with valid predictors, to stand where their values do not matter."""
    design = fit.design
    if fit.training is not None:
        return fit.sample.data.take(slice(1))

    def value(name: str) -> Any:
        states = [s for f in design.coding.factors.values() if name in f.text for s in f.state.values()]
        bounds = [state["lower_bound"] for state in states if state.get("lower_bound") is not None]
        return (levels_of(design, name) or bounds or [0.5])[0]

    curves = {n: one_curve(design, n, np.full(len(grid_of(design, n)), 0.5)) for n in design.axes}
    scalars = pd.DataFrame({name: [value(name)] for name in design.scalars}, pd.RangeIndex(1))
    return Dataset(pd.RangeIndex(1), curves, scalars)


@dataclass(frozen=True, eq=False)
class Contrast:
    """A sum of mean curves, each at its own setting and with its own multiplier.

    Variables that a setting leaves out are averaged over the training subjects. Random terms count only
    where a setting names their group.
    """

    fit: Fit
    parts: tuple[tuple[float, Setting], ...]
    times: Array

    @cached_property
    def psi(self) -> Array:
        """The response basis at the times."""
        return self.fit.design.response.basis(self.times)

    @cached_property
    def terms(self) -> list[str]:
        """The terms that do not cancel."""

        def key(value: Any) -> Any:
            return (value.values.tobytes(), value.grid.tobytes()) if isinstance(value, Curves) else value

        found = []
        for block in self.fit.design.blocks:
            totals: Counter = Counter()
            names = variables_of(self.fit.design, block.name)
            for multiplier, setting in self.parts:
                if self._counts(block.name, setting):
                    totals[tuple(key(setting.get(name)) for name in names)] += multiplier  # type: ignore[assignment]
            found += [block.name] * any(abs(total) > 1e-12 for total in totals.values())
        return found

    @cached_property
    def weights(self) -> Array:
        """The multiplier of each row of theta on the scale of the link: (m, p), or (1, p) at all times."""
        total = np.zeros((1, self.fit.design.width))
        for multiplier, setting in self.parts:
            kept = self._columns(self.terms, setting)
            for data, shares in self._subjects(self.terms, setting):
                regressors = self.fit.design.regressors(data, self.times)
                total = total + multiplier * kept * _mean_columns(regressors, shares)
        return total

    def link(self) -> Array:
        """Return the estimate on the scale of the link."""
        return np.sum(self.weights @ self.fit.estimate.theta * self.psi, axis=1)

    def response(self) -> tuple[Array, Array]:
        """Return the estimate on the scale of the response, and the `weights` of its linear approximation."""
        fit, terms = self.fit, [block.name for block in self.fit.design.blocks]
        estimate, total = np.zeros(len(self.times)), np.zeros((len(self.times), fit.design.width))
        for multiplier, setting in self.parts:
            kept = self._columns(terms, setting)
            for data, shares in self._subjects(terms, setting):
                regressors = fit.design.regressors(data, self.times)
                link = regressors.predict(fit.estimate.theta * kept[:, None], self.psi)
                estimate += multiplier * np.sum(shares * fit.mean(link), axis=0)
                slopes = shares * fit.estimate.family.slope(link)
                total += multiplier * kept * _mean_columns(regressors, slopes)
        return estimate, total

    def _counts(self, term: str, setting: Setting) -> bool:
        design = self.fit.design
        grouping = design.formula.find(term).grouping
        return grouping is None or all(name in setting for name in grouping.variables)

    def _columns(self, terms: Sequence[str], setting: Setting) -> Array:
        kept = np.zeros(self.fit.design.width)
        for term in terms:
            kept[self.fit.design.block(term).columns] = self._counts(term, setting)
        return kept

    def _subjects(self, terms: Sequence[str], setting: Setting) -> Iterator[tuple[Dataset, Array]]:
        """Yield subjects at a setting, and their (n, 1) shares of the average. Equal ones stand only once."""
        fit, design = self.fit, self.fit.design
        read = (name for term in terms if self._counts(term, setting) for name in variables_of(design, term))
        left_out = [name for name in dict.fromkeys(read) if name not in setting]
        if not left_out:
            yield with_setting(anyone(fit), setting), np.ones((1, 1))
            return
        if fit.training is None:
            raise ModelError(
                f"This averages {listing(left_out)} over the training subjects, which were not "
                "saved. Give their values, or save the model with data=True."
            )
        data = fit.sample.data
        rows, counts = np.arange(len(data)), np.ones(len(data), dtype=np.intp)
        if not any(name in design.axes for name in left_out):
            codes = data.scalars.groupby(left_out, sort=False, observed=True).ngroup()
            _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
        varying = sum(block.width for block in design.blocks if block.varies_in_time)
        size = sum(curves.values.shape[1] for curves in data.curves.values()) + design.width
        for part in chunks(len(rows), size + (1 + varying) * len(self.times), 2**22):
            yield with_setting(data.take(rows[part]), setting), counts[part, None] / len(data)


def _mean_columns(regressors: Regressors, shares: Array) -> Array:
    """Add up the subjects' columns with (n, 1) or (n, m) shares, as (1, p) or (m, p)."""
    parts = [shares.T @ regressors.static]
    if regressors.varying is not None:
        parts.append(np.sum(shares[..., None] * regressors.varying, axis=0))
    for codes, columns, size in regressors.random:
        known = np.flatnonzero(codes >= 0)
        groups = sparse.csr_array((np.ones(len(known)), (codes[known], known)), (size, len(codes)))
        parts += [(groups @ (shares * column[:, None])).T for column in columns.T]
    count = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])


def prediction_rows(
    design: Design,
    covariance: Covariance,
    data: Dataset,
    times: Array,
    slopes: Array,
    usable: Array,
    along: Array,
) -> Array:
    """Return the (rows, subjects) covariance factor of each prediction's weighted sum over time."""
    psi, regressors = design.response.basis(times), design.regressors(data, times)
    total = np.full((len(covariance.rows(np.arange(1))), len(usable)), np.nan)
    for j, place in enumerate(np.flatnonzero(usable)):
        weights = _mean_columns(regressors.take(slice(j, j + 1)), slopes[j : j + 1])
        total[:, place] = error_rows(covariance, weights, psi) @ (
            along if design.response.time else np.ones(1)
        )
    return total if design.response.time else np.nan_to_num(total) @ along


def evidence(family: Sequence[Contrast]) -> tuple[list[Scores], Array] | str:
    """Return each contrast's scores for the test of regions, and the test's time for each of their times.

    Where the test does not apply, return the reason, as the end of a sentence.
    """
    fit, design = family[0].fit, family[0].fit.design
    plain = [block for block in design.blocks if not block.factors]
    moved = [design.block(term) for contrast in family for term in contrast.terms]
    if any(block not in plain or block.constant for block in moved):
        return "this contrast involves a smoothed, constant or random term"
    if fit.training is None:
        return "the model was saved without its data"
    if any(block.varies_in_time for block in design.blocks):
        return "the model has terms that change with time"
    data, units = fit.sample.data, fit.units
    narrow = np.concatenate([np.arange(design.width)[block.columns] for block in plain])
    regressors = design.regressors(data, family[0].times)
    static, pairs = regressors.static, [codes * len(data) + units for codes, _, _ in regressors.random]
    if any(len(np.unique(own)) > term.size for own, term in zip(pairs, regressors.random, strict=True)):
        return "the random terms are crossed"
    smoothed = np.setdiff1d(np.arange(static.shape[1]), narrow)
    components = _components(static[:, smoothed])
    if len(narrow) > _MOST_COLUMNS or components.shape[1] > min(_MOST_COMPONENTS, (units.max() + 1) / 3):
        return "the other terms cannot be allowed for without smoothing"
    columns = np.hstack([static[:, narrow], components])
    # What is taken out beforehand: the smoothed terms, and a mean curve that may be steep within a cell.
    known = static.copy()
    known[:, narrow] = static[:, narrow].mean(axis=0) * design.formula.has_intercept
    found: list[Scores | None] = []
    for contrast in family:
        direction = np.r_[contrast.weights[0, narrow], np.zeros(components.shape[1])]
        if fit.family or not found:
            # A family is linearized where the contrast is zero. At the fit itself, the weights would depend
            # on the difference that is being tested, and regions would be found too often.
            shares = np.linalg.lstsq(columns.T, direction)[0] if fit.family else np.zeros(len(data))
            effect = shares / (shares @ shares or 1), contrast.weights[0] @ fit.estimate.theta
            values, weights, cells = _in_cells(fit, known, effect, contrast.times)
        found.append(unit_scores(values, weights, columns, direction, units))
    if any(scores is None for scores in found):
        return "too few subjects bear on this contrast to test it without the model's assumptions"
    return [scores for scores in found if scores], cells


def _components(columns: Array) -> Array:
    """Return the principal components that hold nearly all the variance of some columns."""
    if not columns.size:
        return columns
    centred = columns - columns.mean(axis=0)
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return left[:, : np.searchsorted(np.cumsum(sizes**2), 0.999 * np.sum(sizes**2)) + 1]


def _in_cells(
    fit: Fit, known: Array, effect: tuple[Array, Array], asked: Array
) -> tuple[Array, Array, Array]:
    """Return each curve's mean and weight in stretches of time, and the stretch of each time asked for.

    `effect` holds each curve's part in the contrast, and the contrast's estimate in the response basis.
    """
    response, data = fit.design.response, fit.sample.data
    observed, times = response.observed(data)
    most = int(np.clip(_MOST_VALUES // len(data), 10, _MOST_CELLS))
    if times.ndim == 1:
        nodes = times
    else:
        # Curves with their own times share cells that each hold about a point of every other curve.
        count = int(np.clip(2 * np.count_nonzero(~np.isnan(observed)) // len(data), 4, most))
        nodes = np.unique(np.quantile(times[~np.isnan(observed)], (np.arange(count) + 0.5) / count))
    edges = (nodes[1:] + nodes[:-1]) / 2
    used, cells = np.unique(np.searchsorted(edges, response.wrap(asked)), return_inverse=True)
    count = min(len(used), most)
    # Nodes that were not asked for go to a last cell, which is dropped.
    cell_of = np.full(len(nodes), count)
    cell_of[used] = np.arange(len(used)) * count // len(used)
    sums, mass = np.empty((2, len(data), count))
    theta = fit.estimate.theta[: known.shape[1]]
    for rows in chunks(len(data), observed.shape[1] * (1 if times.ndim == 1 else theta.shape[1])):
        own = times if times.ndim == 1 else np.nan_to_num(times[rows], nan=nodes[0])
        psi, coefficients = response.basis(own), known[rows] @ theta
        fitted = coefficients @ psi.T if own.ndim == 1 else np.einsum("nk,nmk->nm", coefficients, psi)
        tested = effect[0][rows, None] * (psi @ effect[1])
        values, weights = _working(fit, data.take(rows), observed[rows], own, tested)
        values = np.where(weights > 0, values - fitted, 0)
        places = cell_of[np.searchsorted(edges, own)]
        sums[rows], mass[rows] = (_added(each, places, count) for each in (weights * values, weights))
    values = np.divide(sums, mass, out=sums, where=mass > 0)
    weights = mass
    if not fit.family:
        weights = np.ones((len(data), 1)) if mass.all() else (mass > 0).astype(float)
    if fit.sample.weights is not None:
        weights = weights * (fit.sample.weights / fit.sample.weights.mean())[:, None]
    return values, weights, cell_of[used][cells]


def _working(fit: Fit, data: Dataset, observed: Array, times: Array, tested: Array) -> tuple[Array, Array]:
    """Return the response less its offset, linearized at the fit without `tested`, and its weights."""
    outcome, seen, weights = fit.recipe.outcome, ~np.isnan(observed), np.ones(1)
    if fit.family:
        link = np.where(seen, fit.link(data, times) - tested, fit.family.link(0.5))
        observed, weights = fit.estimate.family.linearize(np.nan_to_num(observed), link)
    offset, mass = outcome.offset(data, times), outcome.mass(data, times)
    weights = np.where(seen, weights if mass is None else weights * mass, 0)
    return observed if offset is None else observed - offset, weights


def _added(values: Array, places: Array, count: int) -> Array:
    """Add up each row's values by their (m,) or (n, m) places, leaving out the place `count`."""
    if places.ndim == 1:
        adder = sparse.csr_array(
            (np.ones(len(places)), (places, np.arange(len(places)))), (count + 1, len(places))
        )
        return (adder @ values.T).T[:, :count]
    places = places + (count + 1) * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), (count + 1) * len(values)).reshape(-1, count + 1)[
        :, :count
    ]
