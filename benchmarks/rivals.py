"""Cross-validate the default fit beside scikit-learn's regressors on the raw points of the predictor curves.

Usage: python benchmarks/rivals.py DATA [--refit] [--sets NAME ...]

The sets are those of `peers.json` and `tasks.json`. The rivals' errors are read from `rivals.json`, unless
--refit is given.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import read_sets, take
from measure import cross_validate, geometric_mean
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

import funcreg as fr

RIVALS = ["ridge", "pls", "kernel_ridge", "trees"]
# Each model's right-hand side, and the columns whose best it is held against.
MODELS = {
    "linear": ("{terms}", RIVALS[:2]),
    "quadratic": ("({terms})**2", ["linear"]),
    "with nl": ("{terms} + nl({names})", RIVALS),
}


def with_funcreg(right, task, data, groups, train):
    names = task["predictors"]
    right = right.format(terms=" + ".join(f"f({name})" for name in names), names=", ".join(names))
    model = fr.fosr(f"{task['response']} ~ {right}", take(data, train), family=task.get("family", "gaussian"))
    result = model.fit(groups=None if groups is None else groups[train], progress=False)
    return np.asarray(result.predict(take(data, ~train))), 0.0


def with_rival(name, task, data, groups, train):
    """Each predictor is centred and scaled to a mean squared norm of one. Tuning keeps groups whole."""
    parts, y = [data[x].to_numpy() for x in task["predictors"]], data[task["response"]].to_numpy()
    x = np.hstack([(part - part[train].mean(0)) / np.sqrt(part[train].var(0).sum()) for part in parts])
    groups, alphas, mean = None if groups is None else groups[train], np.logspace(-7, 4, 34), y[train].mean(0)
    splits = KFold(5, shuffle=True, random_state=0) if groups is None else GroupKFold(min(5, len({*groups})))

    def tuned(model, **grid):
        return GridSearchCV(model, grid, cv=splits, scoring="neg_mean_squared_error")

    components = range(1, min(16, x.shape[1] + 1, train.sum() // 2))
    model = {
        "ridge": RidgeCV(alphas) if groups is None else tuned(Ridge(), alpha=alphas),
        "pls": tuned(PLSRegression(scale=False), n_components=components),
        "kernel_ridge": tuned(
            KernelRidge(kernel="rbf"), alpha=np.logspace(-7, 1, 9), gamma=np.logspace(-3, 0.5, 8)
        ),
        "trees": ExtraTreesRegressor(200, min_samples_leaf=2, max_features=0.33, random_state=0),
    }[name]
    model.fit(x[train], y[train] - mean, **{"groups": groups} if isinstance(model, GridSearchCV) else {})
    return model.predict(x[~train]).reshape(y[~train].shape) + mean, 0.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--refit", action="store_true", help="fit the rivals too")
    parser.add_argument("--sets", nargs="+")
    options, rows = parser.parse_args(), {}
    recorded = {} if options.refit else json.loads((options.data / "rivals.json").read_text())

    for name, task, data, folds, groups in read_sets(options.data, options.sets):
        methods = {rival: partial(with_rival, rival) for rival in RIVALS if options.refit}
        methods |= {model: partial(with_funcreg, right) for model, (right, _) in MODELS.items()}
        rows[name] = ({} if options.refit else recorded[name]) | {
            label: cross_validate(partial(method, task, data, groups), data[task["response"]], folds)[0]
            for label, method in methods.items()
        }
    table = pd.DataFrame(rows).T
    print(table.round(4).to_string())
    for model, (_, others) in MODELS.items():
        ratios = table[model] / table[others].min(axis=1)
        print(
            f"{model} over the best of {', '.join(others)}: {geometric_mean(ratios):.3f} in geometric mean, "
            f"and at most {ratios.max():.2f} ({ratios.idxmax()})"
        )


if __name__ == "__main__":
    main()
