"""The minimization of an objective over the logs of the adaptive penalty's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from funcreg._typing import Array
from funcreg.estimation.penalty import SIZE, AdaptivePenalty, typical_logs

# Logs of the parameters give a value on the scale of a deviance, and a function for its gradient.
Objective: TypeAlias = Callable[[Array], tuple[float, Callable[[], Array]]]

# For each of the five parameters: bounds on its log, and how strongly it is drawn to its typical value.
_LOWER, _UPPER = np.array([-23, -12, -12, -1, -1.0]), np.array([20, 10, 10, 1.6, 1.6])
PULL = np.array([1, 1, 1, 36, 36]) / 30
_GRADIENT_TOLERANCE = 0.1
EVALUATIONS = 150
# Steps in the log size that are tried before a term's first search, since the criterion has plateaus.
SCAN = (4.0, 0.0, -4.0, -8.0, -13.0)


@dataclass(frozen=True, eq=False)
class Choice:
    """The (terms, 5) logs of the penalty's parameters, and whether their search converged.

    `caution` is to be added to the logs once all searching is done.
    """

    logs: Array
    converged: bool = True
    caution: Array | float = 0.0


class Coordinates:
    """The free parameters of some terms as one vector, scaled so that all are drawn equally hard."""

    def __init__(
        self, family: AdaptivePenalty, start: Array, share_t: bool, typical: Array | None = None
    ) -> None:
        ties = family.ties(share_t)
        self._free, self._start = ties >= 0, start
        self._numbers = ties[self._free]
        self._kinds = np.zeros(self._numbers.max(initial=-1) + 1, dtype=int)
        self._kinds[self._numbers] = np.nonzero(self._free)[1]
        self._scale = np.sqrt(PULL / PULL[SIZE])[self._kinds]
        self.typical = self.vector(typical_logs(family.blocks) if typical is None else typical)
        self.bounds = np.c_[_LOWER[self._kinds], _UPPER[self._kinds]] * self._scale[:, None]

    def limit_size(self, least: float) -> None:
        """Keep every log size above a value."""
        self.bounds[self._kinds == SIZE, 0] = least

    def vector(self, logs: Array) -> Array:
        """Average the tied parameters."""
        return self._scale * np.bincount(self._numbers, logs[self._free]) / np.bincount(self._numbers)

    def logs(self, vector: Array) -> Array:
        """Spread a vector over the terms."""
        logs = self._start.copy()
        logs[self._free] = (vector / self._scale)[self._numbers]
        return logs

    def gradient(self, slopes: Array) -> Array:
        """Turn derivatives in the logs into derivatives in the vector."""
        return np.bincount(self._numbers, slopes[self._free]) / self._scale

    def spread_gradient(self, gradient: Array) -> Array:
        """Return derivatives in the logs that add up to a gradient in the vector."""
        slopes = np.zeros(self._start.shape)
        slopes[self._free] = (gradient * self._scale / np.bincount(self._numbers))[self._numbers]
        return slopes


def drawn_in(objective: Objective, space: Coordinates) -> Callable[[Array], tuple[float, Array]]:
    """Add a weak pull towards typical values, which keeps a small sample from overfitting the objective."""

    def total(vector: Array) -> tuple[float, Array]:
        value, slopes = objective(space.logs(vector))
        away = vector - space.typical
        return value + PULL[SIZE] * away @ away, space.gradient(slopes()) + 2 * PULL[SIZE] * away

    return total


def descend(objective: Objective, space: Coordinates, start: Array, budget: int = EVALUATIONS) -> Choice:
    """Minimize an objective, with its pull, from the logs `start`, in about `budget` evaluations."""
    if not len(space.typical):
        return Choice(start)
    options = {"ftol": 1e-13, "gtol": _GRADIENT_TOLERANCE, "maxfun": budget}
    found = minimize(
        drawn_in(objective, space),
        space.vector(start),
        jac=True,
        method="L-BFGS-B",
        bounds=space.bounds,
        options=options,
    )
    # A line search that fails at the limit of precision has arrived as well.
    return Choice(space.logs(found.x), bool(np.isfinite(found.fun) and found.status != 1))


def scan(objective: Objective, start: Array, moved: Array, patience: float) -> float:
    """Return the best of a few steps in some terms' size, going down until one is `patience` worse."""
    values, direction = {}, np.outer(moved, np.arange(start.shape[1]) == SIZE)
    for step in SCAN:
        values[step] = objective(start + step * direction)[0] + PULL[SIZE] * step**2
        if step < 0 and values[step] > min(values.values()) + patience:
            break
    return min(values, key=values.__getitem__)
