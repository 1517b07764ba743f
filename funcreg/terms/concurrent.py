"""``conc(x)``: a predictor curve at the response's own time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.exceptions import DataError
from funcreg.formula import Special
from funcreg.terms.base import Setting
from funcreg.terms.pointwise import PointwiseFactor


@dataclass(frozen=True, eq=False)
class ConcurrentFactor(PointwiseFactor):
    """The one feature x(t)."""

    kind: ClassVar[str] = "conc"
    notation: ClassVar[str] = "{x}(t)"
    reading: ClassVar[str] = "{x} acts on the response at the same time only"

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "ConcurrentFactor":
        """Learn the mean curve, and check that the predictor spans the response's times."""
        source, mean = cls.fit_mean(special, data, setting)
        assert setting.time is not None
        try:
            source.check(setting.time.grid)
        except DataError as error:
            raise DataError(
                f"{special.name} needs its curve at every time of the response. {error}"
            ) from None
        return cls(special.expression, None, np.zeros(1), source, mean)

    def features(self, data: Dataset, times: Array) -> Array:
        """Return each curve's difference from the mean, held level beyond its first and last points."""
        return self.deviations(data).at(times)[..., None]

    def centre(self, times: Array) -> Array:
        """Return the mean curve."""
        return self.mean_at(times)[..., None]
