"""Dense normal equations for some of the coefficients: their accumulation and their factorization."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import blas, lapack

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg._work import HEARTBEAT
from funcreg.covariance.weighting import Weighting
from funcreg.solvers.observations import Observations

_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Equations:
    """``X'WX`` and ``X'Wy`` for the coefficients at some increasing positions in the flattened theta."""

    positions: Array
    gram: Array
    right: Array

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.positions, self.gram + other.gram, self.right + other.right)

    def __sub__(self, other: "Equations") -> "Equations":
        return Equations(self.positions, self.gram - other.gram, self.right - other.right)

    def take(self, positions: Array) -> "Equations":
        """Return the equations of a model with only some of the coefficients."""
        if len(positions) == len(self.positions):
            return self
        places = np.searchsorted(self.positions, positions)
        return Equations(positions, self.gram.take(places, 0).take(places, 1), self.right[places])


class Factorization:
    """A Cholesky factor of ``gram + penalty``, or a generalized inverse if that is singular."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        HEARTBEAT.get()()
        matrix = gram + penalty if penalty.ndim == 2 else gram.copy()
        matrix.flat[:: len(matrix) + 1] += penalty if penalty.ndim == 1 else 0.0
        diagonal = np.diag(matrix).copy()
        self._lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        pivots = np.diag(self._lower) ** 2
        self._root: Array | None = None
        if failed or np.any(pivots < _SINGULAR * diagonal):
            matrix = gram + (penalty if penalty.ndim == 2 else np.diag(penalty))
            scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max()))
            values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
            kept = values > _SINGULAR * values[-1]
            self._root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
            pivots = np.r_[values[kept], scale**2]
        self.logdet = float(np.log(pivots).sum())

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides along the last axis."""
        if self._root is not None:
            return right @ self._root @ self._root.T
        if right.ndim == 1:
            return blas.dtrsv(self._lower, blas.dtrsv(self._lower, right, lower=1), lower=1, trans=1)
        flat = right.reshape(-1, right.shape[-1])
        return lapack.dpotrs(self._lower, flat.T, lower=True)[0].T.reshape(right.shape)

    @cached_property
    def root(self) -> Array:
        """A matrix R with R R' the inverse."""
        return lapack.dtrtri(self._lower, lower=True)[0].T if self._root is None else self._root

    def edf(self, penalty: Array) -> Array:
        """Return each coefficient's effective degrees of freedom, given the diagonal penalty."""
        return np.maximum(1 - penalty * np.vecdot(self.root, self.root), 0)


def curve_designs(obs: Observations, positions: Array) -> Array:
    """Return the (q, n, m) columns of some coefficients. Only for a few curves at a time."""
    columns, modes = np.divmod(positions, obs.psi.size)
    psi = np.moveaxis(obs.psi.first(modes.max() + 1).values, -1, 0)
    designs = np.ascontiguousarray(np.moveaxis(obs.regressors.at_points(obs.y.shape[1]), 2, 0))[columns]
    designs *= np.ascontiguousarray(psi)[modes].reshape(len(modes), -1, obs.y.shape[1])
    return designs


def _point_designs(obs: Observations, positions: Array, points: Array) -> Array:
    """Return the (points, q) columns of some coefficients, at some places of the flattened curves."""
    (columns, modes), (curves, times) = np.divmod(positions, obs.psi.size), np.divmod(points, obs.y.shape[1])
    psi = obs.psi.first(modes.max() + 1).values
    designs = obs.regressors.at_points(obs.y.shape[1])[curves, times].take(columns, axis=1)
    designs *= (psi[times] if psi.ndim == 2 else psi[curves, times]).take(modes, axis=1)
    return designs


