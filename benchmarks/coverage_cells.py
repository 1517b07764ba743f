"""Simulated data with a known truth, for the coverage of bands and the level of tests.

The true functions are analytic and lie in no spline basis. Integrals use a fine midpoint rule on the true
predictor curves; the fit sees only a few noisy values of each.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import expit

import funcreg as fr

GRID = np.linspace(0, 1, 16)
FINE = (np.arange(400) + 0.5) / 400
# Bands are judged at these points, of which only the ends are on the grid.
S, T = np.linspace(0, 1, 8), np.linspace(0, 1, 12)
NEW_CURVES = 10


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


def errors(rng, n, kind, level):
    """Return errors from the fitted kernel, or rough ones whose variance changes with t and the curve."""
    distance = np.abs(GRID - GRID[:, None])
    if kind == "right":
        covariance = 0.25 * np.exp(-(distance**2) / 2 / 0.2**2) + 0.05 * np.eye(len(GRID))
        return rng.multivariate_normal(0 * GRID, covariance, n, method="cholesky")
    rough = rng.multivariate_normal(0 * GRID, 0.2 * np.exp(-distance / 0.3), n, method="cholesky")
    return rough * (0.4 + 1.2 * GRID) * np.exp(0.25 * rng.normal(size=n) + 0.25 * level)[:, None]


@dataclass(frozen=True)
class Cell:
    """A simulated setting. `effect` scales the term under study, which is absent at 0."""

    kind: str
    n: int
    errors: str = "wrong"
    gaps: float = 0.0
    effect: float = 1.0
    options: dict = field(default_factory=dict)

    @property
    def label(self):
        parts = [self.kind, f"n={self.n}"] + [f"{self.errors} kernel"] * (self.errors != "own")
        parts += [f"{self.gaps:.0%} gaps"] * bool(self.gaps) + [f"effect {self.effect:g}"] * (
            0 < self.effect < 1
        )
        return ", ".join([*parts, *self.options.values()])


@dataclass
class Sample:
    """A model, the true functions with their grids, and new subjects with their true means."""

    model: fr.Model
    truths: dict
    tested: str
    new: dict
    means: np.ndarray


def draw(cell, seed):
    rng, n = np.random.default_rng(seed), cell.n
    x, z = predictors(rng, n + NEW_CURVES), rng.uniform(size=n + NEW_CURVES)
    group = np.r_[np.arange(n) // 4, -np.ones(NEW_CURVES, int)]
    fine = x(FINE)
    formula, tested, mean, truths = KINDS[cell.kind](x, fine[:n].mean(axis=0), z, cell.effect, n)
    family = cell.kind if cell.kind in ("binomial", "poisson") else "gaussian"
    is_scalar = cell.kind in ("scalar", "binomial", "poisson")
    level = fine[:n].mean(axis=1) - np.sin(2 * FINE).mean()
    noise, weights = errors(rng, n, cell.errors, level), None
    if cell.kind == "weights":
        weights = rng.uniform(0.2, 3, n)
        noise = noise / np.sqrt(weights)[:, None]
    if cell.kind == "re":
        own = rng.normal(size=(n // 4 + 1, 3)) * [0.4, 0.3, 0.15] * cell.effect
        noise = noise + own[group[:n]] @ np.sin(2.5 * np.arange(3)[:, None] * GRID + 1.5)
        truths["re(group)"] = own[:12] @ np.sin(2.5 * np.arange(3)[:, None] * T + 1.5), np.arange(12)

    def observed(values, gaps):
        return fr.Curves(np.where(rng.uniform(size=values.shape) < gaps, np.nan, values), GRID)

    if family == "binomial":
        y, means = rng.binomial(1, expit(mean[:n])), expit(mean[n:])
    elif family == "poisson":
        y, means = rng.poisson(np.exp(mean[:n])), np.exp(mean[n:])
    elif is_scalar:
        y, means = mean[:n] + noise[:, 8], mean[n:]
    else:
        y, means = observed(mean(GRID)[:n] + noise, cell.gaps), mean(T)[n:]
    seen = x(GRID) + 0.02 * rng.normal(size=(n + NEW_CURVES, len(GRID)))
    data = {"y": y, "x": observed(seen[:n], cell.gaps), "z": z[:n], "group": group[:n]}
    new = {"x": fr.Curves(seen[n:], GRID), "z": z[n:], "group": group[n:]}
    return Sample(fr.fosr(formula, data, family=family, weights=weights), truths, tested, new, means)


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
    """Return, for each function and the mean curve, the coverages, the mean se and the mean squared error."""
    sample = draw(cell, seed)
    result = sample.model.fit(**cell.options, seed=seed)
    t = T if sample.means.ndim == 2 else None
    rows = {}
    for term, (truth, s) in sample.truths.items():
        bands = [result.conf_int(term, simultaneous=whole, s=s, t=t) for whole in (False, True)]
        rows[term] = _judge(truth[None], *bands)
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
    )


def judge_test(cell, seed):
    """Return the p-value of the term under study."""
    sample = draw(cell, seed)
    return sample.model.fit(**cell.options).term_tests().loc[sample.tested, "pvalue"]
