"""Each shortcut against the plain computation that it stands for."""

import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.stacked import LAYOUTS, stacked
from scipy.linalg import eigh
from synthetic import sample

import funcreg as fr
from funcreg._linalg import is_mirrored, mirrored_eigenpairs
from funcreg.basis import make_basis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.knotted import follow_times
from funcreg.covariance.weighting import SpectralCovariance, Weighting
from funcreg.design.functions import SharedTimes, Waves, functions_at
from funcreg.solvers import pose
from funcreg.solvers.dense import DenseProblem
from funcreg.solvers.noise import ScoreNoise
from funcreg.solvers.ridge import TallColumns

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


def fitted(formula, data, **options):
    return np.asarray(fr.fosr(formula, data).fit(**options).fittedvalues)


@pytest.mark.parametrize(("size", "points"), [(701, 701), (650, 900), (610, 1500)])
def test_the_cosine_transform_applies_the_values_of_the_cosines(size, points):
    rng, times = np.random.default_rng(0), np.linspace(2, 5, points)
    basis = CosineBasis(size, (2, 5), points=points)
    quick, plain = functions_at(basis, times), SharedTimes(basis(times))
    assert isinstance(quick, Waves)
    rows = rng.standard_normal((2, 3, points))
    for count in (size, size - 5, 7):
        a, b = quick.first(count), plain.first(count)
        assert_allclose(a.values, b.values, atol=1e-9)
        assert_allclose(a.contract(rows), b.contract(rows), atol=1e-8)
        assert_allclose(a.contract_squares(rows), b.contract_squares(rows), atol=1e-8)
        assert_allclose(a.expand(rows[..., :count]), b.expand(rows[..., :count]), atol=1e-8)
    times[7] += 1e-5
    assert not isinstance(functions_at(basis, times), Waves)


@pytest.mark.parametrize("formula", ["y ~ f(x)", "y ~ conc(x)"])
def test_long_curves_get_the_same_fit_without_the_transform(formula, monkeypatch):
    data = sample(12, 640)
    quick = fitted(formula, data)
    monkeypatch.setattr(CosineBasis, "transforms", lambda *_: False)
    assert_allclose(quick, fitted(formula, data), atol=1e-6)


@pytest.mark.parametrize("period", [None, 1.5])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_roughness_of_many_splines_skips_only_zeros(period, order, monkeypatch):
    basis = follow_times(make_basis("bspline", 57, (0, 1), period), np.linspace(0, 1, 80) ** 2)
    quick = basis.roughness(order)
    monkeypatch.setattr("funcreg.basis.bspline._FEW_SPLINES", 100)
    assert_allclose(quick, basis.roughness(order), atol=1e-13 * np.abs(quick).max())


@pytest.mark.parametrize("size", [8, 9])
def test_mirrored_matrices_are_decomposed_by_halves(size):
    roots = np.random.default_rng(0).standard_normal((2, size, size))
    squares = roots @ roots.mT
    matrix, metric = squares + squares[:, ::-1, ::-1]
    assert is_mirrored(matrix) and not is_mirrored(squares[0])
    (values, vectors), (expected, axes) = mirrored_eigenpairs(matrix, metric), eigh(matrix, metric)
    assert_allclose(values, expected)
    assert_allclose(np.abs(vectors.T @ metric @ axes), np.eye(size), atol=1e-9)


def test_the_products_of_long_columns_under_a_spectral_covariance():
    rng = np.random.default_rng(0)
    covariance = SpectralCovariance(rng.uniform(0.5, 2, 9))
    weights, scale, columns = rng.uniform(1, 2, 4), rng.uniform(1, 2, 9), rng.standard_normal((5, 4, 9))
    precision = scale[:, None] * np.linalg.inv(covariance.at(np.arange(9))) * scale
    expected = np.einsum("n,ans,st,bnt->ab", weights, columns, precision, columns)
    weighting, values = Weighting(weights, scale, covariance), columns[0].T.copy()
    assert_allclose(weighting.information(values)[0], values.T @ precision @ values)
    assert_allclose(weighting.gram(columns), expected)


