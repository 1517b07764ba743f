"""Each kind of term recovers an analytic truth, and the better the more curves there are."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from synthetic import Waves, errors, with_gaps

import funcreg as fr

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(cover only part|lie far outside|lie outside|are too few):funcreg.FuncregWarning"
)
T, S = np.linspace(0, 1, 9), np.linspace(0, 1, 33)


def whole(x, t):
    return x.integral(lambda s: 2 * np.sin(3 * s + t))


def past(x, t, lag=1.0):
    return x.integral(lambda s: 2 * np.cos(s) * (1 + t), max(t - lag, 0), t)


# The mean at time t, given the curves and a scalar on [0, 1].
TRUTHS = {
    "f(x)": lambda x, u, t: whole(x, t),
    "f(x)**2": lambda x, u, t: whole(x, t) + (1 + t) * x.integral(np.cos) ** 2 / 2,
    "f(x) * u": lambda x, u, t: 2 * u * whole(x, t),
    "hist(x, k=5)": lambda x, u, t: past(x, t),
    "hist(x, k=5, lag=0.3)": lambda x, u, t: 2 * past(x, t, 0.3),
    "hist(x, k=4)**2": lambda x, u, t: past(x, t) ** 2 / 8,
    "conc(x)": lambda x, u, t: x(t)[:, 0] * np.cos(3 * t),
    "conc(x)**2": lambda x, u, t: x(t)[:, 0] ** 2 * (1 - t) / 3,
    "s(u)": lambda x, u, t: np.sin(6 * u + t),
}


def draw(n, seed):
    rng = np.random.default_rng(seed)
    x, u = Waves(n, rng), rng.permutation(np.linspace(0, 1, n))
    return rng, x, u, {"x": pd.DataFrame(x(S), columns=S), "u": u}


def curves(truth, x, u):
    return np.column_stack([truth(x, u, t) for t in T])


def relative_error(estimate, truth):
    return np.mean((np.asarray(estimate) - truth) ** 2) / np.mean(np.var(truth, axis=0))


def assert_falls(error, bound):
    """Sixteen times the curves would give a sixteenth of the error in a parametric model."""
    few, many = error(25), error(400)
    assert many < min(few / 3, bound), (few, many)


@pytest.mark.parametrize(
    ("right", "gaps"), [(right, 0) for right in TRUTHS] + [("f(x)**2", 0.3), ("conc(x)", 0.3)]
)
def test_a_term_predicts_the_true_mean(right, gaps):
    _, new_x, new_u, new = draw(200, 1)

    def error(n):
        rng, x, u, data = draw(n, 2)
        y = with_gaps(pd.DataFrame(curves(TRUTHS[right], x, u) + errors(rng, n, T), columns=T), gaps)
        res = fr.fosr(f"y ~ {right}", data | {"y": y}, k=6).fit()
        assert res.converged
        return relative_error(res.predict(new), curves(TRUTHS[right], new_x, new_u))

    assert_falls(error, 0.005)


def test_the_coefficient_surface_itself_is_recovered():
    def error(n):
        rng, x, u, data = draw(n, 3)
        y = pd.DataFrame(curves(TRUTHS["f(x)"], x, u) + errors(rng, n, T), columns=T)
        beta = fr.fosr("y ~ f(x)", data | {"y": y}).fit().coef("f(x)").values
        return relative_error(beta, 2 * np.sin(3 * S[:, None] + T))

    assert_falls(error, 0.01)


def test_random_curves_are_recovered():
    effects = np.random.default_rng(4).standard_normal((12, 2)) @ np.array([np.ones(9), np.cos(3 * T)]) / 2

    def error(n):
        rng, x, u, data = draw(n, 5)
        group = np.arange(n) % 12
        y = pd.DataFrame(np.outer(u, T) + effects[group] + errors(rng, n, T), columns=T)
        res = fr.fosr("y ~ u + re(g)", {"y": y, "u": u, "g": group}, k=6).fit()
        if n > 100:
            np.testing.assert_allclose(res.nu, (0.05, 20, 0.02), rtol=0.2)
        # How the groups' mean curve is split between them and the intercept is a matter of the priors.
        found = res.coef("re(g)").values
        return relative_error(found - found.mean(axis=0), effects - effects.mean(axis=0))

    assert_falls(error, 0.01)


@pytest.mark.parametrize(
    ("family", "right", "mean", "outcome", "bound"),
    [
        (
            "gaussian",
            "f(x)**2",
            lambda link: link + link**2 / 3,
            lambda rng, mean: rng.normal(mean, 0.3),
            0.005,
        ),
        ("binomial", "f(x)", expit, lambda rng, mean: rng.random(len(mean)) < mean, 0.08),
        ("poisson", "f(x)", lambda link: np.exp(1 + link / 3), lambda rng, mean: rng.poisson(mean), 0.03),
    ],
    ids=["gaussian", "binomial", "poisson"],
)
def test_a_scalar_response_is_recovered(family, right, mean, outcome, bound):
    _, new_x, _, new = draw(200, 1)

    def error(n, seed):
        rng, x, _, data = draw(n, seed)
        res = fr.fosr(f"y ~ {right}", data | {"y": outcome(rng, mean(whole(x, 0) - 2))}, family=family).fit()
        assert res.converged
        return relative_error(res.predict(new), mean(whole(new_x, 0) - 2))

    # One number for each subject says little, so a single draw is mostly luck.
    assert_falls(lambda n: np.mean([error(n, seed) for seed in range(6, 12)]), bound)


def test_weights_discount_noisy_curves():
    _, new_x, new_u, new = draw(200, 1)

    def error(n, weighted=True):
        rng, x, u, data = draw(n, 7)
        w = np.where(np.arange(n) % 2, 1.0, 0.02)
        y = pd.DataFrame(curves(TRUTHS["f(x)"], x, u) + errors(rng, n, T) / np.sqrt(w)[:, None], columns=T)
        res = fr.fosr("y ~ f(x)", data | {"y": y}, weights=w if weighted else None).fit()
        return relative_error(res.predict(new), curves(TRUTHS["f(x)"], new_x, new_u))

    assert_falls(error, error(400, weighted=False) / 4)
