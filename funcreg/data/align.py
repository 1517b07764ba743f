"""Match the rows of several variables."""

from itertools import permutations

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.curves import Curves, trusted_curves
from funcreg.data.dataset import Dataset
from funcreg.data.messages import listed
from funcreg.data.origin import is_row_numbers
from funcreg.data.variables import Variable
from funcreg.exceptions import DataError


def align(variables: dict[str, Variable]) -> Dataset:
    """Join variables by label, or by position where they have no labels and that is unambiguous."""
    labelled = {name: variable.labels for name, variable in variables.items() if variable.labels is not None}
    first = next(iter(labelled or variables))
    index = labelled.get(first, pd.RangeIndex(len(variables[first].data)))
    differing = [name for name, labels in labelled.items() if not labels.equals(index)]
    for name in variables.keys() - labelled.keys():
        if differing:
            raise DataError(
                f"{name!r} has no labels, and {first!r} and {differing[0]!r} differ in their subjects or "
                f"their order, so its rows cannot be matched. Give {name!r} an index."
            )
        if len(variables[name].data) != len(index):
            raise _size_error(variables, first, name)
    if differing:
        _check_transposed(variables, labelled)
        index = _union(labelled)
    curves, scalars = {}, {}
    for name, variable in variables.items():
        rows = labelled[name].get_indexer(index) if differing and not labelled[name].equals(index) else None
        if isinstance(variable.data, Curves):
            curves[name] = _reindex(variable.data, rows, index)
        else:
            column = variable.data.reset_index(drop=True)
            scalars[name] = column if rows is None else column.reindex(rows).reset_index(drop=True)
    return Dataset(index, curves, pd.DataFrame(scalars or None, index=pd.RangeIndex(len(index))))


def _size_error(variables: dict[str, Variable], first: str, second: str) -> DataError:
    shapes = {name: variables[name].shape for name in (first, second)}
    flipped = [repr(a) for a, b in ((second, first), (first, second)) if shapes[a][1:] == shapes[b][:1]]
    remedy = "Give each variable one row for each subject."
    if flipped:
        remedy = (
            f"Curves go in rows: if they are in the columns of {' or '.join(flipped)}, transpose it with .T."
        )
    return DataError(
        f"{first!r} has shape {shapes[first]} but {second!r} has shape {shapes[second]}. {remedy}"
    )


def _check_transposed(variables: dict[str, Variable], labelled: dict[str, pd.Index]) -> None:
    """Refuse a frame whose columns, not its rows, match another variable's subjects."""
    for name, other in permutations(labelled, 2):
        data, subjects = variables[name].data, labelled[other]
        if isinstance(data, Curves) and len(data) != len(subjects) == data.values.shape[1]:
            numbered = is_row_numbers(subjects) and is_row_numbers(labelled[name])
            if numbered or np.array_equal(data.grid, subjects):
                raise _size_error(variables, other, name)


def _union(labelled: dict[str, pd.Index]) -> pd.Index:
    """Return all the subjects, in order of first appearance."""
    (first, index), *_ = labelled.items()
    for name, labels in labelled.items():
        if labels.has_duplicates:
            raise DataError(
                f"{name!r} repeats the label {listed(labels[labels.duplicated()].unique())}, and the "
                "variables' labels differ, so rows cannot be matched. "
                "Make the labels unique, or the same in all variables."
            )
        new = index.get_indexer(labels) < 0 if labels.nlevels == index.nlevels else np.ones(len(labels), bool)
        if new.all():
            raise DataError(
                f"{first!r} and {name!r} have no subject in common: their labels are {listed(index, 3)} and "
                f"{listed(labels, 3)}. Label both alike, or pass arrays to match rows by position."
            )
        if new.any():
            index = index.append(labels[new]).set_names(index.names)
    return index


def _reindex(curves: Curves, rows: Array | None, index: pd.Index) -> Curves:
    """Put curves in the order of the index. Row -1 is a subject that they lack."""
    if rows is None:
        return (
            curves
            if curves.index is index
            else trusted_curves(curves.values, curves.grid, index, curves.axis)
        )
    taken = curves.take(rows)
    taken.values[rows < 0] = np.nan
    if not taken.has_common_grid:
        taken.grid[rows < 0] = np.nan
    return trusted_curves(taken.values, taken.grid, index, curves.axis)
