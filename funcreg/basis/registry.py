"""The kinds of basis by name, and the checks on a request for one."""

from math import isfinite
from numbers import Integral, Real

from funcreg.basis.base import Basis
from funcreg.basis.bspline import BSplineBasis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.fourier import FourierBasis
from funcreg.basis.gaussian import GaussianBasis
from funcreg.basis.knotted import KnottedBasis
from funcreg.exceptions import ModelError, suggest

# The kinds that can be asked for by name, and all that a model can hold.
CHOICES: dict[str, type[Basis]] = {basis.kind: basis for basis in (BSplineBasis, FourierBasis, GaussianBasis)}
KINDS = CHOICES | {KnottedBasis.kind: KnottedBasis, CosineBasis.kind: CosineBasis}
MAX_BASIS_SIZE = 2000


def check_period(period: object) -> float:
    """Check a period that the user gave."""
    if isinstance(period, bool) or not isinstance(period, Real) or not 0 < float(period) < float("inf"):
        raise ModelError(f"period must be a positive number in the units of the grid, not {period!r}.")
    return float(period)


def make_basis(kind: str, size: int, domain: tuple[float, float], period: float | None = None) -> Basis:
    """Build a basis.

    Parameters
    ----------
    kind : {"bspline", "fourier", "gaussian"}
        The family of functions.
    size : int
        The number of functions.
    domain : tuple of float
        The first and last time.
    period : float, optional
        Makes the basis periodic, on one whole period from the first time. A Fourier basis is always
        periodic, by default over the length of `domain`.

    Returns
    -------
    Basis
    """
    if not isinstance(kind, str) or kind not in CHOICES:
        raise ModelError(f"Unknown basis {kind!r}. {suggest(kind, CHOICES)}")
    if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
        raise ModelError(f"The basis size k must be a whole number of at least 1, not {size!r}.")
    lo, hi = map(float, domain)
    if not isfinite(hi - lo) or hi < lo or (hi == lo and period is None):
        raise ModelError(f"A basis needs a finite range of times, not {lo:g} to {hi:g}. Check the grid.")
    if period is None:
        return KINDS[kind](int(size), (lo, hi), hi - lo if KINDS[kind].always_periodic else None)
    length = check_period(period)
    if length * (1 + 1e-9) < hi - lo:
        raise ModelError(
            f"period={length:g} is shorter than the range of the times, {lo:g} to {hi:g}. "
            "Give the length of one whole cycle in the units of the grid, or leave period out."
        )
    return KINDS[kind](int(size), (lo, lo + length), length)
