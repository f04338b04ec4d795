"""What the cells of a column look like, and the candidates that are weighed for a role."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from engines.errors import InputError
from explorer.data.cells import MISSING, is_flagged
from explorer.data.censored import split_bound
from explorer.data.guessing import names
from explorer.data.numerals import is_number
from explorer.data.records import even_sample
from explorer.data.tables import RawTable

CLOSE = 1.0  # A candidate whose score is within this of the best is offered beside it.
ENOUGH = 8  # With fewer rows, a pattern in the values may well be chance.


class Candidate(NamedTuple):
    """One way to fill a role. `value` is what the role's key would be set to."""

    score: float
    value: Any


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """The best first. Of equals, the earlier stays ahead."""
    return sorted(candidates, key=lambda each: -each.score)


class Profile:
    """One column, as the guesses see it. Nothing here fails on a faulty cell."""

    def __init__(self, raw: RawTable, header: str) -> None:
        self.raw, self.header = raw, header
        self.cells = raw.column(header).cells

    def is_named(self, *patterns: str) -> bool:
        return any(names.is_named(pattern, self.header) for pattern in patterns)

    @cached_property
    def sample(self) -> list[str]:
        """Cells from all over the column, none of them missing."""
        return [cell for cell in even_sample(self.cells) if cell.lower() not in MISSING]

    def is_mostly(self, test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.sample) > len(self.sample)

    def is_all(self, test: Callable[[str], Any]) -> bool:
        return bool(self.sample) and all(map(test, self.sample))

    @cached_property
    def _numerals(self) -> int:
        """How many of the sample are numbers, which may be censored or flagged."""
        return sum(is_number(split_bound(cell)[1]) or is_flagged(cell) for cell in self.sample)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, though some cells may be faulty."""
        return 0 < len(self.sample) <= 2 * self._numerals or bool(len(self.present))

    @cached_property
    def numbers(self) -> Float[np.ndarray, " row"]:
        """All NaN, if any cell is faulty."""
        if self._numerals or not self.sample:  # A long column of text is slow to fail.
            with suppress(InputError):
                return self.raw.bounds(self.header)[0]
        return np.full(len(self.raw), np.nan)

    @cached_property
    def present(self) -> Float[np.ndarray, " n"]:
        return self.numbers[~np.isnan(self.numbers)]

    @cached_property
    def codes(self) -> Int[np.ndarray, " row"]:
        """The same number, from 0, for each cell with the same text."""
        return pd.factorize(np.array(self.cells, object))[0]

    @property
    def distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    def is_within(self, low: float, high: float) -> bool:
        return bool(len(self.present)) and low <= self.present.min() and self.present.max() <= high

    def is_whole(self, low: float = -np.inf, high: float = np.inf) -> bool:
        return self.is_within(low, high) and bool((self.present == np.round(self.present)).all())

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the numbers only rise or only fall."""
        steps = np.diff(self.present)
        return bool(len(self.present)) and bool((steps >= 0).all() or (steps <= 0).all())

    @cached_property
    def rises_in_runs(self) -> bool:
        """Whether the numbers rise but for a few new starts, as the times of several series do."""
        steps = np.diff(self.present)
        return len(steps) >= ENOUGH and (steps > 0).sum() >= 3 * (steps < 0).sum() and (steps > 0).mean() > 0.6

    @cached_property
    def is_index(self) -> bool:
        """Whether it numbers the rows, as R and pandas do in a first column without a name."""
        if not self.is_whole(0) or self.distinct < len(self.cells):
            return False
        has_header = not all(names.is_named(names.UNNAMED, each) for each in self.raw.columns)
        is_blank = self.is_named(names.UNNAMED) and has_header and self.header == self.raw.columns[0]
        if self.is_named("index|idx|obs|s|no"):  # Also names for real data, so the values must bear them out.
            return self.counts_rows or (self.is_ordered and self.header == self.raw.columns[0])
        return is_blank or self.is_named(names.INDEX)

    @property
    def counts_rows(self) -> bool:
        return len(self.present) > 1 and bool((np.diff(self.present) == 1).all())


def profiles(raw: RawTable) -> dict[str, Profile]:
    """Of each column that has a name of its own."""
    repeated = set(pd.Index(raw.columns)[pd.Index(raw.columns).duplicated()])
    return {header: Profile(raw, header) for header in raw.columns if header not in repeated}


def joint_codes(*codes: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """The same number, from 0, for rows that agree in all of these."""
    joint = codes[0]
    for each in codes[1:]:
        joint = pd.factorize(joint * (each.max(initial=0) + 1) + each)[0]
    return joint


def repeats(*codes: Int[np.ndarray, " row"]) -> int:
    """How many rows agree with an earlier one in all of these."""
    return len(codes[0]) - len(np.unique(joint_codes(*codes)))
