"""The training curves that figures show, which are a fixed random sample if there are many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.fitting.fit import Fit
from funcreg.inference.bands import spaced
from funcreg.plotting.style import by_rank

_SUBJECTS, _VALUES = 2000, 2 * 10**5
# More than this cannot be told apart in one panel.
_CURVES, _POINTS_PER_CURVE, _POINTS = 100, 400, 13_000
MOST_PREDICTORS = 11


def pick(count: int, most: int) -> Array:
    """Return up to `most` positions out of `count`, at random but always the same."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, False))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some training subjects, with their responses and fitted values as (n, m) arrays."""

    fit: Fit
    rows: Array
    data: Dataset
    observed: Array
    times: Array

    @classmethod
    def of(cls, fit: Fit, rows: Array | None = None) -> "Sample":
        """Take the given subjects, or as many as figures can use."""
        data, response = fit.sample.data, fit.design.response
        if rows is None:
            length = response.observed(data.take(slice(1)))[0].size
            rows = pick(len(data), int(np.clip(_VALUES // length, _CURVES, _SUBJECTS)))
        chosen = data.take(rows)
        return cls(fit, rows, chosen, *response.observed(chosen))

    @cached_property
    def fitted(self) -> Array:
        """The fitted means, with NaN where nothing was observed."""
        return np.where(np.isnan(self.observed), np.nan, self.fit.mean(self.fit.link(self.data, self.times)))

    @property
    def is_binary(self) -> bool:
        """Whether the response is 0 or 1, at common times."""
        return self.times.ndim == 1 and bool(np.isin(np.nan_to_num(self.observed), (0, 1)).all())

    @property
    def residuals(self) -> Array:
        """Observed minus fitted."""
        return self.observed - self.fitted

    @cached_property
    def points(self) -> tuple[Array, Array, Array]:
        """The response, its fitted mean and its weight in the likelihood, which is 0 at gaps."""
        seen, mass = ~np.isnan(self.observed), self.fit.recipe.outcome.mass(self.data, self.times)
        weights = np.ones((1, 1)) if self.fit.weights is None else self.fit.weights[self.rows, None]
        mass = np.where(seen, weights if mass is None else weights * mass, 0.0)
        return np.where(seen, self.observed, 0.0), np.where(seen, self.fitted, 0.5), mass

    @cached_property
    def drawn(self) -> Array:
        """The subjects whose curves are drawn."""
        longest = max([curves.values.shape[1] for curves in self.data.curves.values()], default=1)
        # Many variables share the points, to keep a report small.
        points = _POINTS * 3 // int(np.clip(len(self.data.curves), 3, MOST_PREDICTORS))
        return pick(len(self.rows), min(_CURVES, points // min(longest, _POINTS_PER_CURVE)))

    @property
    def remark(self) -> str:
        """A sentence on the curves that are not drawn, if there are any."""
        total = len(self.fit.sample.data)
        return f" A random {len(self.drawn)} of the {total:,} curves are drawn." * (len(self.drawn) < total)

    def draw_curves(self, ax: Axes, times: Array, values: Array) -> None:
        """Join each subject's points, in a colour that follows the subject's average response."""
        colours, lines = by_rank(np.nanmean(self.observed[self.drawn], axis=1)), []
        for at, row in zip(np.broadcast_to(times, values.shape)[self.drawn], values[self.drawn], strict=True):
            points = np.c_[at, row][~np.isnan(row)]
            lines.append(points[spaced(len(points), _POINTS_PER_CURVE)])
        width = 0.9 if sum(map(len, lines)) < 4000 else 0.65
        ax.add_collection(LineCollection(lines, colors=colours, linewidths=width, alpha=0.75))
        if alone := [j for j, line in enumerate(lines) if len(line) == 1]:
            x, y = np.vstack([lines[j] for j in alone]).T
            ax.scatter(x, y, s=6, c=colours[alone])
        ax.autoscale_view()
