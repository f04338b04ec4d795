"""Which column holds the time, how it is written, and which others complete it."""

from typing import Any

import numpy as np

from engines.model.data.clock import NANOSECONDS
from engines.model.data.table import Table
from explorer.data.dates import MONTHS, is_date, is_possible_date
from explorer.data.guessing import names
from explorer.data.guessing.columns import ENOUGH, Candidate, Profile, ranked, repeats
from explorer.data.numerals import is_number
from explorer.data.periods import fitting_weeks, period_of, year_and_number
from explorer.data.split_time import ROW, is_packed_clock, period_number
from explorer.data.time_formats import CLOCK, DURATION, PAIR, first_year, month_and_day, unpacked

Columns = dict[str, Profile]


def time_candidates(columns: Columns, kind: str, needs_year: bool = False) -> list[Candidate]:
    """Dates come first, then clocks and names such as "year", then numbers in order, and last the rows' numbers.

    `needs_year` says that a column of months, weeks or the like has been named.
    """
    numeric = [each for each in columns.values() if each.is_numeric and not each.is_index]
    found = []
    for column in columns.values():
        score = _declared_score(column, columns)
        if score is None and column.is_index:
            score = 1.5
        if score is None and column in numeric:
            score = _undeclared_score(column, numeric, kind)
        if score is not None:
            found.append(Candidate(score + 30 * (needs_year and column.is_whole(1678, 2261)), column.header))
    if numeric and ROW not in columns:
        found.append(Candidate(0.5, ROW))
    return ranked(found)


def _is_dated(column: Profile) -> bool:
    return column.is_mostly(lambda cell: not is_number(cell) and is_possible_date(cell))


def _declared_score(column: Profile, columns: Columns) -> float | None:
    """For a column whose cells or name say that it holds times."""
    is_named = column.is_named(names.TIME, names.YEAR, names.LESSER_TIME)
    formats = format_candidates(column, columns)
    time_format = formats[0].value if formats and formats[0].score > 0 else None
    if _is_dated(column) or time_format in ("year_week", "year_month", "year_quarter", "year_month_day"):
        score = 16.0 + 2 * is_named
    elif column.is_all(DURATION.fullmatch) or column.is_mostly(CLOCK.fullmatch):
        score = 10.0 + 2 * is_named
    elif time_format not in (None, "number"):
        score = 11.5 if is_named else 5.0
    elif is_named and (column.is_numeric or not column.sample):
        score = 10.0 if column.is_named(names.TIME, names.YEAR) else 7.0
        score += 4 * (column.is_ordered or column.rises_in_runs) - 2 * column.is_named("age|visit|season")
        score -= 3 * column.is_named(names.IDENTIFIER, names.FLAG)
    elif is_named:  # Its cells cannot be read, and the error should say so.
        score = 9.0 if column.is_named(names.DATE) or column.is_mostly(is_date) else 2.0
        return score if column.distinct > 1 or len(column.cells) == 1 else None
    else:
        return None
    parts = time_parts(column, columns, time_format)
    if parts and column.is_numeric:
        score = max(score, 14.5)
    if not parts and column.distinct == 1 < len(column.cells):
        # Rows may all be at one time, so a number that is called the time still beats any column that is not.
        is_called_time = column.is_numeric and time_format is None and column.is_named(names.TIME)
        score = 4.6 if is_called_time and not column.is_named(names.YEAR, names.DATE) else score - 17
    has_gaps = len(column.sample) < min(len(column.cells), 150) * 0.9
    return score - 5 * column.is_named(names.OTHER_TIME) - 5 * has_gaps


def _undeclared_score(column: Profile, numeric: list[Profile], kind: str) -> float | None:
    is_first, is_long = column is numeric[0], len(column.cells) >= ENOUGH
    if column.is_named(names.PLACE) or (column.distinct == 1 and is_long):
        return None
    if column.is_named(names.IDENTIFIER, names.SERIES):
        return 1.2 if column.is_ordered and column.distinct == len(column.cells) else None
    if column.is_ordered and (is_first or (is_long and 2 * column.distinct > len(column.cells))):
        return 4.5 if is_first else 3.0
    if is_first and kind == "events":
        return 4.5
    if column.rises_in_runs and len(numeric) > 1:
        return 2.8
    return 1.0 if is_first and len(numeric) > 1 else None  # The rows may be unsorted.


