"""Cross-validate the default fit on real data, beside the R peers' recorded errors and times.

Usage: python benchmarks/accuracy.py DATA [peers] [gaps] [earlier]
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import Task, read_curves, read_tasks, take
from measure import cross_validate, print_with_means, timed, versions

import funcreg as fr

_GAPS = 0.3


def score(task, order, gaps=0.0):
    """Return the relative error on complete held-out curves and the seconds, with gaps in training."""
    rng = np.random.default_rng(0)
    seen = {name: curves.mask(rng.uniform(size=curves.shape) < gaps) for name, curves in task.data.items()}

    def method(train):
        training = {name: fr.Curves(c.to_numpy()[train], c.columns) for name, c in seen.items()}
        result, seconds = timed(lambda: fr.fosr(task.formula(order), training).fit(progress=False))
        return np.asarray(result.predict(take(task.data, ~train))), seconds

    return cross_validate(method, task.data[task.response], task.folds)


def beside_peers(task):
    row, peers = {}, task.peers
    errors, seconds = zip(*(score(task, order) for order in (1, 2, 3)), strict=True)
    for order, label, rival in ((1, "linear", "sigcom"), (2, "quadratic", "sigcom_quad")):
        error, spent = errors[order - 1], seconds[order - 1]
        best = min(found for name, (found, _) in peers.items() if order == 2 or name != "sigcom_quad")
        row |= {
            (label, "error"): error,
            (label, "error / best peer's"): error / best,
            (label, "seconds"): spent,
            (label, "pffr's seconds / ours"): peers["pffr"][1] / spent,
            (label, "FRegSigCom's seconds / ours"): peers[rival][1] / spent,
        }
    row["quadratic", "error / linear's"] = errors[1] / errors[0]
    row["cubic", "error / best lower order's"] = errors[2] / min(errors[:2])
    return row


def beside_earlier(task):
    row = {}
    for order, label in ((1, "linear"), (2, "quadratic")):
        ours, theirs = (method() for method in versions(score, task, order).values())
        row[label, "error / earlier"], row[label, "seconds / earlier"] = np.divide(ours, theirs)
    return row


def with_gaps(task):
    """Compare the linear fit with and without gaps."""
    row = {}
    for label, method in versions(score, task, 1).items():
        (error, seconds), (gap_error, gap_seconds) = method(), method(_GAPS)
        row |= {
            (label, "seconds without gaps"): seconds,
            (label, "seconds with gaps"): gap_seconds,
            (label, "seconds with / without"): gap_seconds / seconds,
            (label, "error with / without"): gap_error / error,
        }
    return row


def read_sugar(folder):
    data = {name: read_curves(folder, name) for name in ("ex240", "ex255")}
    return Task("sugar", "ex240", ["ex255"], data, pd.read_csv(folder / "folds.csv")["fold"].to_numpy())


if __name__ == "__main__":
    root, wanted = Path(sys.argv[1]), sys.argv[2:] or ["peers", "gaps", "earlier"]
    tasks = read_tasks(root)
    if "peers" in wanted:
        print_with_means({name: beside_peers(task) for name, task in tasks.items()})
    if "earlier" in wanted and os.environ.get("EARLIER"):
        print_with_means({name: beside_earlier(task) for name, task in tasks.items()})
    if "gaps" in wanted:
        tasks["sugar"] = read_sugar(root / "sugar")
        print_with_means({name: with_gaps(task) for name, task in tasks.items()})
