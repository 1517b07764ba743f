"""The kinds of factor that a formula can name. A new kind is one file and one entry in `KINDS`."""

from funcreg.design.factors.base import Factor, Setting
from funcreg.design.factors.concurrent import ConcurrentFactor
from funcreg.design.factors.functional import FunctionalFactor
from funcreg.design.factors.historical import HistoricalFactor
from funcreg.design.factors.random_curve import RandomCurveFactor
from funcreg.design.factors.smooth import SmoothFactor

KINDS: dict[str, type[Factor]] = {
    factor.kind: factor
    for factor in (FunctionalFactor, HistoricalFactor, ConcurrentFactor, SmoothFactor, RandomCurveFactor)
}

__all__ = ["KINDS", "Factor", "Setting"]
