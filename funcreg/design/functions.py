"""L functions of t at the times of some curves, as an operator between coefficients and values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.fft import dct

from funcreg._linalg import chunks
from funcreg._typing import Array, Rows
from funcreg.basis import Basis
from funcreg.basis.cosine import FEW_WAVES, CosineBasis
from funcreg.basis.modes import Modes


class SharedTimes:
    """The (m, L) values on a grid that all curves share."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @property
    def size(self) -> int:
        """L."""
        return self.values.shape[1]

    def take(self, rows: Rows) -> "SharedTimes":
        """Return the functions for some of the curves."""
        return self

    def first(self, count: int) -> "SharedTimes":
        """Return the first few functions."""
        return SharedTimes(self.values[:, :count])

    def expand(self, coefficients: Array) -> Array:
        """Turn (..., n, L) coefficients into (..., n, m) curves."""
        return _multiply(coefficients, self.values.T)

    def contract(self, rows: Array) -> Array:
        """Turn (..., n, m) curves into their (..., n, L) inner products with the functions."""
        return _multiply(rows, self.values)

    def contract_squares(self, rows: Array) -> Array:
        """Do so with the squares of the functions."""
        if rows.ndim == 1:
            return np.einsum("m,ml,ml->l", rows, self.values, self.values)
        return _multiply(rows, self.values**2)

    def weigh_columns(self, columns: Array, theta: Array) -> Array:
        """Return the (..., n, m) sum of (n, m, p) columns times their (..., p, L) coefficient functions."""
        functions = self.expand(theta).reshape(-1, columns.shape[2], columns.shape[1])
        return (columns.swapaxes(0, 1) @ functions.T).T.reshape(*theta.shape[:-2], *columns.shape[:2])

    def column_scores(self, columns: Array, rows: Array) -> Array:
        """Apply the transpose of `weigh_columns` to (..., n, m) rows."""
        totals = columns.transpose(1, 2, 0) @ rows.reshape(-1, *rows.shape[-2:]).T
        return self.contract(totals.T).reshape(*rows.shape[:-2], columns.shape[2], -1)


class Waves(SharedTimes):
    """Many cosines on their own even grid, which the cosine transform applies without their values."""

    def __init__(self, basis: CosineBasis, times: Array) -> None:
        self._basis, self._times, self._found = basis, times, np.empty((len(times), 0))

    @property
    def size(self) -> int:
        """L."""
        return self._basis.size

    @property
    def values(self) -> Array:  # type: ignore[override]
        """The (m, L) values, which are slow to find."""
        return self._leading(self.size)

    def _cut(self, count: int) -> CosineBasis:
        return replace(self._basis, size=count, points=len(self._times))

    def _leading(self, count: int) -> Array:
        if count > self._found.shape[1]:
            self._found = self._cut(count)(self._times)
        return self._found[:, :count]

    def first(self, count: int) -> SharedTimes:
        """Return the first few functions."""
        if count >= self.size:
            return self
        return (
            Waves(self._cut(count), self._times) if count > FEW_WAVES else SharedTimes(self._leading(count))
        )

    def expand(self, coefficients: Array) -> Array:
        """Turn (..., n, L) coefficients into (..., n, m) curves."""
        points = len(self._times)
        return dct(coefficients * np.sqrt(points), 3, points, norm="ortho", overwrite_x=True)

    def contract(self, rows: Array) -> Array:
        """Turn (..., n, m) curves into their (..., n, L) inner products with the functions."""
        return self._basis.transform(rows)

    def contract_squares(self, rows: Array) -> Array:
        """Do so with the squares of the functions, each of which is one plus a cosine twice as fast."""
        sums = dct(rows) / 2
        # Beyond the last frequency of the grid, the cosines come back with the opposite sign.
        doubled = np.concatenate([sums, 0 * sums[..., :1], -sums[..., :0:-1]], axis=-1)
        return sums[..., :1] + doubled[..., : 2 * self.size : 2] * (np.arange(self.size) > 0)


