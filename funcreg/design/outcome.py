"""What comes with a response besides its values: offset, exposure, trials and the names of its outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import Curves, Dataset, Layout, arrays, as_dataset
from funcreg.data.foreign import holds_curves, labels_of, to_native
from funcreg.data.messages import about, listed
from funcreg.data.notes import Note
from funcreg.data.origin import is_row_numbers
from funcreg.data.wide import curve_columns
from funcreg.exceptions import DataError, FormulaError, ModelError, suggest
from funcreg.families import Family
from funcreg.families.checks import place
from funcreg.formula import Expression
from funcreg.formula.syntax import quote
from funcreg.terms.variables import evaluate_curves, evaluate_numbers

# The options that shift the linear predictor, which a prediction needs too, and those that weigh a point.
SHIFTS, MASSES = ("offset", "exposure"), ("trials", "weights")


def own_name(option: str) -> str:
    """Return the name under which the data hold an option that was given as values."""
    return f"({option})"


@dataclass(frozen=True)
class Outcome:
    """The variables that come with the response. Each has one value or one curve for each subject.

    Attributes
    ----------
    options : dict of str to Expression
        By "offset", "exposure", "trials" and, if they vary along a curve, "weights".
    levels : tuple of str
        For a binary response that came as text: the other outcome, and then the event.
    curves : tuple of str
        The variables of the options that are curves.
    """

    options: dict[str, Expression] = field(default_factory=dict)
    levels: tuple[str, ...] = ()
    curves: tuple[str, ...] = ()

    @classmethod
    def of(cls, family: Family, **given: Any) -> "Outcome":
        """Check the options that are not None. Text is a variable's name, or an expression of variables."""
        options = {option: _expression(option, value) for option, value in given.items() if value is not None}
        if "exposure" in options and family.link_name != "log":
            raise ModelError(
                f"exposure= needs the log link, but the family is {family}. "
                + ("Give trials=." if family.name == "binomial" else "Use offset=, or family='poisson'.")
            )
        if "trials" in options and family.name != "binomial":
            raise ModelError(
                f"trials= needs family='binomial', not {family.name!r}. For counts, give exposure=."
            )
        return cls(options)

    def describe(self) -> dict[str, Any]:
        """Return the outcome as JSON values, which `from_description` reads."""
        options = {name: each.text for name, each in self.options.items()}
        return {"options": options, "levels": [*self.levels], "curves": [*self.curves]}

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Outcome":
        """Return the outcome that `describe` wrote."""
        texts = description["options"]
        options = {name: Expression(texts[name]) for name in (*SHIFTS, *MASSES) if name in texts}
        return cls(options, *(tuple(map(str, description.get(key, ()))) for key in ("levels", "curves")))

    def variables(self, options: Any = (*SHIFTS, *MASSES)) -> tuple[str, ...]:
        """Return the names that some options take from the user's data."""
        names = [name for key, each in self.options.items() if key in options for name in each.variables]
        return tuple(name for name in dict.fromkeys(names) if name not in map(own_name, self.options))

    def shifted_by(self, **given: Any) -> "Outcome":
        """Return the outcome of a prediction: the offset and the exposure, replaced where one is given."""
        kept = {option: each for option, each in self.options.items() if option in SHIFTS}
        return replace(self, options=kept | {o: _expression(o, v) for o, v in given.items() if v is not None})

    def values(self, option: str, data: Dataset, times: Array, between: bool = True) -> Array:
        """Return an option at (m,) or (n, m) times, as (n, m), or as (n, 1) if it is constant in time.

        A curve is joined by straight lines where it has no value, unless `between` is False.
        """
        expression = self.options[option]
        if not any(name in data.curves for name in expression.variables):
            with about(f"{option}="):
                return evaluate_numbers(expression, data)[:, None]
        curves = evaluate_curves(expression, data)
        if np.array_equal(curves.grid, times, equal_nan=True) and (curves.is_complete or not between):
            return curves.values
        result = np.full((len(data), times.shape[-1]), np.nan)
        grids, wanted = (
            np.broadcast_to(curves.grid, curves.values.shape),
            np.broadcast_to(times, result.shape),
        )
        for row in np.flatnonzero(curves.counts):
            known = ~np.isnan(curves.values[row])
            result[row] = np.interp(np.nan_to_num(wanted[row]), grids[row, known], curves.values[row, known])
            if not between:
                result[row, ~np.isin(wanted[row], grids[row, known])] = np.nan
        return result

    def offset(self, data: Dataset, times: Array) -> Array | None:
        """Return the offset plus the log of the exposure, shaped as in `values`, or None for neither.

        Options whose variables the data lack count as 0, which gives the mean for one unit of exposure.
        """
        total = None
        for option in SHIFTS:
            expression = self.options.get(option)
            if expression and all(
                name in data.curves or name in data.scalars for name in expression.variables
            ):
                values = self.values(option, data, times)
                if option == "exposure":
                    values = np.log(np.maximum(values, np.finfo(float).tiny))
                total = values if total is None else total + values
        return total

    def mass(self, data: Dataset, times: Array) -> Array | None:
        """Return the trials times the weights of the points, shaped as in `values`, or None for neither."""
        parts = [self.values(option, data, times) for option in MASSES if option in self.options]
        return None if not parts else parts[0] if len(parts) == 1 else parts[0] * parts[1]

    def proportions(self, values: Array, data: Dataset, times: Array) -> Array:
        """Return the response as the family takes it: successes are divided by their trials."""
        if "trials" not in self.options:
            return values
        trials = self.values("trials", data, times)
        return values / np.where(trials > 0, trials, np.nan)


