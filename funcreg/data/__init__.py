"""Curves, their alignment with other variables, and the files they come in."""

from funcreg.data.assemble import as_dataset
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.files.reader import read_table

__all__ = ["Axis", "Curves", "Dataset", "as_dataset", "read_table"]
