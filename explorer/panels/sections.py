"""The controls of the prior, the likelihoods and the method."""

import html
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import panel as pn
from panel.viewable import Viewable

from engines.errors import InputError
from explorer.builders.builder import KINDS, Builder, builder_class
from explorer.builders.study_file import AFTERWARDS, Preamble, holds_function
from explorer.panels import formulas, look
from explorer.panels.edits import Edits
from explorer.panels.form import Field, Message, Place
from explorer.panels.parameters import Parameters
from explorer.panels.section import Section
from explorer.panels.uploading import upload_fold

_RULED = {"border-left": f"3px solid {look.RULE}", "padding-left": "8px"}
_MATH = """
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math; }
mtd { padding: 3px 2px; }
mtext { padding: 0 0.06em; }
mtd + mtd { text-align: -webkit-left; }
"""


def _kind_selector(section: str, label: str, choose: Callable[[str], None], prompt: str = "") -> pn.widgets.Select:
    options = ({prompt: ""} if prompt else {}) | {each.title or kind: kind for kind, each in KINDS[section].items()}
    widget = pn.widgets.Select(label=label, options=options, stylesheets=look.UNLABELLED, **look.WIDE)
    return look.on_value(widget, choose)


def _equation(tex: str) -> pn.pane.LaTeX:
    styles = {"font-size": look.sized("17px"), "color": look.INK, "overflow": "auto hidden", "padding": "4px 0"}
    return pn.pane.LaTeX(tex, renderer="katex", styles=styles, stylesheets=[_MATH], **look.WIDE)


def _kind(builder: Builder) -> str:
    return str(builder.settings.kind)  # type: ignore[attr-defined]


class PriorSection(Section):
    title = "Prior"

    def __init__(self, edits: Edits, touched: Callable[[], None], refits: Callable[[], bool]) -> None:
        super().__init__(edits, touched)
        self.kind = _kind_selector("prior", "kind of prior", self._choose)
        self.equation = _equation("")
        self._typeset, self._functions = look.stack(self.equation), look.Text(tone="warning")
        self._typeset_from: tuple[Builder, str] | None = None
        self.parameters = Parameters(edits, touched, refits)

    def _choose(self, kind: str) -> None:
        if kind != _kind(self._study.prior):
            self._edits.choose_prior(kind)

    def sync(self) -> None:
        self.kind.value = _kind(self._study.prior)
        prior = self._study.prior
        self.form(prior, drafted=lambda key, value: self._show_equation({key: value}))
        if (present := (prior, repr(prior.values()))) != self._typeset_from:  # Else a draft may stand.
            if self._typeset_from is None or self._typeset_from[0] is not prior:
                self._put_equation("")
            self._typeset_from = present
            self._show_equation({})
        is_python = holds_function([each.values() for each in (prior, *self._study.likelihoods)])
        self._functions.say(
            "This study holds a Python function: its text, link and script cannot restore it." * is_python
        )
        self.parameters.sync()
        self._show(self.kind, self._typeset, self._functions, prior)

    def _show_equation(self, drafts: Mapping[str, Any]) -> None:
        """One that cannot be built leaves the last in place, faded, so that the boxes below do not jump."""
        prior, opacity = self._study.prior, "0.35"
        with suppress(InputError):
            values = {
                key: formulas.finished(value) if prior.settings.specs()[key].form in formulas.FORMULA_FORMS else value
                for key, value in {**prior.values(), **drafts}.items()
            }
            diffusion, opacity = prior.settings(**values).build(), "1"
            self._put_equation(f"${html.escape(diffusion.latex())}$" * bool(diffusion.states))
        self._typeset.styles = {**self._typeset.styles, "opacity": opacity}

    def _put_equation(self, tex: str) -> None:
        if tex != self.equation.object:
            self.equation = _equation(tex)  # A pane that is changed in a notebook fetches its styles from a CDN.
            self._typeset.objects = [self.equation]

    def places(self) -> Iterator[Place]:
        yield from self.form(self._study.prior).places("prior")
        yield from self.parameters.places()


