"""A coarse look at the whole likelihood, on a thinned set of times, to find where to start."""

import math

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.kernels import distances
from funcreg.covariance.profile import LOG_RATIO_LIMIT, Profile
from funcreg.covariance.sampling import Sampling

_RUN = 4  # neighbouring times kept together, so that short ranges show as well as long ones
_LOG_RATIOS = np.linspace(-LOG_RATIO_LIMIT, LOG_RATIO_LIMIT / 3, 38)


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
