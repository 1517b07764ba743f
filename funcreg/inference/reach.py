"""How far the training predictors reach, so that predictions far beyond them can be flagged."""

from dataclasses import dataclass

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.design.design import Design
from funcreg.inference.bands import spaced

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
        for name, factor in design.factors.items():
            if factor.takes_curve:
                features = _features(design, name, data)
                features = features.reshape(-1, features.shape[-1])
                values, vectors = np.linalg.eigh(features.T @ features)
                whitening = vectors / np.sqrt(values + _RIDGE * values.sum())
                maps[name] = whitening / np.linalg.norm(features @ whitening, axis=1).max()
        return cls(maps)

    def notes(self, design: Design, data: Dataset) -> list[str]:
        """Name the subjects whose predictors lie far outside the training curves."""
        notes = []
        for name, matrix in self.maps.items():
            parts = (_features(design, name, data.take(rows)) for rows in chunks(len(data), 10 * len(matrix)))
            distances = np.concatenate([np.linalg.norm(part @ matrix, axis=2).max(axis=1) for part in parts])
            if (far := distances > _FAR).any():
                label = design.factors[name].expression.label
                notes.append(
                    f"{far.sum()} of {len(data)} curves of {label} lie far outside the training curves "
                    f"({listed(data.index[far])}), up to {distances.max():.1f} times as far from the mean as "
                    "any of them. Check their units: such predictions are extrapolations, and those of "
                    "higher-order terms run away."
                )
        return notes


def _features(design: Design, name: str, data: Dataset) -> Array:
    grid = design.response.points()
    features = design.factors[name].features(data, grid[spaced(len(grid), _TIMES)])
    return features if features.ndim == 3 else features[:, None]
