"""The tabs below the plots, in order. A new one is a module with a `View`, and a line here."""

from explorer.panels.views import about, projections
from explorer.panels.views.view import View

VIEWS: list[View] = [
    projections.VIEW,
    about.VIEW,
]
