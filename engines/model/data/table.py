"""A table of observations, as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped

from engines.errors import InputError, suggest
from engines.model.data.clock import Stamps, describe

KINDS = ("measurements", "counts", "events")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows in any order, with NaN for a missing value. In a table of events each row is one event.

    `unreadable` holds, for each column that is not numeric, the error to give should the model name it. `history`
    holds the events before the window, which are no rows of this table.
    `censored` holds the `sides` of each column that has cells such as `<0.05`.
    """

    time: Stamps
    columns: Mapping[str, Float[np.ndarray, " rows"]] = field(default_factory=dict)
    kind: str = "measurements"
    name: str = "data"
    series: Shaped[np.ndarray, " rows"] | None = None
    marks: Shaped[np.ndarray, " rows"] | None = None
    unreadable: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, str] = field(default_factory=dict)  # The group of each series, such as its stimulus.
    censored: Mapping[str, Int[np.ndarray, " rows"]] = field(default_factory=dict)
    history: "Table | None" = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def headers(self) -> list[str]:
        return [*self.columns, *self.unreadable]

    @cached_property
    def types(self) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        """The distinct marks in order, and the place among them of each row's."""
        names, places = np.unique(np.asarray(self.marks).astype(str), return_inverse=True)
        return names.tolist(), places

    def find(self, name: str) -> str | None:
        """The header that `name` means: itself, or the only one that differs from it by letter case."""
        if name in self.headers:
            return name
        alike = [header for header in self.headers if header.strip().casefold() == name.strip().casefold()]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> Float[np.ndarray, " rows"]:
        """The values of a column. One with a censored cell is refused, so that no limit is taken for a value."""
        values = self.bounds(name)
        if self.find(name) in self.censored and (sides := self.sides(name)).any():
            row = int(np.flatnonzero(sides)[0])
            raise InputError(
                f"{name!r} is censored {self.place(row)}: {'<' if sides[row] < 0 else '>'}{values[row]:g}. Only the "
                "column of a Gaussian or log-normal likelihood may have such cells. Use one, or correct the cell."
            )
        return values

    def sides(self, name: str) -> Int[np.ndarray, " rows"]:
        """For each row: -1 if its cell says that the value is below a limit, 1 if above one, and otherwise 0."""
        return self.censored.get(str(self.find(name)), np.zeros(len(self), int))

    def bounds(self, name: str) -> Float[np.ndarray, " rows"]:
        """The values of a column, with the limit of each censored cell."""
        if (header := self.find(name)) is None:
            raise InputError(f"The table has no column {name!r}.{suggest(name, self.headers)}")
        if header in self.unreadable:
            raise InputError(self.unreadable[header])
        return self.columns[header]

    def take(self, rows: Int[np.ndarray, " n"]) -> "Table":
        return replace(
            self,
            time=self.time[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            censored={name: sides[rows] for name, sides in self.censored.items()},
            series=None if self.series is None else self.series[rows],
            marks=None if self.marks is None else self.marks[rows],
        )

    def split_at(self, start: Stamps) -> "Table":
        """The rows from `start` on, with any earlier ones as their `history`."""
        if not len(self) or not (is_earlier := self.time < start).any():
            return self
        return replace(self.take(np.flatnonzero(~is_earlier)), history=self.take(np.flatnonzero(is_earlier)))

    def with_history(self) -> "Table":
        """The rows of the `history`, and then its own."""
        if (past := self.history) is None:
            return self
        return replace(
            self,
            time=np.append(past.time, self.time),
            columns={name: np.append(past.columns[name], values) for name, values in self.columns.items()},
            series=None if past.series is None or self.series is None else np.append(past.series, self.series),
            marks=None if past.marks is None or self.marks is None else np.append(past.marks, self.marks),
            censored={name: np.append(past.sides(name), sides) for name, sides in self.censored.items()},
            history=None,
        )

    def place(self, row: int) -> str:
        """A row in words, for a message."""
        series = "" if self.series is None else f" of series {self.series[row]}"
        return f"at time {describe(self.time[row])}{series}"

    def rows_to_fill(self, name: str) -> Int[np.ndarray, " n"]:
        """The rows that a simulation gives a value: all of a new column, and the recorded ones of an old."""
        return np.flatnonzero(~np.isnan(self.bounds(name))) if self.find(name) else np.arange(len(self))

    def filled(self, name: str, rows: Int[np.ndarray, " n"], values: Shaped[np.ndarray, " n"]) -> "Table":
        column = np.full(len(self), np.nan)
        column[rows] = values
        header = self.find(name) or name
        censored = {key: sides for key, sides in self.censored.items() if key != header}
        return replace(self, columns={**self.columns, header: column}, censored=censored)
