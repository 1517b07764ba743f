"""Run the linear model beside mgcv's gam and bam, and fdatools' linmod: held-out error and CPU seconds.

Usage: python benchmarks/peers.py DATA PEER [--folds 5] [--limit SECONDS] [--sets NAME ...]
"""

import argparse
import subprocess
from functools import partial

import numpy as np
from datasets import read_tasks
from measure import cross_validate, print_with_means, timed, versions, with_funcreg, with_mgcv
from threadpoolctl import threadpool_limits

_LAMBDAS = 10.0 ** np.arange(-10, 0)


def with_tensor(engine, task, limit, train):
    """Fit the model of refund's pffr, with 10 x 10 bases, by REML."""
    terms = "".join(f' + te({x}.s, {x}.t, by={x}.f, bs="ps", k=c(10, 10))' for x in task.predictors)
    formula = f'y ~ s(t, bs="ps", k={min(20, task.data[task.response].shape[1])})' + terms
    return with_mgcv(formula, task.data, train, task.response, engine, limit=limit)


def with_linmod(task, limit, train):
    """Fit 10 x 10 bases, with one lambda by five-fold CV. linmod takes one predictor, so they are joined."""
    import fdatools

    y = task.data[task.response].to_numpy()
    parts = [task.data[name].to_numpy() for name in task.predictors]
    x = np.hstack([(part - part[train].mean(axis=0)) / part[train].std(axis=0).mean() for part in parts])
    times = np.linspace(0, 1, y.shape[1])

    def basis(size):
        return fdatools.BSpline(domain=(0.0, 1.0), n_basis=size)

    def smooth(values):
        own, grid = basis(min(40, values.shape[1] - 2)), np.linspace(0, 1, values.shape[1])
        return fdatools.FData(np.linalg.lstsq(own(grid), values.T)[0], own)

    def search():
        ys, xs, rows = smooth(y), smooth(x), np.flatnonzero(train)
        bases = {"s_basis": basis(10 * len(parts)), "t_basis": basis(10)}

        def predict(lam, known, new):
            return (
                fdatools.linmod(ys[known], xs[known], lam_s=lam, lam_t=lam, **bases).predict(xs[new])(times).T
            )

        def error(lam):
            splits = [(np.delete(rows, np.s_[k::5]), rows[k::5]) for k in range(5)]
            return sum(np.sum((y[new] - predict(lam, known, new)) ** 2) for known, new in splits)

        return predict(min(_LAMBDAS, key=error), rows, np.flatnonzero(~train))

    return timed(search)


PEERS = {"gam": partial(with_tensor, "gam"), "bam": partial(with_tensor, "bam"), "linmod": with_linmod}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("--folds", type=int, default=5, help="how many of the five folds to run")
    parser.add_argument("--limit", type=float, help="wall-clock seconds after which an mgcv fit is given up")
    parser.add_argument("--sets", nargs="+")
    options, rows = parser.parse_args(), {}
    for name, task in read_tasks(options.data).items():
        if options.sets and name not in options.sets:
            continue
        score = partial(cross_validate, truth=task.data[task.response], folds=task.folds, count=options.folds)
        own = {
            label: score(each) for label, each in versions(with_funcreg, task.formula(), task.data).items()
        }
        try:
            their_error, their_seconds = score(partial(PEERS[options.peer], task, options.limit))
        except subprocess.TimeoutExpired:
            print(f"{name}: given up after {options.limit:g} s", flush=True)
            continue
        rows[name] = {(options.peer, "error"): their_error, (options.peer, "seconds"): their_seconds}
        for label, (error, seconds) in own.items():
            rows[name] |= {
                (label, "error / peer's"): error / their_error,
                (label, "seconds"): seconds,
                (label, "times as fast"): their_seconds / seconds,
            }
    print_with_means(rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