def format_candidates(column: Profile, columns: Columns) -> list[Candidate]:
    """The values of `time_format` that suit a column. There are none where the cells speak for themselves."""
    if not column.sample:
        return []
    if column.is_all(DURATION.fullmatch):
        return _clock_formats(column)
    if column.is_all(is_number):
        return _number_formats(column, columns)
    if column.is_all(lambda cell: not np.isnan(first_year(cell))) and column.distinct > 1:
        return [Candidate(1, "split_year")]
    if column.is_all(unpacked):
        return [Candidate(1, "year_month_day")]
    if column.is_all(year_and_number) and not period_of(column.sample[0]):
        last = max(parts[1] for cell in column.sample if (parts := year_and_number(cell)))
        is_weekly = column.is_named(names.WEEK) or (13 < last <= 53 and column.is_named(names.TIME, names.LESSER_TIME))
        return [Candidate(1, "year_week")] if is_weekly else []
    return _yearless_formats(column, columns)


def _clock_formats(column: Profile) -> list[Candidate]:
    matches = [match for cell in column.sample if (match := DURATION.fullmatch(cell))]
    is_pair = not any(match[2] or match[5] for match in matches)
    is_clock = column.is_all(CLOCK.fullmatch) and all(int(match[3]) <= 24 for match in matches)
    is_clock &= not column.is_named("(?:.* )?(?:elapsed|duration|since)(?: .*)?")
    found = [Candidate(2, "time_of_day" if is_clock else "duration")]
    if is_pair:
        if "mm:ss" in column.header.lower() or any(not match[4].isdigit() for match in matches):
            return [Candidate(2, "minutes_seconds")]
        if not is_clock or not int(matches[0][3]):
            found.append(Candidate(1.5, "minutes_seconds"))
    return found


def _number_formats(column: Profile, columns: Columns) -> list[Candidate]:
    """A number is taken for a date only under a name for a time, or in a first column that has no name."""
    if column.is_named(names.PARTS["month"]) and column.is_whole(1, 12):
        is_yearless = _named_part("day", column, columns) and not _has_year(columns)
        return [Candidate(1, "month_day")] if is_yearless else []
    if column.is_named(names.YEAR) and column.is_whole() and not _suits_dates(column):
        has_part = _named_part("month", column, columns) or _named_part("quarter", column, columns)
        return [Candidate(1, "decimal_year")] if has_part and not _has_year(columns, beside=column) else []
    is_day = column.is_named(names.PARTS["day"]) and column.is_whole(0, 10_000)
    if is_day and (_clock(column, columns) or _named_part("hour", column, columns)):
        return [] if _has_year(columns) or _named_part("month", column, columns) else [Candidate(1, "number")]
    is_named = column.is_named(names.TIME, names.LESSER_TIME, names.WEEK, names.QUARTER, "ym")
    if not is_named and not (column.is_named(names.UNNAMED) and column.header == column.raw.columns[0]):
        return []
    plain = Candidate(0, "number")
    if column.is_named(r".* (?:ns|us|s|secs?|seconds)|m?jd") and not column.is_named(names.EPOCH):
        return []
    if column.is_all(lambda cell: is_possible_date(unpacked(cell)) and "18" <= cell[:2] <= "20"):
        return [Candidate(2, "year_month_day"), plain]
    if column.is_whole(180_001, 210_053) and (numbers := column.present % 100).min() >= 1 and numbers.max() <= 53:
        if column.is_named(names.WEEK) or numbers.max() > 12:
            return [Candidate(2 if is_named else 0.5, "year_week"), plain]
        is_sure = column.is_named(".*(?:month|mm).*") or np.ptp(column.present) > 50
        return [Candidate(2, "year_month"), Candidate(0 if is_sure else 1.5, "year_week"), plain]
    is_quarterly = column.is_all(lambda cell: (parts := year_and_number(cell)) and 1 <= parts[1] <= 4)
    if is_quarterly and column.is_named(names.QUARTER):
        return [Candidate(2, "year_quarter"), plain]
    if column.is_within(10_000, 60_000) and column.is_named(names.DATE, "time|timestamp|day|month"):
        is_likely = column.is_named(names.DATE) and column.is_within(20_000, 60_000)
        if column.is_named(".*(?:julian|m?jd).*") or not (is_likely or column.is_within(30_000, 50_000)):
            return []
        return ranked([Candidate(0.5 if is_likely else -0.5, "spreadsheet_days"), plain])
    for time_format, scale in (("unix_seconds", 1), ("unix_milliseconds", 1000)):
        if column.is_named(names.EPOCH) and column.is_within(6e8 * scale, 2.5e9 * scale):
            return ranked([Candidate(-0.5 if column.is_named("t|time") else 2, time_format), plain])
    return []