def _expression(option: str, value: Any) -> Expression:
    if not isinstance(value, str):
        return Expression(quote(own_name(option)))
    if "(" in value or "`" in value:
        try:
            if (expression := Expression(value)).variables:
                return expression
        except FormulaError:
            pass  # It is a name with brackets, such as "time (min)".
    return Expression(quote(value))


@dataclass
class Reader:
    """Reads the options that were given as values, and a response in text, along with the user's data.

    Call `widen`, read the data with `recode` as their preparation, and then call `complete`.

    Attributes
    ----------
    pending : dict
        The options that were given as values, and are not in the data yet.
    layout : Layout
    binary : str or None
        The name of a response that may be text.
    event : (str, bool) or None
        As in `Formula`.
    levels : tuple of str
        Its outcomes, once it is known to be text.
    """

    pending: dict[str, Any]
    layout: Layout
    binary: str | None = None
    event: tuple[str, bool] | None = None
    levels: tuple[str, ...] = ()

    def widen(self, data: Any) -> tuple[Any, tuple[str, ...]]:
        """Make a column of each option with a value for each row of a long table, and return their names."""
        id, time, names = self.layout.id, self.layout.time, []
        for option, value in list(self.pending.items()):
            table, value, name = to_native(data), to_native(value), own_name(option)
            if not _is_column(value):
                continue
            if isinstance(table, pd.DataFrame) and len(value) == len(table):
                if not (time or self.layout.cut or table.index.nlevels == 2):
                    continue
                if not isinstance(value, pd.Series) or value.index.equals(table.index):
                    data = table.assign(**{name: np.asarray(value)})
                elif value.index.is_unique and value.index.isin(table.index).all():
                    data = table.assign(**{name: value})
                else:
                    continue
            elif isinstance(table, Mapping) and id in table and time in table:
                if not (_is_column(table[time]) and len(value) == len(table[time]) == len(table[id])):
                    continue
                data = {**table, name: value}
            else:
                continue
            names.append(name)
            del self.pending[option]
        return data, tuple(names)

    def recode(self, data: Any) -> Any:
        """Return a table or a mapping with a binary response in text as 0 and 1."""
        if self.binary is None:
            return data
        is_table = isinstance(data, pd.DataFrame)
        key: Any = self.binary
        if key not in data and not (is_table and (key := list(curve_columns(data.columns, key)))):
            return data
        values = to_native(data[key])
        if isinstance(values, list | tuple):
            values = np.array(values, dtype=object)
        elif isinstance(values, pd.Categorical):
            values = pd.Series(values)
        elif isinstance(values, pd.DataFrame) and self.layout.id in values.columns:
            values = values.set_index(self.layout.id)
        if not isinstance(values, pd.DataFrame | pd.Series | np.ndarray) or arrays.is_nested(values):
            return data
        dtypes = set(values.dtypes) if isinstance(values, pd.DataFrame) else {values.dtype}
        if all(dtype.kind not in "OUST" for dtype in dtypes):
            return data
        cells = np.asarray(values, dtype=object)
        found = [cell for cell in pd.unique(cells.ravel()) if not pd.isna(cell)]
        if self.event:
            text, is_equal = self.event
            if text not in found:
                raise DataError(f"{self.binary} is never {text!r}. {suggest(text, found)}")
            self.levels = (f"not {text}", text)[:: 1 if is_equal else -1]
        # A stray word among numbers is a fault in the data, which the reader locates.
        elif not found or not all(isinstance(c, str) for c in found) or _as_numbers(found).notna().any():
            return data
        else:
            self.levels = _two_levels(self.binary, found, dtypes)
            text, is_equal = self.levels[1], True
        coded: Any = np.where(pd.isna(cells), np.nan, (cells.astype(str) == text) == is_equal)
        if isinstance(values, pd.DataFrame):
            coded = pd.DataFrame(coded, values.index, values.columns)
        elif isinstance(values, pd.Series):
            coded = pd.Series(coded, values.index, name=values.name)
        data = data.copy(deep=False) if is_table else dict(data)
        data[key] = coded
        return data

    def complete(self, data: Dataset, like: Any) -> Dataset:
        """Add the remaining options, as `attach` does."""
        for option, value in self.pending.items():
            data = attach(data, option, value, self.layout, like)
        return data


