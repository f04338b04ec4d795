"""Run, Pause, Step and Stop, and the words that say how the run stands."""

import asyncio
from collections.abc import Callable
from typing import Any

import panel as pn

from engines.errors import InputError
from explorer.exports.standing import STANDINGS, evidence, standing, warnings
from explorer.panels import look
from explorer.panels.session import Session
from explorer.worker import Worker

# Panel holds back a widget's new value for 50 ms, but not a click: an edit made just before must arrive first.
_EDIT_SECONDS = 0.08
WAITING = "Waiting for a turn on a busy server"


def status(session: Session) -> str:
    if any(isinstance(each, Worker) and each.is_waiting for each in vars(session).values()):
        snapshot = session.runner.latest.snapshot if session.is_fitting else None
        return f"{WAITING}, at iteration {snapshot.iteration}…" if snapshot else f"{WAITING}…"
    progress, start = session.runner.latest, session.inspector.latest.start
    if session.opened is not None:
        return f"{standing(session.opened)} (reopened)"
    if progress.snapshot is None:
        if progress.activity or (session.inspector.is_busy and start is None):
            return "Preparing the model…"
        return f"Ready: {start.method.title} on {start.device}" if start and not session.error else ""
    snapshot = progress.snapshot
    method = f"{snapshot.method.title} on {snapshot.device}"
    if snapshot.status == "compiling" and progress.activity != "paused":
        return f"{method}: compiling…"
    state = "paused" if progress.activity == "paused" else STANDINGS.get(snapshot.status, snapshot.status)
    return f"{method}: iteration {snapshot.iteration}, {state}{' (refit)' * progress.is_refit}"


class Transport:
    def __init__(self, command: Callable[[Callable[[Session], None]], None]) -> None:
        """`command` carries out an action on the session in hand."""

        def button(
            label: str, action: Callable[[Session], None], waits: bool = False, **options: Any
        ) -> pn.widgets.Button:
            async def click(event: Any) -> None:
                await asyncio.sleep(_EDIT_SECONDS * waits)
                command(action)

            options = {"width": 68, "height": 36, "margin": 0, "stylesheets": look.BUTTON, **options}
            return pn.widgets.Button(label=label, on_click=click, **options)

        self.paced = look.Tick("Slow start", checked=True)
        self.run = button("Run", lambda session: session.run(self.paced.checked), True, color="primary", width=88)
        self.pause = button("Pause", lambda session: session.runner.pause())
        self.step = button("Step", Session.step, True)
        self.stop = button("Stop", lambda session: session.runner.stop())
        self.status = look.Text(styles={"font-weight": "600"})
        self.evidence = look.Text(tone="muted", styles={"font-size": "14px"})
        self.failure, self.warning = look.Text(tone="error"), look.Text(tone="warning")
        words = look.stack(self.status, self.evidence, gap=0, margin=(0, 0, 0, 12))
        buttons = look.line(self.run, self.pause, self.step, self.stop, self.paced, words, min_height=42)
        self.view = look.stack(buttons, self.failure, self.warning)

    def show_status(self, session: Session) -> None:
        """Cheap enough for every frame. A wait for a turn begins with nothing new to draw."""
        self.status.say(status(session))

    def show(self, session: Session, error: InputError | None, has_result: bool) -> None:
        progress = session.runner.latest
        self.pause.disabled = progress.activity not in ("preparing", "fitting")
        self.stop.disabled = not progress.activity
        self.show_status(session)
        result = progress.drawable.result if progress.drawable else session.opened
        self.evidence.say(evidence(result) if has_result else "")
        snapshot = progress.snapshot or session.inspector.latest.start
        failure, notes = (snapshot.failure, list(snapshot.warnings)) if snapshot else ("", [])
        if session.opened is not None:
            failure, notes = str(session.opened.attrs.get("failure", "")), warnings(session.opened)
        if error is not None:
            self.failure.say(
                f"{error}\nThe plots do not match the controls until this is mended." if error.where else str(error)
            )
        else:
            self.failure.say(failure)
            if session.is_stale:
                notes.insert(0, "The controls have changed since this fit. Press Run to fit again.")
        self.warning.say("\n".join(filter(None, [session.notice, *notes])))
