"""Exact smoothing on cells that follow the posterior, in one dimension and in two."""
