"""The search for a better model, as the tab Compare shows it, and the button that starts it from elsewhere."""

from functools import partial

from explorer.panels.nodes import Child, Node, button, element, group, link, text
from explorer.session.session import Session
from explorer.suggestions.ranking import Suggestion

_SHOWN = 3  # Beside the simplest candidate, the adopted one and any failures.
_STALE = "The data have changed since these candidates were ranked. Search again."


def search_button(session: Session, classes: str = "button") -> Node:
    """It opens the tab Compare. While a search is under way, it cancels that."""
    suggester = session.advice.suggester
    if suggester.latest.found.progress:
        return button("Cancel the search", suggester.cancel, classes, key="suggest")
    is_blocked = session.inspector.latest.error is not None
    return button("Find a better model", session.suggest, classes, key="suggest", disabled=is_blocked)


def candidates(session: Session) -> list[Child]:
    """The ranking so far, with a button that adopts each candidate."""
    advice = session.advice
    searched, adopted, is_stale = advice.suggester.latest, advice.adopted, advice.is_stale
    found = searched.found
    status = f"Trying: {found.progress}…" if found.progress else found.verdict if found and not searched.note else ""
    lines: list[Child] = [
        text(status, "muted" if found.progress else "headline", key="search status"),
        text(_STALE if is_stale and found else searched.note, "warning", key="search note"),
    ]
    if not found:
        return lines
    rows = [
        _row(session, rank, each, each is adopted, is_stale)
        for rank, each in enumerate(found, 1)
        if advice.shows_all or rank <= _SHOWN or each.gain == 0 or each.failure or each is adopted
    ]
    fold = None
    if advice.shows_all or len(rows) < len(found):
        label = "show fewer" if advice.shows_all else f"show all {len(found)}"
        fold = link(label, partial(setattr, advice, "shows_all", not advice.shows_all), key="fold")
    heads: list[Child] = [
        "rank",
        group("line", element("span", "candidate"), fold),
        "gain",
        link("forget", advice.suggester.clear),
    ]
    head = element("tr", *(element("th", each) for each in heads))
    table = element("table", head, *rows, classes="runs candidates", key="candidates")
    return [*lines, table, text(" ".join(found.notes), "muted", key="footing")]


def _row(session: Session, rank: int, candidate: Suggestion, is_adopted: bool, is_stale: bool) -> Node:
    title = element("strong", candidate.title)
    if candidate.failure:
        about, gain, action = group("about", title, text(candidate.failure, "warning")), "no fit", None
    else:
        about = group("about", title, text(candidate.reason), text(candidate.residuals, "muted"))
        gain = f"{candidate.gain:+,.1f}"
        adopt = partial(session.adopt, candidate)
        action = button("Adopt", adopt, "remedy", aria_label=f"Adopt {candidate.title}", disabled=is_stale)
    cells: list[Child] = [str(rank), about, gain, "adopted" if is_adopted else action]
    return element("tr", *(element("td", cell) for cell in cells), key=candidate.title)
