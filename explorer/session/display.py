"""How the page is shown, apart from what it shows: its theme, its size of type, and the controls that it hides."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from engines.errors import InputError, suggest

THEMES = ("system", "light", "dark")
SECTIONS = ("data", "prior", "parameters", "likelihoods", "method")
PARTS = (*SECTIONS, "gallery", "edits")  # All that can be hidden.
_ALL = "all"


@dataclass(frozen=True)
class Display:
    """How the page is shown: its theme, whether it is in large type, and which parts are hidden."""

    theme: str = "system"
    present: bool = False
    hide: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.theme not in THEMES:
            raise InputError(f"There is no theme {str(self.theme)[:40]!r}.{suggest(str(self.theme), THEMES)}")

    def asked(self, query: Mapping[str, str]) -> tuple["Display", list[str]]:
        """With the keys of an address, and a complaint about each that cannot be used. They cannot reveal controls."""
        display = self
        complaints = []
        hidden = [("hide", name) for name in query.get("hide", "").split(",")[: 2 * len(PARTS)]]
        for key, text in [*(pair for pair in query.items() if pair[0] != "hide"), *hidden]:
            try:
                if key == "theme":
                    display = replace(display, theme=text)
                elif key == "present":
                    display = replace(display, present=text.lower() not in ("0", "false", "no"))
                elif key == "hide":
                    display = replace(display, hide=parts([*display.hide, text]))
            except InputError as error:
                complaints.append(f"A part of the link was ignored. {error}")
        return display, complaints

    def query(self, usual: "Display") -> dict[str, str]:
        """The keys that the visitor can change. One that is empty need not be in the address."""
        return {
            "theme": self.theme if self.theme != usual.theme else "",
            "present": str(int(self.present)) if self.present != usual.present else "",
        }


def parts(names: str | Iterable[str]) -> tuple[str, ...]:
    """From a list of names, or from text with commas."""
    wanted = [str(name).strip() for name in (names.split(",") if isinstance(names, str) else names)]
    for name in wanted:
        if name not in (*PARTS, _ALL, ""):
            raise InputError(f"There is no part {name[:40]!r} to hide.{suggest(name, [*PARTS, _ALL])}")
    return tuple(part for part in PARTS if part in wanted or _ALL in wanted)


def written(hidden: Iterable[str]) -> str:
    """The `hidden` parts as the text that a link holds."""
    return _ALL if (found := parts(hidden)) == PARTS else ",".join(found)
