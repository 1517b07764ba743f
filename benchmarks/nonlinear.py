"""nl() and sensitivity: the test of nonlinearity, the cost of a needless term, bands, speed and scale.

Usage: python benchmarks/nonlinear.py {test,bands} [--replicates 200] [--only TEXT ...] [--strength 0 0.3]
       python benchmarks/nonlinear.py scale
       python benchmarks/nonlinear.py speed DATA

DATA is laid out as datasets.py describes. `speed` needs scikit-learn.
"""

import argparse
import resource
import time
from dataclasses import dataclass

import numpy as np
from datasets import read_tasks
from measure import geometric_mean, timed
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

import funcreg as fr

LINEAR, FULL = "y ~ f(x)", "y ~ f(x) + nl(x)"


@dataclass(frozen=True)
class Cell:
    """A design. The mean is linear in two scores of x, plus `strength` times a wave in them."""

    label: str
    n: int = 100
    points: int = 24
    errors: str = "smooth"
    predictor: str = "normal"
    response: str = "curve"
    repeats: int = 1
    gaps: float = 0.0

    @property
    def grid(self):
        return np.linspace(0, 1, self.points)

    @property
    def modes(self):
        """Eight cosines that are orthonormal on [0, 1]."""
        orders = np.arange(8)[:, None]
        return np.cos(np.pi * orders * self.grid) * np.where(orders, np.sqrt(2), 1)

    @property
    def shapes(self):
        """How the first score, the second and the wave show in the response."""
        t = self.grid if self.response == "curve" else np.array([0.5])
        second = 3 * np.exp(-(((t - 0.5) / 0.04) ** 2)) if self.errors == "sharp" else t
        return np.array([np.sin(3 * t), second, 1 + 0.5 * np.cos(4 * t)])

    def scores(self, rng, n):
        draw = rng.standard_normal if self.predictor == "normal" else lambda size: rng.gamma(2, size=size)
        centre, size = (0, 1) if self.predictor == "normal" else (2, np.sqrt(2))
        own = (draw((n, 8)) - centre) / size
        shared = np.repeat(rng.standard_normal((n // self.repeats, 8)), self.repeats, axis=0)
        return own if self.repeats == 1 else 0.3 * own + np.sqrt(0.91) * shared

    def curves(self, scores):
        return scores / (1 + np.arange(8)) @ self.modes

    def mean(self, scores, strength):
        wave = np.cos(1.2 * scores[:, 0] + 0.6 * scores[:, 1])
        return np.column_stack([scores[:, 0], 0.5 * scores[:, 1], strength * wave]) @ self.shapes

    def slope(self, scores, strength):
        """Return the (s, t) derivative of the mean by x(s), averaged over some subjects."""
        rate = -strength * np.sin(1.2 * scores[:, 0] + 0.6 * scores[:, 1]).mean()
        by_score = np.array([[1, 0, 1.2 * rate], [0, 0.5, 0.6 * rate]]) @ self.shapes
        return (self.modes[:2].T * [1, 2]) @ by_score

    def noise(self, rng, scores):
        n = len(scores)
        if self.response != "curve":
            return 0.5 * rng.standard_normal((n, 1))
        white = rng.standard_normal((n, self.points))
        if self.errors == "filtered":
            return 1.6 * ndimage.gaussian_filter1d(white, 2.0, axis=1)
        own = rng.exponential(size=(n, 8)) - 1 if self.errors == "skewed" else rng.standard_normal((n, 8))
        noise = 0.4 * self.curves(own) + 0.2 * white
        if self.repeats > 1:
            noise += 0.4 * np.repeat(
                self.curves(rng.standard_normal((n // self.repeats, 8))), self.repeats, 0
            )
        return noise * np.exp(0.5 * scores[:, :1] - 0.25) if self.errors == "unequal" else noise

    def draw(self, rng, n, strength):
        """Return the data and the scores."""
        scores = self.scores(rng, n)
        x = self.curves(scores) + 0.02 * rng.standard_normal((n, self.points))
        y = self.mean(scores, strength) + self.noise(rng, scores)
        if self.response == "binary":
            y = 1.0 * (rng.random((n, 1)) < special.expit(self.mean(scores, 4 * strength)))
        for values in (x, y) if self.gaps else ():
            values[:, 1:-1][rng.random((n, self.points - 2)) < self.gaps] = np.nan
        y = fr.Curves(y, self.grid) if self.response == "curve" else y[:, 0]
        return {"x": fr.Curves(x, self.grid), "y": y}, scores

    def fit(self, formula, data):
        groups = np.arange(self.n) // self.repeats if self.repeats > 1 else None
        family = "binomial" if self.response == "binary" else "gaussian"
        return fr.fosr(formula, data, family=family).fit(groups=groups, progress=False)


CELLS = [
    Cell("100 curves"),
    Cell("30 curves", n=30),
    Cell("filtered errors", errors="filtered"),
    Cell("sharp effect", errors="sharp", points=48),
    Cell("skewed x and errors", errors="skewed", predictor="skewed"),
    Cell("unequal variances", errors="unequal"),
    Cell("25 groups of 4", repeats=4),
    Cell("20% gaps", gaps=0.2),
    Cell("scalar response", response="scalar"),
    Cell("binary response, 200", n=200, response="binary"),
]


def percent(outcomes):
    return f"{100 * np.mean(outcomes):.1f}"


def judge_test(cell, strength, seed):
    """Return whether the test rejects, whether the term is kept, and both models' errors for new curves."""
    rng = np.random.default_rng(seed)
    data, new = cell.draw(rng, cell.n, strength)[0], cell.draw(rng, 200, strength)[0]
    results, truth = [cell.fit(formula, data) for formula in (FULL, LINEAR)], new.pop("y")
    truth = getattr(truth, "values", truth)
    row = results[0].term_tests().loc["nl(x)"]
    errors = [np.nanmean((np.asarray(result.predict(new)) - truth) ** 2) for result in results]
    return row["pvalue"] < 0.05, row["pvalue"] < 0.01, row["edf"] > 0.01, *errors


def show_test(outcomes):
    *shares, full, linear = np.array(outcomes).T
    return [*map(percent, shares), f"{full.mean() / linear.mean():.3f}"]


def judge_bands(cell, strength, seed):
    """Return the pointwise and the simultaneous coverage: on average, and at one new subject."""
    rng = np.random.default_rng(seed)
    data, scores = cell.draw(rng, cell.n, strength)
    result, own, found = cell.fit(FULL, data), cell.scores(rng, cell.repeats)[:1], []
    for at, subjects in ((None, scores), ({"x": cell.curves(own)[0]}, own)):
        band = result.sensitivity("x", at, scale="link")
        truth = cell.slope(subjects, strength * (4 if cell.response == "binary" else 1))
        miss = np.abs(band.estimate - truth.reshape(band.estimate.shape))
        pointwise = result.sensitivity("x", at, scale="link", simultaneous=False)
        found += [
            np.mean(miss <= pointwise.upper - band.estimate),
            np.all(miss <= band.upper - band.estimate),
        ]
    return found


def show_bands(outcomes):
    return [percent(column) for column in np.array(outcomes).T]


def simulate(judge, show, heads, options):
    print(f"| Design | Strength | {' | '.join(heads)} |")
    for cell in (cell for cell in CELLS if any(text in cell.label for text in options.only)):
        for strength in options.strength:
            outcomes = [judge(cell, strength, seed) for seed in range(options.replicates)]
            print(f"| {cell.label} | {strength:g} | {' | '.join(show(outcomes))} |", flush=True)


def scale():
    cell, rng = Cell("", points=96), np.random.default_rng(0)
    new, scores = cell.draw(rng, 1000, 1.0)
    for n in (10_000, 100_000):
        data, start = cell.draw(rng, n, 1.0)[0], time.process_time()
        result = fr.fosr(FULL, data).fit(progress=False)
        seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        truth = cell.mean(scores, 1.0)
        miss = np.mean((np.asarray(result.predict({"x": new["x"]})) - truth) ** 2) / truth.var()
        print(f"{n:,} curves: {seconds:.1f} s, peak {peak / 1e6:.2f} GB, error in the mean {miss:.5f}")


def kernel_ridge(task, train):
    """Tune scikit-learn's kernel ridge on the raw points, by five folds over 72 settings."""
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV, KFold

    curves = [train[name].to_numpy() for name in task.predictors]
    x = np.hstack([(each - each.mean(axis=0)) / np.sqrt(each.var(axis=0).sum()) for each in curves])
    y, grid = (
        train[task.response].to_numpy(),
        {"alpha": np.logspace(-7, 1, 9), "gamma": np.logspace(-3, 0.5, 8)},
    )
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(KernelRidge(kernel="rbf"), grid, cv=folds, scoring="neg_mean_squared_error")
    return search.fit(x, y - y.mean(axis=0))


def speed(root):
    ratios = []
    print("| Set | Curves | funcreg, s | Kernel ridge, s | Ratio |")
    for name, task in read_tasks(root).items():
        train, formula = next(task.splits())[0], f"{task.formula()} + nl({', '.join(task.predictors)})"
        ours = timed(lambda: fr.fosr(formula, train).fit(progress=False))[1]  # noqa: B023
        theirs = timed(lambda: kernel_ridge(task, train))[1]  # noqa: B023
        ratios.append(theirs / ours)
        print(f"| {name} | {len(train[task.response])} | {ours:.2f} | {theirs:.2f} | {ratios[-1]:.1f} |")
    print(f"Geometric mean of the ratios: {geometric_mean(ratios):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["test", "bands", "scale", "speed"])
    parser.add_argument("data", nargs="?")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--strength", type=float, nargs="+", default=[0, 0.3])
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    if options.what == "test":
        simulate(judge_test, show_test, ["p < 0.05", "p < 0.01", "Kept", "Error over linear"], options)
    elif options.what == "bands":
        heads = [f"{where}, {kind}" for where in ("Average", "Subject") for kind in ("pointwise", "whole")]
        simulate(judge_bands, show_bands, heads, options)
    elif options.what == "scale":
        scale()
    else:
        speed(options.data or parser.error("speed needs the folder DATA"))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
