"""Settings that describe themselves.

A prior, likelihood or method is a frozen dataclass whose fields are made by `setting`. The study file, the
Param builders and the page's controls are all derived from those fields, so a default is stated once.
"""

import copy
import dataclasses
import datetime
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass
from functools import cache
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np

from engines.errors import InputError, Remedy, Where, in_full, suggest, within

FUNCTION_KEY = "Python function"  # In a study's text, a table with this key stands where a function was.
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Spec:
    """What one setting holds. `form` is a key of `FORMS`."""

    form: str
    doc: str
    default: Any = None
    required: bool = False
    example: Any = None
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    expert: bool = False
    by_state: bool = True  # In a prior, a list with as many entries as there are states has one for each.

    def clean(self, value: Any) -> Any:
        """`value` as plain Python data, or an `InputError` that says what is wrong with it."""
        if value is None:
            if self.required or self.default is not None:
                raise InputError(f"A value is needed. {self.doc}")
            return None
        value = FORMS[self.form](value)
        if self.choices and value not in self.choices:
            raise InputError(f"{value!r} is not a choice.{suggest(value, self.choices)}")
        if self.form in ("integer", "number") and not self.low <= value <= self.high:
            bound = f"at least {in_full(self.low)}" if value < self.low else f"at most {in_full(self.high)}"
            raise InputError(f"It must be {bound}, and is {in_full(value)}.")
        return value


def setting(form: str, doc: str, default: Any = MISSING, *, compiled: bool = True, **details: Any) -> Any:
    """Declare one key of a study file, as a field of a `Settings` dataclass.

    Args:
        form: What it holds: a key of `FORMS`, such as "number" or "formula".
        doc: A sentence of help, which the page and the error messages show.
        default: Its value when the key is absent. With none, the key is required.
        compiled: False if compiled code never reads it, so that changing it compiles nothing.
        **details: Further fields of `Spec`, such as `low`, `high`, `choices`, or the `example` for a new control.

    Returns:
        A dataclass field that carries the `Spec`.

    Example:
        particles: int = setting("integer", "How many particles to use.", 1000, low=2)
    """
    required = default is MISSING
    return _field(Spec(form, doc, None if required else default, required, **details), compiled)


def revised(base: Any, name: str, **changes: Any) -> Any:
    """A setting of `base` again, for a subclass, with parts of its `Spec` changed."""
    field = base.__dataclass_fields__[name]
    return _field(dataclasses.replace(field.metadata[""], **changes), field.compare)


def _field(spec: Spec, compiled: bool) -> Any:
    return dataclasses.field(default_factory=lambda: copy.deepcopy(spec.default), compare=compiled, metadata={"": spec})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base class of everything that is one table of a study file.

    A subclass is a frozen dataclass whose fields are made by `setting`. Each value is checked when one is made.

    Attributes:
        title: What the page calls it.
    """

    title: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            if (value := getattr(self, name)) is not None or spec.required or spec.default is not None:
                with within(name):
                    object.__setattr__(self, name, spec.clean(value))

    @classmethod
    @cache
    def specs(cls) -> Mapping[str, Spec]:
        """The `Spec` of each setting, by its key."""
        return {field.name: field.metadata[""] for field in dataclasses.fields(cls) if field.metadata}

    @classmethod
    def from_table(cls, table: Any) -> Self:
        """Make one from a table of a study file. An unknown key or a bad value raises an `InputError`."""
        return cls(**known_keys(table, list(cls.specs())))

    @classmethod
    def idle_keys(cls, values: Mapping[str, Any]) -> set[str]:
        """The keys that do not apply, given the unchecked `values` of them all. The page hides those that are empty."""
        return set()

    @classmethod
    def following(cls, key: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """The new values that other keys take when `key` is edited on the page, given the `values` after that edit."""
        return {}

    @classmethod
    def raising(cls, where: Where, present: float, wanted: float) -> Remedy | None:
        """The remedy of raising the setting at `where` to `wanted`, or to its limit. None if it is there already."""
        key = str(where[-1])
        if (value := min(wanted, cls.specs()[key].high)) <= present:
            return None
        return Remedy(f"Raise {key.replace('_', ' ')} to {value:,}", where, value)


def known_keys(table: Any, keys: Sequence[str]) -> dict[str, Any]:
    """`table` as a dict, provided that it has no key outside `keys`."""
    for key in as_mapping(table):
        if key not in keys:
            raise InputError(f"Unknown key {key!r}.{suggest(key, keys)}")
    return dict(table)


def _refuse(wanted: str, value: Any) -> InputError:
    return InputError(f"Expected {wanted}, not {repr(value)[:80]}.")


def as_mapping(value: Any) -> Mapping[str, Any]:
    """`value` itself if it is a table with text for keys. Otherwise it raises an `InputError`."""
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise _refuse("a table of names and values", value)
    for key in value:
        _text(key)
    return value


def _bound(value: Any) -> int | float:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise _refuse("a number", value)
    return int(value) if isinstance(value, Integral) and abs(int(value)) < 2**63 else _as_float(value)


def _as_float(value: Real) -> float:
    try:
        return float(value)
    except OverflowError:
        raise InputError("The number is too large.") from None


def _number(value: Any) -> int | float:
    if math.isinf(number := _bound(value)):
        raise _refuse("a finite number", value)
    return number


def _integer(value: Any) -> int:
    if (number := _number(value)) != int(number):
        raise _refuse("a whole number", value)
    return int(number)


def _instance(kind: type, wanted: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise _refuse(wanted, value)
        return value

    return check


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise _refuse("text", value)
    if _SURROGATE.search(value):  # No file could hold it.
        raise InputError(f"{value[:80]!a} is not valid Unicode.")
    return value


def function_label(function: Callable[..., Any]) -> str:
    """Its name and the arguments that it is given, as in `pull(x, theta)`."""
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip("<>")
    with suppress(TypeError, ValueError):
        listed = inspect.signature(function).parameters.values()
        return f"{name}({', '.join(each.name for each in listed if each.default is each.empty)})"
    return name


def _is_formula(value: Any) -> bool:
    """Text or a function. What a study's text has in place of a function is refused."""
    if isinstance(value, Mapping) and FUNCTION_KEY in value:
        raise InputError(
            f"This is the Python function {str(value[FUNCTION_KEY])[:80]}, whose code a study's text, link or script "
            "cannot hold. Type it as an expression, or run the Python that made the study."
        )
    return isinstance(value, str) or callable(value)


