"""The shared model: a diffusion prior, reweighted by point terms and running losses."""
