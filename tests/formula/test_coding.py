import dataclasses
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funcreg.exceptions import DataError, FormulaError
from funcreg.formula import ScalarCoding, parse_formula

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"age": RNG.uniform(1, 9, 48), "g": list("bac") * 16, "h": [True, False] * 24, "dose": [1, 1, 2, 5] * 12}
)


def fit(right, frame=FRAME):
    return ScalarCoding.fit(parse_formula(f"y ~ {right}", {"f": (), "re": ()}), frame)


def rebuild(value):
    """Copy through constructors, accepting only what a saved model can hold."""
    if dataclasses.is_dataclass(value):
        return type(value)(
            **{item.name: rebuild(getattr(value, item.name)) for item in dataclasses.fields(value)}
        )
    if type(value) is dict:
        assert all(type(key) is str for key in value)
        return {key: rebuild(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(rebuild, value))
    assert value is None or type(value) in (bool, int, float, str) or value.dtype == float and value.ndim
    return value


def test_no_scalars_need_no_data():
    coding = fit("f(x)**2", None)
    assert coding.columns(None) == coding.labels == coding.reference_levels == {}


def test_contrasts_depend_on_the_whole_formula():
    reduced, full = fit("f(x) + f(x):C(g)"), fit("f(x):C(g)")
    assert reduced.labels == {"f(x):C(g)": ("C(g)[T.b]", "C(g)[T.c]")}
    assert (reduced.reference_levels, full.reference_levels) == ({"C(g)": "a"}, {})
    assert_array_equal(full.columns(FRAME)["f(x):C(g)"], pd.get_dummies(FRAME.g))
    assert len(fit("f(x) + f(x):f(x):g").labels["f(x):f(x):g"]) == 3
    assert len(fit("f(x):f(z) + f(z):f(x):g").labels["f(z):f(x):g"]) == 2
    assert fit("C(g, contr.treatment('c'))").reference_levels == {"C(g)": "c"}
    assert fit("C(g, levels=['z', 'b', 'c', 'a'])").labels["C(g)"] == ("C(g)[T.c]", "C(g)[T.a]")


def test_a_factor_as_a_random_slope_is_coded_as_in_lme4():
    for right in ["g + (g | id)", "re(id):g + re(id)"]:
        assert fit(right).labels["re(id):g"] == ("g[T.b]", "g[T.c]")
    assert len(fit("g + (0 + g | id)").labels["re(id):g"]) == 3


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sets(st.sampled_from(["g", "h", "age", "f(x)"]), min_size=1), min_size=1, max_size=4),
    st.booleans(),
)
def test_the_design_has_full_rank_and_loses_nothing(products, intercept):
    formula = parse_formula(
        f"y ~ {int(intercept)} + " + "+".join(":".join(sorted(p)) for p in products), {"f": ()}
    )
    columns = ScalarCoding.fit(formula, FRAME).columns(FRAME)
    score, ones = np.random.default_rng(1).normal(size=(48, 1)), np.ones((48, 1))
    design = np.hstack([columns.get(t.name, ones) * score ** len(t.specials) for t in formula.terms])
    dummies = formulaic.model_matrix(
        formula.text[4:]
        .replace("f(x)", "x")
        .replace("g", "C(g)")
        .replace("aC(g)e", "age")
        .replace("h", "C(h)"),
        FRAME.assign(x=score),
        ensure_full_rank=False,
    )
    rank = np.linalg.matrix_rank
    assert design.shape[1] == rank(design) == rank(dummies) == rank(np.hstack([design, dummies]))


@pytest.mark.parametrize(
    "right",
    [
        "center(age)",
        "scale(log(age))",
        "standardize(age)",
        "I(center(age)**2)",
        "poly(age, 3)",
        "poly(age, 2, raw=True)",
        "bs(age, df=5)",
        "bs(age, knots=[3, 5], degree=2, include_intercept=True)",
        "C(g, contr.treatment(base='b'))",
        "C(g, contr.SAS)",
        "C(g, contr.sum)",
        "C(g, contr.helmert)",
        "C(g, contr.diff)",
        "C(dose, contr.poly)",
        "C(g):age",
        "I(dose > 1)",
    ],
)
def test_columns_match_formulaic_and_keep_their_state(right):
    coding = fit(right)
    ((name, columns),) = coding.columns(FRAME).items()
    assert_allclose(columns, np.asarray(formulaic.model_matrix(right, FRAME), dtype=float)[:, 1:], atol=1e-12)
    assert len(coding.labels[name]) == columns.shape[1]
    for copy in (coding, rebuild(coding), pickle.loads(pickle.dumps(coding))):
        assert_allclose(copy.columns(FRAME.iloc[[7]].reset_index())[name], columns[[7]])
        assert copy.columns(FRAME.iloc[:0])[name].shape == (0, columns.shape[1])


