"""The menus of examples and of lessons."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import PureWindowsPath
from typing import Any

from explorer import gallery
from explorer.builders.study import Study
from explorer.exports.carried import is_pasted
from explorer.lessons import titles
from explorer.panels.nodes import Child, Node, box, element, group, text
from explorer.session.visit import Visit


def study_name(study: Study) -> str:
    """Its title or, if it has none, what its data are."""
    file = study.data[0].values()["file"]
    if study.title:
        return str(study.title)
    if file and not study.simulate:
        return "Pasted data" if is_pasted(str(file)) else PureWindowsPath(str(file)).stem
    kinds = " + ".join(each.settings.kind for each in study.priors)
    return f"{'Simulated' if study.simulate else 'Untitled'} {kinds}".replace("_", " ")


class Gallery:
    """`chosen` is called once something has been opened."""

    def __init__(self, visit: Visit, chosen: Callable[[], None]) -> None:
        self._visit, self._chosen, self._query = visit, chosen, ""

    def examples(self) -> list[Child]:
        """A box to search in, any studies that were put aside, and the examples by group."""
        keep, hint = partial(setattr, self, "_query"), "Search by paper, method or likelihood, such as Hawkes or EP"
        lines: list[Child] = [box("Search the gallery", self._query, keep, keep, type="search", placeholder=hint)]
        visit, found = self._visit, gallery.search(self._query)
        if visit.put_aside and not self._query.strip():
            entries = [
                self._entry(
                    str(each.study.name),
                    study_name(each.study),
                    partial(visit.bring_back, each),
                    "As you left it, with its fit." if each.has_result else "As you left it.",
                )
                for each in visit.put_aside
            ]
            lines.append(_shelf("Put aside", entries))
        for title, members in itertools.groupby(found, lambda example: example.group):
            examples = list(members)
            cards = [self._example(each) for each in examples] if self._query.strip() else self._folded(examples)
            lines.append(_shelf(title, cards))
        return [*lines, None if found else text("No example matches all of those words.", "muted")]

    def lessons(self) -> list[Child]:
        numbered = enumerate(titles().items(), 1)
        return [self._entry(name, f"{n}. {title}", partial(self._visit.teach, name)) for n, (name, title) in numbered]

    def _example(self, example: gallery.Example, is_brief: bool = False) -> Node:
        facts = [example.duration, example.methods[0], *example.likelihoods[:1], example.paper]
        action = partial(self._visit.open_example, example.name)
        return self._entry(example.name, example.title, action, example.line, " · ".join(filter(None, facts)), is_brief)

    def _folded(self, examples: list[gallery.Example]) -> list[Node]:
        """A card for each example that is no variant, with the titles of its variants beneath it."""
        families = []
        for head in (each for each in examples if not each.variant_of):
            variants = [self._example(each, is_brief=True) for each in examples if each.variant_of == head.name]
            families.append(group("family", self._example(head), *variants, key=head.name))
        return families

    def _entry(
        self, key: str, title: str, action: Callable[[], None], line: str = "", facts: str = "", is_brief: bool = False
    ) -> Node:
        def press() -> None:
            action()
            self._chosen()

        about = f"{line} {facts}".strip() or None
        options: dict[str, Any] = {"aria_label": title, "aria_description": about}
        if is_brief:
            return element(
                "button", title, key=key, on={"press": press}, classes="entry variant", title=about, **options
            )
        parts = [element(tag, words) for tag, words in (("b", title), ("span", line), ("small", facts)) if words]
        return element("button", *parts, key=key, on={"press": press}, classes="entry", **options)


def _shelf(title: str, entries: list[Node]) -> Node:
    return element("section", element("h2", title), group("entries", *entries), key=title)
