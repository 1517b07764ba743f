"""The weather analysis of Matsui, "Quadratic regression for functional response models".

    python benchmarks/paper_weather.py DATA/japan_long.csv OUTPUT [--jobs 2]

The file has a row for each station and month (1 to 12), with the columns station_no, month, temp (°C), precip
(mm), snowfall (cm), latitude and longitude. Prints the tables, and writes the paper's figures to OUTPUT.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import fcluster, linkage

import funcreg as fr
from funcreg.fitting.progress import in_parallel

# What the paper leaves open, fixed before the first run.
TEMP = 'f(temp, k=6, basis="gaussian")'
RESPONSE_SIZES = list(range(4, 13))
SNOWY_CM, WINTER, FOLDS = 100, [12, 1, 2], 10

ORDERS = {"linear": 1, "quadratic": 2}
MODELS = [(estimator, order) for estimator in ("paper", "default") for order in ORDERS]


def read(path):
    table = pd.read_csv(path)
    wide = table.pivot(index="station_no", columns="month")
    complete = wide[["temp", "precip"]].notna().all(axis=1)
    print(f"{complete.sum()} of {len(wide)} stations have temperature and precipitation in every month.")
    wide = wide[complete]
    data = {"temp": wide["temp"].astype(float), "log_precip": np.log(wide["precip"].astype(float))}
    places = np.c_[wide["latitude", 1], wide["longitude", 1]].astype(float)
    return data, wide["snowfall"].sum(axis=1).to_numpy() >= SNOWY_CM, places


def fit(data, estimator, order):
    with warnings.catch_warnings(action="ignore", category=fr.FuncregWarning):
        if estimator == "default":
            return fr.fosr(f"log_precip ~ f(temp)**{ORDERS[order]}", data).fit(progress=False)
        model = fr.fosr(f"log_precip ~ {TEMP}**{ORDERS[order]}", data, basis="gaussian", k=RESPONSE_SIZES)
        return model.fit(penalty="paper", criterion="gic", progress=False)


def predict_fold(data, model, held):
    res = fit({name: curves[~held] for name, curves in data.items()}, *model)
    with warnings.catch_warnings(action="ignore", category=fr.FuncregWarning):
        return res.predict({"temp": data["temp"][held]})


def held_out_residuals(data, model, folds, jobs):
    """Every fold chooses its own basis size and smoothing."""
    masks = [folds == fold for fold in np.unique(folds)]
    parts = in_parallel(partial(predict_fold, data, model), masks, jobs, " ".join(model), True)
    return data["log_precip"] - pd.concat(parts).loc[data["temp"].index].to_numpy()


def print_errors(residuals, snowy):
    print("\n| Estimator | Stations | All: linear | quadratic ", end="")
    print("| Snowy winters: linear | quadratic | Gain (SE) | Snowy stations that gain |\n" + "|---" * 8 + "|")
    for (estimator, scheme), (linear, quadratic) in residuals.items():
        winters = [(each.loc[snowy, WINTER] ** 2).mean(axis=1) for each in (linear, quadratic)]
        gain = winters[0] - winters[1]
        errors = [np.mean(np.asarray(each)) for each in (linear**2, quadratic**2, *winters)]
        cells = [estimator, scheme, *(f"{error:.3f}" for error in errors)]
        cells += [f"{gain.mean():.3f} ({gain.sem():.3f})", f"{(gain > 0).sum()} of {len(gain)}"]
        print("| " + " | ".join(cells) + " |")


def draw_curves(ax, curves, snowy, title):
    for rows, colour, label in ((~snowy, "0.65", "other"), (snowy, "C0", "snowy")):
        lines = ax.plot(curves[rows].T, color=colour, linewidth=0.6)
        lines[0].set_label(label)
    ax.set(title=title, xlabel="month", xticks=range(1, 13))


def plot_fits(data, fits, snowy, path):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, 3, sharex=True)
    for ax, leader in ((top[1], top[0]), (top[2], top[0]), (bottom[2], bottom[1])):
        ax.sharey(leader)
    draw_curves(top[0], data["log_precip"], snowy, "Log precipitation")
    draw_curves(bottom[0], data["temp"], snowy, "Temperature (°C)")
    for j, order in enumerate(ORDERS, 1):
        draw_curves(top[j], fits["paper", order].predict(t=np.linspace(1, 12, 67)), snowy, f"Fitted, {order}")
        draw_curves(bottom[j], fits["paper", order].resid, snowy, f"Residuals, {order}")
    top[0].legend(loc="lower right")
    figure.savefig(path, dpi=80)


def plot_coefficients(res, path):
    """Draw the functions for raw temperature, as the paper does."""
    months, figure = np.linspace(1, 12, 45), Figure(figsize=(10, 7), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=(3, 4))
    left, right = upper.subplots(1, 2)
    left.plot(months, res.coef("Intercept", t=months, centered=False).values)
    left.set(title="α(t)", xlabel="t")

    def surface(ax, values, limit):
        return ax.pcolormesh(months, months, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit)

    beta = res.coef("f(temp)", s=months, t=months, centered=False).values
    upper.colorbar(surface(right, beta, np.abs(beta).max()))
    right.set(title="β(s, t)", xlabel="s", ylabel="t")
    gamma = res.coef("f(temp):f(temp)", s=months, centered=False).values
    axes = lower.subplots(2, 6, sharex=True, sharey=True)
    for month, ax in enumerate(axes.flat):
        mesh = surface(ax, gamma[..., month], np.abs(gamma).max())
        ax.set(title=f"t = {month + 1}", aspect=1, xticks=[1, 6, 12], yticks=[1, 6, 12])
    lower.colorbar(mesh, ax=axes, shrink=0.8)
    lower.suptitle("γ(r, s, t), with r across and s up")
    figure.savefig(path, dpi=80)


def print_readings(res):
    """Evaluate the signs that the paper reads from its figures."""
    print(f"\nWith k {res.k} and λ {res.lam:.2g}, at t = January, with 95% pointwise limits:")
    for term, s in (("f(temp)", 2), ("f(temp)", 12), ("f(temp):f(temp)", 12)):
        band = res.conf_int(term, s=[s], t=[1], centered=False)
        estimate, lower, upper = (x.item() for x in (band.estimate, band.lower, band.upper))
        print(f"{term} at month {s}: {estimate:.3g} ({lower:.3g} to {upper:.3g})")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default all cores")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    data, snowy, places = read(args.file)
    fits = {model: fit(data, *model) for model in MODELS}
    for order in ORDERS:
        res = fits["paper", order]
        print(
            f"{order}: k {res.k}, λ {res.lam:.2g}, edf {res.edf:.0f}, GIC {res.criteria['gic']:.0f}", end=""
        )
        print(f", R² {res.rsquared:.2f}, converged {res.converged}", *res.notes, sep="\n  ")
    print_readings(fits["paper", "quadratic"])
    as_published = fr.fosr(f"log_precip ~ {TEMP}**2", data, basis="gaussian", k=10)
    print_readings(as_published.fit(penalty="paper", lam=1e-5))
    plot_fits(data, fits, snowy, args.output / "paper_weather.png")
    plot_coefficients(fits["paper", "quadratic"], args.output / "paper_coefficients.png")

    # Neighbouring stations are much alike, so random folds flatter a flexible model. Regions do not.
    schemes = {
        "random folds": np.random.default_rng(0).permutation(len(snowy)) % FOLDS,
        "regions": fcluster(linkage(places, "ward"), FOLDS, "maxclust"),
    }
    residuals = {}
    for estimator in ("paper", "default"):
        residuals[estimator, "fitted"] = [fits[estimator, order].resid for order in ORDERS]
        for scheme, folds in schemes.items():
            residuals[estimator, f"held out, {scheme}"] = [
                held_out_residuals(data, (estimator, order), folds, args.jobs) for order in ORDERS
            ]
    print_errors(residuals, snowy)


if __name__ == "__main__":
    main()
