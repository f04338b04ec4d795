"""A tree of nodes as the JSON that the browser is sent, and the browser's events as calls to its handlers."""

import base64
import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np

from explorer.data.limits import check_size
from explorer.panels.nodes import Handler, Node

_FILE_PART = {"name": str, "size": int, "offset": int, "data": str}


class Event(NamedTuple):
    """A message from the browser. `number` counts a viewer's events, and `at` is the address of a node."""

    viewer: str
    number: int
    href: str
    at: str
    kind: str
    value: Any

    @classmethod
    def read(cls, message: Any) -> "Event | None":
        """None if a field is missing, or of the wrong type."""
        types = {"viewer": str, "number": int, "href": str, "at": str, "kind": str}
        if not _has_fields(message, types):
            return None
        return cls(**{name: message[name] for name in types}, value=message.get("value"))

    @property
    def is_later_part(self) -> bool:
        """Whether it brings a part of a file other than the first."""
        return self.kind == "file" and _has_fields(self.value, _FILE_PART) and self.value["offset"] > 0


class Wire:
    """The connection between one page and the browser tabs or notebook outputs that show it."""

    def __init__(self) -> None:
        self._tree: list[Any] = []
        self._controls: dict[str, Node] = {}  # By their addresses.
        self._sent: set[str] = set()
        self._uploads: dict[str, bytearray] = {}

    def put(self, root: Node) -> None:
        """Make `root` the tree that is sent next, and whose handlers answer events."""
        self._controls = {}
        self._tree = self._listed(root, "")
        self._uploads = {address: part for address, part in self._uploads.items() if address in self._controls}

    def _listed(self, node: Node, above: str) -> list[Any]:
        address, attributes = f"{above}/{node.key}" if node.key else above, node.attributes
        if node.handlers:
            while address in self._controls:
                address += "+"
            self._controls[address] = node
            attributes = {**attributes, "at": address, "on": list(node.handlers)}
        children = [child if isinstance(child, str) else self._listed(child, address) for child in node.children]
        return [node.tag, node.key, attributes, children]

    def encode(self, **fields: Any) -> str:
        """The tree and those fields. An array is named by a hash, and is sent only if the last frame lacked it."""
        arrays: dict[str, str] = {}
        named: set[str] = set()

        def name_of(array: np.ndarray) -> str:
            content = np.ascontiguousarray(array, "<f8").tobytes()
            name = hashlib.blake2b(content, digest_size=8).hexdigest()
            named.add(name)
            if name not in self._sent:
                arrays[name] = base64.b64encode(content).decode()
            return name

        tree = json.dumps(self._tree, default=name_of, separators=(",", ":"), allow_nan=False)
        self._sent = named
        fields |= {"arrays": sorted(named), "new_arrays": arrays, "is_receiving": bool(self._uploads)}
        return f'{{"tree":{tree},{json.dumps(fields)[1:]}'

    def forget_arrays(self) -> None:
        """Send every array with the next frame, for a viewer that has none."""
        self._sent = set()

    def dispatch(self, address: str, kind: str, value: Any) -> None:
        """Call a handler. The event is dropped if its control has gone, or could not have given that value."""
        node = self._controls.get(address)
        if node is None or kind not in node.handlers or not _could_give(node, kind, value):
            return
        handler = node.handlers[kind]
        if kind == "press":
            handler()
        elif kind == "file":
            self._receive_part(address, handler, **value)
        else:
            handler(value)

    def _receive_part(self, address: str, handler: Handler, name: str, size: int, offset: int, data: str) -> None:
        """A file comes in parts, since a large message would close the websocket."""
        content = self._uploads.pop(address, bytearray())
        if offset == 0:
            check_size(name, "bytes", size)
            content = bytearray()
        if offset != len(content):  # An earlier part was refused.
            return
        content += base64.b64decode(data)
        check_size(name, "bytes", len(content))
        if len(content) < size:
            self._uploads[address] = content
        else:
            handler(name, bytes(content))


def _could_give(node: Node, kind: str, value: Any) -> bool:
    """Handlers keep what they are given, so a value of another type could spoil every later frame."""
    match kind:
        case "enter" | "draft":
            return isinstance(value, bool if node.attributes.get("type") in ("checkbox", "radio") else str)
        case "slide":
            return value in map(str, range(int(node.attributes["min"]), int(node.attributes["max"]) + 1))
        case "file":
            return _has_fields(value, _FILE_PART) and len(value) == len(_FILE_PART)
        case "zoom":
            return _is_span(value)
        case "pick":
            return (
                isinstance(value, dict)
                and all(_is_number(value.get(name)) for name in ("x", "y", "aspect"))
                and all(_is_span(value.get(name)) for name in ("x_view", "y_view"))
            )
    return True


def _has_fields(value: Any, types: dict[str, type]) -> bool:
    return isinstance(value, dict) and all(isinstance(value.get(name), each) for name, each in types.items())


def _is_span(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
