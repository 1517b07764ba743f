"""The Gaussian law of a variable's curves, estimated from curves with gaps or their own times.

A curve is a basis expansion with Gaussian coefficients, observed with white noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, lapack

from funcreg._typing import Array
from funcreg.basis import Basis

T = dict(nu=2.0, f=1.0, it=8, s0=1e-2, p0=1.0, corner=1.0, pw=1.0)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What some curves say about their coefficients: B'B and B'y of each, and totals over all."""

    grams: Array
    products: Array
    squares: float
    points: float
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """The mean and covariance of the coefficients, and the variance of the noise."""

    mean: Array
    covariance: Array
    noise: float

    @cached_property
    def ridge(self) -> Array:
        """The penalty on deviations from the mean that makes least squares give the conditional mean."""
        root = np.linalg.inv(np.linalg.cholesky(self.covariance))
        return self.noise * root.T @ root

    def condition(self, grams: Array, products: Array) -> Array:
        """Return each curve's expected coefficients, given its B'B and B'y."""
        deviations = np.linalg.solve(grams + self.ridge, (products - grams @ self.mean)[..., None])
        return self.mean + deviations[..., 0]


def estimate_prior(data: Evidence, basis: Basis) -> CurvePrior:
    """Estimate the law by an accelerated EM algorithm."""
    size, n = basis.size, data.weight * len(data.grams)
    gram = basis.roughness(0)
    roughness, modes = eigh(basis.roughness(2) + basis.roughness(1), gram)
    roughness = np.abs(roughness) / (2 * np.pi) ** 4
    to_modes = modes.T @ gram
    scale = data.squares / data.points or 1.0
    floor = 1e-11 * scale * data.points / n
    shapes = np.array([-p * np.log1p(roughness / b**4) for p in np.arange(0.25, 2.6, 0.125) for b in np.geomspace(0.15, 10, 12)])
    mean_shape = to_modes.T @ ((1 + roughness)[:, None] * to_modes)
    mean_scale = 100 * scale
    law = CurvePrior(np.zeros(size), scale * (modes / (1 + roughness) ** T["p0"]) @ modes.T, T["s0"] * scale)
    eye = np.eye(size)
    for _ in range(T["it"]):
        root = np.linalg.cholesky(law.covariance)
        white = np.linalg.inv(root)
        factors = data.grams + law.ridge
        for factor in factors:
            lapack.dpotrf(factor.T, overwrite_a=True)
            lapack.dtrtri(factor.T, overwrite_c=True)
        stacked = factors.reshape(-1, size)
        uncertainty = data.weight * law.noise * stacked.T @ stacked

        def deviations(mean):
            return ((factors @ (data.products - data.grams @ mean)[..., None]).mT @ factors)[:, 0]

        information = n * eye - white @ uncertainty @ white.T
        score = data.weight * white @ deviations(law.mean).sum(axis=0)
        spread = np.linalg.inv(information + root.T @ mean_shape @ root / mean_scale + 1e-6 * n * eye)
        mean = law.mean + root @ spread @ (score - root.T @ mean_shape @ law.mean / mean_scale)
        mean_edf = np.sum(spread * information)
        mean_scale = (mean @ mean_shape @ mean + 1e-6 * scale) / max(mean_edf, 1)
        information = information - information @ spread @ information / n

        dev = deviations(mean)
        fitted = mean + dev
        rss = data.squares + data.weight * np.sum(fitted * ((data.grams @ fitted[..., None])[..., 0] - 2 * data.products))
        noise = max(rss / max(data.points - np.trace(information) - mean_edf, 1e-3), floor)
        scatter = data.weight * dev.T @ dev

        rotated = to_modes @ root
        expected = np.sum(rotated @ information * rotated, axis=1).clip(1e-300)
        variance = np.sum(rotated**2, axis=1)
        counts = expected / variance
        seen = np.sum(to_modes @ scatter * to_modes, axis=1) + 1e-3 * floor * counts
        levels = np.exp(-shapes) @ seen / counts.sum()
        best = np.argmin(counts.sum() * np.log(levels) + shapes @ counts)
        spectrum = levels[best] * np.exp(shapes[best]) + 1e-3 * floor
        target = (modes * spectrum) @ modes.T

        d, vectors = np.linalg.eigh(information)
        step = root @ (vectors / np.sqrt(d.clip(0) + T["nu"])) @ vectors.T @ white
        law = CurvePrior(mean, step @ (scatter + T["nu"] * T["f"] * target) @ step.T, float(noise))
    return law
