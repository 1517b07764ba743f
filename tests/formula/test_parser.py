import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funcreg.exceptions import FormulaError
from funcreg.formula import Expression, Term, parse_formula

KINDS = {
    "f": ("k", "basis", "period", "presmooth"),
    "hist": ("lag", "k"),
    "conc": (),
    "s": ("k",),
    "re": (),
    "nl": ("k",),
}


def parse(text):
    return parse_formula(text, KINDS)


def names(right):
    return [term.name for term in parse(f"y ~ {right}").terms]


@pytest.mark.parametrize("kind", ["f", "hist", "conc", "s"])
def test_a_repeated_special_is_not_merged(kind):
    terms = parse(f"y ~ {kind}(x) + {kind}(x):{kind}(x)").terms
    assert [len(term.specials) for term in terms] == [0, 1, 2]
    assert terms[2].key == (f"{kind}(x)", f"{kind}(x)")


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("f(x)**3", "Intercept f(x) f(x):f(x) f(x):f(x):f(x)"),
        ("f(x)^2 - 1", "f(x) f(x):f(x)"),
        ("0 + f(x)*f(x)", "f(x) f(x):f(x)"),
        ("-1 + (f(x) + f(z))**2", "f(x) f(z) f(x):f(x) f(x):f(z) f(z):f(z)"),
        ("f(z):f(x) + f(x):f(z) + 0", "f(z):f(x)"),
        ("f(x)**3 - f(x):f(x)", "Intercept f(x) f(x):f(x):f(x)"),
        ("f(x):age:f(z):f(x) + age:age", "Intercept age f(x):f(x):age:f(z)"),
        ("(f(x) + age)**2 + -1", "f(x) age f(x):f(x) f(x):age"),
        ("g/f(x)", "Intercept g g:f(x)"),
        ("f ( `x` ) +\n f(x)", "Intercept f(x)"),
        ("s + f + C + s(s) + f(f) + log(log) + np", "Intercept s f C s(s) f(f) log(log) np"),
        ("class + f(lambda) + f(\u00b5) + Intercept", "Intercept class f(lambda) f(\u00b5) `Intercept`"),
        ("1", "Intercept"),
        ("re(a/b/c)", "Intercept re(a) re(a:b) re(a:b:c)"),
        ("(1|a/b:c) + re (c : b : a)", "Intercept re(a) re(a:b:c)"),
        ("(x | g) + (1 | h) + x", "Intercept re(g) re(g):x re(h) x"),
        ("(0 + x | g) + (z - 1 | g)", "Intercept re(g):x re(g):z"),
        ("(1 + log(x) | a/b)", "Intercept re(a) re(a):log(x) re(a:b) re(a:b):log(x)"),
        ("((x + z)**2 | g)", "Intercept re(g) re(g):x re(g):z re(g):x:z"),
        ("re(a/b):x - re(a:b):x", "Intercept re(a):x"),
        ("(1 | `a/b`/`c|d`) + re + const", "Intercept re(`a/b`) re(`a/b`:`c|d`) re const"),
        (
            "const(a*b) + const(f(x)**2)",
            "Intercept const(a) const(b) const(f(x)) const(a:b) const(f(x):f(x))",
        ),
        ("const(a):const(b) + const(b:a)", "Intercept const(a:b)"),
    ],
)
def test_expansion(right, expected):
    assert names(right) == expected.split()


def test_random_constant_and_joint_terms():
    formula = parse("y ~ nl(x, log(z), k=3) + nl(log(z), x) + const(f(w, k=5):age) + (C(arm) | site/id)")
    assert formula.predictor_variables == ("x", "z", "site", "id", "w", "arm", "age")
    joint, constant = formula.find("nl(log(z),x)"), formula.find("const(age : f(w))")
    assert (joint.name, joint.specials[0].options) == ("nl(x, log(z))", {"k": 3})
    assert constant.constant and constant.scalars == ("age",) and constant.specials[0].options == {"k": 5}
    slope = formula.find("(0 + C(arm) | id:site)")
    assert slope.name == "re(site:id):C(arm)" and slope.grouping.variables == ("site", "id")
    assert formula.find("(1|site)").name == "re(site)"
    for name in ["f(w):age", "re(site/id)"]:
        with pytest.raises(FormulaError, match="no term"):
            formula.find(name)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a:b + const(b:a)", "Keep one"),
        ("const(a):b", r"Write const\(a:b\)"),
        ("const((1 | g))", "out of const"),
        ("(f(x) | g)", "takes scalars"),
        ("re(a):re(b)", "combines two groupings"),
    ],
)
def test_products_without_a_meaning(right, message):
    with pytest.raises(FormulaError, match=message):
        names(right)


