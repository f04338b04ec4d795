"""Small matrices as heat maps, with their numbers."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import xarray as xr
from jaxtyping import Float

from explorer.plots.chart import follow_theme, plain

_MOST_NUMBERED = 8


def matrix_map(
    values: Float[np.ndarray, "k k"], names: Sequence[str], title: str, reach: float, labels: tuple[str, str] = ("", "")
) -> hv.Overlay:
    """Rows run downwards. Colours are centred on zero, and end at `reach` each way."""
    words = [plain(str(name)) for name in names]
    cells = [(words[column], words[row], float(values[row, column])) for row, column in np.ndindex(values.shape)]
    numbers = [(x, y, f"{value:.2f}", "white" if abs(value) > 0.6 * reach else "black") for x, y, value in cells]
    heat = hv.HeatMap(cells, ["column", "row"], "value").opts(
        cmap="RdBu_r", clim=(-reach, reach), colorbar=True, tools=["hover"], axiswise=True, backend="bokeh"
    )
    text = hv.Labels(numbers if len(words) <= _MOST_NUMBERED else [], ["column", "row"], ["text", "ink"])
    return (heat * text.opts(text_color="ink", text_font_size="13px", axiswise=True, backend="bokeh")).opts(
        title=title,
        xlabel=labels[0],
        ylabel=labels[1],
        invert_yaxis=True,
        xrotation=0 if len(words) <= _MOST_NUMBERED else 90,
        shared_axes=False,
        toolbar=None,
        hooks=[follow_theme],
        fontsize={"title": "14px", "labels": "14px", "ticks": "13px"},
        backend="bokeh",
    )


def correlation_maps(result: xr.DataTree) -> list[hv.Overlay]:
    """Heat maps of the noises' correlation: the true one if it is known, and the fitted one."""
    if "noise" not in result.children:
        return []
    group = result["noise"].dataset
    titles = {"true_correlation": "True correlation", "correlation": "Fitted correlation"}
    return [
        matrix_map(group[key].values, list(group["state"].values), title, 1.0)
        for key, title in titles.items()
        if key in group
    ]
