"""The design for some curves, kept in factored form."""

from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class Regressors:
    """What multiplies the coefficients: the mean of curve i at time t is ``z_i(t)' theta psi(t)``.

    The rows of theta belong to the static columns, then the varying ones, then the groups. The response
    basis `psi` is (m, L), or (n, m, L) if the curves have their own times.

    Attributes
    ----------
    static : ndarray of shape (n, p)
    varying : ndarray of shape (n, m, p), or None
        The columns that depend on the response's time.
    groups : ndarray of shape (n,), or None
        Each curve's group, or -1 for none.
    n_groups : int
    """

    static: Array
    varying: Array | None = None
    groups: Array | None = None
    n_groups: int = 0

    @property
    def n_fixed(self) -> int:
        """The number of columns other than the groups'."""
        return self.static.shape[1] + (0 if self.varying is None else self.varying.shape[2])

    def take(self, rows: Rows) -> "Regressors":
        """Return some of the curves."""
        varying, groups = (None if part is None else part[rows] for part in (self.varying, self.groups))
        return Regressors(self.static[rows], varying, groups, self.n_groups)

    def predict(self, theta: Array, psi: Array) -> Array:
        """Return the (..., n, m) means for (..., p, L) coefficients; without groups, the population's."""
        n_static = self.static.shape[1]
        coefficients = self.static @ theta[..., :n_static, :]
        if self.groups is not None and theta.shape[-2] > self.n_fixed:
            coefficients += theta[..., self.n_fixed + self.groups, :] * (self.groups >= 0)[:, None]
        means = expand(coefficients, psi)
        if self.varying is not None:
            part = theta[..., n_static : self.n_fixed, :]
            if psi.ndim == 2:
                means += np.einsum("nmp,...pm->...nm", self.varying, part @ psi.T, optimize=part.ndim > 2)
            else:
                means += np.einsum("nmp,nml,...pl->...nm", self.varying, psi, part, optimize=True)
        return means

    def scores(self, rows: Array, psi: Array) -> Array:
        """Return ``X_i' r_i`` for each curve, as (n, n_fixed, L)."""
        scores = self.static[:, :, None] * contract(rows, psi)[:, None, :]
        if self.varying is None:
            return scores
        return np.concatenate([scores, (self.varying * rows[..., None]).transpose(0, 2, 1) @ psi], axis=1)

    def total_score(self, rows: Array, psi: Array, with_groups: bool = False) -> Array:
        """Return the sum of the curves' scores, as (n_fixed, L) or with the groups' rows below."""
        products = contract(rows, psi)
        parts = [self.static.T @ products]
        if self.varying is not None and psi.ndim == 2:
            parts.append(np.einsum("nmp,nm->pm", self.varying, rows) @ psi)
        elif self.varying is not None:
            parts.append(np.tensordot(self.varying * rows[..., None], psi, axes=((0, 1), (0, 1))))
        if with_groups and self.groups is not None:
            parts.append(self.sum_by_group(products))
        return np.vstack(parts)

    def sum_by_group(self, rows: Array) -> Array:
        """Add up the (n, L) rows of each group."""
        totals = np.zeros((self.n_groups, rows.shape[1]))
        np.add.at(totals, np.asarray(self.groups), rows)
        return totals

    def stacked(self, psi: Array) -> Array:
        """Return each curve's own design matrix, as (n, m, n_fixed * L). Only for a few curves at a time."""
        n, m = len(self.static), psi.shape[-2]
        columns = np.broadcast_to(self.static[:, None], (n, m, self.static.shape[1]))
        if self.varying is not None:
            columns = np.concatenate([columns, self.varying], axis=2)
        return (columns[..., None] * psi[..., None, :]).reshape(n, m, -1)


def expand(coefficients: Array, psi: Array) -> Array:
    """Turn (..., n, L) coefficients into (..., n, m) curves."""
    return coefficients @ psi.T if psi.ndim == 2 else (psi @ coefficients[..., None])[..., 0]


def contract(rows: Array, psi: Array) -> Array:
    """Turn (n, m) curves into their (n, L) inner products with the basis."""
    return rows @ psi if psi.ndim == 2 else (rows[:, None] @ psi)[:, 0]
