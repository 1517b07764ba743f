"""The error models that the fitting loop calls: each turns residuals into a working precision."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.fft import dct

from funcreg._linalg import column_squares, invert_cholesky, window_sums
from funcreg._typing import Array
from funcreg.covariance.estimate import estimate_errors
from funcreg.covariance.kernels import KERNELS, ErrorModel, find_kernel
from funcreg.covariance.precision import Precision
from funcreg.covariance.sampling import Sampling
from funcreg.covariance.weighting import SpectralCovariance, Weighting
from funcreg.tuning import TUNING

# The kernel that describes a learned covariance, and weighs the points of incomplete curves.
DEFAULT_KERNEL = "gp"
# Variances are kept above this share of their mean, so that a time at which all curves agree has an inverse.
_LEAST_VARIANCE = 1e-6
# The variance of incomplete curves is measured in stretches of time that hold at least so many points.
_POINTS_PER_STRETCH = 30


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residuals with zero at unobserved places, times the roots of any point weights.

    Attributes
    ----------
    values : ndarray of shape (n, m)
    sampling : Sampling
    weights : ndarray of shape (n,)
    count : int or None
        The number of curves, if the rows are only a root of their cross-products.
    waves : ndarray of shape (m, m), or None
        Orthonormal functions of rising frequency over a shared grid.
    """

    values: Array
    sampling: Sampling
    weights: Array
    count: int | None = None
    waves: Array | None = None

    def loglik(self, model: ErrorModel) -> float:
        """Return the Gaussian log-likelihood under a kernel."""
        precision = Precision(self.sampling, model)
        total = float(precision.loglik(self.values, self.weights).sum())
        if self.count is None:
            return total
        return total + (self.count - len(self.values)) * float(precision.loglik(0 * self.values[:1])[0])


@dataclass(frozen=True, eq=False)
class Errors(ABC):
    """An error model at one stage of a fit.

    Attributes
    ----------
    gain : float
        By how much its last update raised the log-likelihood; zero if further updates are not needed.
    is_stationary : bool
        Whether a working precision must weigh all times alike.
    """

    gain: float = 0.0
    converged: bool = True
    is_stationary: bool = False

    name: ClassVar[str]
    # Whether the precision is only a working one, so that the scores' actual variance must be measured.
    is_working: ClassVar[bool] = True
    # Whether `updated` reads the residuals at all.
    learns: ClassVar[bool] = True

    @classmethod
    def start(cls, kind: str, period: float | None, nu: tuple[float, float, float] | None) -> "Errors":
        """Return the model that the options name, before it has seen any residuals."""
        return cls()

    @property
    def kernel(self) -> ErrorModel | None:
        """The kernel, if it is the model and not just a part of it."""
        return None

    def updated(self, residuals: Residuals) -> "Errors":
        """Return the model that fits some residuals."""
        return self

    @abstractmethod
    def weighting(self, sampling: Sampling, weights: Array, scale: Array | None) -> Weighting:
        """Return the precision of curves whose points have the weights ``scale**2``."""


@dataclass(frozen=True, eq=False)
class IndependentErrors(Errors):
    """Working independence. The smoothing allows for the correlation through the noise in each mode."""

    name: ClassVar[str] = "independent"
    learns: ClassVar[bool] = False

    def weighting(self, sampling: Sampling, weights: Array, scale: Array | None) -> Weighting:
        """Return equal weights for the observed points."""
        if sampling.observed is not None:
            scale = sampling.observed * (1.0 if scale is None else scale)
        return Weighting(weights, scale)


