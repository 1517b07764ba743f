"""The response and the regressors as arrays, or as their cross-products if there are very many curves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg._linalg import chunks, gram_root
from funcreg._typing import Array, Rows
from funcreg._work import in_threads
from funcreg.basis.modes import Modes, find_modes, paper_modes
from funcreg.covariance import Sampling
from funcreg.data import Dataset
from funcreg.design.design import Design
from funcreg.design.functions import Functions, functions_at
from funcreg.design.memory import check_size
from funcreg.design.regressors import Regressors

# More complete curves than this are pooled, and this many stand for them where single curves are needed.
SAMPLE_CURVES = 4000


@dataclass(frozen=True, eq=False)
class Pooled:
    """What is kept beside rows that have the same cross-products as all the curves."""

    count: int
    log_weights: float
    sample: "Observations"


@dataclass(frozen=True, eq=False)
class Observations:
    """The arrays that a fit works on.

    Attributes
    ----------
    y : ndarray of shape (n, m)
        With zero at unobserved places.
    sampling : Sampling
    modes : Modes
        Of the response basis.
    psi : Functions
        The modes at the times of the curves.
    regressors : Regressors
    weights : ndarray of shape (n,)
    units : ndarray of shape (n,)
        Each curve's independent unit, numbered so that the order of the rows cannot matter.
    offset : ndarray of shape (n, m), or None
        A known part of the linear predictor.
    point_weights : ndarray of shape (n, m), or None
        They multiply the curves' weights.
    pooled : Pooled or None
        Present if the rows are sufficient statistics and not curves.
    """

    y: Array
    sampling: Sampling
    modes: Modes
    psi: Functions
    regressors: Regressors
    weights: Array
    units: Array
    offset: Array | None = None
    point_weights: Array | None = None
    pooled: Pooled | None = None

    @property
    def count(self) -> int:
        """The number of curves."""
        return self.pooled.count if self.pooled else len(self.y)

    @property
    def curves(self) -> "Observations":
        """Actual curves: all of them, or the sample that stands for the pooled ones."""
        return self.pooled.sample if self.pooled else self

    @cached_property
    def n_points(self) -> int:
        """The number of observed points."""
        observed = self.sampling.observed
        return self.count * self.y.shape[1] if observed is None else int(observed.sum())

    @cached_property
    def n_units(self) -> int:
        """The number of independent units."""
        return self.count if self.pooled else int(self.units.max()) + 1

    @property
    def is_clustered(self) -> bool:
        """Whether some unit has several curves."""
        return self.n_units < self.count

    @property
    def mass(self) -> Array:
        """The (n, m) weight of each point, zero where it is not observed."""
        points = 1.0 if self.point_weights is None else self.point_weights
        return self.mask(np.broadcast_to(self.weights[:, None] * points, self.y.shape))

    def folds(self, most: int) -> list[Array]:
        """Return the rows of some folds of whole units."""
        return [np.flatnonzero(self.units % most == fold) for fold in range(min(most, self.units.max() + 1))]

    def typical_rows(self, count: int) -> Rows:
        """Return at most `count` curves, spread evenly over the units."""
        if len(self.y) <= count:
            return slice(None)
        return np.sort(
            np.argsort(self.units, kind="stable")[np.linspace(0, len(self.y) - 1, count).astype(int)]
        )

    def take(self, rows: Rows) -> "Observations":
        """Return some of the curves, with their units' numbers as they are."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        offset, point_weights = (None if a is None else a[rows] for a in (self.offset, self.point_weights))
        parts = self.psi.take(rows), self.regressors.take(rows), self.weights[rows], self.units[rows]
        return Observations(self.y[rows], self.sampling.take(rows), self.modes, *parts, offset, point_weights)

    def first(self, count: int) -> "Observations":
        """Return the same curves with only the first few modes."""
        pooled = self.pooled and replace(self.pooled, sample=self.pooled.sample.first(count))
        return replace(self, psi=self.psi.first(count), pooled=pooled)

    def mask(self, rows: Array) -> Array:
        """Return (..., n, m) values with zero at the unobserved places."""
        return rows if self.sampling.observed is None else rows * self.sampling.observed

    def predict(self, theta: Array) -> Array:
        """Return the (..., n, m) curves of (..., p, L) coefficients of the first L modes."""
        return self.regressors.predict(theta, self.psi.first(theta.shape[-1]))

    def score(self, rows: Array, modes: int | None = None) -> Array:
        """Apply the transpose of `predict` to (..., n, m) rows."""
        return self.regressors.total_score(rows, self.psi.first(modes or self.psi.size))


