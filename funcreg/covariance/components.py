"""The covariance over time of each level of a mixed model.

Complete curves give unbiased estimates in closed form, from the equations of `reml`. Curves with gaps or own
times start from those of the interpolated curves, and their leading directions are then refitted to the
observed points alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, orth, solve_triangular

from funcreg._linalg import chunks, invert_cholesky
from funcreg._typing import Array
from funcreg.covariance.random_effects import Level, RandomEffects, factor_size
from funcreg.covariance.reml import Problem, fit_ratios, matrix_power
from funcreg.exceptions import DataError

# The share of a level's variance, or of the residual's if that is less, that may be cut to lower the rank.
_NEGLIGIBLE = 1e-3
# The refit to observed points: its limits in directions, steps, numbers held and multiplications.
_DIRECTIONS, _STEPS, _FLOATS, _WORK = 16, 40, 2**24, 2e9
# With fewer functions than this, decomposing them all takes no time.
_MANY_FUNCTIONS = 200


def estimate_components(
    levels: Sequence[Level],
    residuals: Array,
    times: Array,
    psi: Array,
    fixed: Array,
    weights: Array,
    point_weights: Array | None = None,
) -> tuple[list[Array], Array]:
    """Estimate the covariance of each level's random curves.

    Parameters
    ----------
    levels : sequence of Level
    residuals : ndarray of shape (n, m)
        The response less a fit of the fixed terms, with NaN at gaps. The random curves are still in it.
    times : ndarray of shape (m,) or (n, m)
    psi : ndarray of shape (m, k) or (n, m, k)
        The response basis at those times.
    fixed : ndarray of shape (n, p)
        The scalar columns, with the intercept, whose estimation REML allows for.
    weights : ndarray of shape (n,)
        A curve's residual covariance is divided by its weight.
    point_weights : ndarray of shape (n, m), optional
        A generalized model's working weights.

    Returns
    -------
    roots : list of ndarray
        For each level, an array of shape (c, k, rank). The rank is 0 for a level with no variance.
    remainder : ndarray of shape (n, m)
        The residuals less the random curves, rescaled to have the residual level's covariance.

    Raises
    ------
    DataError
        If the design cannot tell a level from another, from the residual or from the fixed terms.
    """
    observed = ~np.isnan(residuals)
    if point_weights is not None and (residuals.shape[1] == 1 or (observed.all() and psi.ndim == 2)):
        # The closed form stays unbiased, where a refit to points as noisy as counts takes noise for variance.
        weights, point_weights = weights * point_weights.mean(axis=1), None
    used = (weights > 0) & observed.any(axis=1)
    if not used.all():
        remainder = residuals.copy()
        roots, remainder[used] = estimate_components(
            [
                Level(x.name, np.unique(x.codes[used], return_inverse=True)[1], x.columns[used])
                for x in levels
            ],
            residuals[used],
            times[used] if times.ndim == 2 else times,
            psi[used] if psi.ndim == 3 else psi,
            fixed[used],
            weights[used],
            None if point_weights is None else point_weights[used],
        )
        return roots, remainder

    unit = weights / weights.mean()
    whitenings = [whitening(level, unit) for level in levels]
    levels = [Level(x.name, x.codes, x.columns @ w) for x, w in zip(levels, whitenings, strict=True)]
    if observed.all() and psi.ndim == 2 and point_weights is None:
        moments = _Moments(levels, residuals, psi, fixed, unit)
        covariances, remainder = moments.covariances, moments.remainder()
    else:
        moments, covariances, remainder = _from_points(
            levels, residuals, times, psi, fixed, unit, point_weights
        )
    roots = _low_rank(covariances, moments.residual_variance)
    return [
        np.tensordot(w, moments.to_basis @ x, 1) for w, x in zip(whitenings, roots, strict=True)
    ], remainder


def whitening(level: Level, weights: Array) -> Array:
    """Return the map that makes a level's columns orthonormal, whatever a slope's units and origin."""
    columns = level.columns * np.sqrt(weights / len(weights))[:, None]
    triangle = np.linalg.qr(columns, mode="r")
    if len(triangle) < level.width or np.any(
        np.abs(np.diag(triangle)) <= 1e-9 * np.linalg.norm(columns, axis=0)
    ):
        raise DataError(
            f"A slope of {level.name} is constant, or repeats its other slopes. Remove that slope."
        )
    return solve_triangular(triangle, np.eye(level.width))


class _Moments:
    """The unbiased covariances of complete curves on one grid, which need not be positive.

    They are in orthonormal coordinates for the curves divided by their spread at each time, so that a quiet
    stretch of the curves counts as much as a loud one. `to_basis` leads from these to the response basis.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        curves: Array,
        psi: Array,
        fixed: Array,
        weights: Array,
        rcond: float = 1e-9,
    ) -> None:
        self._root_weights = root = np.sqrt(weights)[:, None]
        variance = weights @ curves**2 / len(curves)
        spread = np.sqrt(variance + 0.01 * variance.mean()) if variance.any() else np.ones(len(variance))
        span = _span(curves / spread, psi / spread[:, None])
        left, values, right = np.linalg.svd(psi if span is None else psi @ span, full_matrices=False)
        right = right if span is None else right @ span.T
        kept = values > rcond * values[0]
        directions, triangle = np.linalg.qr(left[:, kept] / spread[:, None])
        self.to_basis = (right[kept].T / values[kept]) @ np.linalg.inv(triangle)
        self._to_grid = directions.T * spread
        self._scores = scores = root * (curves @ (directions / spread[:, None]))

        weighted = [Level(level.name, level.codes, root * level.columns) for level in levels]
        self.projection = fit_ratios(Problem(weighted, root * fixed, scores))
        self._marginal, self._conditional = self.projection.residuals()
        self._outside = root * curves - scores @ self._to_grid if kept.sum() < len(psi) else None
        self.total = self._marginal.T @ self._marginal / len(curves)
        self.residual_variance = self.projection.quadratic / self.projection.problem.freedom
        self._squares = self._conditional.T @ self._conditional
        self.covariances, self.residual = self._solve()

    def _solve(self) -> tuple[list[Array], Array]:
        """Return each level's covariance, of shape (c, k, c, k), and the residual's."""
        projection, k = self.projection, len(self.total)
        groups = [projection.by_group(projection.scores, r) for r in range(len(projection.ratios))]
        squares = [np.tensordot(x, x, (0, 0)).swapaxes(1, 2).reshape(-1, k, k) for x in groups]
        found = projection.solve(np.concatenate([*squares, self._squares[None]]))
        # Where a pooled variance stopped at zero, the others have moved to make up for it.
        shape = self.total / max(np.trace(self.total), np.finfo(float).tiny)
        found += (projection.variances - np.einsum("eii->e", found))[:, None, None] * shape
        covariances = [
            found[own].reshape(*ratio.shape, k, k).swapaxes(1, 2) * projection.variances[own].any()
            for own, ratio in zip(projection.problem.entries, projection.ratios, strict=True)
        ]
        return covariances, found[-1]

    @cached_property
    def stretched(self) -> Array:
        """The conditional residuals, mapped so that their covariance is the residual level's."""
        values, vectors = np.linalg.eigh(self._squares / len(self._conditional))
        kept = values > 1e-12 * values[-1]
        scales, vectors = np.sqrt(values[kept]), vectors[:, kept]
        stretch = matrix_power((vectors / scales).T @ self.residual @ (vectors / scales), 0.5) * scales
        stretch *= np.sqrt(self.residual_variance / max(np.sum(stretch**2), np.finfo(float).tiny))
        return self._conditional @ ((vectors / scales) @ stretch @ vectors.T)

    def explained(self, projector: Array) -> Array:
        """Return the coefficients of each curve's fixed part and of some directions of its random part."""
        random = (self._marginal - self.stretched) @ projector
        return (self._scores - self._marginal + random) / self._root_weights @ self.to_basis.T

    def remainder(self) -> Array:
        """Return the residual level's curves on the grid."""
        count, problem = len(self._conditional), self.projection.problem
        result = self.stretched @ self._to_grid
        if self._outside is not None:
            # No random curve reaches outside the basis, so all that lies there is residual.
            rest = self._outside - problem.fixed @ (problem.fixed.T @ self._outside)
            result += rest * np.sqrt(count / problem.freedom)
        return result / self._root_weights


