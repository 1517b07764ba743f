"""One ridge regression for each response mode, all on the same columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from funcreg._linalg import column_squares
from funcreg._typing import Array

# A penalty of this size stands for infinity: the coefficient is zero.
INACTIVE = 1e80
# Signal beyond this multiple of the noise's variance is lost in the rounding of the eigenvalues.
_LARGEST_RATIO = 1e12


def is_active(penalty: Array) -> Array:
    """Tell which columns have a coefficient that is not switched off."""
    return penalty.min(axis=1) < INACTIVE**0.5


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """The eigenvectors of the covariance that the wide columns give the data, at some prior variances."""

    wide: Array
    variances: Array
    vectors: Array
    values: Array
    # The root in the eigenvectors.
    root: Array


class Columns:
    """Weighted columns Z = Q R, and the last decomposition made of them.

    Parameters
    ----------
    columns : ndarray of shape (n, p)
    shares : ndarray of shape (p,)
        Which columns may have penalties that are a row factor times a mode factor. One eigendecomposition
        then serves all modes; each of the other, narrow, columns costs a little in every mode.
    """

    def __init__(self, columns: Array, shares: Array) -> None:
        self.columns, self.shares = columns, shares
        self.basis: Array | None = None
        self.root = columns
        if len(columns) > columns.shape[1]:
            self.basis, self.root = qr(columns, mode="economic", check_finite=False)
        self._last: _Spectrum | None = None

    def project(self, targets: Array) -> tuple[Array, Array]:
        """Return Q'Y, and each mode's sum of squares outside the span of the columns."""
        if self.basis is None:
            return targets, np.zeros(targets.shape[1])
        inside = self.basis.T @ targets
        outside = targets - self.basis @ inside
        return inside, column_squares(outside)

    def coordinates(self, rows: Array) -> Array | None:
        """Return all or some of the rows that the columns pool, as rows of Q; None is the identity."""
        if np.array_equal(rows, self.columns):
            return self.basis
        return np.linalg.lstsq(self.root.T, rows.T, rcond=1e-9)[0].T

    def factorize(self, penalty: Array) -> "Ridges":
        """Return the systems ``Z'Z + diag(penalty[:, l])``."""
        wide, variances, gains = self.shares.copy(), np.empty(0), np.zeros(penalty.shape[1])
        if wide.any():
            gains = 1 / penalty[np.argmax(wide)]
            products = penalty[wide] * gains
            wide[wide] = np.ptp(products, axis=1) <= 1e-9 * products[:, 0]
            variances = 1 / penalty[wide, 0]
            variances, gains = variances / variances.max(), gains * variances.max() / gains[0]
        last = self._last
        if not (
            last and np.array_equal(last.wide, wide) and np.all(abs(last.variances / variances - 1) < 1e-11)
        ):
            scaled = self.root[:, wide] * np.sqrt(variances)
            vectors = np.linalg.eigh(scaled @ scaled.T)[1] if wide.any() else np.eye(len(scaled))
            root = vectors.T @ self.root
            self._last = last = _Spectrum(wide, variances, vectors, root[:, wide] ** 2 @ variances, root)
        return Ridges(last, np.minimum(gains, _LARGEST_RATIO / (last.values.max() or 1.0)), penalty[~wide])


