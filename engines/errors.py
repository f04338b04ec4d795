"""The errors that a user can cause, each with the place to mend it."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

Where = tuple[str | int, ...]


class InputError(ValueError):
    """A study, table or setting that cannot be used.

    `where` is the path of the key at fault, such as `("likelihood", 0, "sd")`, so that the page can put the
    message beside its control. For a fault within an expression, `pointer` is two lines: the text, and carets.
    """

    def __init__(self, message: str, where: Where = (), pointer: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.where = where
        self.pointer = pointer

    def __str__(self) -> str:
        place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in self.where).lstrip(". ")
        return f"{place}: {self.message}" if place else self.message


@contextmanager
def within(*where: str | int) -> Iterator[None]:
    """Put `where` in front of the path of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.where = where + error.where
        raise


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the option nearest to `word` or else lists them."""
    by_lower_case = {option.lower(): option for option in options}
    if nearest := difflib.get_close_matches(str(word).lower(), by_lower_case, n=1):
        return f" Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = sorted(by_lower_case.values())
    return f" Choose from {', '.join(listed[:30])}{', ...' if len(listed) > 30 else ''}." if listed else ""


def listing(words: Iterable[str]) -> str:
    """`a`, `a and b`, or `a, b and c`."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def some(words: Sequence[str], most: int = 6) -> str:
    """A `listing` of the first few, and how many more there are."""
    return listing([*words[:most], f"{len(words) - most} more"] if len(words) > most else words)
