"""What every kind of factor provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.data import Dataset
from funcreg.exceptions import ModelError
from funcreg.formula import Expression, Formula, Special
from funcreg.terms.variables import Argument

# The default size of a predictor's basis under the paper's penalty.
PAPER_SIZE = 7


@dataclass(frozen=True, eq=False)
class Setting:
    """What a factor needs to know about the model around it.

    Attributes
    ----------
    paper : bool
        Whether the penalty is the paper's.
    time : Argument or None
        The response's times; None for a scalar response.
    formula : Formula
    response : callable
        Returns (n, r) leading principal scores of the response.
    groups : ndarray of shape (n,), or None
        Codes of the curves that must be held out together.
    """

    paper: bool
    time: Argument | None
    formula: Formula
    response: Callable[[], Array]
    groups: Array | None


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """A frozen rule that turns one variable into K features, ordered from smooth to rough.

    Attributes
    ----------
    expression : Expression
        The variable, with its transform.
    argument : Argument or None
        The axis that the factor adds to a coefficient function, if any.
    roughness : ndarray of shape (K,)
    """

    expression: Expression
    argument: Argument | None
    roughness: Array

    kind: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    takes_curve: ClassVar[bool] = True
    # Whether it takes a list of variables, each a curve or a scalar.
    takes_several: ClassVar[bool] = False
    # Whether the features depend on the response's time.
    varies_in_time: ClassVar[bool] = False
    # What it adds to the order of a term. A term of order two or more is kept only if it predicts better.
    order: ClassVar[int] = 1
    # Whether the factor may be multiplied by itself.
    repeats: ClassVar[bool] = True
    # Whether the features are indicators of groups, which are given as codes.
    is_grouping: ClassVar[bool] = False
    # For reports: the factor in symbols, with {x} for the variable and {s} for its argument, and in words.
    notation: ClassVar[str]
    reading: ClassVar[str]
    # The saved state, as word in the file: attribute. A subclass lists what it adds; see docs/saving.md.
    saved: ClassVar[dict[str, str]] = {
        "variable": "expression",
        "argument": "argument",
        "roughness": "roughness",
    }
    # Its name in the file, for a further form of a kind.
    saved_as: ClassVar[str]
    # Whether that state holds subjects' own data, so that it cannot be saved without them.
    keeps_subjects: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "Factor":
        """Learn the rule from the training data."""

    @abstractmethod
    def features(self, data: Dataset, times: Array) -> Array:
        """Return centred features: (n, K), or (n, m, K) at the response's `times` if they vary in time."""

    @property
    def label(self) -> str:
        """Its variables, as the user wrote them."""
        return self.expression.label

    @property
    def categories(self) -> dict[str, list]:
        """The levels of those of its variables that are not numbers, unless it is a grouping."""
        return {}

    @property
    def readers(self) -> tuple["Factor", ...]:
        """The factors within it that each read one curve, and whose features are linear in that curve."""
        return (self,) if self.takes_curve else ()

    def centre(self, times: Array) -> Array:
        """Return what was subtracted from the features, in a shape that broadcasts against them."""
        return np.zeros(len(self.roughness))

    def functions(self, points: Array, time: float) -> Array:
        """Return the (len(points), K) functions of the argument that the features at `time` weigh."""
        return np.ones((1, 1))

    def support(self, points: Array, time: float) -> Array:
        """Tell which points of the argument can act on the response at `time`."""
        return np.ones(len(points), dtype=bool)

    @property
    def window(self) -> float | None:
        """How far before the response's time its `support` starts, if that distance is fixed."""
        return None

    @property
    def is_limited(self) -> bool:
        """Whether the default basis may have fewer functions than the data can resolve."""
        return False

    def identified_share(self) -> float:
        """Return the share of the smoothest directions about which the training data say anything."""
        return 1.0

    def notes(self, data: Dataset) -> list[str]:
        """Return what the user should know about these data, for fitting or prediction."""
        return []


def basis_size(value: object, name: str) -> int:
    """Check a basis size that the user gave."""
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= MAX_BASIS_SIZE:
        raise ModelError(f"k for {name} must be a whole number from 1 to {MAX_BASIS_SIZE}, not {value!r}.")
    return int(value)
