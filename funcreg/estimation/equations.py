"""Dense normal equations: their accumulation, the elimination of groups, and their factorization."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from funcreg._linalg import chunks, invert_cholesky
from funcreg._typing import Array
from funcreg.design.regressors import Regressors
from funcreg.estimation.problem import Problem

_SINGULAR = 1e-11


class Factorization:
    """A Cholesky factor, or a generalized inverse if the matrix is singular. The matrix is overwritten."""

    def __init__(self, matrix: Array) -> None:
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
        return lapack.dpotrs(self._lower, right.reshape(-1, right.shape[-1]).T, lower=True)[0].T.reshape(
            right.shape
        )

    @cached_property
    def root(self) -> Array:
        """A matrix R with R R' the inverse."""
        return np.triu(lapack.dtrtri(self._lower, lower=True)[0].T) if self._root is None else self._root


def accumulate(problem: Problem, regressors: Regressors, rows: Array) -> Array:
    """Return the sum of ``X_i' w_i Sigma_i^-1 X_i`` over some curves, never holding more than a few X_i."""
    width, size, weights = regressors.n_fixed, len(problem.roughness), problem.obs.weights
    if regressors.varying is not None:
        gram = np.zeros((width * size, width * size))
        for part in chunks(len(rows), problem.obs.y.shape[1] * len(gram)):
            own, weighted = curve_designs(problem, regressors, rows[part])
            gram += own.reshape(-1, len(gram)).T @ weighted.reshape(-1, len(gram))
        return gram
    static = regressors.static[rows]
    if problem.obs.sampling.observed is None:
        return np.kron(static.T @ (static * weights[rows, None]), problem.information[0] / weights[0])
    gram = np.zeros((width**2, size**2))
    for part in chunks(len(rows), width**2):
        products = (static[part, :, None] * static[part, None, :]).reshape(-1, width**2)
        gram += products.T @ problem.information[rows[part]].reshape(-1, size**2)
    return gram.reshape(width, width, size, size).transpose(0, 2, 1, 3).reshape(width * size, -1)


def curve_designs(problem: Problem, regressors: Regressors, rows: Array) -> tuple[Array, Array]:
    """Return ``X_i`` and ``w_i Sigma_i^-1 X_i`` for a few curves."""
    own = regressors.take(rows).stacked(problem.psi_of(rows))
    return own, problem.precision.apply(own, rows) * problem.obs.weights[rows, None, None]


@dataclass(frozen=True, eq=False)
class GroupEquations:
    """The groups' rows of the normal equations, without their penalty.

    Attributes
    ----------
    information : ndarray of shape (groups, L, L)
    cross : ndarray of shape (groups, L, q)
        With the other coefficients.
    right : ndarray of shape (groups, L)
    """

    information: Array
    cross: Array
    right: Array

    @classmethod
    def of(cls, problem: Problem) -> "GroupEquations":
        """Sum the curves' contributions by group."""
        regressors, size = problem.obs.regressors, len(problem.roughness)
        groups, count = regressors.groups, regressors.n_groups
        assert groups is not None
        information, cross = np.zeros((count, size, size)), np.zeros((count, size, regressors.n_fixed * size))
        np.add.at(information, groups, problem.information)
        if regressors.varying is None:
            members = np.split(np.argsort(groups), np.cumsum(np.bincount(groups, minlength=count))[:-1])
            for own, curves in zip(cross.reshape(count, size, -1, size), members, strict=True):
                np.matmul(regressors.static[curves].T, problem.information[curves].swapaxes(0, 1), out=own)
        else:
            for rows in chunks(len(groups), problem.obs.y.shape[1] * cross.shape[2]):
                psi = problem.psi_of(rows)
                weighted = curve_designs(problem, regressors, np.arange(len(groups))[rows])[1]
                for group, own in zip(groups[rows], psi.mT @ weighted, strict=True):
                    cross[group] += own
        return cls(information, cross, regressors.sum_by_group(problem.direction_scores(problem.obs.y)))

    def roots(self, penalty: Array) -> Array:
        """Return for each group a triangular R with R'R the inverse of its penalized information."""
        return invert_cholesky(self.information + np.diag(penalty))
