"""The response and the regressors as arrays, or as sufficient statistics if there are very many curves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg._linalg import chunks, gram_root
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.covariance import Sampling
from funcreg.data import Dataset
from funcreg.design.design import Design
from funcreg.design.regressors import Regressors

# More complete curves than this are summarized, and this many stand for them where single curves are needed.
SAMPLE_CURVES = 4000
_LONGEST_SUMMARIZED = 1000
_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Summary:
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
    basis : Basis
        Of the response.
    regressors : Regressors
    weights : ndarray of shape (n,)
    centred : bool
        Whether the first column is the intercept and the static ones are orthogonal to it.
    summary : Summary or None
        Present if the rows are sufficient statistics and not curves.
    clusters : ndarray of shape (n,), or None
        Codes of curves that depend on each other.
    """

    y: Array
    sampling: Sampling
    basis: Basis
    regressors: Regressors
    weights: Array
    centred: bool
    summary: Summary | None = None
    clusters: Array | None = None

    @property
    def count(self) -> int:
        """The number of curves."""
        return self.summary.count if self.summary else len(self.y)

    @cached_property
    def n_points(self) -> int:
        """The number of observed points."""
        observed = self.sampling.observed
        return self.count * self.y.shape[1] if observed is None else int(observed.sum())

    @cached_property
    def psi(self) -> Array:
        """The response basis at the times of the curves."""
        return self.basis(self.sampling.times)

    @cached_property
    def units(self) -> Array:
        """Each curve's independent unit, numbered by its mean response so that row order cannot matter."""
        codes = np.arange(len(self.y)) if self.clusters is None else self.clusters
        observed = np.ones(self.y.shape) if self.sampling.observed is None else self.sampling.observed
        emphasis = np.exp(np.linspace(0, 1, self.y.shape[1]))
        level = np.bincount(codes, self.y @ emphasis) / np.bincount(codes, observed @ emphasis)
        # The predictors settle ties, which are the rule for counts and classes.
        size = np.bincount(codes, (self.regressors.static**2).sum(axis=1))
        return np.argsort(np.lexsort((size, level)))[codes]

    @cached_property
    def folds(self) -> list[Array]:
        """The rows of up to ten folds of whole units."""
        return [
            np.flatnonzero(self.units % _FOLDS == fold) for fold in range(min(_FOLDS, self.units.max() + 1))
        ]

    @cached_property
    def principal_axes(self) -> tuple[Array, Array]:
        """Rotations that make the static columns orthogonal: of all, and of the space their rows span."""
        static = np.asarray(np.linalg.qr(self.regressors.static, mode="r"))
        norms = np.maximum(np.linalg.norm(static, axis=0), np.finfo(float).tiny)
        _, values, vectors = np.linalg.svd(static / norms)
        rank = np.count_nonzero(values > (1e-7 if self.summary else 1e-11) * values[:1])
        axes = np.linalg.svd(static)[2].T
        if rank == static.shape[1]:
            return axes, axes
        spanned = np.linalg.qr((vectors[:rank] * norms).T)[0]
        return axes, spanned @ np.linalg.svd(static @ spanned)[2].T

    def mask(self, rows: Array) -> Array:
        """Return (..., n, m) values with zero at the unobserved places."""
        return rows if self.sampling.observed is None else rows * self.sampling.observed


def observe_curves(design: Design, data: Dataset, weights: Array | None) -> Observations:
    """Return the arrays of every curve in the data."""
    values, times = design.response.observed(data)
    gaps = np.isnan(values)
    complete = times.ndim == 1 and not gaps.any()
    regressors = design.regressors(data, times)
    return Observations(
        np.asarray(values, dtype=float) if complete else np.where(gaps, 0.0, values),
        Sampling(times, None if complete else ~gaps),
        design.response.basis,
        regressors,
        np.ones(len(data)) if weights is None else weights,
        centred=design.formula.has_intercept and not design.paper,
        clusters=regressors.groups,
    )


def observe(design: Design, data: Dataset, weights: Array | None) -> Observations:
    """Return the arrays for a fit: sufficient statistics if they exist and are much smaller than the data."""
    if len(data) <= SAMPLE_CURVES or not design.is_static:
        return observe_curves(design, data, weights)
    values, times = design.response.observed(data)
    width = design.width + values.shape[1]
    if times.ndim == 2 or len(times) > _LONGEST_SUMMARIZED or len(data) < 4 * width:
        return observe_curves(design, data, weights)
    level = np.concatenate(
        [values[rows] @ np.exp(np.linspace(0, 1, len(times))) for rows in chunks(*values.shape)]
    )
    if np.isnan(level).any():
        return observe_curves(design, data, weights)

    mass = np.ones(len(data)) if weights is None else weights
    gram, total, shift = np.zeros((width, width)), np.zeros(width), None
    for rows in chunks(len(data), width):
        block = np.hstack([design.regressors(data.take(rows), times).static, values[rows]])
        # Sums around a rough mean keep their precision when the data lie far from zero.
        shift = block.mean(axis=0) if shift is None else shift
        block -= shift
        total += mass[rows] @ block
        if weights is not None:
            block *= np.sqrt(mass[rows])[:, None]
        gram += block.T @ block
    root = gram_root(gram - np.outer(total, total) / mass.sum())
    statistics = np.vstack([np.sqrt(mass.sum()) * (shift + total / mass.sum()), root])

    ranks = ((np.arange(SAMPLE_CURVES) + 0.5) * len(data) / SAMPLE_CURVES).astype(int)
    chosen = np.sort(np.argsort(level)[ranks])
    sample = observe_curves(design, data.take(chosen), mass[chosen])
    return replace(
        sample,
        y=statistics[:, design.width :],
        regressors=Regressors(statistics[:, : design.width]),
        weights=np.ones(len(statistics)),
        summary=Summary(len(data), float(np.log(mass).sum()), sample),
    )
