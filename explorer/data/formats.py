"""A file of any format as a `RawTable`. The format is told by the first bytes, whatever the file is called."""

from dataclasses import replace
from typing import Any

import numpy as np

from engines.errors import InputError
from explorer.data.layout import Layout
from explorer.data.limits import check_size
from explorer.data.tables import RawTable, read_table
from explorer.data.wide import stacked
from explorer.data.workbooks import sheet_text


def read_file(content: bytes, name: str, *, sheet: str | None = None, **options: Any) -> RawTable:
    """`options` are those of `read_table`. `sheet` picks a workbook's sheet, or a netCDF file's group."""
    check_size(name, "bytes", len(content))
    notes: list[str] = []
    if content.startswith(b"PK\x03\x04"):
        text = sheet_text(content, name, sheet, options.get("decimal"), notes)
        options.update(encoding="utf-8", separator="\t")
        table = read_table(text, name, **options)
        understood = {"format": "xlsx", "header": table.understood["header"]}
        if "layout" in table.understood:
            understood["layout"] = table.understood["layout"]
        return replace(table, notes=notes + table.notes, understood=understood)
    is_parquet = content.startswith(b"PAR1") and (content.endswith(b"PAR1") or content[4:5] == b"\x15")
    if sheet and not content.startswith(b"\x89HDF"):
        raise InputError(f"{name} has no sheets or groups.", ("sheet",))
    if not is_parquet and not content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return read_table(content, name, **options)

    from explorer.data import frames  # noqa: PLC0415 (Arrow is slow to import, and text needs none of it)

    frame = frames.read_parquet(content, name, notes) if is_parquet else frames.read_netcdf(content, name, sheet, notes)
    if frame.columns.empty:
        raise InputError(f"{name} has no columns.")
    cells = [frames.cells_of(frame[key]) for key in frame.columns]
    if options.get("decimal") == ",":  # It is meant for the columns of text.
        numeric = [frame[key].dtype.kind == "f" for key in frame.columns]
        cells = [[c.replace(".", ",") for c in own] if n else own for own, n in zip(cells, numeric, strict=True)]
    missing = frozenset(marker.strip().lower() for marker in options.get("missing", ()))
    found = Layout(
        tuple(frame.columns), cells, list(range(1, len(frame) + 1)), 1, {}, frame.attrs["units"], row_word="row"
    )
    understood = {"format": "Parquet" if is_parquet else "netCDF"}
    if (layout := options.get("layout")) == "list":
        raise InputError(f"{name} has columns of its own, so it cannot be read as a list.", ("layout",))
    if layout != "long" and (long := stacked(found, name, missing, is_asked=layout == "wide")):
        found, understood["layout"] = long, "wide"
    return RawTable(
        name,
        found.names,
        np.array(found.lines, dtype=np.int64),
        notes + found.notes,
        found.cells,
        "\t",
        options.get("decimal"),
        options.get("date_order"),
        missing,
        [],
        units=found.units,
        understood=understood,
        flags=options.get("flags"),
        roles=found.roles,
        row_word="row",
    )
