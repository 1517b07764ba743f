"""Colours, all of which can be told apart with the common kinds of colour blindness."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from funcreg._typing import Array

INK, GREY, PALE = "#1f2933", "#7b8794", "#c9ced4"
BLUE, ORANGE, PURPLE = "#1f66ac", "#d55e00", "#6a51a3"
# Okabe and Ito's palette.
CATEGORIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# From far below the mean to far above it.
STEPS = ("#2166ac", "#7fb6d9", "#f0a07c", "#b2182b")
DIVERGING = colormaps["RdBu_r"]


def diverging_scale(values: Array) -> tuple[Array, Array]:
    """Return round levels that are symmetric about zero, and the colours between them.

    They span the values, except for a spike so high that it would wash out all the rest.
    """
    sizes = np.abs(values[np.isfinite(values)])
    largest = min(sizes.max(), 1.5 * np.quantile(sizes, 0.98) or np.inf) if sizes.any() else 1.0
    # Matplotlib takes a tiny range for an empty one, so the exponent is set aside.
    unit = 10 ** np.floor(np.log10(largest))
    upper = np.asarray(MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(0, largest / unit))
    upper = upper[upper > 0] * unit
    levels = np.r_[-upper[::-1], 0, upper]
    middles = (levels[1:] + levels[:-1]) / 2 / upper[-1]
    return levels, DIVERGING(0.5 + 0.02 * np.sign(middles) + 0.45 * middles)


def scale_ticks(levels: Array) -> Array:
    """Return zero and a few levels on either side."""
    middle = len(levels) // 2
    step = 2 if middle > 4 else 1
    return levels[middle % step :: step]


def by_rank(values: Array) -> Array:
    """Return a colour for each value, from dark for the lowest to light for the highest."""
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return colormaps["viridis"](0.88 * ranks / max(len(values) - 1, 1))


def zero_line(ax: Axes) -> None:
    """Mark zero on the vertical axis."""
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
