"""Estimated functions and their bands, on grids in the user's own terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.design.coefficient_map import CoefficientMap
from funcreg.exceptions import ModelError, warn
from funcreg.inference.bands import LinearMap, check_level, coefficient_critical, coefficient_errors
from funcreg.inference.contrasts import error_rows
from funcreg.inference.covariance import Covariance
from funcreg.inference.regions import Detection, Scores
from funcreg.results.stretches import patches, region_table, window_weights
from funcreg.terms.variables import Argument

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tidy(grids: tuple[pd.Index, ...], columns: dict[str, Array]) -> pd.DataFrame:
    """Return one row for each point of some grids."""
    positions = [axis.ravel() for axis in np.indices([len(grid) for grid in grids])]
    table = {}
    for grid, position in zip(grids, positions, strict=True):
        name = str(grid.name)
        while name in table or name in columns:
            name += "_"
        table[name] = grid.to_flat_index()[position]
    return pd.DataFrame(table | {name: np.ravel(values) for name, values in columns.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Coefficient:
    """A term's coefficient function on a grid.

    Attributes
    ----------
    term : str
    values : ndarray
        With one axis for each argument of the term, and then one for t unless the response is a scalar.
        A term with several scalar columns, such as a factor, has an axis for them first.
    grids : tuple of pandas.Index
        The points along each axis.
    """

    term: str
    values: Array
    grids: tuple[pd.Index, ...]

    def __repr__(self) -> str:
        return f"<Coefficient of {self.term}, shape {self.values.shape}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each point.

        Returns
        -------
        DataFrame
            A column for each axis, then ``estimate``.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.coef("latitude").to_frame().shape
        (365, 2)
        """
        return tidy(self.grids, {"estimate": self.values})


