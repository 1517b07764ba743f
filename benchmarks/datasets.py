"""Read the real data sets of the benchmarks, and their cross-validation folds, from a folder.

The folder holds `peers.json`, which names each set's response and predictors, and a subfolder for each set.
That has one CSV file for each curve variable (a row is a subject, the header is the grid), `folds.csv` with
each row's fold (-1 for a row that is not scored) and, where there are scalars, `meta.csv`.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Task:
    """The scored rows of one set. `peers` maps each R peer to its recorded (error, seconds)."""

    name: str
    response: str
    predictors: list[str]
    data: dict[str, pd.DataFrame]
    folds: np.ndarray
    peers: dict[str, list[float]] = field(default_factory=dict)

    def formula(self, order=1):
        linear = " + ".join(f"f({name})" for name in self.predictors)
        return f"{self.response} ~ " + (linear if order == 1 else f"({linear})**{order}")

    def splits(self):
        """Yield the training data and the test data of each fold."""
        for fold in np.unique(self.folds):
            yield take(self.data, self.folds != fold), take(self.data, self.folds == fold)


def take(data, rows):
    return {name: values[rows] for name, values in data.items()}


def read_curves(folder, name):
    """Return all rows of one curve variable."""
    return pd.read_csv(Path(folder) / f"{name}.csv").rename(columns=float)


def read_tasks(root):
    """Return every set that `peers.json` describes, by name."""
    root, tasks = Path(root), {}
    for name, record in json.loads((root / "peers.json").read_text())["sets"].items():
        folds = pd.read_csv(root / name / "folds.csv")["fold"].to_numpy()
        response, predictors = record["response"], record["predictors"]
        data = take({v: read_curves(root / name, v) for v in [response, *predictors]}, folds >= 0)
        tasks[name] = Task(name, response, predictors, data, folds[folds >= 0], record["peers"])
    return tasks


def read_sets(root, names=None):
    """Yield the name, record, variables, folds and any groups of each set with curves as predictors."""
    peers, others = (json.loads((Path(root) / f"{name}.json").read_text()) for name in ("peers", "tasks"))
    for name, task in (peers["sets"] | others).items():
        kind, folder = task.get("kind", "curve"), Path(root) / name
        if kind not in ("curve", "scalar") or name not in (names or [name]):
            continue
        folds, response = pd.read_csv(folder / "folds.csv")["fold"].to_numpy(), task["response"]
        meta = pd.read_csv(folder / "meta.csv") if task.get("groups") or kind == "scalar" else {}
        data = {x: read_curves(folder, x) for x in task["predictors"]}
        data[response] = meta[response] if kind == "scalar" else read_curves(folder, response)
        groups = meta[task["groups"]].to_numpy()[folds >= 0] if task.get("groups") else None
        yield name, task, take(data, folds >= 0), folds[folds >= 0], groups
