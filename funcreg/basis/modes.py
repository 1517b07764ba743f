"""The modes of a basis: orthonormal functions from smooth to rough, in which every penalty is diagonal."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from funcreg._linalg import eigenpairs, is_mirrored, mirrored_eigenpairs
from funcreg._typing import Array
from funcreg.basis.base import Basis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.knotted import distinct_times, follow_times
from funcreg.basis.registry import MAX_BASIS_SIZE, make_basis

# Above this size the modes of splines are slow to find, and on an even grid they are cosines anyway.
_LARGEST_SPLINE = 400
# Above this size it pays to find the even and the odd modes apart.
_FEW_MODES = 40


@dataclass(frozen=True, eq=False)
class Modes:
    """A rotation of a basis.

    Attributes
    ----------
    rotation : ndarray of shape (k, L), or None
        Each column holds a mode's coefficients. None if the basis functions are the modes.
    roughness : ndarray of shape (L,)
        Increasing numbers like squared frequencies: 0, 1, about 3, ...
    """

    rotation: Array | None
    roughness: Array

    def of(self, values: Array) -> Array:
        """Turn values of the basis functions, on the last axis, into values of the modes."""
        return values if self.rotation is None else values @ self.rotation

    def to_basis(self, coefficients: Array) -> Array:
        """Turn coefficients of the first few modes, on the last axis, into those of the basis functions."""
        count = coefficients.shape[-1]
        if self.rotation is not None:
            return coefficients @ self.rotation[:, :count].T
        return np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, len(self.roughness) - count)])

    def from_basis(self, coefficients: Array) -> Array:
        """Undo `to_basis` for (p, k) coefficients."""
        return coefficients if self.rotation is None else np.linalg.lstsq(self.rotation, coefficients.T)[0].T


def full_basis(times: Array, period: float | None) -> Basis:
    """Return a basis with a function for each of some increasing times, up to the largest size."""
    domain, steps = (float(times[0]), float(times[-1])), np.diff(times)
    size = min(len(times := distinct_times(times)), MAX_BASIS_SIZE)
    if size > _LARGEST_SPLINE and np.ptp(steps) < 0.5 * steps.mean():
        if period is not None:
            return make_basis("fourier", size, domain, period)
        return CosineBasis(size, domain, points=len(times) if len(times) > size else None)
    return follow_times(make_basis("bspline", size, domain, period), times)


def paper_modes(basis: Basis) -> Modes:
    """Return the eigenvectors and eigenvalues of the paper's difference penalty."""
    roughness, rotation = eigenpairs(basis.penalty(2))
    return Modes(rotation, np.where(roughness > 1e-11 * roughness[-1], roughness, 0.0))


@lru_cache(maxsize=8)
def find_modes(basis: Basis, times: tuple[float, ...] | None = None) -> Modes:
    """Return the modes that have mean square one over the domain, or over some times.

    Roughness is curvature plus a little slope, so that only constants have none.
    """
    if basis.size == 1:
        return Modes(None, np.zeros(1))
    tension = basis.roughness(2) + np.pi**2 * basis.roughness(1)
    if basis.is_spectral:
        return Modes(None, np.sqrt(np.diag(tension) / tension[1, 1]))
    if times is None:
        gram = basis.roughness(0)
    else:
        values = basis(np.array(times))
        gram = values.T @ values / len(times)
    # The sum is positive definite even where the times cannot see a basis function.
    metric = gram + tension * np.trace(gram) / np.trace(tension)
    # The modes of a periodic basis come in pairs of one roughness, which must not depend on the solver.
    by_halves = basis.period is None and basis.size > _FEW_MODES and all(map(is_mirrored, (tension, metric)))
    eigenvalues, vectors = (mirrored_eigenpairs if by_halves else eigenpairs)(tension, metric)
    seen = np.sum(vectors * (gram @ vectors), axis=0)
    kept = seen > 1e-9
    eigenvalues, vectors = eigenvalues[kept] / seen[kept], vectors[:, kept] / np.sqrt(seen[kept])
    if basis.sums_to_one:
        # Rounding in a large penalty tilts the constant, which must carry the origin of the data alone.
        vectors[:, 0] = 1.0
        vectors[:, 1:] -= gram.sum(axis=0) @ vectors[:, 1:]
    return Modes(vectors, np.r_[0.0, np.sqrt(eigenvalues[1:] / eigenvalues[1:2])])
