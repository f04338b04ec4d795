"""A lesson's words over the plots, a step at a time."""

from collections.abc import Callable
from typing import Any

import panel as pn

from explorer.builders.builder import Builder
from explorer.builders.study import Study
from explorer.lessons import Lesson
from explorer.panels import look

_CARD = {
    **{"padding": "7px 12px 9px", "background": look.PAPER, "border-left": f"4px solid {look.ACCENT}"},
    **{"border-radius": "4px", "--driftscope-type": "var(--driftscope-lesson-type, 1)"},
}
_WORDS = {"font-size": "14px", "line-height": "1.35"}


class LessonCard:
    """`carry_out` is given a lesson and the number of a step, from 1. Step 0 is the idea."""

    def __init__(self, carry_out: Callable[[Lesson, int], None], leave: Callable[[], None]) -> None:
        self.lesson: Lesson | None = None
        self.number = 0
        self._title, self._place = look.Text(tone="heading"), look.Text(tone="muted", sizing_mode=None)
        self.idea, self._source = look.Text(styles=_WORDS), look.Text(tone="muted")
        self.change, self.notice = look.Text(styles=_WORDS), look.Text(styles=_WORDS)
        self.do = look.button(
            "Do it for me", lambda: carry_out(self.lesson, self.number) if self.lesson else None, height=30
        )
        self.back = look.button("Back", lambda: self.turn(self.number - 1), height=30)
        self.next = look.button("Next", lambda: self.turn(self.number + 1), height=30, color="primary")
        head = look.line(self._title, self._place, self.do, self.back, self.next, look.link("close", leave), gap=8)
        halves = [
            look.stack(look.Text(caption, "value"), words, gap=0, styles={"flex": f"{share} 1 0", "min-width": "0"})
            for caption, words, share in (("Try", self.change, 2), ("Notice", self.notice, 3))
        ]
        self._step = pn.Row(*halves, styles={"gap": "18px"}, **look.WIDE)
        self.view = look.stack(head, self.idea, self._source, self._step, gap=3, margin=(0, 14, 6, 14), styles=_CARD)

    def open(self, lesson: Lesson) -> None:
        self.lesson = lesson
        self.turn(0)

    def turn(self, number: int) -> None:
        """No button is disabled at an end, since it would lose the keyboard's focus."""
        if (lesson := self.lesson) is None:
            return
        self.number = number = max(number, 0) % (len(lesson.steps) + 1)
        with pn.io.hold():
            self._title.say(lesson.title)
            self._place.say(f"step {number} of {len(lesson.steps)}" if number else "the idea")
            self.idea.say("" if number else lesson.idea)
            self._source.say("" if number else lesson.source)
            self._step.visible = self.do.visible = bool(number)
            self.next.label = "Start again" if number == len(lesson.steps) else "Next"
            self.change.say(lesson.steps[number - 1].change if number else "")
            self.notice.say(lesson.steps[number - 1].notice if number else "")


def restate(study: Study, wanted: Study) -> None:
    """Make a study state what another does. It keeps the builders that it can, so that their controls stay."""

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
