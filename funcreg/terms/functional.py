"""``f(x)``: the whole of a predictor curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis.knotted import follow_times
from funcreg.basis.modes import directions
from funcreg.basis.smoother import Smoother
from funcreg.data import Dataset
from funcreg.exceptions import ModelError
from funcreg.formula import Special
from funcreg.terms.base import Factor, Setting, basis_size
from funcreg.terms.variables import (
    Argument,
    count_points,
    coverage_notes,
    evaluate_curves,
    require_variation,
)


@dataclass(frozen=True, eq=False)
class FunctionalFactor(Factor):
    """The integrals of a smoothed curve against rotated basis functions."""

    argument: Argument
    smoother: Smoother
    rotation: Array

    kind: ClassVar[str] = "f"
    options: ClassVar[tuple[str, ...]] = ("k", "basis", "period", "presmooth")
    notation: ClassVar[str] = "∫ {x}({s}) d{s}"
    reading: ClassVar[str] = "the whole curve of {x} acts on the response"

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "FunctionalFactor":
        """Choose the basis and the smoothing of the training curves."""
        label, options = special.expression.label, special.options
        curves = evaluate_curves(special.expression, data)
        require_variation(curves, label)
        presmooth = options.get("presmooth", True)
        if not isinstance(presmooth, bool):
            raise ModelError(f"presmooth for {special.name} must be True or False, not {presmooth!r}.")
        points = count_points(curves)
        size = basis_size(options.get("k", min(setting.size, points)), special.name)
        argument = Argument.of(label, curves, options.get("period"))
        basis = argument.make_basis(options.get("basis", "bspline"), size)
        if not setting.paper:
            # Only the ends are widened: knots that follow an uneven grid made the coefficients noisier.
            basis = follow_times(basis, np.linspace(*curves.domain, points))
        smoother = Smoother.fit(curves.values, curves.grid, basis, presmooth=presmooth, name=label)
        rotation, roughness = directions(basis, setting.paper)
        return cls(special.expression, argument, roughness, smoother, rotation)

    @cached_property
    def loadings(self) -> Array:
        """The map from a curve's coefficients to its features."""
        return self.smoother.basis.gram @ self.rotation

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the integrals of each curve's difference from the mean curve."""
        curves = evaluate_curves(self.expression, data)
        self.argument.check(curves.grid)
        return (self.smoother.coefficients(curves.values, curves.grid) - self.smoother.mean) @ self.loadings

    def centre(self, times: Array) -> Array:
        """Return the integrals of the mean curve."""
        return self.smoother.mean @ self.loadings

    def functions(self, points: Array) -> Array:
        """Return the rotated basis functions."""
        return self.smoother.basis(points) @ self.rotation

    def notes(self, data: Dataset) -> list[str]:
        """Report curves that cover only part of the domain."""
        return coverage_notes(evaluate_curves(self.expression, data), self.argument)

    def identified_share(self) -> float:
        """Return the share of the ten smoothest directions in which the training curves vary at all."""
        smooth = self.loadings[:, :10]
        variances = np.linalg.eigvalsh(smooth.T @ self.smoother.covariance @ smooth)
        return float(np.mean(variances > 1e-6 * variances[-1]))
