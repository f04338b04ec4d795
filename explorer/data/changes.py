"""Observations that a study adds to a table or removes from it, as `[data]` lists them. The file is never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from engines.errors import InputError, suggest, within
from engines.model.data.clock import describe, is_dated, stamps
from engines.model.data.table import Table
from engines.settings import FORMS, as_mapping, known_keys

Observation = dict[str, Any]
"""A `time`, and where they apply a `series`, a `mark`, and `values` by column."""

FORM = "observations"
_MOST = 1000
_SAME_DATE, _SAME_NUMBER = np.timedelta64(1000, "ns"), 1e-12


def _observation(entry: Any) -> Observation:
    given = known_keys(entry, ("time", "series", "mark", "values"))
    if "time" not in given:
        raise InputError('Each observation needs its "time", and may have "values" by column.')
    cleaned = {"time": FORMS["time"](given["time"])}
    for key in (key for key in ("series", "mark") if key in given):
        cleaned[key] = str(given[key]) if isinstance(given[key], int) else FORMS["text"](given[key])
    values = {column: FORMS["number"](value) for column, value in as_mapping(given.get("values", {})).items()}
    return cleaned | ({"values": values} if values else {})


def _observations(entries: Any) -> list[Observation]:
    if not isinstance(entries, list | tuple):
        raise InputError(f"Expected a list of observations, not {repr(entries)[:80]}.")
    if len(entries) > _MOST:
        raise InputError(f"At most {_MOST:,} observations can be listed. Change the file instead.")
    return [_observation(entry) for entry in entries]


FORMS[FORM] = _observations


def changed(
    table: Table, added: Sequence[Observation], removed: Sequence[Observation], series: Sequence[str] = ()
) -> Table:
    """The removals come first. `series` names those that exist even with no rows."""
    if not added and not removed:
        return table
    rowless = series
    series = list(dict.fromkeys([*series, *map(str, () if table.series is None else table.series)]))
    with within("removed"):
        for observation in removed:
            table = _without(table, observation)
    with within("added"):
        for observation in added:
            table = _with(table, observation, series)
    kept = {*rowless, *map(str, () if table.series is None else table.series)}
    if lost := [name for name in series if name not in kept]:
        raise InputError(f'That leaves series {lost[0]} with no rows. List it in "recorded" first.', ("removed",))
    return table


def _rows_at(table: Table, observation: Observation) -> Bool[np.ndarray, " rows"]:
    time = stamps([observation["time"]])[0]
    if len(table) and is_dated(time) != is_dated(table.time):
        kinds = ("a date", "numbers") if is_dated(time) else ("a number", "dates")
        raise InputError(f"The time {describe(time)} is {kinds[0]}, but the table's are {kinds[1]}.")
    gap = _SAME_DATE if is_dated(time) else _SAME_NUMBER * abs(time)
    rows = abs(table.time - time) <= gap if len(table) else np.zeros(0, bool)
    for key, labels in (("series", table.series), ("mark", table.marks)):
        if (labels is None) == (key in observation):
            fault = f"The table has no {key} column, so leave out" if labels is None else "Give"
            raise InputError(f"{fault} the {key} of the observation at time {describe(time)}.")
        if labels is not None:
            rows &= labels.astype(str) == observation[key]
    return rows


def _values(table: Table, observation: Observation) -> dict[str, float]:
    """By the table's own headers."""
    for column in (values := observation.get("values", {})):
        table.bounds(column)
    return {str(table.find(column)): value for column, value in values.items()}


def _filled(table: Table, row: int, values: Mapping[str, float]) -> Table:
    here = np.arange(len(table)) == row
    cells = {column: np.where(here, value, table.columns[column]) for column, value in values.items()}
    censored = {name: sides * ~(here & (name in values)) for name, sides in table.censored.items()}
    return replace(table, columns={**table.columns, **cells}, censored=censored)


def _without(table: Table, observation: Observation) -> Table:
    """With `values`, those cells become missing and the row stays, for its covariates. Else the row goes."""
    rows, values = _rows_at(table, observation), _values(table, observation)
    for column, value in values.items():
        rows &= np.isclose(table.columns[column], value, rtol=1e-9, atol=0)
    if not rows.any():
        raise InputError(
            f"The data have no such observation at time {describe(stamps([observation['time']])[0])} to remove. "
            "If they have changed since, restore them."
        )
    row = int(rows.argmax())
    if values:
        return _filled(table, row, dict.fromkeys(values, np.nan))
    return table.take(np.delete(np.arange(len(table)), row))


def _with(table: Table, observation: Observation, series: Sequence[str]) -> Table:
    """Values fill a row of that time which lacks them all, if there is one."""
    rows, values = _rows_at(table, observation), _values(table, observation)
    if "series" in observation and observation["series"] not in series:
        raise InputError(f"There is no series {observation['series']!r}.{suggest(observation['series'], series)}")
    if table.kind != "events":
        if not values:
            raise InputError(f"Give the values of the observation at time {observation['time']}, by column.")
        if (rows := rows & np.isnan([table.columns[column] for column in values]).all(axis=0)).any():
            return _filled(table, int(rows.argmax()), values)
    time = stamps([observation["time"]])
    return replace(
        table,
        time=np.append(table.time.astype(time.dtype), time),
        columns={name: np.append(cells, values.get(name, np.nan)) for name, cells in table.columns.items()},
        censored={name: np.append(sides, 0) for name, sides in table.censored.items()},
        series=None if table.series is None else np.append(table.series, observation["series"]),
        marks=None if table.marks is None else np.append(table.marks, observation["mark"]),
    )