@dataclass(frozen=True, eq=False)
class Context:
    """What a band needs beyond its numbers, to name, test and average them.

    Attributes
    ----------
    title, label : str
        What is estimated, and the name of its scale.
    arguments : tuple of Argument
    points : tuple of ndarray
        For each axis.
    covariance : Covariance or None
    errors : callable or None
        For weights along the last axis, the rows of the covariance factor of the weighted sum, with the rows
        first and then the other axes.
    is_ratio : bool
        Whether the band is the exponential of a linear one, so that 1 stands for no effect.
    detection : Detection or None
        The test of regions, with a sign for each point.
    raw : tuple or None
        The scores of the unshrunken contrast, and their time for each point.
    """

    title: str
    label: str
    arguments: tuple[Argument, ...]
    points: tuple[Array, ...]
    covariance: Covariance | None = None
    errors: Callable[[Array], Array] | None = None
    is_ratio: bool = False
    detection: Detection | None = None
    raw: tuple[Scores, Array] | None = None


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of a function over a window. Make one with `Band.average`.

    Attributes
    ----------
    estimate, se, lower, upper, pvalue : float or ndarray
        Arrays if the band has axes that were not averaged. The p-value is two-sided, for a mean of zero.
    """

    estimate: Any
    se: Any
    lower: Any
    upper: Any
    pvalue: Any


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A confidence or prediction band.

    Attributes
    ----------
    estimate, se, lower, upper : ndarray, DataFrame or Series
        Arrays shaped like the coefficient function, or labelled like the predictions.
    grids : tuple of pandas.Index
        The points along each axis.
    alpha : float
    simultaneous : bool
    notes : tuple of str
        How its regions were found, if not in the usual way, and where they disagree with the band.
    """

    estimate: Array | pd.DataFrame | pd.Series
    se: Array | pd.DataFrame | pd.Series
    lower: Array | pd.DataFrame | pd.Series
    upper: Array | pd.DataFrame | pd.Series
    grids: tuple[pd.Index, ...]
    alpha: float
    simultaneous: bool
    _context: Context
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        head = f"<Band: {100 * (1 - self.alpha):g}% {kind}, shape {self.estimate.shape}>"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each point.

        Returns
        -------
        DataFrame
            A column for each axis, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> list(res.conf_int("latitude").to_frame())
        ['t', 'estimate', 'se', 'lower', 'upper']
        """
        return tidy(
            self.grids,
            {name: np.asarray(getattr(self, name)) for name in ("estimate", "se", "lower", "upper")},
        )

    def regions(self) -> pd.DataFrame:
        """Say where the function differs from zero, or a ratio from one, and which way.

        A contrast's regions come from a test that pools neighbouring times, and so finds more than the band
        does. Such a region claims an effect of its sign somewhere inside, and not that its edges are those of
        the effect. If the band excludes zero and the test does not confirm it, a warning says so.

        Returns
        -------
        DataFrame
            A row for each stretch, or each connected patch of a surface. ``start``, ``end`` and ``peak_time``
            are along the last axis, and on a periodic one a region may end before it starts. ``sign`` is 1 or
            -1, and ``peak`` is the estimate that goes furthest that way. Any other axis ``s`` adds
            ``s_start``, ``s_end`` and ``peak_s``, or one column if it holds categories. ``evidence`` is
            "band" or "pointwise band" if the band excludes zero there, "average" if only an average over time
            does, and "shape" for an effect that shows only against the rest of the curve.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ region", fr.datasets.canadian_weather(), k=12).fit()
        >>> found = res.contrast({"region": "Continental"}, {"region": "Atlantic"}).regions()
        >>> set(found["sign"])
        {-1}
        """
        if self._is_unconfirmed:
            warn(self.notes[-1:])
        return self._regions

    def average(self, start: Any = None, end: Any = None) -> Average:
        """Return the mean over a window that was chosen before looking at the data.

        Parameters
        ----------
        start, end : time, or tuple of them, optional
            The window along the last axis, by default all of it. On a periodic axis it may run across the
            ends. For a surface, tuples give a corner along each axis, and otherwise the other axes are kept.

        Returns
        -------
        Average
            Its ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. The mean is the integral of the
            band's points joined by lines, over the window's length. For a ratio it is geometric. For a
            difference between complete curves it is taken from the unsmoothed data, as the regions are, since
            the band's line understates a weak effect.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> january = res.conf_int("latitude").average(1, 31)
        >>> round(january.estimate), january.pvalue < 0.001
        (-1, True)
        """
        context = self._context
        if context.errors is None or context.covariance is None:
            raise ModelError(
                "This band does not know how its points are correlated, as one for a new curve does not. "
                "Average a band for the mean, a contrast or a coefficient."
            )
        weights = window_weights(context.arguments, context.points, start, end)
        estimate, covariance = (
            np.log(self.estimate) if context.is_ratio else np.asarray(self.estimate),
            context.covariance,
        )
        if context.raw:
            scores, cells = context.raw
            estimate, se = np.array(scores.average(np.bincount(cells, weights[0], scores.values.shape[1])))
            covariance = replace(covariance, freedom=scores.freedom)
        else:
            if weights:
                estimate, rows = estimate @ weights[-1], context.errors(weights[-1])
            else:
                rows = np.stack(
                    [context.errors(each) for each in np.eye((estimate.shape or (1,))[-1])], axis=-1
                )
                rows = rows.reshape(len(rows), *estimate.shape)
            for each in weights[-2::-1]:
                estimate, rows = estimate @ each, rows @ each
            se = np.linalg.norm(rows, axis=0)
        half, pvalue = covariance.pointwise(self.alpha) * se, _two_sided(covariance, estimate, se)
        parts = [estimate, se, estimate - half, estimate + half]
        if context.is_ratio:
            parts = as_ratios(parts)
        return Average(*(float(part) if np.ndim(part) == 0 else part for part in (*parts, pvalue)))

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the band with its regions marked.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            One for each panel. By default a new pyplot figure is made, and not shown.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ region", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.contrast({"region": "Pacific"}, {"region": "Atlantic"}).plot().savefig("coasts.png")
        """
        from funcreg.plotting import plot_band

        return plot_band(self, ax)

    @cached_property
    def _excludes(self) -> Array:
        """At each point 1 or -1 if the band lies above or below no effect, and otherwise 0."""
        null = float(self._context.is_ratio)
        return (np.asarray(self.lower) > null).astype(int) - (np.asarray(self.upper) < null)

    @property
    def _is_unconfirmed(self) -> bool:
        detection = self._context.detection
        return bool(detection and detection.pvalue > self.alpha and self._excludes.any())

    @cached_property
    def _signs(self) -> Array:
        """The sign of the region at each point. The test decides whether there is any."""
        detection = self._context.detection
        if detection is None:
            return self._excludes
        signs = np.where(self._excludes, self._excludes, detection.signs) * (detection.pvalue <= self.alpha)
        # Where the band sees an effect itself, it draws the edges: a window would smear them.
        for patch in patches(self._context.arguments, self._context.points, signs):
            if self._excludes[patch].any():
                signs[patch] = self._excludes[patch]
        return signs

    @property
    def _regions(self) -> pd.DataFrame:
        context, names = self._context, [str(grid.name) for grid in self.grids]
        table, found = region_table(context.arguments, context.points, names, self._signs, self.estimate)
        own = "band" if self.simultaneous else "pointwise band"
        other = "shape" if context.detection and context.detection.by_shape else "average"
        table["evidence"] = [own if np.ravel(self._excludes)[patch].any() else other for patch in found]
        table.attrs["notes"] = list(self.notes)
        return table


