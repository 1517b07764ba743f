"""How far the training predictors reach, so that predictions far beyond them get a note and wider bands."""

from dataclasses import dataclass

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.design.design import Design
from funcreg.inference.bands import spaced
from funcreg.terms import Factor
from funcreg.terms.kernel import KernelFactor

# A predictor is far outside at this multiple of the farthest training curve's distance.
_FAR = 2.0
# This share of the total variance is added in every direction, so that tiny ones do not decide.
_RIDGE = 0.01
_MOST_CURVES = 4000
_TIMES = 12


@dataclass(frozen=True, eq=False)
class Reach:
    """For each factor that reads a curve, the map whose norm is one at the farthest training curve."""

    maps: dict[str, Array]

    @classmethod
    def of(cls, design: Design, data: Dataset) -> "Reach":
        """Measure the training curves."""
        data, maps = data.take(spaced(len(data), _MOST_CURVES)), {}
        for name, reader in _readers(design).items():
            features = _features(design, reader, data)
            features = features.reshape(-1, features.shape[-1])
            values, vectors = np.linalg.eigh(features.T @ features)
            whitening = vectors / np.sqrt(values + _RIDGE * values.sum())
            maps[name] = whitening / np.linalg.norm(features @ whitening, axis=1).max()
        return cls(maps)

    def notes(self, design: Design, data: Dataset) -> list[str]:
        """Name the subjects that lie far outside the training curves, or far from each of them."""
        notes, readers, named = [], _readers(design), np.zeros(len(data), dtype=bool)
        for name, matrix in self.maps.items():
            reader = readers[name]
            parts = (
                _features(design, reader, data.take(rows)) for rows in chunks(len(data), 10 * len(matrix))
            )
            distances = np.concatenate([np.linalg.norm(part @ matrix, axis=2).max(axis=1) for part in parts])
            if (far := distances > _FAR).any():
                named |= far
                notes.append(
                    f"{far.sum()} of {len(data)} curves of {reader.label} lie far outside the training "
                    f"curves ({listed(data.index[far])}), up to {distances.max():.1f} times as far from the "
                    "mean as any of them. Check their units: such predictions are extrapolations, and those "
                    "of higher-order terms run away."
                )
        for name, kernel in _kernels(design).items():
            if (far := (kernel.remoteness(data) > _FAR) & ~named).any():
                notes.append(
                    f"{far.sum()} of {len(data)} subjects resemble no training subject in {kernel.label} "
                    f"({listed(data.index[far])}). Their predictions are extrapolations, as {name} has "
                    "nothing nearby to go by."
                )
        return notes


def unresolved_variance(design: Design, theta: Array, data: Dataset, times: Array) -> Array:
    """Return the (n, m) variance that kernel terms add to a prediction, away from the training subjects.

    A term's columns span only what the training subjects show of it. The rest of the kernel is unseen, and is
    given the size that the fitted part has.
    """
    total = np.zeros((len(data), len(times)))
    for name, kernel in _kernels(design).items():
        if blocks := [block for block in design.fixed if block.factors == (name,)]:
            coded, psi = design.scalar_columns(data), design.response.basis(times)
            scalars = np.hstack([block.scalar_values(coded) / block.scale for block in blocks])
            effects = np.vstack([theta[block.columns] for block in blocks]) @ psi.T
            effects = effects.reshape(scalars.shape[1], -1, len(times))
            sizes = np.einsum("na,akm,bkm,nb->nm", scalars, effects, effects, scalars, optimize=True)
            total += kernel.unresolved(data)[:, None] * np.maximum(sizes, 0)
    return total


def _kernels(design: Design) -> dict[str, KernelFactor]:
    return {name: factor for name, factor in design.factors.items() if isinstance(factor, KernelFactor)}


def _readers(design: Design) -> dict[str, Factor]:
    """Return what reads a curve, under the name that it has or would have in the formula."""
    readers = (reader for factor in design.factors.values() for reader in factor.readers)
    return {f"{reader.kind}({reader.expression.text})": reader for reader in readers}


def _features(design: Design, reader: Factor, data: Dataset) -> Array:
    grid = design.response.points()
    features = reader.features(data, grid[spaced(len(grid), _TIMES)])
    return features if features.ndim == 3 else features[:, None]