def _as_numbers(cells: list) -> pd.Series:
    return pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")


def _is_column(value: Any) -> bool:
    return not isinstance(value, Curves) and not arrays.is_nested(value) and np.ndim(value) == 1


def _two_levels(name: str, found: list, dtypes: set) -> tuple[str, str]:
    """Order two outcomes as R does: as their categories if they have any, and otherwise alphabetically."""
    order = [*getattr(next(iter(dtypes)), "categories", ())] if len(dtypes) == 1 else []
    found = sorted(found, key=order.index if order else lambda cell: (str(cell).casefold(), str(cell)))
    if len(found) != 2:
        remedy = f"Name the event, as in I({quote(name)} == {str(found[-1])!r}), and mark gaps with NaN."
        raise DataError(
            f"family='binomial' needs two outcomes, but {name} has {len(found)}: {listed(found)}. "
            + (remedy if len(found) > 2 else "Check the data.")
        )
    if len({str(cell).strip().casefold() for cell in found}) == 1:
        raise DataError(
            f"The outcomes of {name} are {listed(found)}, which differ only in spelling. Check them."
        )
    return str(found[0]), str(found[1])


def attach(data: Dataset, option: str, value: Any, layout: Layout, like: Any) -> Dataset:
    """Add an option that was given as values: by label if it has labels, and otherwise by position.

    `like` has the `axis` and the `grid` that the columns of a bare array stand for. It is None if the
    response is a scalar.
    """
    name, value = own_name(option), to_native(value)
    if isinstance(value, dict):
        value = pd.Series(value)
    if pd.api.types.is_scalar(value):
        value = np.full(len(data), value)
    is_bare = not isinstance(value, pd.Series) or labels_of(value) is None
    if like is not None and _is_column(value) and like.grid.shape == np.shape(value):
        # One curve for everyone, unless it could be one value for each subject.
        labelled_times = not is_bare and value.index.equals(like.axis.to_labels(like.grid))
        if (is_bare and len(value) != len(data)) or (
            labelled_times and not data.index.isin(value.index).all()
        ):
            value = np.tile(np.asarray(value), (len(data), 1))
    single = _is_column(value) and not (isinstance(value, pd.Series) and holds_curves(value))
    single |= isinstance(value, np.ndarray | pd.DataFrame) and value.shape[1:] == (1,)
    if like is None and not single:
        raise DataError(
            f"The response is a scalar, so {option}= takes one value for each subject, not a curve."
        )
    axes, grids = ({}, {}) if single else ({name: like.axis}, {name: like.grid})
    own_layout = Layout(layout.id if isinstance(value, pd.DataFrame) else None, align=layout.align)
    read = as_dataset(
        {name: value}, curves=[*axes], scalars=[name] * single, layout=own_layout, axes=axes, grids=grids
    )
    rows = _rows(read.index, data.index, option, isinstance(value, pd.Series | pd.DataFrame))
    if single:
        return replace(data, scalars=data.scalars.assign(**{name: read.scalars[name].array[rows]}))
    taken = read.curves[name].take(rows)
    return replace(
        data, curves={**data.curves, name: Curves(taken.values, taken.grid, data.index, taken.axis)}
    )


