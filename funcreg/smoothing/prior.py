"""The adaptive penalty, read as a prior: independent coefficients whose variance falls with roughness."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.solvers.ridge import INACTIVE
from funcreg.tuning import TUNING

# A coefficient's precision is size * (1 + rough_s * e) ** power_s * (1 + rough_t * d) ** power_t, over the
# response's variance. The search works on the logs of the first three; an inactive term's size is infinite.
PARAMETERS = ("size", "rough_s", "rough_t", "power_s", "power_t")
SIZE, ROUGH_S, ROUGH_T, POWER_S, POWER_T = range(5)
LOWER, UPPER = np.array([-40, -16, -16, -3, 0.0]), np.array([25, 12, 12, 9, 9.0])
# Shrinking pays only for three or more coefficients (Stein, 1956). Fewer get this all but flat log size.
_FEWEST_SHRUNK, _FLAT_SIZE = 3, -7.0
# So many columns without a curve or a spline keep their own smoothness along t; more must share one.
_MOST_NARROW = 40
_LARGEST_EXPONENT = 40.0


def to_table(parameters: Array) -> Array:
    """Return the parameters as ``lam`` shows them."""
    return np.hstack([np.exp(parameters[:, :POWER_S]), parameters[:, POWER_S:]])


def from_table(table: Array) -> Array:
    """Undo `to_table`."""
    return np.hstack([np.log(table[:, :POWER_S]), table[:, POWER_S:]])


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of the population's terms, as a function of their (terms, 5) parameters.

    Attributes
    ----------
    blocks : sequence of Block
    roughness : ndarray of shape (L,)
        Of the response's modes.
    variance : float
        Of the response, on the scale of the link.
    inflation : ndarray of shape (terms, L), or None
        Factors on the variance of the modes that stand out of the prior.
    """

    blocks: Sequence[Block]
    roughness: Array
    variance: float
    inflation: Array | None = None

    @cached_property
    def owners(self) -> Array:
        """The term of each column."""
        return np.repeat(np.arange(len(self.blocks)), [block.width for block in self.blocks])

    @cached_property
    def _column_roughness(self) -> Array:
        return np.concatenate([block.column_roughness for block in self.blocks])

    @cached_property
    def orders(self) -> Array:
        """The order of each term."""
        return np.array([block.order for block in self.blocks])

    @cached_property
    def is_functional(self) -> Array:
        """Which terms read a curve or a spline, and so have many coefficients to guess."""
        return np.array([bool(block.factors) for block in self.blocks])

    @cached_property
    def is_product(self) -> Array:
        """Which terms multiply several curves or splines."""
        return np.array([len(block.factors) > 1 for block in self.blocks])

    @cached_property
    def shares_t(self) -> Array:
        """Which terms have one shape along t between them, which lets one decomposition solve them all."""
        crowded = sum(block.width for block in self.blocks if not block.factors) > _MOST_NARROW
        alone = [block.is_intercept or block.varies_in_time or block.constant for block in self.blocks]
        return ~np.array(alone) & (self.is_functional | crowded) | (
            self.is_functional & (len(self.roughness) == 1)
        )

    @cached_property
    def is_curve(self) -> Array:
        """Which terms have coefficients that are curves in t alone, with a prior of their own."""
        return ~self.shares_t & np.array([len(block.roughness) == 1 for block in self.blocks])

    @cached_property
    def _is_shrunk(self) -> Array:
        modes = len(self.roughness)
        counts = [
            block.width * (1 if block.constant else modes) - block.is_intercept for block in self.blocks
        ]
        return np.array(counts) >= _FEWEST_SHRUNK

    @cached_property
    def centre(self) -> Array:
        """The parameters that are likeliest before any data are seen."""
        centre = np.where(self.orders[:, None] > 1, TUNING.higher_order_centre, TUNING.centre)
        centre[~self._is_shrunk, SIZE] = _FLAT_SIZE
        return centre

    def precision(self, parameters: Array) -> Array:
        """Return the (p, L) prior precision. The intercept's level is free."""
        own = parameters[self.owners]
        along_s = own[:, POWER_S] * np.log1p(np.exp(own[:, ROUGH_S]) * self._column_roughness)
        rows = np.exp(np.minimum(own[:, SIZE] + along_s, _LARGEST_EXPONENT))
        rows[np.isinf(own[:, SIZE])] = INACTIVE
        along_t = parameters[:, POWER_T, None] * np.log1p(
            np.exp(parameters[:, ROUGH_T, None]) * self.roughness
        )
        modes = np.exp(np.minimum(along_t, _LARGEST_EXPONENT)) / self.variance
        modes /= 1.0 if self.inflation is None else self.inflation
        for row, block in zip(modes, self.blocks, strict=True):
            row[0] *= not block.is_intercept
            row[1:] *= INACTIVE if block.constant else 1.0
        return rows[:, None] * modes[self.owners]

    def coordinates(self, parameters: Array) -> list[tuple[Array, int]]:
        """Return the free parameters, each as the terms that it moves together and its column."""
        active, found = np.isfinite(parameters[:, SIZE]) & self._is_shrunk, []
        for j in np.flatnonzero(active).tolist():
            block, kinds = self.blocks[j], [SIZE]
            # The likelihood would free a product's minor components, which extrapolate badly.
            kinds += [ROUGH_S, POWER_S] * bool(np.ptp(block.roughness) and not self.is_product[j])
            kinds += [ROUGH_T, POWER_T] * (
                len(self.roughness) > 1 and not (self.shares_t[j] or block.constant)
            )
            found += [(np.arange(len(active)) == j, kind) for kind in kinds]
        if len(self.roughness) > 1 and (active & self.shares_t).any():
            # Inactive terms follow, so that they are in step when they become active.
            found += [(self.shares_t, ROUGH_T), (self.shares_t, POWER_T)]
        return found

    def slopes(self, parameters: Array, coordinates: Sequence[tuple[Array, int]]) -> tuple[Array, Array]:
        """Return the log precision's derivatives in some free parameters, as (k, p) and (k, L) factors."""
        by_column = np.array([terms[self.owners] for terms, _ in coordinates], dtype=float)
        by_mode = np.ones((len(coordinates), len(self.roughness)))
        for columns, modes, (terms, kind) in zip(by_column, by_mode, coordinates, strict=True):
            own = parameters[terms.argmax()]
            if kind in (ROUGH_T, POWER_T):
                base = np.exp(own[ROUGH_T]) * self.roughness
                modes *= np.log1p(base) if kind == POWER_T else own[POWER_T] * base / (1 + base)
            elif kind != SIZE:
                base = np.exp(own[ROUGH_S]) * self._column_roughness
                columns *= np.log1p(base) if kind == POWER_S else own[POWER_S] * base / (1 + base)
            if terms[0] and self.blocks[0].is_intercept:
                modes[0] = 0.0
        return by_column, by_mode
