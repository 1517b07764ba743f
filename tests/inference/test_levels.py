"""A small, seeded run of the coverage benchmark. The limits allow for its Monte Carlo error."""

import numpy as np
import pytest
from coverage_cells import Cell, judge_bands, judge_test
from scipy import stats

import funcreg as fr
from funcreg.inference.term_tests import _combine, _skew, _tail

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


def measured(cell, replicates):
    """Return each function's pointwise and simultaneous coverage, and its mean se over its RMSE."""
    outcomes = [judge_bands(cell, seed) for seed in range(replicates)]
    means = {name: np.mean([outcome[name] for outcome in outcomes], axis=0) for name in outcomes[0]}
    return {name: (row[0], row[1], row[2] / np.sqrt(row[3])) for name, row in means.items()}


@pytest.mark.parametrize(
    ("cell", "name", "widest"),
    [
        (Cell("linear", 35), "f(x)", 1.7),
        (Cell("few", 33, "smooth", spread=2), "z", 1.7),
        (Cell("groups", 48), "mean", 1.4),
        (Cell("peak", 40, "smooth", points=101, effect=0.3), "z at the peak", 1.4),
    ],
    ids=["uneven errors", "3 against 30", "repeated curves", "a faint peak"],
)
def test_bands_cover_without_being_wide(cell, name, widest):
    pointwise, simultaneous, ratio = measured(cell, 20)[name]
    assert pointwise >= 0.9 and simultaneous >= 0.85 and 0.85 < ratio < widest


def test_bands_of_a_rough_surface_nearly_hold_with_few_curves():
    assert measured(Cell("rough", 35), 10)["f(x):f(x)"][0] > 0.9


def test_three_curves_that_agree_by_chance_do_not_narrow_the_band():
    rng, patient = np.random.default_rng(0), np.arange(33) < 3
    y = rng.normal(size=(33, 1)) + 0.3 * rng.normal(size=(33, 12))
    y[patient] = 4 + 0.02 * y[patient]
    se = fr.fosr("y ~ patient", {"y": y, "patient": patient * 1.0}).fit().conf_int("patient").se
    assert se.min() > 0.9 * y[~patient].mean(axis=1).std() * np.sqrt(1 / 3 + 1 / 30)


def test_bands_for_a_new_curve_have_their_level():
    rng = np.random.default_rng(0)
    z, t = rng.normal(size=2600), np.linspace(0, 1, 10)
    y = np.outer(z, t) + rng.standard_t(4, size=(2600, 10)) * (0.2 + t)
    prediction = fr.fosr("y ~ z", {"y": y[:600], "z": z[:600]}).fit().get_prediction({"z": z[600:]})
    for whole in (False, True):
        band = prediction.conf_int(0.1, obs=True, simultaneous=whole)
        inside = (np.asarray(band.lower) < y[600:]) & (y[600:] < np.asarray(band.upper))
        shares = inside.all(axis=1).mean() if whole else inside.mean(axis=0)
        np.testing.assert_allclose(shares, 0.9, atol=0.04)


@pytest.mark.parametrize("cell", [Cell("linear", 35, effect=0), Cell("re", 40, effect=0)], ids=["f", "re"])
def test_pvalues_of_a_true_null_are_even(cell):
    pvalues = np.array([judge_test(cell, seed) for seed in range(30)])
    assert np.sum(pvalues < 0.05) <= 4 and 0.35 < pvalues.mean() < 0.7


@pytest.mark.parametrize("kind", ["quadratic", "z", "conc", "s", "re", "poisson"])
def test_a_clear_effect_is_found(kind):
    assert judge_test(Cell(kind, 120), 0) < 0.01


def test_tail_of_a_quadratic_form_against_random_signs():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(80, 6)) / np.arange(1, 7)
    matrix = scores @ scores.T
    np.fill_diagonal(matrix, 0)
    signs = rng.choice([-1.0, 1.0], (20_000, 80))
    critical = np.quantile(np.sum(signs @ matrix * signs, axis=1), 0.95)
    skew = _skew(np.sum(matrix**2), np.trace(matrix @ matrix @ matrix))
    assert _tail(critical, np.sum(matrix**2), skew, 1e6) == pytest.approx(0.05, abs=0.008)


def test_combined_pvalues_are_the_cauchy_rule():
    pvalues = np.array([0.01, 0.3, 0.8])
    assert _combine(pvalues) == pytest.approx(stats.cauchy.sf(stats.cauchy.isf(pvalues).mean()))


def test_tail_of_one_square_is_that_of_a_t_test():
    assert _tail(2.5**2 - 1, 1.0, 1.0, 10) == pytest.approx(2 * stats.t.sf(2.5, 10))