def _yearless_formats(column: Profile, columns: Columns) -> list[Candidate]:
    has_names = column.is_all(lambda cell: any(word in MONTHS for word in names.words(cell).split()))
    if not has_names and not column.is_named(names.DATE, "day|month day"):
        return []
    if not column.is_all(PAIR.fullmatch):
        is_month = column.is_all(lambda cell: cell.lower().rstrip(".") in MONTHS) and not _has_year(columns)
        return [Candidate(1, "month_day")] if is_month else []
    pairs = [match.groups() for cell in column.cells[:400] if (match := PAIR.fullmatch(cell))]
    changes = (np.array(pairs)[1:] != np.array(pairs)[:-1]).sum(axis=0) if len(pairs) > 1 else np.zeros(2)
    first_is_quicker = bool(
        changes[0] > changes[1]
    )  # A day changes more often than its month, as a month than its year.
    found = [
        Candidate(1 + (first_is_quicker == (time_format == "day_month")) / 2, time_format)
        for time_format in (("month_day",) if has_names else ("month_day", "day_month"))
        if column.is_all(lambda cell, time_format=time_format: month_and_day(cell, time_format)[0])  # type: ignore[misc]
    ]
    if has_names and column.is_all(lambda cell: cell[0].isalpha() and cell[-2:].isdigit()):
        found.append(Candidate(3 if first_is_quicker else 0, "month_year"))
    return ranked(found)


def _suits_dates(years: Profile) -> bool:
    """Whether dates in nanoseconds can hold these years, and the time between them."""
    return years.is_whole(1678, 2261) and np.ptp(years.present) < 291


def _has_year(columns: Columns, beside: Profile | None = None) -> bool:
    return any(each is not beside and each.is_named(names.YEAR) and each.is_whole() for each in columns.values())


def _named_part(key: str, time: Profile, columns: Columns, after: str | None = None) -> str | None:
    """The first column that is named like a part of the time and holds such values. It may have to follow another."""
    headers = list(columns)
    for header in headers[headers.index(after) + 1 :][:1] if after else headers:
        column = columns[header]
        if column is time or not column.is_named(
            names.PARTS[key], *(["period"] if key in ("month", "quarter") else [])
        ):
            continue
        if column.is_named("period"):  # As in M01 or Q1.
            fits = column.is_all(lambda cell: cell[0].lower() == key[0] and period_number(cell))
        elif key in ("hour", "minute", "second"):
            fits = column.is_within(0, names.LARGEST_PART[key])
        else:
            fits = column.is_mostly(
                lambda cell: (
                    0 < period_number(cell) <= names.LARGEST_PART[key]
                    or (key == "month" and cell.lower()[:3] in MONTHS)
                )
            )
            fits |= column.is_whole(1, names.LARGEST_PART[key])
        if fits:
            return header
    return None


def _is_packed_clock(column: Profile) -> bool:
    return column.is_named("time|hour|hhmm|utc|gmt") and is_packed_clock(column.numbers)


def _clock(time: Profile, columns: Columns) -> str | None:
    clocks = [each for each in columns.values() if each is not time and each.is_all(CLOCK.fullmatch)]
    clocks += [each for each in columns.values() if each is not time and _is_packed_clock(each)]
    named = [each for each in clocks if each.is_named(names.TIME, names.PARTS["hour"], names.UNNAMED, "utc|gmt|clock")]
    return next((each.header for each in named or clocks if not each.is_named("sunrise|sunset|duration")), None)


