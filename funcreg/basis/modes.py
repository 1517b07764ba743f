"""Rotations of a basis in which its penalty is diagonal."""

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array
from funcreg.basis import Basis


def tension(basis: Basis) -> Array:
    """Return the roughness matrix of the adaptive penalty.

    Curvature leaves the slopes at the ends free, and the added slope term leaves only constants unpenalized.
    """
    return basis.roughness(2) + np.pi**2 * basis.roughness(1)


def relative_roughness(eigenvalues: Array) -> Array:
    """Turn increasing eigenvalues of `tension` into numbers like squared frequencies: 0, 1, about 3, ..."""
    if len(eigenvalues) == 1:
        return np.zeros(1)
    return np.r_[0.0, np.sqrt(eigenvalues[1:] / eigenvalues[1])]


def directions(basis: Basis, paper: bool) -> tuple[Array, Array]:
    """Return a rotation whose columns run from smooth to rough functions, and the roughness of each."""
    if paper:
        roughness, rotation = eigenpairs(basis.penalty(2))
        return rotation, np.where(roughness > 1e-11 * roughness[-1], roughness, 0.0)
    eigenvalues, rotation = eigenpairs(tension(basis), basis.roughness(0))
    return rotation, relative_roughness(eigenvalues)
