"""Run mixed models beside lme4 at every time point and beside mgcv: error, coverage and CPU seconds.

Usage: python benchmarks/mixed.py DATA [--sets NAME ...] [--replicates 10]

Every fifth trial is held out. Its error is the squared error over that of the training mean, and its coverage
is that of pointwise 95% intervals for a new curve. In the simulation, the effect's error is its root mean
squared error, and its coverage is that of pointwise 95% intervals.
"""

import argparse
import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import read_curves
from measure import timed
from threadpoolctl import threadpool_limits

import funcreg as fr


@dataclass(frozen=True)
class Study:
    """Curves, their numeric predictors, and each grouping with the slopes that vary by it."""

    y: pd.DataFrame
    scalars: pd.DataFrame
    fixed: list[str]
    random: dict[str, list[str]]
    truth: np.ndarray | None = None

    @property
    def train(self):
        return np.arange(len(self.y)) % 5 != 2

    @property
    def formula(self):
        """The same text serves funcreg and lme4."""
        bars = [f"({' + '.join(['1', *slopes])} | {group})" for group, slopes in self.random.items()]
        return "y ~ " + " + ".join(self.fixed + bars)

    @property
    def smooth_formula(self):
        """Factor smooths of 20 functions, which fit these sets better than pffr's tensor products."""
        terms = ['s(t, bs="ps", k=30)', *(f's(t, by={x}, bs="ps", k=30)' for x in self.fixed)]
        for group, slopes in self.random.items():
            for by in ["", *(f", by={x}" for x in slopes)]:
                terms.append(f's(t, {group}, bs="fs", k=20, m=1{by})')
        return "y ~ " + " + ".join(terms)


def walking_grf(root):
    folder = Path(root, "walking_grf")
    meta = pd.read_csv(folder / "meta.csv")
    meta["speed"] -= meta["speed"].mean()
    return Study(read_curves(folder, "force"), meta, ["speed"], {"subject": ["speed"]})


def mice_trials(root):
    folder = Path(root, "mice_trials")
    meta = pd.read_csv(folder / "meta.csv")
    meta["milkshake"] = (meta["reward"] == "milkshake").astype(float)
    meta["visit"] = meta["mouse"] + "/" + meta["session"].astype(str)
    return Study(
        read_curves(folder, "photometry"), meta, ["milkshake", "latency"], {"mouse": [], "visit": []}
    )


def simulation(seed):
    """Twenty subjects with 3 to 27 trials and their own slopes. The effect has a broad and a narrow peak."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 60)
    subject = np.repeat(np.arange(20), rng.integers(3, 28, 20))
    waves = np.cos(np.pi * np.outer(np.arange(12), t)) / np.arange(1, 13)[:, None]
    intercepts, slopes, own = (rng.normal(size=(count, 12)) @ waves for count in (20, 20, len(subject)))
    truth = np.exp(-0.5 * ((t - 0.3) / 0.12) ** 2) - np.exp(-0.5 * ((t - 0.75) / 0.04) ** 2)
    x = rng.normal(size=len(subject))
    y = np.sin(2 * np.pi * t) + intercepts[subject] + x[:, None] * (truth + 0.4 * slopes[subject]) + 0.7 * own
    y = pd.DataFrame(y + 0.5 * rng.normal(size=y.shape), columns=t)
    return Study(y, pd.DataFrame({"subject": subject, "x": x}), ["x"], {"subject": ["x"]}, truth)


def with_funcreg(study):
    def take(rows):
        return {"y": study.y[rows], **dict(study.scalars[rows].items())}

    training, t = take(study.train), study.y.columns.to_numpy()

    def work():
        result = fr.fosr(study.formula, training).fit(progress=False)
        return result, result.conf_int(study.fixed[0], t=t, simultaneous=False)

    (result, band), seconds = timed(work)
    prediction = result.get_prediction(take(~study.train), t=t)
    new = prediction.conf_int(obs=True, simultaneous=False)
    lower, upper = np.asarray(new.lower), np.asarray(new.upper)
    return {
        "seconds": seconds,
        "predicted": (lower + upper) / 2,
        "half": (upper - lower) / 2,
        "effect": np.ravel(band.estimate),
        "effect_half": np.ravel(band.upper - band.lower) / 2,
    }


def with_r(study, engine):
    job = {
        "engine": engine,
        "formula": study.formula if engine == "lme4" else study.smooth_formula,
        "term": study.fixed[0],
        "factors": list(study.random),
        "train": study.train.tolist(),
        "y": study.y.to_numpy().tolist(),
        "times": list(study.y.columns),
        "scalars": study.scalars.to_dict("list"),
    }
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "job.json"), Path(folder, "result.json")
        question.write_text(json.dumps(job))
        command = ["Rscript", Path(__file__).with_name("mixed.R"), question, answer]
        subprocess.run(
            command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        )
        result = {name: np.array(value) for name, value in json.loads(answer.read_text()).items()}
    return result | {"half": 1.96 * result["spread"], "effect_half": 1.96 * result["se"]}


def score(study, result):
    y = study.y.to_numpy()
    errors = y[~study.train] - result["predicted"]
    row = {
        "seconds": float(result["seconds"]),
        "trial error": np.mean(errors**2) / np.mean((y[~study.train] - y[study.train].mean(axis=0)) ** 2),
        "trial coverage": np.mean(np.abs(errors) <= result["half"]),
    }
    if study.truth is not None:
        row["effect error"] = np.sqrt(np.mean((result["effect"] - study.truth) ** 2))
        row["effect coverage"] = np.mean(np.abs(result["effect"] - study.truth) <= result["effect_half"])
        row["smoothed"] = np.sqrt(np.mean((result.get("smoothed", np.nan) - study.truth) ** 2))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--sets", nargs="+", default=["walking_grf", "mice_trials", "simulation"])
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    for name in options.sets:
        real = {"walking_grf": walking_grf, "mice_trials": mice_trials}.get(name)
        rows = [
            {"method": method}
            | score(study, with_funcreg(study) if method == "funcreg" else with_r(study, method))
            for study in ([real(options.data)] if real else map(simulation, range(options.replicates)))
            for method in ("funcreg", "lme4", "mgcv")
        ]
        table = pd.DataFrame(rows).groupby("method").mean()
        table.insert(1, "ratio", table["seconds"] / table["seconds"]["funcreg"])
        print(f"{name}\n{table.round(4).to_string(na_rep='')}\n", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
