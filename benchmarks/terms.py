"""Compare each kind of term with mgcv on real data: held-out error, and CPU seconds of one fit.

Usage: python benchmarks/terms.py DATA [--folds 5] [--cases NAME ...]
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import read_curves, read_tasks, take
from measure import cross_validate, run_mgcv, timed, versions, with_funcreg, with_mgcv

import funcreg as fr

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

    def methods(self):
        """Return each way to predict the others from a mask of training rows."""
        options = {"response": self.response, "engine": self.engine, "factors": self.factors}
        theirs = partial(with_mgcv, self.theirs, self.data, family=self.family, **options)
        ours = versions(with_funcreg, self.formula, self.data, family=self.family)
        return ours | {self.engine: theirs} if self.theirs else ours


class SparseCase(Case):
    """Its data are a long table, with a row and a fold for each visit."""

    def methods(self):
        return versions(sparse_funcreg, self.formula, self.data) | {self.engine: self.sparse_mgcv}

    def sparse_mgcv(self, train):
        table = pd.get_dummies(self.data, drop_first=True, dtype=float)
        table = table.assign(y=table[self.response], t=inside(table["time"], train), train=train)
        job = {"formula": self.theirs, "engine": self.engine, "family": self.family}
        return run_mgcv(job | {"table": table.to_dict("list")})


def inside(times, train):
    """Keep the times within the training range, since funcreg does not extrapolate."""
    return times.clip(times[train].min(), times[train].max())


def sparse_funcreg(formula, table, train):
    training, test = table[train], table[~train]
    result, seconds = timed(lambda: fr.fosr(formula, training, id="id", time="time").fit(progress=False))
    times, places = np.unique(inside(table["time"], train)[~train], return_inverse=True)
    curves = result.predict(test, t=times)
    return curves.to_numpy()[curves.index.get_indexer(test["id"]), places], seconds


def read_sparse(folder, formula, columns):
    table, folds = pd.read_csv(folder / "long.csv"), pd.read_csv(folder / "folds.csv", index_col="id")["fold"]
    theirs = 'y ~ s(t, bs="ps", k=10)' + "".join(f' + s(t, by={x}, bs="ps", k=10)' for x in columns.split())
    return SparseCase(formula, theirs, "bam", table, table["id"].map(folds).to_numpy())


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
        "f": Case("no2 ~ f(co) + f(temp)", "", "", air.data, air.folds),
        "pbc": read_sparse(
            root / "pbc",
            "albumin ~ conc(log_bili) + conc(protime) + age + C(sex)",
            "log_bili protime age sex_m",
        ),
        "bmacs": read_sparse(root / "bmacs", "cd4 ~ smoke + age + pre_cd4", "smoke age pre_cd4"),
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
        "scalar-quadratic": Case("fat ~ f(absorbance)**2", "", *on_meat[1:]),
        "binomial": Case(
            "case ~ f(cca)",
            'y ~ s(cca.s, by=cca.f, bs="ps", k=20)',
            "gam",
            take({"case": meta["case"], "cca": cca}, first),
            random_folds(meta.index[first]),
            family="binomial",
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--folds", type=int, default=_FOLDS, help="how many of the five folds to run")
    parser.add_argument("--cases", nargs="+")
    options = parser.parse_args()
    for name, case in read_cases(options.data).items():
        if options.cases and name not in options.cases:
            continue
        print(f"{name:17}", end="")
        for label, method in case.methods().items():
            error, seconds = cross_validate(method, case.data[case.response], case.folds, options.folds)
            print(f"{label} {error:.4f} in {seconds:.3f} s; ", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
