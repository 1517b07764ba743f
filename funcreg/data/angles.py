"""Angles that jump by a full turn where they pass ±180° or 360°."""

from dataclasses import replace

import numpy as np

from funcreg._typing import Array
from funcreg.data import arrays
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves, trusted_curves
from funcreg.data.notes import Note

_TURNS = (2 * np.pi, 360.0)


def wrap_notes(name: str, curves: Curves) -> list[str]:
    """Point out curves that fill one turn, and cross it in single steps."""
    low, high = _limits(curves.values, give_up=361)
    turn = next((turn for turn in _TURNS if _fits(low, high, turn) and high - low > 0.9 * turn), None)
    if turn is None:
        return []
    jumps, halves, whole = np.zeros(len(curves), dtype=int), 0, True
    for rows in arrays.row_chunks(curves.values):
        steps = np.abs(np.diff(_filled(curves.values[rows]))) / turn
        jumps[rows] = (steps > 0.75).sum(axis=1)
        halves += int(np.count_nonzero(np.abs(steps - 0.5) < 0.125))
        whole &= not np.nansum(curves.values[rows] % 1)
    # In other data larger steps are rarer. On a circle, the rarest step is half a turn.
    if jumps.sum() <= halves or (whole and turn < 360):
        return []
    wrapped = jumps > 0
    return [
        Note(
            f"{wrapped.sum()} of {len(curves)} curves of {name!r}",
            curves.index[wrapped],
            f" jump by nearly {'360' if turn == 360 else '2π'}, as an angle does when it wraps around, and "
            f"the jumps were fitted. To remove them, give unwrap={name!r}.",
        )
    ]


def unwrap(name: str, curves: Curves, trained: Axis | None) -> tuple[Curves, list[str]]:
    """Remove the jumps, and turn each curve to start near the others, or near the training curves."""
    if not curves.counts.any():
        return curves, []
    filled, notes = _filled(curves.values), []
    if trained and trained.turn:
        turn, centre = trained.turn, trained.centre
    else:
        low, high = _limits(curves.values)
        turn = _TURNS[0] if _fits(low, high, _TURNS[0]) else _TURNS[1]
        centre = float(np.angle(np.nansum(np.exp(2j * np.pi * filled[:, 0] / turn))) * turn / (2 * np.pi))
        centre = centre % turn if low >= 0 else centre
        if turn < 360:
            notes.append(f"{name!r} stays within 2π, so it was unwrapped as an angle in radians.")
    # Whole turns are added, so a value that needs none stays exactly as it is.
    turns = np.cumsum(np.round(np.diff(filled, prepend=centre) / turn), axis=1)
    axis = replace(curves.axis, turn=turn, centre=centre)
    return trusted_curves(curves.values - turn * turns, curves.grid, curves.index, axis), notes


def _limits(values: Array, give_up: float = np.inf) -> tuple[float, float]:
    """Return the lowest and the highest value, or stop early once they are `give_up` apart."""
    low, high = np.inf, -np.inf
    for rows in arrays.row_chunks(values):
        low = float(np.fmin(low, np.fmin.reduce(values[rows], axis=None)))
        high = float(np.fmax(high, np.fmax.reduce(values[rows], axis=None)))
        if high - low > give_up:
            break
    return low, high


def _fits(low: float, high: float, turn: float) -> bool:
    slack = 0.002 * turn  # for rounding, as of π to 3.15
    return any(start - slack <= low and high <= start + turn + slack for start in (0, -turn / 2))


def _filled(values: Array) -> Array:
    """Fill each gap with the value before it, and leading gaps with the first value."""
    seen = ~np.isnan(values)
    source = np.where(seen, np.arange(values.shape[1]), seen.argmax(axis=1)[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=1), axis=1)
