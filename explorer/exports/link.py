"""A study in an address: `?study=1.PAYLOAD`, where 1 is the format and the payload is JSON, by zlib and base64url.

Only the key `study` belongs to this module. Any other key of the query is left as it is.
"""

import base64
import json
import zlib
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit

from engines.errors import InputError
from explorer.builders.study import Study

KEY = "study"
FORMAT_VERSION = 1
# Bokeh repeats the query, encoded again, in a header of its websocket, and proxies commonly allow a header 8 kB.
MOST_CHARACTERS = 4000
MOST_UNPACKED = 200_000


class Linked(NamedTuple):
    """`uploads` names the files that the study's author had uploaded, which do not travel."""

    study: Study
    uploads: list[str]


def pack(text: str, uploads: Sequence[str] = ()) -> str:
    """The value of the key, for the text of a study."""
    content = json.dumps({"study": text, "uploads": list(uploads)}, separators=(",", ":")).encode()
    value = f"{FORMAT_VERSION}.{base64.urlsafe_b64encode(zlib.compress(content, 9)).decode().rstrip('=')}"
    if len(value) > MOST_CHARACTERS or len(content) > MOST_UNPACKED:
        raise InputError("This study is too long for a link, so a reload would lose it. Save the study as a file.")
    return value


def unpack(value: str) -> Linked:
    """The study has no folder, so it can name only samples and uploads."""
    version, _, payload = value.partition(".")
    if version.isdecimal() and len(version) < 6 and int(version) > FORMAT_VERSION:
        raise InputError(f"This link has format {int(version)}, from a newer Driftscope. Upgrade to open it.")
    damaged = InputError("This link is damaged or cut short. Ask for it again, or for the study as a file.")
    unpacker = zlib.decompressobj()
    try:
        content = unpacker.decompress(base64.urlsafe_b64decode(payload + "=="), MOST_UNPACKED + 1)
    except (ValueError, zlib.error):
        raise damaged from None
    if len(content) > MOST_UNPACKED:
        raise InputError(f"This link unpacks to more than {MOST_UNPACKED:,} bytes, the most that one may hold.")
    try:
        document = json.loads(content)
        text, uploads = document["study"], document["uploads"]
        for words in (text, *uploads):
            str.encode(words)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    if version != str(FORMAT_VERSION) or not unpacker.eof:
        raise damaged
    return Linked(Study.from_toml(text), list(uploads))


def address(page: str, value: str, **keys: str) -> str:
    """The address of a `page` with this study in it. Bokeh's own keys would hand over the session, and are left out.

    `keys` replace the page's own, or if they are empty remove them.
    """
    parts = urlsplit(page)
    keys = {**keys, KEY: value}
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    others = [(key, each) for key, each in pairs if key not in keys and not key.startswith("bokeh-")]
    query = urlencode([*others, *((key, each) for key, each in keys.items() if each)], safe=",")
    return parts._replace(query=query, fragment="").geturl()
