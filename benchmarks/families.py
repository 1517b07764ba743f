"""Count, binary and positive curves: error and speed beside mgcv's bam, and the level of bands and tests.

Usage: python benchmarks/families.py peers DATA [--folds 5] [--engine bam]
       python benchmarks/families.py levels [--replicates 400] [--only TEXT] [--jobs 1]

DATA has a folder for each set, laid out as datasets.py describes. The peer needs R with mgcv and jsonlite.
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import read_curves
from measure import geometric_mean, with_funcreg, with_mgcv
from scipy import special, stats
from threadpoolctl import threadpool_limits

import funcreg as fr
from funcreg.families import find_family
from funcreg.fitting.progress import in_parallel

SMOOTH = 's(t, {}bs="ps", k=20)'
# Each set's response, curve predictors, family, formula, and the same model's further terms in mgcv.
SETS = {
    "bike_counts": (
        "riders",
        ["temp"],
        "poisson",
        "f(temp) + C(workingday)",
        ['te(temp.s, temp.t, by=temp.f, bs="ps", k=c(8, 8))', SMOOTH.format("by=workingday, ")],
    ),
    "nhanes_active": (
        "active",
        [],
        "binomial",
        "age + C(gender)",
        [SMOOTH.format("by=age, "), SMOOTH.format("by=gender, ")],
    ),
    "nox": ("nox", [], "gamma", "C(day)", [SMOOTH.format("by=day, ")]),
}


def beside_bam(root, name, count, engine):
    """Return the held-out deviance over that of the training mean, and the median seconds, of both."""
    response, curves, family, terms, their_terms = SETS[name]
    folder = Path(root, name)
    data = {variable: read_curves(folder, variable) for variable in [response, *curves]}
    for variable, column in pd.read_csv(folder / "meta.csv").items():
        if variable in terms:
            data[variable] = column if column.dtype.kind in "if" else (column == column.max()) * 1
    their_formula = " + ".join(["y ~ " + SMOOTH.format(""), *their_terms])
    their_family = {"gamma": 'Gamma("log")'}.get(family, family)
    methods = [
        partial(with_funcreg, f"{response} ~ {terms}", data, family=family),
        partial(with_mgcv, their_formula, data, response=response, engine=engine, family=their_family),
    ]
    y, folds = data[response].to_numpy(float), pd.read_csv(folder / "folds.csv")["fold"].to_numpy()
    deviance, errors, seconds = find_family(family).unit_deviance, np.zeros(3), []
    for fold in range(count):
        train = folds != fold
        predicted, spent = zip(*(method(train) for method in methods), strict=True)
        errors += [deviance(y[~train], mean).sum() for mean in (*predicted, y[train].mean())]
        seconds.append(spent)
    return *errors[:2] / errors[2], *np.median(seconds, axis=0)


def peers(args):
    print(f"| Set | Error | {args.engine} | Seconds | {args.engine} | Times as fast |\n" + "|---" * 6 + "|")
    ratios = []
    for name in SETS:
        error, their_error, seconds, their_seconds = beside_bam(args.data, name, args.folds, args.engine)
        ratios.append((error / their_error, their_seconds / seconds))
        cells = f"{error:.4f} | {their_error:.4f} | {seconds:.3f} | {their_seconds:.2f} | {ratios[-1][1]:.1f}"
        print(f"| {name} | {cells} |", flush=True)
    error, speed = map(geometric_mean, zip(*ratios, strict=True))
    print(f"geometric mean: {error:.3f} times the error, {speed:.1f} times as fast")


T, S, FINE = np.linspace(0, 1, 30), np.linspace(0, 1, 16), (np.arange(200) + 0.5) / 200
# The latent process: a smooth part and a rough one, with a variance of 1.
_DISTANCE = np.abs(T - T[:, None])
LATENT = np.linalg.cholesky(0.7 * np.exp(-((_DISTANCE / 0.3) ** 2)) + 0.3 * np.exp(-_DISTANCE / 0.1))
SPREAD, TRIALS = 0.6, 10


@dataclass(frozen=True)
class Cell:
    """A setting. `twist` is "plain", "sharp", "rare", "unbalanced", "gaps", "repeated" or "trials"."""

    family: str
    n: int
    twist: str = "plain"

    @property
    def label(self):
        return f"{self.family}, n={self.n}, {self.twist}"


def outcomes(cell, rng, link, latent):
    """Draw curves that the latent process correlates and overdisperses. Their mean has the given link."""
    if cell.family == "gamma":
        return stats.gamma.ppf(special.ndtr(latent), 3) / 3 * np.exp(link)
    if cell.family != "binomial":
        return rng.poisson(np.exp(link + SPREAD * latent - SPREAD**2 / 2))
    mean = special.expit(link)
    if cell.twist == "trials":
        return rng.binomial(TRIALS, stats.beta.ppf(special.ndtr(latent), 6 * mean, 6 * (1 - mean)))
    return special.ndtr(0.8 * latent + 0.6 * rng.normal(size=latent.shape)) < mean


def judge(cell, seed):
    """Return each function's covered share, whether z is covered whole, and the tests."""
    rng, n = np.random.default_rng(seed), cell.n
    modes = np.arange(8)[:, None]
    scores = rng.normal(size=(n, 8)) / (1 + modes.T)
    scores -= scores.mean(axis=0)
    x, fine = (scores @ np.cos(np.pi * modes * s + 0.4 * modes) for s in (S, FINE))
    subject = np.arange(n) // (5 if cell.twist == "repeated" else 1)
    share = 0.2 if cell.twist == "unbalanced" else 0.5
    z, unused = (
        rng.permutation(np.arange(subject[-1] + 1) < share * (subject[-1] + 1))[subject] * 1.0 for _ in "12"
    )

    def surface(s):
        return 0.8 * np.exp(-8 * (s[:, None] - T) ** 2) - 0.5 * np.sin(3 * s[:, None]) * np.cos(4 * T)

    level = (0 if cell.family == "binomial" else 1) - 2.5 * (cell.twist == "rare")
    effect = np.exp(-(((T - 0.4) / 0.05) ** 2)) if cell.twist == "sharp" else 0.7 * np.cos(4 * T) * np.exp(-T)
    truths = {"Intercept": level + 0.7 * np.sin(6 * T), "z": effect, "f(x)": surface(S)}
    link = truths["Intercept"] + z[:, None] * effect + fine @ surface(FINE) / len(FINE)
    latent = rng.normal(size=(n, len(T))) @ LATENT.T
    if cell.twist == "repeated":
        latent = (latent + (rng.normal(size=latent.shape) @ LATENT.T)[subject]) / np.sqrt(2)
    y = np.where(
        rng.random(link.shape) < 0.3 * (cell.twist == "gaps"), np.nan, outcomes(cell, rng, link, latent)
    )
    data = {"y": fr.Curves(y, T), "x": fr.Curves(x, S), "z": z, "unused": unused}
    model = fr.fosr(
        "y ~ z + f(x) + unused", data, family=cell.family, trials=TRIALS if cell.twist == "trials" else None
    )
    res = model.fit(groups=subject if cell.twist == "repeated" else None, progress=False)

    def covers(term, simultaneous=False):
        band = res.conf_int(term, simultaneous=simultaneous)
        return (np.asarray(band.lower) <= truths[term]) & (truths[term] <= np.asarray(band.upper))

    rejected = res.term_tests()["pvalue"] < 0.05
    return *(covers(term).mean() for term in truths), covers("z", True).all(), *rejected[["unused", "z"]]


