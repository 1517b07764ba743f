"""``f(x)``: the whole of a predictor curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.knotted import follow_times
from funcreg.basis.modes import Modes, find_modes, full_basis, paper_modes
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.basis.smoother import Smoother
from funcreg.data import Curves, Dataset
from funcreg.exceptions import ModelError
from funcreg.formula import Special
from funcreg.terms.base import PAPER_SIZE, Factor, Setting, basis_size
from funcreg.terms.variables import (
    Argument,
    count_points,
    coverage_notes,
    evaluate_curves,
    observed_times,
    require_variation,
)

# Curves of up to this many points are integrated as splines. For longer ones the trapezoid rule is as
# good, and a spline of this size only bridges their gaps.
_SPLINE_SIZE = 40


@dataclass(frozen=True, eq=False)
class FunctionalFactor(Factor):
    """The integrals of a smoothed curve against the modes of its own basis."""

    argument: Argument
    smoother: Smoother
    rotation: Array | None

    kind: ClassVar[str] = "f"
    options: ClassVar[tuple[str, ...]] = ("k", "basis", "period", "presmooth")
    notation: ClassVar[str] = "∫ {x}({s}) d{s}"
    reading: ClassVar[str] = "the whole curve of {x} acts on the response"
    saved: ClassVar[dict[str, str]] = {"smoother": "smoother", "modes": "rotation"}

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "FunctionalFactor":
        """Choose the basis and the smoothing of the training curves."""
        label, options = special.expression.label, special.options
        curves = evaluate_curves(special.expression, data)
        require_variation(curves, label)
        presmooth = options.get("presmooth", True)
        if not isinstance(presmooth, bool):
            raise ModelError(f"presmooth for {special.name} must be True or False, not {presmooth!r}.")
        points, kind = count_points(curves), options.get("basis", "bspline")
        default = min(PAPER_SIZE if setting.paper else _SPLINE_SIZE, points)
        argument = Argument.of(label, curves, options.get("period"))
        basis = argument.make_basis(kind, basis_size(options.get("k", default), special.name))
        if not setting.paper:
            # Only the ends are widened: knots that follow an uneven grid made the coefficients noisier.
            basis = follow_times(basis, np.linspace(*curves.domain, points))
        smoother = Smoother.fit(curves.values, curves.grid, basis, presmooth=presmooth, name=label)
        typical = int(np.median(curves.counts))
        if setting.paper or "k" in options or typical <= _SPLINE_SIZE:
            modes = paper_modes(basis) if setting.paper else find_modes(basis)
            return cls(special.expression, argument, modes.roughness, smoother, modes.rotation)
        grid = observed_times(curves) if curves.has_common_grid else np.linspace(*curves.domain, typical)
        if kind == "bspline":
            basis = full_basis(np.linspace(*curves.domain, len(grid)), argument.period)
        else:
            basis = argument.make_basis(kind, min(len(grid), MAX_BASIS_SIZE))
        modes = find_modes(basis)
        mean = (
            curves.values.mean(axis=0, dtype=float) if curves.is_complete else _mean(curves, smoother, grid)
        )
        return DetailedFactor(
            special.expression, argument, modes.roughness, smoother, modes.rotation, basis, grid, mean
        )

    @property
    def modes(self) -> Modes:
        """The functions that the features weigh."""
        return Modes(self.rotation, self.roughness)

    @cached_property
    def loadings(self) -> Array:
        """The map from the coefficients of a smoothed curve to its features."""
        return self.modes.of(self.smoother.basis.gram)

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the integrals of each curve's difference from the mean curve."""
        curves = evaluate_curves(self.expression, data)
        self.argument.check(curves.grid)
        return (self.smoother.coefficients(curves.values, curves.grid) - self.smoother.mean) @ self.loadings

    def centre(self, times: Array) -> Array:
        """Return the integrals of the mean curve."""
        return self.smoother.mean @ self.loadings

    def functions(self, points: Array, time: float) -> Array:
        """Return the modes."""
        return self.modes.of(self.smoother.basis(points))

    def notes(self, data: Dataset) -> list[str]:
        """Report curves that cover only part of the domain."""
        return coverage_notes(evaluate_curves(self.expression, data), self.argument)

    def identified_share(self) -> float:
        """Return the share of the ten smoothest directions in which the training curves vary at all."""
        smooth = self.loadings[:, :10]
        variances = np.linalg.eigvalsh(smooth.T @ self.smoother.covariance @ smooth)
        return float(np.mean(variances > 1e-6 * variances[-1]))


@dataclass(frozen=True, eq=False)
class DetailedFactor(FunctionalFactor):
    """The integrals of a curve as it was recorded, against as many modes as it has points.

    Attributes
    ----------
    basis : Basis
        Of the coefficient function. The smoother has a smaller one.
    grid, mean : ndarray
        The points of the trapezoid rule, and the mean curve there.
    """

    basis: Basis
    grid: Array
    mean: Array

    saved_as: ClassVar[str] = "f on a grid"
    saved: ClassVar[dict[str, str]] = {"basis": "basis", "grid": "grid", "mean": "mean"}

    @cached_property
    def _weights(self) -> Array:
        """Of the trapezoid rule."""
        steps = np.diff(self.grid)
        seam = 0.0 if self.basis.period is None else self.basis.period - steps.sum()
        return (np.r_[seam, steps] + np.r_[steps, seam]) / 2

    @cached_property
    def _quadrature(self) -> Array:
        return self._weights[:, None] * self.functions(self.grid, 0.0)

    def _integrate(self, values: Array) -> Array:
        """Turn values on the grid into features."""
        if isinstance(self.basis, CosineBasis) and self.basis.transforms(self.grid):
            return self.basis.transform(values * self._weights)
        return values @ self._quadrature

    @cached_property
    def loadings(self) -> Array:
        """The map from the coefficients of a smoothed curve to its features."""
        return self._integrate(self.smoother.basis(self.grid).T)

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the integrals of each curve's difference from the mean curve."""
        curves = evaluate_curves(self.expression, data)
        self.argument.check(curves.grid)
        return self._integrate(_on_grid(curves, self.smoother, self.grid) - self.mean)

    def centre(self, times: Array) -> Array:
        """Return the integrals of the mean curve."""
        return self._integrate(self.mean)

    def functions(self, points: Array, time: float) -> Array:
        """Return the modes."""
        return self.modes.of(self.basis(points))


def _on_grid(curves: Curves, smoother: Smoother, grid: Array) -> Array:
    """Return curves on a grid: the smoothed curve, plus its residuals joined by straight lines."""
    if curves.is_complete and np.array_equal(curves.grid, grid):
        return curves.values
    coefficients, period = smoother.coefficients(curves.values, curves.grid), smoother.basis.period
    values = coefficients @ smoother.basis(grid).T
    design = smoother.basis(curves.grid)
    smooth = coefficients @ design.T if design.ndim == 2 else (design @ coefficients[..., None])[..., 0]
    residuals = curves.values - smooth
    for row, times, own in zip(values, np.broadcast_to(curves.grid, residuals.shape), residuals, strict=True):
        if (seen := ~np.isnan(own)).any():
            row += np.interp(grid, times[seen], own[seen], period=period)
    return values


def _mean(curves: Curves, smoother: Smoother, grid: Array) -> Array:
    parts = (curves.take(rows) for rows in chunks(len(curves), len(grid) * _SPLINE_SIZE))
    return np.sum([_on_grid(part, smoother, grid).sum(axis=0) for part in parts], axis=0) / len(curves)
