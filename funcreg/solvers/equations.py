"""Dense normal equations for some of the coefficients: their accumulation and their factorization."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from funcreg._linalg import chunks
from funcreg._typing import Array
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
        return Equations(positions, self.gram[places][:, places], self.right[places])


class Factorization:
    """A Cholesky factor of ``gram + penalty``, or a generalized inverse if that is singular."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        matrix = gram + penalty if penalty.ndim == 2 else gram.copy()
        matrix.flat[:: len(matrix) + 1] += penalty if penalty.ndim == 1 else 0.0
        diagonal = np.diag(matrix).copy()
        self._lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        pivots = np.diag(self._lower) ** 2
        self._root: Array | None = None
        if failed or np.any(pivots < _SINGULAR * diagonal):
            # LAPACK has left the other triangle as it was.
            np.fill_diagonal(self._lower, diagonal)
            scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max()))
            values, vectors = np.linalg.eigh(self._lower / scale / scale[:, None], UPLO="U")
            kept = values > _SINGULAR * values[-1]
            self._root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
            pivots = np.r_[values[kept], scale**2]
        self.logdet = float(np.log(pivots).sum())

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides along the last axis."""
        if self._root is not None:
            return right @ self._root @ self._root.T
        flat = right.reshape(-1, right.shape[-1])
        return lapack.dpotrs(self._lower, flat.T, lower=True)[0].T.reshape(right.shape)

    @cached_property
    def root(self) -> Array:
        """A matrix R with R R' the inverse."""
        return np.triu(lapack.dtrtri(self._lower, lower=True)[0].T) if self._root is None else self._root


def curve_designs(obs: Observations, positions: Array) -> Array:
    """Return the (q, n, m) columns of some coefficients. Only for a few curves at a time."""
    columns, modes = np.divmod(positions, obs.psi.size)
    psi = np.moveaxis(obs.psi.first(modes.max() + 1).values, -1, 0)
    designs = np.ascontiguousarray(np.moveaxis(obs.regressors.at_points(obs.y.shape[1]), 2, 0))[columns]
    designs *= np.ascontiguousarray(psi)[modes].reshape(len(modes), -1, obs.y.shape[1])
    return designs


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
    if one_grid and weighting.inverse is None:
        # Independent points: the columns' products are added up at each time first.
        roots, values = np.sqrt(weighting.diagonal(points)), psi.values[:, modes]
        for times in chunks(points, len(used) ** 2, floats=2**22):
            products = np.zeros((times.stop - times.start, len(used), len(used)))
            for rows in chunks(count, points * regressors.n_fixed):
                own = regressors.take(rows).at_points(points)[:, times][..., used] * roots[rows, times, None]
                products += own.transpose(1, 2, 0) @ own.swapaxes(0, 1)
            for j, members in enumerate(
                np.split(np.arange(len(places)), np.flatnonzero(np.diff(places)) + 1)
            ):
                gram[members] += values[times][:, members].T @ (products[:, j][:, places] * values[times])
    elif is_static and len(used) * psi.size <= 2 * len(positions):
        blocks = np.zeros((len(used) ** 2, psi.size**2))
        for rows in chunks(count, max(len(used) ** 2, psi.size * max(psi.size, points))):
            static, part = regressors.static[rows][:, used], weighting.take(rows)
            products = np.einsum("i,ij,ik->ijk", part.weights, static, static).reshape(len(static), -1)
            blocks += products.T @ part.information(psi.take(rows).values).reshape(len(static), -1)
        whole = blocks.reshape(len(used), len(used), psi.size, psi.size).swapaxes(1, 2)
        flat = places * psi.size + modes
        gram = whole.reshape(len(used) * psi.size, -1)[flat][:, flat]
    else:
        for rows in chunks(count, points * len(positions)):
            designs = curve_designs(obs.take(rows), positions)
            gram += (
                designs.reshape(len(gram), -1) @ weighting.take(rows).apply(designs).reshape(len(gram), -1).T
            )
    return gram
