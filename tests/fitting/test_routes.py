"""A fit does not depend on the solver that finds it, or on whether its curves are pooled."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import at_own_times, sample

import funcreg as fr
from funcreg.solvers.dense import DenseProblem

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
NU = (0.1, 12.0, 0.02)


def distance(first, second):
    return np.sqrt(np.nanmean((first.fittedvalues - second.fittedvalues).to_numpy() ** 2))


@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.sampled_from(
        ["f(x, k=4) + age", "f(x, k=4)**2", "s(age, k=4) + region - 1", "const(age) + f(z, k=5)"]
    ),
    st.sampled_from(["complete", "gaps", "own times"]),
    st.sampled_from([NU, (0, 0, 0.1)]),
    st.sampled_from([None, "w"]),
    st.integers(0, 99),
)
def test_the_fast_solvers_the_dense_one_and_pooled_curves_give_one_fit(right, layout, nu, weights, seed):
    data = sample(100, 6, seed=seed)
    if layout != "complete":
        y = sample(100, 6, seed=seed, gaps=0.2)["y"]
        data["y"] = y if layout == "gaps" else at_own_times(y)

    def fit():
        return fr.fosr(f"y ~ {right}", data, k=5, weights=weights).fit(lam=0.01, nu=nu)

    fast = fit()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("funcreg.solvers.observations.SAMPLE_CURVES", 50)
        pooled = fit()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("funcreg.solvers.SplitProblem", lambda obs, weighting, _: DenseProblem(obs, weighting))
        dense = fit()
    assert bool(pooled._fit.observations.pooled) == (layout == "complete")
    assert type(dense._fit.solution.problem) is DenseProblem is not type(fast._fit.solution.problem)
    t = np.linspace(0, 1, 6)
    assert_allclose(pooled.predict(t=t), fast.predict(t=t), atol=1e-7)
    # Each solver leaves out coefficients that hold less than a tenth of a degree of freedom between them.
    assert_allclose(dense.predict(t=t), fast.predict(t=t), atol=5e-3)
    assert_allclose([pooled.edf, dense.edf], fast.edf, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"lam": 0.3, "nu": NU}, 1e-7),
        ({"penalty": "paper", "lam": 1e-3}, 1e-5),
        ({"lam": 0}, 1e-5),
        ({}, 2e-2),
    ],
)
def test_sufficient_statistics_of_a_memory_map_give_the_fit_of_the_curves(
    options, tolerance, tmp_path, monkeypatch
):
    data, mapped = sample(400, 8), {}
    for name in ("x", "y"):
        np.save(tmp_path / f"{name}.npy", data[name].to_numpy())
        mapped[name] = fr.Curves(np.load(tmp_path / f"{name}.npy", mmap_mode="r"), data[name].columns)
    curves = fr.fosr("y ~ f(x, k=4)**2 + age", data, k=5, weights="w").fit(**options)
    monkeypatch.setattr("funcreg.solvers.observations.SAMPLE_CURVES", 200)
    pooled = fr.fosr("y ~ f(x, k=4)**2 + age", data | mapped, k=5, weights="w").fit(**options)
    assert pooled._fit.observations.pooled and not curves._fit.observations.pooled
    assert pooled.nobs == 400 and distance(pooled, curves) < tolerance
    for measure in (lambda r: r.llf, lambda r: r.rsquared, lambda r: r.nu, lambda r: r.criteria["gcv"]):
        assert_allclose(measure(pooled), measure(curves), rtol=3 * tolerance)


def test_a_limit_on_the_size_of_the_system_is_noted(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100, 12))
    y = x @ np.triu(rng.standard_normal((12, 12))) + 0.1 * rng.standard_normal(x.shape)
    model = fr.fosr("y ~ hist(x)", {"x": x, "y": y})
    assert "finest detail" not in " ".join(model.fit().notes)
    monkeypatch.setattr("funcreg.solvers.dense.MAX_COEFFICIENTS", 40)
    with pytest.warns(fr.FuncregWarning, match="finest detail is left out"):
        model.fit()
