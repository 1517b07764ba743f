"""The Gaussian law of a variable's curves, which fills gaps by borrowing strength across curves.

A curve is y = Bw + e: basis values B at its times, Gaussian coefficients w and white noise e.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, lapack

from funcreg._typing import Array
from funcreg.basis import Basis

# The covariance is shrunk as if by this many more curves, drawn from the smooth target times its share.
# The share is small because what the other directions leave unexplained is far below a marginal variance.
_PSEUDO_CURVES = 10.0
_TARGET_SHARE = 0.02
# The Matérn-like spectra (1 + (frequency / corner) ** 4) ** -decay among which the target is chosen.
_CORNERS = np.geomspace(0.15, 10, 12)
_DECAYS = np.arange(0.25, 2.6, 0.125)
# Three steps come close to the limit; small problems get more, up to this many cells of B'B in all.
_STEP_BUDGET = 400_000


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
        deviations = products - grams @ self.mean
        for system, deviation in zip(grams + self.ridge, deviations, strict=True):
            *_, solution, failed = lapack.dposv(system, deviation, lower=True)
            deviation[:] = np.linalg.lstsq(system, deviation)[0] if failed else solution
        return self.mean + deviations


@dataclass(frozen=True, eq=False)
class CurveMoments:
    """Complete curves on one grid: their count, mean, the covariance of B'y and the total variance of y."""

    count: int
    mean: Array
    covariance: Array
    variance: float

    @classmethod
    def implied(cls, prior: CurvePrior, design: Array, level: float, count: int) -> "CurveMoments":
        """Return the moments that a prior for the curves less `level` expects."""
        gram = design.T @ design
        covariance = gram @ prior.covariance @ gram + prior.noise * gram
        variance = np.sum(gram * prior.covariance) + prior.noise * len(design)
        return cls(count, level + design @ prior.mean, covariance, float(variance))

    def prior(self, basis: Basis, design: Array, level: float) -> CurvePrior:
        """Estimate the prior of the curves less `level`."""
        # Any curves with the same moments have the same likelihood: take two along each principal axis.
        variances, axes = np.linalg.eigh(self.covariance)
        steps = (axes * np.sqrt(basis.size * variances.clip(0))).T
        centre = self.mean - level
        return estimate_prior(
            basis,
            grams=np.tile(design.T @ design, (2 * basis.size, 1, 1)),
            products=centre @ design + np.vstack([steps, -steps]),
            squares=self.count * (self.variance + float(centre @ centre)),
            points=self.count * len(design),
            weight=self.count / (2 * basis.size),
        )


