import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engines.errors import InputError
from engines.model.expressions.formula import Directions, Formula
from engines.model.expressions.syntax import ARITY
from engines.model.expressions.typeset import latex

STATES = ("x", "y", "z")


def parse(text):
    return Formula.parse(text, STATES)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x^-1 + 1e-1", 0.6),
        ("lambda*`flow (m/s)`", 15),
        ("max(x, 3) - min(x, 3) + mod(7, x) + step(x - 2)", 3),
        ("softplus(1000) + sigmoid(-1000)", 1000),
        ("cos(pi)\n + 007", 6),
        ("1/0", math.inf),
        ("9^9^9", math.inf),
    ],
)
def test_values(text, value):
    assert parse(text).on_host({"x": 2.0, "lambda": 3.0, "flow (m/s)": 5.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "not allowed"),
        ("x.real", "not allowed"),
        ("x if y else z", "operator or a value is missing"),
        ("2x", r"write 2\*x"),
        ("2(x + 1)", r"\* in every product"),
        ("x // 2", "Cannot read"),
        ("exq(x)", "Did you mean 'exp'"),
        ("exp(x, y)", "takes 1"),
        ("exp(*x)", "Cannot read"),
        ("exp", "is a function"),
        ("(x", "brackets"),
        (" ", "empty"),
        ("1e999", "too large"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 3000 + "x", "limit"),
    ],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@pytest.mark.parametrize(
    ("text", "degree", "rank"),
    [
        ("a*sin(t)", 0, 1),
        ("(a*x - y)/exp(t)", 1, 1),
        ("0*x^3 + x", 1, 1),
        ("(x - y)^2", 2, 1),
        ("x*y", 2, 2),
        ("exp(a + x + 2*y - z)", math.inf, 1),
        ("exp(x + y) + 3*(x + y)", math.inf, 1),
        ("1/x + y", math.inf, 2),
        ("x^a", math.inf, 1),
    ],
)
def test_structure(text, degree, rank):
    assert (parse(text).degree, Directions.of(parse(text)).rank) == (degree, rank)


def test_typesetting_keeps_the_meaning_and_no_markup():
    assert latex(parse("-(x - (y - 1))^2/sigma_x").tree) == (
        r"\frac{-{\left(x - \left(y - 1\right)\right)}^{2}}{{\sigma }_{x}}"
    )
    assert latex(parse(r"`\href{a}$`").tree) == r"\text{ href a  }"


expressions = st.recursive(
    st.sampled_from([*STATES, "a", "0", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/^"), inner).map(lambda parts: "({} {} {})".format(*parts)),
        st.tuples(st.sampled_from(["exp", "-", "tanh", "abs"]), inner).map(lambda parts: "{}({})".format(*parts)),
    ),
    max_leaves=7,
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(expressions)
def test_what_is_read_off_a_tree_holds_for_its_values(text):
    formula, line = parse(text), np.linspace(0.3, 1.1, 7)
    scope = {"a": 0.7, "x": line, "y": 2 - line, "z": 0.5 * line + 0.2}
    values = np.broadcast_to(formula.on_host(scope), line.shape)
    if not np.isfinite(values).all():
        return
    tolerance = 1e-9 * (1 + np.abs(values).max())
    np.testing.assert_allclose(values - sum(part.on_host(scope) for part in formula.summands()), 0, atol=tolerance)
    if formula.degree <= 4:
        np.testing.assert_allclose(np.diff(values, int(formula.degree) + 1), 0, atol=tolerance)
    if formula.is_monotone:
        assert (np.diff(values) >= -tolerance).all() or (np.diff(values) <= tolerance).all()
    if formula.logarithm and (values > 0).all() and np.isfinite(formula.logarithm.on_host(scope)).all():
        np.testing.assert_allclose(np.exp(formula.logarithm.on_host(scope)) - values, 0, atol=tolerance)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.text(max_size=12) | st.lists(st.sampled_from([*"x1e.+-*/^(),` _", *ARITY]), max_size=10).map("".join))
def test_any_text_gives_a_value_or_our_own_error(text):
    try:
        formula = parse(text)
    except InputError as error:
        assert error.message
    else:
        assert formula.on_host(dict.fromkeys((*STATES, *formula.names), 1.0)).shape == ()
        assert latex(formula.tree)
