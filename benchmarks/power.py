"""The level and power of a contrast's regions, beside permutation max-t and spm1d on the same draws.

Run: python benchmarks/power.py [--studies N] [--only level|power|designs|averages]

A contrast has a region exactly when the test in funcreg.inference.regions rejects, so only the last table
needs whole fits with their bands. spm1d is optional.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from scipy.signal import butter, filtfilt

import funcreg as fr
from funcreg.inference.contrasts import Contrast, evidence
from funcreg.inference.regions import detect, unit_scores

try:
    import spm1d
except ImportError:
    spm1d = None

ALPHA, PERMUTATIONS = 0.05, 1000
T = np.linspace(0, 100, 51)
# The width of each effect, and its height for 15 curves against 15. Other sizes get the same t statistic.
EFFECTS = {"broad": (15, 0.9), "narrow": (2, 1.5)}


def smooth(rng, n):
    """Eight cosines with falling amplitudes, and a little white noise."""
    waves = np.cos(np.pi * np.outer(np.arange(8), T / 100)) / np.arange(1, 9)[:, None]
    waves /= np.sqrt(np.sum(waves**2, axis=0).mean())
    return rng.normal(size=(n, 8)) @ waves + 0.1 * rng.normal(size=(n, len(T)))


_ROUGH = np.linalg.cholesky(0.7 * np.exp(-np.abs(T - T[:, None]) / 10) + 0.3 * np.eye(len(T))).T
_FILTER = filtfilt(*butter(2, 0.1), np.eye(4 * len(T)))[:, 75 : 75 + len(T)]


def rough(rng, n):
    """An Ornstein-Uhlenbeck process under white noise."""
    return rng.normal(size=(n, len(T))) @ _ROUGH


def filtered(rng, n):
    """White noise after a Butterworth low-pass filter, as in biomechanics."""
    return rng.normal(size=(n, len(_FILTER))) @ _FILTER / np.linalg.norm(_FILTER, axis=0)


def skewed(rng, n):
    """Smooth noise made lognormal."""
    return (np.exp(0.6 * filtered(rng, n)) - np.exp(0.18)) / 0.788


def max_t(rng, y, first):
    """Return where |t| passes the permutation quantile of its maximum. The correlation orders as t does."""
    labels = rng.permuted(np.tile(first - first.mean(), (PERMUTATIONS, 1)), axis=1)
    labels[0] = first - first.mean()
    statistics = labels @ ((y - y.mean(axis=0)) / y.std(axis=0))
    maxima = np.abs(statistics).max(axis=1)
    return np.sign(statistics[0]) * (
        np.mean(maxima[:, None] >= np.abs(statistics[0]) - 1e-9, axis=0) <= ALPHA
    )


def random_fields(y, first, equal, top):
    """Return the sign of the extremes of t that pass spm1d's threshold. It knows if variances are equal."""
    test = spm1d.stats.ttest2(y[first], y[~first], equal_var=equal)
    signs, at = np.zeros(len(T)), np.unique([np.abs(test.z).argmax(), (test.z * top).argmax()])
    # This is inference(ALPHA, two_tailed=True) without its slow search for the threshold.
    tails = spm1d.rft1d.t.sf_resels(np.abs(test.z[at]), test.df[1], test.resels, withBonf=True, nNodes=test.Q)
    signs[at] = np.sign(test.z[at]) * (np.ravel(tails) < ALPHA / 2)
    return signs


def regions(rng, y, first):
    n = len(y)
    scores = unit_scores(y, np.ones((n, 1)), np.c_[np.ones(n), first], np.array([0.0, 1.0]), np.arange(n))
    return detect([scores], ALPHA, False, int(rng.integers(2**31)))[0].signs


METHODS = ["funcreg", "max-t"] + ["spm1d"] * bool(spm1d)


