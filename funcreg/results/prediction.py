"""Predictions for some subjects, with their bands."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.design.design import Design
from funcreg.design.functions import functions_at
from funcreg.design.outcome import SHIFTS, Outcome, Reader, attach, check_signs, own_name
from funcreg.exceptions import DataError, ModelError, warn
from funcreg.families import GAUSSIAN
from funcreg.fitting.fit import Fit
from funcreg.fitting.recipe import one_of
from funcreg.inference.analysis import Analysis
from funcreg.inference.bands import check_level, prediction_errors
from funcreg.inference.contrasts import prediction_rows
from funcreg.inference.covariance import Covariance
from funcreg.inference.family_diagnostics import deviance_limits
from funcreg.inference.mixed import NewGroups
from funcreg.inference.reach import unresolved_variance
from funcreg.results.functions import Band, Context
from funcreg.terms.variables import Argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SCALES = ("response", "link")
_NEUTRAL = {"offset": "offset=0 for none", "exposure": "exposure=1 for a rate"}


def read_new(fit: Fit, newdata: Any, times: Array, **given: Any) -> tuple[Dataset, Outcome]:
    """Return the subjects to predict, and the offset and exposure that go with them.

    An option that is not `given` is read from the data, under the name that it had in the fit.
    """
    design, layout, trained = fit.design, fit.recipe.layout, fit.recipe.outcome
    Outcome.of(fit.estimate.family, **given)
    outcome, time = trained.shifted_by(**given), design.response.time
    reader = Reader({o: v for o, v in given.items() if v is not None and not isinstance(v, str)}, layout)
    if newdata is None:
        data = fit.sample.data
        if unknown := [name for name in outcome.variables() if name not in (*data.curves, *data.scalars)]:
            raise DataError(f"The fit did not keep {unknown[0]!r}. Give its values, or give newdata.")
        replaced = {own_name(option) for option in reader.pending} | {*trained.variables(SHIFTS)}
        spare = replaced - {*outcome.variables(), *design.formula.predictor_variables}
        curves = {name: each for name, each in data.curves.items() if name not in spare}
        data = replace(data, curves=curves, scalars=data.scalars.drop(columns=[*spare], errors="ignore"))
    else:
        for option, expression in outcome.options.items():
            if given[option] is None and expression.variables == (own_name(option),):
                raise DataError(
                    f"The model was fitted with values for {option}=, so new data need theirs. "
                    f"Give them, or {_NEUTRAL[option]}."
                )
        newdata, columns = reader.widen(newdata)
        names = outcome.variables()
        along = [name for name in names if name in trained.curves]
        scalars = [name for name in names if name not in along]
        (along if time else scalars).extend(columns)
        try:
            data = design.read(newdata, layout, scalars, along)
        except DataError as error:
            if not names:
                raise
            design.read(newdata, layout)  # A fault in the predictors has its own message.
            hints = " or ".join(_NEUTRAL[option] for option in outcome.options)
            raise DataError(f"The prediction needs {listed(names)}, or {hints}. {error}") from None
    for option, value in reader.pending.items():
        # The columns of a bare array are the times that were asked for, if they are as many.
        asked = isinstance(value, np.ndarray) and value.shape[-1:] == times.shape
        like = (
            replace(time, grid=times, axis=replace(time.axis, columns=()))
            if time and asked and not np.array_equal(times, time.grid)
            else time
        )
        data = attach(data, option, value, layout, like)
    check_signs(outcome, data)
    return data, outcome


def _has_many_rows(design: Design, covariance: Covariance, count: int) -> bool:
    """Tell whether `_errors_by_time` applies, and is the cheaper way."""
    is_static = not design.random and not any(block.varies_in_time for block in design.blocks)
    return is_static and design.width < min(count / 2, len(covariance.factor))


def _errors_by_time(design: Design, covariance: Covariance, data: Dataset, times: Array) -> Array:
    """Return the predictions' standard errors from a square root of the covariance at each time."""
    psi, pieces = (
        covariance.functions(design.response.basis(times)),
        covariance.pieces(np.arange(design.width)),
    )
    columns, errors = design.regressors(data, times).static, np.empty((len(data), len(times)))
    for j, functions in enumerate(psi):
        rows = np.zeros((len(covariance.factor), design.width))
        for factor, places, own in pieces:
            rows[:, places] += factor @ functions[own]
        errors[:, j] = np.linalg.norm(columns @ np.transpose(np.linalg.qr(rows, mode="r")), axis=1)
    return errors


