import numpy as np
import pytest
from numpy.testing import assert_allclose

from funcreg.exceptions import DataError
from funcreg.formula import Expression

X = np.array([[1.0, 4.0, np.nan], [9.0, 0.25, 2.0]])


def test_a_bare_name_returns_its_input():
    expression = Expression(" `air temp` ")
    assert (expression.text, expression.label, expression.is_variable) == ("`air temp`", "air temp", True)
    assert expression.evaluate({"air temp": X}) is X


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("np.log(x)", np.log(X)),
        ("sqrt(abs(-x)) + log1p(x)/2", X**0.5 + np.log(1 + X) / 2),
        ("I(x**-1 - exp(log))", 1 / X - np.exp([[1], [2]])),
        ("x > 2", [[0, 1, np.nan], [1, 0, 0]]),
        ("x**0", X * 0 + 1),
    ],
)
def test_values_and_gaps(text, expected):
    values = {"x": X.copy(), "log": np.array([[1], [2]])}
    assert_allclose(Expression(text).evaluate(values), expected)
    assert_allclose(values["x"], X)


def test_integers_do_not_wrap_around():
    assert Expression("x*x").evaluate({"x": np.array([100], dtype=np.int8)}) == 10_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x - 1)", "2 of the 6 values of 'x'.*above 0.*log1p"),
        ("log(x - 1) > 0", "above 0"),
        ("1/(x - 4)", "divides by zero"),
        ("exp(1000*x)", "overflows"),
        ("log(xx)", "no variable 'xx'. Did you mean 'x'"),
        ("log(word)", "'word' must be numeric"),
        ("x + row", "different shapes"),
    ],
)
def test_errors(text, message):
    with pytest.raises(DataError, match=message):
        Expression(text).evaluate({"x": X, "word": np.array(["1"]), "row": np.ones(3)})
