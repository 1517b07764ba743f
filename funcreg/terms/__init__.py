"""The kinds of factor that a formula can name. A new kind is one file and one entry in `KINDS`."""

from funcreg.terms.base import Factor, Setting
from funcreg.terms.concurrent import ConcurrentFactor
from funcreg.terms.functional import FunctionalFactor
from funcreg.terms.historical import HistoricalFactor
from funcreg.terms.kernel import KernelFactor
from funcreg.terms.random_curve import RandomCurveFactor
from funcreg.terms.smooth import SmoothFactor

KINDS: dict[str, type[Factor]] = {
    factor.kind: factor
    for factor in (
        FunctionalFactor,
        HistoricalFactor,
        ConcurrentFactor,
        SmoothFactor,
        KernelFactor,
        RandomCurveFactor,
    )
}

__all__ = ["KINDS", "Factor", "Setting"]
