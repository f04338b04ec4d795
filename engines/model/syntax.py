"""Users' expressions, parsed against an allow-list into trees of tuples. Their text is never executed.

A tree is `("number", value)`, `("name", name)`, or an operator or function followed by its operands.
"""

import ast
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

from engines.errors import InputError, suggest

Tree = tuple[Any, ...]

MAX_LENGTH = 4000
MAX_DEPTH = 150

_UNARY = "exp log log1p sqrt abs sin cos tan sinh cosh tanh atan sigmoid softplus step"
ARITY = dict.fromkeys(_UNARY.split(), 1) | {"min": 2, "max": 2, "mod": 2}
RESERVED = {"t", "pi", *ARITY}

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NAME = r"[^\W\d]\w*"
_PLACE = r"(?:\[[\w,]*\])?"  # Of an entry of an array.
_TOKEN = re.compile(rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|`([^`]+)`|({_NAME}{_PLACE})")


def check_name(name: str, what: str) -> None:
    """Refuse a name for a state or parameter that an expression could not refer to."""
    if not re.fullmatch(_NAME + _PLACE * (what == "parameter"), name) or name.endswith("[]"):
        raise InputError(f"{name!r} cannot name a {what}: use letters, digits and _, and begin with a letter.")
    if name in RESERVED:
        raise InputError(f"{name!r} cannot name a {what}: expressions already use that word.")


def parse(text: str, arity: dict[str, int] = ARITY) -> Tree:
    """The tree of `text`. A name in backquotes may hold any characters, as a column's name can."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    if not text.strip():
        raise InputError("The expression is empty.")
    leaves: list[Tree] = []

    def placeholder(match: re.Match[str]) -> str:
        # Python sees placeholders alone, so `lambda` is a fair name and `0x10` or `1_0` is not a number.
        leaves.append(("number", float(match[0])) if match["number"] else ("name", match[2] or match[3]))
        return f" _{len(leaves) - 1} "

    source = " ".join(_TOKEN.sub(placeholder, text).replace("\N{MINUS SIGN}", "-").replace("^", "**").split())
    if stray := re.search(r"[^-+*/(), _0-9]", source):
        raise InputError(f"Cannot read {text!r}: {stray[0]!r} is not allowed. The operators are + - * / and ^.")
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            root = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        unbalanced = source.count("(") != source.count(")")
        hint = "its brackets do not match" if unbalanced else "an operator or a value is missing (write 2*x, not 2x)"
        raise InputError(f"Cannot read {text!r}: {hint}.") from None

    def leaf(node: ast.Name) -> Tree:
        return leaves[int(node.id[1:])]

    def convert(node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise InputError(f"The expression is nested more than {MAX_DEPTH} deep.")
        match node:
            case ast.Name() if leaf(node) == ("number", math.inf):
                raise InputError(f"A number in {text!r} is too large.")
            case ast.Name() if leaf(node)[1] in arity:
                raise InputError(f"{leaf(node)[1]} is a function: write {leaf(node)[1]}(...).")
            case ast.Name():
                return leaf(node)
            case ast.UnaryOp(op=ast.USub()):
                return ("neg", convert(node.operand, depth + 1))
            case ast.UnaryOp(op=ast.UAdd()):
                return convert(node.operand, depth + 1)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return (_OPERATORS[type(node.op)], convert(node.left, depth + 1), convert(node.right, depth + 1))
            case ast.Call(func=ast.Name() as function, keywords=[]) if leaf(function)[0] == "name":
                name = leaf(function)[1]
                if name not in arity:
                    raise InputError(f"Unknown function {name!r}.{suggest(name, arity)}")
                if len(node.args) != arity[name]:
                    raise InputError(f"{name} takes {arity[name]} argument(s), and has {len(node.args)}.")
                return (name, *(convert(argument, depth + 1) for argument in node.args))
        raise InputError(f"Cannot read {text!r}: use numbers, names, functions and + - * / ^, with * in every product.")

    return convert(root, 0)


def operands(tree: Tree) -> tuple[Tree, ...]:
    return () if tree[0] in ("number", "name") else tree[1:]


def names_in(tree: Tree) -> tuple[str, ...]:
    """The names in `tree`, in order of first use."""
    if tree[0] == "name":
        return () if tree[1] == "pi" else (tree[1],)
    return tuple(dict.fromkeys(name for operand in operands(tree) for name in names_in(operand)))


def substituted(tree: Tree, meanings: Mapping[str, Tree]) -> Tree:
    """`tree` with some of its names replaced."""
    if tree[0] == "name":
        return meanings.get(tree[1], tree)
    return (tree[0], *(substituted(each, meanings) for each in operands(tree))) if operands(tree) else tree
