"""What a model asks of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from funcreg._typing import Array
from funcreg.data.axis import Axis
from funcreg.data.layout import Layout


@dataclass(frozen=True, eq=False)
class Request:
    """The variables wanted in each role and, when predicting, the times of the training data."""

    curves: Sequence[str]
    scalars: Sequence[str]
    either: Sequence[str]
    axes: Mapping[str, Axis]
    grids: Mapping[str, Array]
    layout: Layout
    is_training: bool

    @property
    def names(self) -> list[str]:
        """Every name, once. The response comes first, so that it sets the order of the subjects."""
        return list(dict.fromkeys([*self.either, *self.curves, *self.scalars]))

    def was_curve(self, name: str) -> bool:
        """Tell whether the variable was a curve in the training data."""
        return name in self.axes or name in self.grids

    def needs_curve(self, name: str) -> bool:
        """Tell whether the variable must be a curve."""
        return name in self.curves or (name in self.either and self.was_curve(name))
