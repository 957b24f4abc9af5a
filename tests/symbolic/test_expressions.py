import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from hpcrom.errors import InputError
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression
from hpcrom.symbolic.parser import FUNCTIONS, MAX_DEPTH, MAX_LENGTH

repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=120)
POINT = {"a": 0.7, "b": 1.3, "x": 0.4, "y": -0.6}
leaves = st.sampled_from([*POINT, "2.0", ".5", "3.", "1e-1", "pi"])


def sources(*templates):
    """Texts made by filling the templates with each other."""

    def fill(inner):
        return st.builds(str.format, st.sampled_from(templates), inner, inner)

    return st.recursive(leaves, fill, max_leaves=10)


def value(source, **values):
    return Expression.parse(source)(values)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("8 - 4 - 2", 2),
        ("8 / 4 / 2", 1),
        ("1 / 2", 0.5),
        ("-2**2", -4),
        ("(-2)**2", 4),
        ("2**3**2", 512),
        ("2**-1 * 6", 3),
        ("2 * 3^2", 18),
        ("1 < 3 < 2", 0),
        ("(1 < 3) < 2", 1),
        ("1 or 0 and 0", 1),
        ("not 1 == 2", 1),
        ("not 0 and 0", 0),
        ("(2 > 1) + (3 > 1)", 2),
        ("SQRT(16) + Max(1, 2)", 6),
        ("atan2(1, 0)", math.pi / 2),
        ("log(exp(2)) * sign(-3) * abs(-4)", -8),
        ("\N{MINUS SIGN}3\N{SUPERSCRIPT TWO} \N{MULTIPLICATION SIGN}\N{NO-BREAK SPACE}2", -18),
        (5, 5),
    ],
)
def test_value(source, expected):
    assert value(source) == pytest.approx(expected)
    assert Expression.parse(source).scalar({}) == pytest.approx(expected)


@repeatable
@given(
    sources(
        *(f"{{}} {sign} {{}}" for sign in ("+", "-", "*", "/", "**", "<", ">=", "!=")),
        *("({})", "-{}", "+{}", "sin({})", "min({}, {})"),
    )
)
def test_arithmetic_agrees_with_python(source):
    try:
        expected = 1.0 * eval(source, {"pi": math.pi, "sin": math.sin, **POINT})
        actual = Expression.parse(source).scalar(POINT)
    except (ArithmeticError, TypeError):
        assume(False)
    except ValueError as error:
        # Python goes on with complex numbers, where an expression is undefined.
        assert not isinstance(error, InputError)
        assume(False)
    assert actual == pytest.approx(expected, rel=1e-12)
    assert value(source, **POINT) == pytest.approx(expected, rel=1e-9)


@repeatable
@given(
    st.recursive(
        st.sampled_from(["a < b", "a == b", "y < x < a", "b > x > a"]),
        lambda inner: st.builds(
            str.format, st.sampled_from(["{} and {}", "{} or {}", "not {}", "({})"]), inner, inner
        ),
        max_leaves=8,
    )
)
def test_logic_agrees_with_python(source):
    assert value(source, **POINT) == eval(source, dict(POINT))


@repeatable
@given(st.lists(st.sampled_from([*"ab1.e+-*/^(),<=!'_[ ", "not ", "sin", "max("]), max_size=12))
def test_any_text_is_a_number_or_an_input_error(pieces):
    try:
        expression = Expression.parse("".join(pieces))
    except InputError as error:
        assert "cannot read" in str(error)
    else:
        assert isinstance(expression(dict.fromkeys(expression.names, 0.5)), float)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("", "ends too soon"),
        ("(1 + 2", "ends too soon"),
        ("2 x", "unexpected 'x'"),
        ("0,5 * x", "decimals with a point"),
        ("sin(0,5)", "decimals with a point"),
        ("x = 0", "=="),
        ("x > 0 & y > 0", "'and'"),
        ("ln(x)", "unknown function 'ln'.*log"),
        ("max(1)", "takes 2"),
        ("sin", "operands"),
        ("1e999", "too large"),
        ("(x).real", r"unexpected '\.'"),
        ("open('file')", "unknown function"),
        pytest.param("1" * (MAX_LENGTH + 1), str(MAX_LENGTH), id="long"),
        pytest.param("(" * 900 + "1" + ")" * 900, f"{MAX_DEPTH} deep", id="brackets"),
        pytest.param("-" * 1900 + "1", f"{MAX_DEPTH} deep", id="signs"),
        pytest.param("1+" * 900 + "1", f"{MAX_DEPTH} deep", id="sum"),
        pytest.param("(0<" * 30 + "x" + "<1)" * 30, "operations", id="chains"),
    ],
)
def test_refusal_names_its_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        Expression.parse(source)


