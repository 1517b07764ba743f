"""Saved models: an archive of JSON and arrays, from which nothing is run. The format is in docs/saving.md."""

import os
from dataclasses import replace

from funcreg.data.messages import without_labels
from funcreg.fitting.recipe import whole_number
from funcreg.inference.analysis import Analysis
from funcreg.persistence import archive
from funcreg.persistence.codec import decode, encode
from funcreg.persistence.consistency import check_analysis
from funcreg.results.results import Results

__all__ = ["load", "save"]


def save(analysis: Analysis, path: str | os.PathLike) -> None:
    """Write an analysis to a file, whole or not at all."""
    fit = analysis.fit
    if fit.training is None:
        fit = replace(fit, notes=tuple(map(without_labels, fit.notes)))
    # Sorted, so that the bytes do not depend on the order in which the results were looked at.
    archive.write(path, *encode(replace(analysis, fit=fit, known=dict(sorted(analysis.known.items())))))


def load(path: str | os.PathLike, *, max_bytes: int = archive.MAX_BYTES) -> Results:
    """Read a model that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
    max_bytes : int
        The most that the file may unpack to.

    Returns
    -------
    Results

    Raises
    ------
    StorageError
        If the file is missing, foreign, damaged, too large, or from a newer version.
    """
    with archive.reading(path, whole_number("max_bytes", max_bytes, 1)) as (tree, read_array):
        analysis = decode(tree, read_array)
        check_analysis(analysis)
    return Results(analysis)