def _time_products(columns: Array, weighting: Weighting, times: slice) -> Array:
    """Return the sum of ``z_i(t) W_i(t, u) z_i(u)'`` as (t, p, u, p); as (t, p, p) if W is diagonal."""
    count, points, width = columns.shape
    if weighting.inverse is None:
        own = columns[:, times] * np.sqrt(weighting.diagonal(points)[:, times, None])
        return own.transpose(1, 2, 0) @ own.swapaxes(0, 1)
    if weighting.is_shared:
        flat = (columns * np.sqrt(weighting.weights)[:, None, None]).reshape(count, -1)
        own = flat if times == slice(0, points) else flat[:, times.start * width : times.stop * width]
        sums = (own.T @ flat).reshape(-1, width, points, width)
        sums *= weighting.shared_rows(times, points)[:, None, :, None]
        return sums
    sums = np.empty((times.stop - times.start, width, points * width))
    for total, time in zip(sums, range(times.start, times.stop), strict=True):
        weights = weighting.apply(np.tile(np.arange(points) == time, (count, 1)).astype(float))
        total[...] = columns[:, time].T @ (columns * weights[..., None]).reshape(count, -1)
    return sums.reshape(-1, width, points, width)


def accumulate(obs: Observations, weighting: Weighting, positions: Array) -> Array:
    """Return ``X'WX`` by the cheapest route that the structure allows, never holding more than a few X_i."""
    (count, points), regressors = obs.y.shape, obs.regressors
    columns, modes = np.divmod(positions, obs.psi.size)
    (used, places), psi = np.unique(columns, return_inverse=True), obs.psi.first(modes.max() + 1)
    is_static, one_grid = regressors.varying is None, obs.sampling.times.ndim == 1
    if is_static and one_grid and weighting.is_shared:
        static = regressors.static[:, used]
        between = static.T @ (static * weighting.weights[:, None])
        return between[places][:, places] * weighting.information(psi.values)[0][modes][:, modes]
    gram = np.zeros((len(positions),) * 2)
    if one_grid and (weighting.inverse is None or points * (len(used) ** 2 + points) < len(gram) ** 2):
        # The columns' products are added up over the curves at each time, or pair of times, first.
        values, starts = psi.values[:, modes], np.searchsorted(places, np.arange(len(used) + 1))
        for times in chunks(points, len(used) ** 2 * (1 if weighting.inverse is None else points), 2**21):
            parts = (
                _time_products(regressors.take(rows).at_points(points, used), weighting.take(rows), times)
                for rows in chunks(count, points * len(used))
            )
            sums = reduce(np.add, parts)
            for j, members in enumerate(map(slice, starts, starts[1:])):
                if weighting.inverse is None:
                    halves = sums[:, j][:, places] * values[times]
                else:
                    halves = (sums[:, j].mT @ psi.values)[:, places, modes]
                gram[members] += values[times, members].T @ halves
    elif is_static and len(used) * psi.size <= 2 * len(positions):
        blocks = np.zeros((len(used) ** 2, psi.size**2))
        for rows in chunks(count, max(len(used) ** 2, psi.size * max(psi.size, points))):
            static, own = regressors.static[rows][:, used], weighting.take(rows)
            products = np.einsum("i,ij,ik->ijk", own.weights, static, static).reshape(len(static), -1)
            blocks += products.T @ own.information(psi.take(rows).values).reshape(len(static), -1)
        whole = blocks.reshape(len(used), len(used), psi.size, psi.size).swapaxes(1, 2)
        flat = places * psi.size + modes
        gram = whole.reshape(len(used) * psi.size, -1)[flat][:, flat]
    elif one_grid and weighting.is_shared:
        values = np.ascontiguousarray(psi.values[:, modes].T)[:, None]
        for rows in chunks(count, points * len(positions)):
            designs = np.moveaxis(regressors.take(rows).at_points(points, used), 2, 0).copy()[places]
            designs *= values
            gram += weighting.take(rows).gram(designs)
    else:
        for rows in chunks(count, points * len(positions)):
            part, own = obs.take(rows), weighting.take(rows)
            seen = np.flatnonzero(part.mask(np.ones(part.y.shape)))
            if own.inverse is None:
                roots = np.sqrt(own.diagonal(points).reshape(-1, 1)[seen])
                designs = _point_designs(part, positions, seen) * roots
                gram += designs.T @ designs
            else:
                designs = _point_designs(part, positions, seen)
                spread = np.zeros((part.y.size, len(positions)))
                spread[seen] = designs
                weighted = np.moveaxis(own.apply(np.moveaxis(spread.reshape(*part.y.shape, -1), 2, 0)), 0, 2)
                gram += designs.T @ weighted.reshape(spread.shape)[seen]
    return gram
