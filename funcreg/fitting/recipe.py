"""Everything that the user chose, checked, so that a fit can be repeated on other curves."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.covariance.models import DEFAULT_KERNEL, Errors, LearnedErrors
from funcreg.covariance.registry import find_errors
from funcreg.data import Layout
from funcreg.design.design import Design
from funcreg.design.outcome import Outcome
from funcreg.exceptions import ModelError, suggest
from funcreg.families import Family
from funcreg.fitting.criteria import CRITERIA
from funcreg.formula import Formula
from funcreg.smoothing.prior import PARAMETERS, POWER_S, SIZE, from_table, to_table
from funcreg.tuning import TUNING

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
    weights, groups : str or None
        Their names, for display.
    outcome : Outcome
        The offset, exposure and trials.
    is_scalar : bool
        Whether the response is.
    lam : ndarray or None
        Candidates in one dimension, or the adaptive parameters of each term of the formula in two.
    """

    formula: Formula
    layout: Layout
    k: tuple[int | None, ...]
    basis: str
    period: float | None
    errors: str
    family: Family
    weights: str | None
    max_products: int | None
    is_scalar: bool
    penalty: str = "adaptive"
    criterion: str = "cv"
    lam: Array | None = None
    nu: tuple[float, float, float] | None = None
    groups: str | None = None
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def paper(self) -> bool:
        """Whether the fit uses the paper's columns, as maximum likelihood does too."""
        return self.penalty == "paper"

    @property
    def chooses_lam(self) -> bool:
        """Whether the data choose the smoothing, freely or among candidates."""
        return self.lam is None or (self.lam.ndim == 1 and len(self.lam) > 1)

    @property
    def is_learned(self) -> bool:
        """Whether the errors' covariance is learned, and not a named kernel."""
        return self.errors == LearnedErrors.name

    @property
    def n_nu(self) -> int:
        """The number of error parameters to estimate. A family's alpha, or its free scale, is one."""
        if not self.family.is_linear:
            return int(self.family.estimates_alpha or not self.family.least_dispersion)
        if self.nu is not None:
            return 0
        return 1 if self.is_scalar or self.errors == "iid" else 3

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
        if not self.family.is_linear:
            if nu is not None:
                raise ModelError(f"family={self.family.name!r} has no error parameters. Remove nu.")
            if penalty == "paper" and (lam is None or len(lam) > 1):
                raise ModelError(
                    f"With family={self.family.name!r}, give penalty='paper' one lam, or use 'adaptive'."
                )
        errors = self.errors
        if self.is_learned and penalty == "paper" and self.family.is_linear:
            errors = "iid" if self.is_scalar else DEFAULT_KERNEL
        if nu is not None:
            independent = self.is_scalar or np.array_equal(np.array(nu, dtype=object, ndmin=1)[:2], [0, 0])
            kernel = "iid" if independent else DEFAULT_KERNEL if errors == LearnedErrors.name else errors
            nu, errors = (
                ErrorModel(kernel, nu, self.period).nu,
                errors if errors == LearnedErrors.name else kernel,
            )
        return replace(self, errors=errors, penalty=penalty, criterion=criterion, lam=lam, nu=nu)

    def error_model(self) -> Errors:
        """Return the error model, before it has seen any residuals."""
        return find_errors(self.errors, self.period, self.nu)

    def smoothing(self, design: Design) -> Array | None:
        """Return the paper's candidates for lam, or the fixed parameters of the population's terms."""
        if self.lam is None or self.paper:
            return self.lam
        if self.lam.ndim == 1:
            table = to_table(
                np.array([TUNING.higher_order_centre if b.order > 1 else TUNING.centre for b in design.fixed])
            )
            table[:, SIZE] = self.lam[0]
        else:
            names = [term.name for term in self.formula.terms]
            table = self.lam[[names.index(block.name) for block in design.fixed]]
        # The intercept is never inactive, as its level has no penalty.
        table[:, SIZE] = np.minimum(
            table[:, SIZE], [1e15 if b.is_intercept else np.inf for b in design.fixed]
        )
        return from_table(table)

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
        if is_table and not (
            np.all(values[:, :POWER_S] > 0) and np.all(abs(values[:, 1:]) < [1e9, 1e9, 20, 20])
        ):
            raise ModelError(
                f"A lam table needs a row for each term, and the columns {', '.join(PARAMETERS)}: "
                "three positive, and powers below 20. Start from the lam of a fit of the same formula."
            )
        if not is_table and (
            values.ndim > 1 or not len(values) or not np.all((values >= 0) & (values < 1e100))
        ):
            raise ModelError(f"lam must be zero or positive and finite, not {lam!r}.")
        return values
