"""Cross-validate the default fit on real data, beside the R peers' recorded errors and times.

Usage: python benchmarks/accuracy.py DATA
"""

import sys

import numpy as np
import pandas as pd
from datasets import read_tasks, take
from measure import cross_validate, geometric_mean, timed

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


def measure(task):
    row, peers = {}, task.peers
    errors, seconds = zip(*(score(task, order) for order in (1, 2, 3)), strict=True)
    for order, label, rival in ((1, "linear", "sigcom"), (2, "quadratic", "sigcom_quad")):
        error, spent = errors[order - 1], seconds[order - 1]
        best = min(found for name, (found, _) in peers.items() if order == 2 or name != "sigcom_quad")
        gappy_error, gappy_seconds = score(task, order, _GAPS)
        row |= {
            (label, "error"): error,
            (label, "error / best peer's"): error / best,
            (label, "seconds"): spent,
            (label, "pffr's seconds / ours"): peers["pffr"][1] / spent,
            (label, "FRegSigCom's seconds / ours"): peers[rival][1] / spent,
            (label, "error with gaps / without"): gappy_error / error,
            (label, "seconds with gaps / without"): gappy_seconds / spent,
        }
    row["quadratic", "error / linear's"] = errors[1] / errors[0]
    row["cubic", "error / best lower order's"] = errors[2] / min(errors[:2])
    return row


if __name__ == "__main__":
    table = pd.DataFrame({name: measure(task) for name, task in read_tasks(sys.argv[1]).items()})
    print(table.assign(geometric_mean=table.apply(geometric_mean, axis=1)).round(3).to_string())
