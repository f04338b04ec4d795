"""The controls of the parameters: learn or fix, value, slider, range, prior and spread, and the estimate."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from engines.errors import InputError
from engines.model.expressions.arrays import array_of
from engines.model.parameters import Parameter
from explorer.builders.study_file import QUANTITIES
from explorer.panels.controls.editors import Field
from explorer.panels.controls.form import error_message, setting
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, box, element, group, link, text, tick
from explorer.session import cells
from explorer.session.slider import NOTCHES, Scale, describe

_FOLDED = ("range", "prior", "spread")


class _Slider(NamedTuple):
    """A slider's scale, the range that it was made for, and where its thumb is for the parameter's `value`."""

    scale: Scale
    bounds: tuple[float, float]
    value: float
    notch: int


def summary(state: ControlState) -> str:
    """The line that stands for the section when it is folded."""
    return ", ".join(state.study.parameters) or "none"


def section(state: ControlState) -> list[Child]:
    """The controls of each parameter, and then of the quantities."""
    estimates, unused = _estimates(state.result, list(state.study.parameters)), state.edits.unused_parameters()
    rows = [
        _parameter(state, name, builder, estimates.get(name, ""), name in unused)
        for name, builder in state.study.parameters.items()
    ]
    new = box("new parameter", state.new_name, partial(_add, state), placeholder="+ parameter: type its name")
    fault = state.error_within("parameters")
    is_unplaced = fault is not None and not (fault and fault[0] in state.study.parameters)
    faults = [text(state.new_name_refusal, "error"), error_message(state) if is_unplaced else None]
    return [*rows, new, *faults, *_quantities(state)]


def _quantities(state: ControlState) -> list[Child]:
    """A row for each quantity, and under them the estimates of those that have one."""
    names = list(state.study.quantities)
    estimates = _estimates(state.result, names)
    lines = [f"{name} = {estimates[name]}" for name in names if name in estimates]
    return [setting(state, state.study, "quantities", (), QUANTITIES), text("\n".join(lines), "value")]


def _add(state: ControlState, name: str) -> None:
    try:
        if name.strip():
            state.edits.add_parameter(name.strip())
        state.new_name, state.new_name_refusal = "", ""
    except InputError as error:
        state.new_name, state.new_name_refusal = name, error.message


def _parameter(state: ControlState, name: str, builder: Any, estimate: str, is_unused: bool) -> Node:
    where, start = ("parameters", name), Field(state, builder, "start", Parameter.specs()["start"])
    fault, typed = state.error_within(*where), state.typed(builder, "start")
    is_fault_folded = bool(fault and fault[0] in _FOLDED)
    if is_fault_folded and state.is_error_new:
        state.folds.open(builder)
    if is_unused:
        remark = text("not used in the model", "warning")
    else:
        remark = text(estimate, "value") if builder.learn else None
    remove = link("✕", partial(state.edits.remove_parameter, name), aria_label=f"remove {name}")
    switch = state.folds.switch(builder, "range, prior…")
    entered = partial(start.enter, read=lambda typed: start.spec.clean(cells.read(typed)))
    value = box(f"{name} value", start.cells(cells.write(builder.start)), entered, classes="number")
    lines: list[Child] = [
        group("line", group("line wrapping spacer", element("h3", name), remark), switch, remove),
        group(
            "line",
            value,
            _slider(state, name, builder),
            tick("learn", builder.learn, partial(setattr, builder, "learn")),
        ),
    ]
    if builder in state.folds:
        lines += [setting(state, builder, key, where) for key in _FOLDED]
    elif builder.spread:
        lines.append(text("varies between series", "muted"))
    if fault is not None and not is_fault_folded:
        lines.append(error_message(state))
    elif typed:
        lines.append(text(typed.complaint, "error"))
    return group("field unused" if is_unused else "field", *lines, key=name)


def _slider(state: ControlState, name: str, builder: Any) -> Node:
    slider = state.sliders[builder] = _placed(state.sliders.get(builder), builder)

    def slid(notch: str) -> None:
        value = slider.scale.value(int(notch))
        state.sliders[builder] = slider._replace(value=value, notch=int(notch))
        # After a fast fit, moving a learned parameter holds it there, and the others are learned again.
        builder.param.update(start=value, learn=builder.learn and not state.session.refits)

    options = {"type": "range", "min": "0", "max": str(NOTCHES), "aria_valuetext": cells.write(builder.start)}
    return element("input", key="slider", on={"slide": slid}, aria_label=name, **options, value=str(slider.notch))


def _placed(slider: _Slider | None, builder: Any) -> _Slider:
    """The scale stays as it is for as long as it holds the value."""
    value, bounds = builder.start or 0.0, (-math.inf, math.inf)
    with suppress(InputError):
        domain = Parameter(**{**builder.values(), "learn": False}).domain("")
        bounds = domain.low, domain.high
    if slider is not None and (slider.value, slider.bounds) == (value, bounds):
        return slider
    if slider is not None and slider.bounds == bounds and slider.scale.low <= value <= slider.scale.high:
        scale = slider.scale
    else:
        scale = Scale.around(value, *bounds, keeps_sign=not builder.learn)
    return _Slider(scale, bounds, value, scale.notch(value))


def _estimates(result: xr.DataTree | None, wanted: list[str]) -> dict[str, str]:
    """In words, by the parameter's name. That of an array, or of series that were fitted alone, is a range."""
    if result is None or "parameters" not in result.children:
        return {}
    names, estimates, sds = (result["parameters"].variables[key].values for key in ("parameter", "estimate", "sd"))
    arrays = np.array([array_of(name) for name in names])
    spans = {name: estimates[..., (names == name) | (arrays == name)] for name in wanted}
    found = {name: f"{each.min():.3g} to {each.max():.3g}" for name, each in spans.items() if each.size}
    if estimates.ndim == 1:
        found |= {name: describe(estimate, sd) for name, estimate, sd in zip(names, estimates, sds, strict=True)}
    return found
