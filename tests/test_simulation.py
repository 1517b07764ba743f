import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_lsq_spline

import funcreg as fr

KNOTS = np.r_[0, 0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 1]


def splines(sim):
    """Recover the predictors, which lie in the spline space exactly."""
    return make_lsq_spline(sim.x.columns.to_numpy(), sim.x.to_numpy().T, KNOTS)


def moments(sim):
    """Return the integrals of x(s) and s x(s), by parts."""
    once, twice = (splines(sim).antiderivative(order) for order in (1, 2))
    return once(1) - once(0), once(1) - (twice(1) - twice(0))


def no_errors(t1, t2):
    return 0


@given(st.integers(8, 40), st.integers(0, 2**32))
def test_mean_equals_analytic_integrals(points, seed):
    sim = fr.simulate(
        3,
        points=points,
        alpha=np.cos,
        beta=lambda s, t: 2 + s * t,
        gamma=lambda r, s, t: r * t**2 - r * s,
        seed=seed,
    )
    (plain, first), t = (m[:, None] for m in moments(sim)), np.linspace(0, 1, points)
    expected = np.cos(t) + 2 * plain + first * t + first * plain * t**2 - first**2
    np.testing.assert_allclose(sim.mean, expected, atol=1e-10)


def test_a_fast_wave_is_integrated_exactly():
    sim, rate = fr.simulate(4, beta=lambda s, t: np.cos(40 * s)), 40j
    x = splines(sim)
    # By parts on each piece, where the third derivative is constant.
    total = sum(
        sign * np.exp(rate * end) * (-1) ** j * x(end if j < 3 else low + 0.1, nu=j) / rate ** (j + 1)
        for low in KNOTS[3:7]
        for sign, end in ((-1, low), (1, low + 0.25))
        for j in range(4)
    )
    np.testing.assert_allclose(sim.mean[0.0], total.real, atol=1e-12)


def test_the_papers_functions_give_its_mean():
    sim, s, t = fr.simulate(5, seed=3), (np.arange(300) + 0.5) / 300, np.array([0, 0.5])
    x = splines(sim)(s).T / len(s)
    expected = x @ sim.beta(*np.ix_(s, t)) + np.einsum("ir,rst,is->it", x, sim.gamma(*np.ix_(s, s, t)), x)
    np.testing.assert_allclose(sim.mean[t], expected, atol=2e-3)
    assert not sim.alpha(t).any()


def test_the_papers_coefficients_are_wishart():
    # At the ends of the domain one B-spline is 1, so a corner of a function is one coefficient.
    sims = [fr.simulate(1, points=2, seed=seed) for seed in range(120)]
    corners = np.array([[sim.beta(0, 0), sim.gamma(1, 1, 0), sim.beta(0, 1)] for sim in sims])
    np.testing.assert_allclose(corners.mean(axis=0), [10, 10, 10 / 64], atol=1.2)
    np.testing.assert_allclose(corners.var(axis=0), [20, 20, 10], rtol=0.45)


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({}, lambda a, b: 0.3 * np.exp(-12.5 * (a - b) ** 2) + 0.3 * (a == b)),
        ({"errors": "iid"}, lambda a, b: 0.3 * (a == b)),
        ({"errors": "exponential", "nu": (1, 2, 0.5)}, lambda a, b: np.exp(-2 * abs(a - b)) + (a == b) / 2),
        ({"errors": np.minimum}, np.minimum),
    ],
)
def test_errors_have_the_covariance_asked_for(options, covariance):
    sim, t = fr.simulate(40_000, points=6, **options), np.linspace(0, 1, 6)
    errors = (sim.data["y"] - sim.mean).to_numpy()
    np.testing.assert_allclose(errors.T @ errors / len(errors), covariance(t[:, None], t), atol=0.035)


def test_predictors_have_toeplitz_weights_and_independent_noise():
    sim, j = fr.simulate(20_000, x_noise=0.5), np.arange(7)
    np.testing.assert_allclose(np.cov(splines(sim).c), 0.5 ** abs(j[:, None] - j), atol=0.04)
    both = np.c_[sim.data["x"] - sim.x, sim.data["y"] - sim.mean]
    np.testing.assert_allclose(np.cov(both.T)[:21], 0.25 * np.eye(21, 42), atol=0.015)


def test_a_seed_fixes_the_truth_and_the_first_subjects():
    small, large, other = fr.simulate(5, seed=1), fr.simulate(9, seed=1), fr.simulate(5, seed=2)
    for name in "xy":
        np.testing.assert_allclose(small.data[name], large.data[name][:5])
        assert not np.allclose(small.data[name], other.data[name])
    assert pickle.loads(pickle.dumps(small)).gamma(0.1, 0.2, 0.3) == large.gamma(0.1, 0.2, 0.3)
    assert small.beta(0.1, 0.2) != other.beta(0.1, 0.2)


def test_omitted_functions_are_zero_and_gamma_is_symmetric():
    sim = fr.simulate(2, alpha=lambda t: 3, errors=no_errors)
    assert (sim.data["y"] == 3).all(axis=None)
    assert fr.simulate(2, gamma=lambda r, s, t: r).gamma(0.2, 0.6, 0) == pytest.approx(0.4)


def test_maximum_likelihood_recovers_the_truth():
    sim, t = fr.simulate(200, errors="iid", nu=(0, 0, 1e-12), x_noise=0), np.linspace(0, 1, 21)
    res = fr.fosr("y ~ f(x, k=7, presmooth=False)**2", sim.data, k=7, errors="iid").fit(lam=0)
    for term, truth in (("f(x)", sim.beta(*np.ix_(t, t))), ("f(x):f(x)", sim.gamma(*np.ix_(t, t, t)))):
        np.testing.assert_allclose(res.coef(term, centered=False).values, truth, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a whole number"),
        ({"points": 2.5}, "points must be"),
        ({"seed": None}, "seed must be"),
        ({"x_noise": -1}, "x_noise"),
        ({"x_noise": "0.1"}, "x_noise"),
        ({"errors": "matren"}, "matern"),
        ({"nu": (1, 2)}, "three positive numbers"),
        ({"errors": no_errors, "nu": (1, 1, 1)}, "nu has no use"),
        ({"errors": lambda a, b: abs(a - b)}, "not a covariance"),
        ({"errors": lambda a, b: 1.0 * (a >= b)}, "not a covariance"),
        ({"alpha": 1.0}, r"alpha\(t\) must be a function"),
        ({"alpha": lambda t: None}, "real number"),
        ({"alpha": lambda t: 1j * t}, "real number"),
        ({"beta": lambda s: s}, r"beta\(s, t\) must be"),
        ({"beta": lambda s, t: s if s < t else 0}, "vectorize"),
        ({"gamma": lambda r, s, t: np.where(t > 0, 1, np.inf)}, "not finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fr.ModelError, match=message):
        fr.simulate(**options)
