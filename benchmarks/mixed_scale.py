"""Time mixed models of growing size: CPU seconds on one thread, and the peak memory of the process.

Usage: python benchmarks/mixed_scale.py [nested|slopes|crossed|gaps] [SUBJECTS ...]
"""

import resource
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import funcreg as fr

FORMULAS = {
    "nested": "y ~ arm + x + (1 | subject/visit)",
    "slopes": "y ~ arm + x + (1 + x | subject) + (1 | subject:visit)",
    "crossed": "y ~ arm + x + (1 | subject) + (1 | item)",
    "gaps": "y ~ arm + x + (1 | subject/visit)",
}


def study(kind, subjects):
    """Each subject has 4 visits of 10 trials, or sees 40 items. A curve has 100 points."""
    rng, t, row = np.random.default_rng(0), np.linspace(0, 1, 100), np.arange(40 * subjects)
    waves = np.cos(np.pi * np.outer(np.arange(60), t)) / np.arange(1, 61)[:, None]
    data = {"subject": row // 40, "visit": row // 10 % 4, "item": row % 40, "arm": row // 40 % 2}
    x, second = rng.normal(size=len(row)), data["item"] if kind == "crossed" else row // 10
    scores = rng.normal(size=(subjects, 60))[data["subject"]] + 0.5 * rng.normal(size=(len(row), 60))
    scores += 0.7 * rng.normal(size=(second.max() + 1, 60))[second]
    if kind == "slopes":
        scores += 0.3 * x[:, None] * rng.normal(size=(subjects, 60))[data["subject"]]
    y = (
        scores @ waves
        + np.outer(x, np.sin(6 * t))
        + np.outer(data["arm"], t)
        + 0.1 * rng.normal(size=(len(row), 100))
    )
    if kind == "gaps":
        y[rng.random(y.shape) < 0.1] = np.nan
    return {"y": fr.Curves(y, t), "x": x, **data}


def main():
    kind, *sizes = sys.argv[1:] or ["nested"]
    print(f"{'subjects':>8}{'fit':>8}{'band':>8}{'summary':>9}{'MB':>7}")
    for subjects in map(int, sizes or [250, 500, 1000]):
        data, marks = study(kind, subjects), [time.process_time()]
        result = fr.fosr(FORMULAS[kind], data).fit(progress=False)
        marks.append(time.process_time())
        result.conf_int("arm", simultaneous=True)
        marks.append(time.process_time())
        result.summary()
        fit, band, summary = np.diff([*marks, time.process_time()])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        print(f"{subjects:8}{fit:8.1f}{band:8.1f}{summary:9.1f}{peak:7}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
