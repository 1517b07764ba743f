"""Compare each kind of term with mgcv on real data: held-out error, and CPU seconds of one fit.

Usage: python benchmarks/terms.py DATA [CASE ...]
"""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import read_curves, read_tasks, take
from measure import cross_validate, with_funcreg, with_mgcv

_FOLDS = 5


@dataclass(frozen=True)
class Case:
    formula: str
    theirs: str
    engine: str
    data: dict
    folds: np.ndarray
    family: str = "gaussian"
    factors: tuple = ()

    @property
    def response(self):
        return self.formula.split()[0]


def random_folds(units):
    """Deal whole units into folds."""
    codes = pd.factorize(np.asarray(units))[0]
    return (np.random.default_rng(0).permutation(codes.max() + 1) % _FOLDS)[codes]


def read_cases(root):
    air, meta = read_tasks(root)["air"], pd.read_csv(root / "dti" / "meta.csv")
    cca = read_curves(root / "dti", "cca")
    visits = {"cca": cca, "case": meta["case"], "subject": meta["subject"]}
    # Every subject's first visit stays in training, so that the random curves are put to use.
    later_visits = np.where(meta["visit"] > 1, random_folds(meta.index), -1)
    tested = meta["pasat"].notna()
    first = (meta["visit"] == 1) & cca.notna().all(axis=1)
    meat = {
        "fat": pd.read_csv(root / "tecator" / "meta.csv")["Fat"],
        "absorbance": read_curves(root / "tecator", "absorbance"),
    }
    mean = 'y ~ s(t, bs="ps", k=20)'
    on_meat = (
        'y ~ s(absorbance.s, by=absorbance.f, bs="ps", k=40)',
        "gam",
        meat,
        random_folds(meat["fat"].index),
    )
    return {
        "conc": Case(
            "no2 ~ conc(co) + conc(temp)",
            mean + "".join(f' + s(t, by={x}, bs="ps", k=20)' for x in air.predictors),
            "bam",
            air.data,
            air.folds,
        ),
        "hist": Case(
            "no2 ~ hist(co) + hist(temp)",
            mean + "".join(f' + te({x}.s, {x}.t, by={x}.h, bs="ps", k=c(10, 10))' for x in air.predictors),
            "bam",
            air.data,
            air.folds,
        ),
        "re": Case(
            "cca ~ case + re(subject)",
            mean + ' + s(t, by=case, bs="ps", k=20) + te(t, subject, bs=c("ps", "re"), k=c(10, NA))',
            "discrete",
            visits,
            later_visits,
            factors=("subject",),
        ),
        "s": Case(
            "cca ~ s(pasat)",
            mean + ' + ti(pasat, t, bs="ps", k=c(10, 10), mc=c(TRUE, FALSE))',
            "bam",
            take({"cca": cca, "pasat": meta["pasat"]}, tested),
            random_folds(meta["subject"][tested]),
        ),
        "scalar": Case("fat ~ f(absorbance)", *on_meat),
        "scalar-quadratic": Case("fat ~ f(absorbance)**2", *on_meat),
        "binomial": Case(
            "case ~ f(cca)",
            'y ~ s(cca.s, by=cca.f, bs="ps", k=20)',
            "gam",
            take({"case": meta["case"], "cca": cca}, first),
            random_folds(meta.index[first]),
            family="binomial",
        ),
    }


def main(root, names):
    print(f"{'':17}{'error':>7}{'mgcv':>8}{'ratio':>7}{'seconds':>9}{'mgcv':>8}  engine")
    for name, case in read_cases(root).items():
        if names and name not in names:
            continue
        shared = {"family": case.family}
        ours = partial(with_funcreg, case.formula, case.data, **shared)
        options = {"response": case.response, "engine": case.engine, "factors": case.factors}
        theirs = partial(with_mgcv, case.theirs, case.data, **options, **shared)
        (error, seconds), (their_error, their_seconds) = (
            cross_validate(method, case.data[case.response], case.folds) for method in (ours, theirs)
        )
        print(
            f"{name:17}{error:7.4f}{their_error:8.4f}{error / their_error:7.3f}"
            f"{seconds:9.3f}{their_seconds:8.3f}  {case.engine}",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
