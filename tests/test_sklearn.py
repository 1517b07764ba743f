"""The scikit-learn estimators give funcreg's own fits, and work with scikit-learn's tools."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from synthetic import sample, with_gaps

import funcreg as fr
from funcreg.sklearn import FunctionalClassifier, FunctionalRegressor

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

DATA = sample(60, 8, noise=0.5)
X, Y = DATA["x"], DATA["y"]
TABLE = pd.concat([X.set_axis([f"x_{j}" for j in range(8)], axis=1), DATA["age"], DATA["region"]], axis=1)
TABLE.columns = [*TABLE.columns[:8], "age", "region"]
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": (
        "The smoothness is chosen by holding out whole rows, and a repeated row would predict its own copy."
    )
}


@parametrize_with_checks(
    [FunctionalRegressor(), FunctionalClassifier()], expected_failed_checks=lambda _: CANNOT_APPLY
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("response", ["y", "level"])
def test_the_default_is_the_linear_model(response):
    expected = fr.fosr(f"{response} ~ f(x)", DATA, weights="w").fit().predict(DATA)
    model = FunctionalRegressor().fit(X, DATA[response], sample_weight=DATA["w"])
    assert_allclose(model.predict(X), expected)
    assert_allclose(model.predict(X.to_numpy()), expected)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (TABLE, {"x": slice("x_0", "x_7"), "age": "age", "region": "region"}),
        (TABLE, {"x": make_column_selector("^x_"), "age": 8, "region": 9}),
        (TABLE.to_numpy(), {"x": slice(8), "age": 8, "region": -1}),
        (TABLE.to_numpy().tolist(), {"x": list(range(8)), "age": 8, "region": 9}),
        (pl.from_pandas(TABLE), {"x": list(TABLE.columns[:8]), "age": "age", "region": "region"}),
    ],
    ids=["names", "selector", "array", "list", "polars"],
)
def test_columns_become_variables(table, columns):
    formula, options = "y ~ f(x, k=4)**2 + age + region", {"k": 5, "errors": "iid"}
    expected = fr.fosr(formula, DATA, **options).fit(penalty="paper", lam=0.01)
    grids = {"x": X.columns, "y": Y.columns}
    model = FunctionalRegressor(formula, columns=columns, grids=grids, penalty="paper", lam=0.01, **options)
    model = clone(model).fit(table, Y.to_numpy())
    assert_allclose(model.predict(table), expected.predict(DATA))
    assert_allclose(model.results_.coef("f(x)").values, expected.coef("f(x)").values)


def test_predictions_keep_the_order_of_the_columns():
    order = [3, 0, 7, 1, 2, 6, 5, 4]
    model = FunctionalRegressor().fit(X.iloc[:, ::-1], Y.iloc[:, order])
    assert_allclose(model.predict(X.iloc[:, ::-1]), FunctionalRegressor().fit(X, Y).predict(X)[:, order])
    with pytest.raises(fr.DataError, match="columns of x differ"):
        model.predict(X)


def test_labels_that_are_not_times_draw_a_warning():
    with pytest.warns(fr.FuncregWarning, match="columns of x are taken as evenly spaced"):
        FunctionalRegressor().fit(TABLE.iloc[:, :9], DATA["level"])


def test_the_score_leaves_gaps_out():
    y = with_gaps(Y)
    model = FunctionalRegressor().fit(with_gaps(X, seed=1), y)
    squares = (y - model.predict(X)).pow(2).sum() / (y - y.mean()).pow(2).sum()
    assert model.score(X, y) == pytest.approx(1 - squares.mean())
    assert model.score(X, Y) == pytest.approx(r2_score(Y, model.predict(X)))


def test_a_search_through_a_pipeline_finds_the_quadratic_term():
    pipeline = make_pipeline(StandardScaler(), FunctionalRegressor())
    search = GridSearchCV(pipeline, {"functionalregressor__formula": ["f(x)", "f(x)**2"]}, cv=3)
    search.fit(X, X.mean(axis=1) ** 2 + DATA["w"] / 10)
    assert search.best_params_ == {"functionalregressor__formula": "f(x)**2"}
    assert search.best_score_ > 0.7


def test_groups_are_routed_to_the_fit():
    groups = DATA["subject"].to_numpy()
    with sklearn.config_context(enable_metadata_routing=True):
        model = FunctionalRegressor().set_fit_request(groups=True)
        found = cross_validate(
            model,
            X,
            Y,
            cv=GroupKFold(2),
            params={"groups": groups},
            return_estimator=True,
            return_indices=True,
        )
    rows = found["indices"]["train"][0]
    model = fr.fosr("y ~ f(x)", {"x": X.iloc[rows], "y": Y.iloc[rows]})
    band = found["estimator"][0].results_.conf_int("f(x)")
    assert_allclose(band.se, model.fit(groups=groups[rows]).conf_int("f(x)").se)
    assert not np.allclose(band.se, model.fit().conf_int("f(x)").se)


def test_two_classes_are_one_binomial_fit():
    labels = np.array(["well", "ill"])[DATA["case"]]
    model = FunctionalClassifier().fit(X, labels)
    ill = fr.fosr("case ~ f(x)", DATA, family="binomial").fit().predict(DATA)
    assert list(model.classes_) == ["ill", "well"]
    assert_allclose(model.predict_proba(X), np.c_[ill, 1 - ill], atol=1e-3)


def test_three_classes_are_told_apart():
    rng, t, labels = np.random.default_rng(0), np.linspace(0, 1, 20), np.arange(60) % 3
    curves = np.exp(-(((t - (labels[:, None] + 1) / 4) / 0.1) ** 2)) + 0.3 * rng.standard_normal((60, 20))
    assert cross_val_score(FunctionalClassifier(), curves, labels, cv=2).mean() > 0.9


def test_a_row_without_a_curve_gets_no_class():
    model, new = FunctionalClassifier().fit(X, DATA["case"]), X.copy()
    new.iloc[2] = np.nan
    with pytest.raises(fr.DataError, match="position 2"):
        model.predict(new)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "log(y) ~ f(x)"}, "TransformedTargetRegressor"),
        ({"columns": ["x"]}, "columns must be a dict"),
        ({"columns": {"x": ["x_0", "x_99"]}}, "columns given for x"),
        ({"columns": {"x": slice(8), "y": "age"}}, "y names both"),
        ({"columns": {"x": slice(8)}, "grids": {"z": [1, 2]}}, "grids has 'z'"),
        ({"columns": {"x": slice(8)}, "formula": "f(temp)"}, "temp"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fr.FuncregError, match=message):
        FunctionalRegressor(**options).fit(TABLE, Y)


def test_a_missing_scikit_learn_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import funcreg.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "funcreg.sklearn needs scikit-learn" in run.stderr
