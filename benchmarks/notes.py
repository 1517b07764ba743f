"""How often the fit's notes speak: on sound data, on data with the fault, and on real data.

Usage: python benchmarks/notes.py [--replicates 40] [--data DATA] [PART_OF_A_NAME ...]
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import funcreg as fr

KINDS = {
    "dominant": "dominate the fit",
    "copies": "near copies",
    "runs": "neighbouring rows",
    "basis": "are too few",
}
T = np.linspace(0, 1, 30)


def waves(rng, n, t=T, count=10):
    k = np.arange(1, count + 1)
    return (rng.normal(size=(n, count)) / k) @ np.cos(np.pi * np.outer(k, t))


def linear(rng, n=50, formula="y ~ f(x)", sizes=None, **options):
    """Return a smooth linear model whose curves and errors have random sizes."""
    x, noise = waves(rng, n), 0.5 * waves(rng, n) + 0.2 * rng.normal(size=(n, len(T)))
    if sizes:
        x, noise = x * sizes(rng, (n, 1)), noise * sizes(rng, (n, 1))
    z = rng.uniform(-1, 1, n)
    y = 5 + np.outer(x @ np.cos(np.pi * T) / len(T), 1 + T) + noise + np.outer(z, T) * ("z" in formula)
    return formula, {"y": y, "x": x, "z": z}, options


def spoiled(rng, name, change, n=50):
    formula, data, options = linear(rng, n)
    data[name][3] = change(data[name][3])
    return formula, data, options


def shifted(rng, n=80):
    """Return peaks that differ only in their timing, and so lie along one line."""
    x = np.exp(-(((T - rng.uniform(0.2, 0.8, (n, 1))) / 0.1) ** 2)) + 0.01 * rng.normal(size=(n, len(T)))
    return "y ~ f(x)", {"y": x + 0.3 * waves(rng, n), "x": x}, {}


def few_patients(rng):
    z = np.arange(33) < 3
    return "y ~ z", {"y": 30.0 * z[:, None] + waves(rng, 33), "z": z * 1.0}, {}


def repeated(rng, subjects, each, within, formula="y ~ f(x)"):
    codes = np.repeat(np.arange(subjects), each)
    x, y = (waves(rng, subjects, count=25)[codes] + within * waves(rng, len(codes), count=25) for _ in "xy")
    return formula, {"y": y, "x": x, "z": rng.normal(size=len(codes))}, {}


def peak(rng, width, n=60, points=100, **options):
    t, z = np.linspace(0, 1, points), rng.normal(size=n)
    y = np.outer(z, np.exp(-0.5 * ((t - 0.4) / width) ** 2)) + 0.2 * waves(rng, n, t)
    return "y ~ z", {"y": y + 0.1 * rng.normal(size=y.shape), "z": z}, options


def sparse(rng, width, n=300):
    t, z = np.sort(rng.uniform(size=(n, 8)), axis=1), rng.normal(size=(n, 1))
    y = (2 + z) * np.exp(-0.5 * ((t - 0.4) / width) ** 2) + 0.2 * rng.normal(size=(n, 1))
    return "y ~ z", {"y": fr.Curves(y + 0.1 * rng.normal(size=t.shape), t), "z": z[:, 0]}, {}


def fine(rng, formula, effect, n=120, **options):
    """Return a response that depends on white predictors through `effect`."""
    x, z = rng.normal(size=(n, len(T))), rng.uniform(-1, 1, n)
    y = effect(x, z)
    return formula, {"y": y + 0.3 * rng.normal(size=y.shape), "x": x, "z": z}, options


def products(rng, **options):
    x = waves(rng, 200)
    scores = x @ np.cos(np.pi * np.outer(T, [1, 4])) / 15
    y = scores[:, 0] ** 2 + 16 * scores[:, 1] ** 2 + 0.3 * rng.normal(size=200)
    return "y ~ f(x)**2", {"y": y, "x": x}, options


SOUND = {
    "12 curves": lambda rng: linear(rng, 12),
    "50 curves": linear,
    "lognormal sizes": lambda rng: linear(rng, sizes=lambda rng, shape: rng.lognormal(size=shape)),
    "t(3) sizes": lambda rng: linear(rng, sizes=lambda rng, shape: rng.standard_t(3, shape)),
    "peaks that shift": shifted,
    "3 patients far from 30 controls": few_patients,
    "ample k": lambda rng: linear(rng, formula="y ~ f(x, k=8) + s(z)", k=8),
    "ample max_products": lambda rng: linear(rng, 100, "y ~ f(x)**2", max_products=10),
    "sparse, broad peak": lambda rng: sparse(rng, 0.15, 100),
}
FAULTY = {
    "response times 10": lambda rng: spoiled(rng, "y", lambda y: 10 * y),
    "response of zeros": lambda rng: spoiled(rng, "y", lambda y: 0 * y),
    "predictor times 100": lambda rng: spoiled(rng, "x", lambda x: 100 * x),
    "one point of -999": lambda rng: spoiled(rng, "x", lambda x: np.r_[-999, x[1:]]),
    "30 pairs": lambda rng: repeated(rng, 30, 2, 0.1),
    "15 subjects, 10 curves each": lambda rng: repeated(rng, 15, 10, 0.3),
    "the same, in the response alone": lambda rng: repeated(rng, 15, 10, 0.3, "y ~ z"),
    "10 subjects, 30 loose curves each": lambda rng: repeated(rng, 10, 30, 1.0, "y ~ z"),
    "narrow peak, k=10": lambda rng: peak(rng, 0.02, k=10),
    "sparse, narrow peak": lambda rng: sparse(rng, 0.005),
    "f(x, k=5)": lambda rng: fine(rng, "y ~ f(x, k=5)", lambda x, z: x[:, 10] - x[:, 11]),
    "s(z, k=5)": lambda rng: fine(rng, "y ~ s(z, k=5)", lambda x, z: np.sin(9 * z)),
    "hist(x, k=4)": lambda rng: fine(
        rng, "y ~ hist(x, k=4)", lambda x, z: 0.3 * np.c_[0 * x[:, :3], x[:, :-3]], 40
    ),
    "max_products=3": lambda rng: products(rng, max_products=3),
}


def spoken(formula, data, options):
    notes = fr.fosr(formula, data, **options).fit().notes
    return [any(words in note for note in notes) for words in KINDS.values()]


def real_sets(root):
    """Yield each data set's model, without its groups."""
    tasks = json.loads((root / "peers.json").read_text())["sets"] | json.loads(
        (root / "tasks.json").read_text()
    )
    for name, task in tasks.items():
        folder, options = root / name, {"family": task.get("family", "gaussian")}
        formula = task.get("formula") or f"{task['response']} ~ f({') + f('.join(task['predictors'])})"
        if task.get("kind") == "sparse":
            yield name, formula, pd.read_csv(folder / "long.csv"), {"id": "id", "time": "time"}
            continue
        data = dict(pd.read_csv(folder / "meta.csv")) if (folder / "meta.csv").exists() else {}
        for path in (folder / f"{each}.csv" for each in (task["response"], *task["predictors"])):
            data |= {path.stem: pd.read_csv(path).rename(columns=float)} if path.exists() else {}
        yield name, formula.split(" + re(")[0], data, options


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"| Data | {' | '.join(KINDS)} |\n{'|---' * (len(KINDS) + 1)}|")
    for name, draw in (SOUND | FAULTY).items():
        if args.replicates and any(part in name for part in args.names):
            counts = np.sum(
                [spoken(*draw(np.random.default_rng(seed))) for seed in range(args.replicates)], 0
            )
            print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)
    for name, *model in real_sets(args.data) if args.data else ():
        if any(part in name for part in args.names):
            print(f"| {name} | {' | '.join(str(int(each)) for each in spoken(*model))} |", flush=True)


if __name__ == "__main__":
    main()
