"""Estimated functions and their bands, on grids in the user's own terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.design.coefficient_map import CoefficientMap
from funcreg.inference.bands import check_level, coefficient_critical, coefficient_errors
from funcreg.inference.covariance import Covariance


def tidy(grids: tuple[pd.Index, ...], columns: dict[str, Array]) -> pd.DataFrame:
    """Return one row for each point of some grids."""
    positions = [axis.ravel() for axis in np.indices([len(grid) for grid in grids])]
    table = {}
    for grid, position in zip(grids, positions, strict=True):
        name = str(grid.name)
        while name in table or name in columns:
            name += "_"
        table[name] = grid.to_flat_index()[position]
    return pd.DataFrame(table | {name: np.ravel(values) for name, values in columns.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Coefficient:
    """A term's coefficient function on a grid.

    Attributes
    ----------
    term : str
    values : ndarray
        With one axis for each argument of the term, and then one for t unless the response is a scalar.
        A term with several scalar columns, such as a factor, has an axis for them first.
    grids : tuple of pandas.Index
        The points along each axis.
    """

    term: str
    values: Array
    grids: tuple[pd.Index, ...]

    def __repr__(self) -> str:
        return f"<Coefficient of {self.term}, shape {self.values.shape}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each point."""
        return tidy(self.grids, {"estimate": self.values})


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A confidence or prediction band.

    Attributes
    ----------
    estimate, se, lower, upper : ndarray, DataFrame or Series
        Arrays shaped like the coefficient function, or labelled like the predictions.
    grids : tuple of pandas.Index
        The points along each axis.
    alpha : float
    simultaneous : bool
    """

    estimate: Array | pd.DataFrame | pd.Series
    se: Array | pd.DataFrame | pd.Series
    lower: Array | pd.DataFrame | pd.Series
    upper: Array | pd.DataFrame | pd.Series
    grids: tuple[pd.Index, ...]
    alpha: float
    simultaneous: bool

    def __repr__(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        return f"<Band: {100 * (1 - self.alpha):g}% {kind}, shape {self.estimate.shape}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each point."""
        return tidy(
            self.grids,
            {name: np.asarray(getattr(self, name)) for name in ("estimate", "se", "lower", "upper")},
        )


def argument_names(mapping: CoefficientMap) -> list[str]:
    """Name the axes before t: a curve's as in the paper, s or r and s, and the others by their variable."""
    design = mapping.design
    of_curves = [
        any(f.takes_curve and f.argument is a for f in design.factors.values()) for a in mapping.arguments
    ]
    count = sum(of_curves)
    letters = iter(["r", "s"][2 - count :] if count <= 2 else [f"s{j + 1}" for j in range(count)])
    return [
        next(letters) if is_curve else a.variable
        for a, is_curve in zip(mapping.arguments, of_curves, strict=True)
    ]


def coefficient(mapping: CoefficientMap, theta: Array) -> Coefficient:
    """Evaluate a coefficient function."""
    named = zip(mapping.arguments, mapping.points, argument_names(mapping), strict=True)
    grids = [argument.labels(points).rename(name) for argument, points, name in named]
    if time := mapping.design.response.time:
        grids.append(time.labels(mapping.times).rename("t"))
    return Coefficient(
        mapping.block.name, mapping.evaluate(theta).reshape([len(g) for g in grids]), tuple(grids)
    )


def coefficient_band(
    mapping: CoefficientMap, theta: Array, covariance: Covariance, alpha: float, simultaneous: bool
) -> Band:
    """Evaluate a coefficient function with its band."""
    alpha, function = check_level(alpha), coefficient(mapping, theta)
    with one_thread():
        se = coefficient_errors(mapping, covariance).reshape(function.values.shape)
        critical = (
            coefficient_critical(mapping, covariance, se, alpha)
            if simultaneous
            else covariance.pointwise(alpha)
        )
    values = function.values
    return Band(
        values, se, values - critical * se, values + critical * se, function.grids, alpha, bool(simultaneous)
    )