def test_the_sums_of_the_evidence_skip_the_single_coefficients():
    case = stacked(n=6, wide=40)
    problem = pose(case.obs, case.weighting, case.shares)
    evidence = problem.marginal(problem.system(case.penalty), 0.0).evidence(case.penalty)
    columns = np.random.default_rng(0).standard_normal((4, len(case.penalty)))
    columns[1], columns[2, case.shares] = columns[0], 0
    squares, edf = evidence.sums(columns)
    assert "_details" not in vars(evidence)
    assert_allclose(squares, columns @ evidence.squares, atol=1e-9)
    assert_allclose(edf, columns @ evidence.edf, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_noise_of_some_coefficients_is_that_of_their_scores(layout):
    case = stacked(layout, "point weights", varying=2)
    problem, weighted = DenseProblem(case.obs, case.weighting), case.weighting.apply(case.obs.y)
    noise = ScoreNoise(problem.sample, weighted, edf=0.0)
    scores = np.eye(case.obs.count)[:, case.curves] @ (case.X * (case.W @ case.y)[:, None])
    assert_allclose(noise.whole.ravel(), np.sum(scores**2, axis=0) / np.diag(case.gram), rtol=2e-3)
    positions = np.array([1, 5, 7, 46, 47])
    assert_allclose(noise.at(positions), noise.whole.ravel()[positions])


@pytest.mark.parametrize(("gaps", "grouped"), [(0.0, False), (0.2, False), (0.0, True)])
def test_very_many_curves_get_the_same_fit_without_holding_their_basis(gaps, grouped, monkeypatch):
    data = sample(240, 6, gaps=gaps)
    data["copy"], made = data["x"], []
    formula, options = "y ~ f(x)**2 + f(copy) + age", {"groups": "subject"} if grouped else {}
    plain = fitted(formula, data, **options)
    monkeypatch.setattr("funcreg.solvers.split.SAMPLE_CURVES", 10)
    monkeypatch.setattr("funcreg.solvers.split.TallColumns._parts", _in_short_parts(made))
    assert_allclose(fitted(formula, data, **options), plain, atol=1e-6)
    assert made


def _in_short_parts(made, whole=TallColumns._parts):
    def parts(self):
        made.append(True)
        for _, part in whole(self):
            yield from ((rows, part[rows]) for rows in (slice(100), slice(100, None)))

    return parts


def test_a_finished_problem_is_freed_without_a_garbage_collection():
    case = stacked("gaps")
    problem = pose(case.obs, case.weighting, case.shares)
    problem.marginal(problem.system(case.penalty), 0.0).held_out(case.penalty)
    alive = weakref.ref(problem)
    gc.disable()
    try:
        del problem
        assert alive() is None
    finally:
        gc.enable()


def test_a_model_with_every_column_switched_off_has_a_summary():
    assert "Intercept" in str(fr.fosr("y ~ 1", sample()).fit().summary())


@pytest.mark.parametrize(("lag", "most"), [(None, 2000), (0.37, 2000), (None, 13), (0.61, 7)])
def test_the_past_of_even_curves_is_a_convolution(lag, most, monkeypatch):
    # With fewer lags than times, the lags fall between the times.
    monkeypatch.setattr("funcreg.terms.historical.MAX_BASIS_SIZE", most)
    model = fr.fosr(f"y ~ hist(x, k=6{f', lag={lag}' if lag else ''})", sample(8, 31), k=4)
    fit = model.fit(lam=1.0)._analysis.fit
    (factor,), data, times = fit.design.factors.values(), fit.training.data, np.linspace(0, 1, 31)
    plain = factor.features(data, times), factor.centre(times)
    monkeypatch.setattr("funcreg.terms.historical._FEW_LAGS", 0)
    monkeypatch.setattr("funcreg.terms.historical.pick", None)
    assert_allclose(factor.features(data, times), plain[0], atol=1e-12)
    assert_allclose(factor.centre(times), plain[1], atol=1e-12)
