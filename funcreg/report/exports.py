"""The numbers that a report carries: a table to download, and the frames of a slider."""

import base64
import re
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from funcreg._files import inert
from funcreg._typing import Array
from funcreg.inference.bands import spaced
from funcreg.plotting.axes import ticks
from funcreg.plotting.effect import Dimension, Effect
from funcreg.plotting.slices import Stack
from funcreg.plotting.style import scale_ticks
from funcreg.results.functions import tidy
from funcreg.results.labels import short_number

# Frames are 16-bit integers up to this size, and the one below its negative stands for "does not exist".
_FULL = 32767


def coefficient_table(effect: Effect, most_rows: int) -> dict[str, Any]:
    """Return a link that holds the coefficient function as CSV, at the data's own points or some of them."""
    kept = [np.flatnonzero(np.isin(d.points, d.argument.grid)) for d in effect.dimensions]
    sizes, share = [len(positions) for positions in kept], np.mean(~np.isnan(effect.values))
    while prod(sizes) * share > most_rows and (long := [j for j in effect.ordered if sizes[j] > 2]):
        longest = max(sizes[j] for j in long)
        sizes = [size - (j in long and size == longest) for j, size in enumerate(sizes)]
    kept = [positions[spaced(len(positions), size)] for positions, size in zip(kept, sizes, strict=True)]
    columns = {"estimate": effect.values}
    if effect.has_bands:
        columns["se"] = effect.se
        for suffix, half in (("", effect.pointwise), ("_simultaneous", effect.simultaneous)):
            columns |= {f"lower{suffix}": effect.values - half, f"upper{suffix}": effect.values + half}
    inside = ~np.isnan(effect.values[np.ix_(*kept)]).ravel()
    grids = tuple(
        pd.Index(map(_cell, each.argument.labels(each.points[positions])), name=_cell(each.letter))
        for each, positions in zip(effect.dimensions, kept, strict=True)
    )
    cells = {
        name: [f"{v:.6g}" for v in values[np.ix_(*kept)].ravel().tolist()] for name, values in columns.items()
    }
    table = tidy(grids, {name: np.array(texts, dtype=object) for name, texts in cells.items()})[inside]
    # The byte order mark makes spreadsheets read the file as UTF-8.
    content = table.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig", errors="replace")
    source = "data:text/csv;charset=utf-8;base64," + base64.b64encode(content).decode()
    name = re.sub(r"\W+", "-", effect.term).strip("-")[:80]
    return {"source": source, "name": f"{name}.csv", "rows": len(table)}


def _cell(label: object) -> str:
    """Return a label as text, behind an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(label, str):
        return inert(label)
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def slider(effect: Effect) -> dict[str, Any]:
    """Return what the page needs to draw any slice of a function."""
    stack, (levels, colours) = Stack(effect), effect.scale
    shown = scale_ticks(levels)
    start = stack.chosen()[len(stack.chosen()) // 2]
    return {
        "axes": [_axis(dimension) for dimension in stack.plane],
        "controls": [
            {"label": "column" if each.is_discrete else each.label, "names": names, "start": int(at)}
            for each, names, at in zip(stack.across, stack.names, start, strict=True)
        ],
        "colours": [to_hex(colour) for colour in colours],
        "key": [(round(50 + 50 * level / levels[-1], 2), short_number(level)) for level in shown],
        "data": {
            "points": [_shares(each, each.points) for each in stack.plane],
            "values": _packed(stack.arranged(effect.values) / levels[-1]),
            "clearance": _packed(stack.arranged(effect.clearance) / levels[-1]),
        },
    }


def _shares(dimension: Dimension, points: Array) -> list[float]:
    low, high = dimension.argument.domain
    return ((points - low) / (high - low)).round(5).tolist()


def _axis(dimension: Dimension) -> dict[str, Any]:
    points, labels = ticks(dimension.argument)
    places = [round(100 * share, 2) for share in _shares(dimension, points)]
    return {"label": dimension.label, "ticks": list(zip(places, labels, strict=True))}


def _packed(shares: Array) -> str:
    whole = np.where(np.isnan(shares), -_FULL - 1, np.round(np.clip(shares, -1, 1) * _FULL))
    return base64.b64encode(whole.astype("<i2").tobytes()).decode()
