"""How each kind of mark looks. The colours are in `explorer.palette`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from explorer.palette import DATA, DISTINCT, FORECAST, GATE, LOSS, POSTERIOR, PRIOR, TRUTH

# CSS for a figure and for its legend. A dark page, or one with large type, sets the variables.
THEMED = ":host { filter: var(--driftscope-plots, none); }"
LEGEND = ".bk-label { font-size: calc(13px * var(--driftscope-type, 1)) !important; }"


class Style(NamedTuple):
    """`shape` is a key of `chart.SHAPES`. A style with a `legend` is listed there under those words."""

    shape: str
    options: Mapping[str, Any]
    legend: str = ""


def _fill(colour: str, alpha: float) -> dict[str, Any]:
    return {"fill_color": colour, "fill_alpha": alpha, "line_alpha": 0}


def _hollow(marker: str) -> dict[str, Any]:
    return {"marker": marker, "size": 9, "color": DATA, "fill_alpha": 0}


STYLES = {
    "prior": Style("band", _fill(PRIOR, 0.17), "prior 90%"),
    "prior median": Style("line", {"color": PRIOR, "line_width": 1.5, "line_dash": "dotted"}),
    "prior paths": Style("line", {"color": "#6b7480", "line_width": 1, "alpha": 0.7}),
    "loss": Style("boxes", _fill(LOSS, 0.16), "loss"),
    "outer": Style("band", _fill(POSTERIOR, 0.22), "posterior 90%"),
    "inner": Style("band", _fill(POSTERIOR, 0.38), "50%"),
    "mean": Style("line", {"color": "#004f7c", "line_width": 2.5}, "mean"),
    "spiky mean": Style("line", {"color": "#004f7c", "line_width": 1}, "mean"),
    "baseline": Style("line", {"color": LOSS, "line_width": 2.5}, "baseline"),
    "forecast data": Style("band", _fill(FORECAST, 0.11), "new data 90%"),
    "forecast": Style("band", _fill(FORECAST, 0.18), "forecast"),
    "forecast inner": Style("band", _fill(FORECAST, 0.3)),
    "forecast mean": Style("line", {"color": FORECAST, "line_width": 2, "line_dash": "dashed"}),
    "truth": Style("line", {"color": TRUTH, "line_width": 1.2, "alpha": 0.85}, "truth"),
    "binned": Style("line", {"color": DATA, "line_width": 1, "alpha": 0.45}, "binned rate"),
    "events": Style("segments", {"color": DATA, "line_width": 1, "alpha": 0.7}, "events"),
    "data": Style("points", {"color": DATA, "size": 5, "alpha": 0.85}, "data"),
    "dense data": Style("points", {"color": DATA, "size": 2.5, "line_alpha": 0, "fill_alpha": 0.45}, "data"),
    "censored below": Style("points", _hollow("inverted_triangle"), "below a limit"),
    "censored above": Style("points", _hollow("triangle"), "above a limit"),
    "gates": Style("segments", {"color": GATE, "line_width": 5}, "gates"),
    "curve": Style("line", {"color": POSTERIOR, "line_width": 2.5}),
    "dots": Style("points", {"color": POSTERIOR, "size": 6}),
    "errors": Style("segments", {"color": POSTERIOR, "line_width": 1.5}),
    "density": Style("band", _fill(POSTERIOR, 0.22)),
    "estimate": Style("segments", {"color": "#004f7c", "line_width": 1.5, "line_dash": "dashed"}),
    "true value": Style("segments", {"color": TRUTH, "line_width": 2}),
    "samples": Style("line", {"color": POSTERIOR, "line_width": 0.8, "alpha": 0.7}, "sample paths"),
    "picked": Style("segments", {"color": DATA, "line_width": 1.5, "line_dash": "dashed"}),
    "tolerance": Style("band", _fill(PRIOR, 0.25), "95% band"),
    "faint errors": Style("segments", {"color": PRIOR, "line_width": 1, "alpha": 0.5}),
    "true dots": Style("points", {"color": TRUTH, "size": 6, "marker": "x", "line_width": 1.5}),
    "true point": Style("points", {"color": TRUTH, "size": 16, "marker": "x", "line_width": 3}),
    "exact": Style("line", {"color": "#cc79a7", "line_width": 2.5}, "exact"),
    "reference": Style("line", {"color": "#b5487f", "line_width": 1.8}, "reference"),
    "fault": Style("boxes", _fill(TRUTH, 0.13), "out of tolerance"),
    "simulated": Style("line", {"color": DATA, "line_width": 1.5, "line_dash": "dashed"}, "simulated"),
    "means": Style("segments", {"color": DATA, "line_width": 2}),
    "range": Style("segments", {"color": POSTERIOR, "line_width": 12, "alpha": 0.25}),
    "inner range": Style("segments", {"color": POSTERIOR, "line_width": 12, "alpha": 0.45}),
    "shared": Style("line", {"color": DATA, "line_width": 1.5, "line_dash": "dashed"}),
    "unpooled": Style("points", {"color": DATA, "size": 6, "alpha": 0.7}),
    "frame": Style("points", {"alpha": 0}),
}

for _index, (_colour, _dash, _marker) in enumerate(DISTINCT):
    STYLES[f"curve {_index}"] = Style("line", {"color": _colour, "line_width": 2.5, "line_dash": _dash})
    STYLES[f"dots {_index}"] = Style("points", {"color": _colour, "size": 9, "marker": _marker, "alpha": 0.85})
    STYLES[f"fill {_index}"] = Style("band", _fill(_colour, 0.18))
