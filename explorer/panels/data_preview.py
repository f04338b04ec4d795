"""What was understood of a file: how it was read, the role of each column, and the rows that were kept."""

from html import escape

import numpy as np
import panel as pn

from engines.errors import InputError
from engines.model.clock import describe
from engines.model.table import Table
from explorer.data.files import Files
from explorer.data.observations import TIME_PARTS, Source
from explorer.data.tables import RawTable
from explorer.panels import look

_MOST_COLUMNS, _ROWS = 30, 2
_STYLE = f"""
table {{ width: 100%; border-collapse: collapse; font: 13px {look.FONT}; color: {look.INK}; }}
table {{ background: {look.GROUND}; }}
th, td {{ padding: 3px 6px; text-align: left; border-bottom: 1px solid {look.RULE}; }}
td {{ max-width: 112px; overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }}
th, .unused {{ color: {look.MUTED}; font-weight: 400; }}
"""


class Preview:
    """It reads nothing while its fold is closed."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._wanted: tuple[Source | None, list[str]] = None, []
        self._shown: object = None
        self.summary, self.notes = look.Text(tone="muted"), look.Text(tone="muted")
        self.grid = pn.pane.HTML("", disable_math=True, stylesheets=[_STYLE], **look.WIDE)
        self.fold = look.Fold("what was read", [self.summary, self.grid, self.notes], self._draw)

    def show(self, source: Source | None, modelled: list[str]) -> None:
        """`modelled` are the names that the model uses."""
        self._wanted = source, modelled
        self.fold.switch.visible = bool(source and source.file)
        self.fold.body.visible = self.fold.is_open and self.fold.switch.visible
        self._draw()

    def _draw(self) -> None:
        source, modelled = self._wanted
        if not self.fold.is_open or source is None or not source.file:
            return
        if (state := (self._wanted, self._files.uploads.get(source.file))) == self._shown:
            return
        self._shown, raw, table, notes = state, None, None, list[str]()
        try:
            notes = (raw := self._files.raw(source)).notes
            table, notes = self._files.table(source)
        except InputError:
            pass  # The error is shown beside its control; here is what could be read in spite of it.
        self.summary.say(_summary(raw, table) if raw is not None else "The file could not be read.")
        self.grid.object = "" if raw is None else _grid(source, raw, table, modelled)
        self.notes.say(
            "\n".join(
                [
                    *notes,
                    "To change how it is read, open \N{LEFT DOUBLE QUOTATION MARK}more\N{RIGHT DOUBLE QUOTATION MARK}.",
                ]
            )
        )


def _summary(raw: RawTable, table: Table | None) -> str:
    reading = " \N{MIDDLE DOT} ".join(
        value if key in ("format", "encoding") else f"{key}: {value}" for key, value in raw.understood.items()
    )
    if table is None or not len(table):
        return f"{reading}\n{len(raw):,} rows"
    series = "" if table.series is None else f" in {len(np.unique(table.series)):,} series"
    span = f"from {describe(table.time.min())} to {describe(table.time.max())}"
    return f"{reading}\n{len(table):,} of {len(raw):,} rows kept{series}\n{span}"


def _grid(source: Source, raw: RawTable, table: Table | None, modelled: list[str]) -> str:
    named = {key: getattr(source, key) for key in ("time", *TIME_PARTS, "series", "group", "mark")}
    roles = {(table and table.find(name)) or raw.find(name): "modelled" for name in modelled}
    roles |= {raw.find(name): key for key, name in named.items() if name}
    units, numbers = raw.units | source.units, table.columns if table else {}
    headers = sorted(dict.fromkeys([*raw.columns, *numbers]), key=lambda header: header not in roles)
    rows = ["<tr><th>column</th><th>role</th><th>missing</th><th>first values</th></tr>"]
    for header in headers[:_MOST_COLUMNS]:
        if header in numbers:
            first, missing = [f"{each:.6g}" for each in numbers[header][:_ROWS]], np.isnan(numbers[header]).sum()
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
        texts = "".join(f'<td title="{each}">{each}</td>' for each in (escape(cell[:200]) for cell in cells))
        rows.append(f'<tr class="{"" if header in roles else "unused"}">{texts}</tr>')
    if len(headers) > _MOST_COLUMNS:
        rows.append(f'<tr class="unused"><td colspan="4">and {len(headers) - _MOST_COLUMNS:,} more</td></tr>')
    return f"<table>{''.join(rows)}</table>"
