"""A small, seeded run of the coverage benchmark. The limits allow for its Monte Carlo error."""

import numpy as np
import pytest
from coverage_cells import Cell, draw, judge_bands, judge_test
from scipy import stats

from funcreg.inference import robust
from funcreg.inference.term_tests import _combine, _skew, _tail

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


def test_bands_cover_under_a_wrong_kernel_without_being_wide():
    outcomes = [judge_bands(Cell("quadratic", 35), seed) for seed in range(20)]
    for name in outcomes[0]:
        pointwise, simultaneous, se, squares = np.mean([outcome[name] for outcome in outcomes], axis=0)
        assert 0.9 < pointwise < 0.999 and simultaneous >= 0.8 and se < 2.5 * np.sqrt(squares), name


@pytest.mark.parametrize(
    "cell", [Cell("quadratic", 35, effect=0), Cell("re", 40, effect=0)], ids=["quadratic", "re"]
)
def test_a_true_null_is_seldom_rejected(cell):
    pvalues = np.array([judge_test(cell, seed) for seed in range(30)])
    assert np.sum(pvalues < 0.05) <= 4 and 0.3 < pvalues.mean() < 0.8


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
    assert _tail(critical, np.sum(matrix**2), skew) == pytest.approx(0.05, abs=0.008)


def test_combined_pvalues_are_the_cauchy_rule():
    pvalues = np.array([0.01, 0.3, 0.8])
    assert _combine(pvalues) == pytest.approx(stats.cauchy.sf(stats.cauchy.isf(pvalues).mean()))


def test_the_evidence_for_a_historical_term_has_a_minimum(monkeypatch):
    seen = []
    monkeypatch.setattr(
        robust, "_quantiles", lambda deviance, start: seen.append(deviance) or np.full(8, start)
    )
    draw(Cell("hist", 60), 0).model.fit().conf_int("hist(x)")
    assert seen[0](-14.0) > seen[0](-8.0) > seen[0](-2.0)
