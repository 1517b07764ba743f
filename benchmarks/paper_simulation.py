"""The Monte Carlo study of Matsui, "Quadratic regression for functional response models".

    python benchmarks/paper_simulation.py OUTPUT [--jobs 2] [--replicates 100]

Prints the paper's two tables beside ours, and writes the box plots and every replicate to OUTPUT. Finished
replicates are cached in OUTPUT/cache, so a run can be resumed; delete that folder after changing funcreg.
"""

import argparse
import warnings
from functools import partial
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory
from matplotlib.figure import Figure

import funcreg as fr
from funcreg.fitting.progress import in_parallel

CELLS = list(product((50, 100, 200), (0.3, 0.6)))

# What the paper leaves open, fixed before the first run. The Toeplitz matrices, 0.5^|j - k|, are those of
# fr.simulate. The replicate's number is the seed, so B and Gamma are redrawn, and all cells share them.
NU1, NU2, X_NOISE = 0.3, 25.0, 0.1
LAMS = 10.0 ** np.arange(-10, 1)
BASIS = {"k": 6, "basis": "gaussian"}
# As printed, none of the five models has an intercept.
LINEAR = 'y ~ f(x, k=6, basis="gaussian") - 1'
QUADRATIC = LINEAR + " + f(x):f(x)"

# The paper's means and standard deviations of 10 x ASE, in the order of CELLS.
TABLE_1 = {
    "F-INTER": [(3.35, 0.90), (4.88, 1.41), (3.05, 1.14), (3.86, 1.21), (3.02, 0.93), (3.43, 0.95)],
    "F-LIN": [(3.87, 1.85), (4.34, 2.52), (4.66, 2.73), (5.00, 2.89), (5.82, 3.08), (5.93, 3.08)],
    "INTER": [(8.16, 2.54), (11.55, 3.14), (8.16, 2.09), (11.76, 2.26), (8.33, 1.63), (11.92, 1.69)],
    "QUAD": [(7.43, 2.32), (10.41, 2.92), (5.62, 1.72), (7.20, 1.76), (5.18, 1.38), (5.92, 1.39)],
    "LIN": [(5.60, 1.89), (7.28, 2.53), (5.40, 2.41), (6.27, 2.46), (6.10, 2.88), (6.48, 2.87)],
}
TABLE_2 = {
    "GCV": [(2.77, 1.02), (3.61, 1.51), (3.28, 1.58), (3.59, 1.58), (3.49, 1.22), (3.73, 1.23)],
    "mAIC": [(2.69, 1.33), (3.32, 1.76), (2.85, 1.43), (3.10, 1.44), (2.98, 1.08), (3.12, 1.10)],
    "GIC": [(2.76, 1.02), (3.61, 1.51), (2.78, 1.24), (3.21, 1.26), (2.92, 1.00), (3.13, 1.02)],
    "GBIC": [(3.02, 1.58), (3.61, 1.80), (3.28, 1.58), (3.59, 1.58), (3.49, 1.22), (3.73, 1.23)],
}


def draw(n, nu3, seed):
    return fr.simulate(n, nu=(NU1, NU2, nu3), x_noise=X_NOISE, seed=seed)


def ase(sim, fitted):
    return float(np.mean((sim.mean.to_numpy() - np.asarray(fitted)) ** 2))


def fit(model, **options):
    with warnings.catch_warnings(action="ignore", category=fr.FuncregWarning):
        return model.fit(progress=False, **options)


def record(method, sim, res, **more):
    return {"method": method, "ase": ase(sim, res.fittedvalues), "converged": res.converged, **more}


def multivariate(sim):
    """All times share their regressors, so least squares is maximum likelihood whatever the covariance."""
    x, y = (sim.data[name].to_numpy() for name in "xy")
    products = [x[:, j] * x[:, k] for j, k in combinations_with_replacement(range(x.shape[1]), 2)]
    designs = {"INTER": np.column_stack([x, *products]), "QUAD": np.c_[x, x**2], "LIN": x}
    return [
        {"method": method, "ase": ase(sim, z @ np.linalg.lstsq(z, y)[0]), "converged": True}
        for method, z in designs.items()
    ]


