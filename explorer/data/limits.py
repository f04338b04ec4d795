"""How large a file may be. Each limit is checked before the memory that it guards is taken."""

import numpy as np

from engines.errors import InputError

LIMITS = {
    "bytes": 200_000_000,
    "bytes unpacked": 1_000_000_000,
    "rows": 5_000_000,
    "columns": 5_000,
    "cells": 20_000_000,
    "characters in a line": 1_000_000,
}
_CHUNK = 2**22


def check_size(name: str, what: str, count: int) -> None:
    """Refuse the file `name` if it has more of `what`, a key of `LIMITS`, than is allowed."""
    if count > LIMITS[what]:
        raise InputError(f"{name} has more than the limit of {LIMITS[what]:,} {what}. Keep only the part you need.")


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse the table `name` if it has too many rows, columns or cells."""
    for what, count in (("rows", rows), ("columns", columns), ("cells", rows * columns)):
        check_size(name, what, count)


def check_text(name: str, content: bytes) -> None:
    """Count the lines and separators of text that has not been decoded or split."""
    check_size(name, "rows", max(content.count(b"\n"), content.count(b"\r")))
    check_size(name, "cells", max(map(content.count, (b",", b";", b"\t", b"|"))))
    codes = np.frombuffer(content, np.uint8)
    spaces = (codes[start : start + _CHUNK + 1] == ord(" ") for start in range(0, len(codes), _CHUNK))
    check_size(name, "cells", sum(int(np.count_nonzero(each[:-1] & ~each[1:])) for each in spaces))
