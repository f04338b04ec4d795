"""Where errors point, the limits, and properties of the parser."""

import random

import numpy as np
import pytest

from engines.errors import InputError
from engines.model.expressions.formula import Directions, Formula
from engines.model.expressions.syntax import MAX_DEPTH, MAX_LENGTH, parse, rounded_off
from engines.model.expressions.typeset import latex

PIECES = [
    *"xxy21+-*/^(()),. `",
    "**",
    "exp(",
    "max(",
    "1e3",
    "a[x,y]",
    "[",
    "é",
    "²",
    "٣",
    "\n",
    "\0",
    "\ud800",
    "\u2212",
]


@pytest.mark.parametrize(
    ("text", "marked", "place"),
    [
        ("-a*(x - 2beta)", "beta", "character 10"),
        ("a*(x + exp(y)", "(", "character 3"),
        ("a*x) + 1", ")", "character 4"),
        ("1 + exq(x)", "exq", "character 5"),
        ("1 + max(x)", "max", "character 5"),
        ("0,5*x", ",", "character 2"),
        ("x + * y", "*", "character 5"),
        ("x + ", " ", "its end"),
        ("x + " * 90 + "y $ " + "+ x" * 90, "$", "character 363"),
    ],
)
def test_an_error_points_at_its_place(text, marked, place):
    with pytest.raises(InputError, match=f"at {place}:") as refusal:
        parse(text)
    shown, carets = refusal.value.pointer.split("\n")
    assert shown[carets.index("^") : len(carets)] == marked and len(refusal.value.message) < 200


@pytest.mark.parametrize(
    "nested",
    [
        lambda depth: "(" * depth + "x" + ")" * depth,
        lambda depth: "tanh(" * depth + "x" + ")" * depth,
        lambda depth: "-" * depth + "x",
        lambda depth: "x" + "^x" * depth,
        lambda depth: "x" + "+x*y" * (depth - 1),
    ],
)
def test_the_greatest_depth_works_and_any_more_is_refused(nested):
    formula = Formula.parse(nested(MAX_DEPTH), ("x", "y"))
    assert np.isfinite(formula.on_host({"x": 1.0, "y": 1.0})) and latex(formula.tree) and Directions.of(formula).rank
    for depth in (MAX_DEPTH + 1, 600, MAX_LENGTH - 1):
        with pytest.raises(InputError, match=f"{MAX_DEPTH} deep|limit is 4,000"):
            parse(nested(depth))


def test_the_greatest_length_is_read_and_any_more_is_refused():
    assert parse("x".ljust(MAX_LENGTH)) == ("name", "x")
    with pytest.raises(InputError, match="limit is 4,000"):
        parse("x".ljust(MAX_LENGTH + 1))


def test_every_text_gives_a_value_or_an_error_that_points_into_it():
    generator, read = random.Random(0), 0
    for _ in range(20_000):
        text = "".join(generator.choices(PIECES, k=generator.randint(1, 9)))
        try:
            formula = Formula.parse(text, ())
        except InputError as error:
            assert error.pointer.endswith("^") or not text.strip(), text
        else:
            assert formula.on_host(dict.fromkeys(formula.names, 0.5)).shape == () and latex(formula.tree)
            read += 1
    assert read > 500


def test_every_start_of_an_expression_can_be_typeset():
    text = "-theta*(x - 2.5)^2/sqrt(1 + y) + `air temperature`"
    refused = []
    for length in range(text.index("`")):
        try:
            latex(parse(rounded_off(text[:length])))
        except InputError:
            refused.append(text[:length])
    assert refused == ["-theta*(x - 2.5)^2/sqrt"]