class Prediction:
    """Predicted curves. Make one with `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean : DataFrame or Series
        Subjects by times, or one value for each subject if the response is a scalar.
    """

    def __init__(
        self,
        analysis: Analysis,
        data: Dataset,
        times: Array,
        cov_type: str | None,
        is_new: bool,
        outcome: Outcome | None = None,
        scale: str = "response",
    ) -> None:
        fit = analysis.fit
        self._analysis, self._times, self._cov_type = analysis, times, cov_type
        self._family = fit.estimate.family if one_of("scale", scale, SCALES) == "response" else GAUSSIAN
        self._index, self._usable = data.index, data.usable()
        self._data = data if self._usable.all() else data.take(self._usable)
        with one_thread():
            self._link = fit.effects(self._data, times)
            if is_new:
                warn(self._notes(data))
        if (offset := (outcome or fit.recipe.outcome).offset(self._data, times)) is not None:
            self._link += offset
        if is_new and not self._family.is_linear and (count := self._family.is_outside(self._link).sum()):
            warn(
                [
                    f"{count} predictions lie outside the range of the family ({self._family}), and were put "
                    "on its edge. The family's usual link keeps them inside."
                ]
            )
        self.predicted_mean = self._labelled(self._family.mean(self._link))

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
            On the scale of the prediction. A family's limits stay within the range of the response.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("precip ~ latitude", fr.datasets.canadian_weather(), k=8).fit()
        >>> res.get_prediction({"latitude": [45, 60]}).conf_int().lower.shape
        (2, 365)
        """
        analysis, fit, alpha = self._analysis, self._analysis.fit, check_level(alpha)
        family, link = self._family, self._link
        if obs and family != fit.estimate.family:
            raise ModelError("A new curve has no value on the scale of the link. Leave out obs or scale.")
        covariance = analysis.covariance(self._cov_type)
        level = alpha if simultaneous and not obs else None
        with one_thread():
            if level is None and _has_many_rows(fit.design, covariance, len(self._data)):
                se = _errors_by_time(fit.design, covariance, self._data, self._times)
                critical = np.full(len(se), np.nan)
            else:
                se, critical = prediction_errors(fit.design, covariance, self._data, self._times, level)
            se = np.sqrt(se**2 + unresolved_variance(fit.design, fit.estimate.theta, self._data, self._times))
        if obs and not family.is_linear:
            spread, critical = self._for_new_curves(0 * se, alpha, simultaneous)
            means = family.mean(link)
            lower, upper = deviance_limits(family, means, critical[:, None] * spread)
            se = spread * np.sqrt(family.variance(means))
        else:
            if obs:
                se, critical = self._for_new_curves(se, alpha, simultaneous)
            elif not simultaneous:
                critical[:] = covariance.pointwise(alpha)
            lower, upper = (family.mean(link + sign * critical[:, None] * se) for sign in (-1, 1))
            if not family.is_linear:
                # Under a link such as the inverse, the mean falls as the linear predictor rises.
                lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
                se = se * np.abs(family.slope(link))
        lower, upper = self._labelled(lower), self._labelled(upper)
        subjects = self._index.to_flat_index().rename(self._index.name or "id")
        grids = (subjects, lower.columns.rename("t")) if fit.design.response.time else (subjects,)
        time, each = fit.design.response.time, Argument.of_levels(str(subjects.name), subjects)
        slopes = np.ones((len(link), 1)) if family.is_linear else family.slope(link)
        errors = partial(
            prediction_rows, fit.design, covariance, self._data, self._times, slopes, self._usable
        )
        arguments, points = ((each, time), (each.grid, self._times)) if time else ((each,), (each.grid,))
        label = fit.design.response.expression.label
        context = Context("", label, arguments, points, covariance, None if obs else errors)
        return Band(
            self.predicted_mean, self._labelled(se), lower, upper, grids, alpha, bool(simultaneous), context
        )

    def plot(
        self, alpha: float = 0.05, obs: bool = False, simultaneous: bool = False, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the first few predictions with their bands.

        Parameters
        ----------
        alpha, obs, simultaneous
            As in `conf_int`.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("precip ~ latitude", fr.datasets.canadian_weather(), k=8).fit()
        >>> figure = res.get_prediction({"latitude": [45, 60]}).plot()
        """
        from funcreg.plotting import plot_prediction

        return plot_prediction(self, alpha, obs, simultaneous, ax)

    def _for_new_curves(self, errors: Array, alpha: float, simultaneous: bool) -> tuple[Array, Array]:
        design, calibrations = self._analysis.fit.design, self._analysis.calibrations(self._cov_type)
        kinds, times = np.zeros(len(errors), dtype=int), design.response.wrap(self._times)
        fit, new = self._analysis.fit, None
        if design.random and len(errors):
            psi = functions_at(design.response.basis, times)
            new = NewGroups.of(fit, design.regressors(self._data, times), psi)
            kinds += ~new.is_new
            errors = np.sqrt(errors**2 + sum(new.variances)) if fit.estimate.family.is_linear else errors
        if simultaneous and not calibrations[0].resolves(alpha):
            count = len(calibrations[0].by_curve)
            warn([f"{count} curves are too few to calibrate alpha={alpha:g}: the level is a guess."])
        scales = np.choose(kinds[:, None], [each.scale(times, errors) for each in calibrations])
        critical = np.array([each.critical(alpha, simultaneous) for each in calibrations])[kinds]
        return scales, new.widened(critical, scales) if new and fit.estimate.family.is_linear else critical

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
