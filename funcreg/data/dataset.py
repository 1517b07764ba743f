"""The variables of a model, aligned by subject."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array, Rows
from funcreg.data.curves import Curves
from funcreg.data.notes import Note


@dataclass(frozen=True, eq=False)
class Dataset:
    """Curves and scalars whose i-th rows all belong to subject ``index[i]``.

    Attributes
    ----------
    index : pandas.Index
    curves : dict of Curves
    scalars : pandas.DataFrame
        With a RangeIndex, since the subjects' labels may repeat.
    notes : tuple of str
        What the user should be told, such as who was left out.
    """

    index: pd.Index
    curves: dict[str, Curves]
    scalars: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Rows) -> "Dataset":
        """Return the subjects picked by a slice, a mask or positions."""
        curves = {name: variable.take(rows) for name, variable in self.curves.items()}
        return Dataset(self.index[rows], curves, self.scalars.iloc[rows].reset_index(drop=True), self.notes)

    def usable(self) -> Array:
        """Tell for each subject whether it has every scalar, and a point of every curve."""
        usable = np.ones(len(self), dtype=bool)
        for lacking in self._lacking().values():
            usable &= ~lacking
        return usable

    def drop_unusable(self) -> "Dataset":
        """Leave out the subjects that are not usable, with a note on who and why."""
        usable = self.usable()
        if usable.all():
            return self
        parts: list[Any] = [f"Left out {np.count_nonzero(~usable)} of {len(self)} subjects: "]
        for name, lacking in self._lacking().items():
            if lacking.any():
                parts += [f"{lacking.sum()} with no value of {name!r}", self.index[lacking], "; "]
        note = Note(*parts[:-1], ".")
        return replace(self.take(usable), notes=(*self.notes, note))

    def _lacking(self) -> dict[str, Array]:
        lacking = {name: variable.counts == 0 for name, variable in self.curves.items()}
        return lacking | {name: column.isna().to_numpy() for name, column in self.scalars.items()}
