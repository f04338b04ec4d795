"""The analyses, in the order that the study file and the page list them."""

from engines.analyses.analysis import Analysis
from engines.analyses.calibration.calibrating import Calibration
from engines.analyses.check.checking import Check
from engines.analyses.compare.rivals import Comparison
from engines.analyses.forecast.forecasting import Forecast
from engines.analyses.marginals import Marginals
from engines.analyses.neural_against_grid import NeuralAgainstGrid
from engines.analyses.predictive.predicting import Predictive
from engines.analyses.projections import Projections
from engines.analyses.residuals.analysis import Residuals
from engines.analyses.variations import Variations

ANALYSES: dict[str, type[Analysis]] = {
    analysis.section: analysis
    for analysis in (
        Forecast,
        Projections,
        Marginals,
        Variations,
        Residuals,
        Predictive,
        Check,
        Comparison,
        Calibration,
    )
}

IMPLIED: tuple[Analysis, ...] = (NeuralAgainstGrid(),)
"""These have no table. They follow every run, and do nothing unless a setting of its method asks for them."""
