"""Write the current format's fixtures, which every later version must load.

    python tests/storage/make_fixtures.py

Run it once for each new format. Never rewrite the folder of a format that has been released.
"""

import datetime as dt
import json
import warnings
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd

import funcreg as fr
from funcreg.persistence import archive

COUNT, TIMES = 18, [1, 2, 3, 4, 5, 6]
# name: the formula, the options of fosr and of fit, and whether the data are saved
MODELS = {
    "quadratic": ("y ~ f(x, k=4)**2 + C(g)", {"k": 5}, {}, True),
    "quadratic_without_data": ("y ~ f(x, k=3)**2", {"k": 3}, {"cov_type": "cluster"}, False),
    "every_factor": ("y ~ conc(x) + hist(z, k=3, lag=2) + s(age, k=4) + re(g)", {"k": 3}, {}, True),
    "paper": (
        "y ~ f(gappy, k=4, basis='gaussian') + poly(age, 2)",
        {"k": 3, "basis": "fourier", "period": 6, "weights": "w", "errors": "matern"},
        {"penalty": "paper", "lam": 0.1},
        True,
    ),
    "poisson_without_data": ("count ~ f(log(x + 20), k=3) + scale(age)", {"family": "poisson"}, {}, False),
    "learned": ("gappy ~ age + const(w)", {}, {"groups": "pair"}, True),
    "levels": ("y ~ age + (1 + w | pair) + re(g)", {"k": 4}, {}, True),
    "levels_without_data": ("y ~ age + re(g/pair)", {"k": 4}, {}, False),
    "counts": ("events ~ age", {"family": "negativebinomial", "exposure": "w"}, {}, True),
    "kernel": ("y ~ f(x) + nl(x, age, g)", {"k": 4}, {}, True),
    "long_predictor": ("age ~ f(spectrum)", {}, {}, True),
}
LABELS = [
    *(float("inf"), b"\x00\xff", Decimal("1.10"), UUID(int=7), pd.NA, pd.NaT, [1, "a"], {1: (None, True)}),
    *(dt.date(2024, 2, 29), dt.time(13, 30), dt.datetime(2024, 1, 1, 5), dt.timedelta(1, 2, 3)),
    *(pd.Timestamp("2024-03-31 03:00", tz="Europe/Berlin"), pd.Timedelta(5, "ns")),
    *(pd.Period("2024Q1"), pd.Interval(0, 1.5)),
    pd.RangeIndex(2, 8, 3, name="row"),
    pd.Index([1, None], dtype="Int64"),
    pd.CategoricalIndex(["b", "a"], ["b", "c", "a"], ordered=True),
    pd.DatetimeIndex(["2024-01-01", "2024-07-01"], tz="Asia/Tokyo").as_unit("s"),
    pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", None]),
]


def draw(rng, count):
    x, z = rng.normal(size=(2, count, len(TIMES))).cumsum(axis=2).round(2)
    age, g = rng.uniform(20, 60, count).round(1), np.arange(count) % 3
    y = x + x.mean(axis=1, keepdims=True) ** 2 + z.cumsum(axis=1) / 3 + (age / 10 + g)[:, None]
    curves = {"x": x, "z": z, "y": y + rng.normal(size=x.shape) / 3}
    curves["gappy"] = np.where(np.arange(x.size).reshape(x.shape) % 13 == 2, np.nan, x)
    scalars = {"age": age, "g": np.array(list("abc"))[g], "w": 1.0 + g}
    scalars["count"] = rng.poisson(np.exp(2 + x.mean(axis=1) / 2))
    scalars["pair"] = np.arange(count) // 6 * 3 + g
    curves["events"] = rng.negative_binomial(3, 3 / (3 + np.outer(scalars["w"] * age / 10, TIMES)))
    curves["spectrum"] = (rng.normal(size=(count, 45)).cumsum(axis=1) + age[:, None]).round(1)
    return {name: values.tolist() for name, values in (curves | scalars).items()}


def main():
    warnings.simplefilter("ignore", fr.FuncregWarning)
    folder = Path(__file__).parent / f"format{archive.FORMAT}"
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(1)
    training, new = draw(rng, COUNT), draw(rng, 3)
    expected = {}
    for name, (formula, model, fit, with_data) in MODELS.items():
        res = fr.fosr(formula, training, **model).fit(**fit)
        res.save(folder / f"{name}.funcreg", data=with_data)
        expected[name] = {"formula": formula, "predict": res.predict(new).to_numpy().tolist()}
        terms = [term for term in res.terms if not term.startswith("nl(")]
        expected[name]["coef"] = {term: res.coef(term).values.ravel()[::7][:40].tolist() for term in terms}
        if not with_data:
            # Only without the data is the covariance in the file, and so the same on every machine.
            expected[name]["se"] = res.get_prediction(new).conf_int().se.to_numpy().tolist()
    (folder / "expected.json").write_text(json.dumps({"new": new, "models": expected}) + "\n")


if __name__ == "__main__":
    main()
