"""Measure CPU time and memory on large simulated data.

Usage: python benchmarks/scale.py [many] [million] [long] [own-times] [many-own-times] [groups] [float32]
[threads] [growth]
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from measure import timed, versions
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
    print(
        f"{label}: {seconds:.2f} s, {peak(work):.0f} MB allocated for {(x.nbytes + y.nbytes) / 1e6:.0f} MB "
        f"of input, error {miss(result, grid):.2g}, converged {result.converged}",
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


def sparse_times(rng, count):
    times = rng.uniform(size=(count, 30))
    times[np.arange(30) >= rng.integers(5, 31, (count, 1))] = np.nan
    return np.sort(times, axis=1)


def own_times(rng):
    x, y, _ = draw(rng, 5000, times := sparse_times(rng, 5000))
    report("5,000 curves with their own 5 to 30 times", x, y, times, np.linspace(0.001, 0.999, 96))


def peak(work):
    """Return the most megabytes that some work holds at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def many_own_times(rng):
    x, y, _ = draw(rng, 100_000, times := sparse_times(rng, 100_000))
    data, start = {"x": fr.Curves(x, times), "y": fr.Curves(y, times)}, time.process_time()
    megabytes = peak(lambda: fit(_QUADRATIC, data))
    print(
        f"100,000 curves with their own times: {megabytes:.0f} MB, {time.process_time() - start:.0f} s traced"
    )


def simulate(rng, count, points, family="gaussian"):
    grid, group = np.linspace(0, 1, points), np.arange(count) // 4
    x, y, _ = draw(rng, count, grid)
    y += draw(rng, count, grid)[0][group] / 2
    y = rng.poisson(np.exp(y / 3)).astype(float) if family == "poisson" else y
    return {"x": fr.Curves(x, grid), "y": fr.Curves(y, grid), "z": x[:, 0], "group": group}


def float32(rng):
    """Show what each further single-precision curve costs, in units of one curve in double precision."""
    count, points = 10_000, 96
    for term, family in [("f(x)", "gaussian"), ("conc(x)", "gaussian"), ("f(x)", "poisson")]:
        megabytes = []
        # The first fit loads the family's code.
        for size in (20, count, 2 * count):
            data = simulate(rng, size, points, family)
            data |= {name: data[name].with_values(data[name].values.astype(np.float32)) for name in "xy"}
            model = fr.fosr(f"y ~ {term}", data, family=family)
            megabytes.append(peak(partial(model.fit, progress=False)))
        copies = (megabytes[2] - megabytes[1]) * 1e6 / (8 * count * points)
        print(f"{term}, {family}: {megabytes[2]:.0f} MB for {2 * count:,} curves, {copies:.1f} copies")


def threads(rng):
    """Time one thread and two by the clock. This needs an idle machine."""
    data = simulate(rng, 200_000, 96)
    for count in (1, 2, 1, 2):
        with threadpool_limits(count):
            start = time.perf_counter()
            fit(_QUADRATIC, data)
            print(f"200,000 curves on {count} threads: {time.perf_counter() - start:.2f} s by the clock")


def growth(rng):
    """Show the time at ten times the curves, which also makes ten times the groups, and the points."""
    fr.fosr("y ~ z", simulate(rng, 20, 5, "poisson"), family="poisson").fit()
    print(f"{'':24}{'400 x 20':>10}{'4000 x 20':>10}{'400 x 200':>10}")
    terms = ["z", "s(z)", "f(x)", "f(x)**2", "nl(x)", "conc(x)", "hist(x)", "z + re(group)"]
    for term, family in [*((term, "gaussian") for term in terms), ("f(x)", "poisson")]:
        print(f"{term + ', ' + family:24}", end="")
        for count, points in ((400, 20), (4000, 20), (400, 200)):
            model = fr.fosr(f"y ~ {term}", simulate(rng, count, points, family), family=family)
            print(f"{timed(partial(model.fit, progress=False))[1]:10.2f}", end="", flush=True)
        print()


def groups(rng):
    grid, count = np.linspace(0, 1, 48), 1000
    group = np.repeat(np.arange(count), 4)
    x, y, mean = draw(rng, len(group), grid)
    own = draw(rng, count, grid)[0][group] / 2
    data = {"x": fr.Curves(x, grid), "y": fr.Curves(y + own, grid), "group": group}
    result, seconds = timed(lambda: fit(_QUADRATIC + " + re(group)", data))
    error = np.mean((np.asarray(result.fittedvalues) - mean - own) ** 2) / (mean + own).var()
    print(f"1,000 groups of 4 curves: {seconds:.2f} s, error {error:.2g}, converged {result.converged}")


# The first are also run with another checkout, if there is one.
COMPARED = {"many": many, "million": million, "long": long, "own-times": own_times, "groups": groups}
CASES = COMPARED | {
    "many-own-times": many_own_times,
    "float32": float32,
    "threads": threads,
    "growth": growth,
}


def run(name):
    with threadpool_limits(1):
        CASES[name](np.random.default_rng(0))
    sys.stdout.flush()


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        for label, method in versions(run, name).items():
            if label == "funcreg" or name in COMPARED:
                print(f"{name}, {label}", flush=True)
                method()