class LikelihoodSection(Section):
    title = "Likelihoods"

    def __init__(self, edits: Edits, touched: Callable[[], None]) -> None:
        super().__init__(edits, touched)
        self.add = _kind_selector("likelihood", "add a likelihood", self._add, prompt="+ add a likelihood")

    def _add(self, kind: str) -> None:
        if kind:
            self._edits.put_likelihood(kind)
            self.add.value = ""

    def _card(self, builder: Builder) -> Viewable:
        def choose(kind: str) -> None:
            if kind != _kind(builder) and builder in self._study.likelihoods:
                self._edits.put_likelihood(kind, replaces=builder)

        selector = _kind_selector("likelihood", "kind of likelihood", choose)
        selector.value = _kind(builder)
        remove = look.link("remove", lambda: self._edits.remove_likelihood(builder))
        return look.stack(look.line(selector, remove), self.form(builder).view, styles=_RULED)

    def sync(self) -> None:
        self._show(*self._study.likelihoods, self.add)

    def places(self) -> Iterator[Place]:
        for index, likelihood in enumerate(self._study.likelihoods):
            yield from self.form(likelihood).places("likelihood", index)


class MethodSection(Section):
    title = "Method"

    def __init__(self, edits: Edits, touched: Callable[[], None]) -> None:
        super().__init__(edits, touched)
        self.kind = _kind_selector("method", "method", self._choose)
        self.reasons, self._head, study = look.Text(tone="muted"), look.stack(self.kind), edits.study
        self._message = Message(self._head)
        spec = Preamble.specs()["seed"]
        self._seed = Field("seed", spec, lambda: study.seed, lambda seed: setattr(study, "seed", seed), touched)
        self._switches = {
            key: look.Tick(each.title, action=partial(self._switch, key)) for key, each in AFTERWARDS.items()
        }
        self._afterwards = look.Text("Also work out after the fit, and save with the result:", tone="muted")

    def _switch(self, key: str, is_on: bool) -> None:
        settings: Any = AFTERWARDS[key]
        if is_on != (getattr(self._study, key) is not None):
            setattr(self._study, key, builder_class(settings)() if is_on else None)

    def _choose(self, kind: str) -> None:
        if kind != _kind(self._study.method):
            self._study.method = builder_class(KINDS["method"][kind])()

    def _card(self, builder: Builder) -> Viewable:
        form = self.form(builder, fold="settings" * (builder is self._study.method))
        if "network" not in form.fields:
            return form.view
        switch, body = upload_fold("use a trained network", partial(self._edits.upload_network, builder))
        switch.margin = 0
        return look.stack(form.view, switch, look.inverted(body))

    def sync(self) -> None:
        kind = _kind(self._study.method)
        if kind != self.kind.value:
            self.kind.param.update(disabled_options=[], value=kind)
        self._seed.sync()
        parts: list[Any] = [self._head, self.reasons, self._seed.view, self._study.method, self._afterwards]
        for key, switch in self._switches.items():
            switch.check(getattr(self._study, key) is not None)
            parts += [switch, getattr(self._study, key)]
        self._show(*parts)

    def show_reasons(self, refusals: Mapping[str, str | None], choice: str) -> None:
        """The chosen method stays enabled even if it declines, and its reason is then an error."""
        refused = {kind: reason for kind, reason in refusals.items() if reason and kind != self.kind.value}
        self.kind.disabled_options = list(refused)
        unsaid = {kind: reason for kind, reason in refused.items() if f"Not {kind}: {reason}." not in choice}
        alike = {reason: [kind for kind in unsaid if unsaid[kind] == reason] for reason in unsaid.values()}
        lines = [f"Not {', '.join(kinds)}: {reason}." for reason, kinds in alike.items()]
        self.reasons.say("\n".join(filter(None, [choice, *lines])))

    def places(self) -> Iterator[Place]:
        yield from self.form(self._study.method).places("method")
        yield from (Place(("method", "kind"), self._message), Place(("seed",), self._seed.message))
        for key in AFTERWARDS:
            if builder := getattr(self._study, key):
                yield from self.form(builder).places(key)