CELLS = [
    Cell(family, n) for family in ("poisson", "negativebinomial", "binomial", "gamma") for n in (35, 150)
]
CELLS += [Cell("binomial", 35, "trials"), Cell("binomial", 150, "rare"), Cell("poisson", 150, "repeated")]
CELLS += [Cell("poisson", 35, twist) for twist in ("sharp", "rare", "unbalanced", "gaps")]


def levels(args):
    covered = ["Intercept", "z", "f(x)"]
    print(
        "| " + " | ".join(["Cell", *covered, "Whole of z", "Size", "Power for z"]) + " |\n" + "|---" * 7 + "|"
    )
    for cell in CELLS:
        if args.only in cell.label:
            runs = in_parallel(partial(judge, cell), range(args.replicates), args.jobs, cell.label, None)
            shares = (f"{100 * share:.1f}" for share in np.mean(runs, axis=0))
            print("| " + " | ".join([cell.label, *shares]) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = parser.add_subparsers(required=True)
    beside = studies.add_parser("peers")
    beside.add_argument("data")
    beside.add_argument("--folds", type=int, default=5)
    beside.add_argument("--engine", choices=["bam", "discrete", "gam"], default="bam")
    beside.set_defaults(run=peers)
    simulated = studies.add_parser("levels")
    simulated.add_argument("--replicates", type=int, default=400)
    simulated.add_argument("--only", default="", help="run the cells whose label contains this text")
    simulated.add_argument("--jobs", type=int, default=1)
    simulated.set_defaults(run=levels)
    args = parser.parse_args()
    with threadpool_limits(1):
        args.run(args)


if __name__ == "__main__":
    main()
