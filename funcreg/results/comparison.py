"""Several fits of the same response, side by side."""

import os
from typing import ClassVar

import numpy as np
import pandas as pd

from funcreg.exceptions import ModelError
from funcreg.inference.analysis import curve_keys
from funcreg.inference.validation import cross_validate, independent_units
from funcreg.results.results import Results


class Comparison(pd.DataFrame):
    """A DataFrame with one row for each fit. Make one with `compare`."""

    _metadata: ClassVar[list[str]] = ["_results"]
    _results: tuple[Results, ...]

    def report(
        self, path: str | os.PathLike, *, title: str | None = None, templates: str | os.PathLike | None = None
    ) -> None:
        """Write an HTML report of the fits side by side.

        Parameters
        ----------
        path, title, templates
            As in `Results.report`.

        Examples
        --------
        >>> import funcreg as fr
        >>> weather = fr.datasets.canadian_weather()
        >>> data = weather | {"mean": weather["temp"].mean(axis=1)}
        >>> fits = [fr.fosr(f"mean ~ {name}", data).fit() for name in ("latitude", "longitude")]
        >>> fr.compare(*fits).report("models.html")
        """
        from funcreg.report import write_comparison

        write_comparison(self, path, title, templates)


def compare(*results: Results, folds: int | None = 5, seed: int = 0, n_jobs: int = 1) -> Comparison:
    """Compare fits of the same response.

    Parameters
    ----------
    *results : Results
    folds : int or None
        Every model is refitted on the same folds, of whole groups if a model has ``re()`` or ``groups``.
        None skips this.
    seed, n_jobs
        As in `Results.cross_validate`.

    Returns
    -------
    Comparison
        By formula: ``edf``, ``llf``, ``aic``, ``bic``, ``rsquared`` and every criterion. With `folds`, also
        ``cv_error`` and ``cv_rsquared`` from the refits, and ``cv_se``, the standard error of ``cv_error``.

    Examples
    --------
    >>> import funcreg as fr
    >>> weather = fr.datasets.canadian_weather()
    >>> fits = [fr.fosr(f"temp ~ {name}", weather, k=8).fit() for name in ("latitude", "longitude")]
    >>> fr.compare(*fits, folds=3)["cv_error"].idxmin()
    'temp ~ latitude'
    """
    if not results or not all(isinstance(each, Results) for each in results):
        raise ModelError("compare takes fitted results, as in compare(linear.fit(), quadratic.fit()).")
    first = results[0]
    for other in results[1:]:
        if (
            other._analysis.fingerprint != first._analysis.fingerprint
            or other._fit.recipe.family != first._fit.recipe.family
        ):
            raise ModelError(
                f"{first.formula!r} ({first.nobs} curves) and {other.formula!r} ({other.nobs} curves) were "
                "fitted to different response data, so their criteria cannot be compared. Use the same "
                "subjects, transform, weights and family."
            )
    names = ("edf", "llf", "aic", "bic", "rsquared")
    rows = [{name: getattr(each, name) for name in names} | each.criteria for each in results]
    if folds is not None:
        if any(each._fit.training is None for each in results):
            raise ModelError("A model saved without its data cannot be refitted. Compare with folds=None.")
        leader = next((each._fit for each in results if each._fit.observations.is_clustered), first._fit)
        ranked = independent_units(leader, None)[np.argsort(curve_keys(leader), kind="stable")]
        for row, each in zip(rows, results, strict=True):
            units = np.empty_like(ranked)
            units[np.argsort(curve_keys(each._fit), kind="stable")] = ranked
            found = cross_validate(each._fit, units, folds, seed, n_jobs, None)
            row |= {"cv_error": found.error, "cv_se": found.se, "cv_rsquared": found.rsquared}
    formulas = [each.formula for each in results]
    labels = [text if formulas.count(text) == 1 else f"{text} [{j + 1}]" for j, text in enumerate(formulas)]
    table = Comparison(rows, pd.Index(labels, name="model"))
    table._results = results
    return table
