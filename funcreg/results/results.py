"""The results of a fit."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from funcreg.design.coefficient_map import CoefficientMap
from funcreg.fitting.recipe import whole_number
from funcreg.inference.bootstrap import REPLICATES
from funcreg.inference.validation import CrossValidation, cross_validate, independent_units
from funcreg.results.display import Display
from funcreg.results.functions import Band, Coefficient, coefficient, coefficient_band
from funcreg.results.prediction import Prediction

if TYPE_CHECKING:
    from statsmodels.iolib.summary2 import Summary


class Results(Display):
    """A fitted model. Make one with `Model.fit` or `load`."""

    def __repr__(self) -> str:
        return f"<Results {self.formula!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> "Summary":
        """Return the sample, the terms with their tests, and the notes, as text, HTML or LaTeX."""
        from funcreg.results.summary import summarize

        return summarize(self)

    def coef(self, term: str, s: Any = None, t: Any = None, centered: bool = True) -> Coefficient:
        """Evaluate a term's coefficient function.

        Parameters
        ----------
        term : str
            As in the formula, such as ``"Intercept"`` or ``"f(temp):f(temp)"``.
        s : sequence, or list of sequences, optional
            The points of the term's arguments: one grid for all, or one for each. By default the data's own,
            thinned if the function would have more than two million values.
        t : sequence, optional
            The times of the response. By default the data's own.
        centered : bool
            Whether the function belongs to the expansion around the mean predictor curves, or to raw ones.

        Returns
        -------
        Coefficient
        """
        return coefficient(
            CoefficientMap.of(self._fit.design, term, s, t, centered), self._fit.estimate.theta
        )

    def conf_int(
        self,
        term: str,
        alpha: float = 0.05,
        simultaneous: bool = False,
        s: Any = None,
        t: Any = None,
        *,
        centered: bool = True,
        cov_type: str | None = None,
    ) -> Band:
        """Return a confidence band for a term's coefficient function.

        Parameters
        ----------
        term, s, t, centered
            As in `coef`.
        alpha : float
            The share that the band may miss.
        simultaneous : bool
            Whether the band holds at all points of the grid at once.
        cov_type : str, optional
            Another covariance than the one chosen in `fit`.

        Returns
        -------
        Band
        """
        mapping, covariance = (
            CoefficientMap.of(self._fit.design, term, s, t, centered),
            self._analysis.covariance(cov_type),
        )
        return coefficient_band(mapping, self._fit.estimate.theta, covariance, alpha, simultaneous)

    def predict(self, newdata: Any = None, t: Any = None) -> pd.DataFrame | pd.Series:
        """Predict the mean response.

        Parameters
        ----------
        newdata : mapping, DataFrame or path, optional
            The predictors, in any form that `fosr` takes. By default the training data.
        t : sequence, optional
            The times. By default those of the training curves.

        Returns
        -------
        DataFrame or Series
            Subjects by times, or one value each for a scalar response. NaN where a predictor is lacking.
        """
        return self.get_prediction(newdata, t).predicted_mean

    def get_prediction(
        self, newdata: Any = None, t: Any = None, *, cov_type: str | None = None
    ) -> Prediction:
        """Predict as `predict` does, and return an object whose ``conf_int`` gives bands."""
        fit = self._fit
        data = fit.sample.data if newdata is None else fit.design.read(newdata, fit.recipe.layout)
        return Prediction(
            self._analysis, data, fit.design.response.points(t), cov_type, is_new=newdata is not None
        )

    def bootstrap(
        self, replicates: int = REPLICATES, *, n_jobs: int = 1, progress: bool | None = None
    ) -> "Results":
        """Return the same fit with bands from a bootstrap over whole curves, or groups.

        Parameters
        ----------
        replicates : int
            The number of refits.
        n_jobs : int
            The number of processes, or -1 for all cores. It does not change the result.
        progress : bool, optional
            As in `fit`.
        """
        return Results(
            self._analysis.bootstrapped(whole_number("replicates", replicates, 10), n_jobs, progress)
        )

    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: Any = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Repeat the whole fit without each fold of curves, and predict the fold.

        Parameters
        ----------
        folds : int
            The number of folds, lowered to the number of curves or groups if there are fewer.
        groups : str, Series or array, optional
            Curves with the same value stay in one fold. By default the groups of ``re()``, if any.
        seed : int
            Of the assignment to folds.
        n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        CrossValidation
        """
        return cross_validate(self._fit, independent_units(self._fit, groups), folds, seed, n_jobs, progress)

    def save(self, path: str | os.PathLike, *, data: bool = True) -> None:
        """Write the model to a file that `load` reads.

        Parameters
        ----------
        path : path
        data : bool
            Whether to keep the training data. Predictions, bands and the summary work without them.
        """
        from funcreg.persistence import save

        save(self._analysis.portable(data), path)
