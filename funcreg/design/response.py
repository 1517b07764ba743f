"""The left-hand side of a model."""

from dataclasses import dataclass, field

import numpy as np

from funcreg._linalg import chunks, eigenpairs
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.data import Dataset
from funcreg.design.outcome import Outcome
from funcreg.exceptions import ModelError
from funcreg.formula import Expression
from funcreg.terms.variables import Argument, evaluate_curves, evaluate_numbers


@dataclass(frozen=True, eq=False)
class Response:
    """The response and its basis. A scalar is a curve of one point with a constant basis.

    Attributes
    ----------
    expression : Expression
    time : Argument or None
        None for a scalar.
    basis : Basis
    outcome : Outcome
        Its offset, exposure and trials.
    """

    expression: Expression
    time: Argument | None
    basis: Basis
    outcome: Outcome = field(default_factory=Outcome)

    def observed(self, data: Dataset) -> tuple[Array, Array]:
        """Return the (n, m) values, with NaN for gaps, and their (m,) or (n, m) times.

        Successes out of trials are returned as proportions.
        """
        if self.time is None:
            values, times = evaluate_numbers(self.expression, data)[:, None], np.zeros(1)
        else:
            curves = evaluate_curves(self.expression, data)
            values, times = curves.values, curves.grid
        return self.outcome.proportions(values, data, times), times

    def typical_rows(self, data: Dataset, count: int) -> Array:
        """Return at most `count` subjects at even ranks of their level, whatever the order of the rows."""
        if len(data) <= count:
            return np.arange(len(data))
        values = self.observed(data)[0]
        tilt = np.exp(np.linspace(0, 1, values.shape[1]))
        levels = np.concatenate([values[rows] @ tilt for rows in chunks(*values.shape)])
        if np.isnan(levels).any():
            levels = np.concatenate([np.nan_to_num(values[rows]) @ tilt for rows in chunks(*values.shape)])
        return np.sort(np.argsort(levels)[((np.arange(count) + 0.5) * len(data) / count).astype(int)])

    def scores(self, data: Dataset, most: int = 10) -> Array:
        """Return the leading principal scores of the response, with straight lines across its gaps."""
        values, times = self.observed(data)
        if times.ndim == 2 or np.isnan(values).any():
            pairs, grid = zip(np.broadcast_to(times, values.shape), values, strict=True), self.points()
            values = np.array([np.interp(grid, at[~np.isnan(row)], row[~np.isnan(row)]) for at, row in pairs])
        mean = values.mean(axis=0, dtype=float)
        parts = list(chunks(*values.shape))
        if len(values) < values.shape[1]:
            variances, scores = eigenpairs((centred := values - mean) @ centred.T)
            return (scores * np.sqrt(variances))[:, ::-1][:, :most]
        scatter = sum(((part := values[rows] - mean).T @ part for rows in parts), np.zeros((1, 1)))
        axes = eigenpairs(scatter)[1][:, ::-1]
        return np.vstack([(values[rows] - mean) @ axes[:, :most] for rows in parts])

    def wrap(self, times: Array) -> Array:
        """Return the times at which a periodic response reads its concurrent and historical predictors."""
        return times if self.time is None else self.time.wrap(times)

    def points(self, labels: object = None) -> Array:
        """Return the times that the user asked for, by default the training grid."""
        if self.time is None:
            if labels is not None:
                raise ModelError(f"{self.expression.label} is a scalar, so there is no t to choose.")
            return np.zeros(1)
        return self.time.grid if labels is None else self.time.points(labels)
