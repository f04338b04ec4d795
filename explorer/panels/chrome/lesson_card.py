"""A lesson's words beside the plots, a step at a time."""

from functools import partial

from explorer.panels.nodes import Child, Node, button, element, group, link, text
from explorer.session.visit import Visit

_HIDDEN = "The controls for this step are hidden, so press “Do it for me”. It takes this step for you:"


def card(visit: Visit) -> Node | None:
    """Step 0 is the lesson's idea. No button is disabled at an end, since it would lose the keyboard's focus."""
    lesson, number = visit.lesson, visit.step
    if lesson is None:
        return None
    count = len(lesson.steps)
    lines: list[Child]
    if number:
        step = lesson.steps[number - 1]
        hidden = text(_HIDDEN, "value") if step.needs & set(visit.display.hide) else None
        lines = [hidden or text("Try", "value"), text(step.change), text("Notice", "value"), text(step.notice)]
    else:
        lines = [text(lesson.idea), text(lesson.source, "muted")]
    if number == count:
        onward = button("Start again", partial(visit.teach, lesson.name), "button primary", key="next")
    else:
        onward = button("Next", partial(setattr, visit, "step", number + 1), "button primary", key="next")
    buttons = group(
        "line wrapping",
        button("Back", partial(setattr, visit, "step", max(number - 1, 0))),
        onward,
        button("Do it for me", visit.carry_out_step) if number else None,
        text(f"step {number} of {count}" if number else "the idea", "muted"),
    )
    head = group("line", element("h2", lesson.title), group("spacer"), link("close", partial(visit.teach, None)))
    return element("section", head, buttons, group("lesson-words", *lines), classes="lesson stack", key="lesson")
