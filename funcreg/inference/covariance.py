"""The covariance of the coefficients, kept as a factor, and its plain forms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from funcreg._linalg import chunks, gram_root
from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.design.functions import Functions
from funcreg.design.regressors import Regressors
from funcreg.exceptions import ModelError
from funcreg.fitting.solution import Solution
from funcreg.inference.scores import jackknife_scores, residual_freedom, score_spread
from funcreg.solvers.dense import DenseProblem
from funcreg.solvers.problem import Problem

DRAWS = 800
# Fewer draws are made of very many coefficients, to keep to about so many numbers.
_LEAST_DRAWS, _DRAWN_FLOATS = 240, 2 * 10**6
# Random draws need no more accuracy from an iterative solver than this.
DRAW_TOLERANCE = 2e-2
# Up to this many coefficients the model-based covariance is exact, and beyond it sampled.
_EXACT_COEFFICIENTS = 2500
_EXACT_UNITS = 2000
# Its draws allow for each curve's own gaps while their precisions hold at most so many numbers.
_ROOT_FLOATS = 2**23


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix F'F, where each row of F holds the coefficients of some functions of t.

    Attributes
    ----------
    factor : ndarray of shape (rows, p, L)
    freedom : float
        The degrees of freedom of the critical values; infinite for normal ones.
    is_sample : bool
        Whether the rows are scaled draws of the estimate's error, which need not be normal.
    seed : int
    modes : ndarray of shape (k, L), or None
        The functions in the response basis; None if they are the basis itself.
    detail, detailed : ndarray, or None
        Where a few columns need many more functions than the others, `factor` has only the first of them.
        `detail` then has the rest, for the columns at the positions `detailed`.
    """

    factor: Array
    freedom: float
    is_sample: bool
    seed: int
    modes: Array | None = None
    detail: Array | None = None
    detailed: Array | None = None

    def functions(self, psi: Array) -> Array:
        """Turn (m, k) values of the response basis into (m, L) values of the factor's functions."""
        return psi if self.modes is None else psi @ self.modes

    def rows(self, columns: Array) -> Array:
        """Return the factor for some rows of theta. Those of the groups may lie beyond `factor`."""
        if np.any(columns >= self.factor.shape[1]):
            raise ModelError(
                "The errors of so many groups' own curves were not saved. Save with data=True, or refit."
            )
        if self.detail is None or self.detailed is None:
            return self.factor[:, columns]
        first, is_detailed = self.factor.shape[2], np.isin(columns, self.detailed)
        rows = np.zeros((len(self.factor), len(columns), first + self.detail.shape[2]))
        rows[..., :first] = self.factor[:, columns]
        rows[:, is_detailed, first:] = self.detail[:, np.searchsorted(self.detailed, columns[is_detailed])]
        return rows

    def pieces(self, columns: Array) -> list[tuple[Array, Array, slice]]:
        """Return `rows` without its zeros: each block with its positions in `columns` and its functions."""
        if self.detail is None or self.detailed is None:
            return [(self.rows(columns), np.arange(len(columns)), slice(None))]
        first, places = self.factor.shape[2], np.flatnonzero(np.isin(columns, self.detailed))
        detail = self.detail[:, np.searchsorted(self.detailed, columns[places])]
        pieces = [(self.factor[:, columns], np.arange(len(columns)), slice(first))]
        return pieces + [(detail, places, slice(first, None))] * bool(len(places))

    def predict(self, regressors: Regressors, psi: Functions) -> Array:
        """Return the (rows, n, m) factor of the population's predictions, given the factor's functions."""
        first = self.factor.shape[2]
        rows = regressors.predict(self.factor[:, : regressors.n_fixed], psi.first(first))
        if self.detail is not None:
            rest = regressors.static[:, self.detailed] @ self.detail
            rows += psi.expand(np.pad(rest, [(0, 0), (0, 0), (first, 0)]))
        return rows

    def thinned(self, step: int) -> "Covariance":
        """Return a rougher estimate from one in so many draws. An exact factor is kept whole."""
        if not self.is_sample or step < 2:
            return self
        scale = np.sqrt(len(self.factor) / len(self.factor[::step]))
        detail = None if self.detail is None else self.detail[::step] * scale
        return replace(self, factor=self.factor[::step] * scale, detail=detail)

    def pointwise(self, alpha: float) -> float:
        """Return the number of standard errors in a pointwise band."""
        return float(-ndtri(alpha / 2) if np.isinf(self.freedom) else -stdtrit(self.freedom, alpha / 2))

    def draws(self, rows: Array) -> Array:
        """Turn a linear function of the factor, with its rows first, into draws of its error."""
        if self.is_sample:
            return rows * np.sqrt(len(rows))
        return np.tensordot(self._mixing, rows, axes=1)

    def simultaneous(self, maxima: Array, alpha: float) -> Array:
        """Return critical values from the draws' largest standardized errors, with the draws first."""
        pointwise = self.pointwise(alpha)
        if np.isfinite(self.freedom):
            chi2 = np.random.default_rng([self.seed, 2]).chisquare(self.freedom, len(maxima))
            maxima = (maxima.T * np.sqrt(self.freedom / chi2)).T
        # The draws say nothing of a tail beyond their own number, so it is continued as the pointwise one.
        reached = max(alpha, 4 / len(maxima))
        return np.maximum(
            np.quantile(maxima, 1 - reached, axis=0) + pointwise - self.pointwise(reached), pointwise
        )

    @cached_property
    def _mixing(self) -> Array:
        return np.random.default_rng([self.seed, 1]).standard_normal((DRAWS, len(self.factor)))


