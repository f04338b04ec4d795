"""Expression trees as LaTeX."""

import re

from engines.model.expressions.functions import Opaque
from engines.model.expressions.syntax import HOLE, Tree

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = {*_LOWER.split(), *_UPPER.split()}
_BINDING = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 3, "^": 4}


def symbol(name: str) -> str:
    """`sigma_x` as a Greek letter with a subscript, `x1` likewise, and any other word upright."""
    if parts := re.fullmatch(r"(\w+)\[([\w,]+)\]", name):
        return f"{{{symbol(parts[1])}}}_{{{','.join(map(symbol, parts[2].split(',')))}}}"
    if parts := re.fullmatch(r"([A-Za-z]+)(?:_([A-Za-z0-9]+)|([0-9]+))", name):
        return f"{{{symbol(parts[1])}}}_{{{symbol(parts[2] or parts[3])}}}"
    if name == HOLE:
        return r"\square "
    if name in _GREEK:
        return f"\\{name} "
    plain = re.sub(r"[^\w ]", " ", name).replace("_", r"\_")  # A column's name must not become markup.
    return plain if len(plain) == 1 or plain.isdigit() else f"\\text{{{plain}}}"


def latex(tree: Tree, binding: int = 0) -> str:
    """`tree` typeset, in brackets if it binds less tightly than `binding`."""
    match tree:
        case ("number", value):
            text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value:.10g}")
            return f"({text})" if binding > 2 and "times" in text else text
        case ("name", name):
            return symbol(name)
        case ("+", left, ("neg", right)):
            text = latex(("-", left, right))
        case ("+" | "-", left, right):
            text = f"{latex(left)} {tree[0]} {latex(right, 1 if tree[0] == '+' else 2)}"
        case ("neg", operand):
            text = f"-{latex(operand, 2)}"
        case ("*", ("neg", left), right):
            return latex(("neg", ("*", left, right)), binding)
        case ("*", left, right):
            factor = latex(right, 2)
            text = latex(left, 2) + (r" \cdot " if factor[0].isdigit() else r"\,") + factor
        case ("/", left, right):
            text = f"\\frac{{{latex(left)}}}{{{latex(right)}}}"
        case ("^", base, power):
            text = f"{{{latex(base, 5)}}}^{{{latex(power)}}}"
        case ("sqrt", operand):
            text = f"\\sqrt{{{latex(operand)}}}"
        case ("abs", operand):
            text = f"\\left|{latex(operand)}\\right|"
        case (Opaque(name=name), *arguments):
            text = f"{symbol('f' if name == 'lambda' else name)}\\left({', '.join(map(latex, arguments))}\\right)"
        case _:
            text = f"\\operatorname{{{tree[0]}}}\\left({', '.join(latex(operand) for operand in tree[1:])}\\right)"
    return f"\\left({text}\\right)" if _BINDING.get(tree[0], 5) < binding else text
