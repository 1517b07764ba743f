"""Every criterion against a literal dense computation, and the choices that the criteria make."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.literal import Literal, literal_of
from synthetic import sample, with_gaps

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
DATA, QUADRATIC = sample(24, 8), "y ~ f(x, k=4, presmooth=False)**2"
NU = (0.1, 12.0, 0.02)
CRITERIA = ["cv", "reml", "gcv", "maic", "gic", "gbic"]


def assert_agrees(res, literal, free, folds, logs=False):
    expected = literal.criteria(free, folds, logs)
    assert_allclose([res.edf, res.llf], [literal.edf, literal.logliks(literal.nu).sum()], rtol=1e-6)
    for name in CRITERIA:
        # The adaptive solver leaves out modes that have less than 0.02 degrees of freedom between them.
        slack = {"gic": 0.02, "cv": 1e-4}.get(name, 0.0) if logs else 0.0
        assert_allclose(res.criteria[name], expected[name], rtol=5e-5, atol=slack, err_msg=name)
    assert_allclose(res.aic, expected["maic"], rtol=1e-6)
    assert_allclose(
        res.bic, -2 * res.llf + np.log(len(literal.values)) * (literal.edf + len(free)), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("gaps", "weighted", "errors", "nu", "free"),
    [
        (0, False, "gp", None, (0, 1, 2)),
        (0.2, True, "gp", None, (0, 1, 2)),
        (0, True, "iid", None, (2,)),
        (0.2, False, "gp", NU, ()),
    ],
)
def test_the_papers_fit(gaps, weighted, errors, nu, free):
    y, w = with_gaps(DATA["y"], gaps), DATA["w"].to_numpy() if weighted else None
    res = fr.fosr(QUADRATIC, DATA | {"y": y}, k=5, errors=errors, weights=w).fit(
        penalty="paper", lam=1e-3, nu=nu
    )
    literal = Literal.paper(y, DATA["x"], 4, 5, 1e-3, res.nu, w / w.mean() if weighted else None)
    assert_agrees(res, literal, free, res._fit.observations.folds(10))
    for j in free:
        for factor in (0.99, 1.01):
            assert literal.at(literal.nu * factor ** (np.arange(3) == j)).height < literal.height


@pytest.mark.parametrize("nu", [None, NU])
@pytest.mark.parametrize(
    ("right", "gaps"), [("f(x, k=4)**2 + age", 0), ("conc(x) + age", 0.2), ("hist(x, k=4)", 0)]
)
def test_the_adaptive_fit(right, gaps, nu):
    data = DATA | {"y": with_gaps(DATA["y"], gaps)}
    res = fr.fosr(f"y ~ {right}", data, k=5, weights="w", errors="gp").fit(lam=10, nu=nu)
    folds = np.arange(24)[:, None] if res._fit.design.is_static else res._fit.observations.folds(10)
    literal, free = literal_of(res), () if nu else (0, 1, 2)
    # The literal criteria have no floor under the curvature in nu, so it must not be in play.
    curvatures = np.linalg.inv(24 * literal.derivatives(free, logs=True)[0])[-3:, -3:]
    assert nu or np.all((np.linalg.eigvalsh(curvatures) > 0) & (np.linalg.eigvalsh(curvatures) < 2))
    assert_agrees(res, literal, free, folds, logs=True)


def test_with_gaps_the_fast_solvers_edf_and_cv_are_close():
    res = fr.fosr("y ~ f(x, k=6) + age", sample(40, 10, gaps=0.3), k=6, errors="gp").fit()
    literal = literal_of(res)
    assert_allclose(res.llf, literal.logliks(literal.nu).sum(), rtol=1e-7)
    assert_allclose(res.edf, literal.edf, rtol=0.03)
    assert_allclose(
        res.criteria["cv"], literal.mean_square(literal.held_out(np.arange(40)[:, None])), rtol=0.05
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_papers_lam_minimizes_its_criterion(criterion):
    model, grid = fr.fosr("y ~ f(x, k=6)", sample(60, 8, noise=3), k=6), 10.0 ** np.arange(-7, 2)
    scores = [model.fit(penalty="paper", lam=lam, nu=(1.5, 12, 0.2)).criteria[criterion] for lam in grid]
    listed = model.fit(penalty="paper", criterion=criterion, lam=list(grid), nu=(1.5, 12, 0.2))
    searched = model.fit(penalty="paper", criterion=criterion, nu=(1.5, 12, 0.2))
    assert listed.lam == grid[np.argmin(scores)]
    assert searched.criteria[criterion] <= min(scores) + 1e-3 * np.ptp(scores)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_adaptive_search_beats_a_grid_of_sizes(criterion):
    model = fr.fosr("y ~ f(x)", sample(40, 8, noise=2))
    fixed = [model.fit(lam=lam, nu=(0.6, 12, 0.08)).criteria[criterion] for lam in 10.0 ** np.arange(-3, 3)]
    assert model.fit(criterion=criterion, nu=(0.6, 12, 0.08)).criteria[criterion] < min(fixed)


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "paper", "criterion": "gbic", "lam": 1e-4}, {"lam": 0, "criterion": "maic"}]
)
def test_k_is_chosen_by_the_criterion(options):
    sizes, name = [2, 5, 8], options.get("criterion", "cv")
    scores = [fr.fosr("y ~ f(x, k=4)", DATA, k=k).fit(**options).criteria[name] for k in sizes]
    res = fr.fosr("y ~ f(x, k=4)", DATA, k=sizes).fit(**options)
    assert res.k == sizes[np.argmin(scores)]
    assert_allclose(res.criteria[name], min(scores))


def test_a_singular_likelihood_takes_the_moore_penrose_inverse():
    data = sample(10, 8)
    res = fr.fosr(QUADRATIC, data, k=5).fit(lam=0, nu=NU)
    new = sample(5, 8, seed=1)
    train, test = (Literal.paper(d["y"], d["x"], 4, 5, 0, NU) for d in (data, new))
    theta = np.linalg.pinv(train.matrix, 1e-12) @ train.sums[1].sum(axis=0)
    assert_allclose(res.predict(new), np.array(test.designs) @ theta, rtol=1e-5, atol=1e-5)
    assert_allclose(res.edf, 50)
    assert "Only 50 of 75 coefficients are identified" in " ".join(res.notes)
    assert np.isnan(res.criteria["gbic"])


def test_gic_near_saturation_is_reported():
    assert "tends to overfit" in " ".join(fr.fosr(QUADRATIC, sample(12, 8), k=5).fit(penalty="paper").notes)
    assert "tends to overfit" not in " ".join(fr.fosr("y ~ f(x, k=4)", DATA, k=5).fit(penalty="paper").notes)
