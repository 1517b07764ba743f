"""Where the curves were observed, and their division into blocks that are cheap to factorize."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from funcreg._typing import Array, Rows
from funcreg.covariance.factors import (
    N_NODES,
    Block,
    Dense,
    Factor,
    Independent,
    Inducing,
    Shape,
    WithGaps,
    leading,
)
from funcreg.covariance.kernels import Kernel

LONGEST_EXACT = 600  # observed points in a curve
KEPT_FLOATS = 2**26  # factorizations beyond this are recomputed at each use
_BLOCK_FLOATS = 2**15
_METHODS: tuple[type[Factor], ...] = (Dense, WithGaps, Inducing)


class Sampling:
    """The times at which curves were observed, with what is worth keeping between likelihoods.

    Parameters
    ----------
    times : ndarray
        Of shape (m,) if shared, or (n, m) padded with NaN.
    observed : ndarray or None
        An (n, m) mask. None stands for any number of complete curves on a shared grid.
    """

    def __init__(self, times: Array, observed: Array | None = None) -> None:
        self.times = np.asarray(times, dtype=float)
        if observed is None and self.times.ndim == 2:
            observed = np.isfinite(self.times)
        self.observed = None if observed is None else np.asarray(observed, dtype=bool)
        finite = self.times[np.isfinite(self.times)]
        self.domain = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        self._last: Shape | None = None

    def take(self, rows: Rows) -> "Sampling":
        """Return the sampling of some of the curves."""
        if self.observed is None:
            return self
        part = Sampling(self.times if self.times.ndim == 1 else self.times[rows], self.observed[rows])
        part.domain = self.domain  # so that long curves keep their nodes
        return part

    def shape(self, kernel: Kernel | None, period: float | None, nu2: float, ratio: float) -> Shape:
        """Return this covariance shape: the last one, with its factorizations, if it is the same."""
        last = self._last
        same = last and (last.kernel, last.period) == (kernel, period)
        if last and same and abs(last.nu2 - nu2) <= 1e-14 * nu2 and abs(last.ratio - ratio) <= 1e-14 * ratio:
            return last
        if last and self.counts @ self.counts > KEPT_FLOATS // 16:
            last.forget()
        self._last = Shape(kernel, period, nu2, ratio)
        return self._last

    @cached_property
    def counts(self) -> Array:
        """The number of observed points of each curve; a single number for a complete grid."""
        return np.array([len(self.times)]) if self.observed is None else self.observed.sum(axis=1)

    @cached_property
    def is_exact(self) -> bool:
        """Whether every curve is short enough for an exact factorization."""
        return bool(self.counts.max(initial=0) <= LONGEST_EXACT)

    @cached_property
    def spacing(self) -> float:
        """A short step between the distinct times of a curve: the lowest decile."""
        steps = np.diff(np.sort(self.times, axis=-1), axis=-1)
        steps = steps[steps > 1e-9 * (self.domain[1] - self.domain[0])]
        return float(np.partition(steps, steps.size // 10)[steps.size // 10]) if steps.size else 1.0

    @cached_property
    def _plan(self) -> tuple[Array, Array, Array]:
        """For each curve: its place in _METHODS, the size of its matrix, and its group or -1.

        A group is a pattern of gaps so frequent that it pays to factorize it once for all its curves.
        """
        counts, m = self.counts, self.times.shape[-1]
        group = np.full(len(counts), -1)
        method = np.where(counts > LONGEST_EXACT, 2, 0)
        if self.observed is not None and self.times.ndim == 1:
            packed = np.ascontiguousarray(np.packbits(self.observed, axis=1))
            keys = packed.view(f"V{packed.shape[1]}").ravel()
            _, pattern, repeats = np.unique(keys, return_inverse=True, return_counts=True)
            few_gaps = (2 * counts > m) & (16 < m <= LONGEST_EXACT)
            each = _work(np.where(few_gaps, m - counts, np.minimum(counts, N_NODES)))
            frequent = repeats[pattern] * each > 200 + _work(np.minimum(counts, LONGEST_EXACT))
            group = np.where(frequent & (repeats[pattern] > 1), pattern, -1)
            method[few_gaps & (group < 0)] = 1
        return method, np.select([method == 0, method == 1], [counts, m - counts], N_NODES), group

    @cached_property
    def work(self) -> float:
        """The rough cost in microseconds of factorizing every distinct pattern once."""
        _, size, group = self._plan
        return float((_work(size) / np.where(group < 0, 1, np.bincount(group + 1)[group + 1])).sum())

    @cached_property
    def floats(self) -> int:
        """Roughly how many numbers the factorizations hold."""
        return sum(map(_floats, self._correlated_blocks))

    def blocks(self, shape: Shape) -> list[Block]:
        """Return blocks that hold each curve once."""
        return self._independent_blocks if shape.kernel is None else self._correlated_blocks

    @cached_property
    def _independent_blocks(self) -> list[Block]:
        grid = np.zeros((1, self.times.shape[-1]))
        if self.observed is None:
            return [Block(Independent, slice(None), grid)]
        step = max(_BLOCK_FLOATS // grid.size, 1)
        chunks = (slice(start, start + step) for start in range(0, len(self.observed), step))
        return [Block(Independent, rows, grid, self.observed[rows]) for rows in chunks]

    @cached_property
    def _correlated_blocks(self) -> list[Block]:
        if self.observed is None:
            return [
                Block(Dense if self.is_exact else Inducing, slice(None), self.times[None], domain=self.domain)
            ]
        blocks, held = [], 0
        for method, rows, patterns in self._divide():
            mask, columns = self.observed[patterns], None
            times = self.times[None] if self.times.ndim == 1 else self.times[patterns]
            if method is Dense:
                columns, mask = leading(mask)
                columns = columns.astype(np.int32)
                times = np.take_along_axis(times, columns, axis=1)
            times = np.where(np.isfinite(times), times, self.domain[0])
            block = Block(method, rows, times, mask, columns, self.domain)
            held += _floats(block)
            block.keep = held <= KEPT_FLOATS
            blocks.append(block)
        return blocks

    def _divide(self) -> Iterator[tuple[type[Factor], Array, Array]]:
        """Yield each block's method, its curves, and those that stand for its patterns."""
        method, size, group = self._plan
        order = np.lexsort((-size, method, group))
        breaks = np.flatnonzero(np.diff(group[order]) | np.diff(method[order])) + 1
        for rows in np.split(order, breaks) if len(order) else ():
            chosen = _METHODS[method[rows[0]]]
            if group[rows[0]] >= 0:
                yield chosen, rows, rows[:1]
                continue
            # Each block with gaps reads the inverse on the whole grid, so it should not be far smaller.
            floats = max(_BLOCK_FLOATS, 2 * self.times.size**2 * (chosen is WithGaps))
            # Curves of like size go together, so that little is padding.
            while len(rows):
                step = max(floats // (size[rows[0]] ** 2 + self.times.shape[-1]), 1)
                yield chosen, rows[:step], rows[:step]
                rows = rows[step:]


def _work(size: Array) -> Array:
    """Return the rough cost in microseconds of one likelihood for a matrix of this size."""
    return 4 + size**2 / 50 + size**3 / 10_000


def _floats(block: Block) -> int:
    """Return roughly how many numbers a block and its factorization hold."""
    patterns = len(block.counts)
    if block.method is Inducing:
        return patterns * N_NODES**2 + 7 * block.times.size
    if block.method is WithGaps:
        return int(2 * patterns * (block.times.shape[1] - block.counts.min()) ** 2)
    return patterns * block.times.shape[1] ** 2
