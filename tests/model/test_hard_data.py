"""Ordinary laboratory data on which a smoother can be quietly wrong.

The yardstick is a plain method that cannot distort: least squares at each time, or ridge on the raw points.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import cheby1, filtfilt, savgol_filter
from synthetic import with_gaps

import funcreg as fr

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(cover only part|lie far outside|lie outside):funcreg.FuncregWarning"
)
FILTERS = {
    "chebyshev": lambda noise: filtfilt(*cheby1(5, 0.5, 0.12), noise),
    "gaussian": lambda noise: gaussian_filter1d(noise, 4),
    "moving average": lambda noise: uniform_filter1d(noise, 11),
    "savitzky-golay": lambda noise: savgol_filter(noise, 21, 3),
}


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def wavy(rng, n, t, count=8):
    j = np.arange(1, count + 1)
    return rng.standard_normal((n, count)) / j @ np.sin(np.pi * np.outer(j, t) + j[:, None])


def frame(values, t, gaps=0.0):
    return with_gaps(pd.DataFrame(values, columns=t), gaps)


def mean_square(values):
    return np.mean(np.asarray(values) ** 2)


def pointwise(columns, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0][1:]


def best_ridge(x, y, new_x, new_y):
    """Return the test error of ridge regression at the penalty that suits the test data best."""
    u, s, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    rotated, scores = (new_x - x.mean(axis=0)) @ vt.T, u.T @ (y - y.mean())
    penalties = s[0] ** 2 * np.logspace(-8, 0, 40)
    return min(mean_square(new_y - y.mean() - rotated @ (s / (s**2 + lam) * scores)) for lam in penalties)


@pytest.mark.parametrize(
    ("name", "n", "gaps"),
    [
        ("chebyshev", 30, 0),
        ("gaussian", 60, 0),
        ("gaussian", 40, 0.1),
        ("moving average", 25, 0),
        ("savitzky-golay", 50, 0),
    ],
)
def test_filtered_noise_does_not_flatten_a_peak(name, n, gaps):
    rng, t, found = np.random.default_rng(0), np.linspace(0, 1, 101), []
    effects = np.array([bump(t, 0.7, 0.035), 0.5 * np.sin(3 * t)])
    for _ in range(4):
        dose, sex = rng.standard_normal(n), np.arange(n) % 2
        noise = FILTERS[name](rng.standard_normal((n, 301)))[:, 100:201]
        y = np.c_[dose, sex] @ effects + 0.7 * noise / noise.std()
        ours = (
            fr.fosr("y ~ dose + sex", {"y": frame(y, t, gaps), "dose": dose, "sex": sex})
            .fit()
            .coef("dose")
            .values
        )
        plain = pointwise([dose, sex], y)[0]
        found.append([ours[70] - plain[70], mean_square(ours - effects[0]), mean_square(plain - effects[0])])
    flattening, ours, plain = np.mean(found, axis=0)
    assert abs(flattening) < 0.25 and ours < 1.2 * plain, (flattening, ours / plain)


@pytest.mark.parametrize(("points", "gaps"), [(150, 0), (450, 0), (120, 0.15)])
def test_a_sharp_effect_and_a_smooth_one_each_get_their_own_smoothing(points, gaps):
    rng, t = np.random.default_rng(1), np.arange(points) / points
    sharp, smooth = bump(t, t[points // 3], 1.5 / points), np.cos(2 * t)
    a, b = rng.standard_normal((2, 60))
    y = (
        np.outer(a, sharp)
        + np.outer(b, smooth)
        + 0.1 * wavy(rng, 60, t)
        + 0.15 * rng.standard_normal((60, points))
    )
    res = fr.fosr("y ~ a + b", {"y": frame(y, t, gaps), "a": a, "b": b}).fit()
    assert res.coef("a").values[points // 3] == pytest.approx(1, abs=0.12)
    # The smooth effect has lost the jitter of least squares.
    jitter = [
        mean_square(np.diff(found - smooth)) for found in (res.coef("b").values, pointwise([a, b], y)[1])
    ]
    assert jitter[0] < 0.05 * jitter[1]


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_small_peak_is_kept_where_the_noise_is_quiet(gaps):
    """A force plate reads almost nothing while the foot is in the air."""
    rng, t = np.random.default_rng(2), np.linspace(0, 1, 81)
    dose, deviation = rng.standard_normal(60), 0.03 + 1 / (1 + np.exp(30 * (t - 0.4)))
    noise = 0.7 * wavy(rng, 60, t) + 0.5 * rng.standard_normal((60, 81))
    y = np.outer(dose, 0.15 * bump(t, 0.8, 0.02)) + deviation * noise
    res = fr.fosr("y ~ dose", {"y": frame(y, t, gaps), "dose": dose}).fit()
    assert res.coef("dose", t=[0.8]).values.item() == pytest.approx(0.15, rel=0.07)


@pytest.mark.parametrize(("points", "width", "gaps"), [(350, 1.5, 0), (600, 3.0, 0), (350, 2.0, 0.05)])
def test_sharp_spectra_predict_as_well_as_ridge(points, width, gaps):
    rng, s = np.random.default_rng(3), np.linspace(400, 1800, points)
    lines = 1 / (1 + ((np.arange(points) - np.sort(rng.uniform(5, points - 5, 40))[:, None]) / width) ** 2)
    amounts, batch = rng.lognormal(0, 0.5, (350, 40)), rng.standard_normal(350)
    x = frame(amounts @ lines + 0.03 * rng.standard_normal((350, points)), s, gaps)
    y = amounts[:, [8, 9, 25]] @ [1, -0.7, 0.5] + 0.1 * rng.standard_normal(350)
    res = fr.fosr("y ~ f(x) + batch", {"y": (y + batch)[:150], "x": x[:150], "batch": batch[:150]}).fit()
    ours = mean_square((y + batch)[150:] - res.predict({"x": x[150:], "batch": batch[150:]}))
    filled = x.interpolate(axis=1, limit_direction="both").to_numpy()
    assert ours < 1.25 * best_ridge(filled[:150], y[:150], filled[150:], y[150:])


@pytest.mark.parametrize(
    ("term", "points", "gaps"), [("hist(x, lag=5)", 40, 0), ("hist(x)", 16, 0), ("hist(x, lag=8)", 24, 0.2)]
)
def test_a_short_delay_is_resolved(term, points, gaps):
    rng, t = np.random.default_rng(4), np.arange(points)
    x, age = rng.standard_normal((140, points)), rng.standard_normal(140)
    mean = x @ (np.eye(points, k=2) + 0.5 * np.eye(points, k=3)) + np.outer(age, t / points)
    y = frame(mean[:80] + 0.2 * rng.standard_normal((80, points)), t, gaps)
    res = fr.fosr(f"y ~ {term} + age", {"y": y, "x": frame(x[:80], t), "age": age[:80]}).fit()
    assert mean_square(res.predict({"x": frame(x[80:], t), "age": age[80:]}) - mean[80:]) < 0.02 * mean.var()


@pytest.mark.parametrize("shift", [0, 30, 1000])
@pytest.mark.parametrize("response", ["scalar", "curve"])
def test_a_quadratic_effect_of_shape_is_found_under_random_levels(response, shift):
    rng, s, t = np.random.default_rng(5), np.linspace(0, 1, 30), np.linspace(0, 1, 10)
    shapes = wavy(rng, 400, s)
    x, score = frame(shapes + shift * rng.standard_normal((400, 1)), s), shapes @ np.cos(2 * np.pi * s)
    mean = (score / score.std()) ** 2
    mean = mean if response == "scalar" else np.outer(mean, 1 + t)
    y = (mean + 0.3 * rng.standard_normal(mean.shape))[:150]
    res = fr.fosr("y ~ f(x)**2", {"y": y if response == "scalar" else frame(y, t), "x": x[:150]}).fit()
    assert mean_square(res.predict({"x": x[150:]}) - mean[150:]) < 0.1 * mean.var()


@pytest.mark.parametrize(("n", "order", "gaps"), [(30, 2, 0), (80, 3, 0), (50, 2, 0.2)])
def test_a_needless_higher_order_costs_little(n, order, gaps):
    rng, t, ratios = np.random.default_rng(6), np.linspace(0, 1, 12), []
    for _ in range(4):
        x = wavy(rng, n + 300, t)
        y = (
            x @ np.cos(3 * (t[:, None] - t)) / 6
            + 0.4 * wavy(rng, n + 300, t)
            + 0.2 * rng.standard_normal(x.shape)
        )
        data = {"y": frame(y[:n], t, gaps), "x": frame(x[:n], t)}
        fits = [fr.fosr(formula, data).fit() for formula in (f"y ~ f(x)**{order}", "y ~ f(x)")]
        ratios.append(np.divide(*(mean_square(res.predict({"x": frame(x[n:], t)}) - y[n:]) for res in fits)))
    assert np.mean(ratios) < 1.04, ratios


@pytest.mark.parametrize(
    ("right", "slope"),
    [("f(x)", 0), ("f(x)", 1), ("f(x)**2 + speed", 0), ("hist(x)", 0), ("f(x) + conc(x)", 0)],
)
def test_groups_keep_repeated_curves_from_passing_for_new_subjects(right, slope):
    """Twelve people with 4 to 26 near copies each. The error is that for other people."""
    rng, t, ratios = np.random.default_rng(7), np.linspace(0, 1, 16), []
    person = np.r_[np.repeat(np.arange(12), np.arange(4, 28, 2)), np.arange(12, 312)]
    known = person < 12
    # Among twelve people, chance alone makes some draws look like an effect.
    for _ in range(4):
        x, y = (wavy(rng, 312, t, 14)[person] + 0.1 * wavy(rng, len(person), t, 14) for _ in range(2))
        y, speed = y + slope * 2 * x[:, [3]], rng.standard_normal(len(person))
        data = {"y": frame(y[known], t), "x": frame(x[known], t), "speed": speed[known]}
        res = fr.fosr(f"y ~ {right}", data).fit(groups=person[known])
        error = mean_square(res.predict({"x": frame(x[~known], t), "speed": speed[~known]}) - y[~known])
        ratios.append(error / mean_square(y[known].mean(axis=0) - y[~known]))
    assert np.mean(ratios) < (0.6 if slope else 1.2), ratios


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_r_squared_is_missing_only_where_all_curves_agree(gaps):
    """Joint angles that are scaled to run from 0.3 to 100.1 agree at both ends, up to rounding."""
    rng, t = np.random.default_rng(8), np.linspace(0, 1, 20)
    dose = rng.standard_normal(40)
    y = 0.3 + 99.8 * t + np.sin(np.pi * t) * (dose[:, None] + wavy(rng, 40, t) / 2)
    res = fr.fosr("y ~ dose", {"y": frame(y, t, gaps), "dose": dose}).fit()
    by_time = np.asarray(res.rsquared_by_time(), float)
    assert np.isnan(by_time[[0, -1]]).all() and np.all((by_time[1:-1] > 0.5) & (by_time[1:-1] < 1))
    assert_allclose(res.coef("dose").values, np.sin(np.pi * t), atol=0.25)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("name", ["temp", "precip"])
def test_a_plain_difference_survives_errors_of_the_same_shape(name, gaps):
    """Regions differ much as the stations within one do, so weights against the errors can lose them."""
    weather = fr.datasets.canadian_weather()
    y, region = weather[name].iloc[:, ::3], weather["region"]
    fitted = fr.fosr("y ~ region", {"y": with_gaps(y, gaps), "region": region}).fit().fittedvalues
    means = y.groupby(region).transform("mean")
    # In standard errors of the four means. Shrinkage that only removes noise moves them by about one.
    assert np.sqrt(np.mean(((fitted - means) ** 2).sum() / 4 / (y - means).var())) < 1.3


@pytest.mark.parametrize("right", ["dose + f(x)", "dose + conc(x)", "dose + re(pair)"])
def test_fine_detail_in_an_effect_does_not_cost_its_level(right):
    """The prior's one spectrum follows the many faint modes, and must not shrink the strong one with them."""
    rng, t = np.random.default_rng(9), np.linspace(0, 1, 200)
    dose = np.repeat(rng.standard_normal(20), 2)
    effect, levels = 1 + 0.2 * rng.standard_normal(200), np.repeat(rng.standard_normal((20, 1)), 2, axis=0)
    y = np.outer(dose, effect) + 0.3 * levels + 0.5 * rng.standard_normal((40, 1))
    y += 0.2 * rng.standard_normal(y.shape)
    data = {"y": frame(y, t), "x": frame(wavy(rng, 40, t), t), "dose": dose, "pair": np.arange(40) // 2}
    found = fr.fosr(f"y ~ {right}", data).fit().coef("dose").values
    assert found.mean() == pytest.approx(pointwise([dose], y)[0].mean(), rel=0.1)


def test_a_mixed_model_keeps_an_impact_at_the_start_of_a_curve():
    """A heel strike lies in the very roughest mode, which is one among hundreds that the data determine."""
    rng, t, subject = np.random.default_rng(10), np.linspace(0, 1, 101), np.arange(300) // 10
    speed, impact = rng.standard_normal(300), np.r_[0, 1, -1, 0.7, -0.4, 0.2, np.zeros(95)]
    y = np.outer(speed, impact + 0.3 * rng.standard_normal(101)) + wavy(rng, 30, t)[subject]
    y += np.outer(rng.standard_normal(300), impact) + 0.02 * rng.standard_normal(y.shape)
    res = fr.fosr("y ~ speed + re(subject)", {"y": frame(y, t), "speed": speed, "subject": subject}).fit()
    within = speed - speed.reshape(30, 10).mean(axis=1)[subject]
    band = res.conf_int("speed")
    assert_allclose(band.estimate, pointwise([within], y)[0], atol=0.1)
    assert np.max(band.se) < 3 / np.sqrt(270)


@pytest.mark.parametrize(
    ("right", "shape", "baseline"),
    [("f(x)", [1], 1e4), ("f(x) + f(z)", [1], 300), ("f(x)", [1, 2, 1], 300), ("f(x) + re(g)", [1, 2], 300)],
)
def test_a_faint_line_is_found_on_a_strong_baseline(right, shape, baseline):
    """Fluorescence can be thousands of times as strong as the Raman lines on top of it."""
    rng, s = np.random.default_rng(11), np.linspace(0, 1, 90)
    amounts, lines = rng.standard_normal((200, 6)), bump(s, np.linspace(0.15, 0.85, 6)[:, None], 0.02)
    x = amounts @ lines + baseline * rng.standard_normal((200, 3)) @ np.array([s**0, s, bump(s, 0.5, 0.3)])
    data = {"x": frame(x + 0.02 * rng.standard_normal(x.shape), s), "z": frame(wavy(rng, 200, s), s)}
    data["g"], mean = np.arange(200) % 15, np.outer(amounts[:, 2], shape)
    y = (mean + 0.1 * rng.standard_normal(mean.shape))[:60]
    training = {name: values[:60] for name, values in data.items()}
    res = fr.fosr(f"y ~ {right}", training | {"y": y if len(shape) > 1 else y[:, 0]}).fit()
    assert mean_square(res.predict(data).to_numpy().reshape(mean.shape)[60:] - mean[60:]) < 0.02 * mean.var()


@pytest.mark.parametrize("seed", [0, 1])
def test_gaps_do_not_turn_large_levels_into_shape(seed):
    """Each gap drops a subject's level from the mean at its time, which independent errors take for shape."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 40)
    x = wavy(rng, 50, t)
    shape = np.outer(x @ np.cos(4 * t) / 10, bump(t, 0.5, 0.06))
    y = shape + 30 * rng.standard_normal((50, 1)) + 0.1 * rng.standard_normal(x.shape)
    error = fr.fosr("y ~ f(x)", {"y": frame(y, t, 0.2), "x": frame(x, t)}).fit().fittedvalues - shape
    assert np.mean(error.var(axis=1)) < 0.05 * shape.var(axis=1).mean()
