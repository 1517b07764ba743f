"""Coverage of the 90% bands for a new curve, on held-out real curves.

Usage: python benchmarks/new_curves.py DATA
"""

import sys
import warnings

import numpy as np
from datasets import read_tasks

import funcreg as fr


def coverage(task, order):
    """Return the shares of held-out points, and of whole curves, inside their bands."""
    inside = {False: [], True: []}
    for train, test in task.splits():
        prediction = fr.fosr(task.formula(order), train).fit().get_prediction(test)
        truth = test[task.response].to_numpy()
        for simultaneous, hits in inside.items():
            band = prediction.conf_int(alpha=0.1, obs=True, simultaneous=simultaneous)
            hits.append((band.lower.to_numpy() <= truth) & (truth <= band.upper.to_numpy()))
    return np.vstack(inside[False]).mean(), np.vstack(inside[True]).all(axis=1).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fr.FuncregWarning)
    print(
        "| Set | Curves | Linear: points | whole curves | Quadratic: points | whole curves |\n"
        + "|---" * 6
        + "|"
    )
    for name, task in read_tasks(sys.argv[1]).items():
        shares = " | ".join(f"{100 * share:.1f}" for order in (1, 2) for share in coverage(task, order))
        print(f"| {name} | {len(task.folds)} | {shares} |", flush=True)
