"""What the search minimizes, as functions of the logs of the adaptive penalty's parameters."""

from collections import deque
from collections.abc import Callable

import numpy as np

from funcreg._typing import Array
from funcreg.estimation.descent import Coordinates, Objective
from funcreg.estimation.penalty import AdaptivePenalty
from funcreg.estimation.problem import Evidence, Validation

# Held-out errors are softened by this share of their mean before their roots are averaged.
_SOFTENING = 0.1
_REMEMBERED = 3
_DIFFERENCE = 1e-4


def from_evidence(evidence: Evidence, family: AdaptivePenalty) -> Objective:
    """Return the marginal likelihood as a function of the logs."""

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        value, slopes = evidence(family.matrix(logs))
        return value, lambda: family.gradient(logs, slopes)

    return objective


def from_validation(validation: Validation, family: AdaptivePenalty, count: int, by_curve: bool) -> Objective:
    """Return the held-out error as a function of the logs.

    It averages the curves' error norms and not their squares, because a polynomial term predicts an outlying
    curve so badly that this one curve would otherwise set the penalty.
    """

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        errors, slopes = validation(family.matrix(logs))
        mean = max(errors.mean(), np.finfo(float).tiny)
        norms = np.sqrt(errors + _SOFTENING * mean) if by_curve else np.full(len(errors), np.sqrt(mean))
        emphasis = (1 / norms + by_curve * _SOFTENING * np.mean(1 / norms)) * count / norms.sum()
        return 2 * count * float(np.log(norms.mean())), lambda: family.gradient(logs, slopes(emphasis))

    return objective


def remembering(validation: Validation) -> Validation:
    """Keep the last few evaluations: a descent starts where a scan has been, and its end is needed again."""
    recent: deque[tuple[Array, tuple]] = deque(maxlen=_REMEMBERED)

    def errors(penalty: Array) -> tuple:
        for known, result in recent:
            if np.all(np.abs(known - penalty) <= 1e-13 * known):
                return result
        recent.append((penalty, validation(penalty)))
        return recent[-1][1]

    return errors


def by_differences(value: Callable[[Array], float], space: Coordinates) -> Objective:
    """Give a function of the logs a numerical gradient."""

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        here = value(logs)

        def slopes() -> Array:
            vector = space.vector(logs)
            nearby = np.array([value(space.logs(v)) for v in vector + _DIFFERENCE * np.eye(len(vector))])
            return space.spread_gradient((nearby - here) / _DIFFERENCE)

        return here, slopes

    return objective


def averaged(first: Objective, second: Objective) -> Objective:
    """Return the mean of two objectives."""

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        (one, one_slopes), (other, other_slopes) = first(logs), second(logs)
        return (one + other) / 2, lambda: (one_slopes() + other_slopes()) / 2

    return objective
