"""Choosing how a file's values are laid out: a row for each time, times across the top, or a list."""

from contextlib import suppress

from engines.errors import InputError
from explorer.data.layout import Extent, Layout, find_layout
from explorer.data.lists import as_list
from explorer.data.records import Records
from explorer.data.wide import header_of_times, stacked

LAYOUTS = ("long", "wide", "list")


def arranged(
    records: Records, comments: Records, name: str, extent: Extent, missing: frozenset[str], layout: str | None
) -> Layout:
    """The table in `records`, with a row for each time. `layout` is one of `LAYOUTS`, or `None` to detect it."""
    is_wide = layout == "wide"
    if layout == "list" or (layout is None and not extent.header):
        if listed := as_list(extent.of(records), name, is_asked=layout == "list"):
            return listed
    if layout in (None, "wide") and extent.header is None and (line := header_of_times(records, is_wide)):
        table = None
        with suppress(InputError):  # If the line is no header after all, the usual reading reports its own fault.
            table = find_layout(records, comments, name, extent._replace(header=line), missing)
        if table and (long := stacked(table, name, missing, is_wide)):
            return long
    table = find_layout(records, comments, name, extent, missing)
    return table if layout == "long" else stacked(table, name, missing, is_wide) or table
