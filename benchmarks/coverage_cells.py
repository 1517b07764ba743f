"""Simulated data with a known truth, for the coverage of bands and the level of tests.

The true functions are analytic and lie in no spline basis. Integrals use a fine midpoint rule on the true
predictor curves; the fit sees only a few noisy values of each.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import butter, filtfilt
from scipy.special import expit

import funcreg as fr

GRID = np.linspace(0, 1, 16)
FINE = (np.arange(400) + 0.5) / 400
# Bands are judged at these points, of which only the ends are on the grid.
S, T = np.linspace(0, 1, 8), np.linspace(0, 1, 12)
NEW_CURVES = 10
FAMILIES = ("binomial", "poisson")
# A peak is judged at these times, and at its top alone.
PEAK, ALL_TIMES = 0.4, np.linspace(0, 1, 101)


def alpha(t):
    return 1 + np.sin(5 * t) + np.exp(-40 * (t - 0.6) ** 2)


def beta(s, t):
    return 3 * np.exp(-8 * (s - t) ** 2) - 2 * np.sin(3 * s) * np.cos(4 * t)


def gamma(r, s, t):
    return 1.5 * np.exp(-5 * ((r - t) ** 2 + (s - t) ** 2)) - np.cos(3 * r) * np.cos(3 * s) * np.sin(3 * t)


def slope(t):
    return np.cos(4 * t) * np.exp(-t)


def bump(z, t):
    return np.sin(4 * z + t) * (1 + t) / 2


def predictors(rng, n):
    """Return a function that evaluates n skewed random curves."""
    k = np.arange(12)
    scores = (rng.gamma(16, size=(n, 12)) - 16) / 4 / (1 + k)
    return lambda s: np.sin(2 * s) + scores @ np.cos(np.pi * k[:, None] * s + 0.4 * k[:, None])


def errors(rng, times, kind, level):
    """Return errors at (n, m) times.

    They are "smooth" (a Gaussian kernel and white noise), "filtered" (white noise after a low-pass filter),
    "skewed" (lognormal), or "uneven": rough, with a variance that changes with t and from curve to curve.
    """
    n, m = times.shape
    if kind == "filtered":
        noise = filtfilt(*butter(4, 12 / m), rng.normal(size=(n, 3 * m)))[:, m : 2 * m]
        return 0.5 * noise / np.sqrt(12 / m * 0.9)
    if kind == "smooth":
        distance = times[0] - times[0, :, None]
        covariance = 0.25 * np.exp(-(distance**2) / 2 / 0.2**2) + 0.05 * np.eye(m)
        return rng.multivariate_normal(np.zeros(m), covariance, n, method="cholesky")
    rough, kept = rng.normal(size=(n, m)), np.exp(-np.diff(times) / 0.3)
    for j in range(m - 1):
        rough[:, j + 1] = kept[:, j] * rough[:, j] + np.sqrt(1 - kept[:, j] ** 2) * rough[:, j + 1]
    if kind == "skewed":
        return 0.4 * (np.exp(0.8 * rough) - np.exp(0.32))
    return 0.45 * rough * (0.4 + 1.2 * times) * np.exp(0.25 * rng.normal(size=n) + 0.25 * level)[:, None]


@dataclass(frozen=True)
class Cell:
    """A simulated setting.

    `effect` scales the term under study, which is absent at 0. The response has `points` times, which are
    each curve's own if `own_times`. `spread` multiplies the errors of the small group of the kind "few".
    """

    kind: str
    n: int
    errors: str = "uneven"
    gaps: float = 0.0
    effect: float = 1.0
    points: int = len(GRID)
    own_times: bool = False
    spread: float = 1.0
    options: dict = field(default_factory=dict)

    @property
    def label(self):
        parts = [self.kind, f"n={self.n}", self.errors * (self.kind not in FAMILIES)]
        parts += [f"{self.points} {'own times' if self.own_times else 'points'}" * (self.points != len(GRID))]
        parts += [f"{self.gaps:.0%} gaps" * bool(self.gaps), f"effect {self.effect:g}" * (self.effect != 1)]
        parts += [f"spread {self.spread:.2g}" * (self.spread != 1), *self.options.values()]
        return ", ".join(filter(None, parts))


@dataclass
class Sample:
    """A model with any groups, the true functions with their grids, and new subjects with their means."""

    model: fr.Model
    groups: np.ndarray | None
    truths: dict
    tested: str
    new: dict
    means: np.ndarray


def draw(cell, seed):
    rng, n = np.random.default_rng(seed), cell.n
    group = np.r_[np.arange(n) // 4, -np.ones(NEW_CURVES, int)]
    x, z = predictors(rng, n + NEW_CURVES), rng.uniform(size=n + NEW_CURVES)
    if cell.kind == "groups":
        subject, trial = x, predictors(rng, n + NEW_CURVES)
        x = lambda s: subject(s)[np.r_[group[:n], n : len(z)]] + 0.3 * trial(s)  # noqa: E731
    if cell.kind == "few":
        z = 1.0 * (np.arange(len(z)) % n < 3)
    fine = x(FINE)
    formula, tested, mean, truths = KINDS[cell.kind](x, fine[:n].mean(axis=0), z, cell.effect, n)
    family = cell.kind if cell.kind in FAMILIES else "gaussian"
    level, grid = fine[:n].mean(axis=1) - np.sin(2 * FINE).mean(), np.linspace(0, 1, cell.points)
    times = np.sort(rng.uniform(size=(n, cell.points))) if cell.own_times else np.tile(grid, (n, 1))
    noise, weights = errors(rng, times, cell.errors, level), None
    noise[:3] *= cell.spread
    if cell.kind == "weights":
        weights = rng.uniform(0.2, 3, n)
        noise = noise / np.sqrt(weights)[:, None]
    if cell.kind in ("re", "groups"):
        own = (
            rng.normal(size=(n // 4 + 1, 3)) * [0.4, 0.3, 0.15] * (cell.effect if cell.kind == "re" else 1.5)
        )
        noise = noise + own[group[:n]] @ np.sin(2.5 * np.arange(3)[:, None] * grid + 1.5)
    if cell.kind == "re":
        truths["re(group)"] = own[:12] @ np.sin(2.5 * np.arange(3)[:, None] * T + 1.5), np.arange(12)

    def observed(values, at):
        return fr.Curves(np.where(rng.uniform(size=values.shape) < cell.gaps, np.nan, values), at)

    if family == "binomial":
        y, means = rng.binomial(1, expit(mean[:n])), expit(mean[n:])
    elif family == "poisson":
        y, means = rng.poisson(np.exp(mean[:n])), np.exp(mean[n:])
    elif cell.kind == "scalar":
        y, means = mean[:n] + noise[:, 8], mean[n:]
    elif cell.own_times:
        times[0, 0], times[1, -1] = 0, 1
        exact = [np.interp(at, FINE, row) for at, row in zip(times, mean(FINE), strict=False)]
        y, means = observed(exact + noise, times), mean(T)[n:]
    else:
        y, means = observed(mean(grid)[:n] + noise, grid), mean(T)[n:]
    seen = x(GRID) + 0.02 * rng.normal(size=(n + NEW_CURVES, len(GRID)))
    data = {"y": y, "x": observed(seen[:n], GRID), "z": z[:n], "group": group[:n]}
    new = {"x": fr.Curves(seen[n:], GRID), "z": z[n:], "group": group[n:]}
    model = fr.fosr(formula, data, family=family, weights=weights)
    return Sample(model, group[:n] if cell.kind == "groups" else None, truths, tested, new, means)


def linear_part(curves, t):
    return curves @ beta(FINE[:, None], t) / len(FINE)


def gamma_against(curves, r, t):
    """Integrate gamma(r, s, t) against curves in s, as (curves, r, t)."""
    near = np.exp(-5 * (FINE[:, None] - t) ** 2)
    first = 1.5 * (curves @ near)[:, None] * np.exp(-5 * (r[:, None] - t) ** 2)
    second = (curves @ np.cos(3 * FINE))[:, None, None] * np.cos(3 * r)[:, None] * np.sin(3 * t)
    return (first - second) / len(FINE)


def quadratic_part(curves, t):
    near = curves @ np.exp(-5 * (FINE[:, None] - t) ** 2) / len(FINE)
    return 1.5 * near**2 - (curves @ np.cos(3 * FINE) / len(FINE))[:, None] ** 2 * np.sin(3 * t)


def quadratic(x, centre, z, effect, n):
    def mean(t, curves=None):
        curves = x(FINE) if curves is None else curves
        return alpha(t) + linear_part(curves, t) + effect * quadratic_part(curves, t)

    truths = {
        "Intercept": (mean(T, centre[None])[0], None),
        "f(x)": (beta(S[:, None], T) + 2 * effect * gamma_against(centre[None], S, T)[0], S),
        "f(x):f(x)": (effect * gamma(S[:, None, None], S[:, None], T), S),
    }
    return "y ~ f(x)**2", "f(x):f(x)", mean, truths


def rough(x, centre, z, effect, n):
    """A quadratic effect in a minor mode of the predictor, where the penalty expects none."""

    def mode(s):
        return 5 * np.cos(3 * np.pi * s + 1.2)

    def mean(t):
        scores = (x(FINE) - centre) @ mode(FINE) / len(FINE)
        return alpha(t) + linear_part(x(FINE), t) + effect * scores[:, None] ** 2 * slope(t)

    truth = effect * mode(S)[:, None, None] * mode(S)[:, None] * slope(T)
    return "y ~ f(x)**2", "f(x):f(x)", mean, {"f(x):f(x)": (truth, S)}


def linear(x, centre, z, effect, n):
    truths = {"f(x)": (effect * beta(S[:, None], T), S)}
    return "y ~ f(x)", "f(x)", lambda t: alpha(t) + effect * linear_part(x(FINE), t), truths


def scalar_effect(x, centre, z, effect, n):
    def mean(t):
        return alpha(t) + linear_part(x(FINE), t) + effect * z[:, None] * slope(t)

    return "y ~ f(x) + z", "z", mean, {"z": (effect * slope(T), None)}


def plain(x, centre, z, effect, n):
    return "y ~ z", "z", lambda t: alpha(t) + effect * z[:, None] * slope(t), {"z": (effect * slope(T), None)}


def peak(x, centre, z, effect, n):
    """An effect that is a few points wide, and zero elsewhere."""

    def shape(t):
        return effect * 2 * np.exp(-0.5 * ((t - PEAK) / 0.025) ** 2)

    truths = {
        "z": (shape(ALL_TIMES), None, ALL_TIMES),
        "z at the peak": (shape(np.array([PEAK])), None, [PEAK]),
    }
    return "y ~ z", "z", lambda t: alpha(t) + z[:, None] * shape(t), truths


def concurrent(x, centre, z, effect, n):
    def mean(t):
        # Between its observed times nobody knows a rough predictor, so the truth joins them by lines too.
        return alpha(t) + effect * make_interp_spline(GRID, x(GRID), k=1, axis=1)(t) * slope(t)

    return "y ~ conc(x)", "conc(x)", mean, {"conc(x)": (effect * slope(T), None)}


def historical(x, centre, z, effect, n):
    def mean(t):
        share = np.clip((t - FINE[:, None]) * len(FINE) + 0.5, 0, 1)
        return alpha(t) + effect * x(FINE) @ (beta(FINE[:, None], t) * share) / len(FINE)

    truth = np.where(S[:, None] <= T, effect * beta(S[:, None], T), np.nan)
    return "y ~ hist(x)", "hist(x)", mean, {"hist(x)": (truth, S)}


def smooth(x, centre, z, effect, n):
    points = np.linspace(0.1, 0.9, 8)
    truth = effect * (bump(points[:, None], T) - bump(z[:n, None], T).mean(axis=0))
    return "y ~ s(z)", "s(z)", lambda t: alpha(t) + effect * bump(z[:, None], t), {"s(z)": (truth, points)}


def grouped(x, centre, z, effect, n):
    def mean(t):
        return alpha(t) + z[:, None] * slope(t)

    return "y ~ z + re(group)", "re(group)", mean, {"z": (slope(T), None)}


def scalar_quadratic(x, centre, z, effect, n):
    at = np.array([0.3])
    truths = {
        "f(x)": ((beta(S[:, None], at) + 2 * effect * gamma_against(centre[None], S, at)[0])[:, 0], S),
        "f(x):f(x)": (effect * gamma(S[:, None], S, 0.3), S),
    }
    mean = linear_part(x(FINE), at) + effect * quadratic_part(x(FINE), at)
    return "y ~ f(x)**2", "f(x):f(x)", mean[:, 0], truths


def scalar_linear(x, centre, z, effect, n):
    mean = effect * 0.7 * linear_part(x(FINE), np.array([0.3]))[:, 0]
    return "y ~ f(x)", "f(x)", mean, {"f(x)": (effect * 0.7 * beta(S, 0.3), S)}


KINDS = {
    "quadratic": quadratic,
    "rough": rough,
    "linear": linear,
    "weights": linear,
    "groups": linear,
    "plain": plain,
    "few": plain,
    "peak": peak,
    "z": scalar_effect,
    "conc": concurrent,
    "hist": historical,
    "s": smooth,
    "re": grouped,
    "scalar": scalar_quadratic,
    "binomial": scalar_linear,
    "poisson": scalar_linear,
}


def judge_bands(cell, seed):
    """Return each band's pointwise and simultaneous coverage, mean se, mean squared error and half width."""
    sample = draw(cell, seed)
    result = sample.model.fit(**cell.options, groups=sample.groups, seed=seed)
    t = T if sample.means.ndim == 2 else None
    rows = {}
    for name, (truth, s, *times) in sample.truths.items():
        at = {"s": s, "t": times[0] if times else t}
        bands = [result.conf_int(name.split()[0], simultaneous=whole, **at) for whole in (False, True)]
        rows[name] = _judge(truth[None], *bands)
    prediction = result.get_prediction(sample.new, t)
    rows["mean"] = _judge(sample.means, *(prediction.conf_int(simultaneous=whole) for whole in (False, True)))
    return rows


def _judge(truth, pointwise, simultaneous):
    truth = truth.reshape(len(truth), -1)
    exists = ~np.isnan(truth[0])

    def part(values):
        return np.reshape(np.asarray(values), truth.shape)[:, exists]

    def inside(band):
        return (part(band.lower) <= part(truth)) & (part(truth) <= part(band.upper))

    error = part(pointwise.estimate) - part(truth)
    return (
        inside(pointwise).mean(),
        inside(simultaneous).all(axis=1).mean(),
        part(pointwise.se).mean(),
        np.mean(error**2),
        np.mean(part(pointwise.upper) - part(pointwise.estimate)),
    )


def judge_test(cell, seed):
    """Return the p-value of the term under study."""
    sample = draw(cell, seed)
    return sample.model.fit(**cell.options, groups=sample.groups).term_tests().loc[sample.tested, "pvalue"]
