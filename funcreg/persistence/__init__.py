"""Saved models: an archive of JSON and arrays, from which nothing is run. The format is in docs/saving.md."""

import os

from funcreg.fitting.recipe import whole_number
from funcreg.inference.analysis import Analysis
from funcreg.persistence import archive, format1, schema
from funcreg.persistence.codec import decode, encode
from funcreg.persistence.consistency import check_analysis
from funcreg.results.results import Results

__all__ = ["load", "save"]


def save(analysis: Analysis, path: str | os.PathLike) -> None:
    """Write an analysis to a file, whole or not at all."""
    archive.write(path, *encode(schema.describe(analysis)))


def load(path: str | os.PathLike, *, max_bytes: int = archive.MAX_BYTES) -> Results:
    """Read a model that `Results.save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : path
        The file.
    max_bytes : int
        The most that the file may unpack to.

    Returns
    -------
    Results

    Raises
    ------
    StorageError
        If the file is missing, foreign, damaged, too large, or from a newer version.

    Examples
    --------
    >>> import funcreg as fr
    >>> fr.fosr("y ~ f(x)", fr.simulate(30, seed=1).data).fit().save("model.funcreg")
    >>> fr.load("model.funcreg").terms
    ['Intercept', 'f(x)']
    """
    with archive.reading(path, whole_number("max_bytes", max_bytes, 1)) as (version, tree, read_array):
        model = decode(tree, read_array, format1.read_record) if version == 1 else decode(tree, read_array)
        analysis = schema.build(model)
        check_analysis(analysis)
    return Results(analysis)
