"""The curves that a model learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array, Rows
from funcreg.data import Curves, Dataset, Layout
from funcreg.data.arrays import is_nested
from funcreg.data.messages import listed
from funcreg.data.notes import Note
from funcreg.data.variables import is_row_numbers
from funcreg.design.build import read_data
from funcreg.design.outcome import Outcome, Reader, binary_weights, screen
from funcreg.exceptions import DataError, FormulaError
from funcreg.families import Family
from funcreg.formula import Formula
from funcreg.terms.variables import evaluate_curves, evaluate_numbers

_LEAST_SUBJECTS = 3


@dataclass(frozen=True, eq=False)
class Training:
    """The usable subjects, their positive weights as the user gave them, and the codes of their groups."""

    data: Dataset
    weights: Array | None = None
    groups: Array | None = None

    def take(self, rows: Rows) -> "Training":
        """Return some of the subjects."""
        return Training(
            self.data.take(rows), *(None if a is None else a[rows] for a in (self.weights, self.groups))
        )


def read_training(
    formula: Formula,
    data: Any,
    layout: Layout,
    family: Family,
    given: Mapping[str, Any],
    groups: Any = None,
) -> tuple[Training, Outcome]:
    """Align the variables, and leave out, with a note, the subjects that cannot be used.

    `given` holds the weights, offset, exposure and trials as the user gave them.
    """
    response, weights = formula.response, given["weights"]
    if not (own := [name for name in response.variables if name not in formula.predictor_variables]):
        raise FormulaError(f"{response.label} is on both sides of the formula. Remove it on the right.")
    dataset, outcome = _read(formula, data, layout, family, given, groups)

    def values_of(option: str, given: Any) -> Array:
        if isinstance(given, str):
            return np.asarray(dataset.scalars[given])
        if not isinstance(given, pd.Series):
            _require_one_order(data, dataset, option)
        return by_subject(given, dataset, option)

    def keep(rows: Array, *notes: str) -> Training:
        taken = training if rows.all() else training.take(rows)
        return replace(taken, data=replace(taken.data, notes=(*taken.data.notes, *notes)))

    training = Training(dataset, None, None if groups is None else values_of("groups", groups))
    if weights is not None and "weights" not in outcome.options:
        mass = _check_weights(values_of("weights", weights), dataset)
        training = replace(training, weights=mass)
        if (zero := mass == 0).any():
            note = Note(f"Left out {zero.sum()} subjects with a weight of zero", dataset.index[zero], ".")
            training = keep(~zero, note)
    if not (usable := training.data.usable()).all():
        training = keep(usable, training.data.drop_unusable().notes[-1])
    if len(training.data):
        screened, informative = screen(outcome, family, response, training.data, own[0])
        training = replace(training, data=screened)
        training = keep(informative)
    if len(training.data) < _LEAST_SUBJECTS:
        raise DataError(
            f"A fit needs at least {_LEAST_SUBJECTS} subjects with every variable, but there are "
            f"{len(training.data)}. {' '.join(training.data.notes)}".strip()
        )
    if training.weights is not None and family.name == "binomial" and "trials" not in outcome.options:
        is_curve = any(name in training.data.curves for name in response.variables)
        values = (
            evaluate_curves(response, training.data).values
            if is_curve
            else evaluate_numbers(response, training.data)
        )
        mass, notes = binary_weights(training.weights, values)
        training = replace(keep(np.ones(len(mass), dtype=bool), *notes), weights=mass)
    return replace(
        training, groups=None if training.groups is None else _group_codes(training.groups)
    ), outcome


def _read(
    formula: Formula, data: Any, layout: Layout, family: Family, given: Mapping[str, Any], groups: Any
) -> tuple[Dataset, Outcome]:
    """Read the variables of the formula and of the options. A family's weights may vary along a curve."""
    response, weights = formula.response, given["weights"]
    by_point = not family.is_linear and (
        isinstance(weights, Curves) or is_nested(weights) or np.ndim(weights) == 2
    )
    given = {**given, "weights": weights if by_point else None}
    outcome = Outcome.of(family, **given)
    reader = Reader({o: v for o, v in given.items() if v is not None and not isinstance(v, str)}, layout)
    if formula.event or (family.name == "binomial" and response.is_variable):
        reader.binary, reader.event = response.variables[0], formula.event
    widened, columns = reader.widen(data)
    scalars, either = [groups] * isinstance(groups, str), [*outcome.variables(), *columns]
    if isinstance(weights, str):
        (scalars if family.is_linear else either).append(weights)
    dataset = read_data(formula, widened, layout, tuple(scalars), tuple(either), reader.recode)
    if formula.event and not reader.levels:
        raise DataError(f"{response.label} is compared with text, but it holds numbers. Remove the quotes.")
    for option, value in reader.pending.items():
        if isinstance(value, np.ndarray | list | tuple):
            _require_one_order(data, dataset, option)
    curves = next((dataset.curves[name] for name in response.variables if name in dataset.curves), None)
    dataset = reader.complete(dataset, curves)
    if isinstance(weights, str) and weights in dataset.curves:
        outcome = Outcome.of(family, **given | {"weights": f"`{weights}`"})
    names = {name for expression in outcome.options.values() for name in expression.variables}
    return dataset, replace(
        outcome, levels=reader.levels, curves=tuple(n for n in dataset.curves if n in names)
    )


def _group_codes(labels: Array) -> Array:
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise DataError("groups has missing values. Give every subject a group.")
    if len(distinct) < _LEAST_SUBJECTS:
        raise DataError(
            f"groups has {len(distinct)} distinct values, and holding one out needs at least "
            f"{_LEAST_SUBJECTS}. Name the variable that tells subjects apart, or leave groups out."
        )
    return codes


def _require_one_order(data: Any, dataset: Dataset, option: str) -> None:
    """Refuse values without labels if the variables do not agree on the order of the subjects."""
    for name in [*dataset.curves, *dataset.scalars] if isinstance(data, Mapping) else []:
        labels = getattr(data.get(name), "index", None)
        if not isinstance(labels, pd.Index) or (isinstance(data[name], Curves) and is_row_numbers(labels)):
            continue
        if not labels.equals(dataset.index):
            raise DataError(
                f"{option} has no labels, and {name!r} differs from another variable in its subjects or "
                "their order, so the rows cannot be matched. Give a Series or a DataFrame with an index."
            )


def by_subject(values: Any, data: Dataset, option: str) -> Array:
    """Return one value for each subject: by label from a Series, and otherwise by position."""
    if isinstance(values, pd.Series) and not values.index.equals(data.index):
        if not values.index.is_unique or not data.index.isin(values.index).all():
            raise DataError(
                f"The labels of {option} repeat, or lack some of the subjects ({listed(data.index)}). "
                "Give one value for each subject, under its label."
            )
        values = values.reindex(data.index)
    if np.shape(values) != (len(data),):
        raise DataError(
            f"{option} has shape {np.shape(values)}, but there are {len(data)} subjects. "
            "Give one value for each."
        )
    return np.asarray(values)


def _check_weights(values: Array, data: Dataset) -> Array:
    mass = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~((mass >= 0) & (mass < np.inf))).any():
        raise DataError(
            f"weights must be finite numbers, zero or more, but subject {listed(data.index[bad][:1])} has "
            f"{values[bad][0]}. Correct it, or give 0 to leave the subject out."
        )
    return mass