def rates(noise, sizes, ratio, effect, studies):
    """Return the percentage of studies with any region or, given an effect, a positive one at its top."""
    first, found = np.arange(sum(sizes)) < sizes[0], np.zeros(len(METHODS) + 1)
    rng = np.random.default_rng([*sizes, int(10 * ratio), len(noise.__name__), int(effect.sum())])
    for _ in range(studies):
        y = noise(rng, len(first)) * np.where(first, ratio, 1)[:, None] + np.outer(first, effect)
        signs = [regions(rng, y, first), max_t(rng, y, first)]
        signs += [random_fields(y, first, ratio == 1, effect > effect.max() / 2)] if spm1d else []
        hits = [(s[effect > effect.max() / 2] > 0).any() if effect.any() else s.any() for s in signs]
        found += [*hits, (signs[0] < 0).any()]
    return 100 * found / studies


def name(sizes, ratio):
    return f"{sizes[0]} v {sizes[1]}" + f", SD × {ratio:g}" * (ratio != 1)


def level(studies):
    noises = (smooth, rough, filtered, skewed)
    print(f"\nAny region without an effect, % ({' / '.join(METHODS)})\n")
    print("| Curves | " + " | ".join(noise.__name__ for noise in noises) + " |\n" + "|---" * 5 + "|")
    cases = [((8, 8), 1), ((15, 15), 1), ((50, 50), 1), ((4, 4), 1), ((3, 30), 1)]
    for sizes, ratio in [*cases, ((8, 8), 3), ((8, 30), 3), ((8, 30), 0.3), ((3, 30), 3)]:
        cells = [rates(noise, sizes, ratio, 0 * T, studies)[:-1] for noise in noises]
        print(
            f"| {name(sizes, ratio)} | "
            + " | ".join(" / ".join(f"{r:.1f}" for r in c) for c in cells)
            + " |",
            flush=True,
        )


def power(studies):
    print(f"\nThe effect is found, % ({' / '.join(METHODS)})\n")
    print("| Curves | Noise | " + " | ".join(EFFECTS) + " | Wrong sign |\n" + "|---" * 5 + "|")
    for sizes, ratio in [((8, 8), 1), ((15, 15), 1), ((50, 50), 1), ((15, 15), 2)]:
        scale = np.sqrt((ratio**2 / sizes[0] + 1 / sizes[1]) / (2 / 15))
        for noise in (smooth, rough, filtered):
            effects = [
                scale * height * np.exp(-0.5 * ((T - 56) / sd) ** 2) for sd, height in EFFECTS.values()
            ]
            cells = [rates(noise, sizes, ratio, effect, studies) for effect in effects]
            found = " | ".join(" / ".join(f"{r:.0f}" for r in cell[:-1]) for cell in cells)
            print(
                f"| {name(sizes, ratio)} | {noise.__name__} | {found} | {max(c[-1] for c in cells):.1f} |",
                flush=True,
            )


def animals(rng, sizes=(30,) * 8):
    subject = np.repeat(np.arange(8), sizes)
    y = smooth(rng, 8)[subject] + smooth(rng, len(subject))
    return "y ~ g + re(subject)", {"y": fr.Curves(y, T), "g": subject < 4, "subject": subject}, {}


def unbalanced(rng):
    return animals(rng, (3, 40, 8, 20, 60, 5, 2, 12))


def within(rng, count=10):
    """Each subject has its own effect, which the formula leaves out. Their mean is zero."""
    subject, g = np.repeat(np.arange(count), 10), np.arange(10 * count) % 2 == 0
    y = 2 * smooth(rng, count)[subject] + g[:, None] * smooth(rng, count)[subject] + rough(rng, len(g))
    return "y ~ g + re(subject)", {"y": fr.Curves(y, T), "g": g, "subject": subject}, {}


def five_within(rng):
    return within(rng, 5)


def dropout(rng):
    g, y = np.arange(40) < 20, smooth(rng, 40) + 5 * np.sin(T / 15)
    y[(rng.random(y.shape) < 0.2) | (rng.uniform(np.where(g, 50, 80), 130)[:, None] < T)] = np.nan
    return "y ~ g", {"y": fr.Curves(y, T), "g": g}, {}


def own_times(rng):
    times = np.sort(rng.uniform(0, 100, (60, 6)), axis=1)
    y = [np.interp(at, T, row) for at, row in zip(times, smooth(rng, 60) + 5 * np.sin(T / 15), strict=True)]
    return "y ~ g", {"y": fr.Curves(np.array(y), times), "g": np.arange(60) < 30}, {}


