"""Labels that are probably one label, typed in two ways."""

import unicodedata

from explorer.data.cells import Column, excerpt


def respelling_note(column: Column) -> str | None:
    """A note on two labels that differ only in case, width, spacing or a closing mark. They are still kept apart."""
    seen: dict[str, str] = {}
    for label in dict.fromkeys(column.cells):
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")
        if (other := seen.setdefault(plain, label)) != label and len(plain) > 2:
            first, second = (column.lines[column.cells.index(each)] for each in (other, label))
            return (
                f"Column {column.name!r} has {excerpt(other)} on {column.row_word} {first} and {excerpt(label)} on "
                f"{column.row_word} {second}, which were read as two labels. If they are one, spell them alike."
            )
    return None
