"""Columns that are computed from others."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from engines.errors import InputError, within
from engines.model.data.table import Table
from engines.model.expressions.algebra import is_monotone
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import ARITY, Tree, names_in, operands, parse
from explorer.data.tables import RawTable

Values = Float[np.ndarray, " row"]


def with_derived(table: Table, raw: RawTable, expressions: Mapping[str, str]) -> Table:
    """`table`, which has the rows of `raw`, with a column for each expression. One may name those before it."""
    for name, text in expressions.items():
        with within(name):
            # These are functions only where they are called, so that a column may still be named diff.
            shifts = dict.fromkeys(re.findall(r"\b(lag|diff)\s*\(", text), 1)
            values, sides = _with_sides(parse(text, ARITY | shifts), table, raw)
        header = table.find(name) or name
        unreadable = {key: reason for key, reason in table.unreadable.items() if key != header}
        censored = {key: each for key, each in {**table.censored, header: sides}.items() if each.any()}
        table = replace(table, columns={**table.columns, header: values}, unreadable=unreadable, censored=censored)
    return table


def _with_sides(tree: Tree, table: Table, raw: RawTable) -> tuple[Values, Int[np.ndarray, " row"]]:
    """A monotone function of one censored column is censored too, as log(<0.05) is <log(0.05)."""
    names = [name for name in names_in(tree) if table.sides(name).any()]
    if not names:
        return _value(tree, table, raw), np.zeros(len(table), int)
    name, limits, sides = names[0], table.bounds(names[0]), table.sides(names[0])

    def at(cells: Values) -> Values:
        return _value(tree, table.filled(name, np.arange(len(table)), cells), raw)

    if len(names) > 1 or _has_shift(tree) or not is_monotone(tree, names):
        raise InputError(
            f"{name!r} has censored cells, so only a monotone function of it, such as log, can be derived."
        )
    values = at(limits)
    beyond = at(np.where(sides, limits + sides * 1e-6 * np.where(limits, np.abs(limits), 1), limits))
    if (is_flat := (sides != 0) & (beyond == values)).any():
        place = table.place(int(is_flat.argmax()))
        raise InputError(f"{name!r} is censored {place}, and this function of it is flat there, so it has no limit.")
    return values, np.sign(np.nan_to_num(beyond - values)).astype(int)


def _has_shift(tree: Tree) -> bool:
    return tree[0] in ("lag", "diff") or any(map(_has_shift, operands(tree)))


def _value(tree: Tree, table: Table, raw: RawTable) -> Values:
    if tree[0] == "number" or tree == ("name", "pi"):
        return np.full(len(table), Formula(tree, ()).on_host({}))
    if tree[0] == "name":
        return raw.numbers(tree[1]) if raw.find(tree[1]) and not table.find(tree[1]) else table.column(tree[1])
    operation = tree[0]
    given = [_value(each, table, raw) for each in tree[1:]]
    if operation in ("lag", "diff"):
        previous = _previous(table)
        operation = "-"
        given = [given[0], np.where(previous < 0, np.nan, given[0][previous])]
        if tree[0] == "lag":
            return given[1]
    scope = {str(index): each for index, each in enumerate(given)}
    values = Formula((operation, *(("name", key) for key in scope)), ()).on_host(scope)
    missing = np.isnan(given).any(axis=0)
    if (wrong := ~np.isfinite(values) & ~missing).any():
        row = int(wrong.argmax())
        shown = [f"{each[row]:g}" for each in given]
        step = f"{operation}({', '.join(shown)})" if operation.isalnum() else f" {operation} ".join(shown)
        raise InputError(
            f"{raw.name}, {raw.row_word} {raw.lines[row]}: {step} is not a finite number. "
            'Under Data, leave such rows out with "keep", or add the value to "missing".'
        )
    return np.where(missing, np.nan, values)


def _previous(table: Table) -> Int[np.ndarray, " row"]:
    """The row before each in time, within its series; -1 for a first one."""
    series = np.zeros(len(table)) if table.series is None else table.series
    order = np.lexsort((table.time, series))
    earlier, later = order[:-1], order[1:]
    follows = series[earlier] == series[later]
    if (tied := follows & (table.time[earlier] == table.time[later])).any():
        raise InputError(f"Two rows are {table.place(later[tied.argmax()])}, so lag and diff cannot order them.")
    previous = np.full(len(table), -1)
    previous[later[follows]] = earlier[follows]
    return previous
