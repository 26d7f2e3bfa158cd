import math

import numpy as np
import pytest

from spade_jax.features import parse
from spade_jax.features.expression import find_term, parse_terms
from spade_jax.features.tree import split_list

X, Y = 0.7, 2.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x * y - y / x / 2", 1 + X * Y - Y / X / 2),
        ("-x^2", -(X**2)),
        ("2^x^2", 2**X**2),
        ("y**-x * 3", Y**-X * 3),
        ("x - -y - 1", X + Y - 1),
        ("y / -x * 2", Y / -X * 2),
        ("sin(2*pi*x) + ln(y)", math.sin(2 * math.pi * X) + math.log(Y)),
        ("atan2(x, y) * max(x, 1.5e0)", math.atan2(X, Y) * 1.5),
        ("`x` \u2212 .5", X - 0.5),
    ],
)
def test_values_agree_with_python(text, expected):
    assert parse(text)({"x": np.array([X]), "y": np.array([Y])}) == pytest.approx(expected)


def test_names_may_be_keywords_dotted_or_quoted():
    assert parse("yield + a.pin * `b, (c)` + λ").variables == ("yield", "a.pin", "b, (c)", "λ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not a function"),
        ("x[0]", "out of place"),
        ("x if y else 1", "operator is missing"),
        ("2x", r"products with \*"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("log(x, 2)", "one argument"),
        ("(x", "never closed"),
        ("x +", "missing at the end"),
        ("", "missing at the end"),
        ("9**9**9", "beyond the limit"),
        ("x + 1/0", "infinite"),
        ("(-8)^0.5", "undefined"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x^" * 500 + "x", "nested"),
        ("x+" * 500 + "x", "too long"),
        ("x" * 10**6, "too long"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_the_longest_expression_allowed_can_be_used():
    expression = parse("x+" * 200 + "x")
    assert expression({"x": np.ones(1)}) == 201
    assert expression.degree_in("x") == 1
    assert {expression: 1}[parse(expression.text)] == 1


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("q*p", "p * q", True),
        ("q*q*p", "p*q^2.0", True),
        ("sin(a + b)", "sin( b+`a` )", True),
        ("a/b", "b/a", False),
        ("a-b", "b-a", False),
        ("a-(b-c)", "a-b-c", False),
        ("-q^2", "(-q)^2", False),
        ("(q^2)^0.5", "q", False),
        ("2*q", "q", False),
    ],
)
def test_spellings_of_a_term(first, second, same):
    assert (parse(first).key == parse(second).key) == same


@pytest.mark.parametrize(
    ("text", "degree"),
    [("q", 0), ("-v/q", 1), ("v - q*v", 1), ("v + 1", None), ("(q*v)^2", 2), ("q^v", None)],
)
def test_degree_in_a_variable(text, degree):
    assert parse(text).degree_in("v") == degree


def test_lists_of_terms():
    assert split_list("a[max(x, y)], `(`, b,") == ["a[max(x, y)]", "`(`", "b"]
    assert find_term("p *q", parse_terms("1, q*p")) == 1
    with pytest.raises(ValueError, match="Separate terms with commas"):
        find_term("x", parse_terms("1 + x"))
    with pytest.raises(ValueError, match="are the same"):
        parse_terms("q*p, p*q")


def test_an_undefined_value_names_its_row_and_column():
    columns = {"x": np.array([1.0, np.nan, 1.0]), "y": np.array([3.0, 3.0, 1.0])}
    with pytest.raises(ValueError, match=r"row 2: column 'y' is 1, which gives log\(-1\)"):
        parse("x * log(y - 2)").on_rows(columns, 3)
    np.testing.assert_array_equal(parse("x^0").on_rows(columns, 3), [1, np.nan, 1])
