"""The results of a fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from funcreg.design.coefficient_map import CoefficientMap
from funcreg.fitting.recipe import whole_number
from funcreg.inference.bootstrap import REPLICATES
from funcreg.inference.importance import partial_rsquared
from funcreg.inference.validation import CrossValidation, cross_validate, independent_units
from funcreg.results import families as family_results
from funcreg.results import mixed
from funcreg.results.contrasts import contrast_band, pairwise_bands
from funcreg.results.display import Display
from funcreg.results.findings import Finding, as_saved, find_all
from funcreg.results.functions import Band, Coefficient, coefficient, coefficient_band
from funcreg.results.prediction import Prediction, read_new
from funcreg.results.sensitivity import sensitivity_band

if TYPE_CHECKING:
    from statsmodels.iolib.summary2 import Summary


class Results(Display):
    """A fitted model. Make one with `Model.fit` or `load`."""

    def __repr__(self) -> str:
        return f"<Results {self.formula!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self, *, importance: bool = False) -> "Summary":
        """Return the sample, the terms with their tests, the findings and the notes.

        Parameters
        ----------
        importance : bool
            Whether to show `partial_rsquared` beside the p-values. It takes five refits for each term.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            With ``as_text``, ``as_html`` and ``as_latex``.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> "Finding: latitude" in res.summary().as_text()
        True
        """
        from funcreg.results.summary import summarize

        return summarize(self, importance)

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

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.coef("latitude", t=[15, 195]).values.shape
        (2,)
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

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> bool(res.conf_int("latitude", simultaneous=True).upper[0] < 0)
        True
        """
        mapping, covariance = (
            CoefficientMap.of(self._fit.design, term, s, t, centered),
            self._analysis.covariance(cov_type),
        )
        return coefficient_band(mapping, self._fit.estimate.theta, covariance, alpha, simultaneous)

    def contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any] | None = None,
        *,
        t: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        scale: str = "response",
    ) -> Band:
        """Return a band for the mean curve at `a` minus that at `b`, or for the mean curve at `a`.

        Parameters
        ----------
        a, b : mapping
            From predictors to one level, one number or one curve (a Series indexed by time, or values on the
            training grid). Predictors that are left out are averaged over the training subjects. A random
            term counts only if its group is named.
        t : sequence, optional
            The times. By default those of the training curves.
        alpha : float
            The share of studies in which the band may miss, or a region be found without cause.
        simultaneous : bool
            Whether the band holds at all times at once.
        scale : {"response", "link", "ratio"}
            For a family: the difference of the means, that of their links, or its exponential, which is a
            rate ratio for a log link and an odds ratio for a logit. For a response ``log(y)``, "ratio" is
            that of the geometric means of y.

        Returns
        -------
        Band
            Whose ``regions``, ``average`` and ``plot`` say where the curves differ, and by how much.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ region", fr.datasets.canadian_weather(), k=12).fit()
        >>> gap = res.contrast({"region": "Arctic"}, {"region": "Atlantic"})
        >>> gap.average(1, 31).upper < 0
        True
        """
        return contrast_band(self._analysis, a, b, t, alpha, simultaneous, scale)

    def pairwise(
        self, variable: str, *, t: Any = None, alpha: float = 0.05, scale: str = "response"
    ) -> dict[tuple[Any, Any], Band]:
        """Compare every two levels of a categorical predictor, with one error rate for all pairs and times.

        Parameters
        ----------
        variable : str
        t, alpha, scale
            As in `contrast`.

        Returns
        -------
        dict
            From ``(later level, earlier level)`` to the band for the first minus the second.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ region", fr.datasets.canadian_weather(), k=12).fit()
        >>> list(res.pairwise("region"))[:2]
        [('Atlantic', 'Arctic'), ('Continental', 'Arctic')]
        """
        return pairwise_bands(self._analysis, variable, t, alpha, scale)

    def random_effects(self, term: str | None = None, *, t: Any = None) -> pd.DataFrame:
        """Return each group's departure from the population, shrunk towards zero.

        Parameters
        ----------
        term : str, optional
            A random term, such as ``"re(subject):speed"``. The default is the first.
        t : array_like, optional
            The times. The default is the response's grid.

        Returns
        -------
        DataFrame
            Groups by times, on the scale of the link. Nested groups, and a slope with several columns, have
            an index of several levels.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ re(region)", fr.datasets.canadian_weather(), k=8).fit()
        >>> res.random_effects(t=[15, 196]).shape
        (4, 2)
        """
        return mixed.random_effects(self._analysis, term, t)

    def variance_components(self, *, t: Any = None) -> pd.DataFrame:
        """Return the variance of each random term's curves, and of the residual, along t.

        Parameters
        ----------
        t : array_like, optional
            The times. The default is the response's grid.

        Returns
        -------
        DataFrame
            Times by levels: the random terms in the formula's order, then ``"residual"``. A slope's variance
            is that of its coefficient, and a slope with several columns has one for each.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ re(region)", fr.datasets.canadian_weather(), k=8).fit()
        >>> list(res.variance_components(t=[15, 196]))
        ['re(region)', 'residual']
        """
        return mixed.variance_components(self._analysis, t)

    def sensitivity(
        self,
        variable: str,
        at: Any = None,
        *,
        s: Any = None,
        t: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        scale: str = "response",
    ) -> Band:
        """Return a band for the derivative of the response at t by a predictor at s, through all terms.

        A small change dx(s) of the curve moves the response at t by the integral of the sensitivity times
        dx(s). For a model that is linear in the curve, this is its coefficient function.

        Parameters
        ----------
        variable : str
            A predictor curve, or a scalar that is a number.
        at : mapping or data, optional
            From predictors to one value or one curve, as in `contrast`. Those left out are averaged over the
            training subjects. Given new data with several subjects, the average is over these.
        s, t : sequence, optional
            The times of the predictor and of the response. By default those of the training curves.
        alpha : float
            The share of studies in which the band may miss.
        simultaneous : bool
            Whether the band holds at all points at once.
        scale : {"response", "link"}
            For a family, whether the derivative is that of the mean or of its link.

        Returns
        -------
        Band
            With the axes s and t. It has no s for a scalar, or for a curve that stands in ``conc`` alone, and
            no t for a scalar response. Random terms do not count.

        Examples
        --------
        >>> import funcreg as fr
        >>> data = fr.simulate(60, seed=1).data
        >>> res = fr.fosr("y ~ f(x) + nl(x)", data).fit()
        >>> res.sensitivity("x", s=[0.25, 0.5, 0.75], t=[0.4, 0.6]).estimate.shape
        (3, 2)
        """
        return sensitivity_band(self._analysis, variable, at, s, t, alpha, simultaneous, scale)

    def partial_rsquared(
        self, folds: int = 5, *, seed: int = 0, n_jobs: int = 1, progress: bool | None = None
    ) -> pd.Series:
        """Return, by term, the share of held-out error that the term removes.

        The model is cross-validated with and without the term, on the same folds. Terms that contain it, such
        as its square or its interactions, are left out of both. A useless term may have a negative share.

        Parameters
        ----------
        folds, seed, n_jobs, progress
            As in `cross_validate`.

        Returns
        -------
        Series
            For every term but the intercept and the random ones. `summary` and `report` can show it beside
            the p-values.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude + longitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.partial_rsquared().idxmax()
        'latitude'
        """
        key = (whole_number("folds", folds, 2), whole_number("seed", seed, 0))
        if key not in self._shares:
            self._shares[key] = partial_rsquared(self._fit, *key, n_jobs, progress)
        return pd.Series(self._shares[key], name="partial_rsquared", dtype=float).rename_axis("term")

    @cached_property
    def _shares(self) -> dict[tuple[int, int], dict[str, float]]:
        return {}

    @cached_property
    def _findings(self) -> list[Finding]:
        return find_all(self)

    def __reduce__(self) -> tuple:
        return Results, (self._analysis,)

    def predict(
        self,
        newdata: Any = None,
        t: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        scale: str = "response",
    ) -> pd.DataFrame | pd.Series:
        """Predict the mean response.

        Parameters
        ----------
        newdata : mapping, DataFrame or path, optional
            The predictors, in any form that `fosr` takes. By default the training data.
        t : sequence, optional
            The times. By default those of the training curves.
        offset, exposure : str or values, optional
            As in `fosr`. By default they are read from the data, under the names that they had in the fit.
        scale : {"response", "link"}
            Whether to give the mean, which is a probability for the binomial family, or the linear predictor.

        Returns
        -------
        DataFrame or Series
            Subjects by times, or one value each for a scalar response. NaN where a predictor is lacking.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.predict({"latitude": [45, 60]}, t=[15, 105, 195]).shape
        (2, 3)
        """
        return self.get_prediction(newdata, t, offset=offset, exposure=exposure, scale=scale).predicted_mean

    def get_prediction(
        self,
        newdata: Any = None,
        t: Any = None,
        *,
        cov_type: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        scale: str = "response",
    ) -> Prediction:
        """Predict as `predict` does, and return an object whose ``conf_int`` gives bands.

        Parameters
        ----------
        newdata, t, offset, exposure, scale
            As in `predict`.
        cov_type : str, optional
            Another covariance than the one chosen in `fit`.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.get_prediction({"latitude": [45]}).conf_int(obs=True).lower.shape
        (1, 365)
        """
        times = self._fit.design.response.points(t)
        data, outcome = read_new(self._fit, newdata, times, offset=offset, exposure=exposure)
        return Prediction(self._analysis, data, times, cov_type, newdata is not None, outcome, scale)

    def residuals(self, kind: str = "deviance") -> pd.DataFrame | pd.Series:
        """Return residuals that suit the family, laid out as `resid` is.

        Parameters
        ----------
        kind : {"deviance", "pearson", "quantile", "response"}
            Quantile residuals are standard normal if the family is right. For counts they are randomized,
            with the seed of the fit.

        Returns
        -------
        DataFrame or Series

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("precip ~ latitude", fr.datasets.canadian_weather(), family="tweedie", k=8).fit()
        >>> res.residuals("pearson").shape
        (35, 365)
        """
        return family_results.residuals(self._analysis, kind)

    def calibration(self, bins: int = 10) -> pd.DataFrame:
        """Compare observed and fitted means, among training points with similar fitted means.

        Parameters
        ----------
        bins : int
            The number of bins, which hold equally many points.

        Returns
        -------
        DataFrame
            By bin: ``fitted``, ``observed``, the ``se`` of their difference over curves, and ``points``.

        Examples
        --------
        >>> import funcreg as fr
        >>> weather = fr.datasets.canadian_weather()
        >>> fr.fosr("I(precip > 2) ~ latitude", weather, family="binomial", k=8).fit().calibration(5).shape
        (5, 4)
        """
        return family_results.calibration(self._analysis, whole_number("bins", bins, 1))

    @property
    def family(self) -> str:
        """The family and its link, with any parameter that was estimated."""
        return str(self._fit.estimate.family)

    @property
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion. Counts that vary as their family says give about 1."""
        return family_results.dispersion(self._analysis)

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

        Returns
        -------
        Results

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.bootstrap(10).conf_int("latitude").se.shape
        (365,)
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

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.cross_validate(3).rsquared > 0.3
        True
        """
        return cross_validate(self._fit, independent_units(self._fit, groups), folds, seed, n_jobs, progress)

    def save(self, path: str | os.PathLike, *, data: bool = True) -> None:
        """Write the model to a file that `load` reads.

        Parameters
        ----------
        path : path
        data : bool
            Whether to keep the training data. Predictions, bands and the summary work without them.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.save("model.funcreg")
        >>> fr.load("model.funcreg").formula
        'temp ~ latitude'
        """
        from funcreg.persistence import save

        analysis = self._analysis.portable(data)
        if not data:
            analysis = replace(analysis, known=analysis.known | {"findings": as_saved(self._findings)})
        save(analysis, path)
