"""The tabs below the plots, in order. A new one is a module with a `View`, and a line here."""

from explorer.panels.views import (
    about,
    checks,
    closure,
    comparison,
    excitation,
    filter,
    heat_map,
    marginal,
    matrices,
    neural,
    predictions,
    projections,
    variational,
    verdict,
)
from explorer.panels.views.view import View

VIEWS: list[View] = [
    checks.BY_SERIES,
    filter.SCORES,
    variational.CONTOURS,
    variational.HELD_OUT,
    neural.TRAINING,
    neural.EXACT,
    neural.DISTANCE,
    neural.COUNTS,
    filter.VARIATIONS,
    excitation.KERNELS,
    excitation.EXCITATION,
    predictions.FORECAST,
    projections.VIEW,
    matrices.CORRELATIONS,
    closure.VIEW,
    marginal.VIEW,
    heat_map.VIEW,
    filter.FILTER,
    checks.RESCALING,
    comparison.VIEW,
    verdict.VIEW,
    about.VIEW,
]
