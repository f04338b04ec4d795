"""Forecasts and predictive scores, from the parameters that any method has found."""
