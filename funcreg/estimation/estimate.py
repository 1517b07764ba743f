"""What is asked of a fit, and what it finds."""

from dataclasses import dataclass

from funcreg._typing import Array
from funcreg.covariance import ErrorModel

# Errors with less than this share of the response's variance are rounding errors.
EXACT = 1e-16


@dataclass(frozen=True, eq=False)
class Plan:
    """What to estimate and how.

    Attributes
    ----------
    criterion : str
    kernel : str
        The kind of error model.
    period : float or None
    errors : ErrorModel or None
        Fixes the error parameters.
    penalty : ndarray or None
        Fixes the penalty: the logs of the adaptive parameters, or the paper's candidates for lam.
    """

    criterion: str
    kernel: str
    period: float | None = None
    errors: ErrorModel | None = None
    penalty: Array | None = None

    @property
    def n_nu(self) -> int:
        """The number of error parameters to estimate."""
        return 0 if self.errors else 1 if self.kernel == "iid" else 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model's parameters.

    Attributes
    ----------
    theta : ndarray of shape (p, k)
        The coefficients, by column of the design and function of the response basis.
    errors : ErrorModel
    penalty : ndarray
        The (terms, 5) logs of the adaptive parameters, or the paper's lam with no axes.
    n_nu : int
        The number of error parameters that were estimated.
    converged : bool
    iterations : int
        The number of times that the coefficients and the errors were updated in turn.
    notes : tuple of str
    """

    theta: Array
    errors: ErrorModel
    penalty: Array
    n_nu: int
    converged: bool
    iterations: int
    notes: tuple[str, ...] = ()
