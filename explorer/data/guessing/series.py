"""Which column separates independent series, and which gives the types of events."""

import numpy as np
from jaxtyping import Int

from explorer.data.cells import MISSING
from explorer.data.guessing import names
from explorer.data.guessing.columns import Candidate, Profile, joint_codes, ranked, repeats

_MOST_TYPES = 10
_BLANKS = MISSING - {"-", "*", "none"}


def is_label(column: Profile) -> bool:
    """Whether it sorts the rows into a few groups, and leaves none out."""
    if not 1 < column.distinct <= len(column.cells) / 2:
        return False
    return not any(cell.lower() in _BLANKS for cell in set(column.cells))


def series_candidates(others: list[Profile], time: Int[np.ndarray, " row"]) -> list[Candidate]:
    """Columns that are named like one, or that tell apart the rows at each time. `time` has the same code for those."""
    ties, found = repeats(time), []
    if 10 * ties < len(time):  # A few ties are chance, and almost any column would tell them apart.
        ties = 0
    labels = [each for each in others if _may_be_series(each, bool(ties)) and is_label(each)]
    is_panel = bool(ties) and bool(labels) and not repeats(time, *(each.codes for each in labels))
    for column in labels:
        left = repeats(time, column.codes)
        is_key = bool(ties) and left <= ties / 50
        is_grouping = column.is_named(names.GROUPING, names.IDENTIFIER)
        if column.is_named(names.SERIES):
            score = 6.0 + 2 * is_key
        elif is_key and column.is_numeric and not is_grouping:
            if not _is_layout(column, time):
                continue
            score = 2.0
        elif is_key:
            score = 4.0 + is_grouping - 1.5 * column.is_numeric
        elif is_panel and 2 * ties >= len(time) and left < ties and (is_grouping or not column.is_numeric):
            score = 1.0 + is_grouping - left / ties  # One of several columns that are a key only together.
        else:
            continue
        found.append(Candidate(score, column.header))
    return ranked(found)


def _may_be_series(column: Profile, is_tied: bool) -> bool:
    if column.is_named(names.SERIES):
        return True
    if not is_tied or column.is_named(names.PLACE, names.COUNT, names.VALUE, names.FLAG):
        return False
    return not column.is_numeric or column.is_whole()


def _is_layout(column: Profile, time: Int[np.ndarray, " row"]) -> bool:
    """Whether numbers come in blocks, or with every time, as labels do and measurements do not."""
    is_in_blocks = np.count_nonzero(np.diff(column.codes)) == column.distinct - 1
    return len(time) >= 3 * column.distinct and (is_in_blocks or column.distinct * (time.max() + 1) == len(time))


def further_key(others: list[Profile], *known: Int[np.ndarray, " row"]) -> Profile | None:
    """A column of text that tells apart rows which the time and the series leave tied."""
    joint = joint_codes(*known)
    if 3 * (ties := repeats(joint)) < len(joint):
        return None
    labels = [each for each in others if not each.is_numeric and is_label(each)]
    best = min(labels, key=lambda each: repeats(joint, each.codes), default=None)
    return best if best is not None and repeats(joint, best.codes) < ties else None


def mark_candidates(others: list[Profile]) -> list[Candidate]:
    """Columns that are named like types of event, and have a few."""
    named = [each for each in others if each.is_named(names.MARK) and is_label(each)]
    return [Candidate(1, each.header) for each in named if each.distinct <= _MOST_TYPES]
