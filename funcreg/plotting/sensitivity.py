"""The derivative of the response by the predictors of a nonlinear term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from funcreg.fitting.fit import Fit
from funcreg.inference.bands import spaced
from funcreg.inference.contrasts import grid_of, levels_of, variables_of
from funcreg.plotting.axes import own_points
from funcreg.plotting.bands import band_view
from funcreg.plotting.style import diverging_scale
from funcreg.plotting.view import View
from funcreg.results.functions import Band
from funcreg.results.moves import is_kernel, moves_of
from funcreg.results.sensitivity import sensitivity_band

if TYPE_CHECKING:
    from funcreg.results.results import Results

_MOST_VARIABLES = 3
# Points along each axis of a map, and of a line.
_SIDE, _LINE = 31, 122


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The band for one predictor, and the subjects at whom it is taken, in words."""

    variable: str
    where: str
    band: Band


def sensitive_variables(fit: Fit, term: str) -> tuple[str, ...]:
    """Return the predictors in which a term is not linear, if the data to average over were kept."""
    design, specials = fit.design, fit.design.formula.find(term).specials
    if fit.training is None:
        return ()
    names = [name for special in specials if specials.count(special) > 1 for name in special.variables]
    if is_kernel(design, term):
        names = [name for name in variables_of(design, term) if levels_of(design, name) is None]
        names = [n for n in names if n in design.axes or fit.sample.data.scalars[n].dtype.kind in "iuf"]
    return tuple(dict.fromkeys(names))[:_MOST_VARIABLES]


def sensitivities(results: "Results", term: str, names: Sequence[str], alpha: float) -> list[Sensitivity]:
    """Return the average derivative by each predictor and, for a lone curve, at either end of a pattern."""
    fit, design, time, found = results._fit, results._fit.design, results._fit.design.response.time, []
    for name in names:
        places: dict[str, dict] = {"averaged over the subjects": {}}
        if len(names) == 1 and name in design.axes and (moves := moves_of(fit, name)):
            # The average derivative of a square is the linear coefficient, which has its own figure.
            places = places if is_kernel(design, term) or design.block(term).order > 2 else {}
            places |= {f"at {end} {name}": {name: getattr(moves[0], end)} for end in ("low", "high")}
        has_s = name in design.axes and any(
            s.kind != "conc" and name in s.variables for s in design.formula.specials
        )
        most = _SIDE if time and has_s else _LINE
        s = grid_of(design, name)[spaced(len(grid_of(design, name)), most)] if has_s else None
        t = own_points(time, most) if time else None
        for where, at in places.items():
            found.append(
                Sensitivity(
                    name, where, sensitivity_band(results._analysis, name, at, s, t, alpha, True, "link")
                )
            )
    return found


def sensitivity_view(bands: Sequence[Sensitivity]) -> View:
    """Show the derivatives, on one scale for each predictor."""
    panels = []
    for each in bands:
        own = [np.ravel(other.band.estimate) for other in bands if other.variable == each.variable]
        panel = band_view(each.band, diverging_scale(np.concatenate(own))).panels[0]
        title = f"By {each.variable}, {each.where}"
        panels.append(replace(panel, title=title, alt=f"The derivative of the response. {title}."))
    caption = (
        "The derivative of the response by the predictor: where it is positive, a little more of the "
        "predictor there goes with a higher response. Marks show where the "
        f"{100 * (1 - bands[0].band.alpha):g}% simultaneous band excludes zero."
    )
    if not any(each.band._signs.any() for each in bands):
        caption += " It does so nowhere, so do not read much into any one patch."
    if any(each.where.startswith("at ") for each in bands):
        caption += (
            " Low and high are one standard deviation either side of the mean curve, along its first "
            "principal component. In a linear model they would be the same."
        )
    return View(panels, caption, min(len(panels), 3))
