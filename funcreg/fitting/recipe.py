"""Everything that the user chose, checked, so that a fit can be repeated on other curves."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.data import Layout
from funcreg.design.design import Design
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.estimate import Plan
from funcreg.estimation.penalty import IDLE, PARAMETERS, SIZE, typical_logs
from funcreg.exceptions import ModelError, suggest
from funcreg.formula import Formula

DEFAULT_CRITERIA = {"adaptive": "cv", "paper": "gic"}


def one_of(option: str, value: Any, known: Collection[str]) -> str:
    """Check an option that names one of a few choices."""
    if not isinstance(value, str) or value not in known:
        raise ModelError(f"{option}={value!r} is not known. {suggest(value, known)}")
    return value


def whole_number(option: str, value: Any, least: int) -> int:
    """Check an option that counts something."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of ``fosr`` and ``fit``.

    Attributes
    ----------
    k : tuple
        The candidate sizes of the response basis; ``(None,)`` leaves it to the data.
    weights : str or None
        The name of the weights, for display.
    lam : ndarray or None
        Candidates in one dimension, or the adaptive parameters of each term of the formula in two.
    """

    formula: Formula
    layout: Layout
    k: tuple[int | None, ...]
    basis: str
    period: float | None
    errors: str
    family: str
    weights: str | None
    max_products: int | None
    penalty: str = "adaptive"
    criterion: str = "cv"
    lam: Array | None = None
    nu: tuple[float, float, float] | None = None

    @property
    def paper(self) -> bool:
        """Whether the fit uses the paper's columns, as maximum likelihood does too."""
        return self.penalty == "paper"

    @property
    def chooses_lam(self) -> bool:
        """Whether the data choose the smoothing, freely or among candidates."""
        return self.lam is None or (self.lam.ndim == 1 and len(self.lam) > 1)

    def choose(self, penalty: Any, criterion: Any, lam: Any, nu: Any) -> "Recipe":
        """Add the arguments of ``fit``."""
        penalty, lam = one_of("penalty", penalty, DEFAULT_CRITERIA), self._read_lam(lam)
        if lam is not None and lam.shape == (1,) and lam[0] == 0:
            penalty = "paper"
        if lam is not None and (lam.ndim == 2 if penalty == "paper" else lam.ndim == 1 and len(lam) > 1):
            wanted = (
                "a number or a list of numbers" if penalty == "paper" else "a number or a fit's lam table"
            )
            raise ModelError(f"lam must be {wanted} for penalty={penalty!r}.")
        criterion = one_of(
            "criterion", DEFAULT_CRITERIA[penalty] if criterion is None else criterion, CRITERIA
        )
        if self.family != "gaussian":
            if nu is not None:
                raise ModelError(f"family={self.family!r} has no error parameters. Remove nu.")
            if penalty == "paper" and (lam is None or len(lam) > 1):
                raise ModelError(
                    f"With family={self.family!r}, give penalty='paper' one lam, or use 'adaptive'."
                )
        # A fit may fall back on independent errors, and its nu must be good for another.
        independent = np.array_equal(np.array(nu, dtype=object, ndmin=1)[:2], [0, 0])
        errors = "iid" if independent else self.errors
        nu = None if nu is None else ErrorModel(errors, nu, self.period).nu
        return replace(self, errors=errors, penalty=penalty, criterion=criterion, lam=lam, nu=nu)

    def plan(self, design: Design) -> Plan:
        """Return what the estimator is asked to do."""
        errors = None if self.nu is None else ErrorModel(self.errors, self.nu, self.period)
        penalty = self.lam
        if self.lam is not None and not self.paper:
            penalty = typical_logs(design.blocks)
            if self.lam.ndim == 1:
                penalty[:, SIZE] = np.log(self.lam[0])
            else:
                names = [term.name for term in self.formula.terms]
                penalty = np.log(self.lam[[names.index(block.name) for block in design.blocks]])
            # The intercept is never idle, as its level has no penalty.
            penalty = np.minimum(penalty, [[IDLE - block.is_intercept] for block in design.blocks])
        return Plan(self.criterion, self.errors, self.period, errors, penalty)

    def _read_lam(self, lam: Any) -> Array | None:
        if lam is None:
            return None
        is_table = isinstance(lam, pd.DataFrame)
        try:
            if is_table:
                lam = lam.rename(index=lambda name: self.formula.find(name).name)
                lam = lam.reindex(index=[term.name for term in self.formula.terms], columns=PARAMETERS)
            values = np.array(np.nan if isinstance(lam, str | bool) else lam, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.full(1, np.nan)
        if is_table and not (np.all(values > 0) and np.all(values[:, 1:] < [1e9, 1e9, 10, 10])):
            raise ModelError(
                f"A lam table needs a row for each term, and positive columns {', '.join(PARAMETERS)}, with "
                "powers below 10. Start from the lam of a fit of the same formula."
            )
        if not is_table and (
            values.ndim > 1 or not len(values) or not np.all((values >= 0) & (values < 1e100))
        ):
            raise ModelError(f"lam must be zero or positive and finite, not {lam!r}.")
        return values