def test_arrays_broadcast_and_undefined_values_are_not_finite():
    result = value("a / sqrt(x)", a=np.array([[2.0], [4.0]]), x=np.array([4.0, 0.0, -1.0]))
    np.testing.assert_array_equal(result, [[1, np.inf, np.nan], [2, np.inf, np.nan]])


def test_expression_survives_json_and_pickle_after_use():
    expression = Expression.parse("a * sin(pi * x)")
    assert expression.scalar({"a": 2, "x": 0.5}) == 2
    assert expression.names == {"a", "x"}
    assert Expression.from_stored(json.loads(json.dumps(expression.tree))) == expression
    assert pickle.loads(pickle.dumps(expression)) == expression


def assert_derivative(source):
    expression, step = Expression.parse(source), 1e-6
    above, below = (expression({**POINT, "a": POINT["a"] + h}) for h in (step, -step))
    expected = pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-6)
    assert expression.derivative("a")(POINT) == [expected]


@pytest.mark.parametrize(
    "source",
    [
        *(f"{name}(a * a)" for name, count in FUNCTIONS.items() if count == 1),
        *(f"{name}({pair})" for name in ("min", "max", "atan2") for pair in ("a, b*a", "b, a")),
        *("a**a", "b**a", "(-a)**3", "b / a", "abs(-a)", "a * (a > x)", "b"),
    ],
)
def test_derivative_of_each_operation(source):
    assert_derivative(source)


@repeatable
@given(sources("{} + {}", "{} - {}", "({}) * {}", "{} / (2 + ({})**2)", "sin({})", "-tanh({})"))
def test_derivative_agrees_with_differences(source):
    assert_derivative(source)


@repeatable
@given(sources("{} + {}", "{} - {}", "({}) * {}", "-{}", "({})**2", "({}) / (a * cos(y))"))
def test_products_add_up_to_the_expression(source):
    expression = Expression.parse(source)
    products = expression.separated()
    assume(products is not None)  # Too many of them.
    for mu, x in products.items():
        assert mu.names.isdisjoint(COORDINATES)
        assert x.names <= set(COORDINATES)
    total = sum(mu(POINT) * x(POINT) for mu, x in products.items())
    assert total == pytest.approx(expression(POINT), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("source", "count"), [("0", 0), ("a * x + a * y", 1), ("(a + x)**8", 9)])
def test_equal_factors_share_a_product(source, count):
    assert len(Expression.parse(source).separated()) == count


@pytest.mark.parametrize(
    "source",
    [
        "sin(a * x)",
        "1 / (a + x)",
        "x**a",
        "x < a",
        "a * x * log(0)",
        "(a * x + b * y + 1)**8",
        pytest.param("(" * 12 + "a * x" + ")**8" * 12, id="powers of powers"),
    ],
)
def test_an_expression_that_is_no_short_sum_of_products_is_not_separated(source):
    assert Expression.parse(source).separated() is None


def test_a_formula_is_evaluated_as_it_was_written():
    expression = Expression.parse("0 * log(b)")
    assert expression.names == {"b"}
    assert np.isnan(expression({"b": -1.0}))


def test_formulas_combine_and_take_values_for_their_names():
    a, b = Expression.variable("a"), Expression.variable("b")
    assert ONE * a * ONE == a
    assert (a + b) * a / b == Expression.parse("(a + b) * a / b")
    assert (a + b).substituted({"a": b * b, "b": 2}) == Expression.parse("b * b + 2")


def test_a_separation_does_not_depend_on_earlier_ones():
    def products():
        return list(Expression.parse("(b + x) * (a + y) + a * b").separated().items())

    first = products()
    Expression.parse("y * a + x * b").separated()
    assert products() == first