def test_scalar_algebra_agrees_with_formulaic():
    from formulaic import Formula

    for right in ["a*b*c - a:b", "(a + b + c)**2 - 1", "(a + b)/c", "a:(b + c) + 0", "a - 0", "a*b:c + -a"]:
        theirs = {tuple(sorted(f.expr for f in term.factors if f.expr != "1")) for term in Formula(right)}
        assert {term.key for term in parse(f"y ~ {right}").terms} == theirs


def test_options_are_shared_by_every_occurrence():
    formula = parse(
        "y ~ f(x) + f(x, k=5):f(x, basis='fourier') + hist(x, lag=[-1, 2]) + C(g):C(g, contr.sum)"
    )
    options = [special.options for term in formula.terms for special in term.specials if special.kind == "f"]
    assert options == [{"k": 5, "basis": "fourier"}] * 3
    assert [special.name for special in formula.specials] == ["f(x)", "hist(x)"]
    assert formula.specials[1].options == {"lag": (-1, 2)}
    assert formula.find("C(g)").scalars == ("C(g, contr.sum)",)


@pytest.mark.parametrize(
    "name", ["air temp", "température °C", "a~b:(c", "it's", 'a"b\\', "2020", "x.y", "True"]
)
def test_awkward_names_work_in_backticks(name):
    formula = parse(f"log(`{name}`) ~ f(`{name}`, k=4):center(`{name}`)")
    assert formula.response.variables == formula.scalar_variables == (name,)
    assert formula.specials[0].expression.label == name
    assert formula.find(f"center({name}):f({name})") is formula.terms[1]


def test_kinds_come_from_the_caller():
    assert parse_formula("y ~ wave(x, n=2)**2", {"wave": ["n"]}).terms[2].name == "wave(x):wave(x)"
    with pytest.raises(FormulaError, match="not allowed"):
        parse_formula("y ~ f(x)", {})


def test_find():
    formula = parse("y ~ f(x)**2 + f(x):age + C(g, contr.treatment('a (b')) + poly(z, 2)")
    assert formula.has_intercept and not parse("y ~ x - 1").has_intercept
    assert formula.scalar_variables == ("g", "z", "age")
    assert formula.find("`age` : f( x, k=3 )").name == "f(x):age"
    assert formula.find("Intercept").key == ()
    assert pickle.loads(pickle.dumps(formula)) == formula
    for name in ["f(x):f(z)", "f(x)**2", "(", 3]:
        with pytest.raises(FormulaError, match="no term"):
            formula.find(name)
    with pytest.raises(FormulaError, match=r"Did you mean 'f\(x\):age'"):
        formula.find("f(x):aeg")


