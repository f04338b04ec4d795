"""What was understood of a file: how it was read, the role of each column, and the rows that were kept."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from engines.errors import InputError
from engines.model.data.clock import describe
from engines.model.data.table import Table
from explorer.data.files import Files
from explorer.data.observations import TIME_PARTS, Source
from explorer.data.tables import RawTable
from explorer.panels.nodes import Node, element, group, text

_MOST_COLUMNS, _ROWS = 30, 2


def preview(files: Files, source: Source, modelled: Sequence[str]) -> Node:
    """`modelled` are the names that the model uses."""
    raw, table, notes = None, None, list[str]()
    with suppress(InputError):  # The error is shown beside its control. Here is what could be read in spite of it.
        raw = files.raw(source)
        notes = raw.notes
        table, notes = files.table(source)
    if raw is None:
        return group("stack", text("The file could not be read.", "muted"))
    notes = [*notes, "To change how it is read, open “more”."]
    parts = text(_summary(raw, table), "muted"), _grid(source, raw, table, modelled), text("\n".join(notes), "muted")
    return group("stack", *parts)


def _summary(raw: RawTable, table: Table | None) -> str:
    reading = " \N{MIDDLE DOT} ".join(
        value if key in ("format", "encoding") else f"{key}: {value}" for key, value in raw.understood.items()
    )
    if table is None or not len(table):
        return f"{reading}\n{len(raw):,} rows"
    series = "" if table.series is None else f" in {len(np.unique(table.series)):,} series"
    span = f"from {describe(table.time.min())} to {describe(table.time.max())}"
    return f"{reading}\n{len(table):,} of {len(raw):,} rows kept{series}\n{span}"


def _grid(source: Source, raw: RawTable, table: Table | None, modelled: Sequence[str]) -> Node:
    named = {key: getattr(source, key) for key in ("time", *TIME_PARTS, "series", "group", "mark")}
    roles = {(table and table.find(name)) or raw.find(name): "modelled" for name in modelled}
    roles |= {raw.find(name): key for key, name in named.items() if name}
    units, numbers = raw.units | source.units, table.columns if table else {}
    headers = sorted(dict.fromkeys([*raw.columns, *numbers]), key=lambda header: header not in roles)
    rows = [element("tr", *(element("th", head) for head in ("column", "role", "missing", "first values")))]
    for header in headers[:_MOST_COLUMNS]:
        if header in numbers:
            assert table is not None
            opening = zip(table.sides(header)[:_ROWS], numbers[header][:_ROWS], strict=True)
            first = [f"{('<', '', '>')[side + 1]}{value:.6g}" for side, value in opening]
            missing = np.isnan(numbers[header]).sum()
        elif table and roles.get(header) == "time":
            first, missing = list(map(describe, table.time[:_ROWS])), None
        else:
            is_whole = raw.columns.count(header) == 1 and (table is None or len(table) == len(raw))
            first, missing = list(raw.column(header).cells[:_ROWS]) if is_whole else [], None
        cells = [
            f"{header} ({units[header]})" if header in units else header,
            roles.get(header, "text" if table and header in table.unreadable else "unused"),
            "" if missing is None else f"{missing:,}",
            ", ".join("NA" if each in ("nan", "") else each for each in first),
        ]
        texts = (element("td", cell[:200], title=cell[:200]) for cell in cells)
        rows.append(element("tr", *texts, classes=None if header in roles else "unused"))
    if len(headers) > _MOST_COLUMNS:
        rest = element("td", f"and {len(headers) - _MOST_COLUMNS:,} more", colspan="4")
        rows.append(element("tr", rest, classes="unused"))
    return element("table", *rows, classes="preview")
