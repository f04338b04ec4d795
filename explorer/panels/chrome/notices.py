"""The notices above the plots, each with a button where one click mends the matter."""

from functools import partial

from explorer.exports.standing import warnings
from explorer.panels.chrome.gallery import study_name
from explorer.panels.controls.form import remedy_button
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, button, element, group, link, text
from explorer.session.remedies import in_page_words
from explorer.session.visit import Visit


def notices(visit: Visit, state: ControlState, fault: str) -> Node:
    """Errors first, then warnings, then the study's description. `fault` is what the page itself could not do."""
    session, edits = visit.session, state.edits
    lines = [_notice("error", fault)]
    if state.error is not None:
        words = in_page_words(state.error)
        if state.error.where:
            words += " The plots do not match the controls until this is mended."
        lines.append(_notice("error", words, remedy_button(state, state.error)))
    if visit.undoable is not None:
        undo = button("Undo", partial(visit.bring_back, visit.undoable), "remedy")
        dismiss = link("✕", partial(setattr, visit, "undoable", None), aria_label="dismiss")
        lines.append(
            _notice("remark", f"Your study “{study_name(visit.undoable.study)}” was put aside.", undo, dismiss)
        )
    if (adopted := session.advice.adopted) is not None:
        undo = button("Undo", session.undo_adoption, "remedy", aria_label="Undo the adoption")
        lines.append(_notice("remark", f"The model is now: {adopted.title}.", undo))
    lines.append(_notice("warning", session.notice))
    propose = button("Propose a model for these data", lambda: edits.propose(edits.modelled_column()), "remedy")
    lines.append(_notice("warning", edits.caution, propose))
    lines += _of_the_run(state)
    if not visit.display.present:
        lines.append(text(session.study.description, "description", key="description"))
    return group("notices", *lines, key="notices")


def _of_the_run(state: ControlState) -> list[Node | None]:
    """Its failure and its warnings. They have no buttons once the controls have changed, as pressing one does."""
    session = state.session
    snapshot = session.runner.latest.snapshot or session.inspector.latest.start
    if session.opened is not None:
        failure, notes = str(session.opened.attrs.get("failure", "")), warnings(session.opened)
    else:
        failure, notes = (snapshot.failure, list(snapshot.warnings)) if snapshot else ("", [])
    said = [("error", "" if state.error else failure), *(("warning", note) for note in notes)]
    return [
        _notice(tone, words, None if session.is_stale else remedy_button(state, words)) for tone, words in said if words
    ]


def _notice(tone: str, words: str, *buttons: Child) -> Node | None:
    if not words:
        return None
    role = "alert" if tone == "error" else None
    return group(f"notice {tone}", element("p", str(words).replace("`", "")), *buttons, role=role)