def _span(curves: Array, psi: Array) -> Array | None:
    """Return orthonormal coefficients that span a few long curves, and so hold all their covariances."""
    if not max(2 * len(curves), _MANY_FUNCTIONS) < psi.shape[1] <= len(psi) or not curves.any():
        return None
    factor, failed = lapack.dpotrf(psi.T @ psi)
    if failed or factor.diagonal().min() < 1e-4 * factor.diagonal().max():
        return None
    return orth(cho_solve((factor, False), (curves @ psi).T))


def _positive_root(covariance: Array) -> Array:
    """Return a root of the nearest positive semidefinite matrix with the same trace, largest column first.

    Merely dropping the negative eigenvalues would count the positive half of the noise as variance.
    """
    c, k = covariance.shape[:2]
    if not covariance.any():
        return np.zeros((c, k, 0))
    values, vectors = np.linalg.eigh(covariance.reshape(c * k, c * k))
    values, vectors = values[::-1], vectors[:, ::-1]
    cuts = (np.cumsum(values) - values.sum()) / np.arange(1, len(values) + 1)
    rank = np.count_nonzero(values - cuts > 1e-12 * values[0])
    return (vectors[:, :rank] * np.sqrt(values[:rank] - cuts[rank - 1])).reshape(c, k, rank)


