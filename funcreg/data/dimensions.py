"""Tell which dimension of xarray variables holds the subjects, and which the times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.foreign import Sampled, is_dataarray
from funcreg.data.messages import not_found
from funcreg.data.request import Request
from funcreg.data.times import names_time
from funcreg.data.wide import names_axis
from funcreg.exceptions import DataError


def orient(variables: dict[str, Any], data: Mapping[str, Any], request: Request) -> dict[str, Any]:
    """Return xarray variables as columns and curves with a row for each subject, matched by dimension."""
    for name, array in variables.items():
        if array.ndim not in (1, 2):
            raise DataError(
                f"Variable {name!r}: An xarray variable needs one or two dimensions, not {array.dims}. "
                "Select from the rest."
            )
    scalars = {n: a.dims[0] for n, a in variables.items() if a.ndim == 1 and not request.needs_curve(n)}
    matrices = {name: array for name, array in variables.items() if array.ndim == 2}
    oriented, times = {}, {}
    for name, array in matrices.items():
        subject = _subject_dimension(name, matrices, set(scalars.values()), data, request)
        array = array.transpose(subject, ...)
        oriented[name], times[array.dims[1]] = _curves(array, data, request), name
    for name, array in variables.items():
        if scalars.get(name) in times:
            raise DataError(
                f"{name!r} lies along {scalars[name]!r}, which is the time of {times[scalars[name]]!r}. "
                "A scalar needs one value for each subject. Name the dimension of the subjects with id=."
            )
        if array.ndim == 1:
            key = request.layout.id if name in scalars else request.layout.time
            index = _labels(array, array.dims[0], _coordinate(array, data, key))
            oriented[name] = array.values if index is None else pd.Series(array.values, index=index)
    return oriented


def _coordinate(array: Any, data: Mapping[str, Any], name: str | None) -> Any:
    """Return the coordinate or variable of that name, if it lies along the array's dimensions."""
    found: Any = array[name] if name in array.coords else data.get(name) if name else None
    return found if is_dataarray(found) and found.ndim and set(found.dims) <= set(array.dims) else None


def _labels(array: Any, dimension: str, coordinate: Any) -> pd.Index | None:
    if coordinate is not None and coordinate.dims == (dimension,) and coordinate.name != dimension:
        return pd.Index(coordinate.values, name=coordinate.name)
    return array.indexes.get(dimension)


def _subject_dimension(
    name: str, matrices: dict[str, Any], along: set[str], data: Mapping[str, Any], request: Request
) -> str:
    array, layout = matrices[name], request.layout
    first, second = array.dims
    other = {first: second, second: first}

    def dimension_of(key: str | None) -> str | None:
        found = _coordinate(array, data, key)
        return key if key in other else found.dims[0] if found is not None and found.ndim == 1 else None

    if subject := dimension_of(layout.id):
        return subject
    trained = request.axes[name].name if name in request.axes else None
    if time := dimension_of(layout.time) or dimension_of(trained):
        return other[time]
    shared = set(other).intersection(*(each.dims for each in matrices.values()))
    if "time" in other and not along & {"time"}:
        return other["time"]
    for candidates in (along & set(other), shared):
        if len(candidates) == 1:
            return candidates.pop()
    timed = [
        names_time(dim) or names_axis(dim) or (dim in array.coords and array[dim].dtype.kind in "mM")
        for dim in other
    ]
    swapped = any(each.dims == (second, first) for each in matrices.values())
    # Dates and days may well be the subjects, but a wavelength or a depth hardly is.
    if timed[0] != timed[1] and (swapped or names_axis(first)):
        return second if timed[0] else first
    if swapped or timed == [True, False]:
        raise DataError(
            f"{name!r} has the dimensions {array.dims}, and either could hold the subjects. "
            f"Name one with id={second!r} or id={first!r}."
        )
    return first


def _curves(array: Any, data: Mapping[str, Any], request: Request) -> Sampled:
    (subject, along), layout = array.dims, request.layout
    time = _coordinate(array, data, layout.time)
    if request.is_training and layout.time and time is None and layout.time != along:
        known = [*array.dims, *array.coords, *data]
        if layout.time not in known:
            raise not_found("dimension or coordinate", layout.time, dict.fromkeys(known))
    index = _labels(array, subject, _coordinate(array, data, layout.id))
    if time is not None and time.ndim == 2:
        return Sampled(array.values, np.asarray(time.transpose(subject, along)), index, layout.time)
    grid = _labels(array, along, time)
    return Sampled(array.values, grid, index, str(along) if grid is None else None)
