"""The numbers that describe a fit, under statsmodels' names where it has them."""

from functools import cached_property

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg.data.curves import trusted_curves
from funcreg.design.coefficient_map import CoefficientMap
from funcreg.design.memory import memory_limit
from funcreg.exceptions import ModelError
from funcreg.inference import diagnostics
from funcreg.inference.analysis import Analysis
from funcreg.inference.bands import spaced
from funcreg.results.prediction import Prediction
from funcreg.smoothing.prior import PARAMETERS
from funcreg.tuning import TUNING


class Statistics:
    """The part of `Results` that describes the fit to the training curves."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._fit = analysis, analysis.fit

    @property
    def formula(self) -> str:
        """The formula as written."""
        return self._fit.recipe.formula.text

    @property
    def terms(self) -> list[str]:
        """The names of the terms."""
        return [term.name for term in self._fit.recipe.formula.terms]

    @property
    def notes(self) -> list[str]:
        """What was left out, and what is unreliable."""
        units = self._analysis.measures.n_units
        return [
            *self._fit.notes,
            *diagnostics.identification_notes(self._fit.design, units),
            *self._rough_notes.values(),
        ]

    @cached_property
    def _rough_notes(self) -> dict[str, str]:
        """By term, a note if its coefficient swings so fast along s that single values mean nothing."""
        design, notes = self._fit.design, {}
        for term in design.formula.terms:
            factors = [design.factors[special.name] for special in term.specials]
            argument = factors[0].argument if len(factors) == 1 and not term.scalars else None
            if not argument or not factors[0].takes_curve or factors[0].varies_in_time:
                continue
            times, s = design.response.points(), argument.grid[spaced(len(argument.grid), 1000)]
            t = times[spaced(len(times), 12)] if design.response.time else None
            values = CoefficientMap.of(design, term.name, s, t, True).evaluate(self._fit.estimate.theta)
            signs = [np.sign(row[np.abs(row) > np.abs(row).mean() / 2]) for row in values.T]
            if np.median([np.count_nonzero(np.diff(row)) for row in signs]) > TUNING.rough_changes:
                notes[term.name] = (
                    f"The coefficient of {term.name} changes sign many times along s. Read the findings, or "
                    "averages over windows, and not single values. A small k, as in f(x, k=10), gives a "
                    "smooth one, which may predict less well."
                )
        return notes

    @property
    def nobs(self) -> int:
        """The number of curves."""
        return self._analysis.measures.count

    @property
    def k(self) -> int:
        """The size of the response basis."""
        return self._fit.design.response.basis.size

    @property
    def converged(self) -> bool:
        """Whether every search reached its optimum."""
        return bool(self._fit.estimate.converged)

    @property
    def nu(self) -> tuple[float, float, float]:
        """The errors' correlated variance, its rate of decay, and their independent variance."""
        return self._fit.errors.nu

    @property
    def lam(self) -> float | pd.DataFrame:
        """The paper's λ, or the adaptive parameters by term, with an infinite size for an inactive term."""
        penalty = self._fit.estimate.penalty
        return float(penalty) if self._fit.design.paper else self._by_term(penalty, PARAMETERS)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all terms."""
        return float(self._analysis.measures.edf.sum())

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._analysis.measures.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting `edf` and the estimated error parameters."""
        return -2 * self.llf + 2 * (self.edf + self._fit.estimate.n_nu)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting as `aic` does, with the number of curves as the sample size."""
        return float(-2 * self.llf + np.log(self.nobs) * (self.edf + self._fit.estimate.n_nu))

    @property
    def criteria(self) -> dict[str, float]:
        """The values of cv, reml, gcv, maic, gic and gbic. Smaller is better."""
        return dict(self._analysis.criteria)

    @property
    def rsquared(self) -> float:
        """The explained share of the variation around the mean curve; for a family, of the deviance."""
        return float(self._analysis.explained.overall)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term, column of the design and function of the response basis."""
        keys = [
            (b.name, j, k) for b in self._fit.design.blocks for j in range(b.width) for k in range(self.k)
        ]
        index = pd.MultiIndex.from_tuples(keys, names=["term", "column", "basis"])
        return pd.Series(self._fit.estimate.theta.ravel(), index, copy=True)

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of `params`, by default of the type chosen in `fit`.

        Parameters
        ----------
        cov_type : {"robust", "model", "cluster", "bootstrap"}, optional

        Returns
        -------
        DataFrame
            With the index of `params` on both axes.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.cov_params().shape
        (24, 24)
        """
        size = self._fit.estimate.theta.size
        if 8 * size**2 > memory_limit() / 2:
            raise ModelError(
                f"The covariance of {size:,} coefficients needs {8e-9 * size**2:.1f} GB, too much for this "
                "machine. Use conf_int, or lower k for the response and in f(x, k=...)."
            )
        covariance, index = self._analysis.covariance(cov_type), self.params.index
        factor = covariance.rows(np.arange(self._fit.design.width))
        factor = (factor @ covariance.functions(np.eye(self.k)).T).reshape(-1, size)
        return pd.DataFrame(factor.T @ factor, index, index, copy=False)

    @property
    def fittedvalues(self) -> pd.DataFrame | pd.Series:
        """The predictions for the training subjects."""
        times = self._fit.design.response.points()
        return Prediction(self._analysis, self._fit.sample.data, times, None, is_new=False).predicted_mean

    @property
    def resid(self) -> pd.DataFrame | pd.Series:
        """Observed minus fitted, with NaN at gaps. If curves have their own times, one row for each point."""
        fit, data = self._fit, self._fit.sample.data
        values, times = fit.design.response.observed(data)
        residuals = values - fit.mean(fit.link(data, times))
        if (time := fit.design.response.time) is None:
            return pd.Series(residuals[:, 0], data.index, name=fit.design.response.expression.label)
        return trusted_curves(residuals, times, data.index, time.axis).to_frame()

    def term_tests(self) -> pd.DataFrame:
        """Test whether each term is needed, given all the others.

        Returns
        -------
        DataFrame
            By term: ``edf``, ``statistic`` (the normal score of the p-value) and ``pvalue``.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> bool(res.term_tests().loc["latitude", "pvalue"] < 0.05)
        True
        """
        tests = [self._analysis.tests[block.name] for block in self._fit.design.blocks]
        return self._by_term(np.c_[self._analysis.measures.edf, tests], ("edf", "statistic", "pvalue"))

    def rsquared_by_time(self) -> pd.Series:
        """Return R² at each time, or around a few times if the curves have their own.

        Returns
        -------
        Series
            Indexed by time, with NaN where all curves agree.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.rsquared_by_time().shape
        (365,)
        """
        explained = self._analysis.explained
        return pd.Series(explained.by_time, self._times(explained.times), name="rsquared", copy=True)

    def influence(self) -> pd.DataFrame:
        """Say how much each training curve moves the fit, and how well it is fitted.

        Returns
        -------
        DataFrame
            By subject: ``leverage`` (its share of `edf`), ``cooks_distance``, ``rmse`` and ``held_out_rmse``.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.influence()["leverage"].idxmax()
        'Resolute'
        """
        with one_thread():
            return pd.DataFrame(diagnostics.influence(self._fit), self._fit.sample.data.index)

    def residual_covariance(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the covariance of the residuals beside that of the fitted error model.

        Returns
        -------
        observed, fitted : DataFrame
            Times by times, at up to 60 of them.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> observed, fitted = res.residual_covariance()
        >>> observed.shape
        (60, 60)
        """
        times, observed, fitted = diagnostics.residual_covariance(self._fit)
        labels = self._times(times)
        return pd.DataFrame(observed, labels, labels), pd.DataFrame(fitted, labels, labels)

    def _times(self, times: np.ndarray) -> pd.Index:
        response = self._fit.design.response
        if response.time is None:
            raise ModelError(f"{response.expression.label} is a scalar, so nothing varies along t.")
        return response.time.labels(times)

    def _by_term(self, values: np.ndarray, columns: tuple[str, ...]) -> pd.DataFrame:
        names = pd.Index([block.name for block in self._fit.design.blocks], name="term")
        return pd.DataFrame(values, names, list(columns)).loc[self.terms]


def inactive_terms(results: Statistics) -> list[str]:
    """Return the terms that the fit has set to zero."""
    lam = results.lam
    return [] if isinstance(lam, float) else list(lam.index[np.isinf(lam["size"])])
