"""The design for some curves, kept in factored form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funcreg._typing import Array, Rows
from funcreg.design.functions import Functions, SharedTimes


class RandomColumns(NamedTuple):
    """A random term: each curve's group (-1 for a new one), its (n, c) columns, and the number of groups."""

    codes: Array
    columns: Array
    size: int


@dataclass(frozen=True, eq=False)
class Regressors:
    """What multiplies the coefficients: the mean of curve i at time t is ``z_i(t)' theta psi(t)``.

    The rows of theta belong to the static columns, then the varying ones, then each random term's groups.

    Attributes
    ----------
    static : ndarray of shape (n, p)
    varying : ndarray of shape (n, m, p), or None
        The columns that depend on the response's time.
    random : tuple of RandomColumns
    """

    static: Array
    varying: Array | None = None
    random: tuple[RandomColumns, ...] = ()

    @property
    def n_fixed(self) -> int:
        """The number of columns other than the groups'."""
        return self.static.shape[1] + (0 if self.varying is None else self.varying.shape[2])

    def take(self, rows: Rows) -> "Regressors":
        """Return some of the curves."""
        random = tuple(RandomColumns(term.codes[rows], term.columns[rows], term.size) for term in self.random)
        return Regressors(self.static[rows], None if self.varying is None else self.varying[rows], random)

    def compact(self) -> tuple["Regressors", Array]:
        """Return the same curves with only their own groups, and the rows of theta that these use."""
        start, used, random = self.n_fixed, [np.arange(self.n_fixed)], []
        for codes, columns, size in self.random:
            known = np.unique(codes[codes >= 0])
            used += [start + j * size + known for j in range(columns.shape[1])]
            start += size * columns.shape[1]
            if len(known):
                places = np.where(codes < 0, -1, np.searchsorted(known, codes))
                random.append(RandomColumns(places, columns, len(known)))
        return Regressors(self.static, self.varying, tuple(random)), np.concatenate(used)

    def predict(self, theta: Array, psi: Array | Functions) -> Array:
        """Return the (..., n, m) means of (..., p, L) coefficients; the population's, if groups have none."""
        psi = SharedTimes(psi) if isinstance(psi, np.ndarray) else psi
        n_static, start = self.static.shape[1], self.n_fixed
        coefficients = self.static @ theta[..., :n_static, :]
        for codes, columns, size in self.random if theta.shape[-2] > start else ():
            for column in columns.T:
                coefficients += theta[..., start + codes, :] * (column * (codes >= 0))[:, None]
                start += size
        means = psi.expand(coefficients)
        if self.varying is not None:
            means += psi.weigh_columns(self.varying, theta[..., n_static : self.n_fixed, :])
        return means

    def total_score(self, rows: Array, psi: Functions) -> Array:
        """Return the sum of ``X_i' r_i`` over the curves, as (..., n_fixed, L) for (..., n, m) rows."""
        score = self.static.T @ psi.contract(rows)
        if self.varying is None:
            return score
        return np.concatenate([score, psi.column_scores(self.varying, rows)], axis=-2)

    def scores(self, rows: Array, psi: Functions) -> Array:
        """Return ``X_i' r_i`` for each curve, as (n, n_fixed, L)."""
        scores = self.static[:, :, None] * psi.contract(rows)[:, None, :]
        if self.varying is None:
            return scores
        own = psi.contract(np.moveaxis(self.varying, 2, 0) * rows)
        return np.concatenate([scores, own.swapaxes(0, 1)], axis=1)

    def at_points(self, count: int, columns: Array | slice = slice(None)) -> Array:
        """Return all or some of the fixed columns at each of `count` points, as (n, m, columns)."""
        static = np.broadcast_to(self.static[:, None], (len(self.static), count, self.static.shape[1]))
        whole = static if self.varying is None else np.concatenate([static, self.varying], axis=2)
        return whole[..., columns] if isinstance(columns, slice) else whole.take(columns, axis=2)
