"""The controls of the parameters: learn or fix, value, slider, range and prior, and the estimate."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from engines.errors import InputError
from engines.model.arrays import array_of
from engines.model.parameters import Parameter
from explorer.panels import cells, look
from explorer.panels.editors import box
from explorer.panels.edits import Edits
from explorer.panels.form import Form, Message, Place

_NOTCHES = 200
_SLIDER = f"""
.bk-slider-title {{ position: absolute; clip-path: inset(50%); }}
.noUi-target {{ background: {look.PAPER}; border-color: {look.EDGE}; box-shadow: none; }}
.noUi-handle {{ background: {look.GROUND}; border-color: {look.MUTED}; box-shadow: none; }}
{look.FOCUS}
"""


@dataclass(frozen=True)
class Scale:
    """The values along a slider: evenly spaced, or with an `origin` a constant ratio in their distance from it."""

    low: float
    high: float
    origin: float | None = None

    @classmethod
    def around(cls, value: float, low: float, high: float, keeps_sign: bool) -> "Scale":
        if math.isfinite(high - low) and low < value < high:
            return cls(low + (high - low) / _NOTCHES, high - (high - low) / _NOTCHES)
        edges = [edge for edge in (low, high) if math.isfinite(edge) and low < value < high]
        if edges or (keeps_sign and value):
            origin = edges[0] if edges else 0.0
            near, far = origin + (value - origin) / 20, origin + (value - origin) * 20
            return cls(min(near, far), max(near, far), origin)
        reach = 3 * max(abs(value), 1.0)
        return cls(value - reach, value + reach)

    def value(self, notch: float) -> float:
        """Rounded to as few digits as tell one notch from the next."""
        here, beside = self._exact(notch), self._exact(notch + 1)
        return round(here, -math.floor(math.log10(abs(beside - here)))) if beside != here else here

    def _exact(self, notch: float) -> float:
        if self.origin is None:
            return self.low + (self.high - self.low) * notch / _NOTCHES
        ratio = (self.high - self.origin) / (self.low - self.origin)
        return float(self.origin + (self.low - self.origin) * ratio ** (notch / _NOTCHES))

    def notch(self, value: float) -> int:
        return min(range(_NOTCHES + 1), key=lambda notch: abs(self._exact(notch) - value))


def describe(estimate: float, sd: float) -> str:
    """The estimate to as many digits as its sd warrants."""
    if not (math.isfinite(sd) and sd > 0):
        return f"{estimate:.4g}"
    digits = math.floor(math.log10(max(abs(estimate), sd))) - math.floor(math.log10(sd)) + 2
    return f"{float(f'{estimate:.{min(digits, 12)}g}'):.12g} ± {float(f'{sd:.2g}'):g}"


class ParameterRow:
    def __init__(
        self, name: str, builder: Any, edits: Edits, touched: Callable[[], None], refits: Callable[[], bool]
    ) -> None:
        self.builder: Any = builder
        self._touched, self._refits = touched, refits
        self._keeps_sign, self._is_syncing = not builder.learn, False
        self._scale, self._bounds, self._shown = Scale(0, 1), (math.nan, math.nan), math.nan
        self._slid_to = math.nan
        self.value = box(f"{name} value", "", self._typed, width=76)
        self.slider = pn.widgets.IntSlider(label=name, end=_NOTCHES, show_value=False, tooltips=False, **look.WIDE)
        self.slider.param.update(margin=(0, 10), css_classes=["slider"], bar_color="#9aa3ae", stylesheets=[_SLIDER])
        self.learn = look.Tick("learn", action=self._ticked)
        look.on_value(self.slider, self._slid)
        self.estimate = look.Text(tone="value", sizing_mode=None)
        self.form = Form(builder, edits, touched, ("range", "prior"), fold="range, prior")
        title = look.Text(name, "heading", sizing_mode=None, styles={"font-size": "15px"})
        remove = look.link("✕", lambda: edits.remove_parameter(name))
        self.view = look.stack(
            look.line(title, self.estimate, pn.layout.HSpacer(), self.form.fold.switch, remove, gap=8),
            look.line(self.value, self.slider, self.learn),
            self.form.fold.body,
            gap=3,
        )
        self.message = Message(self.view)

    def _typed(self, text: str) -> None:
        if not self._is_syncing:
            try:
                self.builder.start = self._shown = Parameter.specs()["start"].clean(cells.read(text))
                self.message.unread = ""
                self._place_slider()
            except InputError as error:
                self.message.unread = error.message
            self._touched()

    def _slid(self, notch: int) -> None:
        if not self._is_syncing:
            is_held = {"learn": False} if self._refits() else {}
            self._slid_to = self._scale.value(notch)
            self.builder.param.update(start=self._slid_to, **is_held)

    def _ticked(self, learn: bool) -> None:
        if not self._is_syncing:
            self.builder.learn = learn

    def _place_slider(self) -> None:
        start, bounds = self.builder.start or 0.0, (-math.inf, math.inf)
        with suppress(InputError):
            domain = Parameter(**{**self.builder.values(), "learn": False}).domain("")
            bounds = (domain.low, domain.high)
        if start == self._slid_to and bounds == self._bounds:
            return  # The thumb is in the user's hand, and may be further on already.
        if bounds != self._bounds or not self._scale.low <= start <= self._scale.high:
            self._bounds, self._scale = bounds, Scale.around(start, *bounds, self._keeps_sign)
        was_syncing, self._is_syncing, self._slid_to = self._is_syncing, True, start
        self.slider.value = self._scale.notch(start)
        self._is_syncing = was_syncing

    def sync(self) -> None:
        self._is_syncing = True
        if self.builder.start != self._shown:
            self._shown, self.value.value, self.message.unread = self.builder.start, cells.write(self.builder.start), ""
        self.learn.check(self.builder.learn)
        self._place_slider()
        self._is_syncing = False
        self.form.sync()


class Parameters:
    def __init__(self, edits: Edits, touched: Callable[[], None], refits: Callable[[], bool]) -> None:
        self._edits, self._touched, self._refits = edits, touched, refits
        self.rows: dict[str, ParameterRow] = {}
        self._list, self._refusal = look.stack(gap=8), look.Text(tone="error")
        self.new = box("new parameter", "", self._add, placeholder="+ parameter: type its name")
        self.view = look.stack(look.Text("Parameters", "heading"), self._list, self.new, self._refusal, gap=8)

    def _add(self, name: str) -> None:
        try:
            if name.strip():
                self._edits.add_parameter(name.strip())
                self.new.value = ""
            self._refusal.say("")
        except InputError as error:
            self._refusal.say(error.message)

    def sync(self) -> None:
        kept = {(name, row.builder): row for name, row in self.rows.items()}
        self.rows = {
            name: kept.get((name, builder)) or ParameterRow(name, builder, self._edits, self._touched, self._refits)
            for name, builder in self._edits.study.parameters.items()
        }
        for row in self.rows.values():
            row.sync()
        look.fill(self._list, [row.view for row in self.rows.values()])

    def show_estimates(self, result: xr.DataTree | None) -> None:
        found = {}
        if result is not None and "parameters" in result.children:
            columns = (result["parameters"].dataset[key].values for key in ("parameter", "estimate", "sd"))
            names, estimates, sds = columns
            arrays = np.array([array_of(name) for name in names])
            spans = {name: estimates[..., (names == name) | (arrays == name)] for name in self.rows}
            found = {name: f"{each.min():.3g} to {each.max():.3g}" for name, each in spans.items() if each.size}
            if estimates.ndim == 1:  # Not learned for each series alone.
                found |= {name: describe(*each) for name, *each in zip(names, estimates, sds, strict=True)}
        for name, row in self.rows.items():
            row.estimate.say(found.get(name, "") if row.builder.learn else "")

    def places(self) -> Iterator[Place]:
        for name, row in self.rows.items():
            yield Place(("parameters", name), row.message)
            yield from (Place(("parameters", name, key), field.message) for key, field in row.form.fields.items())