def _rows(labels: pd.Index, subjects: pd.Index, option: str, is_pandas: bool) -> Array:
    """Return, for each subject, the row of an option. Row numbers are labels only if they name everyone."""
    named = labels.nlevels == subjects.nlevels and subjects.isin(labels).all()
    by_position = is_row_numbers(labels) and not (is_pandas and named and not is_row_numbers(subjects))
    if by_position and len(labels) != len(subjects):
        raise DataError(
            f"{option}= has {len(labels)} rows, but there are {len(subjects)} subjects. "
            "Give one value or one curve for each."
        )
    if by_position or labels.equals(subjects):
        return np.arange(len(subjects))
    if not labels.is_unique or not named:
        raise DataError(
            f"The labels of {option}= ({listed(labels, 3)}) repeat, or lack some of the subjects "
            f"({listed(subjects, 3)}). Give one value or one curve for each subject, under its label."
        )
    return labels.get_indexer(subjects)


def time_labels(curves: Curves) -> Any:
    """Return the labels of the times of some curves, of shape (m,) or (n, m)."""
    if curves.has_common_grid:
        return curves.axis.to_labels(curves.grid)
    labels = curves.axis.to_labels(np.nan_to_num(curves.grid.ravel(), nan=curves.domain[0]))
    return np.asarray(labels, dtype=object if labels.dtype.kind in "mM" else None).reshape(curves.grid.shape)


def check_signs(outcome: Outcome, data: Dataset) -> None:
    """Refuse an exposure, trials or weights below zero."""
    for option, expression in outcome.options.items():
        if option == "offset" or not all(n in data.curves or n in data.scalars for n in expression.variables):
            continue
        is_curve = any(name in data.curves for name in expression.variables)
        curves = evaluate_curves(expression, data) if is_curve else None
        values = outcome.values(option, data, np.zeros(1)) if curves is None else curves.values
        if (values < 0).any():
            at, who, when = place(values < 0, data.index, None if curves is None else time_labels(curves))
            raise DataError(f"{option}= cannot be negative, but {who} has {values[at]:g}{when}. Correct it.")


