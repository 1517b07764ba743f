"""Measure the level and power of bands, term tests and regions in mixed models, all at 5%.

Usage: python benchmarks/mixed_levels.py [--replicates 200] [--cells "slopes 8" ...]

Half the subjects are in each arm, and x varies within subjects. In turn, one of the two has an effect and the
other has none. Each column shows the arm, and then x. New curves are of a new subject, of a new visit where
there are visits, and of known groups.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_limits

import funcreg as fr

T = np.linspace(0, 1, 30)
WAVES = np.cos(np.pi * np.outer(np.arange(10), T)) / np.arange(1, 11)[:, None] / 1.13
RANDOM = {
    "nested": "(1 | subject/visit)",
    "crossed": "(1 | subject) + (1 | item)",
    "no-slope": "(1 | subject)",
}
CELLS = [
    *(f"slopes {count}{shape}" for count in (8, 20, 60) for shape in ("", " unbalanced")),
    *(f"{design} {count}" for design in ("nested", "crossed", "no-slope") for count in (8, 20)),
    *(f"slopes 20 unbalanced {kind}" for kind in ("filtered", "sharp", "skewed", "gaps")),
    "nested 20 poisson",
]


def study(cell, seed):
    """Return the data, three new curves with their predictors, and the two true effects."""
    design, count, *kinds = cell.split()
    rng, count = np.random.default_rng(seed), int(count)

    def curves(n):
        scores = rng.exponential(size=(n, 10)) - 1 if "skewed" in kinds else rng.normal(size=(n, 10))
        return scores @ WAVES

    # Unbalanced subjects have 1 to 30 trials. The last three rows are the new curves.
    sizes = np.r_[1, rng.integers(2, 31, count - 1)] if "unbalanced" in kinds else np.full(count, 12)
    subject = np.r_[np.repeat(np.arange(count), sizes), count, 1, 1]
    trial = np.concatenate([*map(np.arange, sizes), [0, 0, 0]])
    visit, item, n = np.r_[trial[:-3] % 3, 0, 3, 0], trial % 12, len(subject)
    # In a crossed design x belongs to the item.
    x = rng.normal(size=12)[item] if design == "crossed" else rng.normal(size=n)
    peak = np.exp(-0.5 * ((T - 0.6) / (0.03 if "sharp" in kinds else 0.12)) ** 2)
    size = {"crossed": 0.5, "nested": 2 / np.sqrt(n)}.get(design, 2 / np.sqrt(count))
    effects = {"arm": 6 / np.sqrt(count) * peak * (seed % 2), "x": size * peak * (1 - seed % 2)}
    y = np.sin(2 * np.pi * T) + np.outer(subject % 2, effects["arm"]) + np.outer(x, effects["x"])
    y += curves(count + 1)[subject]
    if design == "nested":
        y += 0.7 * curves(4 * count + 4)[4 * subject + visit]
    elif design == "crossed":
        y += 0.5 * curves(12)[item]
    else:
        y += 0.5 * x[:, None] * curves(count + 1)[subject]
    noise = 0.3 * rng.normal(size=y.shape)
    y += 0.6 * curves(n) + (gaussian_filter1d(noise, 2, axis=1) if "filtered" in kinds else noise)
    if "poisson" in kinds:
        y, effects = rng.poisson(np.exp(1 + y / 2)).astype(float), {k: v / 2 for k, v in effects.items()}
    if "gaps" in kinds:
        y[:-3][rng.random((n - 3, len(T))) < 0.3] = np.nan
    scalars = {"arm": subject % 2, "x": x, "subject": subject, "visit": visit, "item": item}
    data = {"y": fr.Curves(y[:-3], T), **{name: values[:-3] for name, values in scalars.items()}}
    return data, y[-3:], {name: values[-3:] for name, values in scalars.items()}, effects


def run(cell, replicates):
    found, design = defaultdict(list), cell.split()[0]
    formula = f"y ~ arm + x + {RANDOM.get(design, '(1 + x | subject)')}"
    for seed in range(replicates):
        data, new, predictors, effects = study(cell, seed)
        result = fr.fosr(formula, data, family="poisson" if "poisson" in cell else "gaussian").fit(
            progress=False
        )
        pvalues = result.term_tests().pvalue
        for term, truth in effects.items():
            for name, band in [
                ("point", result.conf_int(term)),
                ("whole", result.conf_int(term, simultaneous=True)),
            ]:
                inside = (np.ravel(band.lower) <= truth) & (truth <= np.ravel(band.upper))
                found[name, term].append(inside.mean() if name == "point" else inside.all())
            outcome = "power" if truth.any() else "level"
            found[f"test {outcome}", term].append(pvalues[term] < 0.05)
            found[f"region {outcome}", term].append(len(result.contrast({term: 1}, {term: 0}).regions()) > 0)
        for name in ("new point", "new whole"):
            band = result.get_prediction(predictors).conf_int(obs=True, simultaneous=name == "new whole")
            inside = (np.asarray(band.lower) <= new) & (new <= np.asarray(band.upper))
            for row, kind in zip(inside, ("subject", "visit", "trial"), strict=True):
                if kind != "visit" or design == "nested":
                    found[name, kind].append(row.mean() if name == "new point" else row.all())
    return [
        " ".join(f"{100 * np.mean(v):.0f}" for (key, _), v in found.items() if key == name)
        for name in COLUMNS
    ]


COLUMNS = [
    "point",
    "whole",
    "test level",
    "region level",
    "test power",
    "region power",
    "new point",
    "new whole",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--cells", nargs="+", default=CELLS)
    options = parser.parse_args()
    print(f"{'':30}" + "".join(f"{name:>13}" for name in COLUMNS))
    for cell in options.cells:
        print(f"{cell:30}" + "".join(f"{text:>13}" for text in run(cell, options.replicates)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fr.FuncregWarning)
    with threadpool_limits(1):
        main()
