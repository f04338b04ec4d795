"""The page as a tree of HTML elements, and the few kinds of control that it is made of.

The whole tree is described again for each frame, and the browser changes only the elements that differ. A string in
the tree becomes a text node, so a user's words are never taken for markup.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

Handler: TypeAlias = Callable[..., Any]
Child: TypeAlias = "Node | str | None"


@dataclass(eq=False)
class Node:
    """One element.

    Attributes:
        key: Tells it from its siblings from one frame to the next. The keys from the root down are its address.
        handlers: What to call for each kind of event: "press" with no argument; "enter", "draft" and "slide" with the
            control's value; "file" with a name and its bytes; "pick" and "zoom" with a place in a plot; "dismiss"
            when a menu is to close.
    """

    tag: str
    attributes: dict[str, Any] = field(default_factory=dict)
    children: list["Node | str"] = field(default_factory=list)
    key: str = ""
    handlers: Mapping[str, Handler] = field(default_factory=dict)

    def walk(self) -> Iterator["Node"]:
        """This node and all that it holds, in the order of the page."""
        yield self
        for child in self.children:
            if isinstance(child, Node):
                yield from child.walk()

    @property
    def text(self) -> str:
        """All the words in it, with a line for each text node."""
        parts = (child if isinstance(child, str) else child.text for child in self.children)
        return "\n".join(filter(None, parts))


def element(
    tag: str, *children: Child, key: str = "", on: Mapping[str, Handler] | None = None, **attributes: Any
) -> Node:
    """A node. Empty children are left out, as are attributes that are None or False.

    `classes` sets the attribute `class`, and an underscore in any other name becomes a hyphen.
    """
    names = {name: "class" if name == "classes" else name.replace("_", "-") for name in attributes}
    given = {names[name]: value for name, value in attributes.items() if value is not None and value is not False}
    return Node(tag, given, [child for child in children if child], key, on or {})


def group(classes: str, *children: Child, **options: Any) -> Node:
    """A `div` with those classes of `static/page.css`."""
    return element("div", *children, classes=classes, **options)


def text(words: str, tone: str = "plain", **options: Any) -> Node | None:
    """A paragraph, or None if there are no words. `tone` is "plain", "muted", "value", "warning" or "error"."""
    return element("p", words, classes=tone, **options) if words else None


def button(
    label: str, action: Callable[[], Any] | None, classes: str = "button", key: str = "", **options: Any
) -> Node:
    """A button. One whose label changes needs a `key`, so that it keeps the focus."""
    on = {"press": action} if action else {}
    return element("button", label, classes=classes, type="button", key=key or label, on=on, **options)


def link(label: str, action: Callable[[], Any], **options: Any) -> Node:
    """A button that looks like a link."""
    return button(label, action, "link", **options)


def box(
    label: str, value: str, entered: Callable[[str], Any], drafted: Callable[[str], Any] | None = None, **options: Any
) -> Node:
    """A box for a line of text. It is `entered` on Enter or on leaving it, and `drafted` at each key."""
    on = {"enter": entered, "draft": drafted} if drafted else {"enter": entered}
    options = {"type": "text", "spellcheck": "false", "autocapitalize": "off", "autocomplete": "off", **options}
    return element("input", key=label, on=on, aria_label=label, value=value, **options)


def choice(
    label: str,
    titles: Mapping[str, str],
    value: str,
    chosen: Callable[[str], Any],
    disabled: Collection[str] = (),
    **options: Any,
) -> Node:
    """A drop-down list. `titles` has the words that are shown for each value."""

    def entered(new: str) -> None:
        if new in titles and new != value:
            chosen(new)

    entries = (element("option", title, value=each, disabled=each in disabled) for each, title in titles.items())
    return element("select", *entries, key=label, on={"enter": entered}, aria_label=label, value=value, **options)


def tick(label: str, checked: bool, ticked: Callable[[bool], Any], **options: Any) -> Node:
    """A check box with its words."""
    control = element("input", key=label, on={"enter": ticked}, checked=checked, **{"type": "checkbox", **options})
    return element("label", control, element("span", label), classes="tick", key=label)


def file_picker(label: str, received: Callable[[str, bytes], Any], classes: str = "link") -> Node:
    """Words that open the browser's file dialog, and on which a file can be dropped."""
    control = element("input", key="file", on={"file": received}, type="file", aria_label=label)
    return element("label", label, control, classes=f"picker {classes}", key=label)


class Folds:
    """Which folds are open. What a closed fold holds is not described at all."""

    def __init__(self) -> None:
        self._open: set[object] = set()

    def __contains__(self, name: object) -> bool:
        return name in self._open

    def open(self, name: object) -> None:
        self._open.add(name)

    def close(self, name: object) -> None:
        self._open.discard(name)

    def toggle(self, name: object) -> None:
        self._open ^= {name}

    def switch(self, name: object, title: str) -> Node:
        """The link that opens and closes the fold `name`."""
        is_open = name in self
        label = f"{'▾' if is_open else '▸'} {title}"
        return link(label, lambda: self.toggle(name), key=title, aria_expanded=str(is_open).lower())