def estimate_prior(
    basis: Basis, grams: Array, products: Array, squares: float, points: float, weight: float = 1.0
) -> CurvePrior:
    """Estimate the law from each curve's B'B and B'y, and the sum of squares and count of all values.

    Each curve counts `weight` times. The steps are those of EM, except that sums of squares are divided by
    effective degrees of freedom (MacKay, 1992), which is much faster, and the mean is solved for outright.
    """
    size, count = basis.size, weight * len(grams)
    scale = squares / points or 1.0
    floor = 1e-11 * scale * points / count
    modes = _Modes(basis)
    mean_penalty = modes.analysis.T @ ((1 + modes.roughness)[:, None] * modes.analysis)
    mean_scale = 100 * scale
    prior = CurvePrior(np.zeros(size), modes.covariance(scale * (1 + modes.roughness) ** -0.8), scale / 100)
    # Curves with the same times become neighbours, and share one factorization.
    order = np.argsort(np.trace(grams, axis1=1, axis2=2))
    grams, products = grams[order], products[order]
    repeats = [False, *np.all(grams[1:] == grams[:-1], axis=(1, 2))]
    factors, identity = np.empty_like(grams), np.eye(size)
    for _ in range(np.clip(_STEP_BUDGET // grams.size, 3, 15)):
        _invert_roots(np.add(grams, prior.ridge, out=factors), repeats)
        # The rest works on whitened coefficients, whose current covariance is the identity.
        root = np.linalg.cholesky(prior.covariance)
        whiten = np.linalg.inv(root)
        stacked = factors.reshape(-1, size)
        information = count * identity - weight * prior.noise * whiten @ (stacked.T @ stacked) @ whiten.T

        shrinkage = root.T @ mean_penalty / mean_scale
        score = weight * whiten @ _solve(factors, products - grams @ prior.mean).sum(axis=0)
        spread = np.linalg.inv(information + shrinkage @ root + 1e-6 * count * identity)
        mean = prior.mean + root @ spread @ (score - shrinkage @ prior.mean)
        mean_edf = np.sum(spread * information)
        mean_scale = (mean @ mean_penalty @ mean + 1e-6 * scale) / max(mean_edf, 1)
        information -= information @ spread @ information / count

        deviations = _solve(factors, products - grams @ mean)
        fitted = mean + deviations
        residual = squares + weight * np.sum(fitted * ((grams @ fitted[..., None])[..., 0] - 2 * products))
        noise = max(residual / max(points - np.trace(information) - mean_edf, 1e-3), floor)

        counts, axes = np.linalg.eigh(information)
        counts = counts.clip(1e-9)
        scatter = weight * deviations.T @ deviations
        target = modes.smooth_target(scatter, root @ axes, counts, floor)
        step = root @ (axes / np.sqrt(counts + _PSEUDO_CURVES)) @ axes.T @ whiten
        covariance = step @ (scatter + _PSEUDO_CURVES * _TARGET_SHARE * target) @ step.T
        jitter = 1e-14 * np.trace(covariance) * identity
        prior = CurvePrior(mean, covariance + jitter, float(noise))
    return prior


class _Modes:
    """Orthonormal functions of rising roughness, which play the part of frequencies in any basis."""

    def __init__(self, basis: Basis) -> None:
        gram = basis.roughness(0)
        roughness, self.synthesis = eigh(basis.roughness(2) + basis.roughness(1), gram)
        self.analysis = self.synthesis.T @ gram
        self.roughness = np.abs(roughness) / (2 * np.pi) ** 4
        log_spectra = -_DECAYS[:, None, None] * np.log1p(self.roughness / _CORNERS[:, None] ** 4)
        self._log_spectra = log_spectra.reshape(-1, basis.size)
        self._inverse_spectra = np.exp(-self._log_spectra)

    def covariance(self, spectrum: Array) -> Array:
        """Return the covariance of coefficients whose modes are independent, with these variances."""
        return (self.synthesis * spectrum) @ self.synthesis.T

    def smooth_target(self, scatter: Array, root: Array, counts: Array, floor: float) -> Array:
        """Fit a smooth spectrum to a scatter by Whittle's likelihood, and return its covariance.

        `root` is a square root of the current covariance, and `counts` are its columns' degrees of freedom.
        """
        shares = (self.analysis @ root) ** 2
        counts = shares @ counts / shares.sum(axis=1)
        seen = np.abs(np.sum(self.analysis @ scatter * self.analysis, axis=1)) + 1e-3 * floor * counts
        levels = self._inverse_spectra @ seen / counts.sum()
        best = np.argmin(counts.sum() * np.log(levels) + self._log_spectra @ counts)
        return self.covariance(levels[best] / self._inverse_spectra[best] + floor)


def _invert_roots(matrices: Array, repeats: list[bool]) -> None:
    """Replace each positive definite matrix by the inverse of its lower Cholesky factor."""
    # In place and one at a time, this is several times faster than NumPy's batched inverse.
    for i, matrix in enumerate(matrices):
        if repeats[i]:
            matrix[:] = matrices[i - 1]
        else:
            lapack.dpotrf(matrix.T, overwrite_a=True)
            lapack.dtrtri(matrix.T, overwrite_c=True)


def _solve(inverse_roots: Array, vectors: Array) -> Array:
    return ((inverse_roots @ vectors[..., None]).mT @ inverse_roots)[:, 0]