@dataclass(frozen=True, eq=False)
class KernelErrors(Errors):
    """A named kernel, with its parameters fixed or at their maximum likelihood."""

    kind: str = DEFAULT_KERNEL
    period: float | None = None
    model: ErrorModel | None = None
    is_fixed: bool = False
    # The gain in log-likelihood for each point at which its Newton steps stop, and whether to use all curves.
    tolerance: float = 1e-5
    thorough: bool = False

    name: ClassVar[str] = "kernel"
    is_working: ClassVar[bool] = False

    @classmethod
    def start(cls, kind: str, period: float | None, nu: tuple[float, float, float] | None) -> "KernelErrors":
        """Return the kernel, fixed if `nu` is given."""
        find_kernel(kind, period)
        model = None if nu is None else ErrorModel(kind, nu, period)
        return cls(kind=kind, period=period, model=model, is_fixed=nu is not None)

    @property
    def kernel(self) -> ErrorModel | None:
        """The kernel."""
        return self.model

    def updated(self, residuals: Residuals) -> "KernelErrors":
        """Return the kernel of greatest likelihood near this one."""
        if self.is_fixed:
            return self
        found = estimate_errors(
            self.kind,
            self.period,
            residuals.sampling,
            residuals.values,
            residuals.weights,
            start=self.model,
            n_curves=residuals.count,
            thorough=self.thorough,
            tolerance=self.tolerance,
        )
        gain = np.inf if self.model is None else residuals.loglik(found.errors) - residuals.loglik(self.model)
        return replace(self, model=found.errors, gain=gain, converged=found.converged)

    def weighting(self, sampling: Sampling, weights: Array, scale: Array | None) -> Weighting:
        """Return the inverse of the kernel at each curve's times."""
        assert self.model is not None
        if KERNELS[self.model.kind] is None:
            return IndependentErrors().weighting(sampling, weights / self.model.variance, scale)
        return Weighting(weights, scale, Precision(sampling, self.model))


@dataclass(frozen=True, eq=False)
class LearnedErrors(Errors):
    """A standard deviation that varies over time, times a stationary correlation.

    For complete curves the correlation has a free spectrum. For others it is a kernel.

    Attributes
    ----------
    nodes, deviations : ndarray
        Some times, and the standard deviation there relative to its mean.
    standardized : ErrorModel, SpectralCovariance or ndarray
        The kernel, or the (m, m) covariance, of the residuals divided by it.
    """

    period: float | None = None
    nodes: Array | None = None
    deviations: Array | None = None
    standardized: ErrorModel | SpectralCovariance | Array | None = None

    name: ClassVar[str] = "learned"

    @classmethod
    def start(cls, kind: str, period: float | None, nu: tuple[float, float, float] | None) -> "LearnedErrors":
        """Return the model with nothing learned yet."""
        return cls(period=period)

    def updated(self, residuals: Residuals) -> "LearnedErrors":
        """Return the covariance that some residuals show."""
        sampling, rows = residuals.sampling, residuals.values * np.sqrt(residuals.weights)[:, None]
        count = residuals.count or len(rows)
        nodes, deviations = _deviations(rows, sampling, count)
        learned = replace(self, nodes=nodes, deviations=deviations ** (not self.is_stationary))
        rows = rows / learned._deviation(sampling.times)
        if sampling.observed is not None:
            start = self.standardized if isinstance(self.standardized, ErrorModel) else None
            found = estimate_errors(DEFAULT_KERNEL, self.period, sampling, rows, start=start, tolerance=1e-3)
            return replace(learned, standardized=found.errors)
        transformed = dct(rows, norm="ortho") if residuals.waves is None else rows @ residuals.waves
        variances = _floored(column_squares(transformed) / count)
        if residuals.waves is None:
            return replace(learned, standardized=SpectralCovariance(variances))
        return replace(learned, standardized=(residuals.waves * variances) @ residuals.waves.T)

    def by_mode(self, residuals: Residuals, psi: Array) -> "LearnedErrors":
        """Return the covariance of complete curves in which the (m, k) functions are independent."""
        rows = residuals.values * np.sqrt(residuals.weights / len(residuals.values))[:, None]
        inverse, times = np.linalg.pinv(psi), residuals.sampling.times
        variances, outside = column_squares(rows @ inverse.T), np.eye(len(psi)) - psi @ inverse
        least = _LEAST_VARIANCE * np.sum(rows**2) / len(psi) or np.finfo(float).eps ** 2
        matrix = (psi * (variances + least / len(psi))) @ psi.T
        if (left := np.trace(outside)) > 0.5:
            matrix += outside * (np.sum((rows @ outside) ** 2) / left + least)
        return replace(self, nodes=times, deviations=np.ones(len(times)), standardized=matrix)

    def by_wave(self, residuals: Residuals, count: int) -> "LearnedErrors":
        """Do the same for the grid's first cosines, without a matrix of all pairs of times."""
        rows = residuals.values * np.sqrt(residuals.weights / len(residuals.values))[:, None]
        spectrum, times = column_squares(dct(rows, norm="ortho")), residuals.sampling.times
        if count < len(times):
            spectrum[count:] = spectrum[count:].mean()
        matrix = SpectralCovariance(_floored(spectrum))
        return replace(self, nodes=times, deviations=np.ones(len(times)), standardized=matrix)

    def _deviation(self, times: Array) -> Array:
        assert self.nodes is not None and self.deviations is not None
        return np.interp(np.nan_to_num(times), self.nodes, self.deviations)

    def weighting(self, sampling: Sampling, weights: Array, scale: Array | None) -> Weighting:
        """Return the inverse of the covariance at each curve's times."""
        scale = (1.0 if scale is None else scale) / self._deviation(sampling.times)
        if isinstance(self.standardized, ErrorModel):
            return Weighting(weights, scale, Precision(sampling, self.standardized))
        if isinstance(self.standardized, SpectralCovariance):
            return Weighting(weights, scale, self.standardized)
        root = invert_cholesky(np.array(self.standardized)[None])[0]
        return Weighting(weights, scale, root.T @ root)

    def covariance(self, times: Array) -> Array:
        """Return the covariance at some of the times of the data."""
        assert self.standardized is not None and self.nodes is not None
        if isinstance(self.standardized, ErrorModel):
            inner = self.standardized.covariance(times)
        elif isinstance(self.standardized, SpectralCovariance):
            inner = self.standardized.at(np.searchsorted(self.nodes, times))
        else:
            inner = self.standardized[np.ix_(*[np.searchsorted(self.nodes, times)] * 2)]
        return inner * np.outer(self._deviation(times), self._deviation(times))