def _low_rank(covariances: Sequence[Array], residual_variance: float) -> list[Array]:
    """Return roots of few columns that keep each curve's variance, summed over time."""
    roots, ranks = [_positive_root(covariance) for covariance in covariances], []
    for root in roots:
        tails = np.cumsum(np.sum(root**2, axis=(0, 1))[::-1])
        ranks.append(int(np.sum(tails > _NEGLIGIBLE * min(tails.max(initial=0), residual_variance))))
    result = []
    for root, rank, covariance in zip(roots, ranks, covariances, strict=True):
        root = root[:, :, :rank]
        wanted, held = np.einsum("aibi->ab", covariance), np.tensordot(root, root, ((1, 2), (1, 2)))
        result.append(np.tensordot(matrix_power(wanted, 0.5) @ matrix_power(held, -0.5), root, 1))
    return result


def interpolate(curves: Array, times: Array, grid: Array) -> Array:
    """Join each curve's observed points by lines, and continue it level beyond them."""
    result, times = np.empty((len(curves), len(grid))), np.broadcast_to(times, curves.shape)
    for row, values, own in zip(result, curves, times, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        seen = seen[np.argsort(own[seen])]
        row[:] = np.interp(grid, own[seen], values[seen])
    return result


def _common_grid(times: Array, psi: Array, observed: Array) -> tuple[Array, Array]:
    """Return evenly spread times among those observed, and the basis there."""
    distinct, first = np.unique(np.broadcast_to(times, observed.shape)[observed], return_index=True)
    even = np.linspace(distinct[0], distinct[-1], max(2 * psi.shape[2], 50))
    chosen = np.unique(np.rint(np.interp(even, distinct, np.arange(len(distinct)))).astype(int))
    rows, points = np.nonzero(observed)
    return distinct[chosen], psi[rows[first[chosen]], points[first[chosen]]]


def _evaluate(psi: Array, coefficients: Array) -> Array:
    return coefficients @ psi.T if psi.ndim == 2 else np.einsum("imk,ik->im", psi, coefficients)


def _from_points(
    levels: Sequence[Level],
    residuals: Array,
    times: Array,
    psi: Array,
    fixed: Array,
    weights: Array,
    point_weights: Array | None,
) -> tuple[_Moments, list[Array], Array]:
    """Return the moments of the interpolated curves, the refitted covariances and the remainder."""
    observed = ~np.isnan(residuals)
    grid, on_grid = (times, psi) if psi.ndim == 2 else _common_grid(times, psi, observed)
    # Between own times, a direction that the grid hardly sees could be anything.
    rcond = 1e-9 if psi.ndim == 2 else 1e-2
    moments = _Moments(levels, interpolate(residuals, times, grid), on_grid, fixed, weights, rcond)
    if not moments.total.any():
        return moments, moments.covariances, residuals

    variances, vectors = np.linalg.eigh(moments.total)
    needed = np.sum(np.cumsum(variances) > _NEGLIGIBLE * moments.residual_variance)
    size = int(min(needed, _DIRECTIONS, max(4, observed.sum() // len(observed))))
    while (
        size > 2
        and (4 * len(residuals) * size**2 + factor_size(levels, [level.width * size for level in levels]))
        > _FLOATS
    ):
        size -= 1
    variances, leading = variances[-size:], vectors[:, -size:]
    scales, others = np.sqrt(variances), np.eye(len(leading)) - leading @ leading.T
    points = _Points(
        np.where(observed, residuals - _evaluate(psi, moments.explained(others)), 0),
        np.where(observed, 1 if point_weights is None else point_weights, 0) * weights[:, None],
        psi,
        moments.to_basis @ leading * scales,
    )

    def start(covariance: Array) -> Array:
        """Return a root in the leading directions, of full rank so that the refit can turn it."""
        root = (leading / scales).T @ _positive_root(covariance)
        if not root.size:
            return root
        flat = root.reshape(len(root) * size, -1)
        matrix = flat @ flat.T
        return np.linalg.cholesky(matrix + 0.02 * np.mean(np.diag(matrix)) * np.eye(len(flat))).reshape(
            len(root), size, -1
        )

    own = start(moments.residual[None, :, None])[0]
    refit = _Refit(
        levels,
        points,
        weights,
        [start(x) for x in moments.covariances],
        own,
        points.noise(),
        moments.projection.retained(),
    )
    work = len(residuals) * size**3 * (1 + sum(level.width for level in levels)) ** 2
    for _ in range(int(np.clip(_WORK // work, 1, _STEPS))):
        before, refit = refit.deviations(variances), refit.step()
        if np.abs(refit.deviations(variances) - before).max() < 2e-3:
            break

    covariances = []
    for root, covariance in zip(refit.roots, moments.covariances, strict=True):
        start_root = _positive_root(covariance)
        root = np.concatenate([(leading * scales) @ root, others @ start_root], axis=2)
        # Maximum likelihood keeps the positive half of the noise, in directions that the moments cut.
        root = _positive_root(np.tensordot(root, root, (2, 2)))[:, :, : start_root.shape[2]]
        covariances.append(np.tensordot(root, root, (2, 2)))
    return moments, covariances, np.where(observed, refit.remainder(), np.nan)


class _Points:
    """The observed points, reduced to each curve's normal equations in a few directions."""

    def __init__(self, values: Array, weights: Array, psi: Array, directions: Array) -> None:
        self.values, self.weights, self.functions = values, weights, psi @ directions
        size = directions.shape[1]
        self.grams, self.scores = np.empty((len(values), size, size)), np.empty((len(values), size))
        for rows in chunks(len(values), values.shape[1] * size):
            functions = self.functions if psi.ndim == 2 else self.functions[rows]
            weighted = (weights[rows, :, None] * functions).mT
            self.grams[rows] = weighted @ functions
            self.scores[rows] = _apply(weighted, values[rows])
        self.count = np.count_nonzero(weights)

    def squares(self, coefficients: Array) -> float:
        """Return the weighted sum of squares that some curves leave."""
        return float(np.sum(self.weights * (self.values - _evaluate(self.functions, coefficients)) ** 2))

    @cached_property
    def variance(self) -> float:
        """The weighted mean square of the points."""
        return self.squares(0 * self.scores) / self.count

    def noise(self) -> float:
        """Return a first guess at the white noise, from a ridge fit of each curve alone."""
        noise, size = 0.1 * self.variance, self.scores.shape[1]
        inverse = invert_cholesky(self.grams + noise * np.eye(size))
        freedom = self.count - self.scores.size + noise * np.sum(inverse**2)
        return max(
            self.squares(_apply(inverse.mT, _apply(inverse, self.scores))) / freedom, 1e-6 * self.variance
        )


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class _Refit:
    """A model of the points: the levels' curves, a curve of each row's own, and white noise.

    A step multiplies each covariance by the ratio of its effects' observed squares to their expected ones,
    as Fellner and Schall do for one variance. The fixed effects stay put, and `retained` allows for them.
    """

    levels: Sequence[Level]
    points: _Points
    weights: Array
    roots: list[Array]
    own: Array
    noise: float
    retained: Array

    def deviations(self, scales: Array) -> Array:
        """Return the standard deviation of each level and of the noise, relative to the total."""
        parts = [np.sum(scales[:, None] * root**2) / scales.sum() for root in (*self.roots, self.own)]
        return np.sqrt([*parts, self.noise / self.points.variance])

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        """Each row's information and scores, once its own curve is eliminated."""
        grams, scores = self.points.grams / self.noise, self.points.scores / self.noise
        own = self.own / np.sqrt(self.weights)[:, None, None]
        half = invert_cholesky(own.mT @ grams @ own + np.eye(own.shape[2])) @ own.mT
        left = np.eye(len(self.own)) - grams @ half.mT @ half
        return left @ grams, _apply(left, scores)

    @cached_property
    def _effects(self) -> tuple[RandomEffects, Array, Array, Array]:
        """The equations, their solution, each row's random part and the covariance of its error."""
        information, scores = self._curves
        effects = RandomEffects(
            self.levels, self.roots, lambda rows, basis: basis.T @ information[rows] @ basis
        )
        rows, basis = np.arange(len(scores)), effects.basis
        u = effects.solve(effects.gather(rows, (scores @ basis)[:, :, None]))[:, 0]
        return effects, u, effects.spread(u), basis @ effects.curve_covariances(rows) @ basis.T

    def step(self) -> "_Refit":
        """Return the model after one step."""
        (information, scores), (effects, u, random, errors) = self._curves, self._effects
        roots = []
        for r, (root, level) in enumerate(zip(self.roots, self.levels, strict=True)):
            own = effects.by_group(u, r)
            expected = level.size * np.eye(root.shape[2]) - effects.group_covariances(r).sum(axis=0)
            roots.append(_rescaled(root, own.T @ own, self.retained[r] * expected))
        left = scores - _apply(information, random)
        observed = self.own.T @ (left.T / self.weights) @ left @ self.own
        expected = np.tensordot(1 / self.weights, information - information @ errors @ information, 1)
        expected = self.own.T @ expected @ self.own
        freedom = self.points.count - effects.degrees_of_freedom().sum() - np.trace(expected)
        fitted = random + left @ self.own @ self.own.T / self.weights[:, None]
        noise = self.points.squares(fitted) / max(self.retained[-1] * freedom, 1e-9)
        own = _rescaled(self.own, observed, self.retained[-1] * expected)
        return replace(self, roots=roots, own=own, noise=max(noise, 1e-6 * self.points.variance))

    def remainder(self) -> Array:
        """Return the points less their random part, each row stretched by the leverage of that part on it."""
        (information, scores), (_, _, random, errors) = self._curves, self._effects
        values, vectors = np.linalg.eigh(errors)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        leverages, vectors = np.linalg.eigh(roots.mT @ information @ roots)
        roots, leverages = roots @ vectors, np.clip(leverages, 1e-6, 0.99)
        left = _apply(roots.mT, scores - _apply(information, random))
        restored = _apply(roots, left * ((1 - leverages) ** -0.5 - 1) / leverages)
        points = self.points
        return (points.values - _evaluate(points.functions, random - restored)) / np.sqrt(self.retained[-1])


def _rescaled(root: Array, observed: Array, expected: Array) -> Array:
    """Return the root after one step. The ridge holds still the directions that the data say nothing of."""
    ridge = 1e-8 * np.eye(len(observed))
    return root @ matrix_power(expected + ridge, -0.5) @ matrix_power(observed + ridge, 0.5)