def weighted(rng):
    weights = rng.lognormal(size=30)
    y = filtered(rng, 30) / np.sqrt(weights)[:, None]
    return "y ~ g", {"y": fr.Curves(y, T), "g": np.arange(30) < 15}, {"weights": weights}


def confounded(rng):
    """The groups differ in a predictor curve, and in nothing else."""
    g = np.arange(60) < 30
    x = smooth(rng, 60)[:, :40:4] + g[:, None]
    y = smooth(rng, 60) + np.outer(x.mean(axis=1), np.sin(T / 20))
    return "y ~ g + f(x)", {"y": fr.Curves(y, T), "g": g, "x": x}, {}


def counts(rng):
    y = rng.poisson(np.exp(0.7 * smooth(rng, 35) + np.sin(T / 15)))
    return "y ~ g", {"y": fr.Curves(y, T), "g": np.arange(35) < 17}, {"family": "poisson"}


def binary(rng):
    y = rng.logistic(size=(35, len(T))) < smooth(rng, 35) + np.sin(T / 15) - 1
    return "y ~ g", {"y": fr.Curves(y, T), "g": np.arange(35) < 17}, {"family": "binomial"}


DESIGNS = {
    "4 v 4 animals, 30 trials each": animals,
    "4 v 4 animals, 2 to 60 trials": unbalanced,
    "Within 10 subjects": within,
    "Within 5 subjects": five_within,
    "20 v 20, gaps and unequal dropout": dropout,
    "30 v 30, 6 own times each": own_times,
    "15 v 15, weights": weighted,
    "30 v 30, confounded by a curve": confounded,
    "17 v 18, overdispersed counts": counts,
    "17 v 18, binary": binary,
}


def designs(studies):
    print("\nAny region without an effect, %\n\n| Design | Any region |\n|---|---|")
    for number, (label, design) in enumerate(DESIGNS.items()):
        rng, found, fit = np.random.default_rng(number), 0, None
        for seed in range(studies):
            formula, data, options = design(rng)
            model = fr.fosr(formula, data, **options)
            # From most fits the test takes only a mean curve to subtract, so the first study's will do.
            if fit is None or design in (confounded, counts, binary):
                fit = model.fit()._fit
            fit = replace(fit, training=model._training)
            contrast = Contrast(fit, ((1, {"g": True}), (-1, {"g": False})), fit.design.response.points())
            found += detect(evidence([contrast])[0], ALPHA, False, seed)[0].pvalue <= ALPHA
        print(f"| {label} | {100 * found / studies:.1f} |", flush=True)


def averages(studies):
    """Default fits, with an effect, which the band shrinks and its average must not."""
    print("\n| Curves | Noise | Average's interval covers, % | Band not confirmed, % |\n" + "|---" * 4 + "|")
    for n, noise in ((8, rough), (15, smooth), (30, filtered)):
        rng, g, found = np.random.default_rng(n), np.arange(2 * n) < n, []
        effect = np.sqrt(15 / n) * 0.9 * np.exp(-0.5 * ((T - 56) / 15) ** 2)
        truth = np.trapezoid(effect[20:36]) / 15
        for _ in range(studies):
            data = {"y": fr.Curves(noise(rng, 2 * n) + np.outer(g, effect), T), "g": g}
            band = fr.fosr("y ~ g", data).fit().contrast({"g": True}, {"g": False})
            average, excludes = band.average(40, 70), np.any((band.lower > 0) | (band.upper < 0))
            found.append([average.lower < truth < average.upper, excludes and band.regions().empty])
        print(
            f"| {n} v {n} | {noise.__name__} | "
            f"{' | '.join(f'{r:.1f}' for r in 100 * np.mean(found, axis=0))} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, help="in each cell (default 600, 400, 400 and 150)")
    parser.add_argument("--only", choices=("level", "power", "designs", "averages"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for table, usual in ((level, 600), (power, 400), (designs, 400), (averages, 150)):
        if args.only in (None, table.__name__):
            table(args.studies or usual)


if __name__ == "__main__":
    main()
