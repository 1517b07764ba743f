import numpy as np
import pandas as pd
import pytest
from statsmodels.regression.linear_model import OLS
from synthetic import errors, sample, take

import funcreg as fr
from funcreg._files import replacing

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_rsquared_and_influence_against_their_definitions(gaps):
    data = sample(30, gaps=gaps)
    res, y = fr.fosr("y ~ f(x)", data).fit(), data["y"]
    pd.testing.assert_frame_equal(res.resid, y - res.fittedvalues, check_names=False, check_index_type=False)
    left, total = (res.resid**2).sum(), ((y - y.mean()) ** 2).sum()
    assert res.rsquared == pytest.approx(1 - left.sum() / total.sum())
    np.testing.assert_allclose(res.rsquared_by_time(), 1 - left / total)
    influence = res.influence()
    assert influence["leverage"].sum() == pytest.approx(res.edf, rel=0.02)
    np.testing.assert_allclose(influence["rmse"], np.sqrt((res.resid**2).mean(axis=1)))


def test_leverage_and_cooks_distance_are_statsmodels():
    data = sample(30)
    ours = fr.fosr("level ~ age + w", data).fit(lam=1e-9).influence()
    theirs = OLS(data["level"], np.c_[np.ones(30), data["age"], data["w"]]).fit().get_influence()
    np.testing.assert_allclose(ours["leverage"], theirs.hat_matrix_diag, rtol=1e-6)
    # The variance is estimated a little differently, which scales all distances alike.
    ratios = ours["cooks_distance"] / theirs.cooks_distance[0]
    assert np.ptp(ratios) < 1e-6 and 0.85 < ratios.mean() < 1.15


def test_residual_covariance_recovers_the_kernel():
    data = sample(600, m=8, gaps=0.2)
    t = data["y"].columns.to_numpy(float)
    y = 0 * data["y"] + errors(np.random.default_rng(1), 600, t)
    observed, fitted = fr.fosr("y ~ 1", {"y": y}).fit().residual_covariance()
    truth = 0.05 * np.exp(-10 * (t - t[:, None]) ** 2) + 0.02 * np.eye(8)
    np.testing.assert_allclose(observed, truth, atol=0.015)
    np.testing.assert_allclose(fitted, truth, atol=0.008)


def test_cross_validation_is_a_literal_refit_by_groups():
    data = sample(24, m=6)
    found = fr.fosr("y ~ f(x)", data).fit().cross_validate(3, groups=data["subject"])
    folds = found.by_curve["fold"]
    assert folds.groupby(data["subject"]).nunique().max() == 1 and folds.nunique() == 3
    misses, baseline = [], []
    for fold in range(3):
        train, test = take(data, np.flatnonzero(folds != fold)), take(data, np.flatnonzero(folds == fold))
        misses.append(test["y"] - fr.fosr("y ~ f(x)", train).fit().predict(test))
        baseline.append(test["y"] - train["y"].mean())
    error, around_mean = (np.mean(np.vstack(parts) ** 2) for parts in (misses, baseline))
    assert (found.error, found.rsquared) == pytest.approx((error, 1 - error / around_mean))


def test_compare_uses_the_same_folds_whatever_the_row_order():
    data = sample(30, m=6)
    fits = [fr.fosr("y ~ f(x)", d).fit() for d in (data, take(data, slice(None, None, -1)))]
    table = fr.compare(*fits, fr.fosr("y ~ age", data).fit(), folds=3)
    assert list(table.index) == ["y ~ f(x) [1]", "y ~ f(x) [2]", "y ~ age"]
    assert table["cv_error"].iloc[0] == pytest.approx(table["cv_error"].iloc[1], rel=1e-3)
    assert table["cv_error"].iloc[0] < table["cv_error"].iloc[2] and table["aic"].iloc[0] == fits[0].aic


@pytest.mark.parametrize(
    ("formula", "rows", "options"),
    [("exp(y) ~ age", 20, {}), ("y ~ age", 19, {}), ("y ~ age", 20, {"weights": "w"}), ("x ~ age", 20, {})],
)
def test_compare_refuses_other_response_data(formula, rows, options):
    data = sample(20, m=6)
    with pytest.raises(fr.ModelError, match="different response data"):
        fr.compare(fr.fosr("y ~ age", data).fit(), fr.fosr(formula, take(data, slice(rows)), **options).fit())


def test_names_stay_text_in_the_summary():
    data, name = sample(20, m=6), "<b>a_b & $5%{{x}}"
    summary = fr.fosr(f"y ~ `{name}` + region", data | {name: data["age"]}).fit().summary()
    assert name in summary.as_text() and "reference level of region is north" in summary.as_text()
    for page in (summary.as_html(), summary._repr_html_()):
        assert "<b>" not in page and "&lt;b&gt;a_b &amp; $5%" in page
    assert r"\textless{}b\textgreater{}a\_b \& \$5\%\{\{x\}\}" in summary.as_latex()
    assert "a_b" not in summary.as_latex()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(fr.StorageError, match="No space"), replacing(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("n", "is_few"), [(8, True), (30, False)])
def test_the_summary_cautions_about_few_subjects(n, is_few):
    assert (f"With only {n} subjects" in str(fr.fosr("level ~ age", sample(n)).fit().summary())) == is_few


def test_cov_params_is_refused_only_if_it_cannot_be_held(monkeypatch):
    res = fr.fosr("temp ~ latitude", fr.datasets.canadian_weather(monthly=True)).fit()
    assert res.cov_params().shape == (24, 24)
    monkeypatch.setattr("funcreg.results.statistics.memory_limit", lambda: 8 * 24**2)
    with pytest.raises(fr.ModelError, match="24 coefficients.*lower k"):
        res.cov_params()
