"""The results' conveniences for figures and reports, which import matplotlib only when called."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from funcreg.results.statistics import Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from funcreg.results.functions import Band
    from funcreg.results.results import Results


class Display(Statistics):
    """The part of `Results` that draws."""

    def plot(
        self, term: str | None = None, *, kind: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw coefficient functions with their bands, or the data.

        Parameters
        ----------
        term : str, optional
            As in the formula. By default every term.
        kind : str, optional
            By default "interval", "curve", "heatmap" or "slices", by the number of the term's arguments.
            "surface" is a heat map in three dimensions. "modes" and "sensitivity" show a nonlinear term
            through its predictions and their derivative. Without a term, also "data", "fitted", "examples"
            or, for the levels of a mixed model, "variance".
        alpha : float
            The share that a band may miss.
        ax : Axes or array of Axes, optional
            One for each panel. By default a new pyplot figure is made, and not shown.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.plot("latitude").savefig("latitude.png")
        """
        from funcreg.plotting import plot_results

        return plot_results(cast("Results", self), term, kind, alpha, ax)

    def plot_diagnostics(self, kind: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw checks of the fit.

        Parameters
        ----------
        kind : {"observed", "residuals", "rsquared", "covariance", "qq", "influence", "smoothing"}, optional
            By default all that apply to this model.
        ax : Axes or array of Axes, optional
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.plot_diagnostics("residuals").savefig("residuals.png")
        """
        from funcreg.plotting import plot_diagnostics

        return plot_diagnostics(cast("Results", self), kind, ax)

    def report(
        self,
        path: str | os.PathLike,
        *,
        title: str | None = None,
        templates: str | os.PathLike | None = None,
        contrasts: "Sequence[Band] | Mapping[Any, Band]" = (),
        importance: bool = False,
    ) -> None:
        """Write the fit as one self-contained HTML file.

        Parameters
        ----------
        path : path
            An existing file is replaced only when the new one is complete.
        title : str, optional
            By default it names the response and the predictors.
        templates : path, optional
            A folder of Jinja2 templates that take the place of the built-in ones of the same names.
        contrasts : sequence or mapping of Band, optional
            Results of `contrast` or `pairwise` to show with their regions. A key that is text is a heading.
        importance : bool
            As in `summary`.

        Examples
        --------
        >>> import funcreg as fr
        >>> res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(), k=12).fit()
        >>> res.report("weather.html", contrasts=[res.contrast({"latitude": 60}, {"latitude": 45})])
        """
        from funcreg.report import write_report

        write_report(cast("Results", self), path, title, templates, contrasts, importance)
