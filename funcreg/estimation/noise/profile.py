"""The likelihood of given residuals with the scale profiled out, and Newton's method on it.

A point is (log nu2, log ratio), where ratio = nu3 / nu1. Values are per observed point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.estimation.noise.blocks import Shape
from funcreg.estimation.noise.inducing import node_spacing
from funcreg.estimation.noise.kernels import Kernel
from funcreg.estimation.noise.likelihood import block_terms
from funcreg.estimation.noise.sampling import Sampling

LOG_RATIO_LIMIT = math.log(1e6)
_MAX_ITERATIONS = 100
_MAX_HALVINGS = 10
_MAX_STEP = 1.5
_ROUNDING = 1e-9  # how far rounding can move a value when the ratio is at its least


@dataclass(frozen=True, eq=False)
class Point:
    """The profile log-likelihood at one place, less a constant."""

    place: Array
    shape: Shape
    scale: float
    value: float
    gradient: Array
    information: Array  # the average of observed and expected, in (scale, nu2, ratio)


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood of weighted residuals, each row of which stands for ``multiplicity`` curves."""

    kernel: Kernel
    period: float | None
    sampling: Sampling
    residuals: Array
    multiplicity: float
    n_points: float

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
        return Point(place, shape, scale, -(math.log(scale) + share * logdet) / 2, gradient, information)

    def observed_information(self, point: Point) -> Array:
        """Return minus the Hessian in (scale, nu2, ratio)."""
        blocks = block_terms(self.sampling, point.shape, self.residuals)
        return -np.sum([terms.hessian(point.scale, self.multiplicity) for terms in blocks], 0) / self.n_points

    def maximize(self, start: Array, tolerance: float) -> tuple[Point, bool, int]:
        """Climb to a local maximum; return it, whether it was reached, and the number of steps."""
        point = self.at(start)
        for iteration in range(_MAX_ITERATIONS):
            step, gain = self._step(point, point.information)
            if gain <= tolerance:
                return point, True, iteration
            # Average information is cheap and safe far away, but converges only linearly.
            if gain < 1e-4 or iteration >= 3:
                newton, newton_gain = self._step(point, self.observed_information(point))
                if 0 < newton_gain <= tolerance:
                    return point, True, iteration
                if newton_gain > 0:
                    step, gain = newton, newton_gain
            for _ in range(_MAX_HALVINGS):
                trial = self.at(point.place + step)
                if trial.value > point.value:
                    break
                if gain < _ROUNDING:
                    return point, True, iteration
                step, gain = step / 3, gain / 3
            else:
                return point, False, iteration
            point = trial
        return point, False, _MAX_ITERATIONS

    def _step(self, point: Point, information: Array) -> tuple[Array, float]:
        """Return the best allowed step under a quadratic model, and the gain it predicts."""
        (ss, su, sv), (_, uu, uv), (_, _, vv) = information.tolist()
        curvature = (uu - su * su / ss, uv - su * sv / ss, vv - sv * sv / ss)
        low = [max(room, -_MAX_STEP) for room in (self.bounds[0] - point.place).tolist()]
        high = [min(room, _MAX_STEP) for room in (self.bounds[1] - point.place).tolist()]
        # Where one variance is negligible the likelihood is flat in its log but not in the variance
        # itself. So the way back is open wide, and a long step is read as a multiple of that variance.
        ratio = point.shape.ratio
        low[1], high[1] = (low[1], high[1] + 1 / ratio) if ratio < 1 else (low[1] - ratio, high[1])
        u, v, gain = _maximize_quadratic(point.gradient.tolist(), curvature, low, high)
        if abs(v) > _MAX_STEP:
            v = math.copysign(_MAX_STEP + math.log(abs(v) / _MAX_STEP), v)
        return np.array([u, v]), gain


def _maximize_quadratic(
    gradient: list[float], curvature: tuple[float, float, float], low: list[float], high: list[float]
) -> tuple[float, float, float]:
    """Return the maximizer in a rectangle of g'x - x'Hx / 2 with H = [[a, b], [b, c]], and the maximum."""
    (g, h), (a, b, c) = gradient, curvature
    # The ridge stops rounding from steering along a direction that the data say nothing about.
    a, c = a + 1e-10, c + 1e-14

    def along(slope: float, bend: float, axis: int) -> float:
        free = slope / bend if bend > 0 else math.copysign(math.inf, slope)
        return min(max(free, low[axis]), high[axis])

    if a > 0 and (determinant := a * c - b * b) > 0:
        u, v = (c * g - b * h) / determinant, (a * h - b * g) / determinant
        if low[0] <= u <= high[0] and low[1] <= v <= high[1]:
            return u, v, (g * u + h * v) / 2
    edges = [(u, along(h - b * u, c, 1)) for u in (low[0], high[0])]
    edges += [(along(g - b * v, a, 0), v) for v in (low[1], high[1])]
    # Only an uphill direction is sure to gain when it is shortened.
    uphill = [(u, v) for u, v in edges if g * u + h * v > 0] + [(0.0, 0.0)]
    gain, u, v = max((g * u + h * v - (a * u * u + c * v * v) / 2 - b * u * v, u, v) for u, v in uphill)
    return u, v, gain
