"""Users' expressions, parsed against an allow-list into trees of tuples. Their text is never executed.

A tree is `("number", value)`, `("name", name)`, or an operator or function followed by its operands. The function
is a word of `ARITY`, or an `Opaque` one from Python.
"""

import ast
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from engines.errors import InputError, suggest

Tree = tuple[Any, ...]

MAX_LENGTH = 4000
MAX_DEPTH = 150  # Of brackets, and of the tree, in which each term of a sum is one level.
HOLE = "\N{WHITE SQUARE}"  # A name for what has yet to be typed.
_SHOWN = 36  # The characters of an expression that an error quotes.

_UNARY = "exp log log1p sqrt abs sin cos tan sinh cosh tanh atan sigmoid softplus step lgamma"
ARITY = dict.fromkeys(_UNARY.split(), 1) | {"min": 2, "max": 2, "mod": 2}
_ALSO_NAMES = {"lgamma"}  # Saved studies may have a parameter so called, for the log of a rate gamma.
RESERVED = {"t", "pi", *ARITY} - _ALSO_NAMES

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NAME = r"[^\W\d]\w*"
_PLACE = r"(?:\[[\w,]*\])?"  # Of an entry of an array.
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>`[^`]+`|{_NAME}{_PLACE})|(?P<sign>\*\*|[-+*/^(),\N{{MINUS SIGN}}])|(?P<stray>\S)"
)
_SPELLINGS = {"^": "**", "\N{MINUS SIGN}": "-"}


class _Token(NamedTuple):
    """`kind` is "number", "name", "stray", "end", or a sign as Python spells it."""

    kind: str
    word: str
    start: int
    end: int


def check_name(name: str, what: str) -> None:
    """Refuse a name for a state or parameter that an expression could not refer to."""
    pattern = _NAME + _PLACE if what == "parameter" else _NAME
    if not re.fullmatch(pattern, name) or name.endswith("[]"):
        raise InputError(f"{name!r} cannot name a {what}: use letters, digits and _, and begin with a letter.")
    if name in RESERVED:
        raise InputError(f"{name!r} cannot name a {what}: expressions already use that word.")


def pointer(text: str, start: int, end: int) -> str:
    """The part of `text` around a stretch of it, and under that a line of carets."""
    first = max(0, min(start - _SHOWN // 2, len(text) - _SHOWN))
    before = "…" if first > 0 else ""
    after = "…" if first + _SHOWN < len(text) else ""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[first : first + _SHOWN])
    indent = " " * (len(before) + start - first)
    carets = "^" * max(min(end, first + _SHOWN) - start, 1)
    return f"{before}{shown}{after}\n{indent}{carets}"


def pointer_to(text: str, name: str) -> str:
    """At the first use of `name`; empty if there is none."""
    uses = (token for token in _tokens(text) if token.kind == "name" and token.word == name)
    return next((pointer(text, token.start, token.end) for token in uses), "")


def _tokens(text: str) -> list[_Token]:
    found = [
        _Token(
            _SPELLINGS.get(each[0], each[0]) if each["sign"] else str(each.lastgroup), each[0].strip("`"), *each.span()
        )
        for each in _TOKEN.finditer(text)
    ]
    return [*found, _Token("end", "", len(text.rstrip()), len(text.rstrip()))]


def _fault(text: str, token: _Token, cause: str) -> InputError:
    carets = pointer(text, token.start, token.end)
    place = "at its end" if token.kind == "end" else f"at character {token.start + 1}"
    return InputError(f"Cannot read {carets.splitlines()[0]!r} {place}: {cause}", pointer=carets)


