"""Choosing how a file's values are laid out: a row for each time, times across the top, or a list."""

import re
from contextlib import suppress

from engines.errors import InputError
from explorer.data.cells import is_value
from explorer.data.headings import TIME_NAME, YEAR, YEAR_NAME, Across, is_in_order, times_across
from explorer.data.layout import Extent, Layout, find_layout
from explorer.data.lists import as_list
from explorer.data.records import Records
from explorer.data.wide import stacked

LAYOUTS = ("long", "wide", "list")


def arranged(
    records: Records, comments: Records, name: str, extent: Extent, missing: frozenset[str], layout: str | None
) -> Layout:
    """The table in `records`, with a row for each time. `layout` is one of `LAYOUTS`, or `None` to detect it."""
    is_wide = layout == "wide"
    may_be_list = layout == "list" or (layout is None and not extent.header)
    if may_be_list and (listed := as_list(extent.of(records), name, is_asked=layout == "list")):
        return listed
    if layout in (None, "wide") and extent.header is None and (line := _header_of_times(records, is_wide)):
        table = None
        with suppress(InputError):  # If the line is no header after all, the usual reading reports its own fault.
            table = find_layout(records, comments, name, extent._replace(header=line, may_stop_short=True), missing)
        if table and (long := stacked(table, name, missing, is_wide)):
            return long
    table = find_layout(records, comments, name, extent, missing)
    return table if layout == "long" else stacked(table, name, missing, is_wide) or table


def _header_of_times(records: Records, is_asked: bool) -> int | None:
    """The line that has times across it. Years and dates look like a row of data, so other rules would miss it."""
    for index, (line, cells) in enumerate(records.part(0, 100)):
        across = times_across(cells, is_asked)
        if across and is_in_order(across) and _is_header(across, records, index, is_asked):
            return line
        if sum(map(is_value, cells)) >= max(len(cells) / 2, 3):
            break
    return None


def _is_header(across: Across, records: Records, index: int, is_asked: bool) -> bool:
    """Whether the line at `index` differs from those around it as a header does."""

    def at_times(cells: list[str]) -> list[str]:
        return [cells[place] for place in across.headings if place < len(cells) and cells[place]]

    def fills_each_column(cells: list[str]) -> bool:
        return len(cells) == len(own) and len(set(at_times(cells))) == len(across.headings)

    own, below = records[index].cells, [record.cells for record in records.part(index + 1, index + 20)]
    if not below or (index and fills_each_column(records[index - 1].cells)):
        return False
    if fills_each_column(below[0]) and all(cell[0].isalpha() for cell in at_times(below[0])):
        return False  # A title that mentions years, above the real header.
    if is_asked:
        return True
    if across.part == "number":
        return TIME_NAME.fullmatch(own[0]) is not None or any(map(YEAR_NAME.fullmatch, own))
    if across.part == "year":
        cells = [cell for row in below for cell in at_times(row)]
        years = sorted({int(each.time) for each in across.headings.values()})
        is_consecutive = years[-1] - years[0] == len(years) - 1 >= 4 and not is_value(own[0])
        is_alone = sum(map(is_value, own)) <= len(across.headings)  # Other numbers on the line make it a row.
        return is_consecutive or (is_alone and 2 * sum(bool(re.fullmatch(YEAR, cell)) for cell in cells) < len(cells))
    return True