def as_ratios(parts: list[Array]) -> list[Array]:
    """Exponentiate an estimate, its error and its limits. Under separation a limit may be infinite."""
    with np.errstate(over="ignore"):
        return [np.exp(parts[0]), np.exp(parts[0]) * parts[1], *np.exp(parts[2:])]


def _two_sided(covariance: Covariance, estimate: Array, se: Array) -> Array:
    """Return the levels at which pointwise intervals would just reach zero."""
    ratios = np.divide(np.abs(estimate), se, out=np.where(estimate == 0, 0.0, np.inf), where=se > 0)
    levels = np.r_[np.linspace(1, 0.1, 90, endpoint=False), np.logspace(-1, -16, 300)]
    return np.exp(np.interp(ratios, [covariance.pointwise(level) for level in levels], np.log(levels)))


def argument_names(mapping: CoefficientMap) -> list[str]:
    """Name the axes before t: a curve's as in the paper, s or r and s, and the others by their variable."""
    design = mapping.design
    of_curves = [
        any(f.takes_curve and f.argument is a for f in design.factors.values()) for a in mapping.arguments
    ]
    count = sum(of_curves)
    letters = iter(["r", "s"][2 - count :] if count <= 2 else [f"s{j + 1}" for j in range(count)])
    return [
        next(letters) if is_curve else a.variable
        for a, is_curve in zip(mapping.arguments, of_curves, strict=True)
    ]


def coefficient(mapping: CoefficientMap, theta: Array) -> Coefficient:
    """Evaluate a coefficient function."""
    named = zip(mapping.arguments, mapping.points, argument_names(mapping), strict=True)
    grids = [argument.labels(points).rename(name) for argument, points, name in named]
    if time := mapping.design.response.time:
        grids.append(time.labels(mapping.times).rename("t"))
    return Coefficient(
        mapping.block.name, mapping.evaluate(theta).reshape([len(g) for g in grids]), tuple(grids)
    )


def coefficient_band(
    mapping: CoefficientMap, theta: Array, covariance: Covariance, alpha: float, simultaneous: bool
) -> Band:
    """Evaluate a coefficient function with its band."""
    alpha, function = check_level(alpha), coefficient(mapping, theta)
    with one_thread():
        se = coefficient_errors(mapping, covariance).reshape(function.values.shape)
        critical = (
            coefficient_critical(mapping, covariance, se, alpha)
            if simultaneous
            else covariance.pointwise(alpha)
        )
    values = function.values
    time, response = mapping.design.response.time, mapping.design.response.expression.label
    context = Context(
        function.term,
        response if mapping.block.is_intercept else "coefficient",
        (*mapping.arguments, time) if time else mapping.arguments,
        (*mapping.points, mapping.times) if time else mapping.points,
        covariance,
        partial(summed_errors, mapping, covariance, values.shape),
    )
    lower, upper = values - critical * se, values + critical * se
    return Band(values, se, lower, upper, function.grids, alpha, bool(simultaneous), context)


def summed_errors(mapping: LinearMap, covariance: Covariance, shape: tuple, weights: Array) -> Array:
    """Return the covariance factor of a coefficient function's weighted sum along its last axis."""
    psi, support = (
        mapping.design.response.basis(mapping.times),
        mapping.support.reshape(-1, len(mapping.times)),
    )
    along_t = weights if mapping.design.response.time else np.ones(1)
    total: Any = 0.0
    for steps, matrix in mapping.matrices():
        columns = np.zeros((len(matrix), mapping.design.width))
        columns[:, mapping.columns] = matrix
        summed = (support * along_t)[:, steps] @ psi[steps]
        total = total + error_rows(covariance, columns, summed[:1] if support.all() else summed)
    if mapping.design.response.time:
        return total.reshape(-1, *shape[:-1])
    return total.reshape(-1, *(shape or (1,))) @ weights
