"""The tabs below the plots, in order. A new one is a module with a `View`, and a line here."""

from explorer.panels.views import about, checks, heat_map, marginal, projections
from explorer.panels.views.view import View

VIEWS: list[View] = [
    checks.BY_SERIES,
    projections.VIEW,
    marginal.VIEW,
    heat_map.VIEW,
    checks.RESCALING,
    about.VIEW,
]
