"""Safeguarded Newton steps on the profile likelihood."""

import math

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.profile import Point, Profile

_MAX_ITERATIONS = 100
_MAX_SHORTENINGS = 10
_MAX_STEP = 1.5
_NEAR = 1e-5  # the gain below which the exact Hessian is worth its cost
_ROUNDING = 1e-9  # how far rounding can move a value when the ratio is at its least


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
