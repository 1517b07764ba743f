"""Coverage of the bands, and level and power of the tests, by simulation.

Usage: python benchmarks/uncertainty.py STUDY [--replicates 100] [--jobs -1]
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from coverage_cells import Cell, judge_bands, judge_test

import funcreg as fr
from funcreg.fitting.progress import in_parallel

MAIN = [Cell("quadratic", n) for n in (35, 150, 600)]
MAIN += [Cell("quadratic", 35, "smooth"), Cell("quadratic", 100, gaps=0.3)]
NOISE = [Cell("linear", 50, "filtered", points=60), Cell("linear", 50, "skewed")]
NOISE += [Cell("plain", 40, "filtered", points=101), Cell("plain", 40, "skewed")]
NOISE.append(Cell("plain", 100, points=6, own_times=True))
SMALL = [Cell("few", 33, "smooth", points=30, spread=spread) for spread in (1, 2)]
SMALL += [Cell("plain", 12), Cell("linear", 12), Cell("groups", 48), Cell("groups", 120)]
TERMS = [Cell(kind, 100) for kind in ("z", "conc", "hist", "s", "re", "weights", "scalar")]
TERMS += [Cell(kind, 200) for kind in ("binomial", "poisson")]
STUDIES = {
    "quadratic": MAIN,
    "noise": NOISE,
    "small": SMALL,
    "terms": TERMS,
    "sharp": [
        Cell("peak", 40, "filtered", points=101),
        Cell("peak", 40, "smooth", points=101, effect=0.3),
        *(Cell("rough", n) for n in (35, 100)),
    ],
    "covariances": [
        Cell("linear", 35, options=options)
        for options in ({}, {"cov_type": "model"}, {"cov_type": "cluster"}, {"penalty": "paper"})
    ],
    "bootstrap": [Cell("linear", 35, options={"cov_type": "bootstrap"})],
    "level": [replace(cell, effect=0.0) for cell in [*MAIN[:2], Cell("linear", 35), *NOISE, *SMALL, *TERMS]],
    "power": [
        Cell("quadratic", n, effect=effect)
        for n, effects in ((35, (0.2, 0.4, 0.8)), (150, (0.05, 0.1, 0.2)))
        for effect in effects
    ],
}


def quietly(judge, cell, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        return judge(cell, seed)


def percent(values):
    """Format a mean with its Monte Carlo standard error."""
    return f"{100 * np.mean(values):.1f} ± {100 * np.std(values) / np.sqrt(len(values)):.1f}"


def band_rows(cell, outcomes):
    for row, name in enumerate(outcomes[0]):
        pointwise, simultaneous, se, squares, _ = np.array([outcome[name] for outcome in outcomes]).T
        ratio = se.mean() / np.sqrt(squares.mean())
        yield cell.label * (not row), name, percent(pointwise), percent(simultaneous), f"{ratio:.2f}"


def test_rows(cell, outcomes):
    yield cell.label, *(percent(np.array(outcomes) < level) for level in (0.05, 0.01))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cells whose label contains this text")
    args = parser.parse_args()
    judge, rows = judge_bands, band_rows
    header = ["Cell", "Function", "Pointwise", "Simultaneous", "se / RMSE"]
    if args.study in ("level", "power"):
        judge, rows, header = judge_test, test_rows, ["Cell", "Rejected at 5%", "Rejected at 1%"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for cell in STUDIES[args.study]:
        if args.only in cell.label:
            outcomes = in_parallel(
                partial(quietly, judge, cell), range(args.replicates), args.jobs, cell.label, None
            )
            for row in rows(cell, outcomes):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