def _check(text: str, tokens: list[_Token], arity: Mapping[str, int]) -> None:
    """Refuse a stray character, or else the first token that is out of place."""
    if stray := next((token for token in tokens if token.kind == "stray"), None):
        raise _fault(text, stray, f"{text[stray.start]!r} is not allowed. The operators are + - * / and ^.")
    opened: list[int] = []  # The places of the brackets that are open, and for each the arguments so far.
    arguments: list[int] = []
    wants_value = True

    def called(place: int) -> _Token | None:
        return tokens[place - 1] if tokens[place - 1].kind == "name" else None

    for place, token in enumerate(tokens):
        kind = token.kind
        word = token.word
        cause = ""
        is_call = kind == "name" and tokens[place + 1].kind == "("
        follows_comma = tokens[place - 1].kind == ","
        if kind in ("number", "name", "(") and not wants_value:
            cause = "an operator or a value is missing. Put * in every product: write 2*x, not 2x."
        elif kind == "number" and math.isinf(float(word)):
            cause = "the number is too large."
        elif is_call and word not in arity:
            cause = f"{word!r} is no function, and a product needs its *.{suggest(word, arity)}"
        elif kind == "name" and word in arity and word not in _ALSO_NAMES and not is_call:
            cause = f"{word} is a function: write {word}(...)."
        elif kind == "(" and len(opened) == MAX_DEPTH:
            cause = f"brackets are nested more than {MAX_DEPTH} deep."
        elif kind == ")" and not opened:
            cause = "its brackets do not match. This one closes nothing."
        elif kind == "," and not (opened and called(opened[-1])):
            cause = "a comma only separates the arguments of a function. The decimal mark is a point."
        elif wants_value and kind in ("*", "/", "**", ",", ")", "end") and not (kind == ")" and follows_comma):
            cause = "a value is missing."
        if cause:
            raise _fault(text, token, cause)
        if kind == "(":
            opened.append(place)
            arguments.append(1)
        elif kind == ",":
            arguments[-1] += 1
        elif kind == ")":
            function = called(opened.pop())
            count = arguments.pop() - follows_comma
            if function and count != arity[function.word]:
                raise _fault(
                    text, function, f"{function.word} takes {arity[function.word]} argument(s), and has {count}."
                )
        wants_value = is_call or kind not in ("number", "name", ")")
    if opened:
        raise _fault(text, tokens[opened[-1]], "its brackets do not match. This one is never closed.")


def parse(text: str, arity: Mapping[str, int] = ARITY) -> Tree:
    """The tree of `text`. A name in backquotes may hold any characters, as a column's name can."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    if not text.strip():
        raise InputError("The expression is empty.")
    tokens = _tokens(text)
    _check(text, tokens, arity)
    too_deep = InputError(f"The expression is nested more than {MAX_DEPTH} deep. Each term of a sum counts as a level.")
    # Python sees placeholders alone, so `lambda` is a fair name and `0x10` or `1_0` is not a number.
    words = (f"_{place}" if each.kind in ("number", "name") else each.kind for place, each in enumerate(tokens[:-1]))
    try:
        root = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise too_deep from None

    def convert(node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise too_deep
        match node:
            case ast.Name():
                kind, word, *_ = tokens[int(node.id[1:])]
                return (kind, float(word) if kind == "number" else word)
            case ast.UnaryOp(op=ast.USub()):
                return ("neg", convert(node.operand, depth + 1))
            case ast.UnaryOp(op=ast.UAdd()):
                return convert(node.operand, depth + 1)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return (_OPERATORS[type(node.op)], convert(node.left, depth + 1), convert(node.right, depth + 1))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return (convert(function, depth)[1], *(convert(argument, depth + 1) for argument in node.args))
        raise InputError("Cannot read the expression: use numbers, names, functions and + - * / ^.")

    return convert(root, 0)


def rounded_off(text: str) -> str:
    """Text that is still being typed, with a `HOLE` for a last value that is missing and its brackets closed."""
    kinds = [token.kind for token in _tokens(text[: MAX_LENGTH + 1])[:-1]]
    lacks_value = not kinds or kinds[-1] not in ("number", "name", ")", "stray")
    hole = f" `{HOLE}`" if lacks_value else ""
    return text + hole + ")" * (kinds.count("(") - kinds.count(")"))


def fits(tree: Tree) -> bool:
    """Whether a tree that was composed, not typed, is within the limits of a typed one."""
    pending = [(tree, 0)]
    count = 0
    while pending and count <= MAX_LENGTH:
        tree, depth = pending.pop()
        count = count + 1
        if depth > MAX_DEPTH:
            return False
        pending += [(operand, depth + 1) for operand in operands(tree)]
    return count <= MAX_LENGTH


def operands(tree: Tree) -> tuple[Tree, ...]:
    """The subtrees of `tree`. A number or a name has none."""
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
