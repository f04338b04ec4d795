"""Plain JAX functions in place of expressions. The names of a function's arguments say what it is given.

It is traced once. If it does only what an expression can, it becomes that expression's tree. Otherwise it stays
`Opaque`, and nothing is assumed of the operations that expressions lack.
"""

import hashlib
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from engines.errors import InputError
from engines.model.expressions.syntax import Tree, fits, operands, substituted
from engines.settings import function_label

UNKNOWN = "unknown"  # The operator, in an outline, of which nothing is known but the names that it depends on.

_SAME = "neg exp log log1p sqrt abs sin cos tan sinh cosh tanh atan lgamma min max"
_PRIMITIVES = {word: word for word in _SAME.split()}
_PRIMITIVES |= {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "logistic": "sigmoid"}


@dataclass(frozen=True)
class Opaque:
    """A traced function, as the operator of a tree. Those that compute the same are equal, and share compiled code."""

    digest: str
    name: str = field(compare=False)
    arguments: tuple[str, ...] = field(compare=False)
    outline: Tree = field(compare=False)
    traced: Callable[..., Any] = field(compare=False, repr=False)

    def __call__(self, *values: Any) -> Any:
        function = jnp.vectorize(self.traced) if values else self.traced
        return function(*(jnp.asarray(value, float) for value in values))

    def on_host(self, *values: Any) -> np.ndarray:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return np.asarray(self(*values))


def outlined(tree: Tree) -> Tree:
    """For the call of an opaque function, what is known of its structure; any other tree as it is."""
    if not isinstance(tree[0], Opaque):
        return tree
    return substituted(tree[0].outline, dict(zip(tree[0].arguments, tree[1:], strict=True)))


def is_opaque(tree: Tree) -> bool:
    """Whether any part of `tree` is a Python function, or is of unknown form."""
    return isinstance(tree[0], Opaque) or tree[0] == UNKNOWN or any(map(is_opaque, operands(tree)))


def arguments_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Those with no default."""
    try:
        listed = [each for each in inspect.signature(function).parameters.values() if each.default is each.empty]
    except (TypeError, ValueError):
        listed = None
    if listed is None or any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in listed):
        example = "as in lambda x, theta: -theta * x"
        raise InputError(f"A function's arguments must be named for states, parameters, columns or t, {example}.")
    return tuple(each.name for each in listed)


def tree_of(function: Callable[..., Any]) -> Tree:
    """The tree of a Python function, whose arguments name states, parameters or columns. It must give one real."""
    arguments = arguments_of(function)
    label = function_label(function)

    def scalar(*values: Any) -> Any:
        value = jnp.asarray(function(**dict(zip(arguments, values, strict=True))))
        if value.shape or jnp.iscomplexobj(value):
            raise InputError(f"{label} must give one real number, and gives {value.dtype}{list(value.shape)}.")
        return value.astype(float)

    names = [("name", name) for name in arguments]
    with jax.enable_x64(True):
        blanks = [jax.ShapeDtypeStruct((), np.float64)] * len(arguments)
        try:
            closed = jax.make_jaxpr(scalar)(*blanks)
            outline = _read(closed, [(name, frozenset([name])) for name in names])[0][0]
            if not is_opaque(outline):
                return outline

            def traced(*values: Any) -> Any:
                return jaxpr_as_fun(closed)(*values)[0]

            jax.eval_shape(jax.grad(lambda values: traced(*values)), blanks)
            digest = hashlib.sha256(jax.jit(traced, keep_unused=True).lower(*blanks).as_text().encode())
        except InputError:
            raise
        except Exception as error:  # The user's own code may raise anything.
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
            remedy = "Each argument is a JAX scalar: use jax.numpy, and jnp.where in place of if."
            raise InputError(f"JAX cannot trace and differentiate {label}. {remedy} ({cause})") from error
    for constant in closed.consts:  # Large ones may be left out of the text.
        digest.update(np.asarray(constant).tobytes())
    return (Opaque(digest.hexdigest(), label.partition("(")[0], arguments, outline, traced), *names)


_Known = tuple[Tree, frozenset[Tree]]  # A value's tree, and the names that it depends on.


def _unknown(names: frozenset[Tree]) -> _Known:
    return (UNKNOWN, *sorted(names)), names


def _number(value: float) -> Tree:
    return ("neg", ("number", -value)) if value < 0 else ("number", value)


def _constant(value: Any) -> _Known:
    is_plain = np.ndim(value) == 0 and not np.iscomplexobj(value) and math.isfinite(value)
    return (_number(float(value)), frozenset()) if is_plain else _unknown(frozenset())


def _read(closed: Any, inputs: Sequence[_Known]) -> list[_Known]:
    """What is known of each output of a closed jaxpr."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= dict(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))

    def of(variable: Any) -> _Known:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        given = [of(variable) for variable in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            found = _read(equation.params["jaxpr"], given)
        else:
            names = frozenset[Tree]().union(*(names for _, names in given))
            tree = _operation(equation, [tree for tree, _ in given])
            found = [(tree, names) if tree and fits(tree) else _unknown(names)] * len(equation.outvars)
        known |= dict(zip(equation.outvars, found, strict=True))
    return [of(variable) for variable in jaxpr.outvars]


def _operation(equation: Any, trees: list[Tree]) -> Tree | None:
    """The tree of one operation that gives a real scalar, if expressions have it."""
    if [(each.aval.shape, each.aval.dtype) for each in equation.outvars] != [((), np.float64)]:
        return None
    match equation.primitive.name:
        case "convert_element_type":
            return trees[0]
        case "integer_pow" | "square":
            return ("^", trees[0], _number(float(equation.params.get("y", 2))))
        case name:
            return (_PRIMITIVES[name], *trees) if name in _PRIMITIVES else None
