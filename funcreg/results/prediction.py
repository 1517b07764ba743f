"""Predictions for some subjects, with their bands."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.exceptions import ModelError, warn
from funcreg.inference.analysis import Analysis
from funcreg.inference.bands import check_level, prediction_errors
from funcreg.results.functions import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Prediction:
    """Predicted curves. Make one with `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean : DataFrame or Series
        Subjects by times, or one value for each subject if the response is a scalar.
    """

    def __init__(
        self, analysis: Analysis, data: Dataset, times: Array, cov_type: str | None, is_new: bool
    ) -> None:
        fit = analysis.fit
        self._analysis, self._times, self._cov_type = analysis, times, cov_type
        self._index, self._usable = data.index, data.usable()
        self._data = data if self._usable.all() else data.take(self._usable)
        with one_thread():
            self._link = fit.link(self._data, times)
            if is_new:
                warn(self._notes(data))
        self.predicted_mean = self._labelled(fit.mean(self._link))

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._index)} subjects>"

    def conf_int(self, alpha: float = 0.05, obs: bool = False, simultaneous: bool = False) -> Band:
        """Return a band for each subject.

        Parameters
        ----------
        alpha : float
            The share that the band may miss.
        obs : bool
            Whether the band is for a new curve, of average weight, and not for the mean curve.
        simultaneous : bool
            Whether it holds for a subject's whole curve at once.

        Returns
        -------
        Band
            For a binomial or Poisson response, the limits are transformed from the scale of the link.
        """
        analysis, fit, alpha = self._analysis, self._analysis.fit, check_level(alpha)
        if obs and fit.family:
            raise ModelError(
                f"family={fit.recipe.family.name!r} has bands for the mean only. Leave obs=False."
            )
        covariance = analysis.covariance(self._cov_type)
        level = alpha if simultaneous and not obs else None
        with one_thread():
            se, critical = prediction_errors(fit.design, covariance, self._data, self._times, level)
        if obs:
            se, critical = self._for_new_curves(se, alpha, simultaneous)
        elif not simultaneous:
            critical[:] = covariance.pointwise(alpha)
        lower, upper = (
            self._labelled(fit.mean(self._link + sign * critical[:, None] * se)) for sign in (-1, 1)
        )
        if fit.family:
            se = se * fit.family.link.inverse_deriv(self._link)
        subjects = self._index.to_flat_index().rename(self._index.name or "id")
        grids = (subjects, lower.columns.rename("t")) if fit.design.response.time else (subjects,)
        return Band(self.predicted_mean, self._labelled(se), lower, upper, grids, alpha, bool(simultaneous))

    def plot(
        self, alpha: float = 0.05, obs: bool = False, simultaneous: bool = False, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the first few predictions with the bands of `conf_int`, and return the figure."""
        from funcreg.plotting import plot_prediction

        return plot_prediction(self, alpha, obs, simultaneous, ax)

    def _for_new_curves(self, errors: Array, alpha: float, simultaneous: bool) -> tuple[Array, Array]:
        design, calibrations = self._analysis.fit.design, self._analysis.calibrations(self._cov_type)
        kinds, times = np.zeros(len(errors), dtype=int), design.response.wrap(self._times)
        if design.grouping and len(errors):
            kinds += design.factors[design.grouping.factors[0]].features(self._data, times) >= 0
        if simultaneous and not calibrations[0].resolves(alpha):
            count = len(calibrations[0].by_curve)
            warn([f"{count} curves are too few to calibrate alpha={alpha:g}: the level is a guess."])
        scales = np.choose(kinds[:, None], [each.scale(times, errors) for each in calibrations])
        return scales, np.array([each.critical(alpha, simultaneous) for each in calibrations])[kinds]

    def _notes(self, data: Dataset) -> list[str]:
        design, notes = self._analysis.fit.design, list(data.notes)
        if (lacking := ~self._usable).any():
            notes.append(
                f"{lacking.sum()} of {len(data)} subjects lack a predictor ({listed(data.index[lacking])}), "
                "so their predictions are NaN."
            )
        if self._usable.any():
            notes += design.notes(self._data) + self._analysis.reach.notes(design, self._data)
        return notes

    def _labelled(self, values: Array) -> pd.DataFrame | pd.Series:
        if not self._usable.all():
            values, known = np.full((len(self._index), len(self._times)), np.nan), values
            values[self._usable] = known
        response = self._analysis.fit.design.response
        if response.time is None:
            return pd.Series(values[:, 0], self._index, name=response.expression.label)
        return pd.DataFrame(values, self._index, response.time.labels(self._times), copy=False)