def _formula(value: Any) -> Any:
    return _text(value) if isinstance(value, str) else value if _is_formula(value) else _number(value)


def _time(value: Any) -> Any:
    return value if isinstance(value, datetime.date) else _text(value) if isinstance(value, str) else _number(value)


def _list(item: Callable[[Any], Any], length: int | None = None) -> Callable[[Any], list[Any]]:
    def check(value: Any) -> list[Any]:
        if not isinstance(value, list | tuple | np.ndarray) or length not in (None, len(value)):
            raise _refuse(f"a list of {length}" if length else "a list", value)
        return [item(entry) for entry in value]

    return check


def _table(item: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def check(value: Any) -> dict[str, Any]:
        cleaned = {}
        for key, entry in as_mapping(value).items():
            with within(key):
                cleaned[key] = item(entry)
        return cleaned

    return check


def _law(value: Any) -> dict[str, Any]:
    if missing := {"mean", "sd"} - set(known_keys(value, ["mean", "sd"])):
        raise InputError(f"The initial law needs its {' and '.join(sorted(missing))}.")
    return {
        key: entry if key == "sd" and entry == math.inf else _table(_formula)({key: entry})[key]
        for key, entry in value.items()
    }


def _formula_or(other: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: _formula(value) if _is_formula(value) or isinstance(value, Real) else other(value)


def _array(value: Any, depth: int = 3) -> Any:
    is_list = depth and isinstance(value, list | tuple | np.ndarray)
    return [_array(entry, depth - 1) for entry in value] if is_list else _formula(value)


def _number_or_list(value: Any) -> Any:
    return _list(_number)(value) if isinstance(value, list | tuple | np.ndarray) else _number(value)


FORMS: dict[str, Callable[[Any], Any]] = {
    "boolean": _instance(bool, "true or false"),
    "integer": _integer,
    "number": _number,
    "range": _list(_bound, 2),
    "text": _text,
    "column": _text,
    "table": _text,
    "network": _text,
    "names": _list(_text),
    "times": _list(_time),
    "span": _list(_time, 2),
    "spans": _table(_list(_time, 2)),
    "numbers": _table(_number_or_list),
    "array": _array,
    "time": _time,
    "labels": _table(_text),
    "formula": _formula,
    "limit": lambda value: value if _is_formula(value) else _bound(value),
    "formulas": _table(_formula),
    "quantities": _table(_formula),
    "reactions": _table(_formula),
    "pairs": _table(_formula),
    "formula or formulas": _formula_or(_table(_formula)),
    "rows": _table(_formula_or(_list(_formula))),
    "vector": _list(_formula),
    "matrix": _list(_list(_formula)),
    "laws": _table(_law),
}
