"""Turn observed curves into basis coefficients, by a rule that is frozen for prediction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.basis.curve_prior import CurveMoments, CurvePrior, estimate_prior
from funcreg.exceptions import DataError

# Chunks of this size stay in the cache.
_chunks = partial(chunks, floats=2**16)
# The prior is estimated from at most this many curves.
_SAMPLE_CURVES = 1000
# The least ratio of the eigenvalues of B'B at which plain least squares is trusted.
_RANK_TOLERANCE = 1e-12
# Candidate penalties, relative to equal traces. The least still damps swings between the grid points, and
# the range stops early because GCV takes a rough signal for noise.
_PENALTIES = np.geomspace(1e-3, 0.3, 16)
# The share of GCV's penalty that is applied: the regression has a penalty of its own.
_LIGHTNESS = 0.1


@dataclass(frozen=True, eq=False)
class Smoother:
    """The rule that turns one variable's curves into coefficients. Build it with `fit`.

    Curves are `values` of shape (n, m) with NaN for gaps, and a `grid` of shape (m,) or (n, m).
    A curve's coefficients depend only on its own observed times and values.

    Attributes
    ----------
    basis : Basis
    mean, covariance : ndarray
        The moments of the training curves' coefficients, with divisor n.
    """

    basis: Basis
    name: str
    mean: Array
    covariance: Array
    # Subtracted from all values, so that their origin cannot matter; None for plain least squares.
    level: float | None = None
    # The training grid, if there is one, and the map from complete curves on it.
    grid: Array | None = None
    projection: tuple[Array, Array] | None = None
    # After complete curves only their moments are kept, and the prior waits until a curve needs it.
    source: CurvePrior | CurveMoments | None = None

    @classmethod
    def fit(
        cls, values: Array, grid: Array, basis: Basis, *, presmooth: bool = True, name: str = "x"
    ) -> "Smoother":
        """Choose the rule from training curves; ``presmooth=False`` is plain least squares."""
        grid = np.asarray(grid, dtype=float)
        self = cls(basis, name, np.empty(0), np.empty(0))
        moments = _summarize(values, basis(grid)) if grid.ndim == 1 else None
        if moments is not None:
            self = replace(self, level=float(moments.mean.mean()) if presmooth else None)
            return self._with_grid(grid, moments)
        if presmooth:
            self = self._with_prior(values, grid)
        coefficients = self.coefficients(values, grid)
        mean = coefficients.mean(axis=0)
        coefficients -= mean
        return replace(self, mean=mean, covariance=coefficients.T @ coefficients / len(values))

    def coefficients(self, values: Array, grid: Array) -> Array:
        """Return the coefficients of curves, with shape (n, basis.size)."""
        grid = np.asarray(grid, dtype=float)
        result = np.full((len(values), self.basis.size), np.nan)
        if self._is_training_grid(grid):
            matrix, offset = self.linear_map(grid)
            for part in _chunks(len(values), len(grid)):
                result[part] = values[part] @ matrix + offset
        remaining = np.flatnonzero(np.isnan(result[:, 0]))
        for rows, times, design, centred, grams, products in self._batches(values, grid, remaining):
            if self.level is None:
                self._require_full_rank(grams)
                result[rows] = np.linalg.solve(grams, products[..., None])[..., 0]
            else:
                expected = self._prior.condition(grams, products)
                residuals = np.nan_to_num(centred - (design @ expected[..., None])[..., 0])
                matrix, offset = self._refit
                result[rows] = expected @ matrix + offset
                if self.grid is not None:
                    result[rows] += (residuals[:, None] @ self._carry(times))[:, 0]
        return result

    def linear_map(self, grid: Array) -> tuple[Array, Array]:
        """Return (matrix, offset): complete curves on `grid` have coefficients values @ matrix + offset."""
        grid = np.asarray(grid, dtype=float)
        if self.projection is not None and self._is_training_grid(grid):
            return self.projection
        design = self.basis(grid)
        gram = design.T @ design
        if self.level is None:
            self._require_full_rank(gram)
            return np.linalg.pinv(design).T, np.zeros(self.basis.size)
        gain = np.linalg.solve(gram + self._prior.ridge, design.T).T
        matrix, offset = self._refit
        carry = self._carry(grid)
        weights = carry + gain @ (matrix - design.T @ carry)
        return weights, self._prior.mean @ matrix + offset - (
            self.level + design @ self._prior.mean
        ) @ weights

    def _with_grid(self, grid: Array, moments: CurveMoments) -> "Smoother":
        """Add the projection of complete curves, and the moments that it gives them."""
        design = self.basis(grid)
        gram = design.T @ design
        if self.level is None:
            self._require_full_rank(gram)
            inverse = np.linalg.inv(gram)
            mean = moments.mean @ design @ inverse
        else:
            inverse, mean_inverse = _penalized_inverses(self.basis, gram, moments, len(grid))
            mean = self._constant + (moments.mean - self.level) @ design @ mean_inverse
        matrix = design @ inverse
        return replace(
            self,
            mean=mean,
            covariance=inverse @ moments.covariance @ inverse,
            grid=grid.copy(),
            projection=(matrix, mean - moments.mean @ matrix),
            source=self.source or moments,
        )

    def _with_prior(self, values: Array, grid: Array) -> "Smoother":
        """Add the prior and, on a shared grid, the projection that suits complete curves drawn from it."""
        total, counts = 0.0, np.zeros(values.shape[1])
        for rows in _chunks(*values.shape):
            total += np.nansum(values[rows], dtype=float)
            counts += np.sum(~np.isnan(values[rows]), axis=0)
        level = float(total / counts.sum())
        self = replace(self, level=level)
        sample = _sample(values, grid, level, self.basis.domain)
        parts = [
            (grams, products, [np.nansum(centred**2)], [np.sum(~np.isnan(centred))])
            for *_, centred, grams, products in self._batches(values, grid, sample)
        ]
        grams, products, squares, points = map(np.concatenate, zip(*parts, strict=True))
        prior = estimate_prior(self.basis, grams, products, squares.sum(), points.sum())
        self = replace(self, source=prior)
        if grid.ndim == 2:
            return self
        grid = grid[counts > 0]
        return self._with_grid(grid, CurveMoments.implied(prior, self.basis(grid), level, len(values)))

    @cached_property
    def _prior(self) -> CurvePrior:
        if isinstance(self.source, CurvePrior):
            return self.source
        assert self.source is not None and self.grid is not None and self.level is not None
        return self.source.prior(self.basis, self.basis(self.grid), self.level)

    @cached_property
    def _constant(self) -> Array:
        """The coefficients of the constant function `level`."""
        return np.linalg.solve(self.basis.gram, self.basis.integral(self.basis.domain[1]) * self.level)

    @cached_property
    def _refit(self) -> tuple[Array, Array]:
        """The map from expected coefficients to the projection of their curve on the training grid."""
        if self.grid is None or self.projection is None:
            return np.eye(self.basis.size), self._constant
        matrix, offset = self.projection
        return self.basis(self.grid).T @ matrix, offset + self.level * matrix.sum(axis=0)

    def _carry(self, times: Array) -> Array:
        """Return the projection's row for each time on the training grid, and zeros for other times.

        Residuals pass through these rows, so observed values stand as they are and only gaps are filled.
        """
        if self.grid is None or self.projection is None:
            return np.zeros((*times.shape, self.basis.size))
        order = np.argsort(self.grid)
        tolerance = 1e-7 * (self.basis.domain[1] - self.basis.domain[0])
        nearest = order[np.searchsorted(self.grid[order], times - tolerance).clip(max=len(order) - 1)]
        return self.projection[0][nearest] * (np.abs(self.grid[nearest] - times) <= tolerance)[..., None]

    def _is_training_grid(self, grid: Array) -> bool:
        return self.grid is not None and np.array_equal(grid, self.grid)

    def _batches(self, values: Array, grid: Array, rows: Array) -> Iterator[tuple[Array, ...]]:
        """Yield rows in chunks, with their times, basis values B, values y less the level, B'B and B'y."""
        size = self.basis.size
        shared = self.basis(grid) if grid.ndim == 1 and len(rows) else None
        for chunk in _chunks(len(rows), size * max(size, values.shape[1])):
            times = grid if shared is not None else grid[rows[chunk]]
            design = shared if shared is not None else self.basis(times)
            centred = np.asarray(values[rows[chunk]], dtype=float) - (self.level or 0.0)
            observed = ~np.isnan(centred)
            masked = (design * observed[..., None]).mT
            products = masked @ np.where(observed, centred, 0.0)[..., None]
            yield rows[chunk], times, design, centred, masked @ design, products[..., 0]

    def _require_full_rank(self, grams: Array) -> None:
        eigenvalues = np.linalg.eigvalsh(grams)
        rank = np.min(np.sum(eigenvalues > _RANK_TOLERANCE * eigenvalues[..., -1:], axis=-1))
        if rank < self.basis.size:
            raise DataError(
                f"A curve of {self.name!r} has too few points, or too long a gap, for presmooth=False: "
                f"its times determine only {rank} of {self.basis.size} coefficients. "
                "Lower k, or use presmooth=True."
            )


def _summarize(values: Array, design: Array) -> CurveMoments | None:
    """Summarize curves in one pass, or return None at the first gap."""
    count, width = values.shape
    # Sums around a rough mean lose no digits to a far origin.
    shift = values[:32].mean(axis=0, dtype=float)
    total, scatter, squares = np.zeros(width), np.zeros((design.shape[1],) * 2), 0.0
    for rows in _chunks(count, width):
        shifted = values[rows] - shift
        squares += np.einsum("ij,ij->", shifted, shifted)
        if np.isnan(squares):
            return None
        products = shifted @ design
        total += np.ones(len(shifted)) @ shifted
        scatter += products.T @ products
    drift = total / count
    covariance = scatter / count - np.outer(drift @ design, drift @ design)
    return CurveMoments(count, shift + drift, covariance, float(squares / count - drift @ drift))


def _penalized_inverses(basis: Basis, gram: Array, moments: CurveMoments, points: int) -> tuple[Array, Array]:
    """Return the inverse of B'B plus a roughness penalty, for deviations from the mean and for the mean."""
    # The slope's small share pins down a line through a single time.
    penalty = basis.roughness(2) + 1e-2 * basis.roughness(1)
    penalty *= np.trace(gram) / (np.trace(penalty) or 1.0)
    seen, axes = eigh(gram, gram + penalty)
    seen = seen.clip(0, 1)
    gains = 1 / (seen + _PENALTIES[:, None] * (1 - seen))
    variances = np.sum(moments.covariance @ axes * axes, axis=0)
    residual = moments.variance - (gains * (2 - gains * seen)) @ variances
    # The floor makes the least penalty win when all of them fit to rounding error.
    gcv = np.maximum(residual - 1e-12 * moments.variance, 0) / np.maximum(points - gains @ seen, 1e-6) ** 2
    chosen = _LIGHTNESS * _PENALTIES[np.argmin(gcv)]
    deviations, mean = np.maximum([chosen, chosen / moments.count], _PENALTIES[0])
    return (axes / (seen + deviations * (1 - seen))) @ axes.T, (axes / (seen + mean * (1 - seen))) @ axes.T


def _sample(values: Array, grid: Array, level: float, domain: tuple[float, float]) -> Array:
    """Pick rows evenly along an arbitrary score of the curves, so that their order cannot matter."""
    if len(values) <= _SAMPLE_CURVES:
        return np.arange(len(values))
    scores = np.empty(len(values))
    for rows in _chunks(*values.shape):
        position = ((grid if grid.ndim == 1 else grid[rows]) - domain[0]) / (domain[1] - domain[0])
        scores[rows] = np.nansum((values[rows] - level) * np.cos(1 + 1000 * position), axis=1)
    ranks = (np.arange(_SAMPLE_CURVES) + 0.5) * len(values) / _SAMPLE_CURVES
    return np.sort(np.argsort(scores)[ranks.astype(int)])
