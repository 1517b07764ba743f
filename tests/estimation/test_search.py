"""The guards of the search, and the shortcuts of its linear algebra."""

import numpy as np
import pytest
import synthetic
from funcreg.estimation.equations import Factorization
from funcreg.estimation.gappy import IterativeSystem
from funcreg.estimation.ridge import BatchedRidges, SpectralRidges

import funcreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


def test_spectral_slopes_hold_where_eigenvalues_coincide():
    rng = np.random.default_rng(0)
    # Three equal eigenvalues, and five that are zero.
    rows = 2 * np.linalg.qr(rng.standard_normal((30, 3)))[0] @ np.linalg.qr(rng.standard_normal((8, 3)))[0].T
    gram, penalty, emphasis = rows.T @ rows, np.outer(np.ones(8), [0.5, 2, 30]), rng.standard_normal((30, 3))
    exact = BatchedRidges(gram, penalty).variance_slopes(rows, emphasis)
    found = SpectralRidges(gram, penalty, 0).variance_slopes(rows, emphasis)
    for axis in (0, 1):
        np.testing.assert_allclose(found.sum(axis), exact.sum(axis), atol=1e-7)


def test_a_singular_matrix_survives_its_failed_factorization():
    rows = np.random.default_rng(0).standard_normal((4, 7))
    matrix = rows.T @ rows
    np.testing.assert_allclose(Factorization(matrix.copy()).solve(matrix) @ matrix, matrix, atol=1e-9)


@pytest.mark.parametrize("gaps, error", [(0.0, 1e-12), (0.1, 0.3)])
def test_a_rough_solve_is_near_the_exact_one(gaps, error):
    system = fr.fosr("y ~ f(x)", synthetic.sample(60, gaps=gaps)).fit()._fit.solution.system
    right = np.random.default_rng(0).standard_normal(system.theta.shape)
    exact = system.solve(right)
    assert np.linalg.norm(system.solve_roughly(right) - exact) <= error * np.linalg.norm(exact)


def test_gic_with_own_times_takes_a_bounded_number_of_steps(monkeypatch):
    data, multiply, steps = synthetic.sample(40, 10), IterativeSystem._multiply, []

    def counted(system, stack):
        steps.append(None)
        assert len(steps) < 60_000
        return multiply(system, stack)

    monkeypatch.setattr(IterativeSystem, "_multiply", counted)
    own = {name: synthetic.at_own_times(data[name], seed) for seed, name in enumerate("xy")}
    assert fr.fosr("y ~ f(x)", own).fit(criterion="gic").converged


def test_a_historical_term_on_five_curves_beats_the_mean():
    assert fr.fosr("y ~ hist(x)", synthetic.sample(5)).fit().rsquared > 0


def test_degrees_of_freedom_do_not_exceed_the_points():
    data = synthetic.sample(5, 8, gaps=0.3)
    assert fr.fosr("y ~ f(x)**2", data).fit().edf <= data["y"].count().sum() + 1e-9
