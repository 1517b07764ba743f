"""Fit on some subjects and predict the others, with funcreg or with mgcv, in CPU time on one thread."""

import json
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import take

import funcreg as fr

warnings.simplefilter("ignore", fr.FuncregWarning)
# The first fit loads most of the package, which is not what is measured.
fr.fosr("precip ~ f(temp)", fr.datasets.canadian_weather()).fit()


def timed(work):
    """Return the result of some work and its CPU seconds. Short work is repeated, to leave out warming up."""
    for _ in range(2):
        start = time.process_time()
        result = work()
        if (seconds := time.process_time() - start) > 1:
            break
    return result, seconds


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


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
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "job.json"), Path(folder, "result.json")
        question.write_text(json.dumps(job))
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), question, answer]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(command, check=True, env=environment, timeout=limit)
        result = json.loads(answer.read_text())
    return np.reshape(result["predicted"], y[~train].shape), result["seconds"]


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