@pytest.mark.parametrize("dtype", ["string", "str", object, "category", pd.CategoricalDtype(list("zabc"))])
def test_text_dtypes(dtype):
    frame = FRAME.astype({"g": dtype})
    coding = rebuild(fit("g + I(g == 'a')", frame))
    assert coding.labels["g"] == ("g[T.b]", "g[T.c]")
    assert_array_equal(coding.columns(frame)["g"], pd.get_dummies(FRAME.g)[["b", "c"]])
    assert_array_equal(coding.columns(frame)["I(g == 'a')"][:, 0], FRAME.g == "a")


def test_booleans_match_levels_that_were_text():
    coding = fit("h", FRAME.assign(h=np.where(FRAME.h, "TRUE", "FALSE")))
    assert_array_equal(coding.columns(FRAME)["h"][:, 0], FRAME.h)


def test_other_dtypes():
    frame = FRAME.astype({"h": "boolean", "age": object, "dose": pd.CategoricalDtype([5, 2, 1])})
    frame["day"] = pd.to_datetime(["2020-01-01", "2021-01-01"] * 24)
    coding = rebuild(fit("h + age + dose + C(day)", frame))
    assert list(coding.labels.values())[:3] == [("h[T.True]",), ("age",), ("dose[T.2]", "dose[T.1]")]
    assert_array_equal(coding.columns(frame.astype({"dose": float}))["dose"][:, 0], FRAME.dose == 2)
    with pytest.raises(DataError, match="'day' holds datetime"):
        fit("day", frame)


def test_variables_named_like_functions_and_in_backticks():
    frame = FRAME.rename(columns={"age": "center", "g": "C", "dose": "dosé (mg)"})
    before = frame.copy()
    coding = fit("center(center) + C(C) + `dosé (mg)`", frame)
    assert coding.labels["`dosé (mg)`"] == ("dosé (mg)",)
    assert_allclose(coding.columns(frame)["center(center)"][:, 0], FRAME.age - FRAME.age.mean())
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("aeg", "no variable 'aeg'. Did you mean 'age'"),
        ("log(dose - 1)", "24 of the 48 values of 'dose'"),
        ("log(g)", "'g' must be numeric"),
        ("scale(0*age)", "constant"),
        ("poly(dose, 3)", "Lower the degree"),
        ("bs(age, df=1)", "cannot be computed"),
        ("C(age > 0)", "only one value"),
        ("C(g, contr.treatment('bb'))", "no level 'bb'. Did you mean 'b'"),
        ("C(g, levels=['a', 'b'])", "leave out 'c'"),
        ("C(age):C(-age)", "columns"),
    ],
)
def test_bad_training_data(right, message):
    with pytest.raises(DataError, match=message):
        fit(right)


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("g", {"g": "d"}, "category 'd'"),
        ("C(dose)", {"dose": "1"}, "It is text"),
        ("age", {"age": "3"}, "'age' must be numeric"),
        ("center(age)", {"age": "3"}, "'age' must be numeric"),
        ("age", {"age": np.inf}, "'age' is infinite"),
        ("age:dose", {"age": 1e200, "dose": 1e200}, "overflows"),
        ("bs(age, df=4)", {"age": 99}, "extrapolation"),
    ],
)
def test_bad_new_data(right, change, message):
    coding = fit(right)
    with pytest.raises(DataError, match=message):
        coding.columns(FRAME.assign(**change))


def test_a_loaded_factor_is_checked():
    with pytest.raises(FormulaError, match="not allowed"):
        dataclasses.replace(fit("age").factors["age"], text="print(age)")
