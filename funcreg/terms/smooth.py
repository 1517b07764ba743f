"""``s(z)``: a smooth effect of a scalar."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis import Basis, make_basis
from funcreg.basis.modes import find_modes
from funcreg.data import Axis, Dataset
from funcreg.exceptions import DataError, ModelError
from funcreg.formula import Special
from funcreg.terms.base import Factor, Setting, basis_size
from funcreg.terms.variables import Argument, evaluate_numbers

# One function for so many distinct values, from the smallest size to the largest.
_VALUES_PER_FUNCTION, _SMALLEST, _LARGEST = 5, 10, 60


@dataclass(frozen=True, eq=False)
class SmoothFactor(Factor):
    """Splines of a scalar that average to zero over the training data."""

    argument: Argument
    basis: Basis
    rotation: Array
    means: Array

    kind: ClassVar[str] = "s"
    options: ClassVar[tuple[str, ...]] = ("k",)
    takes_curve: ClassVar[bool] = False
    repeats: ClassVar[bool] = False
    notation: ClassVar[str] = ""
    reading: ClassVar[str] = "{x} shifts the response by a smooth amount that averages zero over the subjects"
    saved: ClassVar[dict[str, str]] = {"basis": "basis", "modes": "rotation", "centres": "means"}

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "SmoothFactor":
        """Lay a basis over the range of the values."""
        label, values = special.expression.label, evaluate_numbers(special.expression, data)
        if (distinct := len(np.unique(values))) < 3:
            raise DataError(f"{special.name} needs at least 3 different values. Write {label} without s().")
        most = _SMALLEST if setting.paper else np.clip(distinct // _VALUES_PER_FUNCTION, _SMALLEST, _LARGEST)
        size = basis_size(special.options.get("k", min(most, distinct)), special.name)
        if size < 2:
            raise ModelError(f"k for {special.name} must be at least 2.")
        argument = Argument(label, Axis(label), np.linspace(values.min(), values.max(), 41))
        basis = make_basis("bspline", size, argument.domain)
        modes = find_modes(basis)
        # The first mode is the constant, which belongs to the intercept.
        rotation, roughness = modes.of(np.eye(size))[:, 1:], modes.roughness[1:]
        return cls(
            special.expression, argument, roughness, basis, rotation, basis(values).mean(axis=0) @ rotation
        )

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the splines at each subject's value."""
        return self.functions(evaluate_numbers(self.expression, data), 0.0)

    def functions(self, points: Array, time: float) -> Array:
        """Return the splines, held level outside the training range."""
        return self.basis(np.clip(points, *self.basis.domain)) @ self.rotation - self.means

    @property
    def is_limited(self) -> bool:
        """Whether the basis may be too small, as it has fewer functions than there are values."""
        return True

    def notes(self, data: Dataset) -> list[str]:
        """Report values outside the training range."""
        values, (low, high) = evaluate_numbers(self.expression, data), self.basis.domain
        if not (outside := np.count_nonzero((values < low) | (values > high))):
            return []
        return [
            f"{outside} of {len(values)} values of {self.expression.label} lie outside its training range, "
            f"{low:.4g} to {high:.4g}. They get the effect at the nearer end."
        ]
