"""Stretches of a grid: the connected regions of a band, and the window of an average."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.exceptions import DataError
from funcreg.terms.variables import Argument


def closes(argument: Argument, points: Array) -> bool:
    """Tell whether the points go once round a periodic axis, so that the last is next to the first."""
    if argument.period is None or len(points) < 3:
        return False
    gap = argument.period - np.ptp(points)
    return bool(-1e-9 * argument.period <= gap <= 1.5 * np.diff(np.sort(points)).max())


def patches(arguments: Sequence[Argument], points: Sequence[Array], signs: Array) -> list[Array]:
    """Return the flat positions of each connected set of points with one sign."""
    from scipy.sparse import coo_array, csgraph

    places, flat, links = np.arange(signs.size).reshape(signs.shape), signs.ravel(), [np.zeros((2, 0), int)]
    for axis, (argument, own) in enumerate(zip(arguments, points, strict=True)):
        if argument.levels is None:
            order = np.argsort(own, kind="stable")
            order = np.r_[order, order[:1]] if closes(argument, own) else order
            pairs = np.array([places.take(each, axis).ravel() for each in (order[:-1], order[1:])])
            links.append(pairs[:, flat[pairs[0]] * flat[pairs[1]] > 0])
    first, second = np.hstack(links)
    graph = coo_array(
        (np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32))), (flat.size,) * 2
    )
    inside = np.flatnonzero(flat)
    labels = csgraph.connected_components(graph, directed=False)[1][inside]
    order = np.argsort(labels, kind="stable")
    return np.split(inside[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(inside) else []


def extent(argument: Argument, points: Array, positions: Array) -> tuple[float, float]:
    """Return the first and the last of some points, going across the ends of a periodic axis if they do."""
    ordered, inside = np.unique(points), np.unique(points[positions])
    breaks = np.flatnonzero(np.diff(np.searchsorted(ordered, inside)) > 1)
    if len(breaks) and closes(argument, points) and inside[0] == ordered[0] and inside[-1] == ordered[-1]:
        return inside[breaks[0] + 1], inside[breaks[0]]
    return inside[0], inside[-1]


def region_table(
    arguments: Sequence[Argument], points: Sequence[Array], names: Sequence[str], signs: Array, estimate: Any
) -> tuple[pd.DataFrame, list[Array]]:
    """Return a row for each patch, in order along the last axis, and the patches."""
    found, values = patches(arguments, points, signs), np.ravel(estimate)
    last = len(arguments) - 1 if arguments and arguments[-1].levels is None else None
    where = [np.unravel_index(patch, signs.shape or (1,)) for patch in found]
    sign = np.array([signs.flat[patch[0]] for patch in found], dtype=int)
    peaks = [np.argmax(way * values[patch]) for way, patch in zip(sign, found, strict=True)]
    unknown = np.full(len(found), np.nan)
    table = {"start": unknown, "end": unknown, "sign": sign}
    table["peak"] = np.array([values[patch[j]] for patch, j in zip(found, peaks, strict=True)], dtype=float)
    table["peak_time"], keys = unknown, [np.zeros(len(found))]
    for axis, (argument, own, name) in enumerate(zip(arguments, points, names, strict=True)):
        ends = np.array([extent(argument, own, at[axis]) for at in where]).reshape(-1, 2)
        tops = np.array([own[at[axis][j]] for at, j in zip(where, peaks, strict=True)])
        if argument.levels is not None:
            table[name + "_" * (name in (*table, "evidence"))] = argument.labels(tops).to_flat_index()
        else:
            columns = (
                ("start", "end", "peak_time")
                if axis == last
                else (f"{name}_start", f"{name}_end", f"peak_{name}")
            )
            for column, numbers in zip(columns, (*ends.T, tops), strict=True):
                # Labelled with the grid, so that every column has the type of its labels.
                table[column] = argument.labels(np.r_[numbers, own])[: len(numbers)]
        if argument.levels is not None or axis == last:
            keys.append(ends[:, 0])
    order = np.lexsort(keys[::-1])
    return pd.DataFrame(table).iloc[order].reset_index(drop=True), [found[j] for j in order]


def window_weights(
    arguments: Sequence[Argument], points: Sequence[Array], start: Any, end: Any
) -> list[Array]:
    """Return the weights that average each of the last few axes over a window."""
    ordered = sum(argument.levels is None for argument in arguments)
    corners = [each if isinstance(each, tuple | list) else (each,) for each in (start, end)]
    count = max(map(len, corners))
    if start is None and end is None and not ordered:
        return []
    corners = [corner if any(each is not None for each in corner) else (None,) * count for corner in corners]
    if len(corners[0]) != len(corners[1]) or count not in (1, ordered) or not ordered:
        raise DataError(
            f"This band has {ordered} axes to average along, but start and end hold {len(corners[0])} and "
            f"{len(corners[1])} values. "
            + ("Give one each, or one for each axis." if ordered else "Give none.")
        )
    return [_weights(*each) for each in zip(arguments[-count:], points[-count:], *corners, strict=True)]


def _weights(argument: Argument, points: Array, start: Any, end: Any) -> Array:
    """Return the weights of the mean of a function that is linear between its points."""
    nodes, positions = np.unique(points, return_index=True)
    low, high = (
        usual if label is None else float(np.ravel(argument.axis.to_numbers(label))[0])
        for label, usual in ((start, nodes[0]), (end, nodes[-1]))
    )
    span = " to ".join(map(str, argument.labels(nodes[[0, -1]])))
    if argument.period and closes(argument, points):
        length = argument.period if start is None and end is None else high - low
        low = nodes[0] + (low - nodes[0]) % argument.period
        high = low + (length if length >= 0 else length % argument.period)
        once = nodes < nodes[0] + argument.period * (1 - 1e-9)
        nodes = np.concatenate([nodes[once] + turn * argument.period for turn in range(3)])
        positions = np.tile(positions[once], 3)
    slack = 1e-9 * np.ptp(nodes)
    if not nodes[0] - slack <= low <= high <= nodes[-1] + slack:
        raise DataError(
            f"The window from {start} to {end} must run forwards, and lie within the band's points, {span}."
        )
    at = np.r_[low, nodes[(nodes > low) & (nodes < high)], high]
    mass = np.convolve(np.diff(at), [0.5, 0.5]) / (high - low) if high > low else np.full(2, 0.5)
    place = np.interp(at, nodes, np.arange(len(nodes)))
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    shares = np.r_[mass * (1 - (place - below)), mass * (place - below)]
    return np.bincount(positions[np.r_[below, above]], shares, len(points))
