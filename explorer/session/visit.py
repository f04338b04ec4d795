"""One visit to the page: the open study, those that were put aside, the lesson, and how the page is displayed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from engines.errors import InputError
from explorer.builders.builder import Builder
from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import own_files
from explorer.lessons import Lesson
from explorer.samples import OPENING_EXAMPLE
from explorer.session.display import SECTIONS, Display
from explorer.session.opening import Opening, StudyLike, from_link, from_upload, opening
from explorer.session.session import Session

MOST_PUT_ASIDE = 4


class Visit:
    """All that one visitor has on the page, apart from the state of single controls.

    Args:
        study: What to open on, by default the lesson's study or the opening example.
        lesson: The name of a lesson to open.
        display: How the page is shown unless its address says otherwise.
        query: The keys of a served page's address, or None in a notebook.
    """

    def __init__(
        self, study: StudyLike | None, lesson: str | None, display: Display, query: Mapping[str, str] | None
    ) -> None:
        self.revision = 0  # It rises at any change that the study and the workers do not tell of themselves.
        self.on_change: Callable[[], None] = lambda: None  # Called when the study is edited, from any thread.
        self.is_paced, self.shows_controls = True, False  # The boxes "Slow start" and, when presenting, "Controls".
        self.put_aside: list[Session] = []  # The newest first.
        self.is_closed = False
        self.undoable: Session | None = None  # The one that a notice offers to bring back.
        self.lesson, self.step = Lesson.named(lesson) if lesson else None, 0
        if study is None:
            study = self.lesson.study() if self.lesson else OPENING_EXAMPLE
        first = opening(study)
        self.provided = {} if query is None else own_files(first.study)  # The files that every visitor has.
        self.usual_display = display
        self.display, complaints = display.asked(query or {})
        if query and query.get("lesson"):
            try:
                self.lesson = Lesson.named(query["lesson"])
                first = Opening(self.lesson.study())
            except InputError as error:
                complaints.append(str(error))
        if query and self.lesson and (step := query.get("step", "")[:3]).isdecimal():
            self.step = min(int(step), len(self.lesson.steps))
        is_linked = bool(query and query.get(link.KEY))
        if query and is_linked:
            first = from_link(query[link.KEY], first, self.provided)
        self._attach(first.session())
        self.session.remark = "\n".join(filter(None, [first.remark, *complaints]))
        self.session.is_own = is_linked or not isinstance(study, str)

    @property
    def shown_sections(self) -> list[str]:
        """The sections of the controls that are shown. A presentation has only those that a lesson's step needs."""
        sections = [each for each in SECTIONS if each not in self.display.hide]
        if self.display.present and not self.shows_controls:
            needed = self.lesson.steps[self.step - 1].needs if self.lesson and self.step else ()
            return [each for each in sections if each in needed]
        return sections

    def restyle(self, **changes: Any) -> None:
        """Change fields of the `Display`."""
        self.display = replace(self.display, **changes)

    def open(self, opened: Opening, is_own: bool = True) -> None:
        """Open another study. `is_own` is False for an example or a lesson, which can be had again at any time."""
        opened.adopt(self.session.study.files.uploads)
        self._switch(opened.session())
        self.session.is_own = is_own

    def open_example(self, name: str) -> None:
        """Open an example as it is in the gallery, even if it is the one that is open."""
        self.open(Opening(Study.example(name)), is_own=False)

    def receive(self, name: str, content: bytes) -> None:
        """Take a file that the study is waiting for, or else open it as a study or a result."""
        if not self.session.supply(name, content):
            self.open(from_upload(name, content, self.session.study))

    def bring_back(self, session: Session) -> None:
        """Return to a study that was put aside, with its fits."""
        self.put_aside.remove(session)
        self._switch(session)

    def teach(self, name: str | None) -> None:
        """Open a lesson at its start, with its own study. None closes the lesson, and keeps the study."""
        lesson = Lesson.named(name) if name else None
        if lesson:
            self.open(Opening(lesson.study()), is_own=False)
        self.lesson, self.step = lesson, 0

    def carry_out_step(self) -> None:
        """Whatever the visitor has changed, state and run the study that the present step's words are about."""
        assert self.lesson is not None
        session = self.session
        step = self.lesson.steps[self.step - 1]
        restate(session.study, self.lesson.study(self.step))
        session.follow_study()
        last = session.runner.latest.snapshot
        if session.is_stale or session.is_fitting or last is None or last.status != "converged":
            session.run(paced=self.is_paced and self.step == 1)
        session.picked = [] if step.time is None else [step.time]
        session.tab = step.tab or session.tab

    def close(self) -> None:
        """End all work in the background."""
        self.is_closed = True
        self._unwatch()
        for session in (self.session, *self.put_aside):
            session.close()

    def _switch(self, session: Session) -> None:
        self._unwatch()
        self.undoable, self.lesson, self.step = None, None, 0
        self._put_aside(self.session)
        self._attach(session)

    def _put_aside(self, session: Session) -> None:
        """Keep a study that holds any of the visitor's work. To make room, an unedited example goes first."""
        if not (session.is_own or session.is_edited or session.has_result):
            session.close()
            return
        session.rest()
        if len(self.put_aside) == MOST_PUT_ASIDE:
            dropped = min(reversed(self.put_aside), key=lambda each: each.is_own or each.is_edited)
            self.put_aside.remove(dropped)
            dropped.close()
        self.put_aside.insert(0, session)
        if session.is_own or session.is_edited:
            self.undoable = session

    def _attach(self, session: Session) -> None:
        self.session = session
        self._watcher: Any = session.study.param.watch(lambda event: self.on_change(), "revision")

    def _unwatch(self) -> None:
        if self._watcher is not None:
            self.session.study.param.unwatch(self._watcher)
        self._watcher = None


def restate(study: Study, wanted: Study) -> None:
    """Make a study state what another does. It keeps the builders that it can, so that their folds stay open."""

    def merged(ours: Any, theirs: Any) -> Any:
        if isinstance(theirs, Builder) and type(ours) is type(theirs):
            ours.param.update({key: getattr(theirs, key) for key in theirs.param if key != "name"})
            return ours
        if isinstance(theirs, list) and len(ours) == len(theirs):
            return list(map(merged, ours, theirs))
        if isinstance(theirs, dict):
            return {key: merged(ours.get(key), entry) for key, entry in theirs.items()}
        return theirs

    keys = [key for key in study.param if key not in ("name", "revision")]
    study.param.update({key: merged(getattr(study, key), getattr(wanted, key)) for key in keys})
