"""How the files in this folder were made: with release 0.1.0, the last that writes format 1.

They hold what the files in ../format1 lack. Never write them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import funcreg as fr

TIMES = np.arange(1.0, 7)
ML, PAPER = {"lam": 0}, {"penalty": "paper", "criterion": "gcv"}
# name: the formula, the options of fosr and of fit, and whether the data are saved
MODELS = {
    "cubic_by_scalar": ("y ~ f(x, k=3)**3 + f(x)*age", {"k": 4, "errors": "exponential"}, {}, True),
    "periodic_with_gaps": ("gappy ~ f(x, k=4, period=6):g", {"k": 4, "period": 6, "weights": "w"}, {}, True),
    "history_squared": ("y ~ hist(z, k=3)**2", {"k": 3, "errors": "iid"}, {"criterion": "reml"}, True),
    "groups_without_data": ("y ~ conc(x) + re(g)", {"k": 3}, {}, False),
    "scalar_with_groups": ("level ~ f(x, k=4)*f(z, k=3) + re(g)", {}, {"cov_type": "model"}, True),
    "binomial": ("case ~ f(x, k=4) + bs(age, df=3, extrapolation='clip')", {"family": "binomial"}, {}, True),
    "likelihood": ("y ~ f(x, k=3, presmooth=False) + C(g, contr.sum)", {"k": 4}, ML, True),
    "paper_without_data": ("y ~ f(x, k=3) + s(age, k=3)", {"k": [3, 4]}, PAPER, False),
    "bootstrap": ("y ~ f(x, k=3)", {"k": 3}, {}, True),
    "own_times": ("y ~ f(x, k=4)", {"k": 4}, {}, True),
}


def draw(rng, count):
    x, z = rng.normal(size=(2, count, len(TIMES))).cumsum(axis=2).round(2)
    age, g = rng.uniform(20, 60, count).round(1), np.arange(count) % 4
    first, past = x.mean(axis=1, keepdims=True), z.cumsum(axis=1) / 3
    y = x + first**2 + first**3 / 3 + past + past**2 / 2 + (age / 10 + g)[:, None] * (1 + first / 4)
    y += rng.normal(size=x.shape) / 3
    gappy = np.where(np.arange(x.size).reshape(x.shape) % 7 == 2, np.nan, y)
    level = first[:, 0] * (1 + z.mean(axis=1)) + g + rng.normal(size=count) / 3
    case = (first[:, 0] + rng.logistic(size=count) / 2 > 0).astype(int)
    scalars = {"age": age, "g": np.array(list("abcd"))[g], "w": 1.0 + g, "level": level, "case": case}
    return {
        name: values.tolist() for name, values in ({"x": x, "z": z, "y": y, "gappy": gappy} | scalars).items()
    }


def main():
    assert fr.__version__ == "0.1.0"
    warnings.simplefilter("ignore", fr.FuncregWarning)
    folder, rng = Path(__file__).parent, np.random.default_rng(2)
    training, new = draw(rng, 32), draw(rng, 3)
    del new["gappy"]
    shifts = rng.uniform(-0.3, 0.3, (32, len(TIMES))) * [0, 1, 1, 1, 1, 0]
    own = {name: fr.Curves(np.array(training[name]), TIMES + shifts) for name in "xy"}
    expected = {}
    for name, (formula, model, fit, with_data) in MODELS.items():
        res = fr.fosr(formula, own if name == "own_times" else training, **model).fit(**fit)
        res = res.bootstrap(20) if name == "bootstrap" else res
        res.save(folder / f"{name}.funcreg", data=with_data)
        expected[name] = {
            "formula": formula,
            "predict": res.predict(new).to_numpy().tolist(),
            # Every seventh value of each coefficient function on its default grid.
            "coef": {term: res.coef(term).values.ravel()[::7][:40].tolist() for term in res.terms},
        }
        if not with_data:
            expected[name]["se"] = res.get_prediction(new).conf_int().se.to_numpy().tolist()
    (folder / "expected.json").write_text(json.dumps({"new": new, "models": expected}) + "\n")


if __name__ == "__main__":
    main()