def observe_curves(
    design: Design,
    data: Dataset,
    weights: Array | None,
    groups: Array | None = None,
    offset: Array | None = None,
) -> Observations:
    """Return the arrays of every curve in the data."""
    (values, times), basis = design.response.observed(data), design.response.basis
    check_size(design, values, is_pooled=False)
    gaps = np.isnan(values)
    complete = times.ndim == 1 and not gaps.any()
    if design.paper:
        modes = paper_modes(basis)
    else:
        modes = find_modes(basis, tuple(times[~gaps.all(axis=0)].tolist()) if times.ndim == 1 else None)
    regressors = design.regressors(data, times)
    if groups is None and design.grouping:
        groups = regressors.random[design.random.index(design.grouping)].codes
    y = np.asarray(values, dtype=float) if complete else np.where(gaps, 0.0, values)
    return Observations(
        y,
        Sampling(times, None if complete else ~gaps),
        modes,
        functions_at(basis, times, modes),
        regressors,
        np.ones(len(data)) if weights is None else weights,
        _rank_units(np.arange(len(data)) if groups is None else groups, y, ~gaps, regressors.static),
        offset,
    )


def _rank_units(codes: Array, y: Array, observed: Array, static: Array) -> Array:
    """Number the units by their mean response. The predictors settle ties, which are the rule for counts."""
    codes, tilt = np.unique(codes, return_inverse=True)[1], np.exp(np.linspace(0, 1, y.shape[1]))
    level = np.bincount(codes, y @ tilt) / np.bincount(codes, observed @ tilt)
    return np.argsort(np.lexsort((np.bincount(codes, np.vecdot(static, static)), level)))[codes]


def observe_pooled(design: Design, data: Dataset, weights: Array | None) -> Observations:
    """Return the arrays of independent Gaussian curves: their cross-products, if these are much smaller."""
    values, times = design.response.observed(data)
    width = design.width + values.shape[1]
    if len(data) <= max(SAMPLE_CURVES, 4 * width) or not design.is_static or times.ndim == 2:
        return observe_curves(design, data, weights)
    mass = np.ones(len(data)) if weights is None else weights
    # Sums around a rough mean keep their precision when the data lie far from zero.
    shift = np.r_[
        design.regressors_of(data, times, slice(0, 32)).static.mean(axis=0), values[:32].mean(axis=0)
    ]

    def sums(rows: slice) -> tuple[Array, Array]:
        static, block = design.regressors_of(data, times, rows).static, np.empty((len(mass[rows]), width))
        np.subtract(static, shift[: design.width], out=block[:, : design.width])
        np.subtract(values[rows], shift[design.width :], out=block[:, design.width :])
        total = mass[rows] @ block
        if weights is not None:
            block *= np.sqrt(mass[rows])[:, None]
        return total, block.T @ block

    gram, total = np.zeros((width, width)), np.zeros(width)
    for own_total, own_gram in in_threads(sums, chunks(len(data), min(width, 2**10), floats=2**19)):
        if np.isnan(own_total).any():
            return observe_curves(design, data, weights)
        total += own_total
        gram += own_gram
    root = gram_root(gram - np.outer(total, total) / mass.sum())
    statistics = np.vstack([np.sqrt(mass.sum()) * (shift + total / mass.sum()), root])
    chosen = design.response.typical_rows(data, SAMPLE_CURVES)
    sample = observe_curves(design, data.take(chosen), mass[chosen])
    return replace(
        sample,
        y=statistics[:, design.width :],
        regressors=Regressors(statistics[:, : design.width]),
        weights=np.ones(len(statistics)),
        units=np.arange(len(statistics)),
        pooled=Pooled(len(data), float(np.log(mass).sum()), sample),
    )