@dataclass(frozen=True, eq=False)
class OwnTimes:
    """The functions at each curve's own times, kept as a sparse (n * m, k) basis and a (k, L) rotation."""

    basis: sparse.csr_array
    rotation: Array
    points: int

    @property
    def size(self) -> int:
        """L."""
        return self.rotation.shape[1]

    @property
    def values(self) -> Array:
        """The (n, m, L) values. Only for a few curves at a time."""
        return (self.basis @ self.rotation).reshape(-1, self.points, self.size)

    def take(self, rows: Rows) -> "OwnTimes":
        """Return the functions for some of the curves."""
        if isinstance(rows, slice) and rows.step is None:
            start, stop, _ = rows.indices(count := self.basis.shape[0] // self.points)
            if stop - start == count:
                return self
            return replace(self, basis=self.basis[start * self.points : stop * self.points])
        places = np.arange(self.basis.shape[0]).reshape(-1, self.points)[rows]
        return replace(self, basis=self.basis[places.ravel()])

    def first(self, count: int) -> "OwnTimes":
        """Return the first few functions."""
        if count == self.size:
            return self
        part = replace(self, rotation=self.rotation[:, :count])
        vars(part)["_by_curve"] = self._by_curve
        return part

    @cached_property
    def _by_curve(self) -> sparse.csr_array:
        """The basis with each curve in columns of its own."""
        (rows, size), starts = self.basis.shape, self.basis.indptr
        kind = starts.dtype if rows // self.points * size < 2**31 else np.int64
        offsets = np.repeat(
            np.arange(rows // self.points, dtype=kind) * size, np.diff(starts[:: self.points])
        )
        shape = (rows, rows // self.points * size)
        return sparse.csr_array((self.basis.data, self.basis.indices + offsets, starts), shape=shape)

    def expand(self, coefficients: Array) -> Array:
        """Turn (..., n, L) coefficients into (..., n, m) curves."""
        flat = _multiply(coefficients, self.rotation.T).reshape(-1, self._by_curve.shape[1])
        return (self._by_curve @ flat.T).T.reshape(*coefficients.shape[:-1], self.points)

    def contract(self, rows: Array) -> Array:
        """Turn (..., n, m) curves into their (..., n, L) inner products with the functions."""
        products = (self._by_curve.T @ rows.reshape(-1, self.basis.shape[0]).T).T
        return _multiply(products.reshape(*rows.shape[:-1], -1), self.rotation)

    def weigh_columns(self, columns: Array, theta: Array) -> Array:
        """Return the (..., n, m) sum of (n, m, p) columns times their (..., p, L) coefficient functions."""
        in_basis = _multiply(theta, self.rotation.T).reshape(-1, columns.shape[2], len(self.rotation))
        total = sum(
            (self.basis @ in_basis[:, j].T).T * columns[..., j].ravel() for j in range(columns.shape[2])
        )
        return np.reshape(total, (*theta.shape[:-2], *columns.shape[:2]))

    def column_scores(self, columns: Array, rows: Array) -> Array:
        """Apply the transpose of `weigh_columns` to (..., n, m) rows."""
        flat = rows.reshape(-1, self.basis.shape[0])
        totals = [(self.basis.T @ (flat * columns[..., j].ravel()).T).T for j in range(columns.shape[2])]
        return _multiply(np.stack(totals, 1), self.rotation).reshape(*rows.shape[:-2], len(totals), -1)


Functions: TypeAlias = SharedTimes | OwnTimes


def functions_at(basis: Basis, times: Array, modes: Modes | None = None) -> Functions:
    """Return a basis, or its modes, at (m,) shared times or at (n, m) own times padded with NaN."""
    modes = modes or Modes(None, np.empty(0))
    if times.ndim == 1:
        if isinstance(basis, CosineBasis) and basis.transforms(times):
            return Waves(basis, times)
        return SharedTimes(modes.of(basis(times)))
    flat = times.ravel()
    parts = [sparse.csr_array(basis(flat[rows])) for rows in chunks(len(flat), basis.size)]
    return OwnTimes(sparse.vstack(parts, format="csr"), modes.of(np.eye(basis.size)), times.shape[1])


def _multiply(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix`` as one product, which is much faster than one for each leading index."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])
