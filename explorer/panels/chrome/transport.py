"""Run, Pause, Step and Stop, and the words that say how the run stands."""

from collections.abc import Callable
from functools import partial

from explorer.exports.standing import STANDINGS, evidence, standing
from explorer.panels.board.suggesting import search_button
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Node, button, group, text, tick
from explorer.session.session import Session
from explorer.session.visit import Visit

WAITING = "Waiting for a turn on a busy server"
STALE = "The controls have changed since this fit. Press Run to fit again."


def status(session: Session) -> str:
    """The method, the device, the iteration and the ending, in one line. A fault comes with a search for better."""
    progress, start = session.runner.latest, session.inspector.latest.start
    snapshot = progress.snapshot
    if session.is_waiting:
        return f"{WAITING}, at iteration {snapshot.iteration}…" if snapshot and session.is_fitting else f"{WAITING}…"
    if session.is_starting:
        return "Preparing the model…"
    if session.opened is not None:
        return f"{standing(session.opened)} (reopened)"
    if snapshot is None:
        if progress.activity or session.inspector.latest.tag != session.current:
            return "Preparing the model…"
        return f"Ready: {start.method.title} on {start.device}" if start and not session.error else ""
    method = f"{snapshot.method.title} on {snapshot.device}"
    if session.is_refitting:
        return f"{method}: refitting…"
    if snapshot.status == "compiling" and progress.activity != "paused":
        return f"{method}: compiling…"
    state = "paused" if progress.activity == "paused" else STANDINGS.get(snapshot.status, snapshot.status)
    words = f"{method}: iteration {snapshot.iteration}, {state}"
    return f"{words} (refit)" if progress.is_refit else words


def bar(visit: Visit, state: ControlState) -> Node:
    """The buttons and the status."""
    session = visit.session
    activity = session.runner.latest.activity

    def unless_unread(action: Callable[[], None]) -> Callable[[], None]:
        """Text that never reached the study would be silently left out of a new run."""
        return lambda: None if state.has_unread_text and not session.is_fitting else action()

    buttons = group(
        "line",
        button("Run", unless_unread(lambda: session.run(visit.is_paced)), "button primary run"),
        button("Pause", session.runner.pause, disabled=activity not in ("preparing", "fitting")),
        button("Step", unless_unread(session.step)),
        button("Stop", session.stop, disabled=not activity and not session.is_starting),
        tick("Slow start", visit.is_paced, partial(setattr, visit, "is_paced")),
    )
    if session.is_stale and state.error is None and not session.is_starting:
        detail = text(STALE, "warning")
    else:
        detail = text(evidence(state.result), "muted")
    lines = [text(status(session), "status", role="status"), detail]
    if not session.is_stale:
        lines += [_ruling(state), _leftover(state)]
    return group("transport", buttons, group("standing", *lines))


def _ruling(state: ControlState) -> Node | None:
    """What `auto` made of the method that it tried first. Its reason for trying that one is under Method."""
    later = str(state.result.attrs.get("reason", "")).partition("\n")[2] if state.result is not None else ""
    return text(later, "muted") if later else None


def _leftover(state: ControlState) -> Node | None:
    """What the one-step residuals say of the model, in one line."""
    said = state.result["residuals"].attrs if state.result is not None and "residuals" in state.result.children else {}
    tone = {"good": "muted", "poor": "warning"}.get(said.get("outcome", ""))
    if tone == "warning":
        return group("line wrapping", text(f"{said['headline']}.", tone), search_button(state.session, "remedy"))
    return text(f"{said['headline']}.", tone) if tone else None
