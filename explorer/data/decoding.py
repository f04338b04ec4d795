"""From the bytes of a file to its lines of text."""

import codecs
import re
import unicodedata

import charset_normalizer

from engines.errors import InputError
from explorer.data.limits import check_size, check_text

# The little-endian mark of UTF-32 begins with that of UTF-16, so it has to be tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or with a password",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"\x93NUMPY": "a NumPy array",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
}
# None of these uses a digit, a comma or a quote inside another character, so a wrong guess cannot change a number.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_WIDE_SIGN = re.compile(r"(?:(?<=\d)\uff0e|(?<!\w)[\uff0b\uff0d])(?=\d)")
_SAVE_AS_TEXT = "Save the table as CSV or tab-separated text."


def decode_lines(content: bytes, name: str, encoding: str | None, notes: list[str]) -> tuple[list[str], str]:
    """The lines of a text file, without their ends, and its encoding. A guessed one is reported in `notes`."""
    for signature, kind in _BINARY_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {kind}, not text. {_SAVE_AS_TEXT}")
    check_text(name, content)
    chosen = encoding or _unicode_encoding(content)
    if chosen is None:
        chosen = _code_page(content)
        notes.append(f"{name} is not UTF-8, and was read as {chosen}. Set the encoding if its letters look wrong.")
    try:
        text = content.decode(chosen)
    except UnicodeError:
        raise InputError(
            f'{name} is not valid {chosen} text. Save it as UTF-8, or set the encoding to its own, such as "cp1252".',
            ("encoding",),
        ) from None
    except (LookupError, ValueError):
        raise InputError(f'{chosen!r} is not a text encoding. Try "utf-8" or "cp1252".', ("encoding",)) from None
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if not text.isascii():  # Python reads full-width digits, but not the signs among them.
        text = _WIDE_SIGN.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    if _CONTROL.search(text):
        raise InputError(f"{name} holds binary data, not {chosen} text. {_SAVE_AS_TEXT}")
    # `splitlines` would also break at form feeds and the like, and its line numbers would not be an editor's.
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    check_size(name, "characters in a line", max(map(len, lines)))
    return lines, chosen


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # A table is mostly ASCII, which unmarked UTF-16 pads with a zero in every other byte.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if abs(even - odd) > min(len(content), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(content: bytes) -> str:
    """A table has too few letters for a sure guess, so lone accents and unit signs are taken as Western."""
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])[:20_000]
    western = not re.search(rb"[\x80-\xff]{3}", sample)
    guesses = (
        [] if western else [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)]
    )
    for encoding in [*guesses, "cp1252"]:
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
