"""Notes on the guesses that were close: what was chosen, what else it could be, and the change that switches."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from engines.errors import InputError, Notice, Remedy
from engines.model.data.table import Table
from explorer.data.guessing import names
from explorer.data.guessing.columns import CLOSE, Candidate, repeats
from explorer.data.guessing.kind import counted_candidates
from explorer.data.guessing.series import further_key, mark_candidates
from explorer.data.guessing.time import format_candidates, time_candidates
from explorer.data.guessing.values import is_running_total
from explorer.data.intervals import COUNTED
from explorer.data.observations import Source
from explorer.data.roles import Roles
from explorer.data.split_time import ROW
from explorer.data.tables import RawTable
from explorer.data.time_formats import TIME_FORMATS

_MOST_RIVALS = 3


class Doubt(NamedTuple):
    """A close guess at `key`, which is one of `[data]` or else "column". Each remedy switches to another reading."""

    key: str
    text: str
    remedies: list[Remedy]

    def notice(self) -> Notice:
        """For a fit's warnings. It names the change too, since Python has no button."""
        where, value = self.remedies[0].where, self.remedies[0].value
        change = (
            f"remove {where[-1]}" if value is None else f"set {where[-1]} to {json.dumps(value, ensure_ascii=False)}"
        )
        return Notice(f"{self.text} To switch, {change}.", self.remedies[0])


def doubts(raw: RawTable, table: Table, source: Source, column: str | None) -> list[Doubt]:
    """The other readings that suit the file about as well as `source`, with `column` modelled."""
    roles, found = Roles(raw, source), list[Doubt]()
    is_settled = {
        "time": "time" in raw.roles,
        "series": bool(raw.roles),
        "column": "value" in raw.roles,
    }  # By the layout.
    with suppress(InputError):
        for each in (*_of_time(roles), *_of_series(roles, table), *_of_values(roles, table, column)):
            if each.remedies and not is_settled.get(each.key):
                found.append(each)
    return found


def _rivals(candidates: list[Candidate], chosen: Any, margin: float = CLOSE) -> list[Any]:
    close = [each.value for each in candidates if each.score >= candidates[0].score - margin]
    return [value for value in close if value != chosen][:_MOST_RIVALS]


def _doubt(source: Source, key: str, chosen: str, rivals: list[Any], words: Callable[[Any], str], verb: str) -> Doubt:
    """`chosen` is the note up to the rivals, and `verb` a button's label with {} for one of them."""
    where = ("likelihood", 0, key) if key == "column" else ("data", source.name, key)
    remedies = [Remedy(verb.format(words(each)), where, each) for each in rivals]
    named = list(map(words, rivals))
    listed = " or ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))
    return Doubt(key, f"{chosen} {listed}.", remedies)


def _of_time(roles: Roles) -> Iterator[Doubt]:
    source = roles.source

    def words(header: Any) -> str:
        return "the order of the rows" if header == ROW and ROW not in roles.columns else repr(header)

    candidates = time_candidates(roles.columns, source.kind)
    if candidates and candidates[0].score < 10:  # Between columns that are plainly times, little is at stake.
        rivals = _rivals(candidates, source.time)
    else:
        rivals = [each for each in _rivals(candidates, source.time) if roles.orders_rows_otherwise(each)]
    yield _doubt(
        source,
        "time",
        f"The time was taken from {words(source.time)}. It could be",
        rivals,
        words,
        "Take the time from {}",
    )
    if roles.time is not None and (formats := format_candidates(roles.time, roles.columns)):
        chosen = source.time_format or "number"
        said = f"Column {source.time!r} was read as {TIME_FORMATS[chosen]}. It could hold"
        yield _doubt(source, "time_format", said, _rivals(formats, chosen), TIME_FORMATS.__getitem__, "Read as {}")


def _of_series(roles: Roles, table: Table) -> Iterator[Doubt]:
    source = roles.source
    if roles.time is None:
        return
    series = roles.column(source.series)
    if series is not None:
        rivals = _rivals(roles.series_candidates(), series.header)
        rivals = [
            each
            for each in rivals
            if repeats(series.codes, roles.columns[each].codes) != repeats(series.codes)
            or roles.columns[each].distinct != series.distinct
        ]
        said = f"The rows were split into series by {series.header!r}. They could be split by"
        yield _doubt(source, "series", said, rivals, repr, "Split by {}")
    if source.kind == "events":
        if not source.mark:
            rivals = [each.value for each in mark_candidates(roles.others)][:_MOST_RIVALS]
            yield _doubt(
                source,
                "mark",
                "All events were taken as of one type. Types could come from",
                rivals,
                repr,
                "Take types from {}",
            )
        return
    known = [roles.time_codes, *([series.codes] if series else [])]
    if not source.keep and (key := further_key(roles.others, *known)) and key.header.isidentifier():
        labels = [each for each in dict.fromkeys(key.cells) if '"' not in each][:_MOST_RIVALS]
        where = ("data", source.name, "keep")
        remedies = [Remedy(f"Keep only {each!r}", where, f'{key.header} == "{each}"') for each in labels]
        text = f"Rows that differ in {key.header!r} were taken as repeated measurements of one thing. They may not be."
        yield Doubt("keep", text, remedies)


def _of_values(roles: Roles, table: Table, column: str | None) -> Iterator[Doubt]:
    source = roles.source
    values = roles.value_candidates(table)
    subject = column or roles.measured_column(table)
    kinds = _rivals(roles.kind_candidates(table, subject, is_chosen=False), source.kind)
    if source.kind == "events":
        if subject and not kinds:
            kinds = ["measurements"]
        said = f"Each row was read as one event. Instead, {subject!r} could be modelled as"
        yield _doubt(source, "kind", said, kinds if subject else [], str, "Read as {}")
        return
    if column is None:
        return
    said = f"Column {column!r} was read as {source.kind}. The rows could be"
    yield _doubt(source, "kind", said, kinds, str, "Read as {}")
    if source.derived or column not in table.columns:
        return
    yield _doubt(
        source,
        "column",
        f"Column {column!r} is modelled. It could be",
        _rivals(values, column, margin=2 * CLOSE),
        repr,
        "Model {}",
    )
    is_total = names.is_named(names.CUMULATIVE, column) or (
        names.is_named(names.COUNT, column) and is_running_total(table.columns[column], table)
    )
    if is_total and column.isidentifier():
        remedy = Remedy("Model its increases", ("data", source.name, "derived"), {"increase": f"diff({column})"})
        yield Doubt("derived", f"Column {column!r} looks like a running total, and is modelled as it stands.", [remedy])
    if source.kind == "counts":
        covers: dict[str | None, str] = {
            None: "an equal time",
        }
        covers.update(COUNTED.items())
        readings = counted_candidates(roles.without_interval(table), column, source.unit)
        rivals = _rivals(readings, source.counted, margin=float("inf") if source.counted else 4)
        said = (
            f"The rows are unevenly spaced, and each count was taken to cover {covers[source.counted]}. It could cover"
        )
        yield _doubt(source, "counted", said, rivals, covers.__getitem__, "Count over {}")