def paper_fits(n, nu3, seed):
    sim = draw(n, nu3, seed)
    quadratic, linear = (fr.fosr(formula, sim.data, **BASIS) for formula in (QUADRATIC, LINEAR))
    rows = [record("F-INTER", sim, fit(quadratic, lam=0)), record("F-LIN", sim, fit(linear, lam=0))]
    path = [fit(quadratic, penalty="paper", lam=lam) for lam in LAMS]
    for method in TABLE_2:
        best = path[np.nanargmin([res.criteria[method.lower()] for res in path])]
        rows.append(record(method, sim, best, lam=best.lam))
    return rows + multivariate(sim)


def default_fit(n, nu3, seed):
    sim = draw(n, nu3, seed)
    return [record("Default", sim, fit(fr.fosr("y ~ f(x)**2", sim.data)))]


def replicate(work, case):
    return [dict(zip(("n", "nu3", "seed"), case, strict=True)) | row for row in work(*case)]


def print_table(title, rows):
    print(f"\n{title}\n\n| | " + " | ".join(f"n = {n}, ν3 = {nu3}" for n, nu3 in CELLS) + " |")
    print("|---" * (len(CELLS) + 1) + "|")
    for label, cells in rows.items():
        print(f"| {label} | " + " | ".join(cells) + " |")


def beside(errors, published, methods):
    rows = {}
    for method in methods:
        found = errors[method].groupby(["n", "nu3"]).agg(["mean", "std"]).to_numpy()
        rows[method] = [f"{mean:.2f} ({sd:.2f})" for mean, sd in found]
        if method in published:
            rows[f"*{method}, paper*"] = [f"*{mean:.2f} ({sd:.2f})*" for mean, sd in published[method]]
    return rows


def shares(flags):
    return {name: [f"{x:.0%}" for x in own] for name, own in flags.groupby(["n", "nu3"]).mean().items()}


def box_plots(errors, path):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, (n, nu3) in zip(axes.T.flat, CELLS, strict=True):
        cell = errors.loc[n, nu3]
        ax.boxplot(cell.to_numpy(), flierprops={"markersize": 2}, medianprops={"color": "C0"})
        ax.set_xticks(range(1, cell.shape[1] + 1), cell.columns, rotation=90)
        ax.set(title=f"n = {n}, ν3 = {nu3}", yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.grid(axis="y", which="both", alpha=0.25)
    figure.supylabel("10 × ASE")
    figure.savefig(path, dpi=80)


def report(results, output):
    order = [method for method in (*TABLE_1, *TABLE_2, "Default") if method in set(results["method"])]
    table = results.pivot(index=["n", "nu3", "seed"], columns="method")
    errors = 10 * table["ase"][order].astype(float)
    print_table("Table 1: mean (SD) of 10 × ASE, maximum likelihood", beside(errors, TABLE_1, order[:5]))
    print_table("Table 2: mean (SD) of 10 × ASE, penalized", beside(errors, TABLE_2, order[5:]))
    better = errors.drop(columns="F-INTER").lt(errors["F-INTER"], axis=0)
    print_table("Replicates with a lower ASE than F-INTER", shares(better))
    for end, lam in (("smallest", LAMS[0]), ("largest", LAMS[-1])):
        print_table(f"Replicates that chose the {end} λ", shares(table["lam"][list(TABLE_2)] == lam))
    print(f"\n{(~results['converged']).sum()} of {len(results)} fits did not converge.")
    box_plots(errors, output / "paper_boxplots.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default all cores")
    parser.add_argument("--no-default", action="store_true", help="leave out the default estimator")
    args = parser.parse_args()
    memory = Memory(args.output / "cache", verbose=0)
    cases = [(n, nu3, seed) for seed in range(args.replicates) for n, nu3 in CELLS]
    rows = []
    for work in [paper_fits] if args.no_default else [paper_fits, default_fit]:
        done = in_parallel(partial(replicate, memory.cache(work)), cases, args.jobs, work.__name__, True)
        rows += [row for part in done for row in part]
    results = pd.DataFrame(rows)
    results.to_csv(args.output / "replicates.csv", index=False)
    report(results, args.output)


if __name__ == "__main__":
    main()
