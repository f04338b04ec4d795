"""Elliptical slice sampling, for linear priors."""
