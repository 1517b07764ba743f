"""``hist(x, lag=...)``: the past of a predictor curve."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.fft import irfft, next_fast_len, rfft
from scipy.interpolate import CubicHermiteSpline, PPoly

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import Basis, make_basis
from funcreg.basis.knotted import follow_times
from funcreg.basis.modes import find_modes, paper_modes
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.data import Dataset
from funcreg.exceptions import ModelError
from funcreg.formula import Special
from funcreg.terms.base import PAPER_SIZE, Setting, basis_size
from funcreg.terms.pointwise import PointwiseFactor, Polylines, pick
from funcreg.terms.variables import Argument, evaluate_curves

# The default basis has a function for each lag, as far as so many features in all allow.
_FEATURES, _SMALLEST, _LARGEST = 2 * 10**7, 14, 120
# With more lags than this, a convolution is quicker than reading each curve at each lag.
_FEW_LAGS = 250


@dataclass(frozen=True, eq=False)
class HistoricalFactor(PointwiseFactor):
    """The integrals of a curve over a window that ends at t, against the modes of a basis in its own time.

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
    saved: ClassVar[dict[str, str]] = {"basis": "basis", "modes": "rotation", "lag": "lag"}

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "HistoricalFactor":
        """Learn the mean curve, and choose the basis: in s for the paper's penalty, and otherwise in lag."""
        source, mean = cls.fit_mean(special, data, setting)
        lag = special.options.get("lag")
        if lag is not None and (
            not isinstance(lag, Real) or isinstance(lag, bool) or not 0 < float(lag) < np.inf
        ):
            raise ModelError(f"lag for {special.name} must be a positive length of time, not {lag!r}.")
        window = None if lag is None else float(lag)
        if setting.paper:
            size = basis_size(special.options.get("k", min(PAPER_SIZE, len(source.grid))), special.name)
            basis = make_basis("bspline", size, source.domain)
            modes = paper_modes(basis)
            rotation = modes.of(np.eye(size))
            return cls(special.expression, source, modes.roughness, source, mean, basis, rotation, window)
        assert setting.time is not None
        longest = min(window or np.inf, setting.time.domain[1] - source.domain[0])
        curves = evaluate_curves(special.expression, data)
        step = np.nanmedian(np.diff(curves.grid, axis=-1))
        lags = np.r_[np.arange(0, longest - step / 100, max(step, longest / MAX_BASIS_SIZE)), longest]
        lags = lags if len(lags) > 1 else np.array([0, longest])
        most = np.clip(_FEATURES // (len(data) * len(setting.time.grid)), _SMALLEST, _LARGEST)
        size = basis_size(special.options.get("k", min(most, len(lags))), special.name)
        basis = follow_times(make_basis("bspline", size, (0.0, longest)), np.linspace(0, longest, len(lags)))
        modes = find_modes(basis)
        rotation = modes.of(np.eye(size))
        return LagFactor(
            special.expression, source, modes.roughness, source, mean, basis, rotation, window, lags
        )

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the integrals of each curve's difference from the mean curve."""
        return self._window_integrals(self.deviations(data), times, known_until=times + self._rounding)

    def centre(self, times: Array) -> Array:
        """Return the integrals of the mean curve, which is known at all times."""
        mean, flat = Polylines(self.source.grid[None], self.mean[None]), times.ravel()
        known = np.full_like(flat, self.source.domain[1])
        return self._window_integrals(mean, flat, known).reshape(*times.shape, -1)

    def functions(self, points: Array, time: float) -> Array:
        """Return the modes."""
        return self.basis(points) @ self.rotation

    def support(self, points: Array, time: float) -> Array:
        """Tell which points lie in the window that ends at `time`."""
        return (points <= time + self._rounding) & (points >= time - (self.lag or np.inf) - self._rounding)

    @property
    def window(self) -> float | None:
        """The lag."""
        return self.lag

    @property
    def _rounding(self) -> float:
        """How far apart two grids may put the same time."""
        return 1e-9 * float(np.ptp(self.source.domain))

    @cached_property
    def _second_integral(self) -> PPoly:
        nodes = np.linspace(*self.basis.domain, 32 * self.basis.size + 1)
        first = self.basis.integral(nodes) @ self.rotation
        return CubicHermiteSpline(nodes, first, self.functions(nodes, 0.0)).antiderivative()

    def _window_integrals(self, lines: Polylines, times: Array, known_until: Array) -> Array:
        """Integrate by parts, which is exact for straight pieces."""
        low, high = self.basis.domain
        lines = Polylines(np.broadcast_to(lines.times, lines.values.shape), lines.values)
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


@dataclass(frozen=True, eq=False)
class LagFactor(HistoricalFactor):
    """The same integrals against modes in the lag t - s, so that a short lag needs few of them.

    Attributes
    ----------
    lags : ndarray
        The curve is read at these distances before t, and joined by lines between them.
    """

    lags: Array

    @property
    def is_limited(self) -> bool:
        """Whether there are more lags than basis functions."""
        return self.basis.size < len(self.lags)

    saved_as: ClassVar[str] = "hist by lag"
    saved: ClassVar[dict[str, str]] = {"lags": "lags"}

    def functions(self, points: Array, time: float) -> Array:
        """Return the modes at the lags of some points."""
        return self.basis(np.clip(time - points, *self.basis.domain)) @ self.rotation

    @cached_property
    def _panel_weights(self) -> tuple[Array, Array]:
        """The integrals of the modes over each panel, against the lines that peak at its two ends."""
        nodes, weights = leggauss(4)
        share, widths = (nodes + 1) / 2, np.diff(self.lags)[:, None]
        values = self.basis(self.lags[:-1, None] + widths * share) @ self.rotation * widths[..., None]
        return (weights * (1 - share) / 2) @ values, (weights * share / 2) @ values

    def _window_integrals(self, lines: Polylines, times: Array, known_until: Array) -> Array:
        if (
            len(self.lags) > _FEW_LAGS
            and _is_even_pair(lines.times, times)
            and times[0] == self.source.domain[0]
        ):
            return self._convolved(lines.values, times)
        near, far = self._panel_weights
        result = np.empty((len(lines.values), times.shape[-1], near.shape[1]))
        for rows in chunks(len(result), times.shape[-1] * len(self.lags), floats=2**18):
            own = Polylines(lines.times if len(lines.times) == 1 else lines.times[rows], lines.values[rows])
            for part in chunks(times.shape[-1], len(self.lags), floats=2**18):
                at, until = (x[None, part] if x.ndim == 1 else x[rows, part] for x in (times, known_until))
                known = own.last_point(until)
                latest = pick(own.times, np.maximum(known, 0))
                points = np.minimum(at[..., None] - self.lags, latest[..., None])
                values = own.at(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
                # The share of each panel that lies inside the domain, once the curve has begun.
                inside = ((at - self.source.domain[0])[..., None] - self.lags[:-1]) / np.diff(self.lags)
                inside = np.clip(inside, 0, 1) * (known >= 0)[..., None]
                result[rows, part] = (values[..., :-1] * inside) @ near + (values[..., 1:] * inside) @ far
        return result

    def _convolved(self, values: Array, times: Array) -> Array:
        """Return the same integrals of complete curves, read at their own even times, by convolution."""
        (near, far), lags, points = self._panel_weights, self.lags, len(times)
        step, first = (times[-1] - times[0]) / (points - 1), values[:, :1]
        # Less its first value a curve is zero before it begins, as a convolution takes it to be.
        values, weights = values - first, np.pad(near, ((0, 1), (0, 0))) + np.pad(far, ((1, 0), (0, 0)))
        steps, shares = np.divmod(lags / step, 1)
        kernel = np.zeros((int(steps[-1]) + 2, near.shape[1]))
        np.add.at(kernel, steps.astype(int), weights * (1 - shares[:, None]))
        np.add.at(kernel, steps.astype(int) + 1, weights * shares[:, None])
        length = next_fast_len(points + len(kernel), real=True)
        spectrum = rfft(kernel.T, length)
        # The last panel to reach the curve may do so only in part.
        panel = np.clip(np.searchsorted(lags, times - times[0], side="right") - 1, 0, len(near) - 1)
        outside = np.clip((lags[panel + 1] - times + times[0]) / np.diff(lags)[panel], 0, 1)[:, None]
        level = np.cumsum(near + far, axis=0)[panel] - outside * (near + far)[panel]
        edges, lost = Polylines(times[None], values).at(times - lags[panel]), outside * near[panel]
        result = np.empty((len(values), points, near.shape[1]))
        for rows in chunks(len(values), length * near.shape[1], floats=2**18):
            sums = irfft(rfft(values[rows, None], length) * spectrum, length)[..., :points].mT
            result[rows] = sums + first[rows, None] * level - edges[rows, :, None] * lost
        return result


def _is_even_pair(own: Array, times: Array) -> bool:
    """Tell whether curves' (1 or n, m) times, and those at which they are read, are one even grid."""
    if times.ndim > 1 or own.shape != (1, len(times)) or len(times) < 2:
        return False
    even, step = np.linspace(own[0, 0], own[0, -1], len(times), retstep=True)
    return bool(max(np.abs(own - even).max(), np.abs(times - even).max()) <= 1e-10 * step)
