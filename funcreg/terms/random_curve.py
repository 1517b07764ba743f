"""``re(subject)``: a random curve for each group of curves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.exceptions import DataError, ModelError
from funcreg.formula import Expression, Special
from funcreg.terms.base import Factor, Setting
from funcreg.terms.variables import Argument, evaluate_scalar


@dataclass(frozen=True, eq=False)
class RandomCurveFactor(Factor):
    """The indicators of the training groups: the combinations of `expression` and those `within` it."""

    argument: Argument
    within: tuple[Expression, ...] = ()

    kind: ClassVar[str] = "re"
    takes_curve: ClassVar[bool] = False
    repeats: ClassVar[bool] = False
    is_grouping: ClassVar[bool] = True
    notation: ClassVar[str] = ""
    reading: ClassVar[str] = "each {x} departs from the population by its own amount, shrunk towards zero"
    saved: ClassVar[dict[str, str]] = {"within": "within"}

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "RandomCurveFactor":
        """Collect the groups."""
        if setting.paper:
            raise ModelError(
                f"{special.name} needs its own variance. Use penalty='adaptive' with lam above 0."
            )
        label = ":".join(expression.label for expression in special.expressions)
        levels = _labels(special.expressions, data).factorize(sort=True)[1]
        if len(levels) == len(data):
            raise DataError(
                f"{special.name} cannot be told from the residual: each of its {len(levels)} groups has one "
                "curve, and it needs some with repeated curves. Remove it."
            )
        if len(levels) < 3:
            raise DataError(
                f"{special.name} needs at least 3 groups, but {label} has {len(levels)}. "
                f"Remove it, or use C({special.expressions[-1].label}) for few groups."
            )
        return cls(
            special.expression,
            Argument.of_levels(label, levels),
            np.zeros(len(levels)),
            special.expressions[1:],
        )

    def features(self, data: Dataset, times: Array) -> Array:
        """Return each curve's group as a position, and -1 for a new group."""
        assert self.argument.levels is not None
        return self.argument.levels.get_indexer(_labels((self.expression, *self.within), data))

    def functions(self, points: Array, time: float) -> Array:
        """Return the indicators of some groups."""
        return (points[:, None] == self.argument.grid).astype(float)

    def notes(self, data: Dataset) -> list[str]:
        """Report new groups, which a label of another type would otherwise become silently."""
        if not (new := np.count_nonzero(self.features(data, np.zeros(1)) < 0)):
            return []
        return [
            f"{new} of {len(data)} curves belong to a new {self.argument.variable}, "
            + (
                "and get no curve at that level."
                if self.within
                else "and are predicted at the population level."
            )
        ]


def _labels(expressions: tuple[Expression, ...], data: Dataset) -> pd.Index:
    columns = [evaluate_scalar(expression, data) for expression in expressions]
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index()
