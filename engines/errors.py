"""The errors that a user can cause, each with the place to mend it."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

Where = tuple[str | int, ...]


class Remedy(NamedTuple):
    """One change to a study that mends a fault: the words on its button, the place of the key, and its new value.

    `where` always starts at the top of the study file, as in `("method", "particles")`, `("data", 0, "kind")` or
    `("parameters", "tau", "start")`. Code that does not know which table or likelihood it serves leaves out the
    index, as in `("data", "kind")`, and `within` fills it in. If nothing does, the first is meant. A
    table of data may also go by its name, as in `("data", "quakes", "kind")`.
    """

    label: str
    where: Where
    value: Any


class Notice(str):
    """A warning, failure or refusal that may carry a `Remedy`.

    It is pickled and copied with its remedy. Any string made from it is plain, so use `reworded` to add to it, and
    `str` before storing it in a result.
    """

    remedy: Remedy | None

    def __new__(cls, text: str, remedy: Remedy | None = None) -> "Notice":
        notice = super().__new__(cls, text)
        notice.remedy = remedy
        return notice


class InputError(ValueError):
    """A study, table or setting that cannot be used.

    Args:
        message: What is wrong, and how to mend it.
        where: The path of the key at fault, such as `("likelihood", 0, "sd")`. The page puts the message beside that
            key's control.
        pointer: For a fault within an expression, two lines: the text, and carets under the fault.
        remedy: The one change of a setting that mends the fault. A `Notice` given as the message brings its own.
        unknown_name: The name at fault, if an expression names something that is no state, parameter or column.

    Example:
        try:
            study.check()
        except InputError as error:
            print(error.where, error.message)
    """

    def __init__(
        self,
        message: str,
        where: Where = (),
        pointer: str = "",
        remedy: Remedy | None = None,
        unknown_name: str | None = None,
    ) -> None:
        super().__init__(str(message))
        self.message = str(message)
        self.where = where
        self.pointer = pointer
        self.remedy: Remedy | None = remedy or remedy_of(message)
        self.unknown_name = unknown_name

    def __str__(self) -> str:
        place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in self.where).lstrip(". ")
        return f"{place}: {self.message}" if place else self.message

    def at(self, where: Where) -> "InputError":
        """A copy with another place, and no traceback."""
        return InputError(self.message, where, self.pointer, self.remedy, self.unknown_name)


def remedy_of(notice: object) -> Remedy | None:
    """The remedy that a message or an error carries, if any."""
    return notice.remedy if isinstance(notice, Notice | InputError) else None


def reworded(notice: str | InputError, text: str) -> Notice:
    """`text`, with the remedy of the message or error that it quotes."""
    return Notice(text, remedy_of(notice))


@contextmanager
def within(*where: str | int) -> Iterator[None]:
    """Put `where` in front of the path of any `InputError` raised inside.

    The place of its remedy is already whole, but for the index of a table or likelihood, which `where` may supply.
    """
    try:
        yield
    except InputError as error:
        error.where = where + error.where
        if error.remedy and len(where) > 1 and isinstance(where[1], int):
            section, *keys = error.remedy.where
            if section == where[0] and len(keys) == 1:
                error.remedy = error.remedy._replace(where=(section, where[1], *keys))
        raise


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the option nearest to `word` or else lists them."""
    by_lower_case = {option.lower(): option for option in options}
    if nearest := difflib.get_close_matches(str(word).lower(), by_lower_case, n=1):
        return f" Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = sorted(by_lower_case.values())
    return f" Choose from {', '.join(listed[:30])}{', ...' if len(listed) > 30 else ''}." if listed else ""


def in_full(number: float) -> str:
    """A number with as many digits as tell it from every other, so that a value never reads the same as its limit."""
    short = f"{number:g}"
    if float(short) == number and not 1e6 <= abs(number) < 1e15:
        return short
    return str(number if isinstance(number, int) else float(number)).removesuffix(".0")


def apart(value: float, limit: float, digits: int = 3) -> str:
    """A computed `value` to so many significant `digits`, or to as many more as keep it on its own side of `limit`."""
    rounded = (float(f"{value:.{count}g}") for count in range(digits, 18))
    return in_full(next((each for each in rounded if (each - limit) * (value - limit) > 0), value))


def listing(words: Iterable[str]) -> str:
    """`a`, `a and b`, or `a, b and c`."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def some(words: Sequence[str], most: int = 6) -> str:
    """A `listing` of the first few, and how many more there are."""
    return listing([*words[:most], f"{len(words) - most} more"] if len(words) > most else words)
