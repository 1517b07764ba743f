"""Switch off each tuned number of the default fit in turn, and print the error over that with all of them.

    python benchmarks/ablation.py DATA [SWITCH ...]

A cell is a geometric mean, with the worst case in brackets. The first two columns are held-out error on real
sets. The others are simulated: a needless quadratic term, and the squared error of surfaces and of effects.
"""

import sys

import numpy as np
from datasets import read_sets, take
from measure import geometric_mean
from scipy.ndimage import gaussian_filter1d

import funcreg as fr
from funcreg.tuning import TUNING

SWITCHES = {
    "spread": tuple(5 * each for each in TUNING.spread),
    "higher_order_centre": TUNING.centre,
    "light_start": 0.0,
    "restart_gain": np.inf,
    "mode_weight": 0.0,
    "outlying_mode": 1e-300,
    "correction": 0.0,
    "product_correction": (0.0, 0.0, 0.0),
    "winners_curse": 0.0,
    "softening": 1e6,
    "clear_loss": 0.0,
    "curves_per_product": 10**9,
    "variance_bandwidth": 1e-6,
}
# The larger sets would take most of the time.
MOST_VALUES = 120_000
S, T = np.linspace(0, 1, 40), np.linspace(0, 1, 80)
SURFACES = (
    lambda s, t: 2 * np.sin(np.pi * s) * np.cos(np.pi * t) + s * t,
    lambda s, t: 6 * np.exp(-((s - 0.3) ** 2 + (t - 0.6) ** 2) / 0.03),
    lambda s, t: 4 * np.exp(-((s - t) ** 2) / 0.03),
)


def real_sets(root):
    """Yield the response, predictors, data and folds of each Gaussian set of independent curves."""
    for _, task, data, folds, groups in read_sets(root):
        is_small = sum(values.size for values in data.values()) < MOST_VALUES
        if is_small and groups is None and task.get("family") != "binomial":
            yield task["response"], task["predictors"], data, folds


def held_out(response, predictors, data, folds, order):
    formula, total = f"{response} ~ ({' + '.join(f'f({x})' for x in predictors)})**{order}", 0.0
    for fold in range(5):
        res, test = fr.fosr(formula, take(data, folds != fold)).fit(), take(data, folds == fold)
        total += np.sum((res.predict(test).to_numpy() - test[response].to_numpy()) ** 2)
    return total


def waves(rng, n, t, decay=1.0):
    k = np.arange(16)
    return rng.normal(size=(n, 16)) / (k + 1) ** decay @ np.cos(np.pi * np.outer(k, t))


def surface_error(surface, n, decay, rng):
    x, truth = waves(rng, n, S, decay), surface(S[:, None], T[::3])
    y = np.trapezoid(x[:, :, None] * truth, S, axis=1)
    y += 0.4 * waves(rng, n, T[::3]) + 0.2 * rng.normal(size=y.shape)
    res = fr.fosr("y ~ f(x)", {"y": fr.Curves(y, T[::3]), "x": fr.Curves(x, S)}).fit()
    return np.mean((res.coef("f(x)").values - truth) ** 2)


def effect_error(case, n, gaps, rng):
    """Return the error of a dose's effect, relative to the noise at each time."""
    dose, peak = rng.normal(size=n), np.exp(-0.5 * ((T - 0.7) / 0.02) ** 2)
    white, smooth = rng.normal(size=(n, len(T))), waves(rng, n, T)
    jagged = np.exp(0.3 * rng.normal(size=len(T)))
    effect, noise = {
        "filtered": (peak, 2 * gaussian_filter1d(white, 3)),
        "quiet": (0.15 * peak, (0.03 + 1 / (1 + np.exp(30 * (T - 0.4)))) * (smooth + white) / 2),
        "level": (1 + 0.1 * rng.normal(size=len(T)), smooth + 0.1 * white),
        "like the noise": (jagged, jagged * (smooth + 0.1 * white)),
        "smooth": (np.sin(3 * T), smooth + 0.3 * white),
    }[case]
    y = np.where(rng.random(noise.shape) < gaps, np.nan, np.outer(dose, effect) + noise)
    res = fr.fosr("y ~ dose", {"y": fr.Curves(y, T), "dose": dose}).fit()
    return np.mean((res.coef("dose").values - effect) ** 2 / noise.var(axis=0))


def needless_error(n, times, rng):
    """Return a quadratic model's error for new curves, where the truth is linear and the tails are heavy."""
    x = waves(rng, n + 300, S[::3]) * np.sqrt(8 / rng.chisquare(8, (n + 300, 1)))
    y = x @ np.cos(3 * (S[::3, None] - times)) / 6 + 0.4 * waves(rng, n + 300, times)
    response = fr.Curves(y[:n], times) if len(times) > 1 else y[:n, 0]
    res = fr.fosr("y ~ f(x)**2", {"y": response, "x": fr.Curves(x[:n], S[::3])}).fit()
    return np.mean((res.predict({"x": fr.Curves(x[n:], S[::3])}).to_numpy().reshape(300, -1) - y[n:]) ** 2)


def averaged(error, *case, draws=4):
    return np.mean([error(*case, np.random.default_rng(seed)) for seed in range(draws)])


def errors(sets):
    shapes = ("filtered", "quiet", "level", "like the noise", "smooth")
    designs = ((50, 1), (200, 1), (100, 3.5))
    return {
        "linear": [held_out(*each, 1) for each in sets],
        "quadratic": [held_out(*each, 2) for each in sets],
        "needless": [averaged(needless_error, n, t, draws=20) for n in (20, 40) for t in (T[:1], T[::8])],
        "surfaces": [averaged(surface_error, each, *design) for each in SURFACES for design in designs],
        "effects": [averaged(effect_error, each, *size) for each in shapes for size in ((30, 0.1), (300, 0))],
    }


def main(root, *names):
    sets = list(real_sets(root))
    base = errors(sets)
    print(f"{len(sets)} real sets\n\n| Switched off | " + " | ".join(base) + " |")
    for name in names or SWITCHES:
        kept = getattr(TUNING, name)
        setattr(TUNING, name, SWITCHES[name])
        ratios = [np.divide(found, base[column]) for column, found in errors(sets).items()]
        setattr(TUNING, name, kept)
        cells = (f"{geometric_mean(each):.3f} ({each.max():.2f})" for each in ratios)
        print(f"| `{name}` | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
