"""The columns of one term."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
    order : int
        The degree of the term in its predictors.
    constant : bool
        Whether the effect is the same at all times.
    reductions : dict
        For a product, the map from each factor's features to the principal components that it multiplies.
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
    order: int = 1
    constant: bool = False
    reductions: dict[str, Array] = field(default_factory=dict)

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
    def column_roughness(self) -> Array:
        """The roughness of each column."""
        return np.tile(self.roughness, self.width // len(self.roughness))

    def reduced(self, name: str, features: Array) -> Array:
        """Return what the term takes from a factor's features, which lie on the last axis."""
        return features @ self.reductions[name] if name in self.reductions else features

    def scalar_values(self, scalars: Mapping[str, Array]) -> Array:
        """Return the term's (n, c) scalar columns."""
        return np.sum([scalars[name] @ matrix for name, matrix in self.mixing.items()], axis=0)

    def values(self, features: Mapping[str, Array], scalars: Mapping[str, Array]) -> Array:
        """Return the columns, (n, width) or, if they vary in time, (n, m, width)."""
        if len(self.factors) == 1:
            # A lone factor takes all its features in order.
            result = self._per_time(self.reduced(self.factors[0], features[self.factors[0]]))
        else:
            result = self._products(features)
        columns = self._per_time(self.scalar_values(scalars)) / self.scale
        if columns.shape[-1] == 1:
            result = result * columns
        else:
            result = columns[..., None] * result[..., None, :]
            result = result.reshape(*result.shape[:-2], self.width)
        result -= self.means / self.scale
        return result

    def _products(self, features: Mapping[str, Array]) -> Array:
        # With the features on the first axis, each product is of two whole rows, which is much faster.
        own = {
            name: self._per_time(self.reduced(name, features[name])).T.copy() for name in set(self.factors)
        }
        result = self.weights.reshape(-1, 1, *[1] * self.varies_in_time)
        for name, positions in zip(self.factors, self.monomials.T, strict=True):
            taken = own[name][positions]
            result = np.multiply(taken, result, out=taken if taken.size >= result.size else None)
        return result.T

    def _per_time(self, array: Array) -> Array:
        return array[:, None] if self.varies_in_time and array.ndim == 2 else array
