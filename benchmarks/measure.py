"""Fit on some subjects and predict the others, with funcreg or with mgcv, in CPU time on one thread.

If the variable EARLIER names the folder of another checkout, the scripts also run that one, side by side.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import take

import funcreg as fr

warnings.simplefilter("ignore", fr.FuncregWarning)
# The first fit loads most of the package, which is not what is measured.
fr.fosr("precip ~ f(temp)", fr.datasets.canadian_weather()).fit()


def timed(work):
    """Return the result of some work and its CPU seconds: for short work, the least of up to five runs."""
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 1:
        # A first fit on a grid finds its modes, and later ones would reuse them.
        if modes := sys.modules.get("funcreg.basis.modes"):
            modes.find_modes.cache_clear()
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


@cache
def _earlier_process():
    # A spawned process takes over this one's search path.
    sys.path.insert(0, os.environ["EARLIER"])
    try:
        return multiprocessing.get_context("spawn").Pool(1)
    finally:
        del sys.path[0]


def in_earlier(function, *arguments, **options):
    """Call a function with the funcreg of the other checkout."""
    return _earlier_process().apply(function, arguments, options)


def versions(function, *arguments, **options):
    """Return the function with some arguments filled in: for this checkout, and for any other."""
    found = {"funcreg": partial(function, *arguments, **options)}
    if os.environ.get("EARLIER"):
        found["earlier"] = partial(in_earlier, function, *arguments, **options)
    return found


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def print_with_means(columns):
    """Print a table, given as a mapping of columns, with the geometric mean of each row."""
    table = pd.DataFrame(columns)
    print(table.assign(geometric_mean=table.apply(geometric_mean, axis=1)).round(3).to_string())


def with_funcreg(formula, data, train, **options):
    """Return the predictions for the subjects outside the mask `train`, and the seconds of the fit."""
    training = take(data, train)
    result, seconds = timed(lambda: fr.fosr(formula, training, **options).fit(progress=False))
    return np.asarray(result.predict(take(data, ~train))), seconds


def with_mgcv(formula, data, train, response, engine, family="gaussian", factors=(), limit=None):
    """Do the same with a formula in the terms of mgcv.R. Past `limit` seconds, raise TimeoutExpired."""
    y, others = data[response], {name: values for name, values in data.items() if name != response}
    curves = {name: values for name, values in others.items() if values.ndim == 2}
    job = {
        "formula": formula,
        "engine": engine,
        "family": family,
        "factors": list(factors),
        "train": train.tolist(),
        "y": json.loads(pd.DataFrame(y).to_json(orient="values", double_precision=15)),
        "times": list(y.columns) if y.ndim == 2 else [0],
        "scalars": {name: values.tolist() for name, values in others.items() if name not in curves},
        "curves": {
            name: {"grid": list(x.columns), "values": x.values.tolist()} for name, x in curves.items()
        },
    }
    predicted, seconds = run_mgcv(job, limit)
    return np.reshape(predicted, y[~train].shape), seconds


def run_mgcv(job, limit=None):
    """Return the predictions and the seconds of a job for mgcv.R."""
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "job.json"), Path(folder, "result.json")
        question.write_text(json.dumps(job))
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), question, answer]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(command, check=True, env=environment, timeout=limit)
        result = json.loads(answer.read_text())
    return np.array(result["predicted"]), result["seconds"]


def cross_validate(method, truth, folds, count=None):
    """Return the held-out squared error over that of the training mean, and the median seconds of a fit.

    `method` takes the mask of a fold's training subjects. Only the first `count` folds are run.
    """
    truth, error, baseline, seconds = np.asarray(truth, dtype=float), 0.0, 0.0, []
    for fold in np.unique(folds[folds >= 0])[:count]:
        train = folds != fold
        predicted, spent = method(train)
        error += np.nansum((truth[~train] - predicted) ** 2)
        baseline += np.nansum((truth[~train] - np.nanmean(truth[train], axis=0)) ** 2)
        seconds.append(spent)
    return error / baseline, float(np.median(seconds))