class Ridges:
    """The factorized systems, held as ``M = (I + R diag(1 / penalty) R')^-1`` for each mode.

    The wide columns make M diagonal in their eigenvectors, and the narrow ones change it by a low rank.
    """

    def __init__(self, spectrum: _Spectrum, gains: Array, narrow_penalty: Array) -> None:
        self._spectrum, self._penalty = spectrum, narrow_penalty
        self._wide, self._narrow = spectrum.root[:, spectrum.wide], spectrum.root[:, ~spectrum.wide]
        self._prior = np.outer(spectrum.variances, gains)
        self._keep = 1 / (1 + np.outer(spectrum.values, gains))
        count = self._narrow.shape[1]
        products = (self._narrow[:, :, None] * self._narrow[:, None]).reshape(len(self._narrow), count**2)
        systems = (self._keep.T @ products).reshape(len(gains), count, count)
        diagonals = np.einsum("lcc->lc", systems)
        # The addition is of the size of the rounding error, and settles columns that repeat each other.
        diagonals += narrow_penalty.T + 1e-13 * diagonals
        lower = np.linalg.cholesky(systems) if count != 1 else np.sqrt(systems)
        self._pivots = np.einsum("lcc->cl", lower) ** 2
        self._inverse_root = np.linalg.inv(lower) if count != 1 else 1 / lower

    def _solve_narrow(self, right: Array) -> Array:
        stack = right.reshape(int(np.prod(right.shape[:-2])), *right.shape[-2:]).transpose(2, 0, 1)
        return (stack @ self._inverse_root.mT @ self._inverse_root).transpose(1, 2, 0).reshape(right.shape)

    def _join(self, wide: Array, narrow: Array) -> Array:
        result = np.empty((*wide.shape[:-2], len(self._spectrum.wide), wide.shape[-1]))
        result[..., self._spectrum.wide, :], result[..., ~self._spectrum.wide, :] = wide, narrow
        return result

    def fit(self, projected: Array) -> tuple[Array, Array]:
        """Return the (p, L) coefficients for Q'Y, and the part of Q'Y that they leave."""
        rotated = self._spectrum.vectors.T @ projected
        narrow = self._solve_narrow(self._narrow.T @ (self._keep * rotated))
        left = self._keep * (rotated - self._narrow @ narrow)
        return self._join(self._prior * (self._wide.T @ left), narrow), self._spectrum.vectors @ left

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides of shape (..., p, L)."""
        wide = self._spectrum.wide
        spread = self._prior * right[..., wide, :]
        seen = self._keep * (self._wide @ spread)
        narrow = self._solve_narrow(right[..., ~wide, :] - self._narrow.T @ seen)
        seen += self._keep * (self._narrow @ narrow)
        return self._join(spread - self._prior * (self._wide.T @ seen), narrow)

    @cached_property
    def _low_rank(self) -> Array:
        """The (r, L, c) factor of what the narrow columns take from M."""
        return (self._narrow @ self._inverse_root.mT).swapaxes(0, 1) * self._keep[:, :, None]

    def _diagonal(self, rows: Array) -> Array:
        """Return ``u' M u`` for rows u in the eigenvectors, as (rows, L)."""
        taken = (rows @ self._low_rank.reshape(len(self._keep), -1)).reshape(
            len(rows), *self._low_rank.shape[1:]
        )
        return rows**2 @ self._keep - np.einsum("nlc,nlc->nl", taken, taken)

    def remainders(self, coordinates: Array | None) -> Array:
        """Return one minus the (n, L) leverages of rows of Q; None stands for the identity."""
        if coordinates is None:
            return np.maximum(self._diagonal(self._spectrum.vectors), 1e-14)
        outside = np.maximum(1 - np.vecdot(coordinates, coordinates), 0)
        return np.maximum(outside[:, None] + self._diagonal(coordinates @ self._spectrum.vectors), 1e-14)

    def curvature(self, shifts: Array) -> Array:
        """Return the products ``(R a)' M (R b)``, summed over modes, of (k, p, L) coefficients."""
        moved = self._spectrum.root @ shifts
        taken = (
            (moved.transpose(2, 0, 1) @ self._low_rank.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(moved), -1)
        )
        return (moved * self._keep).reshape(len(moved), -1) @ moved.reshape(
            len(moved), -1
        ).T - taken @ taken.T

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        narrow = 1 - self._penalty * np.sum(self._inverse_root**2, axis=1).T
        return np.maximum(self._join(self._prior * self._diagonal(self._wide.T), narrow), 0)

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of the systems minus that of the positive part of the penalty."""
        narrow = np.log(self._pivots / np.where(self._penalty > 0, self._penalty, 1.0))
        return float(narrow.sum() - np.log(self._keep).sum())
