"""The solution of dense normal equations, with the groups' coefficients eliminated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.estimation.equations import Factorization, GroupEquations
from funcreg.estimation.problem import System


@dataclass(frozen=True, eq=False)
class Reduced:
    """Unpenalized normal equations for the coefficients other than the groups'."""

    gram: Array
    right: Array

    @classmethod
    def total(cls, parts: Sequence["Reduced"]) -> "Reduced":
        """Add the equations of disjoint sets of curves."""
        first, *rest = parts
        return cls(
            sum((part.gram for part in rest), first.gram), sum((part.right for part in rest), first.right)
        )

    def take(self, positions: Array) -> "Reduced":
        """Return the equations of a model with only some of the coefficients."""
        if len(positions) == len(self.right):
            return self
        return Reduced(self.gram[np.ix_(positions, positions)], self.right[positions])

    def without(self, groups: GroupEquations, roots: Array, members: Array) -> "Reduced":
        """Eliminate the coefficients of some groups."""
        cross = (roots[members] @ groups.cross[members]).reshape(-1, len(self.right))
        right = (roots[members] @ groups.right[members, :, None]).ravel()
        return Reduced(self.gram - cross.T @ cross, self.right - right @ cross)

    def penalized(self, penalty: Array, axes: Array | None = None) -> Array:
        """Add a (p, L) diagonal penalty, given for the columns before their rotation to `axes`."""
        matrix, size = self.gram.copy(), penalty.shape[1]
        if axes is None:
            matrix.flat[:: len(matrix) + 1] += penalty.ravel()
        else:
            for direction in range(size):
                matrix[direction::size, direction::size] += (axes.T * penalty[:, direction]) @ axes
        return matrix


class DenseSystem(System):
    """A direct solution.

    Parameters
    ----------
    reduced : Reduced
    penalty : ndarray
        Of the other columns, and then one row for all groups.
    axes : ndarray or None
        The orthonormal rotation of the columns in which `reduced` was accumulated.
    groups : GroupEquations or None
    """

    def __init__(
        self, reduced: Reduced, penalty: Array, axes: Array | None, groups: GroupEquations | None
    ) -> None:
        self._reduced, self._axes, self._groups = reduced, axes, groups
        self._n_fixed = len(penalty) - (groups is not None)
        self.factor = Factorization(reduced.penalized(penalty[: self._n_fixed], axes))
        self.penalty = penalty
        self.theta = self._restore(self.factor.solve(reduced.right))
        if groups:
            self.group_roots = groups.roots(penalty[-1])
            self.penalty = np.vstack([penalty[:-1], np.tile(penalty[-1], (len(groups.right), 1))])
            self.theta = np.vstack(
                [self.theta, self.solve_groups(groups.right - groups.cross @ self.theta.ravel())]
            )

    def rotate(self, coefficients: Array) -> Array:
        """Turn (..., p, L) coefficients into the flat coordinates of the factorization."""
        rotated = coefficients if self._axes is None else self._axes.T @ coefficients
        return rotated.reshape(*rotated.shape[:-2], -1)

    def _restore(self, flat: Array) -> Array:
        rotated = flat.reshape(*flat.shape[:-1], -1, self.penalty.shape[1])
        return rotated if self._axes is None else self._axes @ rotated

    def solve_groups(self, right: Array) -> Array:
        """Solve each group's own equations for (..., groups, L) right-hand sides."""
        stack = right.reshape(-1, *right.shape[-2:]).transpose(1, 0, 2)
        return (
            (stack @ self.group_roots.transpose(0, 2, 1) @ self.group_roots)
            .transpose(1, 0, 2)
            .reshape(right.shape)
        )

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``."""
        flat = self.rotate(right[..., : self._n_fixed, :])
        if self._groups is None:
            return self._restore(self.factor.solve(flat))
        own, cross = right[..., self._n_fixed :, :], self._groups.cross.reshape(-1, flat.shape[-1])
        fixed = self.factor.solve(flat - self.solve_groups(own).reshape(*flat.shape[:-1], -1) @ cross)
        curves = self.solve_groups(own - (fixed @ cross.T).reshape(own.shape))
        return np.concatenate([self._restore(fixed), curves], axis=-2)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) coefficients with mean zero and covariance ``A^-1``."""
        flat = rng.standard_normal((count, self.factor.root.shape[1])) @ self.factor.root.T
        if self._groups is None:
            return self._restore(flat)
        curves = self.group_noise(rng, count) - self.solve_groups(
            np.tensordot(flat, self._groups.cross, (1, 2))
        )
        return np.concatenate([self._restore(flat), curves], axis=1)

    def group_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, groups, L) errors of the groups' curves, given the other coefficients."""
        if self._groups is None:
            return super().group_noise(rng, count)
        groups, size = self._groups.right.shape
        return (rng.standard_normal((groups, count, size)) @ self.group_roots).transpose(1, 0, 2)

    @cached_property
    def fixed_edf(self) -> Array:
        """The effective degrees of freedom of the columns other than the groups'."""
        size = self.penalty.shape[1]
        width = len(self._reduced.right) // size
        smoother = np.einsum(
            "albl->lab", self.factor.solve(self._reduced.gram).reshape(width, size, width, size)
        )
        axes = np.eye(width) if self._axes is None else self._axes
        return np.einsum("lkb,kb->kl", axes @ smoother, axes)

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        if self._groups is None:
            return self.fixed_edf
        shifts = self.group_roots.transpose(0, 2, 1) @ self.group_roots @ self._groups.cross
        through_fixed = shifts.reshape(-1, shifts.shape[2]) @ self.factor.root
        variances = np.vecdot(through_fixed, through_fixed).reshape(shifts.shape[:2])
        variances += np.sum(self.group_roots**2, axis=1)
        return np.vstack([self.fixed_edf, 1 - self.penalty[-1] * variances])

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        logdet = self.factor.logdet
        if self._groups:
            logdet -= 2 * np.log(np.diagonal(self.group_roots, axis1=1, axis2=2)).sum()
        return float(logdet - np.log(self.penalty[self.penalty > 0]).sum())