@pytest.mark.parametrize(
    ("text", "message", "underlined"),
    [
        ("y ~ f(x, k=3) + f(x, k=4)", "both k=3 and k=4", "f(x, k=4)"),
        ("y ~ C(g, contr.sum):C(g, contr.poly)", "options once", "C(g, contr.poly)"),
        ("y ~ a + f(x, perod=3)", "Did you mean 'period'", "f(x, perod=3)"),
        ("y ~ f(x, k=n)", "must be a number", "f(x, k=n)"),
        ("y ~ f(x, z)", "one variable", "f(x, z)"),
        ("y ~ log(f(x))", "inside another call", "log(f(x))"),
        ("y ~ f(f(x))", "inside another call", "f(f(x))"),
        ("f(y) ~ x", "in the response", "f(y)"),
        ("y ~ f(center(x))", "not pointwise", "f(center(x))"),
        ("y ~ f(x^2)", r"with \*\*", "f(x^2)"),
        ("y ~ f(air temp)", "backticks", "f(air temp)"),
        ("y ~ temp.max", "backticks", "temp.max"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'", "sqr(x)"),
        ("y + z ~ x", "one response", "y + z"),
        ("y ~ x ~ z", "one ~", "~"),
        ("y ~ f(x", "never closed", "("),
        ("y ~ f(`x)", "not closed", "`"),
        ("y ~ a b", "operator", "b"),
        ("y ~ a:--b", "not an operator", ":--"),
        ("y ~ a + 1 | g", "brackets of its own", "|"),
        ("y ~ re(1 | g)", "brackets of its own", "|"),
        ("y ~ (1 + x || g)", "always estimated", "||"),
        ("y ~ (0 | g)", "Nothing varies", "0 | g"),
        ("y ~ (|g)", "Nothing varies", "|g"),
        ("y ~ (1 |a|b)", "no arithmetic", "a|b"),
        ("y ~ re(a*10 + b)", "no arithmetic", "a*10 + b"),
        ("y ~ re(a/2)", "no arithmetic", "a/2"),
        ("y ~ re(I(a/b))", "no arithmetic", "I(a/b)"),
        ("y ~ (1 |a + b)", "crossed", "a + b"),
        ("y ~ re(a, b)", "crossed", "a, b"),
        ("y ~ re(a/a)", "each variable once", "a/a"),
        ("y ~ re(my id)", "backticks", "my id"),
        ("y ~ nl(x, x)", "twice", "nl(x, x)"),
        ("y ~ const(1)", "intercept", "1"),
        ("y ~ f(const(x))", "whole term", "f(const(x))"),
        ("y ~ a + (b - 1)", "outside the brackets", "1"),
        ("y ~ 2*a", "not a term", "2"),
        ("y ~ 0", "No terms", "0"),
        ("y ~ f(x)**999999999", "from 1 to 20", "999999999"),
        ("y ~ (f(x)**9)**9", "order 20", "f(x)**9)**9"),
        ("y ~ (f(a)+f(b)+f(c)+f(d))**20", "too many terms", "f(a)+f(b)+f(c)+f(d))**20"),
    ],
)
def test_errors_point_into_the_formula(text, message, underlined):
    with pytest.raises(FormulaError, match=message) as error:
        parse(text)
    line, carets = str(error.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == underlined


@pytest.mark.parametrize(
    "code",
    [
        "print(x)",
        "I(x.real)",
        "I(__name__)",
        "np.cumsum(x)",
        "np.log(x, out=x)",
        "I(x[0])",
        "I((lambda: x)())",
        "I([a for a in x])",
        "I(x + 9**9**9)",
        "I(x * 'a')",
        "I(x + 1e999)",
        "poly(x, 10**9)",
        "poly(x, degree=1000000)",
        "bs(x, 1000000)",
        "center(x, _state=1)",
        "C(x, contr.sum.mro)",
        "C(x, contr.treatment(print(1)))",
        "log(poly(x, 2))",
        pytest.param("I(" + "-" * 4000 + "x)", id="deep"),
    ],
)
def test_the_allow_list_holds_for_typed_and_loaded_text(code):
    for attempt in (
        lambda: parse(f"y ~ {code}"),
        lambda: parse(f"y ~ f({code})"),
        lambda: parse(f"{code} ~ x"),
        lambda: Expression(code),
        lambda: Term("x", (), (code,)).key,
    ):
        with pytest.raises(FormulaError):
            attempt()


def test_long_formulas():
    assert len(names(" + ".join(f"x{i}" for i in range(400)))) == 401
    with pytest.raises(FormulaError, match="too deeply"):
        names(":".join("a" * 4000))


PIECES = "re( const( nl( | (1| f(x) f( C( I( log( poly( x g `a b` 'a' ** k= in"
NEAR_VALID = st.lists(st.sampled_from([*PIECES.split(), *"`'()[]+-*:/^~,.=012é>\\# \n"]), max_size=9).map(
    "".join
)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(
    st.text(max_size=20) | NEAR_VALID,
    st.sampled_from(
        ["{}", "y ~ {}", "y ~ f({})", "y ~ x*{}", "{} ~ x", "y ~ ({}|g)", "y ~ (1|{})", "y ~ const({})"]
    ),
)
def test_any_text_parses_or_raises_our_error(text, template):
    try:
        formula = parse(template.format(text))
    except FormulaError:
        return
    assert all(formula.find(term.name) is term for term in formula.terms)
    assert Expression(formula.response.text) == formula.response