def time_parts(time: Profile, columns: Columns, time_format: str | None) -> dict[str, str]:
    """The columns that complete a year, a month without a year, or a day."""
    if time_format == "month_day" and time.is_named(names.PARTS["month"]):
        found = {"day": _named_part("day", time, columns)}
    elif time_format == "decimal_year":
        parts = ((key, _named_part(key, time, columns)) for key in ("month", "quarter"))
        return next(({key: header} for key, header in parts if header), {})
    elif time.is_whole(1678, 2261) and time_format is None:
        found = _parts_of_year(time, columns)
        if not found.get("day"):
            return {key: header for key, header in found.items() if header}
    elif time_format in ("year_month_day", "number", "month_day", "day_month") or (
        time.is_all(lambda cell: is_date(cell) and not is_number(cell) and ":" not in cell and not period_of(cell))
    ):
        if time_format == "year_month_day" and len(time.sample[0]) > 8:
            return {}
        found = {}
    else:
        return {}
    if clock := _clock(time, columns):
        found["hour"] = clock
    elif hour := _named_part("hour", time, columns):
        minute = _named_part("minute", time, columns, after=hour)
        found |= {
            "hour": hour,
            "minute": minute,
            "second": minute and _named_part("second", time, columns, after=minute),
        }
    return {key: header for key, header in found.items() if header}


def _parts_of_year(year: Profile, columns: Columns) -> dict[str, str | None]:
    named = {key: _named_part(key, year, columns) for key in ("quarter", "month", "week", "day")}
    month, week, day = named["month"], named["week"], named["day"]
    if day and (month or not week or not columns[day].is_whole(1, 7)):
        return {"month": month if columns[day].is_whole(1, 31) else None, "day": day}
    if week and not (month and columns[week].is_whole(1, 5)):
        return {"week": week}
    if month or named["quarter"]:
        return {"month": month} if month else {"quarter": named["quarter"]}
    headers = list(columns)
    following = [columns[each] for each in headers[headers.index(year.header) + 1 :][:2]]
    if not year.is_named(names.UNNAMED) or not following or not repeats(year.codes):
        return {}
    second, third = following[0], following[-1]
    if second.is_whole(1, 12):
        if second.is_whole(1, 4) and year.distinct > 2 and not repeats(year.codes, second.codes):
            return {"quarter": second.header}
        has_days = third is not second and repeats(year.codes, second.codes) and third.is_whole(1, 31)
        return {"month": second.header, "day": third.header if has_days else None}
    if second.is_whole(1, 53) and second.present.max() >= 52 and year.distinct > 1:
        return {"week": second.header}
    return {"day": second.header} if second.is_whole(1, 366) else {}


def week_numbering(time: Profile, columns: Columns, keys: dict[str, Any]) -> str | None:
    """The value of `weeks`, if ISO weeks do not suit: by the name, and by which years have a week 53."""
    if (week := columns.get(keys.get("week") or "")) is not None and not np.isnan(time.numbers).any():
        pairs = list(zip(time.numbers.astype(int).tolist(), map(period_number, week.cells), strict=True))
    elif keys.get("time_format") == "year_week" or time.is_all(lambda cell: period_of(cell) == "week"):
        pairs = [parts for cell in set(time.cells) if (parts := year_and_number(cell))]
    else:
        return None
    if not pairs:
        return None
    fitting = fitting_weeks(*np.array(pairs).T)
    present = set(pairs)
    if ended := [
        year for year, number in present if number == 52 and (year, 53) not in present and (year + 1, 1) in present
    ]:
        # A year that runs from week 52 straight into the next one has no week 53.
        exact = [
            each for each in fitting if not any(each in fitting_weeks(*np.array([[year], [53]])) for year in ended)
        ]
        fitting = exact or fitting
    is_cdc = "cdc" in fitting and (week or time).is_named(names.CDC_WEEK)
    return "cdc" if is_cdc else None if fitting[0] == "iso" else fitting[0]


def unit_of_dates(table: Table) -> str:
    """About the usual gap between rows."""
    gaps = np.diff(np.unique(table.time).astype(np.int64).astype(float))
    gap = max(np.median(gaps), gaps.sum() / 1e5) if len(gaps) else NANOSECONDS["day"]
    fitting = [unit for unit, length in NANOSECONDS.items() if length <= 1.1 * gap and unit != "week"]
    return fitting[-1] if fitting else "millisecond"


def unit_of_clock(table: Table, time_format: str) -> str:
    """For times in seconds: the largest unit of which the table spans a few. A time of day reads best in hours."""
    span = np.ptp(table.time) if len(table) else 0
    if span >= 3 * 3600 or (time_format == "time_of_day" and span >= 600):
        return "hour"
    return "minute" if span >= 180 else "second"
