"""The cost of the demo's report, in units of saving one plain heat map. The target is at most 30.

With the folder of another checkout, also what a user of the command line waits for, side by side: import,
read, fit, summary, bands and report.

Run: python benchmarks/report_cost.py [OTHER_CHECKOUT]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import funcreg as fr

TARGET, ROUNDS = 30, 3


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def save_heat_map(values, path):
    """Matplotlib's defaults throughout: one image, its colour bar, and a PNG."""
    figure = Figure()
    figure.colorbar(figure.add_subplot().imshow(values))
    figure.savefig(path)


def main():
    model = fr.fosr("precip ~ f(temp) + f(temp):f(temp)", fr.datasets.canadian_weather())
    with tempfile.TemporaryDirectory() as folder:
        picture, page = Path(folder, "map.png"), Path(folder, "weather.html")
        # The first round pays for imports and fonts, on both sides.
        results = model.fit()
        values = results.coef("f(temp)").values[::7, ::7]  # As many values as the report draws.
        save_heat_map(values, picture)
        results.report(page)
        rounds = []
        for _ in range(ROUNDS):
            results = model.fit()
            unit = statistics.median(seconds(save_heat_map, values, picture) for _ in range(5))
            rounds.append((unit, seconds(results.report, page), seconds(results.report, page)))
        print(f"one heat map: {statistics.median(row[0] for row in rounds):.3f} s")
        for column, name in enumerate(("a fresh fit", "a fit whose tests and covariance are known"), start=1):
            ratio = statistics.median(row[column] / row[0] for row in rounds)
            took = statistics.median(row[column] for row in rounds)
            print(f"report of {name}: {took:.2f} s, {ratio:.1f} heat maps (target {TARGET})")
        print(f"size: {page.stat().st_size / 1e6:.2f} MB")


def write_curves(path, n=10_000, m=50):
    """A long table with a predictor curve and two groups."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)
    waves = np.cos(np.pi * np.outer(np.arange(10), t)) / np.arange(1, 11)[:, None]
    x, group = rng.normal(size=(n, 10)) @ waves, rng.choice(["a", "b"], n)
    y = x @ np.outer(np.sin(3 * t), np.cos(4 * t)) / m + np.outer(group == "a", np.sin(5 * t))
    y += 0.5 * rng.normal(size=(n, 10)) @ waves + 0.1 * rng.normal(size=(n, m))
    columns = {"id": np.repeat(np.arange(n), m), "t": np.tile(np.arange(m), n), "g": np.repeat(group, m)}
    pd.DataFrame(columns | {"x": x.ravel(), "y": y.ravel()}).round(4).to_csv(path, index=False)


def command_seconds(checkout, arguments, folder):
    """Return the CPU time of a command, with byte code kept as in an installed package."""
    settings = {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
    before = os.times()
    command = [sys.executable, "-m", "funcreg", *arguments, "--quiet"]
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def end_to_end(other):
    checkouts = [Path(fr.__file__).parents[1], Path(other).resolve()]
    fit = ["fit", "y ~ f(x) + g", "curves.csv", "--id", "id", "--time", "t", "--report", "curves.html"]
    with tempfile.TemporaryDirectory() as folder:
        write_curves(Path(folder, "curves.csv"))
        for name, arguments in {"demo": ["demo"], "10,000 curves": fit}.items():
            rounds = [
                [command_seconds(each, arguments, folder) for each in checkouts] for _ in range(ROUNDS + 1)
            ]
            own, theirs = np.median(rounds[1:], axis=0)
            print(f"{name}: {own:.1f} s against {theirs:.1f} s, a ratio of {own / theirs:.2f}")


if __name__ == "__main__":
    main()
    for checkout in sys.argv[1:]:
        end_to_end(checkout)