def count_draws(coefficients: int) -> int:
    """Return how many draws to make of so many coefficients."""
    return int(np.clip(_DRAWN_FLOATS // coefficients, _LEAST_DRAWS, DRAWS)) // 2 * 2


def in_modes(
    solution: Solution,
    factor: Array,
    freedom: float,
    is_sample: bool,
    seed: int,
    detail: Array | None = None,
    detailed: Array | None = None,
) -> Covariance:
    """Return the covariance with a factor in the first few modes of a fit. Draws are scaled in place."""
    modes, parts = (
        solution.outcomes.modes,
        [factor] if detail is None or not detail.size else [factor, detail],
    )
    for part in parts if is_sample else ():
        part /= np.sqrt(len(part))
    count = sum(part.shape[2] for part in parts)
    is_basis = modes.rotation is None and count == len(modes.roughness)
    functions = None if is_basis else modes.to_basis(np.eye(count)).T
    return Covariance(factor, freedom, is_sample, seed, functions, *(detail, detailed) * (len(parts) - 1))


def model_covariance(solution: Solution, blocks: Sequence[Block], seed: int) -> Covariance:
    """Return the inverse of the penalized information: the posterior, if errors and prior are right."""
    system, rng = solution.system, np.random.default_rng(seed)
    shape, size = system.theta.shape, system.theta.size
    is_measured = solution.errors.is_working and solution.family.is_linear and not solution.roots
    spread = score_spread(solution) if is_measured else 1.0
    if size <= _EXACT_COEFFICIENTS:
        inverse = system.solve(np.eye(size).reshape(size, *shape), 1e-7).reshape(size, size)
        root = gram_root((inverse + inverse.T) / 2).reshape(size, *shape)
        return in_modes(solution, root * spread, np.inf, False, seed)
    count, parts, obs, roots = count_draws(size), [], solution.problem.obs, _own_roots(solution.problem)
    for rows in chunks(count, size + obs.y.size):
        if roots is None:
            right = system.draw_scores(rng, rows.stop - rows.start)
        else:
            noise = roots @ rng.standard_normal((*obs.y.shape, rows.stop - rows.start))
            right = obs.score(np.moveaxis(noise, 2, 0))
        right += np.sqrt(system.penalty) * rng.standard_normal(right.shape)
        parts.append(system.solve(right, DRAW_TOLERANCE) * spread)
    return in_modes(solution, np.concatenate(parts), np.inf, True, seed)


def _own_roots(problem: Problem) -> Array | None:
    """Return (n, m, m) roots of the curves' precisions, if the solver would draw from their mean alone."""
    obs, points = problem.obs, problem.obs.y.shape[1]
    if problem.has_one_information or isinstance(problem, DenseProblem) or obs.y.size * points > _ROOT_FLOATS:
        return None
    unit = obs.mask(np.repeat(np.eye(points)[:, None], len(obs.y), axis=1))
    values, vectors = np.linalg.eigh(problem.weighting.apply(unit).swapaxes(0, 1))
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]


def cluster_covariance(solution: Solution, blocks: Sequence[Block], seed: int) -> Covariance:
    """Return the jackknife sandwich over curves, or groups. It measures variance alone, and no bias."""
    system = solution.system
    most = min(_EXACT_UNITS, max(5 * _DRAWN_FLOATS // system.theta.size, _LEAST_DRAWS))
    factor = system.solve(jackknife_scores(solution, most), 1e-4)
    return in_modes(solution, factor, residual_freedom(solution), False, seed)
