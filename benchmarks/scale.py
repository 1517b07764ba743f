"""Measure CPU time and memory on large simulated data.

Usage: python benchmarks/scale.py [many] [million] [long] [own-times] [groups]
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from measure import timed
from threadpoolctl import threadpool_limits

import funcreg as fr

_QUADRATIC = "y ~ f(x)**2"
_MODES = np.arange(12)


def draw(rng, count, times):
    """Return predictor curves, response curves and their true means, at (m,) or (count, m) times."""

    def curves(scores):
        modes = np.cos(np.pi * _MODES * times[..., None]) / (1 + _MODES)
        return scores @ modes.T if times.ndim == 1 else (modes @ scores[..., None])[..., 0]

    scores, errors = rng.standard_normal((2, count, len(_MODES)))
    first, second = scores[:, :1], scores[:, 1:2]
    mean = first * np.sin(3 * times) + second * times + 0.5 * first * second * np.cos(2 * times)
    x = curves(scores) + 0.05 * rng.standard_normal(mean.shape)
    return x, mean + 0.4 * curves(errors) + 0.2 * rng.standard_normal(mean.shape), mean


def fit(formula, data):
    return fr.fosr(formula, data).fit(progress=False)


def miss(result, grid):
    """Return the squared error in the true mean of new curves, over its variance."""
    x, _, mean = draw(np.random.default_rng(1), 500, grid)
    predicted = np.asarray(result.predict({"x": fr.Curves(x, grid)}, t=grid))
    return np.mean((predicted - mean) ** 2) / mean.var()


def report(label, x, y, times, grid):
    """Print the cost of a quadratic fit and return its seconds."""

    def work():
        return fit(_QUADRATIC, {"x": fr.Curves(x, times), "y": fr.Curves(y, times)})

    result, seconds = timed(work)
    tracemalloc.start()
    work()
    peak, size = tracemalloc.get_traced_memory()[1], x.nbytes + y.nbytes
    tracemalloc.stop()
    print(
        f"{label}: {seconds:.2f} s, {peak / 1e6:.0f} MB allocated for {size / 1e6:.0f} MB of input, "
        f"error {miss(result, grid):.2g}, converged {result.converged}",
        flush=True,
    )
    return seconds


def many(rng):
    grid = np.linspace(0, 1, 96)
    x, y, _ = draw(rng, 200_000, grid)
    few = report("20,000 curves of 96 points", x[:20_000], y[:20_000], grid, grid)
    seconds = report("200,000 curves of 96 points", x, y, grid, grid)
    both = np.hstack([x, y])
    gram = timed(lambda: both.T @ both)[1]
    print(
        f"  {seconds / few:.1f} times as long as 20,000; {seconds / gram:.1f} Gram products of {gram:.3f} s"
    )


def million(rng):
    grid, count, step = np.linspace(0, 1, 96), 1_000_000, 50_000
    with tempfile.TemporaryDirectory() as folder:
        x, y = (np.memmap(Path(folder, name), float, "w+", shape=(count, len(grid))) for name in "xy")
        for start in range(0, count, step):
            x[start : start + step], y[start : start + step], _ = draw(rng, step, grid)
        report("1,000,000 memory-mapped curves of 96 points", x, y, grid, grid)


def long(rng):
    grid = np.linspace(0, 1, 10_000)
    report("200 curves of 10,000 points", *draw(rng, 200, grid)[:2], grid, grid)


def own_times(rng):
    times = rng.uniform(size=(5000, 30))
    times[np.arange(30) >= rng.integers(5, 31, (len(times), 1))] = np.nan
    times.sort(axis=1)
    x, y, _ = draw(rng, len(times), times)
    report("5,000 curves with their own 5 to 30 times", x, y, times, np.linspace(0.001, 0.999, 96))


def groups(rng):
    grid, count = np.linspace(0, 1, 48), 1000
    group = np.repeat(np.arange(count), 4)
    x, y, mean = draw(rng, len(group), grid)
    own = draw(rng, count, grid)[0][group] / 2
    data = {"x": fr.Curves(x, grid), "y": fr.Curves(y + own, grid), "group": group}
    result, seconds = timed(lambda: fit(_QUADRATIC + " + re(group)", data))
    error = np.mean((np.asarray(result.fittedvalues) - mean - own) ** 2) / (mean + own).var()
    print(f"1,000 groups of 4 curves: {seconds:.2f} s, error {error:.2g}, converged {result.converged}")


CASES = {"many": many, "million": million, "long": long, "own-times": own_times, "groups": groups}

if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or CASES:
            CASES[name](np.random.default_rng(0))
