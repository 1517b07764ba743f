"""Maximum likelihood for a kernel, given residuals: a coarse scan, then Newton steps.

The scale is profiled out. A place is (log nu2, log ratio), where ratio = nu3 / nu1.
Values are per observed point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.factors import Shape, node_spacing, square_root
from funcreg.covariance.kernels import ErrorModel, Kernel, distances, find_kernel
from funcreg.covariance.precision import block_terms, weighted
from funcreg.covariance.sampling import Sampling
from funcreg.exceptions import ModelError

_WORK_BUDGET = 10_000  # for one likelihood, in the units of Sampling.work
_FEWEST_CURVES = 12
_PERFECT_FIT_VARIANCE = float(np.finfo(float).eps) ** 2
LOG_RATIO_LIMIT = math.log(1e6)
_MAX_ITERATIONS = 100
_MAX_SHORTENINGS = 10
_MAX_STEP = 1.5
_NEAR = 1e-5  # the gain below which the exact Hessian is worth its cost
_ROUNDING = 1e-9  # how far rounding can move a value when the ratio is at its least
_RUN = 4  # neighbouring times kept together, so that short ranges show as well as long ones
_LOG_RATIOS = np.linspace(-LOG_RATIO_LIMIT, LOG_RATIO_LIMIT / 3, 38)


@dataclass(frozen=True)
class ErrorFit:
    """An estimated error model, whether its search converged, and the Newton steps that it took."""

    errors: ErrorModel
    converged: bool
    iterations: int


def estimate_errors(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    weights: Array | None = None,
    *,
    start: ErrorModel | None = None,
    n_curves: float | None = None,
    thorough: bool = False,
    tolerance: float = 1e-8,
) -> ErrorFit:
    """Estimate nu by maximum likelihood.

    Parameters
    ----------
    kind, period
        As in `ErrorModel`.
    sampling : Sampling
        Where the curves were observed.
    residuals : ndarray of shape (n, m)
        With zero at unobserved places.
    weights : ndarray of shape (n,), optional
        Positive numbers that divide each curve's covariance.
    start : ErrorModel, optional
        Search only from here. Otherwise a scan of nu2 and nu3 / nu1 finds where to start.
    n_curves : float, optional
        Says that the rows, on a complete grid, are a square root of this many curves' scatter matrix.
    thorough : bool
        Climb from every peak of a finer scan, and use all curves however many or long they are.
    tolerance : float
        Stop when a step promises less log-likelihood than this for each observed point.

    Returns
    -------
    ErrorFit
        An estimate on a bound of the search counts as converged.
    """
    fits = _search(kind, period, sampling, weighted(residuals, weights), start, n_curves, thorough, tolerance)
    return fits[0]


def candidate_errors(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    weights: Array | None = None,
    *,
    n_curves: float | None = None,
    tolerance: float = 1e-8,
) -> list[ErrorModel]:
    """Return the distinct local maxima that a thorough `estimate_errors` finds, best first."""
    fits = _search(kind, period, sampling, weighted(residuals, weights), None, n_curves, True, tolerance)
    return [fit.errors for fit in fits]


def _within_budget(sampling: Sampling, residuals: Array) -> tuple[Sampling, Array]:
    """Return a subsample of the curves, if a likelihood of them all would cost too much."""
    work = sampling.work if sampling.observed is not None else 0 if sampling.is_exact else residuals.size / 40
    if work <= _WORK_BUDGET:
        return sampling, residuals
    rows = representative(sampling, residuals, max(int(len(residuals) * _WORK_BUDGET / work), _FEWEST_CURVES))
    return (sampling.take(rows), residuals[rows]) if residuals[rows].any() else (sampling, residuals)


def _search(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    start: ErrorModel | None,
    n_curves: float | None,
    thorough: bool,
    tolerance: float,
) -> list[ErrorFit]:
    """Return the distinct maxima found for weighted residuals, best first."""
    kernel, (n, m) = find_kernel(kind, period), residuals.shape
    n_points = (n_curves or n) * m if sampling.observed is None else int(sampling.counts.sum())
    variance = float(np.vdot(residuals, residuals)) / max(n_points, 1)
    if not math.isfinite(variance):
        raise ModelError("The residuals are too large or not finite. Rescale the response, or raise lam.")
    if kernel is None:
        return [ErrorFit(ErrorModel(kind, (0, 0, variance or _PERFECT_FIT_VARIANCE), period), True, 0)]
    if variance == 0:
        nu = (1e-6 * _PERFECT_FIT_VARIANCE, sampling.spacing**-kernel.power, _PERFECT_FIT_VARIANCE)
        return [ErrorFit(ErrorModel(kind, nu, period), True, 0)]

    if not thorough and n_curves is None:
        sampling, residuals = _within_budget(sampling, residuals)
    multiplicity = 1.0
    if sampling.observed is None:
        n = len(residuals)
        if n > 2 * m and sampling.is_exact:
            residuals = square_root(residuals.T @ residuals)
        multiplicity = (n_curves or n) / len(residuals)
    profile = Profile(kernel, period, sampling, residuals, multiplicity)

    if start is not None and start.kind == kind:
        starts = [np.log([start.nu[1], start.nu[2] / start.nu[0]])]
    else:
        starts = scan(profile, fine=False)[:1] + (scan(profile, fine=True) if thorough else [])
    found: dict[float, ErrorFit] = {}
    for place in starts:
        point, converged, iterations = maximize(profile, place, tolerance)
        # Maxima are told apart by height, since on a flat ridge one maximum has many places.
        if all(abs(point.value - value) > max(20 * tolerance, 1e-8) for value in found):
            nu = (point.scale, point.shape.nu2, point.scale * point.shape.ratio)
            found[point.value] = ErrorFit(ErrorModel(kind, nu, period), converged, iterations)
    return [found[value] for value in sorted(found, reverse=True)]


@dataclass(frozen=True, eq=False)
class Point:
    """The profile log-likelihood at one place, less a constant."""

    place: Array
    shape: Shape
    scale: float
    value: float
    gradient: Array
    information: Array  # the average of the observed and the expected


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood of weighted residuals, each row of which stands for ``multiplicity`` curves."""

    kernel: Kernel
    period: float | None
    sampling: Sampling
    residuals: Array
    multiplicity: float

    @cached_property
    def n_points(self) -> float:
        """The number of observed points that the residuals stand for."""
        return self.multiplicity * len(self.residuals) * float(self.sampling.counts.mean())

    @cached_property
    def lengths(self) -> tuple[float, float]:
        """The shortest and longest distances over which the sampling can show a correlation."""
        sampling = self.sampling
        shortest = sampling.spacing if sampling.is_exact else node_spacing(sampling.domain, self.period)
        longest = min(sampling.domain[1] - sampling.domain[0], (self.period or math.inf) / 2)
        return shortest, max(shortest, longest)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest places. Interpolation from nodes cannot show a range below their step."""
        shortest, longest = self.lengths
        ranges = (100 * longest, shortest / 8 if self.sampling.is_exact else shortest)
        low, high = (-self.kernel.power * math.log(length) for length in ranges)
        return np.array([low, -LOG_RATIO_LIMIT]), np.array([high, LOG_RATIO_LIMIT])

    def at(self, place: Array) -> Point:
        """Evaluate the likelihood at the nearest place within the bounds."""
        place = np.minimum(np.maximum(place, self.bounds[0]), self.bounds[1])
        shape = self.sampling.shape(self.kernel, self.period, math.exp(place[0]), math.exp(place[1]))
        logdet, traces, products = 0.0, np.zeros(3), np.zeros((3, 3))
        for terms in block_terms(self.sampling, shape, self.residuals):
            logdet += float(terms.total(terms.factor.logdet))
            traces += terms.total(terms.traces)
            products += terms.products.sum(axis=0)
        scale, share = products[0, 0] / self.n_points, self.multiplicity / self.n_points
        information = products / (2 * products[0, 0])
        gradient = information[0, 1:] - share / 2 * traces[1:]
        value = -(math.log(scale) + share * logdet) / 2
        return Point(place, shape, scale, value, gradient, _without_scale(information))

    def observed_information(self, point: Point) -> Array:
        """Return minus the Hessian."""
        blocks = block_terms(self.sampling, point.shape, self.residuals)
        hessian = np.sum([terms.hessian(point.scale, self.multiplicity) for terms in blocks], axis=0)
        return _without_scale(-hessian / self.n_points)


def _without_scale(information: Array) -> Array:
    """Return the information on (nu2, ratio) that is left once the scale is estimated too."""
    return information[1:, 1:] - information[1:, :1] * information[0, 1:] / information[0, 0]


def maximize(profile: Profile, start: Array, tolerance: float) -> tuple[Point, bool, int]:
    """Climb to a local maximum; return it, whether it was reached, and the number of steps."""
    previous, point = None, profile.at(start)
    for iteration in range(_MAX_ITERATIONS):
        step, gain = _best_step(profile, point, _corrected_information(point, previous))
        if gain > tolerance and (gain < _NEAR or iteration >= 10):
            newton = _best_step(profile, point, profile.observed_information(point))
            step, gain = newton if newton[1] > 0 else (step, gain)
        if gain <= tolerance:
            step, gain = _step_off_plateau(point)
            if gain <= max(tolerance, _ROUNDING):
                return point, True, iteration
        for _ in range(_MAX_SHORTENINGS):
            trial = profile.at(point.place + step)
            if trial.value > point.value:
                break
            step, gain = step / 3, gain / 3
            if gain < max(tolerance / 100, _ROUNDING):
                return point, True, iteration
        else:
            return point, False, iteration
        previous, point = point, trial
    return point, False, _MAX_ITERATIONS


def _corrected_information(point: Point, previous: Point | None) -> Array:
    """Return the average information, with a damped BFGS correction along the last step.

    Uncorrected, it overstates the curvature when the kernel does not suit the data, and steps are short.
    """
    if previous is None:
        return point.information
    step, change = point.place - previous.place, previous.gradient - point.gradient
    expected = point.information @ step
    bend, seen = step @ expected, step @ change
    if bend <= 1e-12:
        return point.information
    if seen < 0.15 * bend:
        change, seen = expected + (change - expected) * (0.85 * bend / (bend - seen)), 0.15 * bend
    return point.information - expected[:, None] * (expected / bend) + change[:, None] * (change / seen)


def _step_off_plateau(point: Point) -> tuple[Array, float]:
    """Return a step that raises the smaller variance, and its predicted gain.

    Where a variance is negligible the likelihood is flat in its log, but not in the variance itself.
    """
    slope, bend, log_ratio = point.gradient[1], point.information[1, 1], point.place[1]
    if slope * log_ratio >= 0 or bend <= 0:
        return np.zeros(2), 0.0
    growth = min(abs(slope) / bend, math.expm1(abs(log_ratio)))
    return np.array([0, math.copysign(math.log1p(growth), slope)]), growth * (abs(slope) - bend * growth / 2)


def _best_step(profile: Profile, point: Point, information: Array) -> tuple[Array, float]:
    """Return the best step within the bounds and the step limit under a quadratic model, and its gain."""
    low = [max(room, -_MAX_STEP) for room in (profile.bounds[0] - point.place).tolist()]
    high = [min(room, _MAX_STEP) for room in (profile.bounds[1] - point.place).tolist()]
    (g, h), ((a, b), (_, c)) = point.gradient.tolist(), information.tolist()
    # The ridge stops rounding from steering along a direction that the data say nothing about.
    a, c = a + 1e-10, c + 1e-10

    def along(slope: float, bend: float, axis: int) -> float:
        free = slope / bend if bend > 0 else math.copysign(math.inf, slope)
        return min(max(free, low[axis]), high[axis])

    if a > 0 and (determinant := a * c - b * b) > 0:
        u, v = (c * g - b * h) / determinant, (a * h - b * g) / determinant
        if low[0] <= u <= high[0] and low[1] <= v <= high[1]:
            return np.array([u, v]), (g * u + h * v) / 2
    edges = [(u, along(h - b * u, c, 1)) for u in (low[0], high[0])]
    edges += [(along(g - b * v, a, 0), v) for v in (low[1], high[1])]
    # Only an uphill direction is sure to gain when it is shortened.
    uphill = [(u, v) for u, v in edges if g * u + h * v > 0] + [(0.0, 0.0)]
    gain, u, v = max((g * u + h * v - (a * u * u + c * v * v) / 2 - b * u * v, u, v) for u, v in uphill)
    return np.array([u, v]), gain


def representative(sampling: Sampling, residuals: Array, size: int, shortest: int = 1) -> Array:
    """Return curves at even ranks of mean square, a choice that does not depend on their order."""
    counts = np.broadcast_to(sampling.counts, len(residuals))
    rows = np.flatnonzero(counts >= min(shortest, counts.max()))
    if len(rows) <= size:
        return rows
    # The tilt separates curves that hold the same values in different places.
    tilt = 1 + 1e-3 * np.sin(np.arange(residuals.shape[1]))
    squares = np.einsum("ij,ij,j->i", residuals, residuals, tilt)[rows] / counts[rows]
    ranked = rows[np.lexsort((counts[rows], squares))]
    return ranked[((np.arange(size) + 0.5) * len(rows) / size).astype(int)]


def _thin(times: Array, size: int, stride: int) -> Array:
    """Return the places of at most ``size`` of the times, in evenly spread runs."""
    order = np.argsort(times, kind="stable")[:: max(min(stride, len(times) // size), 1)]
    if len(order) <= size:
        return order
    runs = size // _RUN
    starts = np.arange(runs) * (len(order) - _RUN) // (runs - 1)
    return order[(starts[:, None] + np.arange(_RUN)).ravel()]


def _thinned(profile: Profile, fine: bool) -> tuple[Array, Array, Array]:
    """Return times (patterns, k), which of them are real, and residuals (patterns, curves, k)."""
    sampling, residuals = profile.sampling, profile.residuals
    stride = round(profile.lengths[0] / sampling.spacing)
    size = 48 if fine else 32 if sampling.observed is None else 24
    if sampling.observed is None:
        places = _thin(sampling.times, size, stride)
        return sampling.times[None, places], np.ones((1, len(places)), bool), residuals[None, :, places]
    size = min(size, int(sampling.counts.max()))
    rows = representative(sampling, residuals, (100_000 if fine else 4_000) // (size**2 + 30), 2)
    times, values = np.zeros((2, len(rows), size))
    real = np.zeros(times.shape, bool)
    for i, row in enumerate(rows):
        own = np.broadcast_to(sampling.times, residuals.shape)[row, sampling.observed[row]]
        places = _thin(own, size, stride)
        times[i, : len(places)], real[i, : len(places)] = own[places], True
        values[i, : len(places)] = residuals[row, sampling.observed[row]][places]
    return times, real, values[:, None]


def _peak(left: float, middle: float, right: float) -> float:
    """Return how far from the middle of three evenly spaced values their parabola peaks."""
    bend = 2 * middle - left - right
    return (right - left) / (2 * bend) if 1e-9 < bend < math.inf else 0.0


def scan(profile: Profile, *, fine: bool) -> list[Array]:
    """Return the local maxima of the thinned likelihood over a grid of places, best first."""
    times, real, residuals = _thinned(profile, fine)
    shortest, longest = profile.lengths
    first, last = math.log(shortest / 2 if profile.sampling.is_exact else shortest), math.log(1.5 * longest)
    count = 2 + int((last - first) / (0.26 if fine else 0.61))
    step = -profile.kernel.power * (last - first) / (count - 1)
    log_nu2 = -profile.kernel.power * first + step * np.arange(count)

    # One eigendecomposition for each range serves every ratio.
    matrices = profile.kernel(distances(times, profile.period), np.exp(log_nu2)[:, None, None, None])
    eigenvalues, vectors = np.linalg.eigh(matrices * (real[:, :, None] & real[:, None, :]))
    energy = (
        (vectors * (residuals.transpose(0, 2, 1) @ residuals @ vectors)).sum(axis=2).reshape(count, -1, 1)
    )
    variances = eigenvalues.reshape(count, 1, -1) + np.exp(_LOG_RATIOS)[:, None]
    logdet = np.log(variances).sum(axis=2) - (~real).sum() * _LOG_RATIOS
    squares = np.maximum((1 / variances @ energy)[..., 0], np.finfo(float).tiny)
    values = -(np.log(squares) + logdet / real.sum()) / 2
    # Among equal values, prefer a short range and like variances, whatever the rounding.
    values -= 1e-8 * (np.arange(count)[:, None] + np.abs(_LOG_RATIOS))

    best = values.argmax(axis=1)
    ridge = [-math.inf, *values.max(axis=1).tolist(), -math.inf]
    peaks = [i for i in range(count) if ridge[i] < ridge[i + 1] >= ridge[i + 2]]
    starts = []
    for i in sorted(peaks, key=lambda i: -ridge[i + 1]):
        shift = _peak(*ridge[i : i + 3])
        log_ratio = np.interp(i + shift, np.arange(count), _LOG_RATIOS[best])
        starts.append(np.array([log_nu2[i] + shift * step, log_ratio]))
    return starts
