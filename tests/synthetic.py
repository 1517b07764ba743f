"""Seeded data with a known truth, made without any of the package's own bases or quadrature."""

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss

import funcreg as fr

_SIZES = np.array([1.0, 0.9, 0.8, 0.6, 0.5, 0.4, 0.3])


def quadrature(low, high, count=60):
    """Gauss-Legendre nodes and weights."""
    nodes, weights = leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


class Waves:
    """Random cosine series on [0, 1] around the mean curve 1 + s, known at every s."""

    def __init__(self, n, rng):
        self.amplitudes = rng.standard_normal((n, len(_SIZES))) * _SIZES

    def __call__(self, s):
        return 1 + s + self.amplitudes @ np.cos(np.pi * np.arange(len(_SIZES))[:, None] * s)

    def integral(self, function, low=0.0, high=1.0):
        s, weights = quadrature(low, high)
        return self(s) @ (weights * function(s))


def errors(rng, n, t, nu=(0.05, 20.0, 0.02)):
    """Draw the paper's Gaussian-process errors."""
    covariance = nu[0] * np.exp(-nu[1] / 2 * (t[:, None] - t) ** 2) + nu[2] * np.eye(len(t))
    return rng.standard_normal((n, len(t))) @ np.linalg.cholesky(covariance).T


def with_gaps(frame, share=0.2, seed=0):
    """Remove points at random, but never a whole curve."""
    rng = np.random.default_rng(seed)
    gaps = rng.random(frame.shape) < share
    gaps[np.arange(len(frame)), rng.integers(frame.shape[1], size=len(frame))] = False
    return frame.mask(gaps)


def sample(n=30, m=12, seed=0, gaps=0.0, noise=1.0):
    """Return a variable of every kind, on [0, 1].

    The curves y and the scalars level, case (0 or 1) and count are quadratic in the curve x and linear in
    age; y also depends on subject. The curve z, which has a grid of its own, and region do nothing. w holds
    weights. `gaps` is the share of points that all curves lose.
    """
    rng, t, r = np.random.default_rng(seed), np.linspace(0, 1, m), np.linspace(0, 1, m + 3)
    x, z, age = Waves(n, rng), Waves(n, rng), rng.uniform(20, 60, n)
    first, second = x.integral(lambda s: 2 * s) - 5 / 3, x.integral(lambda s: np.cos(np.pi * s))
    subject = np.arange(n) % max(n // 3, 3)
    mean = np.outer(first, 1 + np.sin(3 * t)) + np.outer(first * second, t) + np.outer(age / 40, t**2)
    mean += 0.3 * noise * np.outer(rng.standard_normal(n)[subject], np.cos(2 * t))
    link = first + first * second / 2 + (age - 40) / 40
    curves = {
        "y": pd.DataFrame(mean + noise * errors(rng, n, t), columns=t),
        "x": pd.DataFrame(x(t), columns=t),
        "z": pd.DataFrame(z(r), columns=r),
    }
    scalars = {
        "age": age,
        "region": np.array(["north", "south", "west"])[np.arange(n) // 2 % 3],
        "subject": subject,
        "w": rng.uniform(0.5, 2, n),
        "level": link + 0.3 * noise * rng.standard_normal(n),
        "case": (rng.random(n) < 1 / (1 + np.exp(-link))).astype(int),
        "count": rng.poisson(np.exp(link / 2 + 1)),
    }
    if gaps:
        curves = {name: with_gaps(curves[name], gaps, seed + j) for j, name in enumerate(curves)}
    return curves | {name: pd.Series(values) for name, values in scalars.items()}


def take(data, rows):
    """Return some subjects of a mapping of frames and series, by position."""
    return {name: variable.iloc[rows] for name, variable in data.items()}


def at_own_times(frame, seed=0):
    """Return the curves with their inner times moved a little, differently for each."""
    grid = frame.columns.to_numpy(float)
    shifts = np.random.default_rng(seed).uniform(-0.3, 0.3, frame.shape) * np.diff(grid).min()
    shifts[:, [0, -1]] = 0
    return fr.Curves(frame.to_numpy(), grid + shifts, index=frame.index)
