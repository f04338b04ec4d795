"""The gallery: what is said of each example before it is opened. The facts are in gallery.toml."""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from explorer.samples import examples

FACTS_FILE = Path(__file__).with_suffix(".toml")


@dataclass(frozen=True)
class Example:
    """One entry of the gallery.

    `name` is what `Study.example` takes. `paper` is a short citation, or empty. `methods` and `likelihoods` are in the
    words that a user would search for; the first method is the kind that fits the study. `seconds` is the time of a
    first run, compiling included. `variant_of` names the example that it is folded under, or is empty.
    """

    name: str
    title: str
    line: str
    group: str
    paper: str
    methods: tuple[str, ...]
    likelihoods: tuple[str, ...]
    seconds: float
    variant_of: str = ""

    @property
    def duration(self) -> str:
        """The running time in rough words, such as "about 5 s" or "about 2 min"."""
        if round(self.seconds) < 60:
            return f"about {max(round(self.seconds), 1)} s"
        return f"about {round(self.seconds / 60)} min"

    @property
    def words(self) -> str:
        """The lower-case text that a search looks in."""
        parts = self.name, self.title, self.line, self.group, self.paper, *self.methods, *self.likelihoods
        return " ".join(parts).lower()


@cache
def catalogue() -> Sequence[Example]:
    """Every example in the order shown: group by group, the opening example first."""
    facts = _facts()
    titles = examples()
    return tuple(
        Example(
            name=name,
            title=titles[name],
            line=entry["line"],
            group=group["title"],
            paper=facts["papers"][entry["paper"]] if "paper" in entry else "",
            methods=_names(entry["methods"], facts["methods"]),
            likelihoods=_names(entry["likelihoods"], facts["likelihoods"]),
            seconds=float(entry["seconds"]),
            variant_of=entry.get("variant_of", ""),
        )
        for group in facts["group"]
        for name, entry in group["examples"].items()
    )


def search(query: str) -> list[Example]:
    """The examples that match every word of `query`, in the catalogue's order. Case and punctuation are ignored.

    The start of a word is enough, so that results appear during typing. A method's kind must match a whole word,
    or "ep" would find the epidemic.
    """
    wanted = _split(query)
    return [example for example in catalogue() if all(_matches(word, example) for word in wanted)]


def _matches(word: str, example: Example) -> bool:
    own = _split(example.words)
    if word in _facts()["methods"]:
        return word in own
    return any(each.startswith(word) for each in own)


def _split(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _names(kinds: Iterable[str], names_by_kind: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    return tuple(name for kind in kinds for name in names_by_kind[kind])


@cache
def _facts() -> dict[str, Any]:
    return tomllib.loads(FACTS_FILE.read_text("utf-8"))
