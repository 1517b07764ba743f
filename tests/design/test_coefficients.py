"""Coefficient functions, integrated by hand against the curves, give the predictions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import quadrature, sample

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
N, NU = 30, (0.1, 12.0, 0.02)
T = np.linspace(0, 1, 6)
# Lines and cubics lie in every cubic spline basis, so no smoothing stands between the data and the integrals.
POLYNOMIALS = {
    name: np.random.default_rng(degree).normal(1, 1, (N, degree + 1))
    for name, degree in [("x", 3), ("z", 2), ("u", 1)]
}
DOMAINS = {"x": (0, 1), "z": (-1, 2), "u": (0, 1)}


def curve(name, s):
    return POLYNOMIALS[name] @ np.vander(s, POLYNOMIALS[name].shape[1]).T


GRIDS = {"x": np.linspace(0, 1, 9), "z": 3 * np.linspace(0, 1, 8) ** 1.5 - 1, "u": T}
DATA = sample(N, 6) | {name: pd.DataFrame(curve(name, grid), columns=grid) for name, grid in GRIDS.items()}
X, Z = "f(x, k=5, presmooth=False)", "f(z, k=4, presmooth=False)"


def nodes(low, high):
    """Quadrature that is exact with a knot in the middle."""
    middle = (low + high) / 2
    return np.hstack([quadrature(low, middle, 4), quadrature(middle, high, 4)])


def by_hand(res, term, centered, t):
    """Return the term's share of every subject's prediction at one time."""
    grids, factors, scalars = [], [], np.ones((N, 1))
    for factor in term.split(":") if term != "Intercept" else []:
        kind, _, name = factor.removeprefix("const(").rstrip(")").rpartition("(")
        if name in POLYNOMIALS:
            s, weights = {"f": nodes(*DOMAINS[name]), "hist": nodes(max(t - 0.5, 0), t), "conc": ([t], 1)}[
                kind
            ]
            values = curve(name, s) - centered * curve(name, s).mean(axis=0)
            if kind == "conc":
                scalars = scalars * values
            else:
                grids.append(s)
                factors.append(values * weights)
        elif kind in ("s", "re"):
            grids.append(DATA[name].to_numpy())
            factors.append(np.eye(N))
        else:
            scalars = scalars * pd.get_dummies(DATA[name].to_frame(), drop_first=True).to_numpy(float)
    values = res.coef(term, s=grids or None, t=[t] if res.k > 1 else None, centered=centered).values
    result = np.einsum("nc,c...->n...", scalars, values.reshape(scalars.shape[1], *map(len, grids)))
    for factor in factors:
        result = np.einsum("ns,ns...->n...", factor, result)
    return result


@pytest.mark.parametrize(
    ("formula", "centrable"),
    [
        (f"y ~ {X}", True),
        (f"y ~ {X}**2", True),
        (f"y ~ {X}**3", True),
        (f"y ~ ({Z} + {X})**2", True),
        (f"y ~ {X}**2 * age", True),
        (f"y ~ {X} * region + age * region", True),
        (f"y ~ {X} * s(age, k=4)", True),
        (f"level ~ {X}**2 + {Z} * age", True),
        ("y ~ conc(u)**2 + conc(u):age + age", True),
        ("y ~ hist(u, k=4, lag=0.5)**2", True),
        (f"y ~ conc(u) * {Z} + hist(u, k=4, lag=0.5) * age", True),
        (f"y ~ {X} + re(subject)", True),
        (f"y ~ {X} + age + const({X}:age)", True),
        (f"y ~ const({X}) + const(age) + {X}:age", False),
        ("y ~ const(conc(u)) + const(region) + age + region:age", True),
        (f"y ~ {X} + const({X}:f(x))", True),
        (f"y ~ {X}:f(x)", False),
        (f"y ~ {X}:age + {Z}:f(x)", False),
        (f"y ~ {X}**2 - 1", False),
    ],
)
def test_coefficients_integrate_to_the_predictions(formula, centrable):
    scalar = formula.startswith("level")
    model = fr.fosr(formula, DATA, k=None if scalar else 4)
    for penalty in ["adaptive"] if "re(" in formula or "const(" in formula else ["adaptive", "paper"]:
        res = model.fit(penalty=penalty, lam=0.01, nu=None if scalar else NU)
        for centered, t in product({False, centrable}, [0] if scalar else T[[2, 4]]):
            total = sum(by_hand(res, term, centered, t) for term in res.terms)
            assert_allclose(total, np.ravel(res.predict(t=None if scalar else [t])), atol=1e-5)
        for term in [] if centrable else res.terms:
            assert_allclose(res.coef(term).values, res.coef(term, centered=False).values)


@pytest.mark.parametrize("right", ["f(x)", "f(x)**2", "f(x) * f(z) + f(x):age"])
def test_the_coefficients_of_long_rough_curves_integrate_to_the_predictions(right):
    """Products are built on principal components, and long curves are integrated by the trapezoid rule."""
    rng, grids = np.random.default_rng(0), {"x": np.linspace(0, 1, 50) ** 1.3, "z": np.linspace(2, 5, 45)}
    values = {
        name: 1 + rng.standard_normal((N, len(grid))).cumsum(axis=1) / 3 for name, grid in grids.items()
    }
    data = DATA | {name: pd.DataFrame(values[name], columns=grids[name]) for name in grids}
    res, total = fr.fosr(f"y ~ {right}", data, k=4).fit(lam=0.01, nu=NU), 0
    for term in res.terms:
        share = np.broadcast_to(coefficient := res.coef(term, centered=False).values, (N, *coefficient.shape))
        for factor in term.split(":") if term != "Intercept" else []:
            if factor == "age":
                share = share * DATA["age"].to_numpy()[:, None]
            else:
                name = factor[2]
                weights = np.trapezoid(np.eye(len(grids[name])), grids[name])
                share = np.einsum("ns,ns...->n...", values[name] * weights, share)
        assert np.abs(share).max() > 0.01
        total = total + share
    assert_allclose(total, res.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("right", ["const(f(x)) + age", "const(age) + f(x)", "f(x) + age + const(f(x):age)"])
def test_a_constant_effect_is_the_same_at_all_times(right):
    res = fr.fosr(f"y ~ {right}", DATA).fit(lam=0.01, nu=NU)
    for term in res.terms:
        values = res.coef(term).values
        assert (np.ptp(values, axis=-1).max() < 1e-9 * np.abs(values).max()) == ("const" in term)


def test_a_quadratic_coefficient_is_symmetric_and_a_historical_one_has_no_future():
    res = fr.fosr("y ~ f(x)**2 + hist(u, lag=0.4)", DATA).fit(lam=0.1, nu=NU)
    gamma, beta = res.coef("f(x):f(x)").values, res.coef("hist(u)").values
    assert_allclose(gamma, gamma.transpose(1, 0, 2), atol=1e-12)
    steps = np.arange(6) - np.arange(6)[:, None]
    assert np.array_equal(beta != 0, (steps >= 0) & (steps <= 2))


@pytest.mark.parametrize("grid", [np.linspace(0, 2, 9), np.linspace(0, 2, 10), 2 * np.linspace(0, 1, 9) ** 2])
def test_an_analytic_integral_is_recovered_on_odd_even_and_uneven_grids(grid):
    a = POLYNOMIALS["x"]
    powers = np.arange(3, -1, -1)
    y = a @ (
        2.0 ** (powers + 1) / (powers + 1) + 2.0 ** (powers + 2) / (powers + 2)
    )  # against 1 + s on [0, 2]
    data = {"y": y, "x": fr.Curves(a @ np.vander(grid, 4).T, grid)}
    assert_allclose(
        fr.fosr("y ~ f(x, k=4, presmooth=False)", data).fit(lam=0).coef("f(x)").values, 1 + grid, atol=1e-7
    )
