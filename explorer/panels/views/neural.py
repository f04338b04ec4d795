"""The tabs of the neural smoother."""

import panel as pn
import xarray as xr

from engines.errors import some
from explorer.panels import look
from explorer.panels.views.view import View, shown_series
from explorer.plots.neural import count_charts, coverage, distance_charts, exact_maps, training_charts


def _beside_exact(result: xr.DataTree) -> pn.Row | str:
    if not (maps := exact_maps(result, shown_series(result))):
        return f"This series was not compared. Pick {some(list(result['exact'].dataset['series'].values), 8)}."
    return look.line(*(pn.pane.HoloViews(each.opts(responsive=True, height=300), **look.WIDE) for each in maps))


TRAINING = View(
    "Training",
    lambda result: "trace" in result.children and "training_elbo" in result["trace"].dataset,
    training_charts,
)
EXACT = View("Exact", lambda result: "exact" in result.children, _beside_exact, reads="exact")
DISTANCE = View(
    "Distance",
    lambda result: "exact" in result.children,
    distance_charts,
    caption=lambda result: (
        "The median over the compared series, in a band from 10% to 90%. The network's density "
        "is estimated from 1,000 paths, which alone gives an L1 distance of about 0.06."
    ),
)
COUNTS = View(
    "Counts",
    lambda result: "counts" in result.children,
    lambda result: count_charts(result, shown_series(result)) or "This series has no counts.",
    caption=coverage,
)