def _floored(spectrum: Array) -> Array:
    return spectrum + (_LEAST_VARIANCE * spectrum.mean() or np.finfo(float).eps ** 2)


def _deviations(rows: Array, sampling: Sampling, count: int) -> tuple[Array, Array]:
    """Return some times and the relative standard deviation there: smoothed, and shrunk towards one."""
    if sampling.observed is None:
        nodes, counts = sampling.times, np.full(rows.shape[1], count)
        variances = column_squares(rows) / count
    else:
        times, squares = (
            np.broadcast_to(sampling.times, rows.shape)[sampling.observed],
            rows[sampling.observed] ** 2,
        )
        shares = np.linspace(0, 1, np.clip(len(times) // _POINTS_PER_STRETCH, 1, rows.shape[1] * 2) + 1)[1:-1]
        cells = np.unique(
            np.searchsorted(np.quantile(times, shares, method="lower"), times), return_inverse=True
        )[1]
        counts = np.bincount(cells)
        nodes, variances = np.bincount(cells, times) / counts, np.bincount(cells, squares) / counts
    values = np.log(variances + _LEAST_VARIANCE * variances.mean() + np.finfo(float).tiny)
    values -= np.average(values, weights=counts)
    # James and Stein's factor, with twice the sampling variance that Gaussian errors would give.
    values *= max(1 - np.mean(4 / counts) / max(np.mean(values**2), 1e-12), 0)
    width = TUNING.variance_bandwidth * len(nodes)
    values = window_sums(values, width) / window_sums(np.ones(len(nodes)), width)
    return nodes, np.exp(values / 2) / np.sqrt(np.average(np.exp(values), weights=counts))
