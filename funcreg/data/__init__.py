"""Curves, their alignment with other variables, and the files they come in."""

from funcreg.data.assemble import as_dataset
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.files.reader import read_table
from funcreg.data.layout import Layout

__all__ = ["Axis", "Curves", "Dataset", "Layout", "as_dataset", "read_table"]
