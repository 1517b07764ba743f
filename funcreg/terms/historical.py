"""``hist(x, lag=...)``: the past of a predictor curve."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly

from funcreg._typing import Array
from funcreg.basis import Basis, make_basis
from funcreg.basis.modes import directions
from funcreg.data import Dataset
from funcreg.exceptions import ModelError
from funcreg.formula import Special
from funcreg.terms.base import Setting, basis_size
from funcreg.terms.pointwise import PointwiseFactor, Polylines
from funcreg.terms.variables import Argument

_DEFAULT_SIZE = 14


@dataclass(frozen=True, eq=False)
class HistoricalFactor(PointwiseFactor):
    """The integrals of a curve against rotated basis functions, over a window that ends at t.

    The curve is not smoothed, since smoothing looks ahead. Its points up to t are joined by lines, and
    its difference from the mean curve is held level from the last of them until t.
    """

    argument: Argument
    basis: Basis
    rotation: Array
    lag: float | None

    kind: ClassVar[str] = "hist"
    options: ClassVar[tuple[str, ...]] = ("lag", "k")
    notation: ClassVar[str] = "∫[{s} ≤ t] {x}({s}) d{s}"
    reading: ClassVar[str] = "only earlier values of {x} act on the response"

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "HistoricalFactor":
        """Learn the mean curve and choose the basis."""
        source, mean = cls.fit_mean(special, data, setting)
        lag = special.options.get("lag")
        if lag is not None and (
            not isinstance(lag, Real) or isinstance(lag, bool) or not 0 < float(lag) < np.inf
        ):
            raise ModelError(f"lag for {special.name} must be a positive length of time, not {lag!r}.")
        default = min(setting.size, _DEFAULT_SIZE, len(source.grid))
        basis = make_basis(
            "bspline", basis_size(special.options.get("k", default), special.name), source.domain
        )
        rotation, roughness = directions(basis, setting.paper)
        window = None if lag is None else float(lag)
        return cls(special.expression, source, roughness, source, mean, basis, rotation, window)

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the integrals of each curve's difference from the mean curve."""
        return self._window_integrals(self.deviations(data), times, known_until=times + self._rounding)

    def centre(self, times: Array) -> Array:
        """Return the integrals of the mean curve, which is known at all times."""
        mean, flat = Polylines(self.source.grid[None], self.mean[None]), times.ravel()
        known = np.full_like(flat, self.source.domain[1])
        return self._window_integrals(mean, flat, known).reshape(*times.shape, -1)

    def functions(self, points: Array) -> Array:
        """Return the rotated basis functions."""
        return self.basis(points) @ self.rotation

    def support(self, points: Array, time: float) -> Array:
        """Tell which points lie in the window that ends at `time`."""
        return (points <= time + self._rounding) & (points >= time - (self.lag or np.inf) - self._rounding)

    @property
    def _rounding(self) -> float:
        """How far apart two grids may put the same time."""
        return 1e-9 * float(np.ptp(self.source.domain))

    @cached_property
    def _second_integral(self) -> PPoly:
        nodes = np.linspace(*self.basis.domain, 32 * self.basis.size + 1)
        first = self.basis.integral(nodes) @ self.rotation
        return CubicHermiteSpline(nodes, first, self.functions(nodes)).antiderivative()

    def _window_integrals(self, lines: Polylines, times: Array, known_until: Array) -> Array:
        """Integrate by parts, which is exact for straight pieces."""
        low, high = self.basis.domain
        rows, slopes = np.arange(len(lines.times))[:, None], lines.slopes
        at_points = self._second_integral(np.clip(lines.times, low, high))
        bends = np.zeros_like(at_points)
        np.cumsum(slopes[:, :-1, None] * np.diff(at_points, axis=1), axis=1, out=bends[:, 1:])
        known = lines.last_point(known_until)

        def integral_to(end: Array) -> Array:
            end = np.clip(end, low, high)
            last = np.minimum(lines.last_point(end), known)
            piece = rows, np.maximum(last, 0)
            slope = np.where((last >= 0) & (last < known), slopes[piece], 0.0)
            value = np.where(known >= 0, lines.values[piece] + slope * (end - lines.times[piece]), 0.0)
            by_parts = bends[piece] + slope[..., None] * (self._second_integral(end) - at_points[piece])
            return value[..., None] * (self.basis.integral(end) @ self.rotation) - by_parts

        return integral_to(times) if self.lag is None else integral_to(times) - integral_to(times - self.lag)