def screen(
    outcome: Outcome, family: Family, response: Expression, data: Dataset, spare: str
) -> tuple[Dataset, Array]:
    """Check the response against its family and options, and leave out the points that hold no information.

    Those are points without an offset, or with no exposure or trials. They become gaps in the variable
    `spare`, which only the response uses. The mask that is returned marks the subjects who keep a point.
    """
    if family.is_linear and not outcome.options:
        return data, np.ones(len(data), dtype=bool)
    curves = evaluate_curves(response, data) if any(n in data.curves for n in response.variables) else None
    if curves is None:
        values, times, labels = evaluate_numbers(response, data)[:, None], np.zeros(1), None
    else:
        values, times, labels = curves.values, curves.grid, time_labels(curves)
    check_signs(outcome, data)
    seen, notes, label = ~np.isnan(values), list(data.notes), response.label
    lost = np.zeros(values.shape, dtype=bool)
    for option, expression in outcome.options.items():
        if curves is None and any(name in data.curves for name in expression.variables):
            raise DataError(
                f"{label} is a scalar, so {option}= takes one value for each subject, not a curve."
            )
        own = np.broadcast_to(outcome.values(option, data, times, between=False), values.shape)
        if curves is not None and curves.has_common_grid:
            _require_same_times(
                option, [data.curves[n] for n in expression.variables if n in data.curves], curves
            )
        if 2 * np.count_nonzero(seen & np.isnan(own)) > seen.sum():
            raise DataError(
                f"{option}= has no value at most points of {label}. Give it at the times of {label}."
            )
        wrong = values > own if option == "trials" else (own == 0) & (values > 0) & (option == "exposure")
        if wrong.any():
            at, who, when = place(wrong, data.index, labels)
            raise DataError(
                f"{label} is {values[at]:g} for {who}{when}, but {option}= is {own[at]:g} there. "
                "Correct one of them, or mark the point as missing with NaN."
            )
        empty = seen & ~lost & (np.isnan(own) | ((own == 0) & (option != "offset")))
        if empty.any():
            what, cause = (
                "subjects" if curves is None else "points",
                "missing" + " or 0" * (option != "offset"),
            )
            start = f"Left out {empty.sum()} {what} of {label} whose {option} is {cause}"
            notes.append(Note(start, data.index[empty.any(axis=1)], "."))
            lost |= empty
    if "trials" in outcome.options:
        known = values[seen & ~lost]
        if known.size and known.max() <= 1 and np.any(known != np.rint(known)):
            raise DataError(
                f"With trials=, {label} must count successes, but it holds proportions. "
                "Multiply it by the trials, or give the trials as weights=."
            )
    checked = np.where(lost, np.nan, values)
    family.check(
        np.minimum(checked, 1) if "trials" in outcome.options else checked, label, data.index, labels
    )
    if lost.any() and spare in data.curves:
        gaps = data.curves[spare].with_values(np.where(lost, np.nan, data.curves[spare].values))
        data = replace(data, curves={**data.curves, spare: gaps})
    return replace(data, notes=tuple(notes)), np.asarray((seen & ~lost).any(axis=1))


def _require_same_times(option: str, given: list[Curves], response: Curves) -> None:
    """Refuse as many times as the response has, but others: one of the two probably has no labels."""
    for curves in given:
        if curves.grid.shape == response.grid.shape and not np.array_equal(curves.grid, response.grid):
            raise DataError(
                f"{option}= has the times {listed(time_labels(curves), 3)}, but the response has "
                f"{listed(time_labels(response), 3)}. Give both the same times, with Curves(values, grid)."
            )


def binary_weights(weights: Array, values: Array) -> tuple[Array, list[str]]:
    """Return the weights of a binomial response without trials, and a note on how they were taken.

    They count trials or repeats. On a 0/1 outcome they can only do so if they are whole numbers.
    """
    if np.any((values > 0) & (values < 1)) or np.isclose(weights.mean(), 1, rtol=1e-9, atol=0):
        return weights, []
    if np.allclose(weights, np.rint(weights), rtol=1e-9, atol=0):
        return weights, [
            f"The outcome is 0 or 1 and the weights are whole numbers, so they count {weights.sum():,.0f} "
            "repeats. If they are survey weights, divide them by their mean."
        ]
    return weights / weights.mean(), [
        "The outcome is 0 or 1, so the weights were taken as survey weights and scaled to a mean of 1. "
        "For counts of successes, give trials=."
    ]
