"""The cost of the demo's report, in units of saving one plain heat map. The target is at most 30.

Run: python benchmarks/report_cost.py
"""

import statistics
import tempfile
import time
from pathlib import Path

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


if __name__ == "__main__":
    main()
