"""What the solvers have in common: penalized generalized least squares with a diagonal penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array, Rows
from funcreg.covariance.random_effects import Effects, Level, find_crossed
from funcreg.covariance.weighting import Weighting
from funcreg.design.functions import SharedTimes
from funcreg.solvers.groups import Groups
from funcreg.solvers.observations import Observations

# Variation below this share of the residuals' mean variance counts as white noise, so that the last digits
# of presmoothed curves cannot steer the prior.
NOISE_FLOOR = 1e-6
# The design effect of groups is measured in so many modes.
DESIGN_MODES = 10
# The mean information comes from as many curves as give this many numbers.
_INFORMATION_FLOATS = 10**6


Pair: TypeAlias = tuple[Array, Array]


class Evidence:
    """The marginal likelihood at one prior. Its derivatives are found only if the search goes on from there.

    Attributes
    ----------
    deviance : float
        Minus twice its logarithm, up to a constant.
    curvature : callable
        Returns the average information for changes in the log precision, given as (k, p) and (k, L) factors.
    """

    def __init__(
        self,
        deviance: float,
        details: Callable[[], Pair],
        curvature: Callable[[Array, Array], Array],
        sums: Callable[[Array], Pair] | None = None,
    ) -> None:
        self.deviance, self._find_details, self.curvature, self._sums = deviance, details, curvature, sums

    @cached_property
    def _details(self) -> Pair:
        return self._find_details()

    @property
    def squares(self) -> Array:
        """The (p, L) squares of the coefficients over their prior variances."""
        return self._details[0]

    @property
    def edf(self) -> Array:
        """The (p, L) edf. Squares less edf is the derivative of `deviance` in the log prior precision."""
        return self._details[1]

    def sums(self, columns: Array) -> Pair:
        """Return ``columns @ squares`` and ``columns @ edf``, by a shorter way if there is one."""
        return self._sums(columns) if self._sums else (columns @ self.squares, columns @ self.edf)


class Marginal(ABC):
    """A problem as a function of the (p, L) prior precision, built around an earlier fit.

    Attributes
    ----------
    noise : ndarray
        How many times the scores vary more than the working precision says. Penalty = precision * noise.
    units : ndarray
        The unit of each curve that `held_out` scores.
    """

    noise: Array
    units: Array
    # Whether `held_out` is cheap enough to try many shapes of prior.
    is_quick: bool = False

    @property
    def mode_weights(self) -> Array | float:
        """How much each mode counts in `evidence`."""
        return 1.0

    @abstractmethod
    def evidence(self, precision: Array) -> Evidence:
        """Return the marginal likelihood."""

    @abstractmethod
    def held_out(self, precision: Array) -> Array:
        """Return the squared errors of curves, each predicted without its unit."""

    def measure_noise(self, precision: Array) -> float:
        """Measure `noise` anew on the residuals at a prior, and return the mean change in its log."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """Observations with their working precision, and any levels of random curves with their roots."""

    obs: Observations
    weighting: Weighting
    levels: tuple[Level, ...] = field(default=(), kw_only=True)
    roots: tuple[Array, ...] = field(default=(), kw_only=True)

    @property
    def groups(self) -> Groups | None:
        """The random curves, if any of them has a variance."""
        return None

    @property
    def random(self) -> Effects | None:
        """Their factorized equations."""
        return None if self.groups is None else self.groups.effects

    @cached_property
    def crossed(self) -> list[Level]:
        """The levels whose groups reach across the units."""
        return find_crossed(self.levels, self.obs.units)

    @property
    def has_loose_groups(self) -> bool:
        """Whether the curves come in groups that no random term describes."""
        return self.obs.is_clustered and not self.levels

    @property
    def has_one_information(self) -> bool:
        """Whether each curve's information about the modes is a multiple of one matrix."""
        return self.weighting.is_shared and self.obs.sampling.times.ndim == 1

    @property
    def is_separable(self) -> bool:
        """Whether the modes are separate regressions, so that `marginal` needs no earlier fit."""
        return False

    @property
    def curves(self) -> "Problem":
        """The same problem on actual curves."""
        # Caching `self` would make a cycle, and keep every round's arrays until the next garbage collection.
        return self._sampled if self.obs.pooled else self

    @cached_property
    def _sampled(self) -> "Problem":
        return self.on(self.obs.curves)

    def on(self, obs: Observations) -> "Problem":
        """Return the same problem on some of the complete curves that it pools."""
        return replace(self, obs=obs, weighting=replace(self.weighting, weights=obs.weights))

    def first(self, modes: int) -> "Problem":
        """Return the problem with only the first few modes. The random curves keep all of theirs."""
        if modes == self.obs.psi.size or self.levels:
            return self
        return replace(self, obs=self.obs.first(modes))

    def within_groups(self, rows: Array) -> Array:
        """Remove from (n, m) residuals what the groups' own curves explain."""
        if self.groups is None:
            return rows
        curves = self.groups.effects.spread(self.groups.predict(rows))
        return self.obs.mask(rows - self.obs.psi.expand(curves))

    def weigh(self, rows: Array) -> Array:
        """Multiply (..., n, m) rows by the precision of the curves; with groups, (n, m) rows."""
        return self.weighting.apply(self.within_groups(rows))

    def residuals(self, theta: Array) -> Array:
        """Return the (n, m) residuals around the population, with zero at unobserved places."""
        return self.obs.mask(self.obs.y - self.obs.predict(theta))

    @cached_property
    def curve_weights(self) -> Array:
        """The a_i for which curve i's information is about ``a_i * mean_information``."""
        weighting = self.weighting
        if weighting.scale is None or weighting.scale.ndim == 1:
            return weighting.weights
        return weighting.weights * np.sum(weighting.scale**2, axis=1)

    def mean_information(self, modes: int) -> Array:
        """Return the (L, L) information about the first modes, for a curve of weight one."""
        obs, psi, weighting = self.obs, self.obs.psi.first(modes), self.weighting
        if (mean := self._mean_weights) is not None:
            return psi.values.T @ (mean @ psi.values if mean.ndim == 2 else mean[:, None] * psi.values)
        rows = self._informative_rows(modes * max(modes, obs.y.shape[1]))
        part = weighting.take(rows)
        each = part.information(psi.take(rows).values)
        total = np.tensordot(part.weights, each, 1) if len(each) > 1 else part.weights.sum() * each[0]
        return total / self.curve_weights[rows].sum()

    def _informative_rows(self, floats: int) -> Rows:
        """Return the curves that stand for all, if each costs so many numbers."""
        if self.has_one_information:
            return slice(1)
        return self.obs.typical_rows(max(_INFORMATION_FLOATS // floats, 12))

    @cached_property
    def _mean_weights(self) -> Array | None:
        """The mean of W_i / a_i on a shared grid, or its diagonal if that is all, where it is cheap."""
        weighting, points = self.weighting, self.obs.y.shape[1]
        if self.obs.sampling.times.ndim == 2:
            return None
        total = (
            weighting.diagonal(points).sum(axis=0) if weighting.inverse is None else weighting.total(points)
        )
        return None if total is None else total / self.curve_weights.sum()

    @cached_property
    def mode_information(self) -> Array:
        """The diagonal of the mean information."""
        psi, points = self.obs.psi, self.obs.y.shape[1]
        if (mean := self._mean_weights) is None:
            rows = self._informative_rows(psi.size * max(psi.size, points))
            part, values, diagonal = self.weighting.take(rows), psi.take(rows).values, np.empty(psi.size)
            functions = np.moveaxis(np.broadcast_to(values, (len(part.weights), points, psi.size)), 2, 0)
            for modes in chunks(psi.size, functions[0].size):
                diagonal[modes] = np.einsum("lnm,lnm->l", part.apply(functions[modes]), functions[modes])
            diagonal /= self.curve_weights[rows].sum()
        elif mean.ndim == 1:
            assert isinstance(psi, SharedTimes)
            diagonal = psi.contract_squares(mean)
        else:
            diagonal = np.einsum("ml,ml->l", mean @ psi.values, psi.values)
        return np.maximum(diagonal, 1e-14 * diagonal.max())

    @cached_property
    def information(self) -> Array:
        """About the (p, L) diagonal of ``X'WX``, for every coefficient."""
        regressors, by_mode, weights = self.obs.regressors, self.mode_information, self.curve_weights
        sizes = np.outer(weights @ regressors.static**2, by_mode)
        if regressors.varying is None:
            return sizes
        mass = self.obs.mask(np.ones(self.obs.y.shape))
        squares = np.einsum(
            "nm,nmp,nmp->p", mass * (weights / mass.sum(axis=1))[:, None], *[regressors.varying] * 2
        )
        # A column that is rough in time carries its mode into the others, where there may be less noise.
        return np.vstack([sizes, np.outer(squares, np.maximum(by_mode, by_mode.mean()))])

    def unit_scores(self, weighted: Array, units: Array, modes: int | None = None) -> Array:
        """Return the (units, p, L) sums of ``X_i' r_i``."""
        obs, psi = self.obs, self.obs.psi.first(modes or self.obs.psi.size)
        total = np.zeros((units.max() + 1, obs.regressors.n_fixed, psi.size))
        for rows in chunks(len(units), total[0].size + obs.y.shape[1] * total.shape[1]):
            scores = obs.regressors.take(rows).scores(weighted[rows], psi.take(rows))
            order = np.argsort(units[rows], kind="stable")
            found, starts = np.unique(units[rows][order], return_index=True)
            total[found] += (
                scores[order] if len(found) == len(order) else np.add.reduceat(scores[order], starts)
            )
        return total

    @abstractmethod
    def system(self, penalty: Array, start: Array | None = None, tolerance: float = 1e-8) -> "System":
        """Solve at a penalty. An iterative solver improves on `start` by the factor `tolerance`."""

    @abstractmethod
    def marginal(self, last: "System", least_noise: float | None) -> Marginal:
        """Return the problem as a function of the prior. Without `least_noise`, the noise is held at one."""


class System(ABC):
    """The normal equations ``A theta = b`` at one penalty.

    Methods that take `curves` work on the problem itself, or on some of the curves that it pools.

    Attributes
    ----------
    theta, penalty : ndarray of shape (p, L)
        For the columns other than the groups', and the response's modes.
    """

    problem: Problem
    theta: Array
    penalty: Array
    converged: bool = True
    # The effective degrees of freedom that a limit on the size of the system has cost.
    lost_edf: float = 0.0

    @abstractmethod
    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right`` for (..., p, L); an iterative solver stops at the relative `tolerance`."""

    @cached_property
    def residuals(self) -> Array:
        """The (n, m) residuals around the population."""
        return self.problem.residuals(self.theta)

    @property
    @abstractmethod
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""

    @property
    def level_edf(self) -> Array:
        """The effective degrees of freedom of each level of random curves."""
        return np.zeros(len(self.problem.levels))

    @property
    @abstractmethod
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""

    @property
    @abstractmethod
    def corrected(self) -> Array:
        """The residuals enlarged for leverage, so that they vary as the errors do."""

    @abstractmethod
    def held_out(self, curves: Problem) -> Array:
        """Return the (n, m) residuals of fits that left out each curve's unit."""

    @abstractmethod
    def leverage(self, curves: Problem) -> Array:
        """Return each curve's share of the effective degrees of freedom."""

    @abstractmethod
    def score_norms(self, curves: Problem, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""

    @abstractmethod
    def draw_scores(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) scores whose covariance is A less the penalty."""
