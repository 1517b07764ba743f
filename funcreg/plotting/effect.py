"""A term's coefficient function and its bands, on a grid that suits a picture."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from funcreg._typing import Array
from funcreg.design.coefficient_map import CoefficientMap
from funcreg.design.design import Design
from funcreg.plotting.axes import argument_label, line_points, own_points, smooth_points
from funcreg.plotting.style import CATEGORIES, diverging_scale
from funcreg.results.functions import argument_names
from funcreg.results.statistics import inactive_terms
from funcreg.terms import Factor
from funcreg.terms.variables import Argument

if TYPE_CHECKING:
    from funcreg.results.results import Results

# A simultaneous band costs in proportion to the values of a function, so all slices share about so many.
_SLICED_VALUES = 16_000
# A window of the past that is narrower than this share of the domain needs a finer grid.
_NARROW = 0.35


def factors_of(design: Design, term: str) -> list[Factor]:
    """Return a term's special factors as written, with repeats."""
    return [design.factors[special.name] for special in design.formula.find(term).specials]


def letters_of(design: Design, term: str) -> list[str]:
    """Return the names of the arguments that a term's special factors add."""
    arguments = tuple(factor.argument for factor in factors_of(design, term) if factor.argument)
    return argument_names(CoefficientMap(design, design.block(term), True, arguments, (), np.zeros(1)))


@dataclass(frozen=True, eq=False)
class Dimension:
    """One axis of a coefficient function, with the points at which it is drawn."""

    argument: Argument
    letter: str
    points: Array

    @property
    def is_discrete(self) -> bool:
        """Whether its points are categories."""
        return self.argument.levels is not None

    @property
    def label(self) -> str:
        """The text beside the axis."""
        return argument_label(self.argument, self.letter)


@dataclass(frozen=True, eq=False)
class Effect:
    """A term as figures see it. Its arrays have one axis for each dimension, and NaN where it does not exist.

    Attributes
    ----------
    dimensions : tuple of Dimension
        Categories first, if there are any, and t last unless the response is a scalar.
    window : float or None
        The length of the past that acts on the response, if it is a small part of the domain.
    """

    results: "Results"
    term: str
    alpha: float
    mapping: CoefficientMap
    dimensions: tuple[Dimension, ...]
    window: float | None

    @classmethod
    def of(cls, results: "Results", term: str, alpha: float) -> "Effect":
        """Choose the grid. Nothing is evaluated until it is needed."""
        design = results._fit.design
        term, time, factors = design.block(term).name, design.response.time, factors_of(design, term)
        arguments = [factor.argument for factor in factors if factor.argument]
        lags = [(f.window, f.argument) for f in factors]
        window = next((lag for lag, a in lags if lag and a and lag < _NARROW * np.ptp(a.domain)), None)
        columns = len(design.coding.labels.get(term, "1"))
        ordered = [argument for argument in (*arguments, time) if argument and argument.levels is None]
        grids = _grids(ordered, columns, window)
        times = grids.pop() if time else None
        mapping = CoefficientMap.of(design, term, grids or None, times, True)
        named = zip(mapping.arguments, argument_names(mapping), mapping.points, strict=True)
        dimensions = [Dimension(*each) for each in named] + (
            [Dimension(time, "t", mapping.times)] if time else []
        )
        return cls(results, term, alpha, mapping, tuple(dimensions), window)

    @property
    def ordered(self) -> list[int]:
        """The positions of the dimensions that are not categories."""
        return [j for j, dimension in enumerate(self.dimensions) if not dimension.is_discrete]

    @property
    def level(self) -> str:
        """The coverage of the bands, in words."""
        return f"{100 * (1 - self.alpha):g}%"

    @cached_property
    def is_zero(self) -> bool:
        """Whether the term is inactive, and no product adds to its coefficient."""
        design = self.mapping.design
        inactive = [design.block(name).columns for name in inactive_terms(self.results)]
        return all(any(part.start <= j < part.stop for part in inactive) for j in self.mapping.columns)

    @property
    def has_bands(self) -> bool:
        """Whether bands are drawn, which they cannot be around many curves."""
        return len(self.ordered) != 1 or prod(self.mapping.shape) <= len(CATEGORIES) * len(
            self.dimensions[-1].points
        )

    @cached_property
    def values(self) -> Array:
        """The estimate."""
        return self._shaped(self.mapping.evaluate(self.results._fit.estimate.theta) * (not self.is_zero))

    @property
    def se(self) -> Array:
        """The standard errors."""
        return self._band[0]

    @property
    def pointwise(self) -> Array:
        """Half the width of the pointwise band."""
        return self.se * self.results._analysis.covariance().pointwise(self.alpha)

    @property
    def simultaneous(self) -> Array:
        """Half the width of the band that holds at all points at once."""
        return self._band[1]

    @cached_property
    def clearance(self) -> Array:
        """How far the simultaneous band stays from zero; negative where it holds zero."""
        return np.abs(self.values) - self.simultaneous

    @cached_property
    def scale(self) -> tuple[Array, Array]:
        """The levels and colours of its maps. Barely determined values, as at the edges, do not set them."""
        return diverging_scale(self.values[(self.se <= 3 * np.nanmedian(self.se)) | (self.clearance > 0)])

    @cached_property
    def _band(self) -> tuple[Array, Array]:
        time = self.mapping.design.response.time
        grids = [self.dimensions[j].points for j in self.ordered]
        times = grids.pop() if time else None
        band = self.results.conf_int(self.term, self.alpha, True, grids or None, times)
        return self._shaped(band.se), self._shaped(band.upper - band.estimate)

    def _shaped(self, values: Any) -> Array:
        inside = np.where(self.mapping.support, np.reshape(values, self.mapping.shape), np.nan)
        return inside.reshape([len(dimension.points) for dimension in self.dimensions])


def _grids(ordered: list[Argument], columns: int, window: float | None) -> list[Array]:
    """Return fine points for the first two arguments, which span a picture, and a few for each other one."""
    if len(ordered) < 2:
        return [line_points(argument, 122) for argument in ordered]
    last = 4 if len(ordered) > 4 else 12 if len(ordered) == 4 or columns > 1 or window else 24
    rest = [own_points(a, 4 if len(ordered) == 4 else 2) for a in ordered[2:-1]]
    rest += [own_points(a, last) for a in ordered[2:][-1:]]
    slices = columns * prod(map(len, rest))
    sides = [int(np.clip(np.sqrt(_SLICED_VALUES / slices), 11, 53))] * 2
    if window and slices == 1:
        sides[0] = int(min(12 * np.ptp(ordered[0].domain) / window + 53, 2000))
    elif window and len(rest) == 1 and columns == 1:
        sides = [61, 61]
    return [smooth_points(a, side) for a, side in zip(ordered[:2], sides, strict=True)] + rest
