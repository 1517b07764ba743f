"""Terms with more arguments than a picture has axes: a grid of slices on one scale."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from funcreg._typing import Array
from funcreg.inference.bands import spaced
from funcreg.plotting.axes import set_axis
from funcreg.plotting.effect import Dimension, Effect
from funcreg.plotting.maps import Plane, colour_bar, extremes, marking, paint
from funcreg.plotting.text import write
from funcreg.plotting.view import Panel, View
from funcreg.results.labels import moments

_COLUMNS, _ROWS = 4, 4


@dataclass(frozen=True, eq=False)
class Stack:
    """A function as pictures over its first two ordered dimensions, one for each point of the others."""

    effect: Effect

    @property
    def plane(self) -> list[Dimension]:
        """The horizontal and the vertical dimension."""
        return [self.effect.dimensions[j] for j in self.effect.ordered[:2]]

    @property
    def across(self) -> list[Dimension]:
        """The dimensions that are held fixed in a slice."""
        return [dimension for dimension in self.effect.dimensions if dimension not in self.plane]

    @cached_property
    def names(self) -> list[list[str]]:
        """The name of each point of each of them."""
        return [moments(each.argument, each.points, each.letter) for each in self.across]

    def arranged(self, values: Array) -> Array:
        """Move the axes of the plane to the end."""
        return np.moveaxis(values, self.effect.ordered[:2], (-2, -1))

    def chosen(self) -> list[tuple[int, ...]]:
        """Return the slices of the grid: twelve along one dimension, or else four of the last in each row."""
        # A historical term has no past at the first time, so a slice there would be empty.
        filled = np.isfinite(self.arranged(self.effect.values)).sum(axis=(-2, -1)) > 3
        usable = []
        for axis in range(filled.ndim):
            some = np.moveaxis(filled, axis, 0).reshape(filled.shape[axis], -1).any(axis=1)
            usable.append(np.flatnonzero(some | ~some.any()))
        *first, last = usable
        if not first:
            return [(j,) for j in last[spaced(len(last), 12)]]
        rows = list(product(*first))
        return [(*rows[i], j) for i in spaced(len(rows), _ROWS) for j in last[spaced(len(last), _COLUMNS)]]


def slices_view(effect: Effect) -> View:
    """Show the slices side by side."""
    stack = Stack(effect)
    chosen = stack.chosen()
    columns = min(len({at[-1] for at in chosen}), _COLUMNS)
    rows = -(-len(chosen) // columns)

    def draw(axes: np.ndarray) -> None:
        values, clearance = stack.arranged(effect.values), stack.arranged(effect.clearance)
        (x, y), scale = stack.plane, effect.scale
        for k, (ax, at) in enumerate(zip(axes.flat, chosen, strict=False)):
            paint(ax, Plane(x, y, values[at], clearance[at]), *scale, dots=14)
            title = ", ".join(names[j] for names, j in zip(stack.names, at, strict=True))
            write(ax.set_title, title, 28, fontsize="small", pad=3, y=1)
            outer = ((ax.xaxis, x, k + columns >= len(chosen)), (ax.yaxis, y, k % columns == 0))
            for axis, dimension, is_outer in outer:
                if is_outer:
                    set_axis(axis, dimension.argument, None, 4)
                    write(axis.set_label_text, dimension.label, 26, fontsize="small")
                    axis.set_tick_params(labelsize="small")
                else:
                    axis.set_visible(False)
        for ax in axes.flat[len(chosen) :]:
            ax.set_axis_off()
        if not effect.is_zero:
            colour_bar(axes[0, -1], effect.values, *scale)

    held = " and ".join(dimension.letter for dimension in stack.across)
    title = effect.term + (", set to zero" if effect.is_zero else "")
    alt = f"{len(chosen)} slices of the coefficient of {effect.term}. {extremes(effect)}"
    caption = f"Each slice holds {held} fixed, and all share one scale. {marking(effect)}"
    return View([Panel(title, draw, alt, "map", (rows, columns))], caption)
