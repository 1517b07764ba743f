"""Coverage of the bands, and level and power of the tests, by simulation.

Usage: python benchmarks/uncertainty.py STUDY [--replicates 400] [--jobs -1]
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from coverage_cells import Cell, judge_bands, judge_test
from matplotlib.figure import Figure

import funcreg as fr
from funcreg.fitting.progress import in_parallel

MAIN = [Cell("quadratic", n, errors) for n in (35, 150, 600) for errors in ("right", "wrong")]
MAIN.append(Cell("quadratic", 150, gaps=0.3))
TERMS = [Cell(kind, 100) for kind in ("z", "conc", "hist", "s", "re", "weights", "scalar")]
TERMS += [Cell(kind, 200, "own") for kind in ("binomial", "poisson")]
STUDIES = {
    "bands": MAIN,
    "hard": [Cell("quadratic", 150, effect=0.1), Cell("rough", 35)],
    "terms": TERMS,
    "covariances": [
        Cell("linear", 35, options=options)
        for options in ({}, {"cov_type": "model"}, {"cov_type": "cluster"}, {"penalty": "paper"})
    ],
    "bootstrap": [Cell("linear", 35, options={"cov_type": "bootstrap"})],
    "level": [replace(cell, effect=0.0) for cell in [*MAIN, Cell("linear", 35), *TERMS]],
    "power": [
        Cell("quadratic", n, effect=effect)
        for n, effects in ((35, (0, 0.2, 0.4, 0.8)), (150, (0, 0.05, 0.1, 0.2)))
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
    for name in outcomes[0]:
        pointwise, simultaneous, se, squares = np.array([outcome[name] for outcome in outcomes]).T
        ratio = se.mean() / np.sqrt(squares.mean())
        yield cell.label, name, percent(pointwise), percent(simultaneous), f"{ratio:.2f}"


def test_rows(cell, outcomes):
    yield cell.label, *(percent(np.array(outcomes) < level) for level in (0.05, 0.01))


def draw_power(rates, path):
    """Draw the share of rejections at 5%, given as (n, effect, share), against the effect."""
    figure = Figure(figsize=(5, 3), layout="constrained")
    ax, rates = figure.subplots(), np.array(rates)
    for n in np.unique(rates[:, 0]):
        ax.plot(*rates[rates[:, 0] == n, 1:].T, "o-", label=f"{n:.0f} curves")
    ax.axhline(0.05, color="grey", linestyle=":", label="5%")
    ax.set(xlabel="size of γ, relative to the study of bands", ylabel="share rejected", ylim=(0, 1.02))
    ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cells whose label contains this text")
    parser.add_argument("--figure", help="where the power study draws its curves")
    args, rates = parser.parse_args(), []
    judge, rows, header = (
        judge_bands,
        band_rows,
        ["Cell", "Function", "Pointwise", "Simultaneous", "se / RMSE"],
    )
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
            if args.study == "power":
                rates.append((cell.n, cell.effect, np.mean(np.array(outcomes) < 0.05)))
    if args.figure and rates:
        draw_power(rates, args.figure)


if __name__ == "__main__":
    main()
