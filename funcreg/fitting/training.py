"""The curves that a model learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array, Rows
from funcreg.data import Curves, Dataset, Layout
from funcreg.data.messages import listed
from funcreg.data.variables import is_row_numbers
from funcreg.design.build import read_data
from funcreg.exceptions import DataError, FormulaError
from funcreg.formula import Formula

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


def read_training(formula: Formula, data: Any, layout: Layout, weights: Any, groups: Any = None) -> Training:
    """Align the variables and the weights, and leave out, with a note, the subjects that cannot be used."""
    if set(formula.response.variables) <= set(formula.predictor_variables):
        raise FormulaError(
            f"{formula.response.label} is on both sides of the formula. Remove it on the right."
        )
    dataset = read_data(formula, data, layout, tuple(x for x in (weights, groups) if isinstance(x, str)))

    def values_of(option: str, given: Any) -> Array:
        if not isinstance(given, str | pd.Series):
            _require_one_order(data, dataset, option)
        return (
            np.asarray(dataset.scalars[given])
            if isinstance(given, str)
            else by_subject(given, dataset, option)
        )

    mass, labels = None, None if groups is None else values_of("groups", groups)
    if weights is not None:
        mass = _check_weights(values_of("weights", weights), dataset)
        if (zero := mass == 0).any():
            note = (
                f"Left out {zero.sum()} subjects with a weight of zero ({listed(dataset.index[zero], 10)})."
            )
            dataset, mass = replace(dataset.take(~zero), notes=(*dataset.notes, note)), mass[~zero]
            labels = None if labels is None else labels[~zero]
        mass = mass[dataset.usable()]
    codes = None if labels is None else _group_codes(labels[dataset.usable()])
    dataset = dataset.drop_unusable()
    if len(dataset) < _LEAST_SUBJECTS:
        raise DataError(
            f"A fit needs at least {_LEAST_SUBJECTS} subjects with every variable, but there are "
            f"{len(dataset)}. {' '.join(dataset.notes)}".strip()
        )
    return Training(dataset, mass, codes)


def _group_codes(labels: Array) -> Array:
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise DataError("groups has missing values. Give every subject a group.")
    if len(distinct) < _LEAST_SUBJECTS:
        raise DataError(
            f"groups has {len(distinct)} distinct values, and holding one out needs at least {_LEAST_SUBJECTS}. "
            "Name the variable that tells independent subjects apart, or leave groups out."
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
                f"{option} has no labels, and {name!r} differs from another variable in its subjects or their "
                f"order, so the {option} cannot be matched. Give them as a Series with an index."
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
