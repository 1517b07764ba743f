"""The left-hand side of a model."""

from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.data import Dataset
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
    """

    expression: Expression
    time: Argument | None
    basis: Basis

    def observed(self, data: Dataset) -> tuple[Array, Array]:
        """Return the (n, m) values, with NaN for gaps, and their (m,) or (n, m) times."""
        if self.time is None:
            return evaluate_numbers(self.expression, data)[:, None], np.zeros(1)
        curves = evaluate_curves(self.expression, data)
        return curves.values, curves.grid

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
