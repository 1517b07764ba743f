"""The default fit does not depend on how the same data are written down."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import sample, take

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
N = 30
CASES = {
    "quadratic": ("y", ["f(x)", "f(x):f(x)", "f(z)", "f(z):f(x)", "age", "region"], 0.0),
    "gaps": ("y", ["f(x)", "age", "f(x):age"], 0.25),
    "in time": ("y", ["hist(x, k=4)", "conc(z)"], 0.0),
    "groups": ("y", ["s(age, k=4)", "re(subject)"], 0.25),
    "scalar": ("level", ["f(x)", "f(x):f(x)", "age"], 0.0),
    "case": ("case", ["f(x)", "age"], 0.0),
}
units, origins = st.floats(-5, 5).map(lambda power: 10**power), st.floats(-1000, 1000)


def fit(case, data, terms):
    response = CASES[case][0]
    family = "binomial" if response == "case" else "gaussian"
    return fr.fosr(
        f"{response} ~ {' + '.join(terms)}", data, family=family, weights=None if response == "case" else "w"
    ).fit()


@cache
def original(case):
    data = sample(N, 7, gaps=CASES[case][2])
    return data, fit(case, data, CASES[case][1])


@pytest.mark.parametrize("case", CASES)
# Shrinking a failure would take hundreds of fits.
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 99), st.tuples(units, units, units), st.tuples(origins, origins, origins))
def test_order_units_and_origins(case, seed, scales, shifts):
    (data, before), rng = original(case), np.random.default_rng(seed)
    (of_x, of_y, of_t), rows = scales, rng.permutation(N)
    moved = take(data, rows)
    for name in ("x", "z", "age"):
        moved[name] = -of_x * (moved[name] + shifts[0])
    for name in ("y", "level"):
        moved[name] = of_y * (moved[name] + shifts[1])
    for name in ("x", "z", "y"):
        moved[name] = moved[name].set_axis(of_t * (moved[name].columns + shifts[2]), axis=1)
    moved["w"], moved["region"] = moved["w"] * of_x, moved["region"].replace("north", "yonder")
    after = fit(case, moved, rng.permutation(CASES[case][1]))
    fitted = (
        after.fittedvalues.sort_index()
        if case == "case"
        else after.fittedvalues.sort_index() / of_y - shifts[1]
    )
    assert_allclose(fitted, before.fittedvalues, atol=1e-4)
    assert_allclose(after.edf, before.edf, rtol=1e-3)
    if case != "case":
        assert_allclose(np.array(after.nu) / [of_y**2, of_t**-2, of_y**2], before.nu, rtol=1e-3)


def test_the_papers_fit_ignores_order_and_the_units_and_origin_of_the_response():
    data = sample(N, 7, gaps=0.2)
    moved = take(data, np.random.default_rng(0).permutation(N))
    moved["y"] = (100 * moved["y"] + 7).set_axis(24 * data["y"].columns + 1990, axis=1)
    before = fr.fosr("y ~ f(x, k=4) + age", data).fit(penalty="paper")
    after = fr.fosr("y ~ age + f(x, k=4)", moved).fit(penalty="paper")
    assert_allclose((after.fittedvalues.sort_index() - 7) / 100, before.fittedvalues, atol=1e-4)
    assert_allclose(after.lam * 100**2, before.lam, rtol=1e-2)
