"""The columns of one term."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array


@dataclass(frozen=True, eq=False)
class Block:
    """A term's columns: each scalar column times each product of features, centred and scaled.

    Attributes
    ----------
    name : str
        The term.
    factors : tuple of str
        Its special factors, sorted, with repeats.
    monomials : ndarray of shape (M, len(factors))
        The feature that each product takes from each factor.
    weights, roughness : ndarray of shape (M,)
        Of each product.
    mixing : dict
        The term's c scalar columns are the sum of each named term's coded columns times its matrix.
    spills : dict
        The same columns in terms of the coded columns of the terms with fewer special factors.
    start : int
        The position of the first column in the design.
    means : ndarray of shape (c * M,)
    scale : float
    varies_in_time, is_grouping : bool
        Whether a factor does or is.
    """

    name: str
    factors: tuple[str, ...]
    monomials: Array
    weights: Array
    roughness: Array
    mixing: dict[str, Array]
    spills: dict[str, Array]
    start: int
    means: Array
    scale: float
    varies_in_time: bool
    is_grouping: bool

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.means)

    @property
    def columns(self) -> slice:
        """The positions of the columns in the design."""
        return slice(self.start, self.start + self.width)

    @property
    def is_intercept(self) -> bool:
        """Whether this is the column of ones."""
        return self.name == "Intercept" and not self.factors

    @property
    def order(self) -> int:
        """The degree of the term in the special factors; 1 if it has none."""
        return max(len(self.factors), 1)

    @property
    def column_roughness(self) -> Array:
        """The roughness of each column."""
        return np.tile(self.roughness, self.width // len(self.roughness))

    def values(self, features: Mapping[str, Array], scalars: Mapping[str, Array]) -> Array:
        """Return the columns, (n, width) or, if they vary in time, (n, m, width)."""
        result = self.weights
        for name, positions in zip(self.factors, self.monomials.T, strict=True):
            result = result * self._per_time(features[name])[..., positions]
        mixed = np.sum([scalars[name] @ matrix for name, matrix in self.mixing.items()], axis=0)
        result = self._per_time(mixed)[..., None] * result[..., None, :]
        result = result.reshape(*result.shape[:-2], self.width)
        result -= self.means
        result /= self.scale
        return result

    def _per_time(self, array: Array) -> Array:
        return array[:, None] if self.varies_in_time and array.ndim == 2 else array
