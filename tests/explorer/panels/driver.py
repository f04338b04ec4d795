"""A visitor with no browser, who sends a page the events that its script would."""

import base64
import json
from types import SimpleNamespace
from unittest import mock

from explorer import Explorer
from explorer.panels.nodes import Node

PATIENCE = 240
HREF = "http://localhost/apps"


def served(study=None, query=None, **options):
    """An `Explorer` that takes itself to be served, at an address with those keys."""
    panel = mock.Mock(state=mock.Mock(curdoc=SimpleNamespace(session_context=object())))
    with mock.patch.multiple("explorer.panels.explorer", pn=panel, _prepare_session=lambda: query or {}):
        return Explorer(study, **options)


def label_of(node):
    """A check box has its words beside it, and as its key."""
    return node.attributes.get("aria-label") or (node.key if node.tag == "input" else node.text)


class Driver:
    """Each action waits until all the work that it caused has ended, and has been drawn."""

    def __init__(self, explorer):
        self.explorer, self.frames, self._count = explorer, [], 0
        explorer._surface.param.watch(lambda event: self.frames.append(json.loads(event.new)), "frame")
        self.send(None, "greet")

    @property
    def study(self):
        return self.explorer.study

    @property
    def result(self):
        return self.explorer.result

    @property
    def session(self):
        return self.explorer._visit.session

    @property
    def board(self):
        return self.explorer._page.board

    @property
    def tree(self):
        return self.explorer._page.tree

    @property
    def status(self):
        return self.words("status")

    @property
    def errors(self):
        """Those above the plots."""
        return self.words("notice error")

    @property
    def warnings(self):
        """Those above the plots."""
        return "\n".join(filter(None, [self.words("notice warning"), self.words("warning", self.part("standing"))]))

    def parts(self, classes, within=None):
        """The nodes that have all of those classes."""
        nodes = (within or self.tree).walk()
        return [each for each in nodes if set(classes.split()) <= set(each.attributes.get("class", "").split())]

    def part(self, classes, key=None):
        (found,) = [each for each in self.parts(classes) if key in (None, each.key)]
        return found

    def words(self, classes, within=None):
        return "\n".join(each.text for each in self.parts(classes, within))

    def controls(self, label, within=None):
        nodes = (within or self.tree).walk()
        return [
            each for each in nodes if each.tag in ("button", "input", "select", "textarea") and label_of(each) == label
        ]

    def control(self, label, within=None):
        found = self.controls(label, within)
        assert len(found) == 1, f"{len(found)} controls are called {label!r}."
        return found[0]

    def value(self, label, within=None):
        return self.control(label, within).attributes["value"]

    def event(self, node, kind, value=None):
        self._count += 1
        at = "" if node is None else self._address(node)
        return {"viewer": "test", "number": self._count, "at": at, "kind": kind, "value": value, "href": HREF}

    def post(self, event):
        """Hand over an event, and do not wait."""
        self.explorer._frames.receive(json.loads(json.dumps(event)))

    def send(self, node, kind, value=None):
        assert node is None or (kind in node.handlers and not node.attributes.get("disabled"))
        self.post(self.event(node, kind, value))
        self.settle()
        assert self.frames[-1]["answered"]["test"] == self._count

    def settle(self):
        assert self.explorer._frames.wait(PATIENCE)

    def press(self, *labels, within=None):
        for label in labels:
            self.send(self.control(label, within), "press")

    def enter(self, label, value, within=None):
        self.send(self.control(label, within), "enter", value)

    def type(self, label, text):
        """Key by key, with no Enter."""
        for length in range(len(text) + 1):
            self.send(self.control(label), "draft", text[:length])

    def slide(self, label, notches):
        self.send(self.control(label), "slide", str(int(self.value(label)) + notches))

    def run(self):
        if self.control("Slow start").attributes.get("checked"):
            self.enter("Slow start", False)
        self.press("Run")

    def menu(self, title):
        """Open a menu of the header, if it is not open."""
        if self.control(title).attributes["aria-expanded"] == "false":
            self.press(title)
        return self.part("menu")

    def open_example(self, name):
        (entry,) = [each for each in self.parts("entry", self.menu("Gallery")) if each.key == name]
        self.send(entry, "press")

    def open_tab(self, title):
        """Gives its charts."""
        self.press(title, within=self.part("tab-heads"))
        assert not self.errors
        return self.board.tabs.charts

    def click(self, key, x, y=0.0, x_view=None):
        """In the figure with that key, such as "bands 0", which is zoomed to any `x_view`."""
        figure = self.figure(key)
        chart = figure.attributes["chart"]
        self.send(
            figure,
            "pick",
            {"x": x, "y": y, "x_view": x_view or chart["x_limits"], "y_view": chart["y_limits"], "aspect": 3},
        )

    def figure(self, key):
        (found,) = [each for each in self.tree.walk() if each.tag == "figure" and each.key == key]
        return found

    def upload(self, label, name, content, part_bytes=2**20):
        """Gives the number of parts that the page asked for."""
        for count, offset in enumerate(range(0, len(content), part_bytes), 1):
            self.send(self.control(label), "file", file_part(name, content, offset, part_bytes))
            if not self.frames[-1]["is_receiving"]:
                return count
        raise AssertionError("The page waits for more than the whole file.")

    def drop(self, name, content):
        """On the menu Open."""
        self.menu("Open")
        self.upload("Choose a file, or drop one here", name, content)

    def download(self, label):
        """The name and the content of what a button of the menu Save gives."""
        self.menu("Save")
        before = len(self.frames)
        self.press(label)
        (file,) = [frame["download"] for frame in self.frames[before:] if frame["download"]]
        return file["name"], base64.b64decode(file["data"])

    def _address(self, wanted):
        """As the last frame gave it."""
        for node, listed in _paired(self.tree, self.frames[-1]["tree"]):
            if node is wanted:
                return listed[2]["at"]
        raise AssertionError("That node is from an earlier frame.")


def file_part(name, content, offset=0, part_bytes=2**20):
    data = base64.b64encode(content[offset : offset + part_bytes]).decode()
    return {"name": name, "size": len(content), "offset": offset, "data": data}


def _paired(node, listed):
    yield node, listed
    for child, entry in zip(node.children, listed[3], strict=True):
        if isinstance(child, Node):
            yield from _paired(child, entry)
